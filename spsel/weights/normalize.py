"""Normalisation of non-negative weights, and the spectral radius that bounds rho.

The *links* are a square matrix of weights: a SciPy array, or `Groups`, which links all members of
each group with one weight and does not store those links. rho is the spatial parameter in I - rho
W, where W is the normalised matrix.
"""

from typing import Literal

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from spsel.weights.groups import Groups, Links

Normalization = Literal["row", "minmax", "spectral"] | None
NORMALIZATIONS = ("row", "minmax", "spectral", None)

_DENSE_UNITS = 100  # up to this size, all eigenvalues are computed
_NEARLY_NILPOTENT = 1e-4  # a spectral radius below this share of the norm counts as none


def normalized(links: Links, how: Normalization) -> Links:
    """Return a copy of the links, normalised as ``how`` says. Rows without links stay zero.

    ``"row"`` makes each row sum to 1. ``"minmax"`` divides by `_norm`, ``"spectral"`` divides by
    `spectral_radius`, and None changes nothing.
    """
    if isinstance(links, Groups):
        if how == "row":
            row_sums = np.where(links.size > 1, links.weight * (links.size - 1), 1.0)  # by group
            return links / row_sums
        if how is None:
            return links / 1.0
        return links / (_norm(links) or 1.0)  # for groups, the norm is the spectral radius

    matrix = links.copy()
    if how == "row":
        matrix.data /= np.repeat(links.sum(axis=1), np.diff(links.indptr))
    elif how is not None and links.nnz:
        matrix.data /= _norm(links) if how == "minmax" else spectral_radius(links)
    return matrix


def radius(matrix: Links, how: Normalization) -> float:
    """Return the r for which rho lies within ±1 / r, given a matrix normalised as ``how``."""
    return 1.0 if how in ("row", "spectral") else spectral_radius(matrix)


def spectral_radius(links: Links) -> float:
    """Return the largest eigenvalue of the links, their Perron root.

    Links that form next to no cycles have a root near 0, which puts no bound on rho. For those,
    return `_norm` instead.
    """
    if not links.nnz:
        return 0.0
    norm = _norm(links)
    if isinstance(links, Groups):
        return norm
    root = _perron_root(_within_strong_components(links / norm))
    return norm * root if root > _NEARLY_NILPOTENT else norm


def _norm(links: Links) -> float:
    """Return the smaller of the largest row and column sums, which bounds the spectral radius."""
    return float(min(links.sum(axis=1).max(), links.sum(axis=0).max()))


def _within_strong_components(links: sparse.csr_array) -> sparse.csr_array:
    """Return only the links within strongly connected components, among the units that have any.

    Links between components change no eigenvalue, but make the eigenvalues ill-conditioned.
    """
    _, component = csgraph.connected_components(links, connection="strong")
    core = links.copy()
    core.data *= np.repeat(component, np.diff(links.indptr)) == component[links.indices]
    core.eliminate_zeros()
    linked = np.flatnonzero(np.diff(core.indptr))
    return core[linked][:, linked]


def _perron_root(core: sparse.csr_array) -> float:
    """Return the largest eigenvalue of a non-negative matrix, or a bound on it if ARPACK fails."""
    n = core.shape[0]
    if n == 0:
        return 0.0
    sums = core.sum(axis=1)
    if np.ptp(sums) <= 1e-12 * sums.max():  # equal row sums are themselves the root
        return float(sums.max())
    if n <= _DENSE_UNITS:
        return float(np.abs(np.linalg.eigvals(core.toarray())).max())

    options = {"k": 1, "v0": np.ones(n), "ncv": 30, "maxiter": 100, "return_eigenvectors": False}
    try:
        if (core != core.T).nnz:
            root = linalg.eigs(core, which="LR", tol=1e-9, **options)
        else:
            root = linalg.eigsh(core, which="LA", tol=1e-7, **options)
    except linalg.ArpackError:
        return _upper_bound(core)
    # ARPACK restarts from a random vector when it runs out of directions; rounding hides that.
    return float(f"{root[0].real:.13g}")


def _upper_bound(core: sparse.csr_array) -> float:
    """Return the Collatz-Wielandt bound on the largest eigenvalue, after power iteration.

    It serves spectra that are too crowded for ARPACK. Being an upper bound, it keeps rho
    admissible.
    """
    vector = np.ones(core.shape[0])
    for _ in range(500):
        vector += core @ vector
        vector /= vector.max()
    return float((core @ vector / vector).max())
