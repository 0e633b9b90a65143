"""Lee's (2009) bounds on a randomised treatment's effect, where the outcome is not always seen.

This module reads the user's table and presents the result. `estimators.trimming` computes the
bounds. An "arm" is the treated or the untreated rows, and a "cell" is a group of rows that are
alike in the columns of ``by``.

A row is *selected*, or *seen*, if it has an outcome in principle, such as a wage, and is *recorded*
if the table also holds that outcome. To *trim* is to drop the highest or the lowest outcomes of the
arm that is selected more often, until the two arms' rates agree. A `Trial` holds the arrays that
this needs, and a *factor* is one expression in a formula.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor

from spsel._utils.checks import check_alpha
from spsel._utils.exceptions import DataWarning, IdentificationWarning, InputError
from spsel._utils.messages import counted, listing
from spsel.builder import left_sides
from spsel.checks import variables
from spsel.design import sampling
from spsel.design.effects import Grouping
from spsel.estimators import trimming
from spsel.estimators.reference import Reference
from spsel.estimators.trimming import Trial
from spsel.families import Exact
from spsel.formulas import columns, parsing
from spsel.io import doubtful_values
from spsel.io.frames import as_frame, column, column_names
from spsel.report.compared_fits import SingleEstimate
from spsel.report.typesetting import Table, number
from spsel.weights.ids import is_blank


@dataclass(frozen=True, repr=False)
class LeeBounds:
    """Bounds on the average effect among the rows that would be selected in either arm.

    Attributes
    ----------
    lower, upper : float
    lower_std_error, upper_std_error : float
        From the jackknife, of the rows or of the clusters. They allow for the estimated trimming.
    trimmed : float
        The share of the selected rows that was trimmed from the arm with more selection, which
        may differ between cells.
    nobs : int

    Examples
    --------
    >>> trial = pd.DataFrame({"offered": [0, 1] * 4, "wage": [1, 2, 3, 4, None, 6, 2, 3]})
    >>> spsel.lee_bounds("wage ~ offered", trial).trimmed
    0.25
    """

    lower: float
    upper: float
    lower_std_error: float
    upper_std_error: float
    trimmed: float
    nobs: int
    _preamble: tuple[str, ...]
    _treatment: str = ""
    _statistics: tuple[tuple[str, str], ...] = ()
    _reference: Reference = field(default_factory=Reference)

    @property
    def bse(self) -> pd.Series:
        """The two standard errors."""
        return pd.Series({"lower": self.lower_std_error, "upper": self.upper_std_error})

    def conf_int(self, alpha: float = 0.05) -> pd.Series:
        """Imbens and Manski's (2004) interval for the effect itself: ``lower`` and ``upper``."""
        from scipy.optimize import brentq  # slow to load

        check_alpha(alpha)
        if self.bse.isna().any():
            return pd.Series({"lower": np.nan, "upper": np.nan})

        # Find the critical value at which an effect at either bound is missed with chance alpha.
        width = (self.upper - self.lower) / max(self.bse.max(), 1e-300)
        cdf = self._reference.cdf
        limit = self._reference.critical(min(alpha, 1 - alpha) / 2)
        critical = brentq(lambda c: cdf(-c - width) + cdf(-c) - alpha, -limit, limit)
        return pd.Series({"lower": self.lower, "upper": self.upper}) + critical * self.bse * [-1, 1]

    def summary(self, alpha: float = 0.05) -> Table:
        """Return a table of the bounds, their standard errors, and the interval for the effect.

        Print it, or call its ``as_text()``, ``as_html()`` or ``as_latex()``.
        """
        ends = zip(("lower", "upper"), (self.lower, self.upper), self.bse, strict=True)
        low, high = map(number, self.conf_int(alpha))
        return Table(
            title="Lee bounds",
            header=["", "bound", "std err"],
            sections=[
                (
                    "The effect on those who are always selected",
                    [[name, number(value), number(error)] for name, value, error in ends],
                )
            ],
            preamble=list(self._preamble),
            notes=[f"{100 * (1 - alpha):g}% interval for the effect: {low} to {high}"],
        )

    def _lone(self, alpha: float) -> SingleEstimate:
        """Return the bounds in the form in which a comparison shows them beside fits."""
        numbers = (self.lower, self.upper), tuple(self.bse), tuple(self.conf_int(alpha))
        about = "Lee's bounds on the effect among those who are always selected. Its"
        label = "outcome", self._treatment
        return SingleEstimate("Lee bounds", label, *numbers, alpha, about, dict(self._statistics))

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def lee_bounds(
    formula: str,
    data: Any,
    selected: str | None = None,
    by: Hashable | list[Hashable] | None = None,
    cluster: Hashable | None = None,
    sample_weights: Hashable | None = None,
) -> LeeBounds:
    """Bound a randomised treatment's effect on an outcome that is seen only for some rows.

    It needs no excluded regressor and no normality, but the treatment must move selection in one
    direction for everybody in a cell of ``by``.

    Parameters
    ----------
    formula : str
        The outcome and the 0/1 treatment, as in ``"log(wage) ~ offered"``.
    data : pandas or Polars DataFrame
    selected : str, optional
        A 0/1 column, or a condition such as ``"hours > 0"``. By default a row is selected where its
        outcome is known. A selected row that lacks its outcome still counts as selected.
    by : str or list of str, optional
        Columns that were fixed before the treatment. Each of their cells is trimmed in its own
        direction, so the treatment may raise selection in some and lower it in others. Cells
        tighten the bounds if they predict the outcome.
    cluster, sample_weights : str, optional
        Columns, as in the models. With G clusters the interval takes t on G - 1 degrees of freedom.

    Returns
    -------
    LeeBounds

    Examples
    --------
    >>> trial = pd.DataFrame({"offered": [0, 1] * 4, "wage": [1, 2, 3, 4, None, 6, 2, 3]})
    >>> bounds = spsel.lee_bounds("wage ~ offered", trial)
    >>> round(bounds.lower, 3), round(bounds.upper, 3)
    (1.0, 2.333)
    """
    trial, treatment = _read(formula, as_frame(data), selected, by, cluster, sample_weights)
    lower, upper = trimming.bounds(trial)
    n_clusters = int(trial.cluster.max()) + 1
    if np.isnan(upper.error):
        way_out = "Add rows" if cluster is None else f"Name a finer cluster than {cluster!r}"
        noun = "row" if cluster is None else "cluster"
        message = (
            f"The bounds have no standard errors: an arm's selected rows are a single {noun}, "
            f"whose sampling error cannot be measured. {way_out}."
        )
        doubtful_values.issue(IdentificationWarning(message))

    trimmed, directions = trimming.trimmed(trial)
    statistics = {
        "Observations": f"{len(trial.seen):,}",
        "Selected": f"{trial.seen.sum():,}",
        "Covariance": "jackknife",
        "Sample weights": str(sample_weights or ""),
    }
    preamble = [f"Formula:      {formula}", *_describe(trial, trimmed, directions)]
    if cluster is not None:
        statistics |= {"Clustered by": str(cluster), "Clusters": f"{n_clusters:,}"}
        preamble.append(f"Clustered by: {cluster} ({n_clusters:,} clusters)")
        preamble.append(f"Inference:    t on {counted(n_clusters - 1, 'degree')} of freedom")
    return LeeBounds(
        lower=lower.value,
        upper=upper.value,
        lower_std_error=lower.error,
        upper_std_error=upper.error,
        trimmed=trimmed,
        nobs=len(trial.seen),
        _preamble=tuple(preamble),
        _treatment=treatment,
        _statistics=tuple(statistics.items()),
        _reference=Reference(None if cluster is None else n_clusters - 1),
    )


def _read(
    formula: str,
    data: pd.DataFrame,
    selected: str | None,
    by: Hashable | list[Hashable] | None,
    cluster: Hashable | None,
    sample_weights: Hashable | None,
) -> tuple[Trial, str]:
    """Return the trial in the table's complete rows, and the treatment's name.

    The arguments are those of `lee_bounds`. Rows with a sample weight of 0 are left out too.
    Warnings on the data are issued here.
    """
    left, indicators = _parse(formula, data, selected)
    treatment = indicators[0]
    frame = columns.gather(data, columns.present(data, [left, *indicators]))
    # These are 0 or 1, and NaN where a value is missing.
    treated, *selection = (left_sides.indicator_values(factor, frame)[0] for factor in indicators)
    has_outcome = ~columns.any_of(columns.absent(frame, [left]), len(frame))
    seen = selection[0] if selection else 1.0 * has_outcome
    weight = np.ones(len(data))
    if sample_weights is not None:
        weight = sampling.read_sample_weights(data, sample_weights, False)
    cell = _cells(data, by)

    complete = ~np.isnan(treated + seen) & (cell >= 0)
    if not complete.any():
        needed = [factor.expr for factor in indicators]
        if by is not None:
            needed.append("by=")
        raise InputError(f"No row has a value for all of {listing(needed)}. Check those columns.")
    n_dropped = int((~complete & (weight != 0)).sum())
    if n_dropped:
        doubtful_values.issue(
            DataWarning(f"Dropped {n_dropped:,} of {len(data):,} rows for missing values.")
        )

    rows = np.flatnonzero(complete & (weight != 0))
    labels = data.index[rows]
    sampling.check_sample_weights(weight[rows], sample_weights, labels)
    is_treated = treated[rows] == 1
    is_seen = seen[rows] == 1
    cell = np.unique(cell[rows], return_inverse=True)[1]
    is_recorded = is_seen & has_outcome[rows]
    _check_cells(is_treated, is_recorded, cell, labels, by is not None)

    recorded_frame = frame.take(rows[is_recorded]).reset_index(drop=True)
    values = columns.values_with_gaps(left, recorded_frame)
    outcome = np.zeros(len(rows))
    outcome[is_recorded] = Exact.read(values, f"outcome {left.expr}", labels[is_recorded]).value
    doubtful_values.issue(*variables.inspect(recorded_frame, [left], left=True))
    doubtful_values.issue(*variables.inspect(frame.take(rows), [treatment], left=True))

    cluster_codes = _clusters(data.take(rows), cluster)
    unrecorded = is_seen & ~is_recorded
    trial = Trial(outcome, is_treated, is_seen, weight[rows], cell, cluster_codes, unrecorded)
    return trial, treatment.expr


def _parse(formula: str, data: pd.DataFrame, selected: str | None) -> tuple[Factor, list[Factor]]:
    """Return the outcome's factor, and a list of the 0/1 factors.

    The list holds the treatment, and then the condition ``selected`` if one is given. A formula
    with anything but one treatment on its right is refused.
    """
    names = column_names(data)
    parsed = parsing.parse(formula, "outcome", names)
    indicators = [factor for factor in parsed.factors if parsing.variables([factor])]
    if len(indicators) != 1 or parsed.effects or parsed.lags or parsed.shifts or parsed.ends:
        raise InputError(
            f"lee_bounds takes one treatment on the right, as in 'y ~ offered', not {formula!r}. "
            "Give controls in by=."
        )
    if not isinstance(selected, str | None):
        raise InputError(
            f"selected= takes a column's name or a condition such as 'hours > 0', not a "
            f"{type(selected).__name__}."
        )
    if selected is not None:
        condition = f"`{selected}`" if selected in names else f"I({selected})"
        indicators.append(parsing.parse(f"{condition} ~ 1", "selection", names).left)
    return parsed.left, indicators


def _cells(data: pd.DataFrame, by: Hashable | list[Hashable] | None) -> np.ndarray:
    """Return the code of each row's cell, or -1 where a value of ``by`` is missing."""
    if by is None:
        return np.zeros(len(data), int)
    is_list = isinstance(by, list) or (isinstance(by, tuple) and by not in data.columns)
    names: Any = by if is_list else [by]
    if not names:
        raise InputError("by= names no column. Name those that make the cells, or leave by= out.")
    if np.any([is_blank(column(data, name)) for name in names], axis=0).all():
        raise InputError(f"No row has a value for by={by!r}. Name other columns, or leave by= out.")
    grouping = Grouping.of(data, names)
    doubtful_values.issue(*sampling.doubt_levels(grouping))
    return grouping.codes


def _clusters(data: pd.DataFrame, cluster: Hashable | None) -> np.ndarray:
    """Return the code of each row's cluster. Without a column, every row is a cluster."""
    if cluster is None:
        return np.arange(len(data))
    grouping, *more = sampling.read_clusters(data, cluster, np.ones(len(data), bool))
    if more:
        raise InputError("lee_bounds takes one column of clusters. Name the wider one.")
    doubtful_values.issue(*sampling.doubt_levels(grouping))
    return grouping.codes


def _check_cells(
    treated: np.ndarray, recorded: np.ndarray, cell: np.ndarray, labels: pd.Index, has_cells: bool
) -> None:
    """Raise an `InputError` unless both arms have a recorded outcome in every cell.

    ``labels`` are the rows' own in the user's index, and ``has_cells`` is whether ``by`` was given.
    """
    counts = np.array([np.bincount(cell, recorded & arm, 1) for arm in (treated, ~treated)])
    if counts.all():
        return
    where = ""
    way_out = "Check the treatment and the outcome"
    if has_cells:
        where = f" in the cell of the rows at index {listing(labels[counts.min(0)[cell] == 0])}"
        way_out = "Use wider cells in by="
    raise InputError(
        f"One arm has no selected row with an outcome{where}, so there are no bounds. {way_out}."
    )


def _describe(trial: Trial, trimmed: float, directions: np.ndarray) -> Iterator[str]:
    """Yield the summary's lines on the rows, the arms' rates of selection, and the trimming.

    ``trimmed`` is the share of the selected rows that was trimmed. ``directions`` says for each
    cell which arm lost them: 1 for the treated, -1 for the untreated, and 0 for neither.
    """
    yield f"Observations: {len(trial.seen):,} ({trial.seen.sum():,} selected)"
    count = int(np.sum(trial.unrecorded))
    if count:
        yield f"No outcome:   {count:,} of the selected, taken to be like the others of their arm"
    treated, untreated = (
        np.average(trial.seen[arm], weights=trial.weight[arm])
        for arm in (trial.treated, ~trial.treated)
    )
    yield f"Selected:     {treated:.1%} of the treated, {untreated:.1%} of the untreated"

    n_raised = int((directions > 0).sum())
    n_lowered = int((directions < 0).sum())
    if n_raised and n_lowered:
        yield (
            f"Trimmed:      {trimmed:.2%} of the selected in the arm with more: the treated in "
            f"{counted(n_raised, 'cell')}, the untreated in {n_lowered:,}"
        )
    else:
        arm = "untreated" if n_lowered else "treated"
        within = f", within {len(directions):,} cells" if len(directions) > 1 else ""
        yield f"Trimmed:      {trimmed:.2%} of the selected {arm}{within}"
