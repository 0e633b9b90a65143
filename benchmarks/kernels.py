"""Two yardsticks for `benchmarks.speed`: the sweep alone, and a plain NUTS model."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array, lax
from numpyro.infer import MCMC, NUTS
from scipy import sparse

from benchmarks.common import Clock
from spsel._utils.batching import as_key, key_data
from spsel._utils.compiling import Program
from spsel.bayes.samplers.diagnostics import effective_size
from spsel.bayes.samplers.sweep import sweep
from spsel.design.design import Design
from spsel.model.problem import Side, build_problem

CHAINS, SWEEPS = 4, 100


def sweep_cost(design: Design) -> dict[str, float]:
    """CPU nanoseconds a site."""
    side = build_problem(design).sides[0]
    start = jnp.tile(side.observation.sign, (CHAINS, 1))
    words = key_data(0, 0, SWEEPS * CHAINS).reshape(SWEEPS, CHAINS, 2)

    def cost(relaxed: bool) -> float:
        def run(latent: Array, words: Array, side: Side) -> Array:
            def move(own: Array, x: Array) -> Array:
                given = 0.5 + x[0] / 1000, x / 10, 1.0, side.observation  # a rho for each
                return sweep(as_key(own), side.operator, x, *given, relaxed=relaxed)[0]

            return lax.scan(lambda x, own: (jax.vmap(move)(own, x), None), latent, words)[0]

        program, seconds = Program(run), []
        for _ in range(10):
            clock = Clock()
            program(start, words, side).block_until_ready()
            seconds.append(clock.read()["cpu"])
        return 1e9 * min(seconds) / (SWEEPS * start.size)

    return {"plain": cost(False), "over-relaxed": cost(True)}


def plain_nuts(design: Design) -> dict[str, float]:
    """The first stage as one would write it in NumPyro: 1,000 + 500 draws, with compilation."""
    x, means, units = design.selection.columns, design.selection.means, design.index.n_units
    w = sparse.csr_array(design.selection.weights)[:units, :units].toarray()
    eigenvalues, sign = np.linalg.eigvalsh(w), np.where(design.system.selected, 1.0, -1.0)

    def model() -> None:
        beta = numpyro.sample("beta", dist.Normal(0, 10).expand([x.shape[1]]))
        delta = numpyro.sample("delta", dist.Normal(0, 10).expand([means.shape[1]]))
        rho = numpyro.sample("rho", dist.Uniform(-0.999, 0.999))
        size = numpyro.sample(
            "size", dist.ImproperUniform(dist.constraints.positive, (), (len(x),))
        )
        error = (sign * size - x @ beta).reshape(-1, units)
        innovation = (error - rho * error @ w.T).ravel() - means @ delta
        log_det = design.index.n_periods * jnp.log1p(-rho * eigenvalues).sum()
        numpyro.factor("latent", log_det - innovation @ innovation / 2)

    clock, mcmc = Clock(), MCMC(NUTS(model), num_warmup=500, num_samples=1000, progress_bar=False)
    mcmc.run(jax.random.key(0))
    draws = np.column_stack([mcmc.get_samples()[name] for name in ("beta", "delta", "rho")])
    return {"rate": effective_size(draws[None]).min() / clock.read()["cpu"]}
