"""Lee's (2009) bounds on a randomised treatment's effect, where the outcome is not always seen."""

import warnings
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy import special

from spsel._utils.checks import check_alpha
from spsel._utils.compiling import Program
from spsel._utils.exceptions import DataWarning, InputError, SpecificationWarning
from spsel._utils.messages import listing
from spsel._utils.precision import double_precision
from spsel.design import columns, formulas, left_sides, sampling, shifts
from spsel.design.effects import Grouping
from spsel.estimators.covariance import sum_by
from spsel.io.frames import as_frame, column_names
from spsel.observations import Exact
from spsel.report.beside import Lone
from spsel.report.typesetting import Table, number


@dataclass(frozen=True, repr=False)
class LeeBounds:
    """Bounds on the average effect among the rows that would be selected in either arm.

    Attributes
    ----------
    lower, upper : float
    lower_std_error, upper_std_error : float
        They allow for the estimated trimming.
    trimmed : float
        The share of the selected rows that was trimmed from the arm with more selection.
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

    @property
    def bse(self) -> pd.Series:
        """The two standard errors."""
        return pd.Series({"lower": self.lower_std_error, "upper": self.upper_std_error})

    def conf_int(self, alpha: float = 0.05) -> pd.Series:
        """Imbens and Manski's (2004) interval for the effect itself: ``lower`` and ``upper``."""
        from scipy.optimize import brentq  # slow to load

        check_alpha(alpha)
        width = (self.upper - self.lower) / max(self.bse.max(), 1e-300)
        reach = brentq(lambda c: special.ndtr(c + width) - special.ndtr(-c) - 1 + alpha, -10, 10)
        return pd.Series({"lower": self.lower, "upper": self.upper}) + reach * self.bse * [-1, 1]

    def summary(self, alpha: float = 0.05) -> Table:
        """Print it, or call its ``as_text()``, ``as_html()`` or ``as_latex()``."""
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

    def _lone(self, alpha: float) -> Lone:
        numbers = (self.lower, self.upper), tuple(self.bse), tuple(self.conf_int(alpha))
        about = "Lee's bounds on the effect among those who are always selected. Its"
        label = "outcome", self._treatment
        return Lone("Lee bounds", label, *numbers, alpha, about, dict(self._statistics))

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


@double_precision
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
    direction for everybody.

    Parameters
    ----------
    formula : str
        The outcome and the 0/1 treatment, as in ``"log(wage) ~ offered"``.
    data : pandas or Polars DataFrame
    selected : str, optional
        A 0/1 column, or a condition such as ``"hours > 0"``. By default a row is selected where its
        outcome is known.
    by : str or list of str, optional
        Columns that were fixed before the treatment. Trimming within their cells tightens the
        bounds if they predict the outcome.
    cluster, sample_weights : str, optional
        Columns, as in the models.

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
    data = as_frame(data)
    parsed, names = formulas.parse(formula, "outcome", column_names(data)), column_names(data)
    factors = [factor for factor in parsed.factors if formulas.variables([factor])]
    if len(factors) != 1 or parsed.effects or parsed.lags or parsed.shifts or parsed.ends:
        raise InputError(
            f"lee_bounds takes one treatment on the right, as in 'y ~ offered', not {formula!r}. "
            "Give controls in by=."
        )
    if selected is not None:
        left = f"`{selected}`" if selected in names else f"I({selected})"
        factors.append(formulas.parse(f"{left} ~ 1", "selection", names).left)
    frame = columns.gather(data, columns.present(data, [parsed.left, *factors]))
    treated, *chosen = (left_sides.indicator_values(factor, frame)[0] for factor in factors)
    known = ~columns.any_of(columns.absent(frame, [parsed.left]), len(frame))
    seen = chosen[0] if chosen else 1.0 * known
    weight = np.ones(len(data))
    if sample_weights is not None:
        weight = sampling.read_sample_weights(data, sample_weights, False)
    cell = (
        np.zeros(len(data), int)
        if by is None
        else Grouping.of(data, by if isinstance(by, list) else [by]).codes
    )
    complete = ~np.isnan(treated + seen) & (known | (seen == 0)) & (cell >= 0)
    if lost := int((~complete & (weight != 0)).sum()):
        message = f"Dropped {lost:,} of {len(data):,} rows for missing values."
        warnings.warn(message, DataWarning, stacklevel=3)
    rows = np.flatnonzero(complete & (weight != 0))
    sampling.check_sample_weights(weight[rows], sample_weights, data.index[rows])
    treated, seen, weight, values = (
        treated[rows] == 1,
        seen[rows] == 1,
        weight[rows],
        np.zeros(len(rows)),
    )
    cell, name = np.unique(cell[rows], return_inverse=True)[1], f"outcome {parsed.left.expr}"
    _check_cells(treated, seen, cell, data.index[rows], by is not None)
    own = shifts.values_of(parsed.left, frame.take(rows[seen]).reset_index(drop=True))
    values[seen] = Exact.read(own, name, data.index[rows[seen]]).value
    group = np.arange(len(rows))
    if cluster is not None:
        group, *more = (
            x.codes
            for x in sampling.read_clusters(data.take(rows), cluster, np.ones(len(rows), bool))
        )
        if more:
            raise InputError("lee_bounds takes one column of clusters. Name the wider one.")
    rates = [np.average(seen[arm], weights=weight[arm]) for arm in (~treated, treated)]
    sign = 1 if rates[1] >= rates[0] else -1
    found = [
        _bound(side * sign * values, treated == (sign > 0), seen, weight, cell, group)
        for side in (-1, 1)
    ]
    (lower, lower_error, _), (upper, upper_error, trimmed) = found
    arm = "treated" if sign > 0 else "untreated"
    preamble = [
        f"Formula:      {formula}",
        f"Observations: {len(rows):,} ({seen.sum():,} selected)",
        f"Selected:     {rates[1]:.1%} of the treated, {rates[0]:.1%} of the untreated",
        f"Trimmed:      {trimmed:.2%} of the selected {arm}"
        + f", within {cell.max() + 1:,} cells" * (by is not None),
        *[f"Clustered by: {cluster} ({group.max() + 1:,} clusters)"] * (cluster is not None),
    ]
    _check_direction(treated == (sign > 0), seen, cell)
    statistics = {"Observations": f"{len(rows):,}", "Selected": f"{seen.sum():,}"}
    statistics |= {"Covariance": "robust", "Sample weights": str(sample_weights or "")}
    if cluster is not None:
        statistics |= {"Clustered by": str(cluster), "Clusters": f"{group.max() + 1:,}"}
    numbers = -lower, upper, lower_error, upper_error, trimmed, len(rows)
    return LeeBounds(*numbers, tuple(preamble), factors[0].expr, tuple(statistics.items()))


def _bound(
    values: np.ndarray,
    more: np.ndarray,
    seen: np.ndarray,
    weight: np.ndarray,
    cell: np.ndarray,
    group: np.ndarray,
) -> tuple[float, float, float]:
    """The upper bound on the arm with ``more`` selection less the other, its error, and the trim.

    The trimmed mean is c + E[(y - c)⁺] / share, which is least at the quantile c. So the error in
    that quantile has no effect, and the bound is a smooth function of sums.
    """
    count = cell.max() + 1
    parts = weight[:, None] * np.column_stack(
        [more, more & seen, ~more, ~more & seen, ~more * values]
    )
    sums = sum_by(cell, count, parts)
    kept, cut = np.minimum(sums[:, 1], sums[:, 3] * sums[:, 0] / sums[:, 2]), np.zeros(count)
    ranked = pd.DataFrame({"cell": cell, "value": values, "weight": weight})[more & seen]
    for j, own in ranked.sort_values("value", ascending=False).groupby("cell"):
        place = np.searchsorted(own["weight"].cumsum(), kept[j] * (1 - 1e-12))
        cut[j] = own["value"].iloc[min(place, len(own) - 1)]
    parts = np.column_stack([parts, parts[:, 1] * np.maximum(values - cut[cell], 0)])
    bound, slopes = jax.device_get(_from_sums(sum_by(cell, count, parts), cut))
    influence = np.bincount(group, (parts * slopes[cell]).sum(1))
    error = np.sqrt(influence @ influence * len(influence) / (len(influence) - 1))
    return float(bound), float(error), float(1 - kept.sum() / sums[:, 1].sum())


@Program
def _from_sums(given: Array, cut: Array) -> tuple[Array, Array]:
    def bound(sums: Array) -> Array:
        size, chosen, others, seen, total, excess = sums.T
        by_cell = cut + excess / jnp.minimum(chosen, seen * size / others) - total / seen
        always = (size + others) * seen / others  # the cell's rows that either arm would select
        return by_cell @ always / always.sum()

    return jax.value_and_grad(bound)(given)


def _check_cells(
    treated: np.ndarray, seen: np.ndarray, cell: np.ndarray, labels: pd.Index, by: bool
) -> None:
    counts = np.array([np.bincount(cell, seen & arm) for arm in (treated, ~treated)])
    if not counts.all():
        where = (
            f" in the cell of the rows at index {listing(labels[counts.min(0)[cell] == 0])}"
            if by
            else ""
        )
        way_out = "Use wider cells in by=" if by else "Check the treatment and the outcome"
        raise InputError(f"One arm has no selected row{where}, so there are no bounds. {way_out}.")


def _check_direction(more: np.ndarray, seen: np.ndarray, cell: np.ndarray) -> None:
    sizes, chosen = (
        np.array([np.bincount(cell, x & arm) for arm in (more, ~more)]) for x in (True, seen)
    )
    rate, gap = chosen.sum(0) / sizes.sum(0), np.subtract(*chosen / sizes)
    error = np.sqrt(rate * (1 - rate) * (1 / sizes).sum(0))
    if (against := int((gap < special.ndtri(0.01 / len(gap)) * error).sum())) and len(gap) > 1:
        message = (
            f"In {against} of the {len(gap)} cells the treatment clearly moves selection the other "
            "way, against what the bounds assume. Bound those cells apart from the rest."
        )
        warnings.warn(message, SpecificationWarning, stacklevel=4)
