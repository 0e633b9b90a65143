"""What a comparison says below its coefficients: each column's controls, sample and faults."""

from collections.abc import Callable, Iterator, Mapping

import pandas as pd

from spsel._utils.exceptions import BoundaryWarning
from spsel._utils.messages import listing
from spsel.design.roles import Label
from spsel.estimators.reference import Reference
from spsel.postestimation.fit import Fit
from spsel.postestimation.likelihood_ratio import profiles_of
from spsel.report import headline
from spsel.report.compared_fits import Lone, Names, controls, printed, variable_of
from spsel.report.summary import clusters_of, dependence_of, outcome_kind
from spsel.report.typesetting import number

Columns = Mapping[str, Fit | Lone]
STARS = (0.1, 0.05, 0.01)
_NAMING = ("Clustered by", "Sample weights", "Covariance")  # rows whose cells can be renamed


def rows(columns: Columns, shown: list[Label], cut: list[str], labels: Names) -> list[list[str]]:
    """``cut`` are the blocks that are in the table, but perhaps not whole."""
    fits = [fit for fit in columns.values() if isinstance(fit, Fit)]
    own = [statistics(x) if isinstance(x, Fit) else x.statistics for x in columns.values()]
    is_treatment = all(fit._facts.kind in ("treatment", "switching") for fit in fits)
    found = _controls(columns, shown, cut, labels)
    for name in statistics(fits[0]):
        cells = [each.get(name, "") for each in own]
        if name in _NAMING:
            cells = [" and ".join(printed(x, labels) for x in own.split(" and ")) for own in cells]
        found.append(["Treated" if is_treatment and name == "Selected" else name, *cells])
    kept = (row for row in found if any(row[1:]) and labels.get(row[0], "") is not None)
    return [[str(labels.get(name, name)), *cells] for name, *cells in kept]


def _controls(
    columns: Columns, shown: list[Label], cut: list[str], labels: Names
) -> list[list[str]]:
    """A row for each kind of effects, for each category that is not shown, and for the rest."""
    hidden = {
        name: {fit.label[0]: fit.controls}
        if isinstance(fit, Lone)
        else {x: controls(fit, x, shown) for x in fit._facts.equations if x in fit._blocks}
        for name, fit in columns.items()
    }
    absorbed = {x for blocks in hidden.values() for own in blocks.values() for x in own.effects}
    found: dict[str, dict[str, list[str]]] = {}
    for name, fit in columns.items():
        for block, own in hidden[name].items():
            for term in (*own.effects, *own.categories):
                is_absorbed = variable_of(term) in absorbed  # in any column, so that it has one row
                row = printed(variable_of(term) if is_absorbed else term, labels)
                row += " effects" if is_absorbed else " dummies"
                found.setdefault(row, {}).setdefault(name, []).append(block)
        if isinstance(fit, Fit) and (groups := fit.settings.get("groups")):
            row = f"{printed(groups, labels)} random effects"
            found.setdefault(row, {})[name] = list(hidden[name])

    def cell(name: str, own: list[str]) -> str:
        return "no" if not own else "yes" if set(hidden[name]) == set(own) else ", ".join(own)

    table = [[row, *(cell(x, own.get(x, [])) for x in columns)] for row, own in found.items()]
    others = [
        any(own.others for x, own in hidden[name].items() if x in cut or isinstance(fit, Lone))
        for name, fit in columns.items()
    ]
    if cut and any(others):
        table.append(["Other controls", *("yes" if x else "no" for x in others)])
    return table


def statistics(fit: Fit) -> dict[str, str]:
    details, (clustered, clusters) = fit.details, clusters_of(fit)
    kinds = dependence_of(fit, fit._facts)
    lagged = {block.partition("_")[0] for block, kind in kinds.items() if kind == "lag"}
    strength = details["identification"]["excluded_f"][0] if details.get("excluded") else None
    return {
        "Observations": f"{fit.nobs:,}",
        "Selected": f"{fit._facts.n_selected:,}",
        "Outcome": outcome_kind(fit._facts),
        "Excluded F": "" if strength is None else number(strength, 1),
        "Spatial lag": "both" if len(lagged) > 1 else "".join(lagged),
        "Covariance": fit.cov_type,
        "Clustered by": clustered,
        "Clusters": clusters,
        "Sample weights": fit.settings.get("sample_weights", ""),
        "Log-likelihood": "" if fit.llf is None else f"{fit.llf:.2f}",
    }


def notes(
    columns: Columns,
    shown: list[Label],
    labels: Names,
    stars: bool,
    rounded: Callable[[float], str],
) -> list[str]:
    fits = {name: fit for name, fit in columns.items() if isinstance(fit, Fit)}
    bayes = any(fit.cov_type == "posterior" for fit in fits.values())
    found = [f"Standard errors{' or posterior standard deviations' * bayes} in parentheses."]
    if stars:
        levels = ", ".join(f"{'*' * n} p < {level}" for n, level in enumerate(STARS, 1))
        found.append(f"{levels}{', treating a posterior as normal' * bayes}.")
        found += _tests(fits, shown, labels)
    if failed := [name for name, fit in fits.items() if not fit.converged]:
        found.append(f"NOT CONVERGED: {', '.join(failed)}.")
    for name, fit in columns.items():
        if isinstance(fit, Lone):
            low, high = map(rounded, fit.limits)
            limits = "is empty" if low == "n/a" else f"runs from {low} to {high}"
            found.append(f"{name}: {fit.description} {100 * (1 - fit.alpha):g}% interval {limits}.")
        elif any(isinstance(alert, BoundaryWarning) for alert in fit.warnings):
            found.append(f"{name}: an estimate is at or beyond its bound; see the fit's warnings.")
    return found


def _tests(fits: Mapping[str, Fit], shown: list[Label], labels: Names) -> Iterator[str]:
    """Where the stars do not come from a z test."""
    if any(fit._reference.df is not None for fit in fits.values()):
        yield "After a jackknife the p-values are from t, on the number of clusters less one."
    for name, fit in fits.items():
        profiles = profiles_of(fit._estimate)
        if terms := [printed(label[1], labels) for label in shown if label in profiles]:
            listed = listing(list(dict.fromkeys(terms)), 8)
            yield f"{name}: the p-value is the likelihood ratio's for {listed}."


def of_instrumental(fit: Fit, found: pd.Series, alpha: float) -> Lone:
    """Two-stage least squares has the rows, the clusters and the outcome's controls of its fit."""
    block = fit._facts.outcomes[-1].block
    own = {
        "Covariance": found.attrs["cov_type"],
        "Excluded F": number(found.attrs["first_stage_f"], 1),
    }
    estimate, error, *limits = found.tolist()
    return Lone(
        "instrumental",
        (block if fit._facts.kind == "treatment" else headline.BLOCK, str(found.name)),
        (estimate,),
        (error,),
        tuple(limits),
        alpha,
        "two-stage least squares, with the F of its linear first stage. Its Anderson-Rubin",
        statistics(fit) | own | {"Spatial lag": "", "Log-likelihood": ""},
        controls(fit, block),
        found.attrs.get("p_value", float(Reference().p_value(estimate / error))),
    )
