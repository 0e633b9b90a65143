"""The estimating equations of stage 2, one for each parameter, and their Jacobian.

Each is a sum of instrument × residual, where the residual has mean zero given the indicators of
its one or two observations. So the Jacobian holds the instruments fixed.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from spsel._utils.compiling import Program
from spsel.estimators.covariance import sum_by
from spsel.estimators.twostep.geometry import Geometry
from spsel.estimators.twostep.pairs import Pairs
from spsel.estimators.twostep.stages import Stages, Theta
from spsel.gaussian.moments import PairMoments, correction, pair_moments


class Rows(NamedTuple):
    """Expectations given a row's own indicator. u is the outcome less ``structural``."""

    propensity: Array  # the selection equation's index
    structural: Array
    correction: Array  # E[u | s] = tau psi lambda
    variance: Array  # Var(u | s), Ding and Egger's eq. 13


class Joint(NamedTuple):
    """Expectations given the two indicators of a pair."""

    log_probability: Array  # (pairs,)
    mean: Array  # (2, pairs) of each u
    product: Array  # (pairs,)


class Instruments(NamedTuple):
    mean: Array  # (rows, outcome coefficients + 2) the Jacobian J_B of the mean
    score: Array  # (pairs,) of the pairwise likelihood, in the selection's unit variance
    unit_cov: Array  # (2, pairs) the derivative of Joint.mean in the unit covariance


class Sample(NamedTuple):
    """What a data set, real or simulated, adds to the design."""

    observed: Array
    u: Array
    weight: Array | None = None  # of each row; a pair has the mean of its two


class Selection(NamedTuple):
    """What the indicators say about the selection errors. It is the costly part."""

    propensity: Array
    sd: Array
    correction: Array  # for each unit of covariance
    pairs: PairMoments


Terms = tuple[Array, Array, Array]  # of rows, of neighbours, and of pairs within units
Point = tuple[ArrayLike, Geometry, Selection]  # a flat theta, and what follows from it


def named(flat: ArrayLike, stages: Stages) -> Theta:
    return ravel_pytree(Theta.start(stages))[1](jnp.asarray(flat))


def by_kind(pairs: Pairs, neighbour: ArrayLike, within: ArrayLike) -> Array:
    """Neighbours share all of the errors' covariance; a unit's periods share its effects."""
    return jnp.where(jnp.arange(pairs.which.size) < pairs.weight.size, neighbour, within)


@Program
def condition(
    point: tuple[Array, Geometry],
    direction: tuple[Array, Geometry],
    stages: Stages,
    pairs: Pairs,
    signs: tuple[Array, Array],
) -> tuple[Selection, Selection]:
    """The selection errors' moments given the rows' and pairs' signs, and their derivative."""

    def at(flat: Array, geometry: Geometry) -> Selection:
        theta, sd = named(flat, stages), jnp.sqrt(geometry.own[0])
        index = stages.selection.expected(jnp.asarray(theta.selection), geometry.selection_means)
        z = index / sd
        cov = by_kind(pairs, 1.0, theta.unit_var_selection) * geometry.between[0]
        r = jnp.clip(cov / (sd[pairs.rows[0]] * sd[pairs.rows[1]]), -0.9999, 0.9999)
        both = pair_moments(z[pairs.rows], signs[1], r)
        return Selection(index, sd, correction(index, geometry.own[0], signs[0]), both)

    return jax.jvp(at, point, direction)


def loadings(theta: Theta, geometry: Geometry, sd: Array, pairs: Pairs) -> Array:
    """(2, 2, pairs): each u's covariance with its own row's selection error, then the other's."""
    own = (theta.tau * geometry.own[2] / sd)[pairs.rows]
    cov = by_kind(pairs, theta.tau, theta.unit_cov)
    return jnp.stack([own, cov[None] * geometry.between[2:] / sd[pairs.rows[::-1]]])


def selected_product(own: Array, other: Array, m: PairMoments) -> Array:
    """What the two indicators add to E[u_1 u_2]."""
    return (own[0] * other[1] * m.second_own[0] + other[0] * own[1] * m.second_own[1]) + (
        own[0] * own[1] + other[0] * other[1]
    ) * m.second_cross


def expectations(
    theta: Theta, geometry: Geometry, given: Selection, stages: Stages, pairs: Pairs
) -> tuple[Rows, Joint]:
    (index, sd, ratio, m), tau, variance = given, theta.tau, theta.variance
    structural = stages.outcome.expected(jnp.asarray(theta.outcome), geometry.outcome_means)
    covariance = tau * geometry.own[3]
    shift = covariance * ratio
    spread = variance * geometry.own[1] - shift * (shift + covariance * index / sd**2)

    outcome_var = by_kind(pairs, variance, theta.unit_var_outcome)
    own, other = loadings(theta, geometry, sd, pairs)
    mean = own * m.first + other * m.first[::-1]
    product = outcome_var * geometry.between[1] + selected_product(own, other, m)
    return Rows(index, structural, shift, spread), Joint(m.log_probability, mean, product)


def terms(
    rows: Rows, joint: Joint, instruments: Instruments, sample: Sample, pairs: Pairs
) -> Terms:
    """Each row's, neighbour pair's and within-unit pair's term of the equations it enters."""
    residual = sample.u - rows.correction
    by_row = jnp.column_stack([instruments.mean * residual[:, None], residual**2 - rows.variance])
    u, seen = sample.u[pairs.rows], sample.observed[pairs.rows]
    product = jnp.where(seen[0] & seen[1], u[0] * u[1] - joint.product, 0.0)
    first = jnp.where(seen, instruments.unit_cov * (u - joint.mean), 0.0)
    split = pairs.weight.size
    within = jnp.column_stack([instruments.score, first[0] + first[1], product])[split:]
    within *= pairs.real[:, None]
    if sample.weight is not None:
        by_row *= sample.weight[:, None]
        within *= sample.weight[pairs.rows].mean(0)[:, None]  # there are no neighbours
    return jnp.where(sample.observed[:, None], by_row, 0.0), pairs.weight * product[:split], within


def gather_terms(
    parts: Sequence[ArrayLike], pairs: Pairs, group: np.ndarray, size: int
) -> np.ndarray:
    """Sum `terms` within groups of rows: (..., size, equations), in the parameters' order."""
    first = group[np.asarray(pairs.rows)[0]]
    keys = group, first[: pairs.weight.size], first[pairs.weight.size :]
    columns = parts[0], np.asarray(parts[1])[..., None], parts[2]
    by_row, neighbour, within = (
        sum_by(key, size, part) for key, part in zip(keys, columns, strict=True)
    )
    return np.concatenate([by_row[..., :-1], neighbour, by_row[..., -1:], within], axis=-1)


class Evaluation(NamedTuple):
    rows: Rows
    joint: Joint
    totals: Array  # (equations,)


@Program
def evaluate(
    point: Point,
    direction: Point,
    instruments: Instruments,
    stages: Stages,
    pairs: Pairs,
) -> tuple[Evaluation, Evaluation]:
    """The equations at the observed outcomes, and their derivative along ``direction``.

    This one program serves for instruments, root finding and the Jacobian.
    """

    def at(flat: ArrayLike, geometry: Geometry, given: Selection) -> Evaluation:
        theta = named(flat, stages)
        rows, joint = expectations(theta, geometry, given, stages, pairs)
        sample = Sample(stages.observed, stages.response - rows.structural, stages.weight)
        # The information identity: a score's expected derivative is minus its product with the
        # other scores. This stand-in has that derivative, and the score's value.
        moved = joint.log_probability - jax.lax.stop_gradient(joint.log_probability)
        scored = instruments._replace(score=instruments.score * (1 - moved))
        by_row, neighbour, within = (
            part.sum(0) for part in terms(rows, joint, scored, sample, pairs)
        )
        lost = geometry.lost @ _left_by_selection(theta, given, stages.observed)
        totals = by_row[:-1], neighbour + lost[0], by_row[-1] + lost[1], within.at[-1].add(lost[2])
        return Evaluation(rows, joint, jnp.hstack(totals))

    return jax.jvp(at, point, direction)


def _left_by_selection(theta: Theta, given: Selection, seen: Array) -> Array:
    """Roughly the variances of the outcome's ξ and μ, given the indicators."""
    narrowing = given.correction * (given.correction * given.sd**2 + given.propensity)
    explained = theta.tau * jnp.where(seen, narrowing, 0).sum() / jnp.maximum(seen.sum(), 1)
    variances = jnp.stack([theta.variance, theta.unit_var_outcome])
    return variances - explained * jnp.stack([theta.tau, theta.unit_cov])


class Equations:
    """The equations of one problem, evaluated on the device and read on the host."""

    def __init__(self, stages: Stages, pairs: Pairs) -> None:
        self.stages, self.bare, self.pairs = stages, stages.bare(), pairs
        sign = np.asarray(stages.sign)
        self.signs = jax.device_put((sign, sign[np.asarray(pairs.rows)]))
        count = pairs.which.size
        shapes = (len(sign), stages.outcome.size + 2), (count,), (2, count)
        self.instruments = Instruments(*jax.device_put([np.zeros(shape) for shape in shapes]))
        self._still: tuple[Geometry, Selection] | None = None
        self._last: tuple[bytes, object, Selection] | None = None

    def __call__(
        self,
        theta: Theta,
        geometry: Geometry,
        along: int | None = None,
        slope: Geometry | None = None,
        signs: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> tuple[Evaluation, Evaluation]:
        """The value, and the derivative in the parameter at the place ``along``.

        ``geometry`` is that of ``theta``, and ``slope`` its derivative if ``along`` is a rho.
        """
        moving = self.moving(theta, geometry, along, slope, signs)
        return jax.device_get(evaluate(*moving, self.instruments, self.bare, self.pairs))

    def moving(
        self,
        theta: Theta,
        geometry: Geometry,
        along: int | None = None,
        slope: Geometry | None = None,
        signs: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> tuple[Point, Point]:
        """All that the equations depend on, and its derivative."""
        if self._still is None:
            row, pair = jax.device_put(
                (np.zeros(self.signs[0].shape), np.zeros(self.signs[1].shape))
            )
            one = jax.device_put(np.zeros(pair.shape[1]))
            still = jax.device_put(jax.tree.map(lambda x: np.zeros(x.shape), geometry))
            self._still = still, Selection(row, row, row, PairMoments(one, pair, pair, one))
        direction = np.zeros(len(flat := theta.flat))
        if along is not None:
            direction[along] = 1.0
        point, tangent = (flat, geometry), (direction, self._still[0] if slope is None else slope)

        used = [*range(self.stages.selection.size + 1), theta.place("unit_var_selection")]
        key, last, change = flat[used].tobytes(), self._last, self._still[1]
        if last is None or last[0] != key or last[1] is not signs or direction[used].any():
            given, change = condition(point, tangent, self.bare, self.pairs, signs or self.signs)
            self._last = last = key, signs, given
        return (*point, last[2]), (*tangent, change)

    def with_outcome(self, stages: Stages) -> None:
        """For stages that differ in the outcome's columns alone."""
        self.stages, self.bare = stages, stages.bare()

    def use(self, **instruments: np.ndarray) -> None:
        self.instruments = self.instruments._replace(**jax.device_put(instruments))
