"""Evaluation of a factor's code in the arithmetic of real numbers, however the columns are stored.

A factor is one variable or expression of a formula, such as ``log(x)``. In NumPy's own arithmetic
small integers overflow, booleans add as "or", and ``~`` negates bit by bit. The code is therefore
rewritten to call the helpers of this file before formulaic evaluates it.
"""

import ast
import copy
import operator
import re
from collections.abc import Callable, Mapping, MutableMapping
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.materializers import PandasMaterializer
from formulaic.transforms import TRANSFORMS
from formulaic.utils.layered_mapping import LayeredMapping
from formulaic.utils.stateful_transforms import stateful_eval
from formulaic.utils.variables import Variable

from spsel.formulas import syntax

Values = Any  # a column, an array, a JAX tracer or a single value: whatever the user's code gives

_ARITHMETIC: dict[str, Callable[[Values, Values], Values]] = {
    "Add": operator.add,
    "Sub": operator.sub,
    "Mult": operator.mul,
    "Div": operator.truediv,
    "Pow": operator.pow,
    "Mod": operator.mod,
    "FloorDiv": operator.floordiv,
}
# Methods, as in x.pow(2), whose column is converted to doubles first.
_ARITHMETIC_METHODS = re.compile(r"r?(add|sub|mul|pow)|subtract|multiply|abs|cumprod|prod")
# Functions whose arguments are not converted to doubles.
_KEEP_TYPES = re.compile(r"I|Q|hashed|ifelse|isin|np\.(bitwise_\w+|\w+_shift|invert|gcd|lcm)")


def real(values: Values) -> Values:
    """Return an array of numbers, booleans or numeric categories as doubles, and else the input."""
    if not isinstance(values, pd.Series | np.ndarray):
        return values
    dtype = values.dtype
    kind = dtype.categories.dtype.kind if isinstance(dtype, pd.CategoricalDtype) else dtype.kind
    return values.astype(float) if kind in "biuf" else values


def _is_whole(values: Values) -> bool:
    """Return whether the values are stored as integers or booleans."""
    return isinstance(values, int) or getattr(getattr(values, "dtype", None), "kind", "O") in "biu"


def _calculate(operation: str, left: Values, right: Values) -> Values:
    """Apply the operation of this name, such as ``"Add"``, in double precision.

    Except in a division, whole operands give an array of integers if doubles hold the result
    exactly.
    """
    result = _ARITHMETIC[operation](real(left), real(right))
    has_whole_operands = operation != "Div" and _is_whole(left) and _is_whole(right)
    if has_whole_operands and isinstance(result, pd.Series | np.ndarray):
        is_exact = (result % 1 == 0).all() and (np.abs(result) < 2**53).all()
        return result.astype(np.int64) if is_exact else result  # C(age // 10) has levels 2, not 2.0
    return result


def _truth(values: Values) -> Values:
    """Return where the values are not zero. Text is refused, because it is not a condition."""
    if getattr(getattr(values, "dtype", None), "kind", "") == "O" and real(values) is values:
        raise TypeError("text is not a condition; compare it with a label, as in x == 'yes'")
    return real(values) != 0


def _as_stored(number: float, values: Values) -> float:
    """Return ``number`` as the column ``values`` would hold it, for a comparison between the two.

    A column that was stored in single precision does not hold 0.1 exactly. Rounding the number in
    the same way makes ``x == 0.1`` and ``x > 0.1`` mean what they say.
    """
    if not (isinstance(values, pd.Series | np.ndarray) and values.dtype.kind == "f"):
        return number
    is_single = np.array_equal(values, values.astype(np.float32), equal_nan=True)
    rounded = float(np.float32(number))
    return rounded if is_single and rounded % 1 else number


def _ifelse(condition: Values, yes: Values, no: Values) -> pd.Series:
    """Return ``yes`` in the rows where the condition holds and ``no`` elsewhere, as in R."""
    is_text = any(np.asarray(branch).dtype.kind in "OU" for branch in (yes, no))
    branches = (np.asarray(branch, object if is_text else None) for branch in (yes, no))
    return pd.Series(np.where(_truth(condition), *branches)).infer_objects()


def _isin(values: Values, among: Values) -> pd.Series:
    """Return whether each value is in ``among``, which is a list or a single label."""
    labels = among if pd.api.types.is_list_like(among) else [among]
    return pd.Series(values).isin(
        [_as_stored(label, values) if isinstance(label, float) else label for label in labels]
    )


def _as_numeric(values: Values) -> Values:
    """Return the numbers that the labels spell. Unlike R, never return the codes of the levels."""
    try:
        return real(pd.to_numeric(pd.Series(values).astype(object)))
    except ValueError:
        raise ValueError(
            "the labels are not numbers. For R's codes 1, 2, 3 of the levels, make a column with "
            "x.astype('category').cat.codes + 1."
        ) from None


# The functions that a formula may call, besides formulaic's own transforms.
FUNCTIONS: dict[str, Callable[..., Values]] = {
    **{name: getattr(np, name) for name in ("sqrt", "log1p", "expm1", "floor", "ceil", "sign")},
    "sin": np.sin,
    "cos": np.cos,
    "ceiling": np.ceil,
    "ln": np.log,
    "asinh": np.arcsinh,
    "log": lambda x, base=None: np.log(x) if base is None else np.log(x) / np.log(base),
    "exp10": lambda x: 10.0**x,
    "pmax": lambda *values: reduce(np.maximum, values),
    "pmin": lambda *values: reduce(np.minimum, values),
    "ifelse": _ifelse,
    "isin": _isin,
    "is_na": pd.isna,
    "factor": TRANSFORMS["C"],
    "whole": lambda x: pd.Series(x).astype("Int64").astype(object),
    "as_numeric": _as_numeric,
    "as_integer": lambda x: np.trunc(_as_numeric(x)),
}
_KNOWN = TRANSFORMS | FUNCTIONS
# The functions that the rewritten code calls.
_HELPERS = {"_real": real, "_calculate": _calculate, "_truth": _truth, "_as_stored": _as_stored}


def evaluate(
    tree: ast.expr,
    data: Mapping[str, Values],
    functions: Mapping[str, Values],
    state: MutableMapping[str, object],
    spec: ModelSpec | None,
) -> Values:
    """Return the value of a factor's code, given as a syntax tree.

    Names are looked up in ``data`` and ``functions``. A transform such as ``center`` writes what it
    learns into ``state``, or reuses what is already there. ``spec`` is formulaic's description of
    the whole formula, which it passes to the transforms that ask for it.
    """
    rewriter = _Real(data)
    code = ast.unparse(rewriter.visit(copy.deepcopy(tree)))
    namespace = LayeredMapping(rewriter.aliases, _HELPERS, functions, data)
    return stateful_eval(code, namespace, None, state, spec)


class Materializer(PandasMaterializer):
    """A materializer for formulaic that evaluates factors' trees and multiplies them as doubles."""

    REGISTER_NAME = None  # type: ignore[assignment]
    INTERFACE_EXPLICIT_OVERRIDES = False

    def __init__(self, frame: pd.DataFrame) -> None:
        super().__init__(frame)

    def _lookup(self, name: str) -> tuple[Values, set[Variable]]:
        """Return the values of a factor that is a bare name, and the variables that it uses."""
        values, variables = super()._lookup(name)
        return _column(values), variables

    def _evaluate(
        self, expr: str, metadata: Mapping[str, ast.expr], spec: ModelSpec
    ) -> tuple[Values, set[Variable]]:
        """Return the values of a factor that is code, and an empty set for its variables."""
        values = evaluate(
            metadata["tree"], dict(self.data.items()), _KNOWN, spec.transform_state, spec
        )
        return _column(values), set()


def _column(values: Values) -> Values:
    """Return a factor's values in a type that formulaic encodes correctly.

    Numbers and booleans become doubles, and an array of text becomes a Series. Categories, and
    values that formulaic has already described, are unchanged.
    """
    if hasattr(values, "__formulaic_metadata__"):
        return values
    if isinstance(values, np.ndarray) and values.ndim == 1 and values.dtype.kind in "OU":
        return pd.Series(values, dtype=object)
    is_category = isinstance(getattr(values, "dtype", None), pd.CategoricalDtype)
    return values if is_category else real(values)


class _Real(ast.NodeTransformer):
    """A rewriter of code, so that no step overflows, adds booleans as "or" or negates bit by bit.

    Each column is replaced by an alias, and ``aliases`` maps those to the columns' values.
    """

    def __init__(self, data: Mapping[str, Values]) -> None:
        self.data = data
        self.aliases: dict[str, Values] = {}
        self.in_category = False  # whether the node being visited lies inside C() or factor()

    def visit_Name(self, node: ast.Name) -> ast.expr:
        """Replace a column's name by its alias, and leave any other name."""
        return self._aliased(node) if syntax.name_of(node) in self.data else node

    def _aliased(self, node: ast.expr) -> ast.expr:
        """Return a valid Python name for the column that the node looks up, and record it."""
        name = str(syntax.name_of(node))
        # The same in every call and distinct for each name: the code is the key of a learnt state.
        alias = f"_column_{name.encode().hex()}"
        self.aliases[alias] = self.data[name]
        return ast.Name(alias, ast.Load())

    def visit_Lambda(self, node: ast.Lambda) -> ast.expr:
        """Leave a lambda as it is, since it is given single values and not columns."""
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        """Send arithmetic through `_calculate`, and make the operands of & and | conditions."""
        left = self.visit(node.left)
        right = self.visit(node.right)
        operation = type(node.op).__name__
        if operation in _ARITHMETIC:
            return syntax.call("_calculate", ast.Constant(operation), left, right)
        if isinstance(node.op, ast.BitAnd | ast.BitOr):
            left = syntax.call("_truth", left)
            right = syntax.call("_truth", right)
        return ast.BinOp(left, node.op, right)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        """Rewrite ``~x`` as a logical negation, and a sign as a multiplication by 1 or -1."""
        operand = self.visit(node.operand)
        if isinstance(operand, ast.Constant):
            return node
        if isinstance(node.op, ast.Invert):
            return ast.Compare(syntax.call("_truth", operand), [ast.Eq()], [ast.Constant(0)])
        multiplier = ast.Constant(-1 if isinstance(node.op, ast.USub) else 1)
        return syntax.call("_calculate", ast.Constant("Mult"), multiplier, operand)

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        """Round a decimal constant to the precision of the column that it is compared with."""

        def stored(side: ast.expr, other: ast.expr) -> ast.expr:
            """Wrap one operand in `_as_stored` if it is a decimal and the other a column."""
            unsigned = getattr(side, "operand", side)
            number = getattr(unsigned, "value", None)
            needs_rounding = isinstance(number, float) and isinstance(other, ast.Name)
            return syntax.call("_as_stored", side, other) if needs_rounding else side

        left = self.visit(node.left)
        right = self.visit(node.comparators[0])
        return ast.Compare(stored(left, right), node.ops, [stored(right, left)])

    def visit_Call(self, node: ast.Call) -> ast.expr:
        """Convert a call's arguments to doubles, unless their types matter, as inside ``C()``."""
        if syntax.name_of(node) is not None:  # Q("x")
            return self._aliased(node)

        function = ast.unparse(node.func)
        was_in_category = self.in_category
        keep_types = was_in_category or function in ("C", "factor")
        self.in_category = keep_types
        syntax.visit_arguments(self, node)
        self.in_category = was_in_category

        if keep_types or _KEEP_TYPES.fullmatch(function):
            return node
        if isinstance(node.func, ast.Attribute) and not function.startswith("np."):  # a method
            if _ARITHMETIC_METHODS.fullmatch(node.func.attr):
                node.func.value = _real(node.func.value)
            return node
        node.args = [_real(argument) for argument in node.args]
        return node


def _real(node: ast.expr) -> ast.expr:
    """Wrap a node in a call of `real`, unless it is a constant or a starred argument."""
    return node if isinstance(node, ast.Constant | ast.Starred) else syntax.call("_real", node)
