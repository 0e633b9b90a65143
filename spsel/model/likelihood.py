"""The likelihood of a row without weights, with its latent values integrated out.

An outcome's parameters are γ / σ, 1 / σ and atanh of its correlation with selection; a binary one
has no σ. Given the correlations, the log-likelihood is concave in all others (Olsen 1982).
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr

from spsel.model.parameters import ParameterValues
from spsel.model.problem import whitening
from spsel.observations import Observation


class Whitened(NamedTuple):
    """One equation, with columns that are orthogonal where it is seen, and 0 elsewhere."""

    columns: np.ndarray
    observation: Observation  # if it has a scale, of the standardised least-squares residual
    frame: "Frame"


class Frame(NamedTuple):
    """The way back to the columns and the left side as they were given."""

    whitening: np.ndarray
    least_squares: np.ndarray
    scale: float  # of the residual


class OlsenPoint(NamedTuple):
    coefs: tuple[np.ndarray, ...]
    precision: np.ndarray  # (outcomes,) 1 / σ; empty if they are binary
    angle: np.ndarray  # (outcomes,) atanh of the correlation


def whitened(columns: np.ndarray, observation: Observation) -> Whitened:
    """For an observation that is on the host."""
    seen = np.ones(len(columns), bool) if observation.seen is None else observation.seen
    matrix = whitening(columns[seen])
    white = np.where(seen[:, None], columns @ matrix, 0.0)
    fitted, scale = np.zeros(len(matrix)), 1.0
    if observation.has_scale:
        fitted = white.T @ observation.value / seen.sum()
        scale = float(np.linalg.norm(observation.value - white @ fitted) / np.sqrt(seen.sum()))
    observation = replace(observation, seen=seen).standardised(white @ fitted, scale)
    return Whitened(white, observation, Frame(matrix, fitted, scale))


def start(data: Sequence[Whitened]) -> OlsenPoint:
    coefs = tuple(np.zeros(each.columns.shape[1]) for each in data)
    scales = sum(each.observation.has_scale for each in data)
    return OlsenPoint(coefs, np.ones(scales), np.zeros(len(data) - 1))


def indexed(data: Sequence[Whitened]) -> tuple[list[np.ndarray], list[Observation]]:
    """The columns that turn a flat point into the indices of `log_likelihood`, and the data."""
    first, *outcomes = data
    if not outcomes:
        return [first.columns], [first.observation]
    regime = np.column_stack([each.observation.seen for each in outcomes]).astype(float)
    # No row shows two outcomes, and one that it does not show is 0.
    shown = jax.tree.map(lambda *x: sum(x[1:], x[0]), *(each.observation for each in outcomes))
    blocks = [first.columns, np.hstack([each.columns for each in outcomes]), regime]
    return blocks + [regime] * shown.has_scale, [first.observation, shown]


def log_likelihood(indices: Sequence[Array], observations: Sequence[Observation]) -> Array:
    """By row, from selection's index and then the index, precision and angle of its own outcome."""
    sign = 2 * observations[0].value - 1
    if not observations[1:]:
        return log_ndtr(sign * indices[0])
    index, mean, *precision, angle = indices
    sd = 1 / observations[1].where_seen(precision[0], 1.0) if precision else jnp.ones(())
    return observations[1].log_probability(sd * mean, sd, sign * index, sign * angle)


def as_parameters(point: OlsenPoint, frames: Sequence[Frame]) -> ParameterValues:
    count = len(frames)
    precision = jnp.append(np.ones(count - len(point.precision)), point.precision)
    sd = jnp.array([frame.scale for frame in frames]) / precision
    loading = jnp.append(1.0, jnp.tanh(point.angle)) * sd
    cov = jnp.where(np.eye(count), jnp.diag(sd**2), jnp.outer(loading, loading))
    coefs = tuple(
        jnp.dot(frame.whitening, frame.least_squares + sd[e] * point.coefs[e])
        for e, frame in enumerate(frames)
    )
    return ParameterValues(coefs, jnp.zeros(count), cov, 0 * cov)
