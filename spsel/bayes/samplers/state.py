"""What a Gibbs chain carries, and what its blocks share.

Equation e of the model, with selection as equation 0, is

    (I - rho W) (v - L beta - D c) = S delta + μ + ε.

v is the left side, completed by draws where it is latent. L holds the local regressors and S those
that spread over the network W. D holds the dummies of the levels of fixed or group effects c,
which under a lag spread as well. μ is the unit effect, ε the row's error, and ξ their sum. An
outcome's "own noise" is the part of its ε that selection's ε does not explain.

An equation "has no scale" if its data do not show its variance, as with a binary left side. A
parameter is "held" if the user has fixed it. An over-relaxed draw lands on the far side of its
distribution from the current value, which makes a chain move faster.

A "block" is one move of the chain, a "cycle" runs every block once, and a "step" is one or more
cycles and gives one draw. A "level" is one category of a grouping, such as a region. The "factors"
are the Cholesky factors of the errors' and the effects' covariances. "Cuts" are an ordered
equation's thresholds. "Ideal" errors are normal, of equal variance, and serially independent. Two
things are tuned early in a run: the "strides", which are the step lengths of random walks in the
correlations, and the "metric", which is the mass matrix of a Hamiltonian move.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from spsel.bayes.entry_law import law_of
from spsel.bayes.errors import Law
from spsel.bayes.factors import Factors
from spsel.bayes.panel import Panel
from spsel.bayes.posterior import Posterior
from spsel.bayes.samplers.hamiltonian import Metric
from spsel.families import Observation
from spsel.families.error_laws import Noise
from spsel.model.problem import Problem

SETTLING = 30  # steps of plain draws: from a far start, over-relaxation would only overshoot
TUNING = 100  # steps in which the strides and the metric adapt
Rows = tuple[Array, ...]  # one array for each equation


def replaced(values: Sequence[Array], place: int, value: Array) -> Rows:
    """Return ``values`` as a tuple, with ``value`` instead of the one at ``place``."""
    return (*values[:place], value, *values[place + 1 :])


class ChainState(NamedTuple):
    """One chain's parameters and completed data, with what its blocks have tuned."""

    coef: Array  # (k,) of every equation
    rho: Array  # (equations,)
    factors: Factors  # of the errors' covariances
    latent: Rows  # v, the completed left side
    lagged: Rows  # W v
    fitted: Rows  # (I - rho W) (L beta + D c) + S delta
    effects: Rows  # μ by unit; empty without unit effects
    steps: Array  # the number made so far
    noise: Noise = Noise()  # the parameters of errors that are not ideal
    strides: Array | tuple[()] = ()  # of each correlation's walk, with its direction as the sign
    levels: tuple[Array, ...] = ()  # c, for each of the posterior's ``levels``
    cuts: Rows = ()  # of ordered left sides; empty if no equation has any
    accepted: Array | tuple[()] = ()  # each block's share of acceptances, summed over the cycles
    metric: Metric | None = None  # of the Hamiltonian move

    @property
    def gain(self) -> Array:
        """How fast a block's tuning follows its acceptance. It is 0 once the tuning has ended."""
        return jnp.where(self.steps < TUNING, 3 / (5 + self.steps) ** 0.6, 0.0)

    def innovations(self) -> list[Array]:
        """Return each equation's ξ = μ + ε, by row."""
        parts = enumerate(zip(self.latent, self.lagged, self.fitted, strict=True))
        return [latent - self.rho[e] * lagged - fitted for e, (latent, lagged, fitted) in parts]

    def errors(self, panel: Panel) -> list[Array]:
        """Return each equation's ε, by row."""
        innovations = self.innovations()
        if len(self.effects) == 0:
            return innovations
        pairs = zip(innovations, self.effects, strict=False)
        return [xi - panel.repeat(mu, len(xi)) for xi, mu in pairs]

    def observation(self, e: int, posterior: Posterior) -> Observation:
        """Return what is seen of equation e's left side, at this state's cuts."""
        return posterior.sides[e].observation.given(self.cuts[e] if self.cuts else ())

    def with_latent(self, e: int, latent: Array, lagged: Array) -> "ChainState":
        """Return the state with these values of v and W v in equation e."""
        return self._replace(
            latent=replaced(self.latent, e, latent), lagged=replaced(self.lagged, e, lagged)
        )

    def rescaled(self, e: int, factor: Array, posterior: Posterior) -> "ChainState":
        """Multiply equation e's latent values, coefficients, levels' effects and cuts by a factor.

        In an equation that has no scale, this leaves what is seen of it alone. The covariances'
        factors and μ are left to the caller.
        """
        factor = lax.optimization_barrier(factor)
        state = self.with_latent(e, factor * self.latent[e], factor * self.lagged[e])
        return state._replace(
            coef=jnp.where(posterior.equation_of == e, factor * self.coef, self.coef),
            fitted=replaced(self.fitted, e, factor * self.fitted[e]),
            levels=tuple(
                c.at[levels.equations.index(e)].multiply(factor) if e in levels.equations else c
                for levels, c in zip(posterior.levels, self.levels, strict=True)
            ),
            cuts=replaced(self.cuts, e, factor * self.cuts[e]) if self.cuts else self.cuts,
        )


class Regressors(NamedTuple):
    """Every equation's k regressors, then their spatial lags.

    The columns that spread are not multiplied by I - rho W, so their lags are stored as 0. A
    stratum is a part of a panel whose errors have one covariance: the deviations from unit means,
    or the means of the units with one number of periods. Without unit effects there is one.
    """

    columns: Array  # (2 k, rows)
    sums: Array | None  # (2 k, units); None without unit effects
    products: Array  # (strata, 2 k, 2 k) the columns' cross-products


class Info(NamedTuple):
    """What a block reports of its move."""

    accepted: Array | float = 1.0  # the share of its proposals; 1 for an exact draw


class Context(NamedTuple):
    """What a block is planned from."""

    problem: Problem
    posterior: Posterior
    regressors: Regressors
    held: frozenset[str]  # which of "correlation" and "scale" no block may move

    @property
    def linked(self) -> tuple[bool, ...]:
        """Whether each equation has a network's weights."""
        return tuple(equation.weights is not None for equation in self.problem.equations)


class Block(ABC):
    """A move of the chain that leaves the posterior as it is."""

    # Which of "correlation" and "scale" it moves. It is left out of a fit that holds one of them.
    moves: ClassVar[frozenset[str]] = frozenset()

    @classmethod
    def plan(cls, context: Context, e: int) -> "Block | None":
        """Return the block for this model, or None where it does not apply.

        The equation ``e`` matters only to the blocks that serve one equation each.
        """
        return cls()

    def started(self, state: ChainState, sampler: "Sampler") -> ChainState:
        """Return the state with the first values of whatever the block tunes."""
        return state

    @abstractmethod
    def __call__(
        self, key: Array, state: ChainState, sampler: "Sampler"
    ) -> tuple[ChainState, Info]:
        """Make the move, and return the new state and the share of proposals that it accepted."""


class Sampler(NamedTuple):
    """A posterior and the blocks that draw from it: all that the chains share."""

    posterior: Posterior
    regressors: Regressors
    blocks: tuple[Block, ...]
    cycles: Array | None = None  # through the blocks in one step; None for one without a loop
    turn: Array | int = 0  # which of those cycles this is

    def relaxation(self, state: ChainState) -> Array:
        """Return the correlation of an over-relaxed draw with the value before it.

        It is 0 while the chain settles. Nearer -1, means mix a little better and variances much
        worse.
        """
        return jnp.where(state.steps < SETTLING, 0.0, -0.85 if state.factors.slopes else -0.9)

    def linear_relaxation(self, state: ChainState) -> Array:
        """Return the `relaxation` for the coefficients and μ.

        With levels' effects its sign is turned: the block `LevelEffects` over-relaxes them already,
        and a second jump to the far side would undo the first.
        """
        return self.relaxation(state) * (-1 if self.posterior.levels else 1)

    def law(self, state: ChainState) -> Law:
        """Return the distribution of the errors, at the state's parameters of the noise."""
        return law_of(self.posterior.panel, self.posterior.structure, state.noise)

    def refitted(self, state: ChainState) -> ChainState:
        """Return the state with new ``fitted`` values, after a change in ``coef``, c or rho."""
        plain, lagged = jnp.split(self.regressors.columns, 2)
        offsets = self.posterior.offsets(state.levels)
        fitted = []
        start = 0
        for e, coef in enumerate(self.posterior.by_equation(state.coef)):
            columns = slice(start, start + len(coef))
            start = start + len(coef)
            rho = state.rho[e]
            offset = offsets[e].plain - rho * offsets[e].lagged
            fitted.append(coef @ plain[columns] - (rho * coef) @ lagged[columns] + offset)
        return state._replace(fitted=tuple(fitted))

    def left_sides(self, state: ChainState) -> tuple[list[Array], list[Array]]:
        """Return each equation's v, and each one's W v, less what the levels' effects add."""
        offsets = self.posterior.offsets(state.levels)
        return (
            [v - offset.plain for v, offset in zip(state.latent, offsets, strict=True)],
            [lag - offset.lagged for lag, offset in zip(state.lagged, offsets, strict=True)],
        )
