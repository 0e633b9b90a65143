"""Errors that are serially correlated, unequal or heavy-tailed: their parameters and priors.

The weights are scaled so that Σ_ε stays the average covariance, which leaves its prior, the
reported parameters and the predictions as they are.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from spsel._utils.pytrees import pytree, static
from spsel.algebra import small
from spsel.algebra.logdet import RHO_MAX
from spsel.bayes.factors import Factors
from spsel.model.problem import Problem, whitening
from spsel.panel.periods import succession

EXCESS_DF = (2.0, 0.1)  # the shape and the rate of a gamma prior
VARIANCE_SD = 1.0  # of the log variance, in each direction that its terms move it
# The degrees of freedom and the scale of the t prior that replaces that one under ``shrink``. A
# row's variance then moves by about a quarter for each s.d. of a term, unless the data insist.
SHRUNK_VARIANCE = (3.0, 0.2)


class Serial(NamedTuple):
    previous: Array | None  # (rows,) in a ring by unit; None where a unit's rows follow in order
    following: Array | None
    gaps: Array  # the distinct ones, after the 0 of a first row
    gap: Array  # (rows,) into those
    colours: Array  # (colours, rows) bool; no unit's successive rows share one


class Noise(NamedTuple):
    """The parameters of a `Structure`, each None where that lacks it."""

    df: Array | None = None
    mixing: Array | None = None  # (rows,) λ ~ Gamma(df / 2, df / 2)
    slopes: Array | None = None  # of the log variance
    phi: Array | None = None


@pytree
class Structure:
    """What the model allows of its errors. The defaults are the ideal."""

    heavy: bool = static(default=False)
    variance: Array | None = None  # (rows, terms) centred and whitened
    serial: Serial | None = None
    to_user: Array | None = None  # (1 + terms, terms) from the slopes to the user's coefficients
    sizes: Array | None = None  # (outcomes,) what each left side was divided by
    shrink: bool = static(default=False)  # whether the variance's slopes have the tighter prior

    @property
    def is_unequal(self) -> bool:
        """Whether there is a `weight`."""
        return self.heavy or self.variance is not None

    @property
    def is_ideal(self) -> bool:
        return not self.is_unequal and self.serial is None

    def weight(self, noise: Noise) -> Array | None:
        """Each row's precision of the own noise, over the average."""
        found = []
        if self.variance is not None and noise.slopes is not None:
            found.append(jnp.exp(-log_spread(self.variance, noise.slopes)))
        if noise.df is not None and noise.mixing is not None:
            found.append(noise.mixing * noise.df / (noise.df - 2))
        return math.prod(found[1:], start=found[0]) if found else None

    def priors(self) -> dict[str, dist.Distribution]:
        """Of df - 2 (after Juárez and Steel 2010), of the whitened variance terms, and of phi."""
        found = {}
        if self.heavy:
            found["excess_df"] = dist.Gamma(*EXCESS_DF, validate_args=False)
        if self.variance is not None:
            slopes: dist.Distribution = dist.Normal(0.0, VARIANCE_SD, validate_args=False)
            if self.shrink:
                df, scale = SHRUNK_VARIANCE
                slopes = dist.StudentT(df, 0.0, scale, validate_args=False)
            found["variance"] = slopes.expand(self.variance.shape[1:]).to_event()
        if self.serial is not None:
            found["phi"] = dist.Uniform(-RHO_MAX, RHO_MAX, validate_args=False)
        return found

    def start(self, uniform: Array, rows: int) -> Noise:
        """For a Gibbs chain, from two uniform numbers."""
        noise = Noise(4 + 16 * uniform[0], jnp.ones(rows)) if self.heavy else Noise()
        if self.variance is not None:
            noise = noise._replace(slopes=jnp.zeros(self.variance.shape[1]))
        return noise if self.serial is None else noise._replace(phi=0.7 * uniform[1] - 0.1)

    def sampled(self, prefix: str, rows: int) -> Noise:
        """As sites of a NumPyro model."""
        priors = self.priors().items()
        drawn = {name: jnp.asarray(numpyro.sample(prefix + name, prior)) for name, prior in priors}
        noise = Noise(slopes=drawn.get("variance"), phi=drawn.get("phi"))
        if not self.heavy:
            return noise
        # In units of its prior spread, log λ makes no funnel with df.
        df, flat = 2 + drawn["excess_df"], dist.ImproperUniform(dist.constraints.real, (), (rows,))
        log_mixing = jnp.sqrt(2 / df) * numpyro.sample(prefix + "mixing", flat)
        prior = dist.Gamma(df / 2, df / 2).log_prob(mixing := jnp.exp(log_mixing))
        numpyro.factor(prefix + "mixing_prior", (prior + log_mixing - jnp.log(df) / 2).sum())
        return noise._replace(df=df, mixing=mixing)

    def reported(self, noise: Noise, factors: Factors) -> Array:
        """In the user's units, and in the order of `Errors.labels`."""
        found = [jnp.zeros(0), *(x for x in (noise.df, noise.phi) if x is not None)]
        if self.variance is not None and noise.slopes is not None:
            own = jnp.stack([small.dot(row, row) for row in factors.own]) * jnp.square(self.sizes)  # type: ignore[arg-type]
            terms = jnp.asarray(self.to_user) @ noise.slopes
            level = log_spread(self.variance, noise.slopes).mean() + terms[0]
            found += [jnp.log(own) + level, terms[1:]]
        return jnp.hstack(found)


def build_structure(problem: Problem, by_unit: bool) -> Structure:
    """``by_unit``: whether the panel knows its units, as it does where it holds their effects."""
    design, order, errors = problem.design, problem.layout.order, problem.design.errors
    variance, serial, to_user, sizes = None, None, None, None
    if design.variance is not None:
        columns = np.column_stack([np.ones(len(order)), design.variance.columns])
        to_user = whitening(columns)[:, 1:]
        variance = columns[order] @ to_user
        sizes = np.array([scale.response for scale in problem.units.scales[1:]])
    if errors is not None and errors.serial and design.index.ticks is not None:
        period = design.index.period[order]
        previous, gap = succession(problem.unit, period, design.index.ticks)
        linked = np.zeros((design.index.n_periods,) * 2, bool)
        linked[period[gap > 0], period[previous[gap > 0]]] = True
        colour = np.full(design.index.n_periods, -1)
        for t in np.argsort(design.index.ticks):
            colour[t] = min(set(range(design.index.n_periods)) - set(colour[linked[t]]))
        rolled = np.roll(np.arange(len(order)).reshape(-1, problem.layout.layers), 1, 1).ravel()
        in_turn = by_unit and (previous == rolled).all()
        rings = (None, None) if in_turn else (previous, np.argsort(previous))
        colours = colour[period] == np.unique(colour)[:, None]
        serial = Serial(*jax.device_put((*rings, *np.unique(gap, return_inverse=True), colours)))
    heavy = errors is not None and errors.tails == "t"
    shrink = errors is not None and bool(errors.shrink)
    on_device = jax.device_put((variance, serial, to_user, sizes))
    return replace(Structure(heavy, *on_device), shrink=shrink)


def log_spread(variance: Array, slopes: Array) -> Array:
    """The log of each row's variance over the average."""
    index = variance @ slopes
    return index - jax.nn.logsumexp(index) + np.log(len(index))
