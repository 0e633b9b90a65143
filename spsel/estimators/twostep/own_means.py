"""A unit's own means, beside those that spread, as terms that ``rho_from="auto"`` does not report.

Spread by another rho than their own, the means no longer absorb a unit's own, and the slopes would
take that up. These terms lie in the outcome's spare columns.
"""

import jax
import numpy as np
from jax import Array

from spsel.design.system import Equation
from spsel.estimators.twostep.stages import Outcome, Stages


def count(outcome: Equation) -> int:
    spreads = outcome.weights is not None and outcome.n_local == outcome.columns.shape[1]
    return outcome.means.shape[1] * spreads


def plain(outcome: Equation, stages: Stages) -> np.ndarray:
    """In the device's order, each of mean square 1."""
    return np.asarray(stages.outcome.spread)[:, : count(outcome)]


def beyond(outcome: Equation, stages: Stages, spread: Array, rows_of: Outcome) -> np.ndarray:
    """The part that their ``spread`` form lacks, as far as it adds to the outcome's columns.

    It is orthogonal to that form over all rows, seen or not, so the model and its averages stand
    without it.
    """
    seen, real = np.asarray(stages.observed), np.asarray(stages.selection.real)

    def net_of(columns: np.ndarray, base: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return columns - base @ np.linalg.lstsq(base[rows], columns[rows], rcond=1e-10)[0]

    own = net_of(plain(outcome, stages), np.column_stack([real, spread]), real)
    new = net_of(
        rows_of.net(own), np.hstack([stages.outcome.local, rows_of.net(np.asarray(spread))]), seen
    )[seen] / np.sqrt(seen.sum())
    _, sizes, axes = np.linalg.svd(new, full_matrices=False)
    return own @ axes[sizes > 1e-6].T / sizes[sizes > 1e-6]


def including(outcome: Equation, stages: Stages, terms: np.ndarray) -> Stages:
    local = np.array(stages.outcome.local)
    local[:, outcome.n_local + np.arange(terms.shape[1])] = terms
    return stages._replace(outcome=stages.outcome._replace(local=jax.device_put(local)))
