"""Coverage of 95% intervals for every kind of outcome, treatment, effect and lag.

Units lie on a square, each linked to its 6 nearest: 500 in a cross-section, or 160 in a panel.
The parameters are the defaults of `spsel.simulate.on_weights`. An average effect's truth is its
value in that data set at the true parameters, as the tests' oracle simulates it.
"""

import argparse
import functools
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, stats

import spsel
from benchmarks.common import RUNS, markdown, oracle, run_study, study_options
from spsel.simulate import Simulation

SHORT = {"chains": 2, "warmup": 100, "draws": 500, "progress": False}
DRAWS = 250  # for the effects
ORACLE_DRAWS = 2000
DURBIN = {"Intercept": 1.0, "x1": 1.0, "W(x1)": 0.5}
SPILLING = DURBIN | {"s": 1.0, "W(s)": 0.5}
UNLINKED = {"rho_selection": 0.0, "rho_outcome": 0.0}  # such a model gets no network
WIDER = {
    "ordered": {"family": "ordered"},
    "censored": {"family": spsel.Censored(lower=1)},
    "interval": {"bands": [0, 1, 2, 3]},
    "count": {"family": "poisson"},
    "doses": {"selection_family": "ordered"},
    "endogenous": {"endogenous": True},
}
GROUPED = {
    "selection": {"Intercept": 0.25, "x1": 0.7, "x2": 0.7, "group_mean(x2)": -0.5},
    "outcome": {"Intercept": 1.0, "x1": 1.0, "s": 1.0, "group_mean(x1)": 1, "group_mean(x2)": 1},
}
PANELS = {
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

# By name, the method and the options of the simulator.
CASES = {
    "switching-bayes": ("bayes", {"kind": "switching"}),
    "switching-twostep": ("twostep", {"kind": "switching"}),
    "switching-panel-twostep": ("twostep", {"kind": "switching", "n_periods": 4}),
    "binary-sample": ("bayes", {"kind": "sample", "family": "probit"}),
    "binary-treatment": ("bayes", {"kind": "treatment", "family": "probit"}),
    "binary-switching": ("bayes", {"kind": "switching", "family": "probit"}),
    "lag-probit": (None, {"kind": "probit", "dependence": "lag"}),
    "lag-sample-bayes": ("bayes", {"kind": "sample", "dependence": "lag", "outcome": DURBIN}),
    "lag-sample-twostep": ("twostep", {"kind": "sample", "dependence": "lag", "outcome": DURBIN}),
    "lag-treatment": ("bayes", {"kind": "treatment", "dependence": "lag", "outcome": SPILLING}),
    **{name: ("bayes", own) for name, own in WIDER.items()},
    **{f"{name}-panel": ("bayes", own | {"n_periods": 3}) for name, own in WIDER.items()},
    **{name: ("bayes", own) for name, own in PANELS.items()},
    **{f"{name}-unlinked": ("bayes", own | UNLINKED) for name, own in PANELS.items()},
    **{f"groups-of-{size}": ("bayes", GROUPED | {"groups": 500 // size}) for size in (4, 50)},
    "local-unit-effects": ("bayes", {"n_periods": 4, "unit_effects": "local"}),
}
GROUPS = ("Coefficients", "ρ", "τ", "Other", "Effects")


@functools.cache
def network(units: int) -> spsel.Weights:
    """One network serves all data sets, so programs compile once."""
    places = pd.DataFrame(np.random.default_rng(0).random((units, 2)), columns=["x", "y"])
    return spsel.Weights.from_coordinates(places.assign(unit=places.index), "x", "y", "unit", k=6)


def effects(fit: spsel.Results, simulation: Simulation) -> pd.DataFrame:
    """The treatment's average effects, and those of x1 where they spill or are not linear."""
    tables = []
    if simulation.kind in ("treatment", "switching"):
        tables.append(fit.treatment_effects(draws=DRAWS))
    if simulation.kind in ("probit", "sample"):
        on = "probability" if simulation.kind == "probit" else "outcome"
        wanted = ["direct", "spillover", "total"] if "lag" in simulation.dependence else ["direct"]
        tables.append(fit.marginal_effects("x1", on=on, draws=DRAWS).loc[on, "x1"].loc[wanted])
    return labelled(pd.concat(tables))


def true_effects(simulation: Simulation, seed: int) -> pd.Series:
    """Those same effects, by simulation."""
    what_if = oracle("what_if")
    simulated = what_if.Oracle(process_of(simulation), ORACLE_DRAWS, seed)
    if simulation.kind in ("treatment", "switching"):
        answers = simulated.treatment_effects()
    else:
        on = "probability" if simulation.kind == "probit" else "outcome"
        changes = simulated.marginal_effects("x1")
        answers = {effect: changes[on, "x1", effect] for effect in ("direct", "spillover", "total")}
    return labelled(what_if.summary(answers))["value"]


def process_of(simulation: Simulation) -> Any:
    data = simulation.data
    family = simulation.family or "gaussian"
    is_censored = isinstance(family, spsel.Censored)
    links = sparse.coo_array(simulation.w.matrix)
    edges = pd.DataFrame({"focal": links.row, "neighbor": links.col, "weight": links.data})
    sides = ("selection", "outcome")
    return oracle("process").Process(
        data,
        simulation.truth.to_dict(),
        simulation.kind,
        family="censored" if is_censored else family,
        lower=family.lower if is_censored else 0.0,
        links=dict.fromkeys(sides, oracle("cases").between_rows(data, edges)),
        lagged=tuple(
            x for x, way in zip(sides, simulation.dependence, strict=True) if way == "lag"
        ),
        means=simulation.means,
        unit_effects=simulation.unit_effects,
        absorbing=simulation.absorbing,
    )


def labelled(table: pd.DataFrame) -> pd.DataFrame:
    table.index = [" ".join(map(str, np.atleast_1d(x))) for x in table.index.to_flat_index()]
    return pd.concat({"effect": table}, names=["block", "term"])


def model_of(simulation: Simulation) -> Any:
    return simulation.model(**{} if simulation.truth["spatial"].any() else {"w": None})


def data(name: str, seed: int) -> Simulation:
    options = {"kind": "treatment"} | CASES[name][1]
    w = network(160 if "n_periods" in options else 500)
    made = spsel.simulate.on_weights(w, seed=seed, **options)
    return replace(made, truth=pd.concat([made.truth, true_effects(made, seed)]))


class WithEffects:
    """A fit whose parameters end with its average effects."""

    def __init__(self, name: str, simulation: Simulation, seed: int) -> None:
        method = CASES[name][0]
        options = SHORT | {"draws": 250} if method != "bayes" else SHORT
        fit = model_of(simulation).fit(*filter(None, [method]), seed=seed, **options)
        own = fit.tidy().set_index(["block", "term"])
        self.table, self.warnings = pd.concat([own, effects(fit, simulation)]), fit.warnings
        self.params, self.bse = self.table["estimate"], self.table["std_error"]

    def conf_int(self, alpha: float) -> pd.DataFrame:
        return self.table[["lower", "upper"]]


def study(name: str, options: argparse.Namespace) -> spsel.montecarlo.Study:
    given = functools.partial(data, name), functools.partial(WithEffects, name)
    return run_study(f"family-{name}", *given, options)


def group(block: str, term: str) -> str:
    if block == "error":
        return "τ" if term.startswith("tau") else "Other"
    return {"spatial": "ρ", "effect": "Effects"}.get(block, "Coefficients")


def report(studies: dict[str, spsel.montecarlo.Study]) -> tuple[str, pd.DataFrame]:
    rows, tables, chance = [], {}, 0.0
    for name, done in studies.items():
        table = done.summary().reset_index().set_index(["block", "term"])
        table = tables[name] = table[table["truth"].notna()]
        by_group = dict(list((100 * table["coverage"]).groupby(lambda label: group(*label))))
        cells = [
            "–".join(dict.fromkeys(f"{x:.1f}" for x in (own.min(), own.max())))
            if (own := by_group.get(each)) is not None
            else ""
            for each in GROUPS
        ]
        fits, count = done.fits, stats.binom(len(done.fits), 0.95)
        others = [set(each) - {"ConvergenceWarning"} for each in fits["warnings"]]
        warned = f"{np.mean(list(map(bool, others))):.1%}"
        rows.append([name, *cells, warned, f"{len(fits)} / {fits['error'].notna().sum()}"])
        inside = count.cdf(0.98 * len(fits) + 1e-9) - count.cdf(0.92 * len(fits) - 1e-9)
        chance += (1 - inside) * len(table)
    whole = pd.concat(tables, names=["case"])[["truth", "bias", "se_ratio", "coverage"]]
    outside = (~whole["coverage"].round(6).between(0.92, 0.98)).sum()
    text = markdown(["Case", *GROUPS, "Warned", "Fits / failed"], rows)
    text += (
        f"\n{outside} of {len(whole)} lie outside 92–98%; exact intervals would give {chance:.1f}."
    )
    return text, whole


def main() -> None:
    parser = study_options(__doc__, 200)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--csv", help="a file for every parameter's figures")
    options = parser.parse_args()
    with warnings.catch_warnings(action="ignore", category=spsel.SpselWarning):
        for name in options.cases if not options.report else ():
            study(name, options)
    options.report = True
    begun = [name for name in options.cases if (RUNS / f"family-{name}.jsonl").exists()]
    text, table = report({name: study(name, options) for name in begun})
    print(text)
    if options.csv:
        table.round(3).to_csv(options.csv)


if __name__ == "__main__":
    main()
