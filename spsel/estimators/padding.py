"""Padding: zeros that bring a model to one of a few shapes, which share their compiled programs.

JAX compiles a program for each shape of its arguments, so similar models are given the same shapes.
A "side" is one equation's arrays on the device, and `Units` maps the device's parameters back to
the user's. A mask called ``real`` marks the entries that belong to the model and are not padding.

The *device* is where JAX computes, and the *host* is NumPy. A side's *local* columns act on their
own row, and its *spread* columns act through the network. A coefficient is *held* if it is fixed. A
*layout* holds the rows' order and the networks' operators, and its ``padded`` form has more rows.
Errors are *ideal* if they are normal, with one variance and no serial correlation.
"""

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
from spsel.model.units import EquationScale, Units

_CHUNK = 1024  # the rows of a large model are padded to a multiple of this
_ROOM_FOR_ERRORS = 24  # places that `linearise` keeps for the parameters beyond the coefficients
_LARGE = 2**16  # rows; beyond that, the work on the padding would outweigh a compilation

T = TypeVar("T")


def rows_for(count: int) -> int:
    """Return the number of rows that ``count`` rows without a network are padded to."""
    if count > _LARGE:
        return -(-count // _CHUNK) * _CHUNK
    return max(256, coarse_size(count))


def width_for(count: int, rows: int) -> int:
    """Return the number of columns that ``count`` are padded to, in a model of so many ``rows``."""
    return count if rows > _LARGE else max(16, coarse_size(count))


def widen(tree: T, width: int) -> T:
    """Pad every axis of every leaf with zeros, to the length ``width``."""
    return jax.tree.map(lambda leaf: pad(leaf, *[width] * np.ndim(leaf)), tree)


def block_width(count: int, rows: int) -> int:
    """Return the padded width of a block of ``count`` local or spread columns on a network.

    The steps are finer than in `width_for`, as a column costs more on a network than without one.
    """
    return count if rows > LARGE_NETWORK else max(fine_size(count), -(-count // 4) * 4)


def padded_units(problem: Problem) -> Units:
    """Return the units for coefficients that are padded to one width, with zeros at their end."""
    width = width_for(max(side.size for side in problem.sides), problem.design.index.n_rows)
    return _units_for(problem.units, [np.arange(width) < side.size for side in problem.sides])


def with_padded_units(problem: Problem) -> Problem:
    """Return the problem with padded coefficients, and its rows as they are.

    It is for an estimator that works on the host, and needs only the map to the user's units
    compiled. The zero columns join the spread ones, and are held at 0 if any coefficient is held.
    """
    units = padded_units(problem)
    width = len(units.scales[0].matrix)
    rows = problem.design.index.n_rows

    def padded_side(side: Side) -> Side:
        """Return the side with zero columns after its spread ones, up to the common width."""
        held = None if side.held is None else np.append(side.held, np.zeros(width - side.size))
        spread = pad(side.spread, rows, width - side.local.shape[1])
        return side._replace(spread=spread, held=held)  # type: ignore[arg-type]

    return problem._replace(sides=tuple(map(padded_side, problem.sides)), units=units)


def _units_for(units: Units, real: Sequence[np.ndarray]) -> Units:
    """Return the units for padded coefficients. ``real`` marks the model's, by equation."""

    def widened(scale: EquationScale, is_real: np.ndarray) -> EquationScale:
        """Return an equation's scale, with a map that ignores the padded coefficients."""
        matrix = np.zeros((len(is_real),) * 2)
        matrix[: is_real.sum(), is_real] = scale.matrix
        return widen(scale, len(is_real))._replace(matrix=matrix)

    sizes, widths = np.array([(is_real.sum(), len(is_real)) for is_real in real]).T
    # A parameter's place moves on by the padding of every equation that comes before it.
    comes_after = units.shown[:, None] >= np.cumsum(sizes)
    shown = units.shown + comes_after @ (widths - sizes)
    return units._replace(scales=tuple(map(widened, units.scales, real)), shown=shown)


def padded(problem: Problem, rows: bool = True) -> Problem:
    """Return the problem with zero columns added, and with unseen rows at the end of each side.

    If ``rows`` is False, a problem on a network gets only the columns, and any other gets nothing.
    """
    if any(equation.weights is not None for equation in problem.equations):
        return _on_layout(problem, problem.layout.padded if rows else problem.layout)
    return _without_weights(problem) if rows else problem


def _without_weights(problem: Problem) -> Problem:
    """Pad the rows and the columns of a problem that has no network. All columns become local."""
    units = padded_units(problem)
    rows = rows_for(problem.design.index.n_rows)
    operator = build_layout([sparse.csr_array((rows, rows))], np.arange(rows)).operators[0]

    def padded_side(side: Side) -> Side:
        """Return the side with all its columns as local ones, padded in rows and in width."""
        width = len(units.scales[0].matrix)
        columns = pad(np.hstack([side.local, side.spread]), rows, width)
        return _filled(side, operator, columns, np.zeros((rows, 0)), np.arange(width) < side.size)

    return problem._replace(sides=tuple(map(padded_side, problem.sides)), units=units)


def _filled(
    side: Side, operator: Filter, local: np.ndarray, spread: np.ndarray, real: np.ndarray
) -> Side:
    """Return the side on the device with these padded columns, and its other arrays to match.

    ``real`` marks the model's columns, among the local and then the spread ones.

    ``operator`` is I - rho W on the padded rows.
    """
    by_row = jax.tree.map(lambda leaf: pad(leaf, len(local)), (side.observation, side.real))
    held = None
    if side.held is not None:
        held = np.full(len(real), np.nan)
        held[real] = side.held
    columns, (observation, real_rows), held_values = jax.device_put(((local, spread), by_row, held))
    return Side(columns[0], columns[1], operator, observation, real_rows, side.part, held_values)


def _on_layout(problem: Problem, layout: Layout) -> Problem:
    """Pad a problem to this layout's rows, and its local and spread columns to `block_width`."""
    rows = layout.device_rows
    sides: list[Side] = []
    real: list[np.ndarray] = []
    for side, operator in zip(problem.sides, layout.operators, strict=False):
        n_local = side.local.shape[1]
        n_spread = side.spread.shape[1]
        local_width = block_width(n_local, len(layout.order))
        spread_width = block_width(n_spread, len(layout.order))
        is_real = np.hstack([np.arange(local_width) < n_local, np.arange(spread_width) < n_spread])
        local = pad(side.local, rows, local_width)
        spread = pad(side.spread, rows, spread_width)
        sides.append(_filled(side, operator, local, spread, is_real))
        real.append(is_real)
    units = _units_for(problem.units, real)
    return problem._replace(layout=layout, sides=tuple(sides), units=units)


def padded_posterior(posterior: Posterior, problem: Problem) -> tuple[Posterior, Units]:
    """Return the padded posterior, and the units that map its coefficients to the user's.

    The coefficients of zero columns are standard normal, and tell nothing of the others. Rows are
    added only where zeros enter no sum: for a probit, and for one continuous outcome with ideal
    errors in a cross-section.
    """
    adds_rows = (
        posterior.is_heckman and posterior.structure.is_ideal and not posterior.panel.n_units
    )
    wide = _on_layout(problem, problem.layout.padded if adds_rows else problem.layout)

    real = np.hstack([scale.real for scale in wide.units.scales])
    mean = np.zeros(len(real))
    mean[real] = posterior.prior.mean
    precision = np.eye(len(real))
    precision[np.ix_(real, real)] = posterior.prior.precision
    prior = posterior.prior._replace(**jax.device_put({"mean": mean, "precision": precision}))
    return posterior._replace(sides=wide.sides, prior=prior), wide.units


def linearise(
    units: Units, function: Callable[..., ParameterValues], point: object, *arguments: object
) -> tuple[np.ndarray, np.ndarray]:
    """Return the labelled values of ``function(point, *arguments)``, and their Jacobian.

    This is `Units.linearise`, with the list of shown parameters padded, so that one program serves
    however many of them there are. The Jacobian is in the flattened ``point``.
    """
    count = len(units.shown)
    room = sum(len(scale.matrix) for scale in units.scales) + _ROOM_FOR_ERRORS
    showing_more = units._replace(shown=pad(units.shown, max(count, room)))
    values, slopes = showing_more.linearise(function, point, *arguments)
    return values[:count], slopes[:count]
