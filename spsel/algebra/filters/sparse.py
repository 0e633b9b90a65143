"""The filter of any network, whose sweep draws conditionally independent sites together.

A *site* is a row of W. The sweep follows a `Schedule`, which stores the sites in *slots*, cuts them
into *steps* of sites that are independent given the others, and groups the steps into *tiers* of
sites with similar numbers of neighbours.

The *filter* is I - rho W. A *sweep* draws each site's latent value v given all the others, under
the *target* (I - rho W) v ~ N(mean, sd²), which also holds the random numbers. The *residuals* are
(I - rho W) v less that mean. ``draw(uniform, fields, current, mean, sd)`` makes the draws of some
sites, where ``mean`` is in units of ``sd``, and ``fields`` is what else it needs of them, such as
what is observed.

In `of`, ``blocks`` is W as dense diagonal blocks, if it has that form, and ``series`` is the
Chebyshev series of its log-determinant.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.sparse.linalg import bicgstab
from jax.typing import ArrayLike

from spsel._utils.compiling import PyTree
from spsel._utils.pytrees import pytree
from spsel.algebra.colouring import Schedule, Tier, build_schedule
from spsel.algebra.filters.base import Draw, Filter, SweepTarget
from spsel.algebra.formats import UNROLL, Blocks, PaddedRows, dense_blocks, padded_rows, take_rows
from spsel.weights.groups import Links
from spsel.weights.links import ParentNetwork

_MOST_NEUMANN_STEPS = 50_000


@pytree
class SparseFilter(Filter):
    """The filter of a W with no special structure."""

    rows: PaddedRows | Blocks  # W, in the form that multiplies faster
    columns: PaddedRows | Blocks  # W', in the same form
    blocks: Blocks | None  # W for solves; None where components are too large to factorise
    schedule: Schedule

    @classmethod
    def of(cls, matrix: Links, blocks: Blocks | None, series: Array) -> Self | None:
        """Build the filter. This class accepts every sparse matrix."""
        if blocks is not None and blocks.is_filled_by(matrix):
            return cls(series, blocks, blocks.transposed(), blocks, build_schedule(matrix))
        rows = padded_rows(matrix)
        columns = padded_rows(matrix.T.tocsr())
        return cls(series, rows, columns, blocks, build_schedule(matrix))

    def padded(self, matrix: Links, sites: int, whole: ParentNetwork | None) -> Self:
        """Return this filter with ``sites`` sites, in the shapes that the whole network decides.

        ``matrix`` is the filter's W, and the new sites have no links. ``whole`` is the network of
        which it holds only some units, and without one it is its own whole network. A matrix
        without links takes only the size of the whole.
        """
        enlarged = matrix.tocsr().copy()
        enlarged.resize((sites, sites))
        if whole is None:
            whole = ParentNetwork(matrix.tocsr(), np.arange(matrix.shape[0]))
        elif not matrix.nnz:
            no_links = type(whole.links)(whole.links.shape)
            whole = whole._replace(links=no_links)

        blocks = dense_blocks(enlarged, whole)
        schedule = build_schedule(enlarged, whole=whole)
        if blocks is not None and isinstance(self.rows, Blocks):
            return type(self)(self.chebyshev, blocks, blocks.transposed(), blocks, schedule)
        columns = padded_rows(enlarged.T.tocsr(), whole.links.T.tocsr())
        rows = padded_rows(enlarged, whole.links)
        return type(self)(self.chebyshev, rows, columns, blocks, schedule)

    @property
    def n_sites(self) -> int:
        return self.schedule.slot.shape[-1]

    @property
    def n_levels(self) -> tuple[int, int]:
        """The counts of a sweep's uniform numbers a column: (slots, extra normal variables)."""
        return self.schedule.site.size, 0

    @property
    def direct_size(self) -> float:
        """The size of the systems that a solve factorises, which is infinite if it iterates."""
        return np.inf if self.blocks is None else self.blocks.value.shape[1]

    def transposed(self) -> Self:
        """Return the filter of W', which serves products and solves but not sweeps."""
        blocks = None if self.blocks is None else self.blocks.transposed()
        return replace(self, rows=self.columns, columns=self.rows, blocks=blocks)

    def _times(self, x: Array) -> Array:
        # XLA would otherwise work out x, or the product, again for each of its uses.
        return lax.optimization_barrier(self.rows.times(lax.optimization_barrier(x)))

    def _solve(self, rho: Array, x: Array, tolerance: ArrayLike) -> Array:
        """Solve by factorising the dense blocks if there are any, and otherwise by iteration."""
        if self.blocks is not None:
            return self.blocks.solve(rho, x)
        return lax.custom_linear_solve(
            lambda v: v - rho * self.lag(v),
            x,
            solve=lambda system, b: _iterate(system, b, tolerance),
            transpose_solve=lambda _, b: _iterate(
                lambda v: v - rho * self.lag(v, transpose=True), b, tolerance
            ),
        )

    def solver(self, rho: float) -> Callable[[Array], Array]:
        """Return a function that multiplies by (I - rho W)⁻¹, to five digits if it iterates."""
        return Filter.solver(self, rho) if self.blocks is None else self.blocks.solver(rho)

    def sweep(self, draw: Draw, values: Array, target: SweepTarget, fields: PyTree) -> Array:
        """Draw the steps of the schedule in turn, and all the sites of a step at once."""
        schedule = self.schedule
        by_slot = target.uniform, jax.tree.map(lambda x: take_rows(x, schedule.site), fields)

        def draw_step(tier: Tier, start: Array, *conditional: Array) -> Array:
            """Draw the step that begins at slot ``start``, from its values, means and s.d."""
            uniform, step_fields = jax.tree.map(lambda x: tier.own(x, start), by_slot)
            return draw(uniform, step_fields, *conditional)

        run = self._by_residuals if len(target.sd) > 1 else self._by_tables
        return take_rows(run(draw_step, values, target), schedule.slot)

    def _pull(self, values: Array, target: SweepTarget) -> Array:
        """Return (I - rho W)' times the target's mean.

        That is what the target adds to a site's conditional mean, times the site's precision.
        """
        return target.mean - target.rho * self.lag(target.mean, transpose=True)

    def _errors(self, values: Array, target: SweepTarget) -> tuple[Array, Array]:
        """Return the precision and the value of each residual that a site can enter.

        Both are (sites, columns). A site *enters* the residual of each row that its value appears
        in.
        """
        return target.sd**-2, self.residuals(values, target)

    def _by_tables(self, draw: Callable[..., Array], values: Array, target: SweepTarget) -> Array:
        """Sweep where all sites share one variance, and return the new values by slot.

        The precision matrix is then a polynomial in rho of the entries that the tiers store.

        ``draw`` is the ``draw_step`` of `sweep`.
        """
        rho = target.rho
        schedule = self.schedule
        # The branch also keeps XLA from fusing this product into the gathers around it, which on a
        # large network would cost more than all the draws.
        pull = lax.cond(
            jnp.abs(rho).max() <= 1,
            lambda: self._pull(values, target),
            lambda: jnp.full_like(target.mean, jnp.nan),
        )
        pull = take_rows(pull, schedule.site)

        def step(latent: Array, start: Array, tier: Tier) -> Array:
            """Draw the step that begins at slot ``start``, and return all the values by slot."""
            in_step = functools.partial(tier.own, start=start)
            precision = 1 + rho**2 * in_step(schedule.diagonal)[:, None]
            sd = target.sd * jnp.sqrt(1 / precision)  # a loop with an rsqrt is not vectorised
            mean_in_sd = (in_step(pull) + _neighbour_pull(tier, latent, rho)) / (precision * sd)
            drawn = draw(tier, start, in_step(latent), mean_in_sd, sd)
            return lax.dynamic_update_slice_in_dim(latent, drawn, start, 0)

        return schedule.scan(step, take_rows(values, schedule.site))

    def _by_residuals(
        self, draw: Callable[..., Array], values: Array, target: SweepTarget
    ) -> Array:
        """Sweep where each site has its own variance, and return the new values by slot.

        Each site reads the residuals that it enters, and updates them after its draw.

        ``draw`` is the ``draw_step`` of `sweep`.
        """
        # The tables' padding points to one further residual, which has no weight.
        weights, residuals = (jnp.pad(x, ((0, 1), (0, 0))) for x in self._errors(values, target))

        def step(carry: tuple[Array, Array], start: Array, tier: Tier) -> tuple[Array, Array]:
            """Draw the step that begins at slot ``start``, and update values and residuals."""
            latent, residuals = carry
            rows = tier.reached.ravel()
            shape = (*tier.reached.shape, -1)

            # Each site's column of I - rho W, as (entries, width, columns).
            entries = tier.direct[..., None] - tier.link[..., None] * target.rho[None]
            weighted = entries * take_rows(weights, rows).reshape(shape)
            precision = (weighted * entries).sum(0)
            current = tier.own(latent, start)
            sd = jnp.sqrt(1 / jnp.where(precision > 0, precision, 1.0))  # it is 0 in padding
            score = -(weighted * take_rows(residuals, rows).reshape(shape)).sum(0)

            # Without the barriers XLA would make the draw again for each residual that it enters.
            conditional = lax.optimization_barrier((current / sd + sd * score, sd))
            drawn = lax.optimization_barrier(draw(tier, start, current, *conditional))

            change = (entries * (drawn - current)[None]).reshape(len(rows), -1)
            residuals = residuals.at[rows].add(change, mode="promise_in_bounds")
            return lax.dynamic_update_slice_in_dim(latent, drawn, start, 0), residuals

        by_slot, _ = self.schedule.scan(step, (take_rows(values, self.schedule.site), residuals))
        return by_slot


def _neighbour_pull(tier: Tier, latent: Array, rho: Array) -> Array:
    """Return minus the off-diagonal part of the precision times the latent values, for one step.

    ``tier`` holds that step's tables, and ``latent`` is (slots, columns). The result is
    (width, columns).
    """
    degree, width = tier.neighbour.shape
    if degree > 2 * UNROLL:
        values = take_rows(latent, tier.neighbour.T.ravel()).reshape(width, degree, -1)
        sums = jnp.einsum("jkw,wkc->jwc", jnp.stack([tier.linear, tier.quadratic]), values)
        return rho * (sums[0] - rho * sums[1])

    total = jnp.zeros((width, latent.shape[1]))
    values = take_rows(latent, tier.neighbour.ravel()).reshape(degree, *total.shape)
    for value, linear, quadratic in zip(values, tier.linear, tier.quadratic, strict=True):
        total += value * (linear[:, None] - rho * quadratic[:, None])
    return lax.optimization_barrier(rho * total)


def _iterate(system: Callable[[Array], Array], b: Array, tolerance: ArrayLike) -> Array:
    """Solve ``system(x) = b`` by iteration, or return NaN if the residual stays too large.

    BiCGSTAB is fast but can break down. The Neumann series always converges, and mends its result.
    """
    guess = bicgstab(system, b, tol=tolerance, maxiter=400)[0]  # type: ignore[arg-type]
    guess = jnp.where(jnp.abs(guess) < 1e6 * jnp.abs(b).max(), guess, 0.0)
    goal = (10 * tolerance) ** 2 * jnp.vdot(b, b)  # for the squared length of the residual

    def is_unfinished(state: tuple[Array, Array, int]) -> Array:
        _, error, count = state
        return (error > goal) & (count < _MOST_NEUMANN_STEPS)

    def refine(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        """Take one Neumann step on the state: x, its squared residual, and the steps so far."""
        x, _, count = state
        residual = b - system(x)
        return x + residual, jnp.vdot(residual, residual), count + 1

    x, error, _ = lax.while_loop(is_unfinished, refine, (guess, jnp.asarray(jnp.inf), 0))
    return jnp.where(error <= goal, x, jnp.nan)
