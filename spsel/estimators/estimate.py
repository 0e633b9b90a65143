"""What every estimator returns.

A *label* is a reported parameter's (block, term), where the block is usually its equation. The
*first stage* is the two-step's fit of selection alone. Here tau is the covariance of an outcome's
error with selection's.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Protocol, TypedDict

import numpy as np
import pandas as pd

from spsel._utils.exceptions import SpselWarning
from spsel.design.design import Design
from spsel.design.errors import Addition
from spsel.design.roles import Label, in_period
from spsel.estimators.fitted_effects import FittedEffects


class LevelErrors(Protocol):
    """The errors of fixed effects, as `covariances.levels.LevelCovariance` gives them."""

    source: Callable[[], tuple]

    def beyond_model(
        self, effects: FittedEffects, slopes: np.ndarray, jacobian: np.ndarray, labels: list[Label]
    ) -> np.ndarray:
        """Return what a robust covariance adds to the variance of results that use the effects.

        It is added to the variance from the effects' information. ``slopes`` is (results, levels)
        and ``jacobian`` is (results, labels): the results' derivatives in the effects and in the
        parameters.
        """


class Check(TypedDict):
    """One check of the errors: its z-score, its p-value, and what to do if it fails."""

    statistic: float
    p_value: float
    remedy: str


class Details(TypedDict, total=False):
    """Further findings, as JSON values. Each is there if the method has it."""

    clusters: int | list[int]
    t_df: int  # intervals and tests take t quantiles on so many degrees of freedom
    without_jackknife: list[list[str]]  # the blocks and terms that rest on a single cluster
    raw_correlation: dict[str, float]  # by term, where a two-step's was truncated to ±1
    acceptance: dict[str, float]  # of each Gibbs block
    identification: dict[str, list[float]]  # each statistic with its p-value
    notes: list[str]  # for the summary: how the model read the data, and what it rests on
    excluded: list[str]  # the terms of selection that the outcome lacks
    likelihood_profiles: dict[str, dict[str, dict[str, list[float]]]]  # by block, term and column
    profile_intervals: dict[str, dict[str, list[float]]]  # in files of format 3, at 95%
    one_cluster_variances: dict[str, dict[str, float]]  # too small; by block and term
    periods: list[str]  # where each has its own probit and tau
    unbounded_variances: dict[str, dict[str, float]]  # by block and term, in a separated probit
    log_det_error: float
    algebra: str
    algebra_error: float
    simulation_draws: int
    simulation_noise: float
    rho_from: str
    rho_from_reason: str  # in older files
    rho_mean_weight: float
    rho_outcome_mean: float
    rho_outcome_residuals: float
    rho_outcome_within: float
    rho_disagreement_pvalue: float
    profile: dict[str, list[float]]
    projected: list[str]  # the error terms that were moved to a valid covariance
    regimes: list["Details"]  # with two outcomes, each one's entries on rho
    integrated: dict[str, str]  # by block, the factor whose effects were integrated out
    quadrature_nodes: int  # for each unit or group, where their random effects were integrated out
    llf_no_selection: float
    peaks: list[dict[str, float]]
    correlation_profile: dict[str, list[float]]
    next_term: list[float]  # a two-step's test of it, until that becomes the check "normality"
    checks: dict[str, Check]
    widened: list[Addition]  # what a posterior added to the law of its errors, in order


class Settings(TypedDict, total=False):
    """The options that were in force, as JSON values."""

    seed: int
    device: str  # "cpu" or "gpu"
    method: str  # "default", where that chose another than the two-step
    means: str
    errors: str
    sample_weights: str
    cluster: str | list[str]
    groups: str
    subset: str
    unspread: list[str]  # the blocks that have a network, and dependence=None
    unit_effects: str
    absorbing: bool
    family: str
    fix: list[list[Any]]  # block, term and value
    cov_type: str
    rho_from: str
    degree: int  # with the basis, where the two-step's correction is not Heckman's
    basis: str
    by_period: bool
    pooled: bool  # False, where a likelihood integrated out the random effects
    sampler: str
    algorithm: int | None
    imputation: str
    chains: int
    warmup: int
    draws: int
    prior: str


@dataclass(frozen=True, eq=False)
class Estimate:
    """Estimates in the user's units, on the scale where the selection error has variance 1.

    Labels are in the order of `label_places`. A parameter that the method lacks is left out.
    """

    labels: list[Label]
    values: np.ndarray  # (p,)
    cov: np.ndarray  # (p, p); NaN where no standard error is valid
    cov_type: str  # "posterior" means that intervals come from the draws
    draws: np.ndarray | None = None  # (chains, draws, q), for the first stage or for everything
    draw_labels: list[Label] = field(default_factory=list)  # (q,)
    diagnostics: pd.DataFrame | None = None  # a row for each of draw_labels
    llf: float | None = None
    log_likelihood: np.ndarray | None = None  # (chains, some draws, rows in the design's order)
    details: Details = field(default_factory=Details)
    settings: Settings = field(default_factory=Settings)
    alerts: tuple[SpselWarning, ...] = ()  # returned, not raised: the model's fit issues them
    effects: FittedEffects | None = None
    of_levels: LevelErrors | None = None  # for fixed effects, if the covariance is robust
    widened: Design | None = None  # the model that was fitted, if it is wider than the one given
    # What the estimator can still work out, until `fitting` has used it.
    robust: Callable[[], np.ndarray] | None = None  # the covariance
    profiler: Callable[[], Any] | None = None
    # (equations, rows) a draw of each row's random effects given the data, if the fit has them
    draw_effects: Callable[[], np.ndarray] | None = None

    @property
    def blocks(self) -> set[str]:
        """The blocks that were fitted, even if fixed effects are all that they have."""
        levels = self.effects.levels if self.effects else ()
        return {block for block, *_ in (*self.labels, *levels)}

    @property
    def periods(self) -> list[str]:
        """The periods, if each has its own probit and tau. For any other fit there are none."""
        return self.details.get("periods", [])

    def in_each_period(self, label: Label) -> list[Label]:
        """Return the labels of a tau or a coefficient of selection: one, or one for each period."""
        return [in_period(label, period) for period in self.periods] or [label]

    def points(self, most: int | None = None, with_effects: bool = False) -> np.ndarray:
        """Return the values of the parameters over which a prediction is averaged, one to a row.

        A posterior gives at ``most`` so many evenly spaced draws, and any other fit its estimate.
        The columns follow ``labels``. Under ``with_effects`` the fixed effects come after those.
        """
        if self.cov_type != "posterior" or self.draws is None:
            effects = self.effects.values if with_effects and self.effects else ()
            return np.append(self.values, effects)[None]
        pooled = self.draws.reshape(-1, len(self.draw_labels))
        if with_effects and self.effects is not None and self.effects.draws is not None:
            pooled = np.hstack([pooled[self.effects.at], self.effects.draws])
        elif with_effects and self.effects is not None and self.effects.slopes is not None:
            places = [self.labels.index(label) for label in self.draw_labels]
            moves = (pooled - self.values[places]) @ self.effects.slopes[:, places].T
            pooled = np.hstack([pooled, self.effects.values + moves])
        count = min(most or len(pooled), len(pooled))
        pooled = pooled[np.linspace(0, len(pooled) - 1, count).round().astype(int)]
        drawn = dict(zip(self.draw_labels, pooled.T, strict=False))
        columns = [
            drawn.get(label, np.full(count, value))
            for label, value in zip(self.labels, self.values, strict=True)
        ]
        return np.column_stack([*columns, pooled[:, len(self.draw_labels) :]])
