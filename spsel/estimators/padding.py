"""Zeros that bring a model to one of a few shapes, which share their programs."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import numpy as np
from scipy import sparse

from spsel._utils.sizes import LARGE_NETWORK, coarse_size, fine_size, pad
from spsel.algebra.filters import Filter
from spsel.algebra.layout import Layout, build_layout
from spsel.bayes.posterior import Posterior
from spsel.model.parameters import ParameterValues
from spsel.model.problem import Problem, Side
from spsel.model.units import Scale, Units

_CHUNK = 1024  # rows
_LARGE = 2**16  # rows; beyond that, the work on the padding would outweigh a compilation

T = TypeVar("T")


def rows_for(count: int) -> int:
    return -(-count // _CHUNK) * _CHUNK if count > _LARGE else max(256, coarse_size(count))


def width_for(count: int, rows: int) -> int:
    return count if rows > _LARGE else max(16, coarse_size(count))


def widen(tree: T, width: int) -> T:
    """Pad every axis of every leaf."""
    return jax.tree.map(lambda leaf: pad(leaf, *[width] * np.ndim(leaf)), tree)


def block_width(count: int, rows: int) -> int:
    """For local or spread columns on a network, where each costs more than without one."""
    return count if rows > LARGE_NETWORK else max(fine_size(count), -(-count // 4) * 4)


def padded_units(problem: Problem) -> Units:
    """For coefficients that have zeros after each equation's own."""
    width = width_for(max(side.size for side in problem.sides), problem.design.index.n_rows)
    return _units_for(problem.units, [np.arange(width) < side.size for side in problem.sides])


def with_padded_units(problem: Problem) -> Problem:
    """For an estimator that works on the host, and needs only the way back compiled."""
    units = padded_units(problem)
    width, rows = len(units.scales[0].matrix), problem.design.index.n_rows

    def side(given: Side) -> Side:
        held = None if given.held is None else np.append(given.held, np.zeros(width - given.size))
        spread = pad(given.spread, rows, width - given.local.shape[1])
        return given._replace(spread=spread, held=held)  # type: ignore[arg-type]

    return problem._replace(sides=tuple(map(side, problem.sides)), units=units)


def _units_for(units: Units, real: Sequence[np.ndarray]) -> Units:
    """For coefficients of which only those marked ``real`` are the model's."""

    def widened(scale: Scale, own: np.ndarray) -> Scale:
        matrix = np.zeros((len(own),) * 2)
        matrix[: own.sum(), own] = scale.matrix
        return widen(scale, len(own))._replace(matrix=matrix)

    sizes, widths = np.array([(own.sum(), len(own)) for own in real]).T
    shown = units.shown + (units.shown[:, None] >= np.cumsum(sizes)) @ (widths - sizes)
    return units._replace(scales=tuple(map(widened, units.scales, real)), shown=shown)


def padded(problem: Problem, rows: bool = True) -> Problem:
    """With zero columns, and if ``rows`` is set, unseen rows at the end of each side."""
    if any(equation.weights is not None for equation in problem.equations):
        return _on_layout(problem, problem.layout.padded if rows else problem.layout)
    return _without_weights(problem) if rows else problem


def _without_weights(problem: Problem) -> Problem:
    units, rows = padded_units(problem), rows_for(problem.design.index.n_rows)
    operator = build_layout([sparse.csr_array((rows, rows))], np.arange(rows)).operators[0]

    def side(given: Side) -> Side:
        width = len(units.scales[0].matrix)
        columns = pad(np.hstack([given.local, given.spread]), rows, width)
        return _filled(given, operator, columns, np.zeros((rows, 0)), np.arange(width) < given.size)

    return problem._replace(sides=tuple(map(side, problem.sides)), units=units)


def _filled(
    side: Side, operator: Filter, local: np.ndarray, spread: np.ndarray, real: np.ndarray
) -> Side:
    """With these padded columns, of which the ``real`` are the model's, and with as many rows."""
    left, held = jax.tree.map(lambda x: pad(x, len(local)), (side.observation, side.real)), None
    if side.held is not None:
        held = np.full(len(real), np.nan)
        held[real] = side.held
    columns, (observation, mask), values = jax.device_put(((local, spread), left, held))
    return Side(columns[0], columns[1], operator, observation, mask, side.part, values)


def _on_layout(problem: Problem, layout: Layout) -> Problem:
    rows, sides, real = layout.device_rows, [], []
    for side, operator in zip(problem.sides, layout.operators, strict=False):
        counts = side.local.shape[1], side.spread.shape[1]
        widths = (block_width(count, len(layout.order)) for count in counts)
        blocks = list(zip((side.local, side.spread), widths, strict=True))
        real.append(np.hstack([np.arange(width) < x.shape[1] for x, width in blocks]))
        local, spread = (pad(x, rows, width) for x, width in blocks)
        sides.append(_filled(side, operator, local, spread, real[-1]))
    units = _units_for(problem.units, real)
    return problem._replace(layout=layout, sides=tuple(sides), units=units)


def padded_posterior(posterior: Posterior, problem: Problem) -> tuple[Posterior, Units]:
    """The coefficients of zero columns are standard normal, and tell nothing of the others.

    Rows are added only where zeros enter no sum: for a probit, and for one continuous outcome with
    ideal errors in a cross-section.
    """
    plain = posterior.is_heckman and posterior.structure.is_ideal and not posterior.panel.n_units
    wide = _on_layout(problem, problem.layout.padded if plain else problem.layout)
    real = np.hstack([scale.real for scale in wide.units.scales])
    mean, precision = np.zeros(len(real)), np.eye(len(real))
    mean[real], precision[np.ix_(real, real)] = posterior.prior[:2]
    prior = posterior.prior._replace(**jax.device_put({"mean": mean, "precision": precision}))
    return posterior._replace(sides=wide.sides, prior=prior), wide.units


def linearise(
    units: Units, function: Callable[..., ParameterValues], point: object, *given: object
) -> tuple[np.ndarray, np.ndarray]:
    """`Units.linearise`, in one program however many parameters are shown."""
    count, room = len(units.shown), sum(len(scale.matrix) for scale in units.scales) + 24
    more = units._replace(shown=pad(units.shown, max(count, room)))
    values, slopes = more.linearise(function, point, *given)
    return values[:count], slopes[:count]
