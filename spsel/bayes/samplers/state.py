"""What a chain carries, and what its blocks share."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from spsel.bayes.errors import Law
from spsel.bayes.factors import Factors
from spsel.bayes.noise import Noise
from spsel.bayes.panel import Panel
from spsel.bayes.posterior import Posterior
from spsel.bayes.samplers.hamiltonian import Metric
from spsel.families import Observation
from spsel.model.problem import Problem

SETTLING = 30  # steps of plain draws: from a far start, over-relaxation would only overshoot
TUNING = 100  # steps in which the strides adapt
Rows = tuple[Array, ...]  # one array for each equation


def replaced(values: Sequence[Array], place: int, value: Array) -> Rows:
    return (*values[:place], value, *values[place + 1 :])


class State(NamedTuple):
    coef: Array  # (k,) of every equation
    rho: Array  # (equations,)
    factors: Factors
    latent: Rows  # v, the completed left side
    lagged: Rows  # W v
    fitted: Rows  # A (L beta + D c) + S delta
    effects: Rows  # μ by unit; empty without unit effects
    steps: Array  # made so far
    noise: Noise = Noise()
    strides: Array | tuple[()] = ()  # of each correlation's walk, with its direction
    levels: tuple[Array, ...] = ()  # c, for each of the posterior's
    cuts: Rows = ()  # empty if no equation has any
    accepted: Array | tuple[()] = ()  # for each block, summed over the steps
    metric: Metric | None = None

    @property
    def gain(self) -> Array:
        """How fast a block's tuning follows its acceptance: 0 once that has ended."""
        return jnp.where(self.steps < TUNING, 3 / (5 + self.steps) ** 0.6, 0.0)

    def innovations(self) -> list[Array]:
        """ξ = μ + ε."""
        parts = enumerate(zip(self.latent, self.lagged, self.fitted, strict=True))
        return [latent - self.rho[e] * lagged - fitted for e, (latent, lagged, fitted) in parts]

    def errors(self, panel: Panel) -> list[Array]:
        """ε."""
        xi = self.innovations()
        return [x - panel.repeat(mu, len(x)) for x, mu in zip(xi, self.effects, strict=False)] or xi

    def observation(self, e: int, posterior: Posterior) -> Observation:
        return posterior.sides[e].observation.given(self.cuts[e] if self.cuts else ())

    def with_latent(self, e: int, latent: Array, lagged: Array) -> "State":
        return self._replace(
            latent=replaced(self.latent, e, latent), lagged=replaced(self.lagged, e, lagged)
        )

    def rescaled(self, e: int, factor: Array, posterior: Posterior) -> "State":
        """Multiply all of an equation that has no scale, which leaves what is seen of it alone."""
        factor = lax.optimization_barrier(factor)
        pairs = zip(posterior.levels, self.levels, strict=True)
        return self.with_latent(e, factor * self.latent[e], factor * self.lagged[e])._replace(
            coef=jnp.where(posterior.equation_of == e, factor * self.coef, self.coef),
            fitted=replaced(self.fitted, e, factor * self.fitted[e]),
            levels=tuple(
                c.at[own.equations.index(e)].multiply(factor) if e in own.equations else c
                for own, c in pairs
            ),
            cuts=self.cuts and replaced(self.cuts, e, factor * self.cuts[e]),
        )


class Regressors(NamedTuple):
    """Every equation's columns, then their spatial lags. Spread ones are not filtered: lag 0."""

    columns: Array  # (2 k, rows)
    sums: Array | None  # (2 k, units)
    products: Array  # (strata, 2 k, 2 k)


class Info(NamedTuple):
    accepted: Array | float = 1.0  # the share of its proposals; 1 for an exact draw


class Context(NamedTuple):
    """What a block is planned from."""

    problem: Problem
    posterior: Posterior
    regressors: Regressors
    held: frozenset[str]  # which of "correlation" and "scale" no block may move

    @property
    def linked(self) -> tuple[bool, ...]:
        """Whether each equation has weights."""
        return tuple(each.weights is not None for each in self.problem.equations)


class Block(ABC):
    """A move that leaves the posterior as it is."""

    moves: ClassVar[frozenset[str]] = frozenset()  # among what a fit may hold

    @classmethod
    def plan(cls, context: Context, e: int) -> "Block | None":
        """None where it does not apply. ``e`` matters to those that serve one equation each."""
        return cls()

    def started(self, state: State, sampler: "Sampler") -> State:
        """With the first values of whatever it tunes."""
        return state

    @abstractmethod
    def __call__(self, key: Array, state: State, sampler: "Sampler") -> tuple[State, Info]: ...


class Sampler(NamedTuple):
    posterior: Posterior
    regressors: Regressors
    blocks: tuple[Block, ...]
    cycles: Array | None = None  # through the blocks in one step, if more than one
    turn: Array | int = 0  # which of them this is

    def relaxation(self, state: State) -> Array:
        """Nearer -1, means mix a little better and variances much worse."""
        return jnp.where(state.steps < SETTLING, 0.0, -0.85 if state.factors.slopes else -0.9)

    def linear_relaxation(self, state: State) -> Array:
        """For the coefficients and μ. `LevelEffects` reflects them, and twice would undo it."""
        return self.relaxation(state) * (-1 if self.posterior.levels else 1)

    def law(self, state: State) -> Law:
        return Law(self.posterior.panel, self.posterior.structure, state.noise)

    def refitted(self, state: State) -> State:
        """After a change in the coefficients, the levels' effects or rho."""
        plain, lagged = jnp.split(self.regressors.columns, 2)
        fitted, start, offsets = [], 0, self.posterior.offsets(state.levels)
        for e, coef in enumerate(self.posterior.by_equation(state.coef)):
            own, start, rho = slice(start, start + len(coef)), start + len(coef), state.rho[e]
            offset = offsets[e].plain - rho * offsets[e].lagged
            fitted.append(coef @ plain[own] - (rho * coef) @ lagged[own] + offset)
        return state._replace(fitted=tuple(fitted))

    def left_sides(self, state: State) -> tuple[list[Array], list[Array]]:
        """v and W v, less the levels' effects."""
        offsets = self.posterior.offsets(state.levels)
        return (
            [v - own.plain for v, own in zip(state.latent, offsets, strict=True)],
            [v - own.lagged for v, own in zip(state.lagged, offsets, strict=True)],
        )
