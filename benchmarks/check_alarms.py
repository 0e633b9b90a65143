"""How often the checks of the errors fail, and warn, in fits that have no posterior."""

import functools
import warnings

import numpy as np
import pandas as pd

import spsel
from benchmarks.common import markdown, study_options
from spsel.estimators.error_findings import LEVEL
from spsel.simulate import ding_egger, on_weights

COLUMNS = ("serial", "tails", "skewness", "variance", "any", "warned")
plain = functools.partial(ding_egger, rho_selection=0, rho_outcome=0)
unlinked = functools.partial(on_weights, ding_egger(500).w, rho_selection=0, rho_outcome=0)
# By name, the simulator and the method. Only the last has a network.
CASES = {
    "sample, two-step": (functools.partial(plain, 500, 1), "twostep"),
    "sample, ML": (functools.partial(plain, 500, 1), "ml"),
    "treatment, ML, correlation 0.9": (
        functools.partial(plain, 500, 1, kind="treatment", correlation=0.9),
        "ml",
    ),
    "censored treatment, ML": (
        functools.partial(unlinked, kind="treatment", family=spsel.Censored(lower=1)),
        "ml",
    ),
    "interval sample, ML": (functools.partial(unlinked, bands=[0, 1, 2, 3]), "ml"),
    "sample panel, ML": (functools.partial(plain, 200, 5), "ml"),
    "spatial panel, two-step": (functools.partial(ding_egger, 200, 5), "twostep"),
}


def alarms(name: str, seed: int, unequal: bool) -> dict[str, bool]:
    simulator, method = CASES[name]
    sim = simulator(seed=seed)
    data, own = sim.data, sim.data["x1"] / sim.data["x1"].std()
    if unequal:
        noise = np.random.default_rng(seed).normal(size=len(data))
        data = data.assign(y=data["y"] + sim.truth["error", "sigma"] * own * noise)
    with warnings.catch_warnings(action="ignore", category=spsel.SpselWarning):
        fit = sim.model(data=data, w=sim.w if "spatial" in name else None).fit(method)
    failed = fit.check()["p_value"] < LEVEL
    warned = any("outcome's errors" in str(alert) for alert in fit.warnings)
    return {**failed, "any": failed.any(), "warned": warned}


def main() -> None:
    parser = study_options(__doc__, 300)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--unequal", action="store_true", help="add noise that grows with x1")
    options, rows = parser.parse_args(), []
    for name in options.cases:
        found = [alarms(name, seed, options.unequal) for seed in range(options.replications)]
        shares = pd.DataFrame(found, dtype=float).mean()
        rows.append([name, *(f"{shares[key]:.1%}" if key in shares else "" for key in COLUMNS)])
    print(markdown(["Fit", *COLUMNS], rows))


if __name__ == "__main__":
    main()
