"""The Gibbs sampler: a list of blocks, chosen from the model's equations."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array, lax

from spsel._utils.compiling import Program
from spsel.mcmc.blocks.coefficients import Coefficients, plan_coefficients
from spsel.mcmc.blocks.covariance import Covariance, normalized
from spsel.mcmc.blocks.interweaving import plan_interweaving
from spsel.mcmc.blocks.latent import Latent
from spsel.mcmc.blocks.noise import OwnNoise
from spsel.mcmc.blocks.persistence import Persistence
from spsel.mcmc.blocks.ridge import Ridge
from spsel.mcmc.blocks.shifts import plan_shifts
from spsel.mcmc.blocks.slope import Slope
from spsel.mcmc.blocks.unit_effects import DetachEffects, DrawEffects
from spsel.mcmc.regression import build_regressors
from spsel.mcmc.state import Block, Regressors, Sampler, State
from spsel.model.discrepancy import Completion, Discrepancy, discrepancy
from spsel.model.errors import Noise
from spsel.model.factors import Factors
from spsel.model.parameters import ParameterValues
from spsel.model.posterior import Posterior
from spsel.model.problem import Problem


@Program
def _precompute(posterior: Posterior) -> tuple[Regressors, Coefficients]:
    regressors = build_regressors(posterior)
    return regressors, plan_coefficients(posterior, regressors)


def build_sampler(posterior: Posterior, problem: Problem) -> Sampler:
    """Collapsed, over-relaxed updates of the parameters, then each equation's latent values."""
    regressors, coefficients = _precompute(posterior)
    panel, weaving, (heavy, variance, serial) = (
        bool(posterior.panel.n_units),
        None,
        posterior.structure,
    )
    ideal = heavy is None and variance is None and serial is None
    cycles = _cycles(posterior) if ideal and not panel else 1
    coefficients = replace(coefficients, rarely=cycles > 1)
    blocks: list[Block | None] = [coefficients, Covariance() if problem.sides[1:] else None]
    if panel:
        weaving = plan_interweaving(problem) if ideal else None
        blocks = [DetachEffects(), *blocks, serial and Persistence(), weaving, DrawEffects()]
    blocks.append(None if heavy is None and variance is None else OwnNoise())
    for e, side in enumerate(posterior.sides):
        if not side.observation.is_latent:
            continue
        blocks.append(Slope(e) if side.sign is None else None)
        # On a network that changes, a shift moves ε, and takes it to be ideal.
        fixed = problem.layout.layers > 1 or posterior.prior.rho[e] is None
        blocks += [plan_shifts(problem, e) if panel and (ideal or fixed) else None, Latent(e, True)]
        # A continuous outcome alone mixes as well without it, for the time that it takes.
        carried = e == 0 and (
            problem.sides[2:] or (problem.sides[1:] and problem.design.system.binary)
        )
        blocks.append(Ridge() if carried else None)
    # Interweaving costs several cycles, and leaves rho to them: a step with it has two.
    cycles += weaving is not None and bool(weaving.useful)
    looped = None if weaving is None and cycles == 1 else jax.device_put(cycles)
    return Sampler(posterior, regressors, tuple(filter(None, blocks)), looped)


def _cycles(posterior: Posterior) -> int:
    """With many coefficients, a draw of rho costs several cycles without it, and mixes sooner."""
    spatial = any(shapes is not None for shapes in posterior.prior.rho)
    count = min(max((len(posterior.prior.mean) + 2) // 10, 1), 6)
    return count if spatial and posterior.sides[1:] else 1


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
    latent = tuple(
        jnp.where(side.real, side.observation.where_seen(side.observation.start(u[3, e]), 0), 0)
        for e, side in enumerate(sides)
    )
    noise, (heavy, variance, serial) = Noise(), posterior.structure
    if heavy is not None:
        noise = noise._replace(df=4 + 16 * u[5, 0], mixing=jnp.ones(posterior.n_rows))
    if variance is not None:
        noise = noise._replace(slopes=jnp.zeros(variance.shape[1]))
    state = State(
        jnp.zeros_like(posterior.prior.mean),
        jnp.where(spatial, 1.1 * u[4] - 0.4, 0.0),
        factors,
        latent,
        tuple(side.operator.lag(own) for side, own in zip(sides, latent, strict=True)),
        tuple(jnp.zeros_like(own) for own in latent),
        tuple(jnp.zeros(units) for _ in factors.unit),
        jnp.array(0),
        noise if serial is None else noise._replace(phi=0.7 * u[6, 0] - 0.1),
        jnp.full(len(sides) * (len(sides) - 1) // 2, 3 / posterior.n_rows**0.5),
    )
    return normalized(state, posterior)


def step(key: Array, state: State, sampler: Sampler) -> tuple[State, ParameterValues]:
    def cycle(key: Array, state: State, sampler: Sampler) -> State:
        # Without the barriers XLA would work a block's scalars out again for every row.
        keys = lax.optimization_barrier(jax.random.split(key, len(sampler.blocks)))
        for j, block in enumerate(sampler.blocks):
            state = lax.optimization_barrier(block(keys[j], state, sampler))
        return state

    def turn(j: Array, state: State) -> State:
        return cycle(jax.random.fold_in(key, j), state, sampler._replace(turn=j))

    if sampler.cycles is None:
        state = cycle(key, state, sampler)
    else:
        state = lax.fori_loop(0, sampler.cycles, turn, state)
    parameters = sampler.posterior.parameters(state.coef, state.rho, state.factors, state.noise)
    return state._replace(steps=state.steps + 1), parameters


def completion(state: State) -> Completion:
    xi = jnp.stack(state.innovations())
    return Completion(state.coef, state.rho, state.factors, state.noise, state.latent, xi)


def glance(key: Array, state: State, sampler: Sampler) -> Discrepancy:
    return discrepancy(key, sampler.posterior, completion(state))
