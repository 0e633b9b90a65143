"""Coverage of the treatment's effect by the strength of the instrument, and how often fits warn.

Each data set has an effect of 1 and errors with a correlation of 0.5. It has 1,000 rows, or 500
that are linked to their 6 nearest with both rho at 0.5. The outcome's error is normal, or skewed,
or its equation lacks a small curve in x. F and the share from the shape are medians. The full
likelihood is ML's, or with a network the posterior's. Lee's bounds have designs of their own.
"""

from functools import cache, partial

import numpy as np
import pandas as pd
from scipy import stats

import spsel
from benchmarks import harness
from benchmarks.designs import SHORT_CHAINS, nearest_six

FAULTS = ("none", "skewed", "curve")
ROWS = 1000
LINKED_ROWS = 500
EFFECT = ("outcome", "s")
REPLICATIONS = 200
MEDIANS = {"F": ".1f", "Share": ".2f"}  # with their formats; a trial's other numbers are events


@cache
def spatial_multiplier() -> np.ndarray:
    """Return (I − ρ W)⁻¹ for the linked designs."""
    return np.linalg.inv(np.eye(LINKED_ROWS) - 0.5 * nearest_six(LINKED_ROWS).matrix.toarray())


def data_set(is_linked: bool, fault: str, strength: float, seed: int) -> pd.DataFrame:
    """Simulate a treatment model in which the instrument z has the coefficient ``strength``."""
    rng = np.random.default_rng([seed, FAULTS.index(fault), int(100 * strength)])
    x, z, selection_error, noise = rng.normal(size=(4, LINKED_ROWS if is_linked else ROWS))
    if fault == "skewed":
        noise = (rng.chisquare(8, len(x)) - 8) / 4
    if is_linked:
        selection_error, noise = np.array([selection_error, noise]) @ spatial_multiplier().T
    s = 1 * (0.3 + 0.5 * x + strength * z + selection_error > 0)
    y = s + x + 0.1 * x**2 * (fault == "curve") + 0.5 * selection_error + np.sqrt(0.75) * noise
    return pd.DataFrame({"x": x, "z": z, "s": s, "y": y})


def trial(is_linked: bool, fault: str, strength: float, seed: int) -> dict[str, float]:
    """Return the instrument's strength, which intervals cover the effect, and which fits warn."""
    data = data_set(is_linked, fault, strength, seed)
    w = nearest_six(LINKED_ROWS) if is_linked else None
    model = spsel.TreatmentSelection("s ~ x + z", "y ~ x", data, w=w)
    if is_linked:
        twostep = model.fit("twostep", **SHORT_CHAINS | {"draws": 250})
        likelihood = model.fit("bayes", **SHORT_CHAINS)
    else:
        twostep = model.fit("twostep")
        likelihood = model.fit("ml")
    fits = {"Two-step": twostep, "Likelihood": likelihood}

    intervals = {name: fit.conf_int().loc[EFFECT] for name, fit in fits.items()}
    if not is_linked:
        intervals["Profile"] = intervals["Likelihood"]  # for a fit that has no peak to start from
        if likelihood.converged:
            intervals["Profile"] = likelihood.conf_int(method="profile", terms=[EFFECT]).loc[EFFECT]
    intervals["Anderson–Rubin"] = twostep.instrumental()[["lower", "upper"]]

    statistics = twostep.identification()["statistic"]
    numbers = {"F": statistics["excluded_f"], "Share": statistics["shape_share"]}
    for name, (lower, upper) in intervals.items():
        numbers[name] = lower <= 1 <= upper
    either = (spsel.IdentificationWarning, spsel.SpecificationWarning)
    for name, fit in fits.items():
        numbers[f"{name} warns"] = has_warning(fit, spsel.IdentificationWarning)
        numbers[f"{name} warns, or of specification"] = has_warning(fit, either)
    return numbers


def has_warning(fit: spsel.Results, category: type | tuple[type, ...]) -> bool:
    """Say whether a fit gave a warning of this category."""
    return any(isinstance(alert, category) for alert in fit.warnings)


def bounds_trial(gain: float, seed: int) -> dict[str, bool]:
    """Say whether the interval of Lee's bounds covers the effect in a trial of 2,000 rows.

    ``gain`` is what the offer adds to the chance of selection, which is 0.6 without it. Those whom
    the offer draws in have the top outcomes, so the effect is one of the bounds.
    """
    rng = np.random.default_rng(seed)
    offered = rng.integers(2, size=2000)
    quantile = rng.random(2000)
    y = offered + stats.norm.ppf(quantile)
    is_selected = quantile < 0.6 + gain * offered
    data = pd.DataFrame({"offered": offered, "y": np.where(is_selected, y, np.nan)})
    lower, upper = spsel.lee_bounds("y ~ offered", data).conf_int()
    return {"Lee's bounds cover": lower <= 1 <= upper}


def rows(results: dict[str, pd.DataFrame]) -> harness.Rows:
    """Yield a row for each fault and strength of the instrument."""
    for name, trials in results.items():
        row: dict[str, object] = {"Fault, strength": name}
        for heading, values in trials.items():
            if heading in MEDIANS:
                row[heading] = format(np.median(values), MEDIANS[heading])
            else:
                row[heading] = harness.Rate.of(values)
        yield row


STUDIES = {
    "plain": harness.Rates(
        name="identification-plain",
        cases={
            f"{fault}, {strength}": partial(trial, False, fault, strength)
            for fault in FAULTS
            for strength in (0.03, 0.1, 0.2, 0.5)
        },
        replications=REPLICATIONS,
        tables={"Coverage and warnings in %, without a network": rows},
    ),
    "linked": harness.Rates(
        name="identification-linked",
        cases={
            f"none, {strength}": partial(trial, True, "none", strength)
            for strength in (0.1, 0.3, 0.8)
        },
        replications=REPLICATIONS,
        tables={"Coverage and warnings in %, on a network": rows},
    ),
    "bounds": harness.Rates(
        name="identification-bounds",
        cases={f"gain {gain}": partial(bounds_trial, gain) for gain in (0.02, 0.1, 0.3)},
        replications=REPLICATIONS,
    ),
}


def main() -> None:
    parser = harness.parser(__doc__, *STUDIES.values())
    parser.add_argument("--tables", nargs="+", choices=STUDIES, default=list(STUDIES))
    options = parser.parse_args()
    for name in options.tables:
        harness.publish(STUDIES[name], options)


if __name__ == "__main__":
    main()
