"""What the model expects of an outcome's errors, if they are not linear in selection's.

Before it spreads, an outcome's error at site j is f(ξ_j) plus noise, where ξ is selection's error
and f = Σ τ_k t_k is a `Series`. It spreads by B = R_B, and selection's by A = R_A. A *site* is a
node of the network, and a pair's *ends* are its two rows.

Let P be the probability of the indicators of two rows, and D_1 and D_2 the derivatives in their
linear indices. For Hermite's polynomials, integration by parts gives

    E[t_k(ξ_j) | indicators] = L_jᵏ P / P,        L_j = A_1j D_1 + A_2j D_2.

So every expectation is a polynomial in D_1 and D_2, applied to P. With f read as the polynomial
Σ τ_k Lᵏ, an end's mean is F_1 = Σ_j B_1j f(L_j). The product of both ends' errors has the mean

    F_1 F_2 + Σ_j B_1j B_2j Σ_r f⁽ʳ⁾(L_j)² / r!,

where r counts from 1. One row is the case without D_2. If the ends lie in two periods, a site's two
errors have the correlation q of selection's unit effects. Then q multiplies the other end's part
of L_j, and qʳ the r-th product. What has no D in it is a free variance, which `expectations` adds.
"""

from collections.abc import Iterator
from itertools import product
from math import comb, factorial, perm
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from spsel.estimators.twostep.parameters import Regime
from spsel.families.normal.windows import Window
from spsel.families.series import Series

Orders = tuple[int, int]  # the powers of D_1 and of D_2
Polynomial = dict[Orders, Array]  # a number for each pair of rows, by those powers


def orders(lowest: int, highest: int) -> Iterator[Orders]:
    """Yield the powers of two variables whose sum lies between these two, inclusive."""
    for total in range(lowest, highest + 1):
        yield from ((a, total - a) for a in range(total + 1))


class CurveMoments(NamedTuple):
    """What the indicators say of a series' terms, up to twice its degree."""

    series: Series
    rows: Array  # (2 degree, rows) Dᵏ P / P
    pairs: Polynomial  # each power of D_1 and D_2 applied to P, over P; empty without pairs


def curve_moments(
    series: Series, window: Window, sd: Array, of_pairs: Polynomial, ends: Array
) -> CurveMoments:
    """Return the derivatives of the indicators' probabilities in the rows' linear indices.

    The ``window`` and the derivatives ``of_pairs`` are for indices over their errors' ``sd``.
    ``ends`` holds the pairs' rows, (2, pairs).
    """
    means = series.means(window, 2 * series.degree)
    rows = jnp.stack([mean / sd**k for k, mean in enumerate(means, 1)])
    first_sd, second_sd = sd[ends]
    pairs = {(a, b): value / (first_sd**a * second_sd**b) for (a, b), value in of_pairs.items()}
    return CurveMoments(series, rows, pairs)


class CurveEntries(NamedTuple):
    """The sums over sites j that a series needs, of products of entries of A and B."""

    loadings: Array  # (degree, rows) Σ B_ij A_ijᵏ, at the rho of the outcome's mean
    squares: Array  # (2 degree - 1, rows) Σ B_ij² A_ijᵏ
    ends: tuple[Polynomial, Polynomial]  # Σ B_1j A_1jᵃ A_2jᵇ and the same with B_2j, from order 2
    both: Polynomial  # Σ B_1j B_2j A_1jᵃ A_2jᵇ


def by_row(tau: Array, entries: CurveEntries, moments: CurveMoments) -> tuple[Array, Array]:
    """Return each row's correction, and what knowing its indicator takes from its variance."""
    series, derivatives, _ = moments
    loadings = tau[:, None] * entries.loadings
    correction = (loadings * derivatives[: series.degree]).sum(0)

    added = jnp.zeros_like(correction)  # to the mean of the square
    for a, b in product(range(1, series.degree + 1), repeat=2):
        added += loadings[a - 1] * loadings[b - 1] * derivatives[a + b - 1]
        for m, multiplier in series.remainder(a, b):
            of_order = entries.squares[m - 1] * derivatives[m - 1]
            added += multiplier * tau[a - 1] * tau[b - 1] * of_order
    return correction, correction**2 - added


class End(NamedTuple):
    """The outcome's error at one end of each pair."""

    linear: Polynomial  # the part of its mean F that is of order 1
    curved: Polynomial  # the rest of F
    higher: dict[int, Array]  # τ_k by k, from 2 on
    with_other: Array  # a site's covariance with selection's error, in the other end's period


def ends_of(
    regime: Regime, entries: CurveEntries, loadings: Array, same_period: Array, q: Array
) -> tuple[End, End]:
    """Return a regime's errors at the first and at the second end of each pair.

    ``loadings`` is (2, ends, pairs): each end's covariance with the selection error of its own
    row, and then with that of the other row. ``q`` is 1 for a pair in one period.
    """
    own, other = loadings
    linear = {(1, 0): own[0], (0, 1): other[0]}, {(1, 0): other[1], (0, 1): own[1]}
    higher = {k: regime.tau[k - 1] for k in range(2, len(regime.tau) + 1)}
    with_other = jnp.where(same_period, regime.covariance, regime.unit_covariance)

    def at(end: int) -> End:
        """Return the error at this end."""
        curved = {
            (a, b): higher[a + b] * comb(a + b, a) * q ** (b, a)[end] * entry
            for (a, b), entry in entries.ends[end].items()
        }
        return End(linear[end], curved, higher, with_other)

    return at(0), at(1)


def added_to_mean(end: End, moments: CurveMoments) -> Array:
    """Return what the higher terms add to the error's mean, given both rows' indicators."""
    return _applied(end.curved, moments)


def added_to_product(
    first: End, second: End, both: Polynomial, q: Array, moments: CurveMoments
) -> Array:
    """Return what the higher terms add to the mean of the two errors' product.

    ``both`` is that field of `CurveEntries`, and ``q`` is as in `ends_of`.
    """
    of_means = _sum(
        _times(first.curved, second.linear | second.curved), _times(first.linear, second.curved)
    )

    def derivative(end: End, r: int, in_first: ArrayLike, in_second: ArrayLike) -> Polynomial:
        """Return the r-th derivative of the higher terms, at in_first D_1 + in_second D_2."""
        return {
            (a, b): tau * perm(k, r) * comb(a + b, a) * in_first**a * in_second**b
            for k, tau in end.higher.items()
            if k >= r
            for a, b in orders(k - r, k - r)
        }

    # A linear part meets the other end's higher terms only through their first derivative.
    in_one_site = _sum(
        _times({(0, 0): first.with_other}, derivative(second, 1, q, 1.0)),
        _times({(0, 0): second.with_other}, derivative(first, 1, 1.0, q)),
    )
    for r in range(1, moments.series.degree):
        derivatives = _times(derivative(first, r, 1.0, q), derivative(second, r, q, 1.0))
        in_one_site = _sum(in_one_site, _times({(0, 0): q**r / factorial(r)}, derivatives))
    of_sites = {powers: in_one_site[powers] * entry for powers, entry in both.items()}
    return _applied(_sum(of_means, of_sites), moments)


def _sum(left: Polynomial, right: Polynomial) -> Polynomial:
    """Return the sum of two polynomials."""
    return (
        left | right | {powers: left[powers] + right[powers] for powers in left if powers in right}
    )


def _times(left: Polynomial, right: Polynomial) -> Polynomial:
    """Return the product of two polynomials."""
    total: Polynomial = {}
    for (a, b), factor in left.items():
        total = _sum(total, {(a + c, b + d): factor * other for (c, d), other in right.items()})
    return total


def _applied(polynomial: Polynomial, moments: CurveMoments) -> Array:
    """Return the polynomial in D_1 and D_2, applied to each pair's probability P, over P."""
    return jnp.asarray(sum(value * moments.pairs[powers] for powers, value in polynomial.items()))
