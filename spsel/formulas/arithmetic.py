"""A factor's values, in the arithmetic of real numbers whatever the columns' storage."""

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
    **{"Add": operator.add, "Sub": operator.sub, "Mult": operator.mul, "Div": operator.truediv},
    **{"Pow": operator.pow, "Mod": operator.mod, "FloorDiv": operator.floordiv},
}
_ARITHMETIC_METHODS = re.compile(r"r?(add|sub|mul|pow)|subtract|multiply|abs|cumprod|prod")
_KEEP_TYPES = re.compile(r"I|Q|hashed|ifelse|isin|np\.(bitwise_\w+|\w+_shift|invert|gcd|lcm)")


def real(values: Values) -> Values:
    """Integers, booleans and categories of numbers as doubles; anything else as it is."""
    if not isinstance(values, pd.Series | np.ndarray):
        return values
    dtype = values.dtype
    kind = dtype.categories.dtype.kind if isinstance(dtype, pd.CategoricalDtype) else dtype.kind
    return values.astype(float) if kind in "biuf" else values


def _is_whole(values: Values) -> bool:
    return isinstance(values, int) or getattr(getattr(values, "dtype", None), "kind", "O") in "biu"


def _calculate(sign: str, left: Values, right: Values) -> Values:
    result = _ARITHMETIC[sign](real(left), real(right))
    whole = sign != "Div" and _is_whole(left) and _is_whole(right)
    if whole and isinstance(result, pd.Series | np.ndarray):
        exact = (result % 1 == 0).all() and (np.abs(result) < 2**53).all()
        return result.astype(np.int64) if exact else result  # C(age // 10) has levels 2, not 2.0
    return result


def _truth(values: Values) -> Values:
    if getattr(getattr(values, "dtype", None), "kind", "") == "O" and real(values) is values:
        raise TypeError("text is not a condition; compare it with a label, as in x == 'yes'")
    return real(values) != 0


def _as_stored(number: float, values: Values) -> float:
    """0.1 as a column of single precision holds it, so that x == 0.1 and x > 0.1 hold as read."""
    if not (isinstance(values, pd.Series | np.ndarray) and values.dtype.kind == "f"):
        return number
    single = np.array_equal(values, values.astype(np.float32), equal_nan=True)
    rounded = float(np.float32(number))
    return rounded if single and rounded % 1 else number


def _ifelse(condition: Values, yes: Values, no: Values) -> pd.Series:
    is_text = any(np.asarray(branch).dtype.kind in "OU" for branch in (yes, no))
    branches = (np.asarray(branch, object if is_text else None) for branch in (yes, no))
    return pd.Series(np.where(_truth(condition), *branches)).infer_objects()


def _isin(values: Values, among: Values) -> pd.Series:
    labels = among if pd.api.types.is_list_like(among) else [among]
    return pd.Series(values).isin(
        [_as_stored(label, values) if isinstance(label, float) else label for label in labels]
    )


def _as_numeric(values: Values) -> Values:
    try:
        return real(pd.to_numeric(pd.Series(values).astype(object)))
    except ValueError:
        raise ValueError(
            "the labels are not numbers. For R's codes 1, 2, 3 of the levels, make a column with "
            "x.astype('category').cat.codes + 1."
        ) from None


FUNCTIONS: dict[str, Callable[..., Values]] = {
    **{name: getattr(np, name) for name in ("sqrt", "log1p", "expm1", "floor", "ceil", "sign")},
    **{"sin": np.sin, "cos": np.cos, "ceiling": np.ceil, "ln": np.log, "asinh": np.arcsinh},
    "log": lambda x, base=None: np.log(x) if base is None else np.log(x) / np.log(base),
    "exp10": lambda x: 10.0**x,
    "pmax": lambda *values: reduce(np.maximum, values),
    "pmin": lambda *values: reduce(np.minimum, values),
    **{"ifelse": _ifelse, "isin": _isin, "is_na": pd.isna, "factor": TRANSFORMS["C"]},
    "whole": lambda x: pd.Series(x).astype("Int64").astype(object),
    **{"as_numeric": _as_numeric, "as_integer": lambda x: np.trunc(_as_numeric(x))},
}
_KNOWN = TRANSFORMS | FUNCTIONS
_HELPERS = {"_real": real, "_calculate": _calculate, "_truth": _truth, "_as_stored": _as_stored}


def evaluate(
    tree: ast.expr,
    data: Mapping[str, Values],
    functions: Mapping[str, Values],
    state: MutableMapping[str, object],
    spec: ModelSpec | None,
) -> Values:
    """The value of a factor's code. Transforms learn into ``state``, or reuse what it holds."""
    rewriter = _Real(data)
    code = ast.unparse(rewriter.visit(copy.deepcopy(tree)))
    return stateful_eval(
        code, LayeredMapping(rewriter.aliases, _HELPERS, functions, data), None, state, spec
    )


class Materializer(PandasMaterializer):
    """Formulaic's, but it evaluates a factor's tree, and multiplies factors as doubles."""

    REGISTER_NAME = None  # type: ignore[assignment]
    INTERFACE_EXPLICIT_OVERRIDES = False

    def __init__(self, frame: pd.DataFrame) -> None:
        super().__init__(frame)

    def _lookup(self, name: str) -> tuple[Values, set[Variable]]:
        values, variables = super()._lookup(name)
        return _column(values), variables

    def _evaluate(
        self, expr: str, metadata: Mapping[str, ast.expr], spec: ModelSpec
    ) -> tuple[Values, set[Variable]]:
        values = evaluate(
            metadata["tree"], dict(self.data.items()), _KNOWN, spec.transform_state, spec
        )
        return _column(values), set()


def _column(values: Values) -> Values:
    if hasattr(values, "__formulaic_metadata__"):
        return values
    if isinstance(values, np.ndarray) and values.ndim == 1 and values.dtype.kind in "OU":
        return pd.Series(values, dtype=object)
    is_category = isinstance(getattr(values, "dtype", None), pd.CategoricalDtype)
    return values if is_category else real(values)


class _Real(ast.NodeTransformer):
    """Rewrites code so that no step overflows, adds booleans as "or" or negates bit by bit."""

    def __init__(self, data: Mapping[str, Values]) -> None:
        self.data = data
        self.aliases: dict[str, Values] = {}
        self.in_category = False

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return self._aliased(node) if syntax.name_of(node) in self.data else node

    def _aliased(self, node: ast.expr) -> ast.expr:
        name = str(syntax.name_of(node))
        # The same in every call and distinct for each name: the code is the key of a learnt state.
        self.aliases[alias := f"_column_{name.encode().hex()}"] = self.data[name]
        return ast.Name(alias, ast.Load())

    def visit_Lambda(self, node: ast.Lambda) -> ast.expr:
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        left, right, sign = self.visit(node.left), self.visit(node.right), type(node.op).__name__
        if sign in _ARITHMETIC:
            return syntax.call("_calculate", ast.Constant(sign), left, right)
        if isinstance(node.op, ast.BitAnd | ast.BitOr):
            left, right = syntax.call("_truth", left), syntax.call("_truth", right)
        return ast.BinOp(left, node.op, right)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        operand = self.visit(node.operand)
        if isinstance(operand, ast.Constant):
            return node
        if isinstance(node.op, ast.Invert):
            return ast.Compare(syntax.call("_truth", operand), [ast.Eq()], [ast.Constant(0)])
        factor = ast.Constant(-1 if isinstance(node.op, ast.USub) else 1)
        return syntax.call("_calculate", ast.Constant("Mult"), factor, operand)

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        def stored(side: ast.expr, other: ast.expr) -> ast.expr:
            number = getattr(getattr(side, "operand", side), "value", None)
            as_read = isinstance(number, float) and isinstance(other, ast.Name)
            return syntax.call("_as_stored", side, other) if as_read else side

        left, right = self.visit(node.left), self.visit(node.comparators[0])
        return ast.Compare(stored(left, right), node.ops, [stored(right, left)])

    def visit_Call(self, node: ast.Call) -> ast.expr:
        if syntax.name_of(node) is not None:
            return self._aliased(node)
        function, outer = ast.unparse(node.func), self.in_category
        self.in_category = keep_types = outer or function in ("C", "factor")
        syntax.visit_arguments(self, node)
        self.in_category = outer
        if keep_types or _KEEP_TYPES.fullmatch(function):
            return node
        if isinstance(node.func, ast.Attribute) and not function.startswith("np."):
            if _ARITHMETIC_METHODS.fullmatch(node.func.attr):
                node.func.value = _real(node.func.value)
            return node
        node.args = [_real(argument) for argument in node.args]
        return node


def _real(node: ast.expr) -> ast.expr:
    return node if isinstance(node, ast.Constant | ast.Starred) else syntax.call("_real", node)
