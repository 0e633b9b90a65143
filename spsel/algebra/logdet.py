"""log det(I - rho W) as a Chebyshev series in atanh(rho)."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev
from scipy import linalg, sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from spsel.algebra.formats import Blocks
from spsel.weights.groups import Groups, Links

RHO_MAX = 0.999
ATANH_MAX = float(np.arctanh(RHO_MAX))
_TERMS = 65
_WIDEST_BAND = 2000  # past this bandwidth an LU factor fills in
_PLANAR_BAND = 4  # unless it is within this many roots of the size, as on a map
_SMALL_BLOCK = 256
_POWERS = 96  # an even number


def evaluate(coefficients: Array, rho: Array) -> Array:
    position = jnp.clip(jnp.arctanh(rho) / ATANH_MAX, -1 + 1e-12, 1 - 1e-12)
    return jnp.cos(jnp.tensordot(jnp.arccos(position), jnp.arange(_TERMS), 0)) @ coefficients


def interpolate(matrix: Links, blocks: Blocks | None) -> tuple[np.ndarray, float]:
    """The coefficients, and an estimate of the absolute error of the series."""
    sites = matrix.shape[0]
    full = blocks is not None and blocks.value.size <= 16 * matrix.nnz
    # The error grows with the size, but the posterior narrows faster: large networks can do
    # with fewer factorisations.
    count = _TERMS if matrix.nnz <= 2e4 else 49 if matrix.nnz <= 5e4 else 33
    if isinstance(matrix, Groups) or (blocks and full and blocks.value.shape[1] > _SMALL_BLOCK):
        count = _TERMS  # these need none
    nodes = chebyshev.chebpts1(count)
    rhos = np.tanh(ATANH_MAX * nodes)
    noise = 0.0
    if matrix.nnz == 0:
        return np.zeros(_TERMS), 0.0
    if isinstance(matrix, Groups):
        weight, others = matrix.weight, matrix.size - 1
        values = [
            (np.log1p(-r * weight * others) + others * np.log1p(r * weight)).sum() for r in rhos
        ]
    elif blocks and full:
        values = _of_blocks(np.asarray(blocks.value), rhos)
    elif sites <= 3000 or _bandwidth(matrix) <= max(_WIDEST_BAND, _PLANAR_BAND * sites**0.5):
        values = _by_factorisation(matrix, rhos)
    else:
        values, noise = by_traces(matrix, rhos)
    coefficients = np.zeros(_TERMS)
    coefficients[:count] = chebyshev.chebfit(nodes, values, count - 1)
    return coefficients, float(np.abs(coefficients[count - 3 : count]).sum()) + noise


def within_span(matrix: Links, basis: np.ndarray) -> np.ndarray:
    """The coefficients of -∫ tr(P W R) dρ, for the projection P on an orthonormal basis.

    That is the part of the log-determinant that lies in the basis's span. It is the sum of
    -rho^k tr(P W^k) / k, and the late traces are taken to repeat, the odd and the even ones apart.
    """
    traces, power = np.empty(_POWERS), basis
    for j in range(_POWERS):
        power = matrix @ power
        traces[j] = np.vdot(basis, power)
    lasting, alternating = (traces[-1] + traces[-2]) / 2, (traces[-1] - traces[-2]) / 2
    nodes, k = chebyshev.chebpts1(_TERMS), np.arange(1, _POWERS + 1)
    rhos = np.tanh(ATANH_MAX * nodes)
    values = lasting * np.log1p(-rhos) + alternating * np.log1p(rhos)
    values -= (rhos[:, None] ** k / k) @ (traces - lasting - alternating * (-1.0) ** k)
    return chebyshev.chebfit(nodes, values, _TERMS - 1)


def _bandwidth(matrix: sparse.csr_array) -> int:
    place = np.argsort(reverse_cuthill_mckee(matrix))
    links = matrix.tocoo()
    return int(np.abs(place[links.row] - place[links.col]).max())


def _of_blocks(value: np.ndarray, rhos: np.ndarray) -> list[float]:
    size = value.shape[1]
    if size <= _SMALL_BLOCK:
        return [np.linalg.slogdet(np.eye(size) - rho * value)[1].sum() for rho in rhos]
    # One reduction to Hessenberg's form leaves one row to eliminate in each column, at any rho.
    total = np.zeros(len(rhos))
    for block in map(linalg.hessenberg, value):
        row = np.eye(1, size) - np.outer(rhos, block[0])
        for j in range(1, size):
            below = np.eye(1, size - j + 1, 1) - np.outer(rhos, block[j, j - 1 :])
            pivot = np.maximum(np.abs(row[:, :1]), np.abs(below[:, :1]))
            total += np.log(pivot[:, 0])
            row = row[:, :1] / pivot * below[:, 1:] - below[:, :1] / pivot * row[:, 1:]
        total += np.log(np.abs(row[:, 0]))
    return total.tolist()


def _by_factorisation(matrix: sparse.csr_array, rhos: np.ndarray) -> list[float]:
    """With weights that are not negative this is an H-matrix, which needs no pivoting."""
    sites, columns, values = matrix.shape[0], matrix.tocsc(), list[float]()
    options: dict[str, object] = {"permc_spec": "MMD_AT_PLUS_A"}
    for rho in rhos:
        system = sparse.eye_array(sites, format="csc") - rho * columns
        factor = splu(system, diag_pivot_thresh=0, options={"SymmetricMode": True}, **options)
        if not values:  # its order serves every rho
            order = np.argsort(factor.perm_c)
            columns, options = matrix[order][:, order].tocsc(), {"permc_spec": "NATURAL"}
            if factor.nnz < 100 * sites:  # too sparse for SuperLU's dense panels to pay
                options |= {"panel_size": 1, "relax": 1}
        values.append(float(np.log(np.abs(factor.U.diagonal())).sum()))
    return values


def by_traces(matrix: sparse.csr_array, rhos: np.ndarray) -> tuple[list[float], float]:
    """-sum_k rho^k tr(W^k) / k for small worlds, and its standard error at rho = 0.9.

    Their powers converge fast to a projection on the leading eigenvector. That part has trace 1
    and all the probe noise, so it is taken out of the probes and summed in closed form.
    """
    sites, probes, terms = matrix.shape[0], 128, 80
    right, left = np.ones(sites), np.ones(sites)
    for _ in range(300):
        right, left = right + matrix @ right, left + matrix.T @ left
        right, left = right / right.sum(), left / left.sum()
    left /= left @ right
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (sites, probes))
    leading = (right @ signs) * (left @ signs)
    traces, power = np.empty((terms, probes)), signs
    for trace in traces:
        power = matrix @ power
        trace[:] = np.einsum("ij,ij->j", signs, power) - leading
    traces[0], traces[1] = matrix.trace() - 1, matrix.multiply(matrix.T).sum() - 1
    if np.diff(matrix.indptr)[matrix.indices].sum() <= 5e7:  # the square fits in memory
        square = matrix @ matrix
        traces[2] = square.multiply(matrix.T).sum() - 1
        traces[3] = square.multiply(square.T).sum() - 1
    k = np.arange(1, terms + 1)
    # Further components, or a slow mode, leave a remainder that is continued geometrically.
    late, last = traces[-21].mean(), traces[-1].mean()
    decay = min(last / late, 1.0) ** (1 / 20) if late > 0 and last > 0 else 0.0
    far = np.arange(terms + 1, 20_000)

    def log_det(rho: float) -> np.ndarray:
        tail = last * (rho**far * decay ** (far - terms) / far).sum()
        return np.log1p(-rho) - (rho**k / k) @ traces - tail

    return [log_det(rho).mean() for rho in rhos], float(log_det(0.9).std() / np.sqrt(probes))
