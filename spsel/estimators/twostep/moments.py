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
from jax.typing import ArrayLike

from spsel._utils.compiling import Program
from spsel.estimators.covariance import sum_by
from spsel.estimators.twostep.geometry import Geometry
from spsel.estimators.twostep.pairs import Pairs
from spsel.estimators.twostep.stages import Outcome, Stages, Theta, in_states
from spsel.gaussian.moments import PairMoments
from spsel.model.problem import Side
from spsel.observations import Observation

# A direction in an index moves it in each row's own terms, and in each pair's first and last row.
ENDS = np.array([[1.0, 1.0, 0.0], [0.0, 0.0, 1.0]])


class ByRow(NamedTuple):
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


class Realised(NamedTuple):
    """What a data set, real or simulated, adds to the design."""

    observed: Array
    u: Array
    paired: Array  # (2, pairs) u again
    weight: Array | None = None  # of each row; a pair has the mean of its two


class Selection(NamedTuple):
    """What the indicators say about the selection errors. It is the costly part."""

    propensity: Array
    sd: Array
    correction: Array  # for each unit of covariance
    narrowing: Array  # what they take from a variance, for each unit of squared covariance
    pairs: PairMoments


Terms = tuple[Array, Array, Array]  # of rows, of neighbours, and of pairs within units
States = tuple[Observation, Observation]  # of the rows, and of the pairs' two rows


class Point(NamedTuple):
    """All that the equations depend on. No coefficient enters but through the two indices."""

    scalars: ArrayLike  # a flat `Theta` without its coefficients
    structural: ArrayLike  # (rows,), or for a direction (3, rows): see `ENDS`
    geometry: Geometry
    given: Selection


def named(scalars: ArrayLike) -> Theta:
    own = jnp.asarray(scalars)
    return Theta(own[:-8], own[-8], own[:0], *own[-7:])  # type: ignore[arg-type]


def at_ends(index: Array, pairs: Pairs) -> Array:
    return jnp.stack([index[1][pairs.rows[0]], index[2][pairs.rows[1]]])


def by_kind(pairs: Pairs, neighbour: ArrayLike, within: ArrayLike) -> Array:
    """Neighbours share all of the errors' covariance; a unit's periods share its effects."""
    return jnp.where(jnp.arange(pairs.which.size) < pairs.weight.size, neighbour, within)


@Program
def condition(
    point: tuple, direction: tuple, pairs: Pairs, states: States
) -> tuple[Selection, Selection]:
    """The selection errors' moments given the states, and their derivative.

    The point holds the scalars, selection's index and the geometry.
    """

    def at(scalars: Array, index: Array, geometry: Geometry) -> Selection:
        theta, sd = named(scalars), jnp.sqrt(geometry.own[0])
        single, both = (own.given(jnp.cumsum(jnp.exp(theta.selection))) for own in states)
        cov = by_kind(pairs, 1.0, theta.unit_var_selection) * geometry.between[0]
        r = jnp.clip(cov / (sd[pairs.rows[0]] * sd[pairs.rows[1]]), -0.9999, 0.9999)
        window = single.window(index[0], sd)
        paired = both.window(at_ends(index, pairs), sd[pairs.rows]).of_pairs(r)
        return Selection(index[0], sd, window.mean() / sd, window.narrowing() / sd**2, paired)

    scalars, index, geometry = point
    return jax.jvp(at, (scalars, jnp.tile(index, (3, 1)), geometry), direction)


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
    theta: Theta, structural: Array, geometry: Geometry, given: Selection, pairs: Pairs
) -> tuple[ByRow, Joint]:
    (index, sd, ratio, narrowing, m), variance = given, theta.variance
    covariance = theta.tau * geometry.own[3]
    shift, spread = covariance * ratio, variance * geometry.own[1] - covariance**2 * narrowing
    outcome_var = by_kind(pairs, variance, theta.unit_var_outcome)
    own, other = loadings(theta, geometry, sd, pairs)
    mean = own * m.first + other * m.first[::-1]
    product = outcome_var * geometry.between[1] + selected_product(own, other, m)
    return ByRow(index, structural, shift, spread), Joint(m.log_probability, mean, product)


def terms(
    rows: ByRow, joint: Joint, instruments: Instruments, sample: Realised, pairs: Pairs
) -> Terms:
    """Each row's, neighbour pair's and within-unit pair's term of the equations it enters."""
    residual = sample.u - rows.correction
    by_row = jnp.column_stack([instruments.mean * residual[:, None], residual**2 - rows.variance])
    u, seen = sample.paired, sample.observed[pairs.rows]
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
    parts: Sequence[ArrayLike], pairs: Pairs, group: np.ndarray, size: int, end: int = 0
) -> np.ndarray:
    """Sum `terms` within groups of rows: (..., size, equations), in the parameters' order."""
    first = group[np.asarray(pairs.rows)[end]]
    keys = group, first[: pairs.weight.size], first[pairs.weight.size :]
    columns = parts[0], np.asarray(parts[1])[..., None], parts[2]
    by_row, neighbour, within = (
        sum_by(key, size, part) for key, part in zip(keys, columns, strict=True)
    )
    return np.concatenate([by_row[..., :-1], neighbour, by_row[..., -1:], within], axis=-1)


class Evaluation(NamedTuple):
    rows: ByRow
    joint: Joint
    terms: Terms  # without those of the mean's equations
    totals: Array  # (5,) of the others


@Program
def evaluate(
    point: Point, direction: Point, instruments: Instruments, data: tuple, pairs: Pairs
) -> tuple[Evaluation, Evaluation]:
    """The equations at the observed outcomes, and their derivative along ``direction``.

    This one program serves for instruments, root finding and the Jacobian.
    """
    observed, response, weight = data

    def at(point: Point) -> Evaluation:
        theta, (_, structural, geometry, given) = named(point.scalars), point
        u = response - jnp.asarray(structural)
        rows, joint = expectations(theta, response - u[0], geometry, given, pairs)
        # The information identity: a score's expected derivative is minus its product with the
        # other scores. This stand-in has that derivative, and the score's value.
        moved = joint.log_probability - jax.lax.stop_gradient(joint.log_probability)
        scored = instruments._replace(score=instruments.score * (1 - moved))
        parts = terms(
            rows, joint, scored, Realised(observed, u[0], at_ends(u, pairs), weight), pairs
        )
        by_row, neighbour, within = (part.sum(0) for part in parts)
        lost = geometry.lost @ _left_by_selection(theta, given, observed)
        totals = neighbour + lost[0], by_row + lost[1], within.at[-1].add(lost[2])
        return Evaluation(rows, joint, parts, jnp.hstack(totals))

    return jax.jvp(
        at, (point._replace(structural=jnp.tile(point.structural, (3, 1))),), (direction,)
    )


def _left_by_selection(theta: Theta, given: Selection, seen: Array) -> Array:
    """Roughly the variances of the outcome's ξ and μ, given the indicators."""
    narrowing = jnp.where(seen, given.narrowing * given.sd**2, 0).sum() / jnp.maximum(seen.sum(), 1)
    variances = jnp.stack([theta.variance, theta.unit_var_outcome])
    return variances - theta.tau * narrowing * jnp.stack([theta.tau, theta.unit_cov])


class Move(NamedTuple):
    """A direction: in the scalar at a place of a flat theta, or in every row's index at once."""

    place: int | None = None
    slope: Geometry | None = None  # of the geometry, if that scalar is a rho
    selection: np.ndarray = np.zeros(3)  # one of `ENDS`
    outcome: np.ndarray = np.zeros(3)


STILL = Move()


class Equations:
    """The equations of one problem, evaluated on the device and read on the host.

    ``offset`` is what the first stage's effects add to selection's index.
    """

    def __init__(self, stages: Stages, outcome: Outcome, pairs: Pairs, offset: np.ndarray) -> None:
        self.stages, self.outcome, self.pairs, self.offset = stages, outcome, pairs, offset
        values = np.asarray(stages.selection.observation.value)
        self.states = jax.device_put(self.states_of(values, values[np.asarray(pairs.rows)]))
        shapes = (stages.n_rows, 0), (pairs.which.size,), (2, pairs.which.size)
        self.instruments = Instruments(*jax.device_put([np.zeros(shape) for shape in shapes]))
        self.data = stages.observed, stages.response, stages.weight
        self._still: tuple[Geometry, Selection] | None = None
        self.effects = np.zeros(0)  # the outcome's, at the last evaluation
        self._last: tuple[bytes, object, Selection] | None = None

    def states_of(self, rows: ArrayLike, paired: ArrayLike) -> States:
        own, shapes = self.stages.selection.observation, (self.stages.n_rows, self.pairs.rows.shape)
        return in_states(own, rows + np.zeros(shapes[0])), in_states(
            own, paired + np.zeros(shapes[1])
        )

    def __call__(
        self,
        theta: Theta,
        geometry: Geometry,
        move: Move = STILL,
        states: States | None = None,
    ) -> tuple[Evaluation, Evaluation]:
        """The value and a derivative. ``geometry`` is that of ``theta``."""
        moving = self.moving(theta, geometry, move, states)
        return jax.device_get(evaluate(*moving, self.instruments, self.data, self.pairs))

    def moving(
        self,
        theta: Theta,
        geometry: Geometry,
        move: Move = STILL,
        states: States | None = None,
    ) -> tuple[Point, Point]:
        """All that the equations depend on, and its derivative."""
        first, second, rows = self.stages.selection, self.stages.outcome, self.stages.n_rows
        if self._still is None:
            shapes = (rows,), self.pairs.rows.shape, self.pairs.which.shape
            row, pair, one = jax.device_put([np.zeros(shape) for shape in shapes])
            still = jax.device_put(jax.tree.map(lambda x: np.zeros(x.shape), geometry))
            self._still = still, Selection(row, row, row, row, PairMoments(one, pair, pair, one))
        flat, coef = theta.flat, theta.selection[: first.size]
        is_scalar = np.r_[first.size : theta.selection.size + 1, theta.place("tau") : 0]
        direction = np.zeros(len(flat))
        if move.place is not None:
            direction[move.place] = 1.0
        slope = self._still[0] if move.slope is None else move.slope

        def index(
            side: Side, own: np.ndarray, part: str, ends: np.ndarray
        ) -> tuple[np.ndarray, np.ndarray]:
            local, spread = np.split(own, [side.local.shape[1]])
            value = np.asarray(side.local) @ local + np.asarray(getattr(geometry, part)) @ spread
            return value, np.asarray(getattr(slope, part)) @ spread + ends[:, None]

        used = [*range(theta.selection.size + 1), theta.place("unit_var_selection")]
        key, last, change = flat[used].tobytes(), self._last, self._still[1]
        moves = direction[used].any() or move.selection.any()
        if last is None or last[0] != key or last[1] is not states or moves:
            value, tangent = index(first, coef, "selection_means", move.selection)
            point = flat[is_scalar], value + self.offset, geometry
            given, change = condition(
                point, (direction[is_scalar], tangent, slope), self.pairs, states or self.states
            )
            self._last = last = key, states, given
        structural, tangent = index(second, theta.outcome, "outcome_means", move.outcome)
        if self.outcome.projector is not None:
            shift = theta.tau * np.asarray(geometry.own)[3] * np.asarray(last[2].correction)
            left = np.asarray(self.stages.response) - structural - shift
            self.effects = self.outcome.projector.coefficients(left)
            structural = structural + self.outcome.projector.dummies @ self.effects
        return Point(flat[is_scalar], structural, geometry, last[2]), Point(
            direction[is_scalar], tangent, slope, change
        )

    def in_index(
        self, theta: Theta, geometry: Geometry, which: str
    ) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives in each row's index: of its own mean, and (rows, 5) of the totals."""
        rows, ends = np.arange(self.stages.n_rows), ENDS[: 1 + bool(self.pairs.which.size)]
        slopes = [self(theta, geometry, Move(**{which: own}))[1] for own in ends]  # type: ignore[arg-type]
        parts = (
            gather_terms(x.terms, self.pairs, rows, len(rows), j) for j, x in enumerate(slopes)
        )
        return np.asarray(slopes[0].rows.structural + slopes[0].rows.correction), np.asarray(
            sum(parts)
        )

    def use(self, **instruments: np.ndarray) -> None:
        self.instruments = self.instruments._replace(**jax.device_put(instruments))
