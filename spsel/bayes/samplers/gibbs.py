"""The Gibbs sampler: a list of blocks, chosen from the model's equations."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spsel._utils.compiling import Program
from spsel.bayes.discrepancy import Completion, Discrepancy, discrepancy
from spsel.bayes.factors import Factors, describe, from_description
from spsel.bayes.posterior import Posterior
from spsel.bayes.samplers.blocks import coefficients
from spsel.bayes.samplers.blocks.covariance import Covariance, HeldCovariance, normalized
from spsel.bayes.samplers.blocks.cuts import Cuts
from spsel.bayes.samplers.blocks.interweaving import Interweaving
from spsel.bayes.samplers.blocks.joint_hamiltonian import Carrying
from spsel.bayes.samplers.blocks.latent import LatentSweep
from spsel.bayes.samplers.blocks.levels import LevelEffects, Loadings
from spsel.bayes.samplers.blocks.noise import OwnNoise
from spsel.bayes.samplers.blocks.persistence import Persistence
from spsel.bayes.samplers.blocks.ridge import Ridge
from spsel.bayes.samplers.blocks.shifts import UnitShifts
from spsel.bayes.samplers.blocks.slope import Slope
from spsel.bayes.samplers.blocks.unit_effects import DetachEffects, DrawEffects
from spsel.bayes.samplers.regression import build_regressors
from spsel.bayes.samplers.state import Block, Context, Sampler, State
from spsel.model.parameters import ParameterValues
from spsel.model.problem import Problem

# In the order in which they run. Between the first and `DrawEffects`, μ is integrated out.
SHARED: tuple[type[Block], ...] = (
    DetachEffects,
    coefficients.Coefficients,
    Covariance,
    HeldCovariance,
    Persistence,
    Interweaving,
    DrawEffects,
    LevelEffects,
    Loadings,
    Carrying,
    OwnNoise,
)
BY_EQUATION: tuple[type[Block], ...] = (Slope, UnitShifts, LatentSweep, Cuts, Ridge)

_regressors = Program(build_regressors)


def build_sampler(posterior: Posterior, problem: Problem) -> Sampler:
    """The blocks that apply, and that move nothing which is fixed."""
    context = Context(problem, posterior, _regressors(posterior), _held(posterior, problem))
    kinds = [(kind, 0) for kind in SHARED]
    kinds += [(kind, e) for e in range(len(posterior.sides)) for kind in BY_EQUATION]
    planned = (kind.plan(context, e) for kind, e in kinds if not kind.moves & context.held)
    blocks = tuple(filter(None, planned))
    # Interweaving costs several cycles, and leaves rho to them: a step with it has two.
    weaving = [bool(block.useful) for block in blocks if isinstance(block, Interweaving)]
    cycles = coefficients.cycles(posterior) + sum(weaving)
    looped = jax.device_put(cycles) if weaving or cycles > 1 else None
    return Sampler(posterior, context.regressors, blocks, looped)


def _held(posterior: Posterior, problem: Problem) -> frozenset[str]:
    """A coefficient that is fixed where the data show no scale also fixes that scale."""
    fixed = (x for x in problem.design.fixed.values() if x.quantity == "coefficient")
    sides = [side for x in fixed for side in posterior.sides[x.equations[0] :][:1]]
    scale = any(not side.observation.has_scale for side in sides)
    return frozenset(["correlation"] * bool(posterior.prior.held_correlations) + ["scale"] * scale)


def init(key: Array, sampler: Sampler) -> State:
    """Starts that differ between chains, so that R-hat can tell."""
    posterior, sides = sampler.posterior, sampler.posterior.sides
    units, u = posterior.panel.n_units, jax.random.uniform(key, (7, len(sides)))
    spatial = jnp.array([shapes is not None for shapes in posterior.prior.rho])
    share, zero = (0.1 + 0.7 * u[0, 0] if units else 0.0), jnp.zeros(())
    sd, rows = jnp.sqrt(1 - share), range(len(sides))
    factors = Factors(
        sd,
        tuple(u[1, 1:] - 0.5),
        tuple((zero,) * e + (sd * (0.5 + u[2, e]),) for e in rows[:-1]),
        tuple((zero,) * e + (jnp.sqrt(share),) for e in rows if units),
    )
    cuts = tuple(
        (0.5 + u[3, e]) * jnp.arange(1, x.observation.n_cuts + 1) for e, x in enumerate(sides)
    )
    cuts = cuts if any(own.size for own in cuts) else ()
    seen = [side.observation.given(cuts[e] if cuts else ()) for e, side in enumerate(sides)]
    latent = tuple(
        jnp.where(side.real, own.where_seen(own.start(0.01 + 0.98 * u[3, e]), 0), 0)
        for e, (side, own) in enumerate(zip(sides, seen, strict=True))
    )
    state = State(
        posterior.holding(jnp.zeros_like(posterior.prior.mean)),
        jnp.where(spatial, 1.1 * u[4] - 0.4, posterior.prior.held_rho),
        _completed(factors, posterior, 0.3 + 0.5 * u[0, -1]),
        latent,
        tuple(side.operator.lag(own) for side, own in zip(sides, latent, strict=True)),
        tuple(jnp.zeros_like(own) for own in latent),
        tuple(jnp.zeros(units) for _ in factors.unit),
        jnp.array(0),
        posterior.structure.start(u[5:, 0], posterior.n_rows),
        cuts=cuts,
    )
    keys = jax.random.split(key, len(posterior.levels))
    for own, levels in zip(keys, posterior.levels, strict=True):
        z = levels.random(jax.random.normal(own, levels.shape)) * (levels.component is not None)
        state = state._replace(levels=(*state.levels, levels.coloured(z, state.factors)))
    return started(
        normalized(sampler.refitted(state) if state.levels else state, posterior), sampler
    )


def started(state: State, sampler: Sampler) -> State:
    for block in sampler.blocks:
        state = block.started(state, sampler)
    return state._replace(accepted=jnp.zeros(len(sampler.blocks)))


def _completed(factors: Factors, posterior: Posterior, size: Array) -> Factors:
    """With the components, and scaled already. Lasting effects start with any fixed correlation."""
    held, count = posterior.prior.held_correlations, len(posterior.sides)
    if not (held or posterior.components or posterior.held is not None):
        return factors
    values = {key: value for key, (value, _) in describe(factors).items()}
    values |= {("unit_correlation", pair): r for pair, r in held.items()}
    values |= {key: 0 * x for key, x in values.items() if key[0] == "error_correlation" and held}
    if held:  # so small that ε can make up the rest
        size *= jnp.sqrt(1 - jnp.abs(jnp.array([*held.values()])).max()) / 2
        values |= {key: size**2 for key in values if key[0] == "unit_share"}
    for t, each in enumerate(posterior.components):
        own = each.equations
        values |= {(f"loading_{t}", (e, j)): size * np.float64(e == j) for e in own for j in own}
    found = from_description(values, count, posterior.components, held)
    return found.scaled(posterior.shrinkage(found))


def step(key: Array, state: State, sampler: Sampler) -> tuple[State, ParameterValues]:
    def cycle(key: Array, state: State, sampler: Sampler) -> State:
        # Without the barriers XLA would work a block's scalars out again for every row.
        keys = lax.optimization_barrier(jax.random.split(key, len(sampler.blocks)))
        accepted = []
        for j, block in enumerate(sampler.blocks):
            state, info = lax.optimization_barrier(block(keys[j], state, sampler))
            accepted.append(info.accepted)
        return state._replace(accepted=jnp.asarray(state.accepted) + jnp.array(accepted))

    def turn(j: Array, state: State) -> State:
        return cycle(jax.random.fold_in(key, j), state, sampler._replace(turn=j))

    if sampler.cycles is None:
        state = cycle(key, state, sampler)
    else:
        state = lax.fori_loop(0, sampler.cycles, turn, state)
    given = state.coef, state.rho, state.factors, state.noise, state.cuts
    parameters = sampler.posterior.parameters(*given)
    return state._replace(steps=state.steps + 1), parameters


def completion(state: State) -> Completion:
    xi = jnp.stack(state.innovations())
    parameters = state.coef, state.rho, state.factors, state.noise
    return Completion(*parameters, state.latent, xi, state.levels, state.cuts)


def inspect(key: Array, state: State, sampler: Sampler) -> Discrepancy:
    return discrepancy(key, sampler.posterior, completion(state))
