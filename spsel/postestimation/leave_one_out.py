"""Leave-one-out cross-validation of a posterior, from its pointwise log-likelihood.

The elpd is the sum over rows of each one's log density, as the other rows predict it. A row is
doubtful if its importance ratios have a heavy tail that carries enough weight to matter.

A row's *importance ratios* are 1 over its likelihood at each draw, and reweight the posterior as if
the row were left out. A row's *term* is its share in the elpd. The *design* is the model's data,
with the rows in an order of its own, and ``facts`` describes the model without the data.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from spsel._utils.exceptions import ApproximationWarning, InputError, SpselWarning
from spsel._utils.messages import counted, listing
from spsel.algebra.layout import neighbourhoods
from spsel.design.description import Facts
from spsel.design.design import Design
from spsel.estimators.estimate import Estimate
from spsel.estimators.matrices import sum_by
from spsel.model.problem import layout_of
from spsel.postestimation import importance

_HARMLESS = 0.05  # a tail with a smaller share of a row's weight cannot move its term
_FEWEST_CLUSTERS = 4  # effective ones, for a standard error that allows for the network
_NEGLIGIBLE = 4.0  # a difference in elpd, by the usual rule of thumb


@dataclass(frozen=True, eq=False, repr=False)
class LeaveOneOut:
    """How well a model predicts each row from all the others.

    Attributes
    ----------
    elpd : float
        The sum over rows of the log predictive density, in the outcome's units. Higher is better.
    std_error : float
        The standard error of ``elpd``, allowing for the dependence between near units and within
        a unit. It is NaN for a result that needs its model for that, and was loaded without it.
    p_loo : float
        What leaving the rows out costs: the effective number of parameters and latent values.
    pointwise : DataFrame
        Each row's ``elpd``, ``p_loo`` and ``pareto_k``, and whether it is ``doubtful``, under the
        data's index. For a result loaded without its model, rows go by period and then by unit.
    warnings : tuple
        Any warnings about doubtful rows, or about the standard error.
    """

    elpd: float
    std_error: float
    p_loo: float
    pointwise: pd.DataFrame
    warnings: tuple[SpselWarning, ...]

    @property
    def pareto_k(self) -> pd.Series:
        """The shape of the tail of each row's importance ratios. Above 0.7, it is heavy."""
        return self.pointwise["pareto_k"]

    def __repr__(self) -> str:
        error = f"{self.std_error:.1f}"
        if np.isnan(self.std_error):
            error = "needs spsel.load(path, model=model)"
        return (
            f"Leave-one-out over {len(self.pointwise):,} rows: elpd = {self.elpd:.1f} "
            f"(s.e. {error}), p_loo = {self.p_loo:.1f}, "
            f"{counted(int(self.pointwise['doubtful'].sum()), 'doubtful row')}"
        )


def leave_one_out(estimate: Estimate, facts: Facts, design: Design | None) -> LeaveOneOut:
    """Cross-validate one fit. ``design`` is None for a result that was loaded without its model."""
    table = by_row(estimate)
    error = np.nan
    alerts: tuple[SpselWarning, ...] = ()
    if design is not None or not is_dependent(estimate, facts):
        error, alerts = standard_error(table["elpd"].to_numpy(), [design])

    order, index = user_rows(design, facts.n_rows)
    table = table.take(order).set_axis(index)
    elpd, p_loo = table[["elpd", "p_loo"]].sum()
    # One row that is far out is worth a look, however small it is beside the sampling error.
    has_outlier = (table["p_loo"][table["doubtful"]] > _NEGLIGIBLE).any()
    tolerated = 0 if has_outlier else table["elpd"].std() * len(table) ** 0.5 / 2
    return LeaveOneOut(elpd, error, p_loo, table, (*doubts(table, "this fit", tolerated), *alerts))


def by_row(estimate: Estimate, name: str = "This fit") -> pd.DataFrame:
    """Return `LeaveOneOut.pointwise` in the design's order. Errors call the fit by ``name``."""
    if estimate.log_likelihood is None:
        raise InputError(
            f"{name} has no pointwise log-likelihood. Use fit('bayes', log_likelihood=True), or "
            "fit(log_likelihood=True) for a SpatialProbit."
        )
    terms = estimate.log_likelihood.reshape(-1, estimate.log_likelihood.shape[-1])
    if len(terms) < importance.FEWEST_DRAWS:
        raise InputError(f"{name} has {len(terms)} draws, too few for leave-one-out. Raise draws=.")
    if not np.isfinite(terms).all():
        raise InputError(f"{name} has a log-likelihood that is not finite. Read its warnings.")

    smoothed = importance.smooth(terms)
    is_heavy = smoothed.pareto_k > importance.highest_k(len(terms))
    return pd.DataFrame(
        {
            "elpd": smoothed.left_out,
            "p_loo": smoothed.fitted - smoothed.left_out,
            "pareto_k": smoothed.pareto_k,
            "doubtful": is_heavy & (smoothed.excess > _HARMLESS),
        }
    )


def doubts(table: pd.DataFrame, name: str, tolerated: float) -> tuple[SpselWarning, ...]:
    """Return a warning if the doubtful rows could move the elpd by more than is ``tolerated``.

    ``table`` is the pointwise table of the fit called ``name``. A sound fit of many rows has a few
    doubtful ones. Their error is some part of their p_loo, so the warning comes if their summed
    p_loo reaches both ``tolerated`` and `_NEGLIGIBLE`. Otherwise the tuple is empty.
    """
    rows = table[table["doubtful"]].sort_values("p_loo", ascending=False)
    cost = rows["p_loo"].sum()
    if cost < max(tolerated, _NEGLIGIBLE):
        return ()
    message = (
        f"Pareto k is up to {rows['pareto_k'].max():.2f} in {counted(len(rows), 'row')} of {name} "
        f"(index {listing(rows.index)}), with a p_loo of {cost:.1f}. Its elpd may be too high, so "
        "distrust a difference of that size. Look for outliers there, or raise draws=."
    )
    return (ApproximationWarning(message),)


def is_dependent(estimate: Estimate, facts: Facts) -> bool:
    """Return whether the rows' terms depend on each other, through a network or their units."""
    return facts.n_rows > facts.n_units or any(block == "spatial" for block, _ in estimate.labels)


def standard_error(
    terms: np.ndarray, designs: Iterable[Design | None]
) -> tuple[float, tuple[SpselWarning, ...]]:
    """Return the standard error of the sum of ``terms``, (rows,), and any warning about it.

    The centred terms are summed by unit, and the variance allows for covariances between units that
    are near in any of the designs' networks (a HAC estimate). The number of *effective clusters* is
    about the number of units over the size of such a neighbourhood. If it is too small, the units
    count as independent. Without a design, the rows do.
    """
    known = [design for design in designs if design is not None]
    unit = known[0].index.unit if known else np.arange(len(terms))
    n_units = int(unit.max()) + 1
    near = neighbourhoods(*map(layout_of, known)) if known else sparse.eye_array(n_units)
    sums = sum_by(unit, n_units, (terms - terms.mean())[:, None])[:, 0]

    alerts: list[SpselWarning] = []
    clusters = n_units**2 / ((np.ones(n_units) @ near) ** 2).sum()
    if clusters >= _FEWEST_CLUSTERS:
        sums = sums @ near
    else:
        message = (
            "The network links most units closely, so the standard error of the elpd takes them "
            "to be independent. It may be too small: ask for a difference of three, not two."
        )
        clusters = n_units
        alerts = [ApproximationWarning(message)]
    return float(np.sqrt(sums @ sums * clusters / max(clusters - 1, 1))), tuple(alerts)


def user_rows(design: Design | None, rows: int) -> tuple[np.ndarray, pd.Index]:
    """Return the design's rows in the order of the user's data, and their index there.

    Without a design, the ``rows`` keep their order and are numbered from 0.
    """
    if design is None:
        return np.arange(rows), pd.RangeIndex(rows)
    order = np.argsort(design.source.position)
    return order, design.source.data.index[order]
