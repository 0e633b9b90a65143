"""The Gibbs sampler: a list of blocks, chosen from the model's equations.

`init`, `step`, `pool` and `inspect` are the functions that `run_chains` takes, each for one chain.
A block is one move that leaves the posterior as it is. A cycle runs every block once, and a step is
one or more cycles. A "side" is one equation on the device, where JAX computes, and selection is the
first.

An equation's error ξ is a unit effect μ plus a row's own ε. An outcome's "own noise" is the part of
its ε that selection's does not explain. The "factors" are the Cholesky factors of the errors' and
the effects' covariances. A "level" is one category of a grouping, such as a region, and a
"component" is the covariance of one grouping's effects. "Cuts" are an ordered equation's
thresholds. An equation "has no scale" if its data do not show its variance, as with a binary left
side. A parameter is "held" if the user has fixed it.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spsel._utils.batching import batch_mean
from spsel._utils.compiling import Program
from spsel.algebra import small
from spsel.bayes.discrepancy import Completion, Discrepancy, discrepancy
from spsel.bayes.factors import Factors, describe, from_description
from spsel.bayes.posterior import Posterior
from spsel.bayes.samplers.blocks import coefficients
from spsel.bayes.samplers.blocks.covariance import Covariance, HeldCovariance, normalized
from spsel.bayes.samplers.blocks.cuts import Cuts
from spsel.bayes.samplers.blocks.entry import EntryErrors, UnitLoadings
from spsel.bayes.samplers.blocks.hazard import HazardEffects
from spsel.bayes.samplers.blocks.interweaving import Interweaving
from spsel.bayes.samplers.blocks.joint_hamiltonian import Carrying
from spsel.bayes.samplers.blocks.latent import LatentSweep
from spsel.bayes.samplers.blocks.levels import LevelEffects, Loadings
from spsel.bayes.samplers.blocks.noise import OwnNoise
from spsel.bayes.samplers.blocks.persistence import Persistence
from spsel.bayes.samplers.blocks.ridge import Ridge
from spsel.bayes.samplers.blocks.shifts import UnitShifts
from spsel.bayes.samplers.blocks.skewed_regression import SkewedRegression
from spsel.bayes.samplers.blocks.slope import Slope
from spsel.bayes.samplers.blocks.unit_effects import DetachEffects, DrawEffects
from spsel.bayes.samplers.regression import build_regressors
from spsel.bayes.samplers.state import Block, ChainState, Context, Rows, Sampler
from spsel.model.parameters import ParameterValues
from spsel.model.problem import Problem

# The blocks in the order in which they run: first those that all equations share, then those of
# each equation in turn. Between `DetachEffects` and `DrawEffects`, μ is integrated out.
SHARED: tuple[type[Block], ...] = (
    DetachEffects,
    coefficients.Coefficients,
    Covariance,
    HeldCovariance,
    Persistence,
    Interweaving,
    DrawEffects,
    EntryErrors,
    UnitLoadings,
    HazardEffects,
    LevelEffects,
    Loadings,
    Carrying,
    SkewedRegression,
    OwnNoise,
)
BY_EQUATION: tuple[type[Block], ...] = (Slope, UnitShifts, LatentSweep, Cuts, Ridge)

_regressors = Program(build_regressors)


def build_sampler(posterior: Posterior, problem: Problem) -> Sampler:
    """Return the sampler of the blocks that apply to the model and move nothing that is fixed."""
    context = Context(problem, posterior, _regressors(posterior), _held(posterior, problem))
    kinds = [(kind, 0) for kind in SHARED]
    kinds += [(kind, e) for e in range(len(posterior.sides)) for kind in BY_EQUATION]
    planned = (kind.plan(context, e) for kind, e in kinds if not kind.moves & context.held)
    blocks = tuple(filter(None, planned))

    # Interweaving costs several cycles, and leaves rho to them: a step with it has two. Whether it
    # is useful is data, so a sampler that has the block always loops.
    weaving = [bool(block.useful) for block in blocks if isinstance(block, Interweaving)]
    cycles = coefficients.cycles(posterior) + sum(weaving)
    looped_cycles = jax.device_put(cycles) if weaving or cycles > 1 else None
    return Sampler(posterior, context.regressors, blocks, looped_cycles)


def _held(posterior: Posterior, problem: Problem) -> frozenset[str]:
    """Return which of "correlation" and "scale" the fixed parameters forbid a block to move.

    A coefficient that is fixed where the data show no scale also fixes that scale.
    """
    held: set[str] = set()
    if posterior.prior.held_correlations:
        held.add("correlation")
    for parameter in problem.design.fixed.values():
        if parameter.quantity != "coefficient":
            continue
        e = parameter.equations[0]
        # The posterior of a first stage has selection's equation alone.
        if e < len(posterior.sides) and not posterior.sides[e].observation.has_scale:
            held.add("scale")
    return frozenset(held)


def init(key: Array, sampler: Sampler) -> ChainState:
    """Return a chain's first state. It is random, so that R-hat can tell chains that disagree."""
    posterior = sampler.posterior
    sides = posterior.sides
    n_units = posterior.panel.n_units

    # Each row of uniform numbers serves one part of the state, and has an entry for each equation.
    uniform = jax.random.uniform(key, (7, len(sides)))
    for_effects = uniform[0]
    for_slopes = uniform[1]
    for_noise_sd = uniform[2]
    for_latent = uniform[3]
    for_rho = uniform[4]
    for_noise_law = uniform[5:]

    factors = _first_factors(posterior, for_effects[0], for_slopes, for_noise_sd)
    factors = _completed(factors, posterior, 0.3 + 0.5 * for_effects[-1])
    cuts, latent = _first_latent(posterior, for_latent)
    draws_rho = jnp.array([shapes is not None for shapes in posterior.prior.rho])
    state = ChainState(
        coef=posterior.holding(jnp.zeros_like(posterior.prior.mean)),
        rho=jnp.where(draws_rho, 1.1 * for_rho - 0.4, posterior.prior.held_rho),
        factors=factors._replace(entry=posterior.entry),
        latent=latent,
        lagged=tuple(side.operator.lag(v) for side, v in zip(sides, latent, strict=True)),
        fitted=tuple(jnp.zeros_like(v) for v in latent),
        effects=tuple(jnp.zeros(n_units) for _ in factors.unit),
        steps=jnp.array(0),
        noise=posterior.structure.start(for_noise_law[:, 0], posterior.n_rows),
        cuts=cuts,
    )

    if posterior.entry is not None and n_units:  # their covariance is then drawn given them
        standard_effects = jax.random.normal(jax.random.fold_in(key, 1), (len(sides), n_units))
        effects = small.times(state.factors.unit, list(standard_effects))
        state = state._replace(effects=tuple(effects))

    # The levels' effects start from the normal part of their prior, or at 0 if that has none.
    keys = jax.random.split(key, len(posterior.levels))
    for level_key, levels in zip(keys, posterior.levels, strict=True):
        noise = jax.random.normal(level_key, levels.shape)
        standard = levels.random(noise) * (levels.component is not None)
        state = state._replace(levels=(*state.levels, levels.coloured(standard, state.factors)))
    if state.levels:
        state = sampler.refitted(state)
    return started(normalized(state, posterior), sampler)


def _first_factors(
    posterior: Posterior, for_share: Array, for_slopes: Array, for_noise_sd: Array
) -> Factors:
    """Return starting covariances of ε and μ, from uniform numbers.

    ``for_share`` is one number, for μ's share of the variance. The other two have one for each
    equation, and set the slopes of the later ε on selection's and the own noises' s.d. The unit
    effects are independent, and so are the outcomes' own noises.
    """
    has_units = posterior.panel.n_units > 0
    equations = range(len(posterior.sides))
    unit_share = 0.1 + 0.7 * for_share if has_units else 0.0
    zero = jnp.zeros(())
    sd = jnp.sqrt(1 - unit_share)
    return Factors(
        sd,
        slopes=tuple(for_slopes[1:] - 0.5),
        own=tuple((zero,) * e + (sd * (0.5 + for_noise_sd[e]),) for e in equations[:-1]),
        unit=tuple((zero,) * e + (jnp.sqrt(unit_share),) for e in equations if has_units),
    )


def _first_latent(posterior: Posterior, uniform: Array) -> tuple[Rows, Rows]:
    """Return evenly spaced cuts, and latent values that the data allow at those cuts.

    ``uniform`` has a number for each equation. Unseen rows and padding start at 0.
    """
    sides = posterior.sides
    cuts = tuple(
        (0.5 + uniform[e]) * jnp.arange(1, side.observation.n_cuts + 1)
        for e, side in enumerate(sides)
    )
    if not any(of_equation.size for of_equation in cuts):
        cuts = ()

    latent = []
    for e, side in enumerate(sides):
        observation = side.observation.given(cuts[e] if cuts else ())
        allowed = observation.start(0.01 + 0.98 * uniform[e])
        latent.append(jnp.where(side.real, observation.where_seen(allowed, 0), 0))
    return cuts, tuple(latent)


def started(state: ChainState, sampler: Sampler) -> ChainState:
    """Return the state with each block's first tuning values, and no acceptances counted."""
    for block in sampler.blocks:
        state = block.started(state, sampler)
    return state._replace(accepted=jnp.zeros(len(sampler.blocks)))


def _completed(factors: Factors, posterior: Posterior, size: Array) -> Factors:
    """Return starting factors that also have the model's components and its fixed correlations.

    Each component's effects start independent, with ``size`` times the s.d. of ξ. The unit effects
    start with any fixed correlation. Equations without a scale are brought to a variance of 1
    already, so that no fixed coefficient is rescaled later.
    """
    held = posterior.prior.held_correlations
    if not (held or posterior.components or posterior.held is not None):
        return factors

    # A key is the name of a quantity and the equations that it belongs to.
    values = {key: value for key, (value, _) in describe(factors).items()}
    values |= {("unit_correlation", pair): r for pair, r in held.items()}
    if held:
        values |= {key: 0 * value for key, value in values.items() if key[0] == "error_correlation"}
        # The lasting effects are so small that ε can make up the rest of each correlation.
        size *= jnp.sqrt(1 - jnp.abs(jnp.array([*held.values()])).max()) / 2
        values |= {key: size**2 for key in values if key[0] == "unit_share"}
    for t, component in enumerate(posterior.components):
        values |= {
            (f"loading_{t}", (e, j)): size * np.float64(e == j)
            for e in component.equations
            for j in component.equations
        }

    completed = from_description(values, len(posterior.sides), posterior.components, held)
    return completed.scaled(posterior.shrinkage(completed))


def step(key: Array, state: ChainState, sampler: Sampler) -> tuple[ChainState, ParameterValues]:
    """Advance a chain by one draw, and return its new state and the parameters to record."""

    def cycle(key: Array, state: ChainState, sampler: Sampler) -> ChainState:
        """Run every block once, and add each one's share of acceptances to the state's sums."""
        # Without the barriers XLA would work a block's scalars out again for every row.
        keys = lax.optimization_barrier(jax.random.split(key, len(sampler.blocks)))
        accepted = []
        for j, block in enumerate(sampler.blocks):
            state, info = lax.optimization_barrier(block(keys[j], state, sampler))
            accepted.append(info.accepted)
        return state._replace(accepted=jnp.asarray(state.accepted) + jnp.array(accepted))

    def numbered_cycle(turn: Array, state: ChainState) -> ChainState:
        """Run cycle number ``turn`` of the step, with its own key, and tell the blocks which."""
        return cycle(jax.random.fold_in(key, turn), state, sampler._replace(turn=turn))

    if sampler.cycles is None:
        state = cycle(key, state, sampler)
    else:
        state = lax.fori_loop(0, sampler.cycles, numbered_cycle, state)
    parameters = sampler.posterior.parameters(
        state.coef, state.rho, state.factors, state.noise, state.cuts
    )
    return state._replace(steps=state.steps + 1), parameters


def pool(state: ChainState) -> ChainState:
    """Return the state with the strides and the metric that the chains have tuned between them.

    The strides are the step lengths of the walks in the correlations, and the metric is the
    Hamiltonian move's mass matrix and step. Each becomes its mean over the chains on this device.
    Lengths are averaged in logarithms, in which they are tuned. A stride keeps its own direction.
    """

    def mean_length(lengths: Array) -> Array:
        """Return the geometric mean over the chains."""
        return jnp.exp(batch_mean(jnp.log(lengths)))

    pooled = state
    if len(state.strides):
        strides = jnp.asarray(state.strides)
        pooled = pooled._replace(strides=jnp.sign(strides) * mean_length(jnp.abs(strides)))
    if state.metric is not None:
        metric = batch_mean(state.metric)._replace(step=mean_length(state.metric.step))
        pooled = pooled._replace(metric=metric)
    return pooled


def completion(state: ChainState) -> Completion:
    """Return a state's parameters and completed data, in the form that all samplers share."""
    xi = jnp.stack(state.innovations())
    parameters = state.coef, state.rho, state.factors, state.noise
    return Completion(*parameters, state.latent, xi, state.levels, state.cuts)


def inspect(key: Array, state: ChainState, sampler: Sampler) -> Discrepancy:
    """Return what the state says of the model's errors, for the checks of their law."""
    return discrepancy(key, sampler.posterior, completion(state))
