"""Derivatives of a formula's columns in one variable.

formulaic runs on NumPy and cannot be traced, but its columns are products of factors. So JAX
differentiates each factor's own expression, and formulaic multiplies the results out.

A *factor* is one variable or expression of a formula, such as ``log(x)``. A *spec* is formulaic's
fitted `ModelSpec`: a formula's terms, with the levels and the transforms that it has learnt. A
``frame`` holds the variables, with a row for each observation.
"""

import copy
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.materializers import FactorValues
from formulaic.parser.types import Factor
from formulaic.utils.stateful_transforms import stateful_transform

from spsel.formulas import arithmetic, columns, parsing
from spsel.formulas.arithmetic import Values

# The search for jumps cuts a variable's range into intervals, and then halves each repeatedly.
_INTERVALS = 256
_HALVINGS = 16


class ColumnSlopes(NamedTuple):
    """The derivatives of a formula's columns in one variable, with their caveats."""

    columns: np.ndarray  # (rows, k); NaN where a column is unknown
    numerical: bool  # whether some factor needed finite differences
    steps: list[str]  # factors that move only in jumps, which a derivative cannot see


@stateful_transform
def _rescale(data: Values, *args: object, _state: Values = None, **options: object) -> Values:
    """Apply a fitted ``center``, ``scale`` or ``standardize`` in a way that JAX can trace."""
    centre = _state["center"]
    scale = _state["scale"]
    return (data - (0 if centre is None else centre)) / (1 if scale is None else scale)


# JAX's versions of the functions that a formula may call.
TRACEABLE = {
    **{name: getattr(jnp, name) for name in ("log", "log2", "log10", "log1p", "exp", "exp2")},
    "np": jnp,
    "ln": jnp.log,
    "sqrt": jnp.sqrt,
    "asinh": jnp.arcsinh,
    "I": lambda x: x,
    "exp10": arithmetic.FUNCTIONS["exp10"],
    **{name: getattr(jnp, name) for name in ("expm1", "sin", "cos", "floor", "ceil", "sign")},
    "ceiling": jnp.ceil,
    "ifelse": lambda condition, yes, no: jnp.where(condition != 0, yes, no),
    "pmax": lambda *values: reduce(jnp.maximum, values),
    "pmin": lambda *values: reduce(jnp.minimum, values),
    **dict.fromkeys(("center", "scale", "standardize"), _rescale),
}


def column_slopes(spec: ModelSpec, frame: pd.DataFrame, variable: str) -> ColumnSlopes:
    """Return the derivatives of each row's columns in that row's value of ``variable``."""
    matrix, _ = columns.evaluate(spec, frame)
    *_, evaluated = columns.materialize(spec, frame)
    total = np.where(np.isfinite(matrix), 0.0, np.nan)
    numerical = False
    steps: list[str] = []
    for factor in parsing.factors(spec.terms):
        if variable not in parsing.variables([factor]):
            continue
        original = evaluated[factor.expr]
        if original.metadata.kind is Factor.Kind.CATEGORICAL:
            steps.append(factor.expr)
            continue

        slope = _autodiff(factor, spec, frame, variable, original.values.__wrapped__)
        if slope is None:
            slope = _difference(factor, spec, frame, variable)
            numerical = True
        if not isinstance(slope, dict) and not np.nan_to_num(slope).any():
            steps.append(factor.expr)

        # The product rule: make the columns again, with this factor replaced by its derivative.
        derivative = original.replace(values=FactorValues(slope, metadata=original.metadata))
        product, *_ = columns.materialize(spec, frame, {**evaluated, factor.expr: derivative})
        for term, indices in spec.term_indices.items():
            if factor in term.factors:
                total[:, indices] += product[:, indices]
    return ColumnSlopes(total, numerical, steps)


def _autodiff(
    factor: Factor, spec: ModelSpec, frame: pd.DataFrame, variable: str, expected: Values
) -> np.ndarray | None:
    """Return the factor's derivative, or None if JAX cannot reproduce its ``expected`` values."""
    x = frame[variable].to_numpy(dtype=float)
    if factor.eval_method is Factor.EvalMethod.LOOKUP:
        return np.ones_like(x)
    data = {str(name): values.to_numpy() for name, values in frame.items()}

    def evaluate(x: jax.Array) -> jax.Array:
        state = copy.deepcopy(spec.transform_state)
        value = arithmetic.evaluate(
            parsing.tree_of(factor), data | {variable: x}, TRACEABLE, state, spec
        )
        return jnp.asarray(value, dtype=float)

    try:
        value, slope = jax.jvp(evaluate, (x,), (np.ones_like(x),))
        agrees = np.allclose(value, np.asarray(expected, float), 1e-9, 1e-12, equal_nan=True)
    except Exception:  # a formula is any Python code, and can fail to trace in any way
        return None
    return np.asarray(slope) if agrees else None


def _values(factor: Factor, spec: ModelSpec, frame: pd.DataFrame) -> Values:
    """Return a factor's values under the fitted spec, in formulaic's wrapper."""
    with np.errstate(all="ignore"):
        return arithmetic.Materializer(frame)._evaluate_factor(factor, spec, set()).values


def _as_matrix(values: Values) -> np.ndarray:
    """Return a factor's wrapped values as a (rows, columns) array. A spline has several columns."""
    values = values.__wrapped__
    if isinstance(values, dict):
        return np.column_stack(list(values.values())).astype(float)
    return np.asarray(values, float).reshape(len(values), -1)


def _difference(factor: Factor, spec: ModelSpec, frame: pd.DataFrame, variable: str) -> Values:
    """Return the factor's derivative by finite differences, in the shape of its values.

    The differences are central, but one-sided at a jump and at the data's ends, where a spline
    stops. If neither side is smooth, the flattest of the four nearby slopes is taken.
    """
    x = frame[variable].to_numpy(dtype=float)
    spread = np.nanstd(x)
    step = 1e-5 * np.clip(np.abs(x), 1e-3 * spread, spread)
    points = np.clip(x + np.arange(-2, 3)[:, None] * step, np.nanmin(x), np.nanmax(x))  # (5, rows)
    values = [_values(factor, spec, frame.assign(**{variable: point})) for point in points]

    with np.errstate(all="ignore"):
        rises = np.diff([_as_matrix(at_point) for at_point in values], axis=0)
        slopes = rises / np.diff(points, axis=0)[..., None]  # (4, rows, columns)
        # A side has no jump if its next step has the same slope.
        inner = slopes[[1, 2]]
        outer = slopes[[0, 3]]
        smooth = np.abs(inner - outer) <= 0.01 * np.abs(outer)
        average = np.where(smooth, inner, 0).sum(axis=0) / smooth.sum(axis=0)
    flattest = np.nan_to_num(np.abs(slopes), nan=np.inf).argmin(axis=0)
    flattest_slope = np.take_along_axis(slopes, flattest[None], 0)[0]
    slope = np.where(smooth.any(axis=0), average, flattest_slope)

    template = values[0].__wrapped__
    if isinstance(template, dict | pd.DataFrame):
        return dict(zip(template, slope.T, strict=True))
    return slope.reshape(np.shape(template))


def jumping(spec: ModelSpec, frame: pd.DataFrame, variable: str) -> list[str]:
    """Return the numeric factors that jump somewhere within the range of ``variable``.

    Each is given as its expression. A jump is a discontinuity, as in ``I(x > 0)`` or ``floor(x)``.
    """
    distinct = np.unique(frame[variable].dropna().to_numpy(dtype=float))
    grid = np.quantile(distinct, np.linspace(0, 1, _INTERVALS + 1))
    # Each interval lies beside the other variables of a row from that part of the range.
    ordered = frame.dropna(subset=variable).sort_values(variable)
    rows = ordered.take(np.linspace(0, len(ordered) - 1, _INTERVALS).astype(int))
    return [
        factor.expr
        for factor in parsing.factors(spec.terms)
        if factor.eval_method is Factor.EvalMethod.PYTHON
        and variable in parsing.variables([factor])
        and _jumps(factor, spec, rows.reset_index(drop=True), variable, grid)
    ]


def _jumps(
    factor: Factor, spec: ModelSpec, rows: pd.DataFrame, variable: str, grid: np.ndarray
) -> bool:
    """Return whether a numeric factor jumps between two neighbouring points of ``grid``.

    Each interval is halved repeatedly towards its steeper part, and only a jump's rise does not
    shrink. ``rows`` has a row for each interval, which gives the other variables.
    """

    def heights_at(x: np.ndarray) -> np.ndarray:
        return _as_matrix(_values(factor, spec, rows.assign(**{variable: x})))

    ends = np.array([grid[:-1], grid[1:]])  # (2, intervals)
    if columns.is_categorical(factor, rows):
        return False

    heights = np.array([heights_at(end) for end in ends])  # (2, intervals, columns)
    rises = []
    with np.errstate(invalid="ignore"):
        for _ in range(_HALVINGS):
            middle = ends.mean(axis=0)
            middle_height = heights_at(middle)
            rise_by_half = np.abs(heights - middle_height).sum(axis=2)
            flatter_end = rise_by_half.argmin(axis=0), np.arange(len(middle))
            ends[flatter_end] = middle
            heights[flatter_end] = middle_height
            rises.append(rise_by_half.max(axis=0))
    rounding = 1e-9 * np.abs(heights).sum(axis=(0, 2))
    return bool((rises[-1] > 0.9 * rises[_HALVINGS // 2] + rounding).any())
