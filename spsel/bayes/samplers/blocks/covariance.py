"""The draw of the errors' covariances, with the unit effects integrated out.

An equation has no scale if its data do not show its variance, as with a binary left side. That
variance is set free for the length of the update, under the flat prior on its logarithm, and the
state is then scaled back (Liu and Wu 1999). Other blocks do the same.

ε is a row's error, μ the unit effect, and ξ their sum. The covariances are stored as Cholesky
factors, the *factors*. A *level* is one category of a grouping, such as a region, and a *component*
among the factors is the covariance of one grouping's effects. The *random part* of those effects
has that covariance, and the rest has a wide normal prior. *Cuts* are an ordered equation's
thresholds. A parameter is *held* if the user has fixed it.

A block's ``plan`` returns it, or None for a model to which it does not apply. Calling it returns
the chain's new state and the share of its proposals that were accepted.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from spsel._utils.pytrees import pytree, static
from spsel.algebra import small
from spsel.bayes.entry_law import EntryLaw
from spsel.bayes.factors import Factors, describe, from_description
from spsel.bayes.panel import gaussian
from spsel.bayes.posterior import Posterior
from spsel.bayes.prior import CUT_SD, entry_log_prior, log_description_prior, log_prior
from spsel.bayes.samplers.blocks.unit_effects import detached, reattached
from spsel.bayes.samplers.moves import draw_scalar
from spsel.bayes.samplers.regression import scale_terms
from spsel.bayes.samplers.state import Block, ChainState, Context, Info, Sampler

Density = Callable[[Factors], Array]


def prior_given_factors(
    posterior: Posterior, state: ChainState, standardised: bool = False
) -> Density:
    """Return the log prior of the coefficients, cuts and levels' effects, given the factors.

    It depends on the factors because the scales are free: the prior is that of the values after
    they are scaled back. With ``standardised``, the caller keeps the standardised random parts
    constant as the factors move, so their density is left out.
    """
    quadratic, linear = scale_terms(posterior, state.coef)
    # How many numbers grow with each equation's scale.
    counts = [
        side.size if side.held is None else jnp.isnan(side.held).sum() for side in posterior.sides
    ]

    # Numbers that are standard normal once they are scaled back, each with its equation.
    standard = [(e, cuts / CUT_SD) for e, cuts in enumerate(state.cuts)]
    # The component, the cross-products and the degrees of freedom of each grouping's random part.
    random: list[tuple[int, Array, Array]] = []
    for levels, effects in zip(posterior.levels, state.levels, strict=True):
        if levels.component is None:
            continue
        standard += zip(levels.equations, levels.diffuse(effects), strict=True)
        if not standardised:
            random_part = levels.random(effects)
            df = levels.basis.shape[0] - levels.basis.shape[1]
            random.append((levels.component, random_part @ random_part.T, jnp.asarray(df)))
    for e, values in standard:
        counts[e] = counts[e] + values.size
        quadratic = quadratic.at[e, e].add(values @ values)

    def density(factors: Factors) -> Array:
        """Return that log prior at these factors, with the Jacobian of scaling back."""
        shrink = posterior.shrinkage(factors)
        of_scaled = [
            count * jnp.log(g) + g * (linear[e] - small.dot(list(quadratic[e]), shrink) / 2)
            for e, (count, g) in enumerate(zip(counts, shrink, strict=True))
        ]
        of_random = [
            gaussian(squares, small.gram(factors.components[component].root), size)
            for component, squares, size in random
        ]
        return small.total([*of_scaled, *of_random])

    return density


def free_scale_prior(
    posterior: Posterior, state: ChainState, standardised: bool = False
) -> Density:
    """Return the factors' log prior plus `prior_given_factors`, as a function of the factors.

    It is the prior under which a block may move the scales that the data do not show.
    """
    of_others = prior_given_factors(posterior, state, standardised)
    return lambda factors: log_prior(factors, posterior.prior.errors) + of_others(factors)


def normalized(state: ChainState, posterior: Posterior, attached: bool = False) -> ChainState:
    """Scale each equation that has no scale back to an error of variance 1.

    ``attached`` says that the state's effects are μ itself, which is then scaled too. Between
    `DetachEffects` and `DrawEffects` they are standardised residuals instead.
    """
    return rescaled(state, posterior, posterior.shrinkage(state.factors), attached)


def rescaled(
    state: ChainState, posterior: Posterior, shrink: list[Array], attached: bool
) -> ChainState:
    """Multiply each equation by its entry of ``shrink``, which must be 1 if it has a scale.

    That covers its latent values, coefficients, cuts, levels' effects and factors. `normalized`
    explains ``attached``.
    """
    if attached:
        state = state._replace(effects=tuple(map(jnp.multiply, state.effects, shrink)))
    for e, side in enumerate(posterior.sides):
        if not side.observation.has_scale:
            state = state.rescaled(e, shrink[e], posterior)
    return state._replace(factors=state.factors.scaled(shrink))


class Chart(NamedTuple):
    """The numbers that describe the covariances, which are drawn one after another.

    Each is drawn within (-1, 1). An unbounded x is mapped there as x / (typical + |x|).
    """

    current: Array
    lower: np.ndarray  # the lower end after the map: 0 for a number that is positive, else -1
    typical: Array  # 0 for a number that lies within (-1, 1) already
    at: Callable[[Array], tuple[Factors, Array]]  # from the numbers to the factors and log prior


@pytree
class Covariance(Block):
    """The draw of each entry of the factors in turn. The data make them nearly independent."""

    moves = frozenset({"correlation", "scale"})

    @classmethod
    def plan(cls, context: Context, e: int) -> Block | None:
        """Apply to every model but the pooled probit, which has no covariance to draw.

        That is one binary equation with no effects and no fixed coefficient.
        """
        return None if context.posterior.is_pooled_probit else cls()

    def chart(
        self, state: ChainState, posterior: Posterior, within: Array, overall: Array
    ) -> Chart:
        """Return the numbers to draw, which here are the entries of the factors.

        ``within`` and ``overall`` are each equation's rough s.d. of ε and of ξ.
        """
        drawn = state.factors._replace(entry=None)
        current, unravel = ravel_pytree(drawn)
        ones = jax.tree.map(jnp.ones_like, drawn)
        typical_error = ones.scaled(within).error
        lasting = ones.scaled(overall)
        typical = Factors.of(typical_error, lasting.unit, lasting.components)
        lower = drawn.is_positive - 1.0

        def at(values: Array) -> tuple[Factors, Array]:
            """Return the factors that have these entries, and their log prior."""
            factors = unravel(values)._replace(entry=state.factors.entry)
            return factors, log_prior(factors, posterior.prior.errors)

        return Chart(current, lower, ravel_pytree(typical)[0], at)

    def __call__(self, key: Array, state: ChainState, sampler: Sampler) -> tuple[ChainState, Info]:
        """Draw each number of the `chart` given the others, and scale the state back."""
        posterior = sampler.posterior
        panel = posterior.panel
        holds_effects = posterior.entry is not None and panel.n_units > 0
        if holds_effects:
            state = reattached(state, sampler)
        xi = jnp.stack(state.innovations())
        prior_of_others = prior_given_factors(posterior, state)
        exact_likelihood = _likelihood(state, sampler, binned=False)
        rough_likelihood = _likelihood(state, sampler, binned=True)

        # A typical value must scale as its number does. Stratum 0 is what varies within units.
        squares = jnp.diagonal(panel.products(xi, xi), axis1=1, axis2=2)
        within = jnp.sqrt(squares[0] / panel.size[0])
        overall = jnp.sqrt(squares.sum(0) / panel.size.sum())
        chart = self.chart(state, posterior, within, overall)

        def update(values: Array, inputs: tuple) -> tuple[Array, Array]:
            """Draw the number that ``is_drawn`` marks, as its image t in (-1, 1).

            Return all the numbers, and whether that one moved.
            """
            is_drawn, lower, typical, noise = inputs

            def values_at(t: Array) -> Array:
                """Return all the numbers, with the drawn one at the image t."""
                number = jnp.where(typical > 0, typical * t / (1 - jnp.abs(t)), t)
                return jnp.where(is_drawn, number, values)

            def log_density(likelihood: Density, t: Array) -> Array:
                """Return the log posterior of t under this likelihood, exact or rough."""
                factors, prior = chart.at(values_at(t))
                log_jacobian = jnp.where(typical > 0, -2 * jnp.log(1 - jnp.abs(t)), 0.0)
                return likelihood(factors) + prior + prior_of_others(factors) + log_jacobian

            value = jnp.where(is_drawn, values, 0).sum()
            t = jnp.where(typical > 0, value / (typical + jnp.abs(value)), value)
            exact = jax.vmap(partial(log_density, exact_likelihood))
            rough = jax.vmap(partial(log_density, rough_likelihood))
            drawn = draw_scalar(noise, t, (lower, 1), exact, sampler.relaxation(state), rough)
            return values_at(drawn), drawn != t

        size = len(chart.lower)
        if not size:
            return state, Info()
        noise = jax.random.normal(key, (size, 2))
        inputs = np.eye(size, dtype=bool), chart.lower, chart.typical, noise
        drawn, taken = lax.scan(update, chart.current, inputs)
        new = normalized(state._replace(factors=chart.at(drawn)[0]), posterior, holds_effects)
        return detached(new, sampler) if holds_effects else new, Info(taken.sum() / size)


def _likelihood(state: ChainState, sampler: Sampler, binned: bool) -> Density:
    """Return the log density of the state's errors, as a function of all factors but `Entry`.

    The unit effects are integrated out, unless there are entry rows. Then no few sums would give
    that density, so it is the one given μ, which the state must hold.
    """
    law = sampler.law(state)
    if not isinstance(law, EntryLaw):
        return law.likelihood(jnp.stack(state.innovations()), binned)

    errors = law.ordinary(state.errors(law.panel), state.factors)
    of_errors = law.plain.likelihood(jnp.stack(errors), binned)
    if not state.effects:
        return of_errors
    squares = [[first @ second for second in state.effects] for first in state.effects]
    size = jnp.asarray(law.panel.n_units)
    return lambda factors: (
        of_errors(factors._replace(unit=())) + gaussian(squares, factors.covariances()[1], size)
    )


@pytree
class HeldCovariance(Covariance):
    """The draw of the covariances where a correlation or a scale is fixed.

    It draws the numbers that have priors, such as standard deviations and shares, and solves for
    the correlations of ε that keep the fixed correlations as they are.
    """

    scales: bool = static()  # whether the scales that the data do not show are set free

    moves = frozenset()

    @classmethod
    def plan(cls, context: Context, e: int) -> Block | None:
        """Apply where a correlation or a scale is fixed, in place of `Covariance`."""
        return cls("scale" not in context.held) if context.held else None

    def chart(
        self, state: ChainState, posterior: Posterior, within: Array, overall: Array
    ) -> Chart:
        """Return the numbers to draw, which here are those of `describe` that are free.

        Those are standard deviations, μ's shares of the variances, correlations, and the
        *loadings*, which are the entries of each component's factor over the s.d. of ξ.
        """
        held = posterior.prior.held_correlations
        sides = posterior.sides

        # A key is the name of a quantity and the equations that it belongs to.
        values = {key: value for key, (value, _) in describe(state.factors).items()}
        for pair in held:
            del values["error_correlation", pair]
        for e, side in enumerate(sides):
            if not (self.scales or side.observation.has_scale):
                del values["sigma", (e,)]

        def at(drawn: Array) -> tuple[Factors, Array]:
            """Return the factors that these numbers describe, and the numbers' log prior."""
            description = dict(zip(values, drawn, strict=True))
            factors = from_description(description, len(sides), posterior.components, held)
            if not self.scales:
                factors = factors.scaled(posterior.shrinkage(factors))
            factors = factors._replace(entry=state.factors.entry)
            prior = log_description_prior(description, posterior.prior.errors)
            return factors, prior + entry_log_prior(factors)

        # Only a number between two different equations can be negative. Shares and correlations
        # lie within (-1, 1) already, and a component's loading is typically 1.
        lower = np.array(
            [-1.0 if equations[0] != equations[-1] else 0.0 for _, equations in values]
        )
        typical = [
            overall[equations[0]] if name == "sigma" else float(name.startswith("loading"))
            for name, equations in values
        ]
        return Chart(jnp.array([*values.values()]), lower, jnp.array(typical), at)
