"""The pooled likelihood of a model whose own noise has t tails, a skew or a variance formula.

An outcome's *own noise* is the part of its error that selection's error does not explain. The
parameters are the posterior's. A row's likelihood depends on a few *indices*, each linear in the
likelihood's coordinates, and the noise adds up to three: the row's log variance, and a coordinate
each for the degrees of freedom and the skew.

Under a variance formula, the coordinates of the s.d. and the correlation are those of a row whose
variance terms are at their means. The reported ``sigma`` and ``correlation`` are an average row's.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spsel.design.errors import Errors
from spsel.estimators import fitted_effects, padding
from spsel.estimators.likelihood import (
    Likelihood,
    LikelihoodParameters,
    as_parameters,
    log_likelihood,
)
from spsel.estimators.optimize import LinearIndex, Objective, Optimum
from spsel.families import Observation
from spsel.families.error_laws.row_probability import WithNoise
from spsel.families.error_laws.skewed import SKEW_MAX
from spsel.model.parameters import ParameterValues
from spsel.model.problem import Problem, whitening

DF_RANGE = (2.05, 200.0)  # at 2 the noise has no variance, and at 200 it is as good as normal
_START_DF = -0.6  # the coordinate of about 9 degrees of freedom
_START_SKEW = 0.3  # that of a skew of about 0.65


def df_at(coordinate: Array) -> Array:
    """Return the degrees of freedom. Their inverse follows a sine, whose peaks are their limits."""
    fewest, most = DF_RANGE
    return 1 / (1 / most + (1 / fewest - 1 / most) * (1 + jnp.sin(coordinate)) / 2)


def skew_at(coordinate: Array) -> Array:
    """Return the skew, whose cube follows a sine.

    Near 0 the noise's skewness goes with that cube. In the skew itself, 0 would be a stationary
    point of every likelihood with normal tails, which Newton's method could not pass.
    """
    return SKEW_MAX * jnp.cbrt(jnp.sin(coordinate))


class _OfNoise(NamedTuple):
    """One entry for each part of the noise's law, which is None if the law lacks that part."""

    variance: Array | np.ndarray | None
    df: Array | np.ndarray | None
    skew: Array | np.ndarray | None


class _NoisyRows(NamedTuple):
    """The rows' data. Every leaf has a first axis of rows."""

    observations: Sequence[Observation]  # of selection, and of the outcome that the row shows
    has: _OfNoise  # zeros, which tell the program what parts the law has
    # The rows that a dummy fits exactly, which say nothing of the noise; None if there are none.
    is_alone: np.ndarray | None


def noisy_log_likelihood(indices: Array, data: _NoisyRows) -> Array:
    """Return each row's log likelihood. The noise's indices come after those of ideal errors."""
    leaves, parts = jax.tree.flatten(data.has)
    noise = jax.tree.unflatten(parts, list(indices[-len(leaves) :]))
    df = None if noise.df is None else df_at(noise.df)
    skew = None if noise.skew is None else skew_at(noise.skew)

    selection, outcome = data.observations
    with_noise = WithNoise(outcome, noise.variance, df, skew)
    by_row = log_likelihood(indices, [selection, with_noise])  # type: ignore[list-item]
    if data.is_alone is None:
        return by_row
    return jnp.where(data.is_alone, log_likelihood(indices, data.observations), by_row)


class _Variance(NamedTuple):
    """What it takes to report a variance formula."""

    columns: np.ndarray  # (rows, terms) centred and whitened
    shares: np.ndarray  # (rows,) the rows' weights, which add up to 1
    to_user: np.ndarray  # (1 + terms, terms) from the slopes to the user's coefficients
    sizes: np.ndarray  # (outcomes,) from each noise's s.d. on the device to the reported one


def _as_parameters(
    point: tuple[LikelihoodParameters, _OfNoise], has_scale: np.ndarray, formula: _Variance | None
) -> ParameterValues:
    """Return the model's parameters, with those of the noise in the order of `Errors.labels`."""
    ideal, noise = point
    values = as_parameters(ideal, has_scale, np.array(True))
    reported = []
    if noise.df is not None:
        reported.append(df_at(jnp.asarray(noise.df)))
    if noise.skew is not None:
        reported.append(skew_at(jnp.asarray(noise.skew)))

    cov = values.cov
    if formula is not None:
        own_variance = jnp.diag(cov) - cov[0] ** 2  # of the typical row; selection has none
        average = formula.shares @ jnp.exp(formula.columns @ noise.variance)
        cov = cov + jnp.diag(own_variance * (average - 1))
        coef = formula.to_user @ noise.variance
        reported += [jnp.log(own_variance[1:] * formula.sizes**2) + coef[0], coef[1:]]
    return values._replace(cov=cov, within=cov, noise=jnp.hstack(reported))


class NoiseLikelihood(Likelihood):
    """The likelihood under the design's ``errors``.

    Attributes
    ----------
    noise_places : where the noise's coordinates lie in the vector of all parameters
    """

    def __init__(self, problem: Problem) -> None:
        self._errors = problem.design.errors or Errors()
        self._formula = _variance_formula(problem)
        super().__init__(problem)
        ideal = self.objective
        kind = _MixtureObjective if self._errors.law.is_mixture else _NoiseObjective
        self.objective = kind(noisy_log_likelihood, ideal.indices, self._data, ideal.weight)

    def _indices(
        self, slots: list[list[int]], lefts: list[Observation], is_alone: np.ndarray
    ) -> list[LinearIndex]:
        """Return the indices of ideal errors and then the noise's, whose parameters this adds."""
        indices = super()._indices(slots, lefts, is_alone)
        outcomes = self.problem.outcome_places
        shows_error = np.any([self._shows_error[e] for e in outcomes], axis=0)
        # A left side is 0 where it is not seen, so the regimes' data add up to the rows'.
        outcome = jax.tree.map(
            lambda *leaves: sum(leaves[1:], leaves[0]), *(lefts[e] for e in outcomes)
        )

        def added(starts: Sequence[float], columns: np.ndarray) -> np.ndarray:
            """Add some parameters and their index, and return their places."""
            indices.append(LinearIndex(columns))
            return np.array([self._add(start) for start in starts])

        ones = np.ones((self._rows, 1))
        places = _OfNoise(None, None, None)
        if self._formula is not None:
            columns = self._formula.columns
            places = places._replace(variance=added([0.0] * columns.shape[1], columns))
        if self._errors.law.is_mixture:
            places = places._replace(df=added([_START_DF], ones))
        if self._errors.law.is_skewed:
            lean = self._lean(indices[1], outcome, shows_error)
            places = places._replace(skew=added([np.copysign(_START_SKEW, lean)], ones))
        self.noise_places = places

        has = jax.tree.map(lambda _: np.zeros(self._rows), places)
        self._data = _NoisyRows(
            [lefts[0], outcome], has, is_alone.max(0) if is_alone.any() else None
        )
        return indices

    def _lean(self, mean: LinearIndex, outcome: Observation, rows: np.ndarray) -> float:
        """Return the third moment of the outcome's least-squares residuals in these rows."""
        columns = mean.columns[rows]
        values = outcome.value[rows]
        residuals = values - columns @ np.linalg.lstsq(columns, values)[0]
        return float(np.mean(residuals**3))

    def reported(self, at: Optimum) -> tuple[np.ndarray, np.ndarray]:
        """Return the labelled values in the user's units, and their Jacobian in the parameters."""
        has_scale = np.array([side.observation.has_scale for side in self.problem.sides])
        places = self.places, self.noise_places
        entries = self.entries(at.params)
        point = jax.tree.map(lambda at_places: entries[at_places], places)
        values, slopes = padding.linearise(
            self.problem.units, _as_parameters, point, has_scale, self._formula
        )
        flat = np.concatenate([leaf.ravel() for leaf in jax.tree.leaves(places)])
        jacobian = np.zeros((len(values), len(at.params)))
        jacobian[:, flat[flat >= 0]] = slopes[:, flat >= 0]
        return values, jacobian * self.factors


class _NoiseObjective(Objective):
    """The loss of rows whose likelihood needs a quadrature, and is too dear to scan up to ±1."""

    tolerance = 1e-14
    reach = 3.25


class _MixtureObjective(_NoiseObjective):
    """That loss under t tails, where each row is worked out at many nodes."""

    chunk = 256


def _variance_formula(problem: Problem) -> _Variance | None:
    """Return the design's variance formula in the device's order of rows, if it has one."""
    design = problem.design
    if design.variance is None:
        return None
    order = problem.layout.order
    columns = np.column_stack([np.ones(len(order)), design.variance.columns])
    to_user = whitening(columns)[:, 1:]
    weights = design.sampling.row_weight[order]
    sizes = np.array([problem.units.scales[e].response for e in problem.outcome_places])
    # The variance is corrected for the degrees of freedom of fixed effects, as sigma is.
    outcomes = design.system.outcomes
    sizes *= np.sqrt([fitted_effects.inflation(design, outcome, False) for outcome in outcomes])
    return _Variance(columns[order] @ to_user, weights / weights.sum(), to_user, sizes)
