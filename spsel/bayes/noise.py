"""Errors that are serially correlated, unequal or heavy-tailed: their parameters and priors.

A later equation's ε is a multiple of selection's, plus its *own noise*. A variance formula and
heavy tails give that noise a *weight* in each row, which is its precision over the average one.
Heavy tails are normal given a row's mixing variable λ. With serial correlation, each unit's ε is an
AR(1) process with the coefficient phi. *Ideal* errors have none of the three.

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

EXCESS_DF = (2.0, 0.1)  # the shape and the rate of the gamma prior on df - 2
VARIANCE_SD = 1.0  # the prior s.d. of the log variance, in each direction that its terms move it
# The degrees of freedom and the scale of the t prior that replaces that one under ``shrink``. A
# row's variance then moves by about a quarter for each s.d. of a term, unless the data insist.
SHRUNK_VARIANCE = (3.0, 0.2)


class Serial(NamedTuple):
    """The order in time of each unit's rows, which form a ring: the last precedes the first."""

    previous: Array | None  # (rows,) each row's previous row; None where a unit's rows lie in order
    following: Array | None  # (rows,) each row's next row; None likewise
    gaps: Array  # the distinct numbers of periods since a previous row, after the 0 of a first row
    gap: Array  # (rows,) each row's place in ``gaps``
    colours: Array  # (colours, rows) bool; no unit's successive rows share one


class Noise(NamedTuple):
    """The values of a `NoiseStructure`'s parameters. Each is None where the structure lacks it."""

    df: Array | None = None  # the degrees of freedom of heavy tails
    mixing: Array | None = None  # (rows,) λ ~ Gamma(df / 2, df / 2)
    slopes: Array | None = None  # of the log variance, on the whitened terms
    phi: Array | None = None  # the AR(1) coefficient


@pytree
class NoiseStructure:
    """The ways in which the model lets its errors depart from the ideal. The default has none."""

    heavy: bool = static(default=False)  # whether the own noise follows a t distribution
    variance: Array | None = None  # (rows, terms) the variance formula, centred and whitened
    serial: Serial | None = None
    to_user: Array | None = None  # (1 + terms, terms) from the slopes to the user's coefficients
    sizes: Array | None = None  # (outcomes,) what each left side was divided by
    shrink: bool = static(default=False)  # whether the variance's slopes have the tighter prior

    @property
    def is_unequal(self) -> bool:
        """Whether the rows have a `weight`."""
        return self.heavy or self.variance is not None

    @property
    def is_ideal(self) -> bool:
        """Whether the errors are normal, of equal variance, and serially independent."""
        return not self.is_unequal and self.serial is None

    def weight(self, noise: Noise) -> Array | None:
        """Return each row's precision of the own noise over the average, or None if all are 1."""
        weights = []
        if self.variance is not None and noise.slopes is not None:
            weights.append(jnp.exp(-log_spread(self.variance, noise.slopes)))
        if noise.df is not None and noise.mixing is not None:
            weights.append(noise.mixing * noise.df / (noise.df - 2))
        return math.prod(weights[1:], start=weights[0]) if weights else None

    def priors(self) -> dict[str, dist.Distribution]:
        """Return the priors of those parameters that the structure has, by name.

        ``"excess_df"`` is df - 2 (after Juárez and Steel 2010), ``"variance"`` the slopes of the
        whitened variance terms, and ``"phi"`` the AR(1) coefficient.
        """
        priors = {}
        if self.heavy:
            priors["excess_df"] = dist.Gamma(*EXCESS_DF, validate_args=False)
        if self.variance is not None:
            slopes: dist.Distribution = dist.Normal(0.0, VARIANCE_SD, validate_args=False)
            if self.shrink:
                df, scale = SHRUNK_VARIANCE
                slopes = dist.StudentT(df, 0.0, scale, validate_args=False)
            priors["variance"] = slopes.expand(self.variance.shape[1:]).to_event()
        if self.serial is not None:
            priors["phi"] = dist.Uniform(-RHO_MAX, RHO_MAX, validate_args=False)
        return priors

    def start(self, uniform: Array, rows: int) -> Noise:
        """Return a Gibbs chain's starting values, from two uniform random numbers.

        df starts between 4 and 20, phi between -0.1 and 0.6, the slopes at 0 and each λ at 1.
        """
        noise = Noise(4 + 16 * uniform[0], jnp.ones(rows)) if self.heavy else Noise()
        if self.variance is not None:
            noise = noise._replace(slopes=jnp.zeros(self.variance.shape[1]))
        return noise if self.serial is None else noise._replace(phi=0.7 * uniform[1] - 0.1)

    def sampled(self, prefix: str, rows: int) -> Noise:
        """Sample the parameters in a NumPyro model, at sites whose names start with ``prefix``."""
        priors = self.priors().items()
        drawn = {name: jnp.asarray(numpyro.sample(prefix + name, prior)) for name, prior in priors}
        noise = Noise(slopes=drawn.get("variance"), phi=drawn.get("phi"))
        if not self.heavy:
            return noise

        # In units of its prior spread, log λ makes no funnel with df.
        df = 2 + drawn["excess_df"]
        flat = dist.ImproperUniform(dist.constraints.real, (), (rows,))
        log_mixing = jnp.sqrt(2 / df) * numpyro.sample(prefix + "mixing", flat)
        mixing_prior = dist.Gamma(df / 2, df / 2)
        mixing = jnp.exp(log_mixing)
        log_prior = mixing_prior.log_prob(mixing)
        numpyro.factor(prefix + "mixing_prior", (log_prior + log_mixing - jnp.log(df) / 2).sum())
        return noise._replace(df=df, mixing=mixing)

    def reported(self, noise: Noise, factors: Factors) -> Array:
        """Return the parameters in the user's units, and in the order of `Errors.labels`.

        That is df, phi, each later equation's intercept in the log variance, and the slopes there.
        """
        values = [jnp.zeros(0), *(value for value in (noise.df, noise.phi) if value is not None)]
        if self.variance is not None and noise.slopes is not None:
            on_device = jnp.stack([small.dot(row, row) for row in factors.own])
            noise_variances = on_device * jnp.square(self.sizes)  # type: ignore[arg-type]
            coef = jnp.asarray(self.to_user) @ noise.slopes  # of the intercept, then of the terms
            level = log_spread(self.variance, noise.slopes).mean() + coef[0]
            values += [jnp.log(noise_variances) + level, coef[1:]]
        return jnp.hstack(values)


def build_structure(problem: Problem, by_unit: bool) -> NoiseStructure:
    """Build the `NoiseStructure` that the design's ``errors`` ask for.

    ``by_unit`` says whether the `Panel` knows its units, as it does where it holds their effects.
    """
    design = problem.design
    order = problem.layout.order
    errors = design.errors

    variance = None
    to_user = None
    sizes = None
    if design.variance is not None:
        columns = np.column_stack([np.ones(len(order)), design.variance.columns])
        to_user = whitening(columns)[:, 1:]
        variance = columns[order] @ to_user
        sizes = np.array([scale.response for scale in problem.units.scales[1:]])

    serial = None
    if errors is not None and errors.serial and design.index.ticks is not None:
        serial = _build_serial(problem, design.index.ticks, by_unit)

    heavy = errors is not None and errors.tails == "t"
    shrink = errors is not None and bool(errors.shrink)
    on_device = jax.device_put((variance, serial, to_user, sizes))
    return replace(NoiseStructure(heavy, *on_device), shrink=shrink)


def _build_serial(problem: Problem, ticks: np.ndarray, by_unit: bool) -> Serial:
    """Build the `Serial` of the device's rows, where ``ticks`` is each period's place in time."""
    order = problem.layout.order
    n_periods = problem.design.index.n_periods
    period = problem.design.index.period[order]
    previous, gap = succession(problem.unit, period, ticks)

    # Colour the periods in turn, each unlike those that hold the previous row of one of its rows.
    follows = np.zeros((n_periods, n_periods), bool)
    follows[period[gap > 0], period[previous[gap > 0]]] = True
    colour = np.full(n_periods, -1)
    for t in np.argsort(ticks):
        colour[t] = min(set(range(n_periods)) - set(colour[follows[t]]))
    colours = colour[period] == np.unique(colour)[:, None]

    # Where each unit's rows lie together and in order, a roll finds the previous one.
    rolled = np.roll(np.arange(len(order)).reshape(-1, problem.layout.layers), 1, 1).ravel()
    is_in_order = by_unit and (previous == rolled).all()
    rings = (None, None) if is_in_order else (previous, np.argsort(previous))
    gaps, gap_place = np.unique(gap, return_inverse=True)
    return Serial(*jax.device_put((*rings, gaps, gap_place, colours)))


def log_spread(variance: Array, slopes: Array) -> Array:
    """Return the log of each row's variance over the average, from the (rows, terms) formula."""
    index = variance @ slopes
    return index - jax.nn.logsumexp(index) + np.log(len(index))
