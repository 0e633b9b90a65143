"""What every estimator returns."""

from dataclasses import dataclass, field
from typing import TypedDict

import numpy as np
import pandas as pd

from spsel._utils.exceptions import SpselWarning
from spsel.design.roles import Label


class Check(TypedDict):
    statistic: float
    p_value: float
    remedy: str


class Details(TypedDict, total=False):
    """Further findings, as JSON values. Each is there if the method has it."""

    clusters: int
    one_cluster_variances: dict[str, dict[str, float]]  # too small; by block and term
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
    llf_no_selection: float
    peaks: list[dict[str, float]]
    correlation_profile: dict[str, list[float]]
    checks: dict[str, Check]


class Settings(TypedDict, total=False):
    """The options that were in force, as JSON values."""

    seed: int
    method: str  # "default", where that chose another than the two-step
    means: str
    errors: str
    sample_weights: str
    cluster: str
    cov_type: str
    rho_from: str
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

    def points(self, most: int | None = None) -> np.ndarray:
        """Rows of parameters: evenly thinned posterior draws, or else the one estimate."""
        if self.cov_type != "posterior" or self.draws is None:
            return self.values[None]
        order = [self.draw_labels.index(label) for label in self.labels]
        pooled = self.draws.reshape(-1, len(self.draw_labels))[:, order]
        count = min(most or len(pooled), len(pooled))
        return pooled[np.linspace(0, len(pooled) - 1, count).round().astype(int)]
