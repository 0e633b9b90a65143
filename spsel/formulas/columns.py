"""The columns of numbers that formulaic makes from a formula's terms.

A term is a product of factors, and a factor is one variable or expression. A spec is formulaic's
`ModelSpec`, which once fitted holds the levels of the categories and what transforms such as
``center`` have learnt. A value that cannot be known is NaN.

The *table*, ``data``, is the user's. A ``frame`` holds some of its columns as `gather` returns
them, and ``used`` is a mask of the rows that an equation is fitted on. A row is *complete* if it
has every variable that the terms need.
"""

import ast
import math
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, cast

import numpy as np
import pandas as pd
from formulaic import ModelMatrix, ModelSpec, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.materializers.types import EvaluatedFactor
from formulaic.parser.types import Factor, Term

from spsel._utils.exceptions import InputError
from spsel._utils.messages import counted, listing
from spsel.formulas import parsing
from spsel.formulas.arithmetic import Materializer
from spsel.io.frames import column, column_names, plain

MAX_COLUMNS = 1_000
MAX_CELLS = 200_000_000
FEW_LEVELS = 20

LevelsByFactor = dict[str, list[object]]  # levels, by the expression of their categorical factor
Evaluated = dict[str, EvaluatedFactor]  # each factor's values, by its expression


class TextError(InputError):
    """The error for a column of numbers that is stored as text. ``column`` is its name."""

    column: str


def present(data: pd.DataFrame, factors: Iterable[Factor]) -> list[str]:
    """Return the names of the table's columns that the factors use."""
    names = set(column_names(data))
    return [name for name in parsing.variables(factors) if name in names]


def gather(data: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """Return the named columns in plain types, indexed by position, with blank text as missing."""
    values = {name: plain(_without_blanks(column(data, name, nested=True))) for name in names}
    return pd.DataFrame(values, index=pd.RangeIndex(len(data)))


def _without_blanks(values: pd.Series) -> pd.Series:
    """Return the column with empty text, and text that is only white space, as missing."""
    if values.dtype.kind not in "OU":
        return values
    values = plain(values)
    labels = values[values.map(type) == str] if values.dtype == object else values  # noqa: E721
    blank = [text for text in labels.unique() if isinstance(text, str) and not text.strip()]
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.cat.remove_categories(blank) if blank else values
    return values.mask(values.isin(blank)) if blank else values


def absent(frame: pd.DataFrame, factors: Iterable[Factor]) -> dict[str, np.ndarray]:
    """Return, for each variable that the factors need, a mask of the rows that lack it."""
    names = (name for name in parsing.required(factors) if name in frame)
    return {name: frame[name].isna().to_numpy() for name in names}


def any_of(masks: Mapping[Any, np.ndarray], n: int) -> np.ndarray:
    """Return the union of these masks of ``n`` rows, which is all False if there are none."""
    return np.logical_or.reduce([np.zeros(n, bool), *masks.values()])


def values_of(factor: Factor, frame: pd.DataFrame) -> pd.Series:
    """Return one factor's values, before a categorical one is made into dummies."""
    if factor.eval_method is Factor.EvalMethod.LOOKUP:
        return frame[factor.expr]
    values = _evaluated(factor, frame).values.__wrapped__
    if isinstance(values, dict) or np.shape(values) not in ((len(frame),), (len(frame), 1)):
        raise InputError(f"{factor.expr} must give one column of numbers or booleans.")
    return pd.Series(np.asarray(values).ravel())


def values_with_gaps(factor: Factor, data: pd.DataFrame) -> pd.Series:
    """Return a factor's values in every row of the table, with NaN where a variable is missing."""
    frame = gather(data, present(data, [factor]))
    if parsing.tree_of(factor).__class__ is ast.Name:
        return frame.iloc[:, 0]
    known = ~any_of(absent(frame, [factor]), len(frame))
    values = values_of(factor, frame[known].reset_index(drop=True))
    return values.set_axis(np.flatnonzero(known)).reindex(frame.index)


def is_categorical(factor: Factor, frame: pd.DataFrame) -> bool:
    """Return whether the factor would be made into dummies."""
    return _evaluated(factor, frame).metadata.kind is Factor.Kind.CATEGORICAL


def _evaluated(factor: Factor, frame: pd.DataFrame) -> EvaluatedFactor:
    """Evaluate one factor on its own, with its transforms fitted afresh to these rows."""
    spec = _spec(SimpleFormula([Term([factor])]))
    with _explained(spec, frame):
        return Materializer(frame)._evaluate_factor(factor, spec, set())


def learn(
    terms: SimpleFormula, frame: pd.DataFrame, used: np.ndarray
) -> tuple[ModelSpec, np.ndarray, LevelsByFactor]:
    """Fit the terms' transforms and levels, and make their columns for every row.

    Transforms such as ``center`` learn from every complete row, and categories take their levels
    from the ``used`` rows, where alone they can have a coefficient.

    Return the fitted spec, and then the columns and the unseen levels as `evaluate` gives them.
    """
    complete = ~any_of(absent(frame, parsing.factors(terms)), len(frame))
    _check_categories(terms, frame, used)
    unfitted = _spec(terms)
    complete_rows = _rows(frame, complete)
    matrix, spec, evaluated = materialize(unfitted, complete_rows)
    _check_levels(spec, evaluated, complete_rows, used[complete])
    if used.all():
        return spec, matrix, {}

    if not np.isfinite(matrix[used[complete]]).all():
        # An undefined value in an unused row may have spoilt a transform, so learn without them.
        _, spec, _ = materialize(_spec(terms), _rows(frame, used))
    elif _levels(spec):
        # Keep the transforms, and take the levels again.
        _, spec, _ = materialize(_spec(terms, spec.transform_state), _rows(frame, used))
    elif complete.all():
        return spec, matrix, {}
    return spec, *evaluate(spec, frame)


def evaluate(spec: ModelSpec, frame: pd.DataFrame) -> tuple[np.ndarray, LevelsByFactor]:
    """Make a fitted spec's columns for any rows.

    Return the (rows, columns) matrix and, for each categorical factor, the levels that the fit
    never saw. A term's columns are NaN in the rows that have such a level or lack one of its
    variables.
    """
    matrix, _, evaluated = materialize(spec, frame)
    levels = _levels(spec)
    unseen: LevelsByFactor = {}
    for factor in parsing.factors(spec.terms):
        unknown = any_of(absent(frame, [factor]), len(frame))
        if factor.expr in levels:
            values = pd.Series(evaluated[factor.expr].values.__wrapped__).astype(object)
            is_new = ~unknown & ~values.isin(levels[factor.expr]).to_numpy()
            if is_new.any():
                unseen[factor.expr] = list(values[is_new].unique())
            unknown |= is_new
        for term, indices in spec.term_indices.items():
            if factor in term.factors:
                matrix[np.ix_(unknown, indices)] = np.nan
    return matrix, unseen


def _spec(terms: SimpleFormula, transform_state: dict[str, object] | None = None) -> ModelSpec:
    """Return a spec of these terms that drops no rows, with any transforms already learnt."""
    state = transform_state or {}
    return ModelSpec(formula=terms, output="numpy", na_action="ignore", transform_state=state)  # type: ignore[arg-type]


def materialize(
    spec: ModelSpec, frame: pd.DataFrame, known_factors: Evaluated | None = None
) -> tuple[np.ndarray, ModelSpec, Evaluated]:
    """Run formulaic, and return the columns, the fitted spec and each factor's values.

    The values in ``known_factors`` are used as they are, in place of evaluating those factors.
    """
    materializer = Materializer(frame)
    materializer.factor_cache.update(known_factors or {})
    with _explained(spec, frame):
        result = cast(ModelMatrix, materializer.get_model_matrix(spec))
        matrix = np.array(result.__wrapped__, dtype=float)
    return matrix, cast(ModelSpec, result.model_spec), materializer.factor_cache


@contextmanager
def _explained(spec: ModelSpec, frame: pd.DataFrame) -> Iterator[None]:
    """Silence warnings while the spec is evaluated, and turn a failure into an `InputError`.

    If one of its variables holds numbers as text, the error names that as the cause.
    """
    try:
        # Undefined values and unseen levels are reported later, with their rows.
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            yield
    except (FormulaicError, TypeError, ValueError, ArithmeticError) as error:
        for name in parsing.variables(parsing.factors(spec.terms)):
            if name in frame and _mostly_numbers(frame[name]):
                raise text_error(frame[name], name) from None
        reason = str(error).partition("\n")[0]
        raise InputError(f"Cannot evaluate {spec.formula}: {reason}") from None


def _rows(frame: pd.DataFrame, keep: np.ndarray) -> pd.DataFrame:
    """Return the rows to ``keep``, without the levels that they lack, whose dummies would be 0."""
    part = frame.copy(deep=False) if keep.all() else frame[keep].reset_index(drop=True)
    for name, dtype in part.dtypes.items():
        if isinstance(dtype, pd.CategoricalDtype):
            part[name] = part[name].cat.remove_unused_categories()
    return part


def _levels(spec: ModelSpec) -> LevelsByFactor:
    """Return the levels of each categorical factor of a fitted spec."""
    states = spec.encoder_state.items()
    return {expr: state["categories"] for expr, (_, state) in states if "categories" in state}


def _check_levels(
    spec: ModelSpec, evaluated: Evaluated, frame: pd.DataFrame, used: np.ndarray
) -> None:
    """Refuse a categorical factor that has no level in some ``used`` row, or only one level in all.

    A row without a level would have no dummy set, and so count as the base.

    ``evaluated`` holds the factors' values in the rows of ``frame``.
    """
    for expression, levels in _levels(spec).items():
        factor = evaluated[expression].factor
        values = pd.Series(evaluated[expression].values.__wrapped__).astype(object)
        named = [level for level in levels if str(level).strip()]
        lost = used & ~values.isin(named).to_numpy()
        if lost.any():
            where = " and ".join(
                f"{name} is {listing(frame[name][lost].unique())}"
                for name in present(frame, [factor])
            )
            raise InputError(
                f"{expression} is missing, blank or outside its levels in "
                f"{counted(int(lost.sum()), 'row')}, where {where}. Give every value a level, or "
                "drop those rows."
            )
        if values[used].nunique() < 2:
            raise InputError(
                f"{expression} has the one value {listing(values[used].unique())} in the rows that "
                "its equation uses. Remove it from the formula."
            )


def _check_categories(terms: SimpleFormula, frame: pd.DataFrame, used: np.ndarray) -> None:
    """Refuse dates and numbers that would be taken for categories, and too many dummies to hold."""
    n_levels = {}
    for factor in parsing.factors(terms):
        declared = parsing.categorized(factor)
        name = declared or factor.expr  # declared is the x of C(x)
        if name not in frame or (declared is None and frame[name].dtype.kind in "bif"):
            continue
        values = frame[name][used]
        n_levels[factor] = values.nunique()
        if declared is None and values.dtype.kind in "mM":
            raise InputError(
                f"Column {name!r} holds dates or durations. Write C({name}) for a dummy for each "
                "value, or convert it to a number."
            )
        if declared is None and _mostly_numbers(values):
            is_number = pd.to_numeric(values, errors="coerce").notna()
            if n_levels[factor] > FEW_LEVELS or is_number.any() != is_number.all():
                raise text_error(values, name)

    widths = {term: math.prod(n_levels.get(factor, 1) for factor in term.factors) for term in terms}
    width = sum(widths.values())
    if width > MAX_COLUMNS or width * len(frame) > MAX_CELLS:
        raise InputError(
            f"The formula would make about {width:,} columns of {len(frame):,} rows, most of them "
            f"for {max(widths, key=widths.__getitem__)}. The limits are {MAX_COLUMNS:,} columns "
            f"and {MAX_CELLS:,} cells. Merge categories, or write them as fixed effects: '... | "
            "column'."
        )


def _mostly_numbers(values: pd.Series) -> bool:
    """Return whether this is a column of text in which most distinct values look like numbers."""
    if values.dtype.kind != "O" or isinstance(values.dtype, pd.CategoricalDtype):
        return False
    texts = pd.Series(values.dropna().unique()).astype(str)
    return bool(texts.str.fullmatch(r"\W*\d[\d\W]*([eE][-+]?\d+)?").mean() > 0.5)


def text_error(values: pd.Series, name: str) -> TextError:
    """Return the error for a column of numbers stored as text, listing any that are not numbers."""
    non_numbers = values[pd.to_numeric(values, errors="coerce").isna()].dropna().unique()
    if len(non_numbers):
        fault = f"text among its numbers ({listing(non_numbers)})"
        way_out = "Empty those cells, and make it numeric"
    else:
        fault = "numbers stored as text"
        way_out = "Make it numeric"
    error = TextError(
        f"Column {name!r} holds {fault}. {way_out} (pandas.to_numeric), or write C({name}) if its "
        "values are categories."
    )
    error.column = name
    return error
