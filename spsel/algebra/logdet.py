"""The log-determinant log det(I - rho W), as a Chebyshev series in atanh(rho).

The series is fitted once on the host, through values at a few rho, and is then cheap to evaluate
and to differentiate on the device. W has a spectral radius of at most 1.

Those few rho are the *nodes*. `Groups` is a W in which all members of a group are linked with one
weight, stored without its links. Such groups are called *equal*, though their sizes may differ.
`Links` is either that or a sparse matrix, and `Blocks` is a W that is stored as dense diagonal
blocks. The *device* is where JAX computes, and the *host* is where NumPy does.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev
from scipy import linalg, sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import SuperLU, splu

from spsel._utils.threads import side_by_side
from spsel.algebra.formats import Blocks
from spsel.weights.groups import Groups, Links

RHO_MAX = 0.999  # the series covers rho within ± this
ATANH_MAX = float(np.arctanh(RHO_MAX))
_TERMS = 65  # of every series; a shorter one is padded with zeros
_WIDEST_BAND = 2000  # past this bandwidth an LU factor fills in,
_PLANAR_BAND = 4  # unless the bandwidth is within this many roots of the size, as on a map
_SMALL_BLOCK = 256  # dense blocks up to this size are factorised afresh at each rho
_FACTOR_ENTRIES = 400_000_000  # of all the sparse factors that are computed at one time
_POWERS = 96  # of W, whose traces `within_span` computes; an even number


def evaluate(coefficients: Array, rho: Array) -> Array:
    """Return the series with these coefficients, elementwise in rho. It is flat past `RHO_MAX`."""
    position = jnp.clip(jnp.arctanh(rho) / ATANH_MAX, -1 + 1e-12, 1 - 1e-12)
    polynomials = jnp.cos(jnp.tensordot(jnp.arccos(position), jnp.arange(_TERMS), 0))
    return polynomials @ coefficients


def interpolate(matrix: Links, blocks: Blocks | None) -> tuple[np.ndarray, float]:
    """Return the coefficients of the matrix's series, and an estimate of its absolute error.

    ``blocks`` is the matrix's dense form, if it has one. The values at the nodes come from a closed
    form, from dense or sparse factorisations, or from stochastic traces, whichever suits.
    """
    if matrix.nnz == 0:
        return np.zeros(_TERMS), 0.0
    sites = matrix.shape[0]
    if blocks is not None and blocks.value.size > 16 * matrix.nnz:
        blocks = None  # they are too empty to pay

    count = _count_nodes(matrix, blocks)
    nodes = chebyshev.chebpts1(count)
    rhos = np.tanh(ATANH_MAX * nodes)
    noise = 0.0
    if isinstance(matrix, Groups):
        values = _of_groups(matrix, rhos)
    elif blocks is not None:
        values = _of_blocks(np.asarray(blocks.value), rhos)
    elif sites <= 3000 or _bandwidth(matrix) <= max(_WIDEST_BAND, _PLANAR_BAND * sites**0.5):
        values = _by_factorisation(matrix, rhos)
    else:
        values, noise = by_traces(matrix, rhos)

    coefficients = np.zeros(_TERMS)
    coefficients[:count] = chebyshev.chebfit(nodes, values, count - 1)
    truncation = float(np.abs(coefficients[count - 3 : count]).sum())
    return coefficients, truncation + noise


def _count_nodes(matrix: Links, blocks: Blocks | None) -> int:
    """Return at how many values of rho to compute the log-determinant.

    The error grows with the size, but the posterior narrows faster, so large networks can do with
    fewer factorisations. `Groups` have a closed form, and large dense ``blocks`` are reduced once
    for all rho, so a further node is cheap and both get the full number.
    """
    if isinstance(matrix, Groups) or (blocks is not None and blocks.value.shape[1] > _SMALL_BLOCK):
        return _TERMS
    if matrix.nnz <= 2e4:
        return _TERMS
    return 49 if matrix.nnz <= 5e4 else 33


def within_span(matrix: Links, basis: np.ndarray) -> np.ndarray:
    """Return the series of -∫ tr(P W R) dρ, for the projection P on an orthonormal ``basis``.

    With R = (I - rho W)⁻¹, that is the part of the log-determinant that lies in the basis's span.
    It is the sum of -rho^k tr(P W^k) / k, and the late traces are taken to repeat, the odd and the
    even ones apart.
    """
    traces = np.empty(_POWERS)
    power = basis
    for j in range(_POWERS):
        power = matrix @ power
        traces[j] = np.vdot(basis, power)

    # The late traces are lasting + alternating (-1)^k, which is summed in closed form.
    lasting = (traces[-1] + traces[-2]) / 2
    alternating = (traces[-1] - traces[-2]) / 2
    nodes = chebyshev.chebpts1(_TERMS)
    k = np.arange(1, _POWERS + 1)
    rhos = np.tanh(ATANH_MAX * nodes)
    values = lasting * np.log1p(-rhos) + alternating * np.log1p(rhos)
    values -= (rhos[:, None] ** k / k) @ (traces - lasting - alternating * (-1.0) ** k)
    return chebyshev.chebfit(nodes, values, _TERMS - 1)


def _bandwidth(matrix: sparse.csr_array) -> int:
    """Return the matrix's bandwidth in the reverse Cuthill-McKee order."""
    place = np.argsort(reverse_cuthill_mckee(matrix))
    links = matrix.tocoo()
    return int(np.abs(place[links.row] - place[links.col]).max())


def _of_groups(groups: Groups, rhos: np.ndarray) -> list[float]:
    """Return the log-determinant at each rho for equal groups, from their two eigenvalues."""
    weight = groups.weight
    others = groups.size - 1
    return [
        (np.log1p(-rho * weight * others) + others * np.log1p(rho * weight)).sum() for rho in rhos
    ]


def _of_blocks(blocks: np.ndarray, rhos: np.ndarray) -> list[float]:
    """Return the log-determinant at each rho for dense ``blocks``, (blocks, size, size)."""
    size = blocks.shape[1]
    if size <= _SMALL_BLOCK:
        return [np.linalg.slogdet(np.eye(size) - rho * blocks)[1].sum() for rho in rhos]

    # One reduction to Hessenberg's form leaves one row to eliminate in each column, at any rho.
    total = np.zeros(len(rhos))
    for block in map(linalg.hessenberg, blocks):
        row = np.eye(1, size) - np.outer(rhos, block[0])
        for j in range(1, size):
            below = np.eye(1, size - j + 1, 1) - np.outer(rhos, block[j, j - 1 :])
            pivot = np.maximum(np.abs(row[:, :1]), np.abs(below[:, :1]))
            total += np.log(pivot[:, 0])
            row = row[:, :1] / pivot * below[:, 1:] - below[:, :1] / pivot * row[:, 1:]
        total += np.log(np.abs(row[:, 0]))
    return total.tolist()


def _by_factorisation(matrix: sparse.csr_array, rhos: np.ndarray) -> list[float]:
    """Return the log-determinant at each rho, by sparse LU on all the cores.

    With weights that are not negative, I - rho W is an H-matrix, which needs no pivoting.
    """
    sites = matrix.shape[0]
    identity = sparse.eye_array(sites, format="csc")

    def factorised(system: sparse.csc_array, **options: object) -> SuperLU:
        """Return the LU factorisation with pivots on the diagonal. ``options`` are SuperLU's."""
        return splu(system, diag_pivot_thresh=0, options={"SymmetricMode": True}, **options)

    def log_det(factor: SuperLU) -> float:
        return float(np.log(np.abs(factor.U.diagonal())).sum())

    # The order that the first factorisation chooses serves every rho.
    first = factorised(identity - rhos[0] * matrix.tocsc(), permc_spec="MMD_AT_PLUS_A")
    order = np.argsort(first.perm_c)
    ordered = matrix[order][:, order].tocsc()
    options: dict[str, object] = {"permc_spec": "NATURAL"}
    if first.nnz < 100 * sites:  # too sparse for SuperLU's dense panels to pay
        options |= {"panel_size": 1, "relax": 1}

    def at(rho: float) -> float:
        return log_det(factorised(identity - rho * ordered, **options))

    return [log_det(first), *side_by_side(at, list(rhos[1:]), _FACTOR_ENTRIES // first.nnz)]


def by_traces(matrix: sparse.csr_array, rhos: np.ndarray) -> tuple[list[float], float]:
    """Estimate the log-determinant at each rho as -sum_k rho^k tr(W^k) / k, from random probes.

    Returns the estimates, and their standard error at rho = 0.9.

    A probe is a vector z of random signs, for which z' W^k z estimates the trace. This is for
    networks in which all paths are short, so that the powers of W converge fast to a projection on
    the leading eigenvector. That part has trace 1 and all the probe noise, so it is taken out of
    the probes and summed in closed form.
    """
    sites = matrix.shape[0]
    n_probes = 128
    n_terms = 80
    right, left = _leading_eigenvectors(matrix)

    # Each probe's estimate of tr(W^k) - 1, for k from 1.
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (sites, n_probes))
    leading = (right @ signs) * (left @ signs)
    traces = np.empty((n_terms, n_probes))
    power = signs
    for trace in traces:
        power = matrix @ power
        trace[:] = np.einsum("ij,ij->j", signs, power) - leading

    # The first few traces are computed exactly.
    traces[0] = matrix.trace() - 1
    traces[1] = matrix.multiply(matrix.T).sum() - 1
    if np.diff(matrix.indptr)[matrix.indices].sum() <= 5e7:  # the square fits in memory
        square = matrix @ matrix
        traces[2] = square.multiply(matrix.T).sum() - 1
        traces[3] = square.multiply(square.T).sum() - 1

    # Further components, or a slow mode, leave a remainder that is continued geometrically, at the
    # rate of the last 20 terms.
    earlier = traces[-21].mean()
    last = traces[-1].mean()
    decay = min(last / earlier, 1.0) ** (1 / 20) if earlier > 0 and last > 0 else 0.0
    k = np.arange(1, n_terms + 1)
    later_k = np.arange(n_terms + 1, 20_000)

    def log_det(rho: float) -> np.ndarray:
        """Return each probe's estimate."""
        tail = last * (rho**later_k * decay ** (later_k - n_terms) / later_k).sum()
        return np.log1p(-rho) - (rho**k / k) @ traces - tail

    return [log_det(rho).mean() for rho in rhos], float(log_det(0.9).std() / np.sqrt(n_probes))


def _leading_eigenvectors(matrix: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Return the right and left leading eigenvectors, with inner product 1, by powers of I + W."""
    right = np.ones(matrix.shape[0])
    left = np.ones(matrix.shape[0])
    for _ in range(300):
        right = right + matrix @ right
        left = left + matrix.T @ left
        right = right / right.sum()
        left = left / left.sum()
    left /= left @ right
    return right, left
