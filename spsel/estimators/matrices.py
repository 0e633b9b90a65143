"""Operations on matrices that the covariances share: inverting, summing rows, and repairing."""

from contextlib import suppress

import numpy as np
from jax.typing import ArrayLike
from scipy import linalg, sparse


def invert(matrix: np.ndarray) -> np.ndarray:
    """Return the inverse, or all NaN if the matrix is singular after scaling to a unit diagonal."""
    scale = np.sqrt(np.abs(np.diag(matrix)))
    if not (np.isfinite(matrix).all() and (scale > 0).all()):
        return np.full_like(matrix, np.nan)
    scaled = matrix / np.outer(scale, scale)
    with suppress(np.linalg.LinAlgError):
        inverse = np.linalg.inv(scaled)
        condition_number = np.linalg.norm(scaled, 1) * np.linalg.norm(inverse, 1)
        if condition_number <= 1e12:
            return inverse / np.outer(scale, scale)
    return np.full_like(matrix, np.nan)


def sum_by(group: np.ndarray, size: int, terms: ArrayLike) -> np.ndarray:
    """Add up ``terms`` of shape (..., n, q) within ``size`` groups, to the shape (..., size, q).

    ``group`` holds the group of each of the n rows. This runs on the host, as XLA's scatter is slow
    on a CPU.
    """
    n = len(group)
    values = np.asarray(terms)
    member = sparse.csc_array((np.ones(n), group, np.arange(n + 1)), shape=(size, n))
    sums = np.empty((*values.shape[:-2], size, values.shape[-1]))
    for place in np.ndindex(values.shape[:-2]):
        sums[place] = member @ values[place]
    return sums


def without_negative_variances(matrix: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """Return ``matrix`` with its negative eigenvalues set to 0.

    They are taken in the metric of the covariance ``whole``, so that units do not matter.
    """
    if not np.isfinite(matrix).all():
        return matrix
    sd = np.sqrt(np.maximum(np.diag(whole), 1e-300))
    metric = whole / sd / sd[:, None]
    values, vectors = linalg.eigh(matrix / sd / sd[:, None], metric + 1e-10 * np.eye(len(sd)))
    loadings = sd[:, None] * (metric @ vectors)
    return matrix - (loadings * np.minimum(values, 0)) @ loadings.T
