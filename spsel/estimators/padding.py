"""Zeros that bring a model to one of a few shapes, which share their programs."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import numpy as np
from scipy import sparse

from spsel._utils.sizes import LARGE_NETWORK, coarse_size, fine_size, pad
from spsel.algebra.layout import Layout, build_layout
from spsel.model.parameters import ParameterValues
from spsel.model.posterior import Posterior
from spsel.model.problem import Problem, Side
from spsel.model.units import Scale, Units

CHUNK = 1024  # rows; any padded number beyond twice this is a multiple of it
_LARGE = 2**16  # rows; beyond that, the work on the padding would outweigh a compilation

T = TypeVar("T")


def rows_for(count: int) -> int:
    return -(-count // CHUNK) * CHUNK if count > _LARGE else max(256, coarse_size(count))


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


def _units_for(units: Units, real: Sequence[np.ndarray]) -> Units:
    """For coefficients of which only those marked ``real`` are the model's."""

    def widened(scale: Scale, own: np.ndarray) -> Scale:
        matrix = np.zeros((len(own),) * 2)
        matrix[: own.sum(), own] = scale.matrix
        return widen(scale, len(own))._replace(matrix=matrix)

    sizes, widths = np.array([(own.sum(), len(own)) for own in real]).T
    shown = units.shown + (units.shown[:, None] >= np.cumsum(sizes)) @ (widths - sizes)
    return units._replace(scales=tuple(map(widened, units.scales, real)), shown=shown)


def padded(problem: Problem, spare: Sequence[int] = (), rows: bool = True) -> Problem:
    """With zero columns, and if ``rows`` is set, unseen rows at the end of each side.

    On a network, each side has at least its ``spare`` count of zero columns after its local ones.
    """
    if any(equation.weights is not None for equation in problem.equations):
        return _on_layout(problem, problem.layout.padded if rows else problem.layout, spare)
    return _without_weights(problem) if rows else problem


def _without_weights(problem: Problem) -> Problem:
    units, rows = padded_units(problem), rows_for(problem.design.index.n_rows)
    operator = build_layout([sparse.csr_array((rows, rows))], np.arange(rows)).operators[0]

    def side(given: Side) -> Side:
        columns = pad(np.hstack([given.local, given.spread]), rows, len(units.scales[0].matrix))
        left = jax.tree.map(lambda x: pad(x, rows), (given.observation, given.real))
        local, spread, left = jax.device_put((columns, np.zeros((rows, 0)), left))
        return Side(local, spread, operator, *left)

    return problem._replace(sides=tuple(map(side, problem.sides)), units=units)


def _on_layout(problem: Problem, layout: Layout, spare: Sequence[int] = ()) -> Problem:
    rows, sides, real = layout.device_rows, [], []
    for e, (side, operator) in enumerate(zip(problem.sides, layout.operators, strict=False)):
        counts = side.local.shape[1] + (spare[e] if spare else 0), side.spread.shape[1]
        widths = (block_width(count, len(layout.order)) for count in counts)
        blocks = list(zip((side.local, side.spread), widths, strict=True))
        real.append(np.hstack([np.arange(width) < x.shape[1] for x, width in blocks]))
        local, spread = jax.device_put([pad(x, rows, width) for x, width in blocks])
        left = jax.device_put(jax.tree.map(lambda x: pad(x, rows), (side.observation, side.real)))
        sides.append(Side(local, spread, operator, *left))
    units = _units_for(problem.units, real)
    return problem._replace(layout=layout, sides=tuple(sides), units=units)


def padded_posterior(posterior: Posterior, problem: Problem) -> tuple[Posterior, Units]:
    """The coefficients of zero columns are standard normal, and tell nothing of the others.

    Rows are added only where zeros enter no sum: for a probit, and for one continuous outcome with
    ideal errors in a cross-section.
    """
    plain = not posterior.panel.n_units and all(part is None for part in posterior.structure)
    plain &= [equation.binary for equation in problem.equations] in ([True], [True, False])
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
