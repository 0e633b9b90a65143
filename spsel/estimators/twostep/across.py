"""The covariances between two regimes, from the pairs of rows that have one in each.

Neighbours identify that of ξ, unless the outcomes' rho is 0. Units that switch identify that of μ.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spsel._utils.compiling import Program
from spsel.estimators.twostep import moments as m
from spsel.estimators.twostep.geometry import Geometry, geometry, geometry_slope
from spsel.estimators.twostep.pairs import Pairs
from spsel.estimators.twostep.regime import Regime
from spsel.estimators.twostep.stages import Stack

Point = tuple[Array, Geometry, Sequence[m.Point]]  # Stack.across, `_between`, and each regime's


def terms(product: Array, selected: Array, u: Array, weight: Array | None, pairs: Pairs) -> m.Terms:
    """As `moments.terms`, with the pairs' ``u`` from each row's own regime. None is one row's."""
    first, second = selected[pairs.rows]
    excess = jnp.where(first != second, u.prod(0) - product, 0.0)
    if weight is not None:
        excess *= weight[pairs.rows].mean(0)
    split = pairs.weight.size
    within = (pairs.real * excess[split:])[:, None]
    return jnp.zeros((len(selected), 0)), pairs.weight * excess[:split], within


@Program
def evaluate_across(
    point: Point, direction: Point, states: m.States, data: Sequence[tuple], pairs: Pairs
) -> tuple[tuple[Array, m.Terms], tuple[Array, m.Terms]]:
    """E[u_1 u_2] under the pairs' ``states`` and the terms; then their derivatives."""

    def at(across: Array, between: Geometry, regimes: Sequence[m.Point]) -> tuple[Array, m.Terms]:
        u, loadings = [], []
        for (scalars, structural, shape, given), (_, response, _) in zip(
            regimes, data, strict=True
        ):
            u.append(m.at_ends(response - jnp.asarray(structural), pairs))
            loadings.append(m.loadings(m.named(scalars), shape, given.sd, pairs))
        selected, treated = (own.value > 0 for own in states)
        reach = jnp.where(treated[0], between.between[2], between.between[3])
        mixed = jnp.where(treated[None], loadings[1], loadings[0])
        product = m.by_kind(pairs, across[0], across[1]) * reach
        product += m.selected_product(mixed[0], mixed[1], regimes[0].given.pairs)
        own = jnp.where(selected[pairs.rows], u[1], u[0])
        return product, terms(product, selected, own, data[0][2], pairs)

    tiled = [own._replace(structural=jnp.tile(own.structural, (3, 1))) for own in point[2]]
    return jax.jvp(at, (*point[:2], tiled), (*direction[:2], list(direction[2])))


def _sums(parts: m.Terms) -> np.ndarray:
    return np.array([parts[1].sum(), parts[2].sum()])


class Across:
    """The two equations, given the regimes' fits."""

    def __init__(self, regimes: Sequence[Regime]) -> None:
        self._regimes, self._equations = regimes, [r.second.equations for r in regimes]
        self._pairs = self._equations[0].pairs
        # In the places of selection and of the outcome, these give R_1 R_0' and R_0 R_1'.
        found = [r.second.spreader.with_slope("outcome", r.theta.rho_error) for r in regimes]
        self._fields, self._slopes = zip(found[0], found[1], found[1], strict=True)
        self._between = geometry(*self._fields, self._pairs)
        self._still = jax.device_put(jax.tree.map(lambda x: np.zeros(x.shape), self._between))
        self._fitted = [r.second.equations.moving(r.theta, r.geometry) for r in regimes]

    def _evaluate(
        self,
        across: np.ndarray,
        moving: Sequence[tuple[m.Point, m.Point]] | None = None,
        along: np.ndarray | None = None,
        slope: Geometry | None = None,
        states: m.States | None = None,
    ) -> tuple[tuple[np.ndarray, m.Terms], tuple[np.ndarray, m.Terms]]:
        points, tangents = zip(*(moving or self._fitted), strict=True)
        direction = np.zeros(2) if along is None else along, slope or self._still, tangents
        shared = states or self._equations[0].states, [x.data for x in self._equations], self._pairs
        return jax.device_get(evaluate_across((across, self._between, points), direction, *shared))

    def solve(self) -> np.ndarray:
        """Each enters its own equation only, and linearly. NaN where no pair shows it."""
        value, slope = (_sums(own[1]) for own in self._evaluate(np.zeros(2), along=np.ones(2)))
        return -value / np.where(slope != 0, slope, np.nan)

    def terms(self, across: np.ndarray) -> m.Terms:
        return self._evaluate(across)[0][1]

    def jacobian(self, stack: Stack) -> np.ndarray:
        """(2, joint vector)."""
        *places, own = stack.places()
        found, rows = np.zeros((2, own[-1] + 1)), np.arange(self._equations[0].stages.n_rows)
        found[:, own] = np.diag(_sums(self._evaluate(stack.across, along=np.ones(2))[1][1]))
        for e, (regime, columns) in enumerate(zip(self._regimes, places, strict=True)):
            direction, theta = np.array([1.0 - e, e, e]), regime.theta
            in_rho = geometry_slope(self._fields, self._slopes, direction, self._pairs)

            def change(move: m.Move, e: int = e, slope: Geometry | None = None) -> m.Terms:
                moving, own = list(self._fitted), self._regimes[e]
                moving[e] = self._equations[e].moving(own.theta, own.geometry, move)
                return self._evaluate(stack.across, moving, slope=slope)[1][1]

            for place in regime.linear.scalars:
                slope = in_rho if place == theta.place("rho_error") else None
                found[:, columns[place]] += _sums(
                    change(m.Move(place, regime.moves.get(place)), e, slope)
                )
            for which, slopes in regime.linear.indices.items():
                for end, ends in enumerate(m.ENDS):
                    parts = change(m.Move(**{which: ends}))
                    found[:, columns] += (
                        m.gather_terms(parts, self._pairs, rows, len(rows), end).T @ slopes
                    )
        return found

    def products(self, valid: Stack) -> np.ndarray:
        """(2, pairs) under the valid parameters, where a pair's first row is in regime 0, and 1."""
        found = []
        for first in (0.0, 1.0):
            states = self._equations[0].states_of(1.0, np.array([[first], [1 - first]]))
            moving = [
                regime.second.equations.moving(theta, regime.geometry, states=states)
                for regime, theta in zip(self._regimes, valid.thetas, strict=True)
            ]
            found.append(self._evaluate(valid.across, moving, states=states)[0][0])
        return np.stack(found)
