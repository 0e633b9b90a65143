"""Coverage of 95% intervals on treatment panels that each break one of the model's assumptions.

200 units on a square, each linked to its 6 nearest, are seen for 8 periods. The kinds:

clean          the model holds
serial         both errors are AR(1), with a coefficient of 0.8
local_means    the unit means act on their own unit only
local_effects  the unit effects act on their own unit only
heavy          both errors are t with 4 degrees of freedom
unequal        the outcome has further noise, with a standard deviation of 0.8 |x|
"""

import argparse
import functools
import re
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import signal, spatial

import spsel
import spsel.montecarlo
from benchmarks.common import RUNS, markdown, run_study, study_options
from spsel.simulate import Simulation

KINDS = ("clean", "serial", "local_means", "local_effects", "heavy", "unequal")
UNITS, PERIODS, NEIGHBOURS, RHO = 200, 8, 6, 0.5
UNIT_SHARE, CORRELATION, FURTHER_NOISE = 0.4, 0.5, 0.8
SELECTION = {"Intercept": 0.0, "x": 0.5, "z": 0.7, "mean(x)": 0.3, "mean(z)": 0.3}
OUTCOME = {"Intercept": 0.0, "s": 1.0, "x": 1.0, "mean(x)": 1.0}
JUDGED = {
    "Effect": ("outcome", "s"),
    "Slope": ("outcome", "x"),
    "ρ": ("spatial", "rho_outcome"),
}

SHORT = {"chains": 2, "warmup": 60, "draws": 440, "progress": False}  # about 200 effective draws


def heeding(cells: dict[str, Simulation], seed: int) -> dict[tuple[str, str], spsel.Results]:
    """The posterior, and the fit that a user has after pasting the remedy from its warning."""
    fits = {}
    for kind, simulation in cells.items():
        fit = fits[kind, "bayes"] = simulation.model().fit("bayes", seed=seed, **SHORT)
        if code := re.search(
            r"build the model with (.*) and fit", " ".join(map(str, fit.warnings))
        ):
            remedy = eval(f"dict({code[1]})", {"spsel": spsel})
            fit = simulation.model(**remedy).fit("bayes", seed=seed, **SHORT)
        fits[kind, "bayes-remedy"] = fit
    return fits


# By name, the options of the model and of its fit, and the kinds that it is fitted to.
ESTIMATORS: dict[str, tuple[dict | Callable, tuple[str, ...]]] = {
    "twostep": ({"method": "twostep"}, KINDS),
    "twostep-local": ({"method": "twostep", "means": "local"}, ("local_means",)),
    "bayes": (heeding, KINDS),
    "bayes-unheeding": ({"method": "bayes", **SHORT}, ("clean", "local_effects")),
    "bayes-local": ({"method": "bayes", "means": "local", **SHORT}, ("local_means",)),
}


def autoregress(shocks: np.ndarray, phi: float) -> np.ndarray:
    """A stationary AR(1) along the last axis, with the variance of the shocks."""
    weights = np.where(np.arange(shocks.shape[-1]) > 0, np.sqrt(1 - phi**2), 1.0)
    return signal.lfilter([1.0], [1.0, -phi], shocks * weights)


@functools.cache
def network() -> tuple[spsel.Weights, np.ndarray]:
    """The weights and (I − ρ W)⁻¹. One network serves all data sets, so programs compile once."""
    places = np.random.default_rng(0).random((UNITS, 2))
    ranks = spatial.distance_matrix(places, places).argsort(1).argsort(1)
    links = (ranks > 0) & (ranks <= NEIGHBOURS)
    edges = pd.DataFrame(np.argwhere(links), columns=["focal", "neighbor"])
    return spsel.Weights.from_edges(edges), np.linalg.inv(np.eye(UNITS) - RHO * links / NEIGHBOURS)


def panel(kind: str, seed: int) -> Simulation:
    """Arrays are (units, periods). Each kind has a random stream of its own."""
    rng, (w, inverse) = np.random.default_rng([seed, KINDS.index(kind)]), network()
    shape = UNITS, PERIODS

    def pair(*size: int) -> np.ndarray:
        cov = [[1, CORRELATION], [CORRELATION, 1]]
        return np.moveaxis(rng.multivariate_normal([0, 0], cov, size, method="cholesky"), -1, 0)

    lasting, passing = rng.normal(size=(2, UNITS, 1)), rng.normal(size=(2, *shape))
    x, z = 0.6 * lasting + 0.8 * autoregress(passing, 0.7)
    effects, errors = np.sqrt(UNIT_SHARE) * pair(UNITS, 1), np.sqrt(1 - UNIT_SHARE) * pair(*shape)
    if kind == "serial":
        errors = autoregress(errors, 0.8)
    elif kind == "heavy":
        errors /= np.sqrt(rng.gamma(2.0, size=shape))  # the variance stays
    elif kind == "unequal":
        errors[1] += FURTHER_NOISE * x * rng.normal(size=shape)

    def latent(coef: dict[str, float], effect: np.ndarray, error: np.ndarray) -> np.ndarray:
        terms = {"x": x, "z": z}.items()
        direct = sum(coef.get(name, 0) * column for name, column in terms)
        means = sum(coef.get(f"mean({name})", 0) * v.mean(1, keepdims=True) for name, v in terms)
        local = {"local_means": means, "local_effects": effect}.get(kind, 0)
        return direct + local + inverse @ (means + effect + error - local)

    propensity = latent(SELECTION, effects[0], errors[0]).ravel()
    s = (propensity > 0).astype(int)
    y = OUTCOME["s"] * s + latent(OUTCOME, effects[1], errors[1]).ravel()
    unit, period = np.indices(shape).reshape(2, -1)
    data = pd.DataFrame({"id": unit, "t": period, "x": x.ravel(), "z": z.ravel(), "s": s, "y": y})
    hidden = pd.DataFrame({"selection": propensity, "outcome": y})
    formulas = "s ~ x + z", "y ~ x"
    return Simulation(data, truth(kind), hidden, "treatment", *formulas, w, None, "id", "t")


def truth(kind: str) -> pd.Series:
    """The parameters of the process. Under ``unequal``, sigma² is the mean variance."""
    sigma = np.sqrt(1 + FURTHER_NOISE**2 * (kind == "unequal"))
    blocks = {
        "selection": SELECTION,
        "outcome": OUTCOME,
        "spatial": {"rho_selection": RHO, "rho_outcome": RHO},
        "error": {
            "tau": CORRELATION,
            "sigma": sigma,
            "correlation": CORRELATION / sigma,
            "unit_var_selection": UNIT_SHARE,
            "unit_cov": UNIT_SHARE * CORRELATION,
            "unit_var_outcome": UNIT_SHARE,
        }
        | {"serial": {"phi": 0.8}, "heavy": {"df": 4.0}}.get(kind, {}),
    }
    return pd.concat({name: pd.Series(v) for name, v in blocks.items()}, names=["block", "term"])


def panels(kinds: tuple[str, ...], seed: int) -> dict[str, Simulation]:
    return {kind: panel(kind, seed) for kind in kinds}


def study(name: str, options: argparse.Namespace) -> spsel.montecarlo.Study:
    estimator, kinds = ESTIMATORS[name]
    return run_study(f"rough-{name}", functools.partial(panels, kinds), {name: estimator}, options)


def report(studies: dict[str, spsel.montecarlo.Study]) -> str:
    rows, ranges = [], []
    for done in studies.values():
        summary = done.summary()
        for (name, kind), fits in done.fits.groupby(["estimator", "cell"]):
            own = summary.xs((kind, name), level=["cell", "estimator"])
            cells = [
                f"{100 * r.coverage:.1f} ({r.bias:+.3f}, {r.se_ratio:.2f})"
                for r in own.reindex(list(JUDGED.values())).itertuples()
            ]
            warned = np.mean(["SpecificationWarning" in each for each in fits["warnings"]])
            counts = f"{len(fits)} / {fits['error'].notna().sum()}"
            rows.append([name, kind, *cells, f"{warned:.1%}", counts])
            if name.endswith("-local"):
                ranges += [[name, *label, f"{100 * x:.1f}"] for label, x in own["coverage"].items()]
    table = markdown(["Estimator", "Kind", *JUDGED, "Warned", "Fits / failed"], rows)
    local = markdown(["Estimator", "Block", "Term", "Coverage"], ranges)
    return f"Coverage in % (bias, s.e. / s.d.)\n\n{table}\n{local}"


def main() -> None:
    parser = study_options(__doc__, 300)
    parser.add_argument("--estimators", nargs="+", choices=ESTIMATORS, default=list(ESTIMATORS))
    options = parser.parse_args()
    names, total = options.estimators, options.replications
    if not options.report:
        # In rounds, so that a run that is cut short has done as much of each estimator.
        step = 10 * options.workers**2
        for options.replications in (*range(step, total, step), total):
            with warnings.catch_warnings(action="ignore", category=spsel.ConvergenceWarning):
                for name in names:
                    study(name, options)
        options.report = True
    begun = [name for name in names if (RUNS / f"rough-{name}.jsonl").exists()]
    print(report({name: study(name, options) for name in begun}))


if __name__ == "__main__":
    main()
