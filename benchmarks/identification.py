"""Coverage of the treatment's effect by the strength of the instrument, and how often fits warn.

Each data set has an effect of 1 and errors with a correlation of 0.5. It has 1,000 rows, or 500
that are linked to their 6 nearest with both rho at 0.5. The outcome's error is normal, or skewed,
or its equation lacks a small curve in x. F and the share from the shape are medians. The full
likelihood is ML's, or with a network the posterior's. Lee's bounds have designs of their own.
"""

import argparse
import functools
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import spsel
from benchmarks.common import hardware, markdown, replicated
from benchmarks.family import SHORT, network

FAULTS = ("none", "skewed", "curve")
CELLS = {
    "plain": [(False, fault, strength) for fault in FAULTS for strength in (0.03, 0.1, 0.2, 0.5)],
    "linked": [(True, "none", strength) for strength in (0.1, 0.3, 0.8)],
}
EFFECT = "outcome", "s"


@functools.cache
def spreading() -> np.ndarray:
    return np.linalg.inv(np.eye(500) - 0.5 * network(500).matrix.toarray())


def draw(linked: bool, fault: str, strength: float, seed: int) -> pd.DataFrame:
    rng = np.random.default_rng([seed, FAULTS.index(fault), int(100 * strength)])
    x, z, u, own = rng.normal(size=(4, 500 if linked else 1000))
    if fault == "skewed":
        own = (rng.chisquare(8, len(x)) - 8) / 4
    u, own = np.array([u, own]) @ spreading().T if linked else (u, own)
    s = 1 * (0.3 + 0.5 * x + strength * z + u > 0)
    y = s + x + 0.1 * x**2 * (fault == "curve") + 0.5 * u + np.sqrt(0.75) * own
    return pd.DataFrame({"x": x, "z": z, "s": s, "y": y})


def replicate(linked: bool, fault: str, strength: float, seed: int) -> list[float]:
    data, w = draw(linked, fault, strength, seed), network(500) if linked else None
    model = spsel.TreatmentSelection("s ~ x + z", "y ~ x", data, w=w)
    steps = model.fit("twostep", **SHORT | {"draws": 250} if linked else {})
    full = model.fit("bayes", **SHORT) if linked else model.fit("ml")
    intervals = [fit.conf_int().loc[EFFECT] for fit in (steps, full)]
    if not linked and full.converged:
        intervals.append(full.conf_int(method="profile", terms=[EFFECT]).loc[EFFECT])
    else:
        intervals.append(intervals[-1])
    intervals.append(steps.instrumental()[["lower", "upper"]])
    kinds = spsel.IdentificationWarning, (spsel.IdentificationWarning, spsel.SpecificationWarning)
    warned = [
        any(isinstance(x, kind) for x in fit.warnings) for fit in (steps, full) for kind in kinds
    ]
    strengths = steps.identification().loc[["excluded_f", "shape_share"], "statistic"]
    return [*strengths, *(low <= 1 <= high for low, high in intervals), *warned]


def bounds(gain: float, seed: int) -> list[float]:
    """2,000 rows. Those whom the offer draws in have the top outcomes, so the effect is a bound.

    ``gain`` is what the offer adds to the chance of selection, which is 0.6 without it.
    """
    rng = np.random.default_rng(seed)
    offered, place = rng.integers(2, size=2000), rng.random(2000)
    y = offered + stats.norm.ppf(place)
    data = pd.DataFrame(
        {"offered": offered, "y": np.where(place < 0.6 + gain * offered, y, np.nan)}
    )
    low, high = spsel.lee_bounds("y ~ offered", data).conf_int()
    return [low <= 1 <= high]


def table(name: str, count: int) -> str:
    if name == "bounds":
        found = {
            x: replicated(f"bounds-{x}", functools.partial(bounds, x), count)
            for x in (0.02, 0.1, 0.3)
        }
        return markdown(
            ["Gain", "Coverage"], [[k, f"{100 * x.mean():.1f}"] for k, x in found.items()]
        )
    rows = []
    for cell in CELLS[name]:
        found = replicated(
            "identification-{}-{}-{}".format(*cell), functools.partial(replicate, *cell), count
        )
        f, share = np.median(found[:, :2], axis=0)
        rates = [f"{100 * rate:.0f}" for rate in found[:, 2:].mean(axis=0)]
        rates[2] *= name == "plain"
        rows.append(
            [
                cell[1],
                f"{f:.1f}",
                f"{share:.2f}",
                *rates[:4],
                " / ".join(rates[4:6]),
                " / ".join(rates[6:]),
            ]
        )
    header = ["Fault", "F", "Share", "Two-step", "Likelihood", "Profile", "Anderson–Rubin"]
    return markdown([*header, "Two-step warns", "Likelihood warns"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=200)
    parser.add_argument(
        "--tables", nargs="+", choices=[*CELLS, "bounds"], default=[*CELLS, "bounds"]
    )
    options = parser.parse_args()
    warnings.simplefilter("ignore", spsel.SpselWarning)
    print(hardware(), *(table(name, options.replications) for name in options.tables), sep="\n\n")


if __name__ == "__main__":
    main()
