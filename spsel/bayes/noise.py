"""Errors that are serially correlated, unequal or heavy-tailed: their parameters and priors.

A later equation's ε is a multiple of selection's, plus its *own noise*. A variance formula and
heavy tails give that noise a *weight* in each row, which is its precision over the average one.
Skewness also gives it an *offset*, which is its mean over its average s.d. The tails and the
skewness are those of an `ErrorLaw`. With serial correlation, each unit's ε is an AR(1) process with
the coefficient phi. *Ideal* errors have none of these.

The weights are scaled so that Σ_ε stays the average covariance, which leaves its prior, the
reported parameters and the predictions as they are.

The *factors* are the Cholesky factors of the errors' and the effects' covariances. Σ_ε is the
covariance of ε across the equations. A `Noise` holds the current values of the parameters: the
law's own, its latent variables in each row, phi, and the ``slopes`` of the log variance on the
formula's terms.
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
from spsel.design.errors import Errors
from spsel.families.error_laws import ErrorLaw, Noise, Normal
from spsel.model.problem import Problem, whitening
from spsel.panel.periods import succession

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
    # (colours, rows) bool: a split of the periods into sets, the colours, such that no set holds
    # two successive rows of a unit. A set's errors are independent given the other sets'.
    colours: Array


@pytree
class NoiseStructure:
    """The ways in which the model lets its errors depart from the ideal. The default has none."""

    law: ErrorLaw = static(default=Normal())  # of the own noise
    variance: Array | None = None  # (rows, terms) the variance formula, centred and whitened
    serial: Serial | None = None
    to_user: Array | None = None  # (1 + terms, terms) from the slopes to the user's coefficients
    sizes: Array | None = None  # (outcomes,) what each left side was divided by
    shrink: bool = static(default=False)  # whether the variance's slopes have the tighter prior

    @property
    def heavy(self) -> bool:
        """Whether the own noise has heavy tails, as it does under a law that weights the rows."""
        return self.law.is_mixture

    @property
    def is_unequal(self) -> bool:
        """Whether the rows have a `weight`."""
        return self.heavy or self.law.is_skewed or self.variance is not None

    @property
    def is_ideal(self) -> bool:
        """Whether the errors are normal, of equal variance, and serially independent."""
        return not self.is_unequal and self.serial is None

    def weight(self, noise: Noise) -> Array | None:
        """Return each row's precision of the own noise over the average, or None if all are 1."""
        weights = []
        if self.variance is not None and noise.slopes is not None:
            weights.append(jnp.exp(-log_spread(self.variance, noise.slopes)))
        of_law = self.law.weight(noise)
        if of_law is not None:
            weights.append(of_law)
        return math.prod(weights[1:], start=weights[0]) if weights else None

    def offset(self, noise: Noise) -> Array | None:
        """Return each row's mean of the own noise over the average s.d., or None if all are 0."""
        of_law = self.law.offset(noise)
        return None if of_law is None else of_law * self.relative_sd(noise)

    def relative_sd(self, noise: Noise) -> Array | float:
        """Return what the variance formula multiplies each row's s.d. of the own noise by."""
        if self.variance is None or noise.slopes is None:
            return 1.0
        return jnp.exp(log_spread(self.variance, noise.slopes) / 2)

    def with_shared_offset(
        self, error_cov: small.Matrix, noise: Noise, factors: Factors
    ) -> small.Matrix:
        """Return Σ_ε, from the ``error_cov`` that the factors give.

        The two differ only between skewed outcomes. The factors hold the correlation of their
        normal parts, and the offset that they share adds to it.
        """
        share = self.law.offset_share(noise)
        if share is None or len(factors.own) < 2:
            return error_cov
        all_shared = small.gram([(), *((sd,) for sd in noise_sds(factors))])
        gap = small.plus(all_shared, -1.0, small.gram([(), *factors.own]))
        return small.plus(error_cov, share, gap)

    def priors(self) -> dict[str, dist.Distribution]:
        """Return the priors of those parameters that the structure has, by name.

        After the law's own come ``"variance"``, the slopes of the whitened variance terms, and
        ``"phi"``, the AR(1) coefficient.
        """
        priors = self.law.priors()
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

        The law chooses its own. The slopes start at 0, and phi between -0.1 and 0.6.
        """
        noise = self.law.start(uniform[0], rows)
        if self.variance is not None:
            noise = noise._replace(slopes=jnp.zeros(self.variance.shape[1]))
        return noise if self.serial is None else noise._replace(phi=0.7 * uniform[1] - 0.1)

    def sampled(self, prefix: str, rows: int) -> Noise:
        """Sample the parameters in a NumPyro model, at sites whose names start with ``prefix``.

        Return them as a `Noise`, with the law's latent variables for so many ``rows``.
        """
        priors = self.priors().items()
        drawn = {name: jnp.asarray(numpyro.sample(prefix + name, prior)) for name, prior in priors}
        noise = self.law.sampled(drawn, prefix, rows)
        return noise._replace(slopes=drawn.get("variance"), phi=drawn.get("phi"))

    def reported(self, noise: Noise, factors: Factors) -> Array:
        """Return the parameters in the user's units, and in the order of `Errors.labels`.

        That is the law's own, phi, each later equation's intercept in the log variance, and the
        slopes there.
        """
        values = [jnp.zeros(0), *self.law.reported(noise)]
        if noise.phi is not None:
            values.append(noise.phi)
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
    errors = design.errors or Errors()

    variance = None
    to_user = None
    sizes = None
    if design.variance is not None:
        columns = np.column_stack([np.ones(len(order)), design.variance.columns])
        to_user = whitening(columns)[:, 1:]
        variance = columns[order] @ to_user
        sizes = np.array(
            [scale.response for scale in problem.units.scales[len(design.system.selections) :]]
        )

    serial = None
    if errors.serial and design.index.ticks is not None:
        serial = _build_serial(problem, design.index.ticks, by_unit)

    on_device = jax.device_put((variance, serial, to_user, sizes))
    return replace(NoiseStructure(errors.law, *on_device), shrink=bool(errors.shrink))


def _build_serial(problem: Problem, ticks: np.ndarray, by_unit: bool) -> Serial:
    """Build the `Serial` of the device's rows, where ``ticks`` is each period's place in time.

    ``by_unit`` says whether the `Panel` knows its units, so that rows in order need no index.
    """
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


def noise_sds(factors: Factors) -> list[Array]:
    """Return the average s.d. of each later equation's own noise."""
    return [jnp.sqrt(small.dot(row, row)) for row in factors.own]


def log_spread(variance: Array, slopes: Array) -> Array:
    """Return the log of each row's variance of the own noise over the average, (rows,).

    ``variance`` holds the variance formula's columns, (rows, terms), and ``slopes`` their
    coefficients in the log variance.
    """
    index = variance @ slopes
    return index - jax.nn.logsumexp(index) + np.log(len(index))
