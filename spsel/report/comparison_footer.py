"""What a comparison says below its coefficients: each column's controls, sample and faults.

A column is a fit, or a `SingleEstimate`: a single estimate, such as two-stage least squares.
Throughout, ``shown`` lists the parameters that have a row in the table, and ``labels`` is the
user's mapping to printed names.

A parameter is labelled by its block (an equation, or a group such as ``"error"``) and its term. A
"control" is anything in an equation that has no row: a "factor" of fixed effects, which is a
grouping of the rows; a "category", which is a categorical term with its dummies; or another
regressor. ``cut`` lists the blocks that are in the table, but may have lost terms to the user's
``keep`` or ``drop``.
"""

from collections.abc import Callable, Iterator, Mapping

import pandas as pd

from spsel._utils.exceptions import BoundaryWarning
from spsel._utils.messages import listing
from spsel.design.roles import Label
from spsel.estimators.reference import Reference
from spsel.postestimation.fit import Fit
from spsel.postestimation.likelihood_ratio import profiles_of
from spsel.report import headline
from spsel.report.compared_fits import (
    Controls,
    Names,
    SingleEstimate,
    controls,
    printed,
    variable_of,
)
from spsel.report.summary import clusters_of, dependence_of, outcome_kind, series_name
from spsel.report.typesetting import number

Columns = Mapping[str, Fit | SingleEstimate]
STARS = (0.1, 0.05, 0.01)  # a p-value earns a star for each of these that it is below
_RENAMABLE = ("Clustered by", "Sample weights", "Covariance")  # rows whose cells can be renamed


def rows(columns: Columns, shown: list[Label], cut: list[str], labels: Names) -> list[list[str]]:
    """Return the footer's rows, each a name and a cell for every column.

    The rows on controls come first, and then the `statistics`. A row is left out if it is empty, or
    if ``labels`` maps its name to None.
    """
    fits = [fit for fit in columns.values() if isinstance(fit, Fit)]
    by_column = [
        statistics(column) if isinstance(column, Fit) else column.statistics
        for column in columns.values()
    ]
    is_treatment = all(fit._facts.kind in ("treatment", "switching") for fit in fits)

    footer = _control_rows(columns, shown, cut, labels)
    for name in statistics(fits[0]):
        cells = [of_column.get(name, "") for of_column in by_column]
        if name in _RENAMABLE:
            cells = [
                " and ".join(printed(part, labels) for part in cell.split(" and "))
                for cell in cells
            ]
        footer.append(["Treated" if is_treatment and name == "Selected" else name, *cells])

    return [
        [str(labels.get(name, name)), *cells]
        for name, *cells in footer
        if any(cells) and labels.get(name, "") is not None
    ]


def _control_rows(
    columns: Columns, shown: list[Label], cut: list[str], labels: Names
) -> list[list[str]]:
    """Return a row for each factor of effects, each hidden category, and "Other controls".

    Random effects of groups get a row too. Each row is a name and a cell for every column: "yes",
    "no", or the equations that have the control if only some do. "Other controls" is there only if
    ``cut`` is not empty and some column hides another regressor.
    """
    hidden = {name: _hidden_controls(column, shown) for name, column in columns.items()}
    # A variable that any column absorbs is called "effects" in all, so that it has one row.
    absorbed = {
        factor
        for by_block in hidden.values()
        for block_controls in by_block.values()
        for factor in block_controls.effects
    }

    blocks_by_row: dict[str, dict[str, list[str]]] = {}  # by row and column, the blocks with it
    for name, column in columns.items():
        for block, block_controls in hidden[name].items():
            for term in (*block_controls.effects, *block_controls.categories):
                if variable_of(term) in absorbed:
                    row = f"{printed(variable_of(term), labels)} effects"
                else:
                    row = f"{printed(term, labels)} dummies"
                blocks_by_row.setdefault(row, {}).setdefault(name, []).append(block)
        if isinstance(column, Fit) and (groups := column.settings.get("groups")):
            row = f"{printed(groups, labels)} random effects"
            blocks_by_row.setdefault(row, {})[name] = list(hidden[name])

    def cell(name: str, blocks: list[str]) -> str:
        """Say which of a column's equations have a control: none, all, or the ``blocks``."""
        if not blocks:
            return "no"
        return "yes" if set(hidden[name]) == set(blocks) else ", ".join(blocks)

    table = [
        [row, *(cell(name, by_column.get(name, [])) for name in columns)]
        for row, by_column in blocks_by_row.items()
    ]
    has_others = [
        any(
            block_controls.others
            for block, block_controls in hidden[name].items()
            if block in cut or isinstance(column, SingleEstimate)
        )
        for name, column in columns.items()
    ]
    if cut and any(has_others):
        table.append(["Other controls", *("yes" if has_any else "no" for has_any in has_others)])
    return table


def _hidden_controls(column: Fit | SingleEstimate, shown: list[Label]) -> dict[str, Controls]:
    """Return, by block, the controls of a column's fitted equations that have no row."""
    if isinstance(column, SingleEstimate):
        block, _ = column.label
        return {block: column.controls}
    blocks = [block for block in column._facts.equations if block in column._blocks]
    return {block: controls(column, block, shown) for block in blocks}


def statistics(fit: Fit) -> dict[str, str]:
    """Return a fit's cells in the footer by the name of their row, with "" where one is absent.

    "Excluded F" tests the regressors of selection that the outcome lacks.
    """
    details = fit.details
    (clustered, clusters) = clusters_of(fit)
    kinds = dependence_of(fit, fit._facts)
    lagged = {block.partition("_")[0] for block, kind in kinds.items() if kind == "lag"}
    strength = details["identification"]["excluded_f"][0] if details.get("excluded") else None
    return {
        "Observations": f"{fit.nobs:,}",
        "Selected": f"{fit._facts.n_selected:,}",
        "Outcome": outcome_kind(fit._facts),
        "Excluded F": "" if strength is None else number(strength, 1),
        "Spatial lag": "both" if len(lagged) > 1 else "".join(lagged),
        "Random effects": "integrated out" if fit.settings.get("pooled") is False else "",
        "Correction": series_name(fit).replace(" in the", ",").removesuffix(" basis"),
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
    """Return a comparison's notes: a legend, failed fits, and any `SingleEstimate`'s interval.

    A fit with an estimate at its bound is noted too. ``stars`` says whether the table marks
    p-values, and ``rounded`` formats a number as the table does.
    """
    fits = {name: fit for name, fit in columns.items() if isinstance(fit, Fit)}
    has_posterior = any(fit.cov_type == "posterior" for fit in fits.values())
    or_posterior = " or posterior standard deviations" if has_posterior else ""
    lines = [f"Standard errors{or_posterior} in parentheses."]
    if stars:
        levels = ", ".join(f"{'*' * n} p < {level}" for n, level in enumerate(STARS, 1))
        caveat = ", treating a posterior as normal" if has_posterior else ""
        lines.append(f"{levels}{caveat}.")
        lines += _p_value_notes(fits, shown, labels)

    if failed := [name for name, fit in fits.items() if not fit.converged]:
        lines.append(f"NOT CONVERGED: {', '.join(failed)}.")
    for name, fit in columns.items():
        if isinstance(fit, SingleEstimate):
            low, high = map(rounded, fit.limits)
            limits = "is empty" if low == "n/a" else f"runs from {low} to {high}"
            lines.append(f"{name}: {fit.description} {100 * (1 - fit.alpha):g}% interval {limits}.")
        elif any(isinstance(alert, BoundaryWarning) for alert in fit.warnings):
            lines.append(f"{name}: an estimate is at or beyond its bound; see the fit's warnings.")
    return lines


def _p_value_notes(fits: Mapping[str, Fit], shown: list[Label], labels: Names) -> Iterator[str]:
    """Yield a note for each case in which the stars do not come from a z test."""
    if any(fit._reference.df is not None for fit in fits.values()):
        yield "After a jackknife the p-values are from t, on the number of clusters less one."
    for name, fit in fits.items():
        profiles = profiles_of(fit._estimate)
        terms = [printed(term, labels) for block, term in shown if (block, term) in profiles]
        if terms:
            listed = listing(list(dict.fromkeys(terms)), 8)
            yield f"{name}: the p-value is the likelihood ratio's for {listed}."


def of_instrumental(fit: Fit, result: pd.Series, alpha: float) -> SingleEstimate:
    """Return the ``result`` of `Results.instrumental` as a column for a comparison.

    ``result`` holds the estimate, its standard error and the limits of its interval at level ``1 -
    alpha``. Two-stage least squares has the rows, the clusters and the outcome's controls of its
    ``fit``.
    """
    block = fit._facts.outcomes[-1].block
    overrides = {
        "Covariance": result.attrs["cov_type"],
        "Excluded F": number(result.attrs["first_stage_f"], 1),
    }
    estimate, error, *limits = result.tolist()
    return SingleEstimate(
        "instrumental",
        (block if fit._facts.kind == "treatment" else headline.BLOCK, str(result.name)),
        (estimate,),
        (error,),
        tuple(limits),
        alpha,
        "two-stage least squares, with the F of its linear first stage. Its Anderson-Rubin",
        statistics(fit)
        | overrides
        | {"Spatial lag": "", "Random effects": "", "Correction": "", "Log-likelihood": ""},
        controls(fit, block),
        result.attrs.get("p_value", float(Reference().p_value(estimate / error))),
    )
