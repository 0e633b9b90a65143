"""Coverage of 95% intervals for every kind of outcome, treatment, effect and lag.

Units lie on a square, each linked to its 6 nearest: 500 in a cross-section, or 160 in a panel.
The parameters are the defaults of `spsel.simulate.on_weights`. An average effect's truth is its
value in that data set at the true parameters, as the tests' oracle simulates it.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse, stats

import spsel
from benchmarks import harness
from benchmarks.common import oracle
from benchmarks.designs import SHORT_CHAINS, WIDER_MODELS, nearest_six
from spsel.simulate import Simulation

EFFECT_DRAWS = 250
ORACLE_DRAWS = 2000
PARTS = ("direct", "spillover", "total")  # of a marginal effect
COLUMNS = ("Coefficients", "ρ", "τ", "Other", "Effects")

DURBIN = {"Intercept": 1.0, "x1": 1.0, "W(x1)": 0.5}
SPILLING = DURBIN | {"s": 1.0, "W(s)": 0.5}
UNLINKED = {"rho_selection": 0.0, "rho_outcome": 0.0}  # such a model gets no network
GROUPED = {
    "selection": {"Intercept": 0.25, "x1": 0.7, "x2": 0.7, "group_mean(x2)": -0.5},
    "outcome": {"Intercept": 1.0, "x1": 1.0, "s": 1.0, "group_mean(x1)": 1, "group_mean(x2)": 1},
}
WITH_A_PAST = {
    "dynamic": {
        "n_periods": 6,
        "selection": {"Intercept": -0.25, "x1": 0.5, "x2": 0.7, "lag(s)": 0.5},
        "outcome": {"Intercept": 0.0, "x1": 1.0, "s": 1.0, "lag(y)": 0.5},
    },
    "absorbing": {
        "n_periods": 6,
        "absorbing": True,
        "selection": {"Intercept": -1.5, "x1": 0.4, "x2": 0.7},
    },
}


class Case(NamedTuple):
    """The options of the simulator, and the method. A probit has no choice of method."""

    options: dict[str, Any]
    method: str | None = "bayes"


CASES = {
    "switching-bayes": Case({"kind": "switching"}),
    "switching-twostep": Case({"kind": "switching"}, "twostep"),
    "switching-panel-twostep": Case({"kind": "switching", "n_periods": 4}, "twostep"),
    "binary-sample": Case({"kind": "sample", "family": "probit"}),
    "binary-treatment": Case({"kind": "treatment", "family": "probit"}),
    "binary-switching": Case({"kind": "switching", "family": "probit"}),
    "lag-probit": Case({"kind": "probit", "dependence": "lag"}, None),
    "lag-sample-bayes": Case({"kind": "sample", "dependence": "lag", "outcome": DURBIN}),
    "lag-sample-twostep": Case(
        {"kind": "sample", "dependence": "lag", "outcome": DURBIN}, "twostep"
    ),
    "lag-treatment": Case({"kind": "treatment", "dependence": "lag", "outcome": SPILLING}),
    **{name: Case(options) for name, options in WIDER_MODELS.items()},
    **{f"{name}-panel": Case(options | {"n_periods": 3}) for name, options in WIDER_MODELS.items()},
    **{name: Case(options) for name, options in WITH_A_PAST.items()},
    **{f"{name}-unlinked": Case(options | UNLINKED) for name, options in WITH_A_PAST.items()},
    **{f"groups-of-{size}": Case(GROUPED | {"groups": 500 // size}) for size in (4, 50)},
    "local-unit-effects": Case({"n_periods": 4, "unit_effects": "local"}),
}


def estimated_effects(fit: spsel.Results, simulation: Simulation) -> pd.DataFrame:
    """Return the treatment's average effects, or without a treatment the marginal effects of x1."""
    if simulation.kind in ("treatment", "switching"):
        return as_parameters(fit.treatment_effects(draws=EFFECT_DRAWS))
    target = "probability" if simulation.kind == "probit" else "outcome"
    parts = list(PARTS) if "lag" in simulation.dependence else ["direct"]
    effects = fit.marginal_effects("x1", on=target, draws=EFFECT_DRAWS)
    return as_parameters(effects.loc[target, "x1"].loc[parts])


def true_effects(simulation: Simulation, seed: int) -> pd.Series:
    """Return the true values of what `estimated_effects` gives, as the oracle simulates them."""
    what_if = oracle("what_if")
    simulated = what_if.Oracle(oracle_process(simulation), ORACLE_DRAWS, seed)
    if simulation.kind in ("treatment", "switching"):
        effects = simulated.treatment_effects()
    else:
        target = "probability" if simulation.kind == "probit" else "outcome"
        marginal = simulated.marginal_effects("x1")
        effects = {part: marginal[target, "x1", part] for part in PARTS}
    return as_parameters(what_if.summary(effects))["value"]


def oracle_process(simulation: Simulation) -> Any:
    """Describe a simulation's process in the oracle's terms."""
    family = simulation.family or "gaussian"
    is_censored = isinstance(family, spsel.Censored)
    links = sparse.coo_array(simulation.w.matrix)
    edges = pd.DataFrame({"focal": links.row, "neighbor": links.col, "weight": links.data})
    dependence = dict(zip(("selection", "outcome"), simulation.dependence, strict=True))
    return oracle("process").Process(
        simulation.data,
        simulation.truth.to_dict(),
        simulation.kind,
        family="censored" if is_censored else family,
        lower=family.lower if is_censored else 0.0,
        links=dict.fromkeys(dependence, oracle("cases").between_rows(simulation.data, edges)),
        lagged=tuple(equation for equation, way in dependence.items() if way == "lag"),
        means=simulation.means,
        unit_effects=simulation.unit_effects,
        absorbing=simulation.absorbing,
    )


def as_parameters(effects: pd.DataFrame) -> pd.DataFrame:
    """Index a table of effects like parameters, in a block named "effect"."""
    terms = [" ".join(map(str, np.atleast_1d(label))) for label in effects.index.to_flat_index()]
    return pd.concat({"effect": effects.set_axis(terms)}, names=["block", "term"])


def data_set(name: str, seed: int) -> Simulation:
    """Simulate one data set of a case, whose truth ends with its average effects."""
    options = {"kind": "treatment"} | CASES[name].options
    w = nearest_six(160 if "n_periods" in options else 500)
    simulation = spsel.simulate.on_weights(w, seed=seed, **options)
    truth = pd.concat([simulation.truth, true_effects(simulation, seed)])
    return replace(simulation, truth=truth)


class FitWithEffects:
    """A fit whose parameters end with its average effects, as `spsel.montecarlo` reads a fit."""

    def __init__(self, method: str | None, simulation: Simulation, seed: int) -> None:
        is_linked = simulation.truth["spatial"].any()
        model = simulation.model() if is_linked else simulation.model(w=None)
        options = SHORT_CHAINS if method == "bayes" else SHORT_CHAINS | {"draws": 250}
        if method:
            options = options | {"method": method}
        fit = model.fit(seed=seed, **options)

        parameters = fit.tidy().set_index(["block", "term"])
        self.table = pd.concat([parameters, estimated_effects(fit, simulation)])
        self.params = self.table["estimate"]
        self.bse = self.table["std_error"]
        self.warnings = fit.warnings

    def conf_int(self, alpha: float) -> pd.DataFrame:
        """Return the 95% intervals, which are those that the study asks for."""
        return self.table[["lower", "upper"]]


def column_of(label: tuple[str, str]) -> str:
    """Return the column of the table to which a parameter belongs."""
    block, term = label
    if block == "error":
        return "τ" if term.startswith("tau") else "Other"
    return {"spatial": "ρ", "effect": "Effects"}.get(block, "Coefficients")


def judged(study: spsel.montecarlo.Study) -> pd.DataFrame:
    """Return the figures of each of a case's parameters that has a true value."""
    summary = study.summary().droplevel("estimator")
    return summary.loc[summary["truth"].notna(), ["truth", "bias", "se_ratio", "coverage"]]


def range_rows(studies: dict[str, spsel.montecarlo.Study]) -> harness.Rows:
    """Yield for each case the range of coverage over each kind of parameter."""
    for name, study in studies.items():
        ranges = dict.fromkeys(COLUMNS, "")
        for column, coverage in judged(study)["coverage"].groupby(column_of):
            least = f"{100 * coverage.min():.1f}"
            most = f"{100 * coverage.max():.1f}"
            ranges[column] = least if least == most else f"{least}–{most}"
        yield {
            "Case": name,
            **ranges,
            "Monte Carlo error at 95": f"{100 * harness.Rate(0.95, len(study.fits)).error:.1f}",
            "Warned": harness.warned(study.fits),
            "Fits / failed": f"{len(study.fits)} / {harness.failed(study.fits)}",
        }


def outlier_rows(studies: dict[str, spsel.montecarlo.Study]) -> harness.Rows:
    """Yield how many coverages lie outside 92–98%, and how many would with exact intervals."""
    total = 0
    outside = 0
    expected = 0.0
    for study in studies.values():
        coverage = judged(study)["coverage"]
        fits = len(study.fits)
        covered = stats.binom(fits, 0.95)
        chance_inside = covered.cdf(0.98 * fits + 1e-9) - covered.cdf(0.92 * fits - 1e-9)
        total += len(coverage)
        outside += (~coverage.round(6).between(0.92, 0.98)).sum()
        expected += (1 - chance_inside) * len(coverage)
    yield {"Coverages": total, "Outside": outside, "With exact intervals": f"{expected:.1f}"}


STUDY = harness.Coverage(
    name="family",
    cases={
        name: harness.Design(partial(data_set, name), {"fit": partial(FitWithEffects, case.method)})
        for name, case in CASES.items()
    },
    replications=200,
    tables={"Coverage and warnings in %": range_rows, "Coverages outside 92–98%": outlier_rows},
)


def main() -> None:
    parser = harness.parser(__doc__, STUDY)
    parser.add_argument("--csv", help="a file for every parameter's figures")
    options = parser.parse_args()
    studies = harness.publish(STUDY, options)
    if options.csv and studies:
        figures = {name: judged(study) for name, study in studies.items()}
        pd.concat(figures, names=["case"]).round(3).to_csv(options.csv)


if __name__ == "__main__":
    main()
