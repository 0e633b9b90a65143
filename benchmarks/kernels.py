"""Two yardsticks for `benchmarks.speed`: the sweep alone, and a plain NUTS model."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array, lax
from numpyro.infer import MCMC, NUTS
from scipy import sparse

from benchmarks import harness
from benchmarks.common import Clock
from spsel._utils.batching import as_key, key_data
from spsel._utils.compiling import Program
from spsel.bayes.samplers.diagnostics import effective_size
from spsel.bayes.samplers.sweep import sweep
from spsel.design.design import Design
from spsel.model.problem import Side, build_problem

CHAINS = 4
SWEEPS = 100


def sweep_cost(design: Design) -> dict[str, float]:
    """Return the CPU nanoseconds in which a sweep draws one latent value, for both its kinds."""
    side = build_problem(design).sides[0]
    start = jnp.tile(side.observation.sign, (CHAINS, 1))
    words = key_data(0, 0, SWEEPS * CHAINS).reshape(SWEEPS, CHAINS, 2)

    def cost(relaxed: bool) -> float:
        def run(latent: Array, words: Array, side: Side) -> Array:
            def move(key_words: Array, values: Array) -> Array:
                rho = 0.5 + values[0] / 1000  # one for each chain, as in the sampler
                given = (rho, values / 10, 1.0, side.observation)
                return sweep(as_key(key_words), side.operator, values, *given, relaxed=relaxed)[0]

            def move_chains(values: Array, key_words: Array) -> tuple[Array, None]:
                return jax.vmap(move)(key_words, values), None

            return lax.scan(move_chains, latent, words)[0]

        program = Program(run)
        seconds = [
            harness.timed(lambda: program(start, words, side).block_until_ready())["cpu"]
            for _ in range(10)
        ]
        return 1e9 * min(seconds) / (SWEEPS * start.size)

    return {"plain": cost(False), "over-relaxed": cost(True)}


def plain_nuts(design: Design) -> dict[str, float]:
    """Return the effective draws a CPU second of the first stage as one would write it in NumPyro.

    It makes 1,000 + 500 draws, and its time includes compilation.
    """
    x = design.selection.columns
    means = design.selection.means
    units = design.index.n_units
    w = sparse.csr_array(design.selection.weights)[:units, :units].toarray()
    eigenvalues = np.linalg.eigvalsh(w)
    sign = np.where(design.system.selected, 1.0, -1.0)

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

    clock = Clock()
    mcmc = MCMC(NUTS(model), num_warmup=500, num_samples=1000, progress_bar=False)
    mcmc.run(jax.random.key(0))
    draws = np.column_stack([mcmc.get_samples()[name] for name in ("beta", "delta", "rho")])
    return {"rate": effective_size(draws[None]).min() / clock.read()["cpu"]}
