"""The code of one factor, in Python's or R's spelling, as a syntax tree.

A name in backticks is an `ast.Name` that keeps them, so that `ast.unparse` gives the term's label.

A *factor* is one variable or expression of a formula, such as ``log(x)``. The *label* is the text
by which results name it.
"""

import ast
import keyword
import re
from collections.abc import Collection, Hashable
from functools import reduce

from spsel._utils.exceptions import InputError

QUOTED = r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""

_PIECES = re.compile(rf"{QUOTED}|(?<![\w.])[^\W\d][\w.]*|%in%|%/%|%%|&&?|\|\|?|[!~]=|.", re.DOTALL)
# R's & and | bind less tightly than a comparison, as Python's words do.
_SPELLINGS = {
    **{"&": " and ", "&&": " and ", "|": " or ", "||": " or ", "~=": "!=", "\n": " "},
    **{"^": "**", "%%": "@", "%/%": "@", "%in%": "@"},
    **{"TRUE": "True", "T": "True", "FALSE": "False", "F": "False", "NA": "np.nan"},
    **{"as.factor": "factor", "as.character": "factor", "is.na": "is_na"},
    **{"as.numeric": "as_numeric", "as.double": "as_numeric", "as.integer": "as_integer"},
}
# The operators that are first parsed as @, and what each then becomes.
_SPECIAL = {"%%": ast.Mod, "%/%": ast.FloorDiv, "%in%": ast.MatMult, "@": ast.MatMult}
_ENDS_NEGATION = {"&", "&&", "|", "||", "and", "or", "if", "else", ",", ")", "]", "}"}


def read(code: str, columns: Collection[Hashable]) -> ast.expr:
    """Return the syntax tree of ``code``, in Python's spelling and with elementwise logic.

    A name in ``columns`` is a column, even if it is a word of R or of Python. Code that cannot be
    parsed raises `SyntaxError`.
    """
    aliases: dict[str, str] = {}

    def respelled(piece: str) -> str:
        """Return one token as Python writes it, with an alias for a name that it cannot read."""
        if piece[0] == "`" or (piece in columns and "." in piece[1:] and piece[0] not in "'\""):
            piece = f"`{piece.strip('`')}`"
        elif piece not in columns or not re.match(r"[^\W\d]", piece):
            return _SPELLINGS.get(piece, piece)
        elif piece.isascii() and not keyword.iskeyword(piece):
            return piece
        # Python would also fold a name such as µg to other characters.
        alias = f"_quoted_{len(aliases)}"
        aliases[alias] = piece
        return alias

    pieces = _with_negations(_PIECES.findall(code))
    python_code = "".join(map(respelled, pieces))
    tree = ast.parse(python_code.strip(), mode="eval").body
    tree = _Special([piece for piece in pieces if piece in _SPECIAL]).visit(tree)
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = aliases.get(node.id, node.id)
    return _Elementwise().visit(tree)


def _with_negations(pieces: list[str]) -> list[str]:
    """Return the tokens with each ``!`` written as ``(not ...)``.

    As in R, a negation reaches to the next ``&`` or ``|``, even in ``2 * !a == b``.
    """
    rewritten = []
    unclosed = [0]  # how many negations are open at each depth of brackets
    for piece in pieces:
        if piece in _ENDS_NEGATION:
            rewritten.append(")" * unclosed[-1])
            unclosed[-1] = 0

        if piece in ("(", "[", "{"):
            unclosed.append(0)
        elif piece in (")", "]", "}") and len(unclosed) > 1:
            unclosed.pop()

        if piece == "!":
            unclosed[-1] += 1
            rewritten.append("(not ")
        else:
            rewritten.append(piece)
    return [piece for piece in [*rewritten, ")" * unclosed[-1]] if piece]


def call(function: str, *arguments: ast.expr) -> ast.Call:
    """Return the node that calls the function of this name with these arguments."""
    return ast.Call(ast.Name(function, ast.Load()), list(arguments), [])


def callee(node: ast.AST) -> str | None:
    """Return the name f if the node is a call ``f(...)`` of a bare name, or else None."""
    return getattr(node.func, "id", None) if isinstance(node, ast.Call) else None


def visit_arguments(transformer: ast.NodeTransformer, node: ast.AST) -> ast.AST:
    """Transform a node's parts, but not the f of ``f(x)``: a column may share that name."""
    function = getattr(node, "func", None)
    transformer.generic_visit(node)
    if isinstance(node, ast.Call) and isinstance(function, ast.Name):
        node.func = function
    return node


def variable(name: str) -> ast.Name:
    """Return the node that looks up a variable, whatever characters its name has."""
    return ast.Name(f"`{name}`", ast.Load())


def name_of(node: ast.AST) -> str | None:
    """Return the name that a node looks up, bare, in backticks or as ``Q("x")``, or else None."""
    match node:
        case ast.Name(id=name):
            return name[1:-1] if name[0] == "`" else name
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=name)]):
            return str(name)
    return None


def names(tree: ast.AST) -> list[str]:
    """Return the distinct names that the code looks up, without functions and their parameters."""
    nodes = list(ast.walk(tree))
    called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
    bound = {node.arg for node in nodes if isinstance(node, ast.arg)}
    looked_up = (name_of(node) for node in nodes if id(node) not in called)
    return list(dict.fromkeys(name for name in looked_up if name is not None and name not in bound))


class _Special(ast.NodeTransformer):
    """A rewriter that restores R's ``%%``, ``%/%`` and ``%in%``, which were all parsed as ``@``.

    ``signs`` lists them as they are written, so the tree is visited in that order. In R they bind
    more tightly than ``*`` and ``/``. ``%in%`` stays ``@`` until `_Elementwise` replaces it.
    """

    def __init__(self, signs: list[str]) -> None:
        self.signs = iter(signs)

    def visit_IfExp(self, node: ast.IfExp) -> ast.expr:
        """Visit the parts of ``a if b else c`` in the order in which they are written."""
        parts = node.body, node.test, node.orelse  # as they are written
        node.body, node.test, node.orelse = map(self.visit, parts)
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        """Give an ``@`` its operator back, and bind it more tightly than a product before it."""
        if not isinstance(node.op, ast.MatMult):
            self.generic_visit(node)
            return node

        left = self.visit(node.left)
        node.left = left
        node.op = _SPECIAL[next(self.signs)]()
        node.right = self.visit(node.right)

        # Python read a * b %% c as (a * b) %% c. Make it a * (b %% c).
        is_product = isinstance(getattr(left, "op", None), ast.Mult | ast.Div)
        if is_product and left.col_offset == node.col_offset:  # so it has no brackets
            node.left = left.right
            left.right = node
            return left
        return node


class _Elementwise(ast.NodeTransformer):
    """A rewriter of logic and R's idioms as operators and functions that work on whole columns."""

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        """Rewrite ``and`` and ``or`` as ``&`` and ``|``, and refuse a constant as a condition."""
        self.generic_visit(node)
        if any(type(getattr(value, "value", None)) in (int, float, str) for value in node.values):
            raise InputError(
                f"{ast.unparse(node)} joins a constant as if it were a condition. Write each "
                "condition in full, as in (x == 1) | (x == 2), or x %in% c(1, 2); for bits, "
                "write np.bitwise_and(x, 4)."
            )
        sign = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return reduce(lambda left, right: ast.BinOp(left, sign, right), node.values)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        """Rewrite ``not`` as ``~``."""
        sign = ast.Invert() if isinstance(node.op, ast.Not) else node.op
        return ast.UnaryOp(sign, self.visit(node.operand))

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        """Rewrite ``a < b < c`` as ``(a < b) & (b < c)``, and ``in`` as a call of ``isin``."""

        def pair(left: ast.expr, sign: ast.cmpop, right: ast.expr) -> ast.expr:
            """Return the node for one comparison of a chain."""
            if not isinstance(sign, ast.In | ast.NotIn):
                return ast.Compare(left, [sign], [right])
            member = call("isin", left, right)
            return member if isinstance(sign, ast.In) else ast.UnaryOp(ast.Invert(), member)

        self.generic_visit(node)
        pairs = map(pair, [node.left, *node.comparators], node.ops, node.comparators)
        return reduce(lambda left, right: ast.BinOp(left, ast.BitAnd(), right), pairs)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        """Rewrite ``%in%``, which was parsed as ``@``, as a call of ``isin``."""
        self.generic_visit(node)
        return call("isin", node.left, node.right) if isinstance(node.op, ast.MatMult) else node

    def visit_IfExp(self, node: ast.IfExp) -> ast.expr:
        """Rewrite a conditional expression as a call of ``ifelse``."""
        self.generic_visit(node)
        return call("ifelse", node.test, node.body, node.orelse)

    def visit_Lambda(self, node: ast.Lambda) -> ast.expr:
        return node  # it is given single values, on which Python's own logic works

    def visit_Call(self, node: ast.Call) -> ast.expr:
        """Rewrite R's ``c()`` and ``relevel()``, and refuse ``max(a, b)`` and ``min(a, b)``."""
        self.generic_visit(node)
        if callee(node) == "c":
            return ast.List(node.args, ast.Load())
        if callee(node) in ("max", "min") and len(node.args) > 1:
            raise InputError(f"For the {callee(node)}imum in each row, write p{ast.unparse(node)}.")
        arguments = [*node.args, *(named.value for named in node.keywords)]
        if callee(node) == "relevel" and len(arguments) == 2:
            values, base = arguments
            if isinstance(values, ast.Call) and callee(values) in ("C", "factor") and values.args:
                values = values.args[0]
            return call("C", values, call("Treatment", base))
        return node
