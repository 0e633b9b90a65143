"""The bivariate normal: its probabilities, and its moments given two signs.

e1 and e2 are standard normals with the correlation r. φ and Φ are the normal density and
distribution function, and Φ₂(h, k; r) is P(e1 < h, e2 < k).
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)
LOG_ROOT_2PI = 0.5 * float(np.log(2 * np.pi))
RAREST = 20.0  # standard deviations, beyond which a probability's square would underflow
_LARGE = 2048  # entries, from which an array goes behind a barrier

Arrays = TypeVar("Arrays")


def unfused(arrays: Arrays) -> Arrays:
    """Return the arrays behind a barrier that stops XLA from fusing loops, if all are large.

    XLA cannot compile such a barrier inside a very small loop.
    """
    is_large = all(leaf.size >= _LARGE for leaf in jax.tree.leaves(arrays))
    return lax.optimization_barrier(arrays) if is_large else arrays


def normal_cdf(z: Array) -> Array:
    """Return Φ(z)."""
    return 0.5 * lax.erfc(-z * 0.5**0.5)


@jax.custom_jvp
def bivariate_cdf(h: Array, k: Array, r: Array) -> Array:
    """Return P(e1 < h, e2 < k) at correlation r, by quadrature over t = tan(asin(r) / 2).

    The integral starts from independence, except in the lower tail at negative r. There that
    would cancel, so it starts from r = -1, where the probability is 0.
    """
    from_below = (r < 0) & (h + k < 0) & (-r * (h + k) ** 2 > 2 * (1 + r))
    start = jnp.where(from_below, -1.0, 0.0)
    half_width = (r / (1 + jnp.sqrt(1 - r**2)) - start) / 2

    # Kept apart, each node's loop is small enough for XLA to vectorise.
    constants = unfused(jnp.broadcast_arrays(start, half_width, h**2 + k**2, 4 * h * k))

    def add_node(total: Array, node: tuple) -> tuple[Array, None]:
        """Add the integrand at one quadrature ``node``, which is a place and a weight."""
        start, half_width, squares, product = constants
        place, weight = node
        t = start + half_width * (1 + place)
        exponent = (squares * (1 + t**2) - product * t) * (1 + t**2) / (1 - t**2) ** 2
        return total + unfused(weight * jnp.exp(-exponent / 2) / (1 + t**2)), None

    integral, _ = lax.scan(add_node, jnp.zeros_like(constants[0]), (_NODES, _WEIGHTS))
    at_start = jnp.where(from_below, 0.0, normal_cdf(h) * normal_cdf(k))
    return at_start + half_width * integral / jnp.pi


@bivariate_cdf.defjvp
def _bivariate_cdf_jvp(point: tuple, change: tuple) -> tuple[Array, Array]:
    """Return Φ₂ at the ``point`` (h, k, r), and its closed-form derivative along ``change``."""
    h, k, r = point
    root = jnp.sqrt(1 - r**2)
    k_given_h = (k - r * h) / root
    in_h = jnp.exp(log_density(h)) * normal_cdf(k_given_h)
    in_k = jnp.exp(log_density(k)) * normal_cdf((h - r * k) / root)
    in_r = jnp.exp(log_density(h) + log_density(k_given_h)) / root
    return bivariate_cdf(*point), in_h * change[0] + in_k * change[1] + in_r * change[2]


def log_density(z: Array) -> Array:
    """Return log φ(z)."""
    return -(z**2) / 2 - LOG_ROOT_2PI


class PairMoments(NamedTuple):
    """What the indicators s of two rows say of their standardised selection errors e = (e1, e2).

    A row's indicator is the sign of z + e, where z is its standardised mean in selection.

    For any u_j that is jointly normal with e, and k_j = Cov(u_j, e):

    E[u_j | s] = k_j' first, and E[u_1 u_2 | s] = Cov(u_1, u_2) + k_1' second k_2.
    """

    log_probability: Array  # (pairs,) of s
    first: Array  # (2, pairs)
    second_own: Array  # (2, pairs) the diagonal of second
    second_cross: Array  # (pairs,) its entry off the diagonal
    # If asked for: ∂ᵃ⁺ᵇP / ∂z_1ᵃ ∂z_2ᵇ over P by (a, b), for the probability P of s.
    derivatives: dict[tuple[int, int], Array] | None = None


def pair_moments(z: Array, sign: Array, r: Array, order: int = 0) -> PairMoments:
    """Return the moments of a bivariate normal e, given sign × (z + e) > 0 (Rosenbaum 1961).

    ``z`` and ``sign`` have shape (2, pairs), and the correlation ``r`` has shape (pairs,). With
    an ``order`` of 2 or more, the result holds the probability's derivatives up to that order.
    """
    z = jnp.clip(z, -8.0, 8.0)  # further out, the probability of a pair can underflow
    z, sign, r = unfused((z, sign, r))  # or each result would gather them again
    agreement = sign[0] * sign[1]
    probability = jnp.maximum(bivariate_cdf(sign[0] * z[0], sign[1] * z[1], agreement * r), 1e-150)

    root = jnp.sqrt(1 - r**2)
    other_index = (z[::-1] - r[None] * z) / root[None]  # given that this row is at its bound
    density = jnp.exp(log_density(z)) / probability[None]
    first = sign * density * normal_cdf(sign[::-1] * other_index)
    cross = agreement * density[0] * jnp.exp(log_density(other_index[0])) / root
    moments = PairMoments(jnp.log(probability), first, -z * first - (r * cross)[None], cross)
    return moments._replace(derivatives=_derivatives(moments, z, r, order)) if order else moments


def _derivatives(
    moments: PairMoments, z: Array, r: Array, order: int
) -> dict[tuple[int, int], Array]:
    """Return `PairMoments.derivatives` up to this ``order``, from the first and second moments.

    With D for a derivative in z, the probability satisfies D₁²P + r D₁D₂P = -z₁ D₁P, and the same
    with the rows exchanged. Differentiating both gives each order from the two below it.
    """
    table = {
        (1, 0): moments.first[0],
        (0, 1): moments.first[1],
        (2, 0): moments.second_own[0],
        (0, 2): moments.second_own[1],
        (1, 1): moments.second_cross,
    }

    def by_first(a: int, b: int) -> Array:
        """Return the entry (a + 1, b) plus r times the entry (a, b + 1)."""
        return -z[0] * table[a, b] - ((a - 1) * table[a - 1, b] if a > 1 else 0.0)

    def by_second(a: int, b: int) -> Array:
        """Return the entry (a, b + 1) plus r times the entry (a + 1, b)."""
        return -z[1] * table[a, b] - ((b - 1) * table[a, b - 1] if b > 1 else 0.0)

    for n in range(2, order):
        for a in range(1, n):
            table[a + 1, n - a] = (by_first(a, n - a) - r * by_second(a, n - a)) / (1 - r**2)
        table[1, n] = by_second(1, n - 1) - r * table[2, n - 1]
        table[n + 1, 0] = by_first(n, 0) - r * table[n, 1]
        table[0, n + 1] = by_second(0, n) - r * table[1, n]
    return table
