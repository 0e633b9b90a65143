"""The parser that turns a formula's text into formulaic's terms, and queries on those terms.

A term is a product of factors. A factor is a column's name or a piece of code, and the latter
carries its syntax tree in its metadata.

In this file a lag is the spatial lag ``W(x)``, and a shift is a value from another period, such as
``lag(x)`` or ``diff(x)``. Both become variables that are named by their text, and whose columns are
made later.

In the arguments, ``columns`` are the names of the data's columns, ``what`` says which formula it
is, such as ``"outcome"``, and ``where`` is the phrase that names the formula in a message.
"""

import ast
import builtins
import copy
import re
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Factor, Term, Token
from formulaic.transforms import TRANSFORMS

from spsel._utils.exceptions import InputError, SpecificationWarning, SpselWarning
from spsel._utils.messages import suggestion
from spsel.formulas import foreign_spellings, syntax
from spsel.formulas.arithmetic import FUNCTIONS
from spsel.formulas.shift_kinds import SHIFT_KINDS, ShiftKind

MAX_LENGTH = 20_000
ONE = Factor("1", eval_method="literal")  # the factor of the intercept

# The names that code may use although they are not columns.
CONSTANTS = {*TRANSFORMS, *FUNCTIONS, "int", "float", "bool", "str"}
_HANDLES_MISSING = re.compile(r"is_?na|notna|isnull|notnull|isnan|isfinite|fillna|nan_to_num")
_PIECE = re.compile(rf"{syntax.QUOTED}|%in%|[\w.]+|.", re.DOTALL)
_SLOT = re.compile(r"_(\d+)_")
_UNREADABLE = (FormulaicError, SyntaxError, ValueError, TypeError)


class Shift(NamedTuple):
    """A unit's value of the factor ``inner`` in another of its periods, as in ``lag(x, 2)``."""

    kind: str  # a key of `SHIFT_KINDS`
    inner: Factor
    steps: int  # the 2 of lag(x, 2)
    # Whether the table has it as a column, whose values stand where the other period is unknown.
    is_stored: bool = False

    @property
    def rule(self) -> ShiftKind:
        """What a shift of this kind computes, and where it may stand."""
        return SHIFT_KINDS[self.kind]

    @property
    def offsets(self) -> tuple[int, ...]:
        """The periods at fixed distances that a row needs, with -1 for the one before."""
        return self.rule.offsets(self.steps)

    @property
    def text(self) -> str:
        """The shift as a formula would write it."""
        steps = f", {self.steps}" if self.steps > 1 else ""
        return f"{self.kind}({self.inner.expr}{steps})"

    def called(self, name: str) -> str:
        """Return the variable's name for a message, with what it holds if the name does not say.

        ``name`` is the variable's, which differs from `text` where the user made it as a column.
        """
        return name if name.startswith(f"{self.kind}(") else f"{name}, which is {self.text},"


@dataclass(frozen=True)
class Parsed:
    """A parsed formula of the form ``left ~ right | effects``."""

    text: str
    left: Factor
    right: SimpleFormula
    alerts: tuple[SpselWarning, ...] = ()
    nestings: tuple[tuple[Factor, str], ...] = ()  # each a / b: the factor a, and the text
    lags: Mapping[str, Factor] = field(default_factory=dict)  # for each W(x), its x
    shifts: Mapping[str, Shift] = field(default_factory=dict)  # inner ones first
    effects: tuple[tuple[str, ...], ...] = ()  # the columns of each fixed effect
    optional: tuple[Term, ...] = ()  # the terms of ``right`` that the user did not write
    ends: tuple[Factor, ...] = ()  # low and high, if the left side is interval(low, high)
    # The columns that the user made beforehand from others, and which the formula computes afresh.
    ready_made: tuple[str, ...] = ()

    @property
    def factors(self) -> list[Factor]:
        """The distinct factors of the right side."""
        return factors(self.right)

    @property
    def inputs(self) -> list[Factor]:
        """The factors that the right side reads: its own, then the x of each ``W(x)``."""
        return [*self.factors, *self.lags.values()]


def parse(formula: object, what: str, columns: Collection[Hashable]) -> Parsed:
    """Parse a formula, and check that its variables are among the table's ``columns``.

    ``what`` says which formula it is, such as ``"outcome"`` or ``"variance"``.
    """
    text = _checked_text(formula, what)
    where = f"the {what} formula {text!r}"
    hint = (
        "Write it as 'y ~ x1 + x2', with `backticks` around names that have spaces, and "
        "arithmetic or a condition inside I(), as in I(x / 100) or I(x > 0)."
    )

    try:
        foreign_spellings.check_stata(text, columns)
        outline = _Outline(text, columns)
        left, tilde, right = outline.text.partition("~")
        foreign_spellings.check_instruments(left, right, outline.spelled)
        if not (left.strip() and tilde and right.strip()):
            raise InputError(f"It needs a left and a right side. {hint}")
        foreign_spellings.check_operators(right, outline.spelled)

        right, bar, after_bar = right.partition("|")
        effects = outline.effects(after_bar) if bar else ()
        left_slot = _SLOT.fullmatch(left.strip("() \t\n"))
        if not left_slot:
            raise InputError(
                "It needs one variable on its left. Wrap arithmetic in I(), as in "
                f"'I({outline.spelled(left)}) ~ ...'."
            )

        operations = list(_operations(DefaultFormulaParser().get_ast(right)))
        surprises = [loss for node in operations if (loss := outline.loss(node))]
        for piece, _ in _split(text):
            surprises += foreign_spellings.wide_negations(piece)
        terms = outline.terms(Formula(right))
        _check_offsets(terms, what)
    except InputError as error:
        raise InputError(f"Cannot read {where}. {error}") from None
    except _UNREADABLE as error:
        reason = _SLOT.sub(lambda slot: outline.spelled(slot[0]), str(error).partition("\n")[0])
        raise InputError(f"Cannot read {where}: {reason.rstrip('.')}. {hint}") from None

    response = outline.factors[int(left_slot[1])]
    if not terms or not variables([response]):
        raise InputError(f"Cannot read {where}. It needs a left and a right side. {hint}")
    alerts = tuple(SpecificationWarning(f"In {where}, {surprise}") for surprise in surprises)
    nestings = _nestings(outline, operations)
    if lags_of([response]):
        raise InputError(f"Cannot read {where}. W() belongs on the right side.")
    if is_offset(Term([response])):
        raise InputError(f"Cannot read {where}. offset() belongs on the right side.")
    ends = _interval_ends(response, what, where)

    all_factors = [response, *factors(terms)]
    shifts = {
        name: shift
        for factor in all_factors
        for name, shift in factor.metadata.get("shifts", {}).items()
    }
    parsed = Parsed(
        text=text,
        left=response,
        right=SimpleFormula(terms),
        alerts=alerts,
        nestings=nestings,
        lags=lags_of(all_factors),
        shifts=shifts,
        effects=effects,
        ends=ends,
    )
    _check_names(parsed, what, columns)
    return parsed


def _checked_text(text: object, what: str) -> str:
    """Return the formula, after refusing anything but one string of a reasonable length."""
    if isinstance(text, list | tuple):
        raise InputError(
            f"The {what} formula is a {type(text).__name__} of {len(text)}, but this model takes "
            "one formula, as text such as 'y ~ x1 + x2'. Fit a model for each outcome; for slopes "
            "that differ with a treatment s, write 'y ~ s * (x1 + x2)', or use SwitchingRegression."
        )
    if not isinstance(text, str):
        raise InputError(
            f"The {what} formula must be text such as 'y ~ x1 + x2', not {type(text).__name__}."
        )
    if len(text) > MAX_LENGTH:
        raise InputError(f"The {what} formula has over {MAX_LENGTH:,} characters. Shorten it.")
    return text


def _nestings(outline: "_Outline", operations: list[ASTNode]) -> tuple[tuple[Factor, str], ...]:
    """Return, for each ``a / b`` between terms, the last factor of a and the operation's text.

    In a formula that operator nests b within a, and does not divide. ``operations`` are the nodes
    that `_operations` returns.
    """
    return tuple(
        (factor, "{} / {}".format(*map(outline.written, node.args)))
        for node in operations
        if node.operator.symbol == "/"
        for factor in factors(outline.terms(node.args[0].to_terms()))[-1:]
    )


def _interval_ends(response: Factor, what: str, where: str) -> tuple[Factor, ...]:
    """Return the two ends of an outcome written ``interval(low, high)``, or an empty tuple."""
    tree = tree_of(response)
    if syntax.callee(tree) != "interval" or what != "outcome":
        return ()
    if not isinstance(tree, ast.Call) or len(tree.args) != 2 or tree.keywords:
        raise InputError(f"Cannot read {where}. Write its two ends: interval(low, high).")
    return tuple(coded(ast.unparse(end), end) for end in tree.args)


def _check_names(parsed: Parsed, what: str, columns: Collection[Hashable]) -> None:
    """Refuse an unknown variable or function anywhere in the formula."""
    left = parsed.ends or (parsed.left,)
    inner = [*parsed.lags.values(), *(shift.inner for shift in parsed.shifts.values())]
    effects = [Factor(name, eval_method="lookup") for names in parsed.effects for name in names]
    for factor in (*left, *parsed.factors, *inner, *effects):
        _check_factor(factor, what, [*columns, *parsed.lags, *parsed.shifts])


def parse_terms(text: str, columns: Collection[Hashable]) -> list[Term]:
    """Return the terms of a right side, with no intercept, or an empty list if it is unreadable."""
    try:
        outline = _Outline(text, columns)
        formula = Formula(f"0 + {outline.text}")
    except _UNREADABLE:
        return []
    return outline.terms(formula) if isinstance(formula, SimpleFormula) else []


def coded(label: str, tree: ast.expr) -> Factor:
    """Return a factor that is named by ``label`` and computed by the code in ``tree``."""
    return Factor(label, eval_method="python", metadata={"tree": tree})


def is_offset(term: Term) -> bool:
    """Return whether a term is written ``offset(x)``, so that its coefficient is 1."""
    return any(
        factor.eval_method is Factor.EvalMethod.PYTHON and factor.expr.startswith("offset(")
        for factor in term.factors
    )


def without_offset(term: Term) -> Term:
    """Return ``offset(x)`` as the ordinary term ``I(x)``, and any other term unchanged."""
    if not is_offset(term):
        return term
    [factor] = term.factors
    label = factor.expr.replace("offset", "I", 1)
    return Term([Factor(label, eval_method="python", metadata=factor.metadata)])


def _check_offsets(terms: list[Term], what: str) -> None:
    """Refuse an offset in the variance formula, or one that is crossed with another term."""
    for term in filter(is_offset, terms):
        if what == "variance":
            raise InputError("A variance has no offset. Write the term without offset().")
        if len(term.factors) > 1:
            raise InputError(
                f"In {term}, an offset is crossed with another term. Add it on its own, with any "
                "product inside, as in offset(a * b)."
            )


def lags_of(among: Iterable[Factor]) -> dict[str, Factor]:
    """Return the x of each ``W(x)`` in these factors, by the name of the lag."""
    return {
        name: inner for factor in among for name, inner in factor.metadata.get("lags", {}).items()
    }


def tree_of(factor: Factor) -> ast.expr:
    """Return the syntax tree that computes a factor. That of the intercept is the constant 1."""
    if factor.eval_method is Factor.EvalMethod.LOOKUP:
        return syntax.variable(factor.expr)
    return factor.metadata.get("tree", ast.Constant(1))


def categorized(factor: Factor) -> str | None:
    """Return the column's name x if the factor is ``C(x)`` or ``factor(x)``, or else None."""
    match tree_of(factor):
        case ast.Call(func=ast.Name(id="C" | "factor"), args=[values, *_]):
            return syntax.name_of(values)
    return None


def factors(terms: Iterable[Term]) -> list[Factor]:
    """Return the distinct factors of these terms, in order of appearance."""
    return list(dict.fromkeys(factor for term in terms for factor in term.factors))


def variables(among: Iterable[Factor]) -> list[str]:
    """Return the distinct names in these factors that may be columns.

    Formulaic's own list would omit a column that is named like a function, such as ``exp``.
    """
    return list(dict.fromkeys(name for factor in among for name in syntax.names(tree_of(factor))))


def is_free_of(term: Term, names: Collection[str], lags: Mapping[str, Factor]) -> bool:
    """Return whether a term reads none of these variables, not even inside one of the ``lags``.

    ``lags`` gives the x of each ``W(x)``, by the name of the lag.
    """
    return all(
        name not in names and (name not in lags or is_free_of(Term([lags[name]]), names, lags))
        for name in variables(term.factors)
    )


def required(among: Iterable[Factor]) -> list[str]:
    """Return the variables that a row must have to be complete for these factors.

    A variable that a factor tests for missing values, as in ``x.notna()``, is not needed by it.
    """
    needed: list[str] = []
    for tree in map(tree_of, among):
        handled = {
            name
            for node in ast.walk(tree)
            if isinstance(node, ast.Call)
            and _HANDLES_MISSING.fullmatch(getattr(node.func, "attr", syntax.callee(node) or ""))
            for name in syntax.names(node)
        }
        needed += [name for name in syntax.names(tree) if name not in handled]
    return list(dict.fromkeys(needed))


class _Outline:
    """A formula with a numbered slot for each factor, so that formulaic reads operators only.

    For ``y ~ log(x)``, ``text`` is ``_0_ ~ _1_``, and ``factors`` holds the factor of each slot.
    """

    def __init__(self, text: str, columns: Collection[Hashable]) -> None:
        self.factors: list[Factor] = []
        self.text = ""
        for piece, is_factor in _split(text):
            if is_factor:
                factor = _factor(piece, columns)
                if factor not in self.factors:
                    self.factors.append(factor)
                piece = f"_{self.factors.index(factor)}_"
            self.text += piece

    def spelled(self, text: str) -> str:
        """Return a part of the outline with each slot replaced by its factor's expression."""
        return _SLOT.sub(lambda slot: self.factors[int(slot[1])].expr, text).strip()

    def terms(self, terms: Iterable[Term]) -> list[Term]:
        """Return terms that were parsed from the outline, with factors in place of the slots."""

        def filled(factor: Factor) -> Factor:
            slot = _SLOT.fullmatch(factor.expr)
            return self.factors[int(slot[1])] if slot else factor

        return [Term(map(filled, term.factors)) for term in terms]

    def effects(self, text: str) -> tuple[tuple[str, ...], ...]:
        """Return the columns of each fixed effect in ``text``, the outline after a bar.

        Effects are separated by ``+``, and ``^`` or ``:`` combines columns into one effect.
        """
        if not re.fullmatch(r"\s*_\d+_\s*([+^:]\s*_\d+_\s*)*", text):
            raise InputError(
                "After the bar, list the columns that have fixed effects, as in '| firm + year' or "
                "'| state^year'. Instruments belong in the selection formula or in endogenous=."
            )
        effects = []
        for part in text.split("+"):
            combined = [self.factors[int(slot)] for slot in _SLOT.findall(part)]
            names = [categorized(factor) or syntax.name_of(tree_of(factor)) for factor in combined]
            if None in names:
                raise InputError(
                    f"A fixed effect needs a column, not {self.spelled(part)}. Make it one first."
                )
            effects.append(tuple(dict.fromkeys(map(str, names))))
        return tuple(dict.fromkeys(effects))

    def written(self, node: ASTNode | Token) -> str:
        """Return a node of formulaic's tree in the user's words, each operation in brackets."""
        if not isinstance(node, ASTNode):
            return self.spelled(node.token)
        operands = [self.written(argument) for argument in node.args]
        sign = node.operator.symbol
        if len(operands) > 1:
            return "(" + f" {sign} ".join(operands) + ")"
        return f"({sign}{operands[0]})"

    def loss(self, node: ASTNode) -> str | None:
        """Return a message if an operator leaves out what a reader would expect, or else None.

        Between terms, ``-`` does not subtract, and ``^`` and ``*`` do not give powers. A lone term
        crossed with itself can only have been meant as a power, and so raises an error.
        """
        sign = node.operator.symbol
        first = self.terms(node.args[0].to_terms())
        if sign in ("^", "**") and len(first) == 1:
            base, power = map(self.written, node.args)
            raise InputError(
                "Outside I(), ^ crosses terms, and a term crossed with itself is only that term. "
                f"For the power, write I({base}^{power})."
            )
        if sign not in ("-", "*", ":", "/"):
            return None

        last = self.terms(node.args[-1].to_terms())
        if sign == "-":
            removable = first if len(node.args) > 1 else []
            absent = ", ".join(str(term) for term in last if term.degree and term not in removable)
            if not absent:
                return None
            return (
                f"- removes a term, and there is no {absent} to remove, so it has no effect. For "
                "a difference or a change of sign, write I(a - b) or I(-a)."
            )

        shared = [
            factor for factor in factors(first) if factor in factors(last) and variables([factor])
        ]
        if not shared:
            return None
        name = shared[0].expr
        advice = f"{name} crossed with itself is only {name}. For the square, write I({name}^2)."
        if len(first) == len(last) == 1:
            raise InputError(advice)
        return advice


def _operations(root: object) -> Iterator[ASTNode]:
    """Return the operations other than ``+`` in formulaic's tree, inner ones first.

    The walk keeps its own stack, because a long sum nests too deeply for recursion.
    """
    operations: list[ASTNode] = []
    waiting = [root]
    while waiting:
        node = waiting.pop()
        if isinstance(node, ASTNode):
            waiting.extend(node.args)
            if node.operator.symbol != "+":
                operations.append(node)
    return reversed(operations)


def _split(text: str) -> Iterator[tuple[str, bool]]:
    """Yield the text in pieces, each with whether it is a factor: a name, a call or ``{code}``."""
    factor = ""  # the text so far of the factor that is being read
    depth = 0  # of the brackets that are open within it
    for piece in _PIECE.findall(text):
        is_name = piece[0] == "`" or bool(re.match(r"[\w.]", piece))
        if depth or piece == "{" or (factor and piece in "(["):
            depth += (piece in ("(", "[", "{")) - (piece in (")", "]", "}"))
            factor += piece
        elif is_name and (factor or not re.fullmatch(r"[\d.]+|in", piece)):
            factor += piece
        else:
            if factor:
                yield factor, True
            factor = ""
            yield piece, False
    if factor:
        yield factor, True


def _factor(code: str, columns: Collection[Hashable]) -> Factor:
    """Return the factor for a name or a piece of code, with its lags and shifts in its metadata."""
    if re.fullmatch(r"`[^`]+`|[\w.]+", code):
        return Factor(code.strip("`"), eval_method="lookup")
    try:
        tree = syntax.read(code[1:-1] if code[0] == "{" else code, columns)
    except SyntaxError as error:
        raise InputError(foreign_spellings.why_unreadable(code, error.msg)) from None

    label = ast.unparse(tree)
    match tree:
        case ast.Call(func=ast.Name(id="offset"), args=[inner], keywords=[]) if syntax.names(inner):
            tree = syntax.call("I", inner)
    tree = _CategoriesOutside().visit(tree)
    for node in ast.walk(tree):
        foreign_spellings.check_call(node)

    collector = _Lags()
    factor = coded(label, collector.visit(copy.deepcopy(tree)))
    factor.metadata.update(lags=collector.lags, shifts=collector.shifts)
    return factor


class _CategoriesOutside(ast.NodeTransformer):
    """A rewriter of ``lag(C(x))`` as ``C(lag(x))``, and likewise for the other shifts.

    A shifted column would not know that it has categories.
    """

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        match node:
            case ast.Call(
                func=ast.Name(id=kind),
                args=[
                    ast.Call(func=ast.Name(id="C" | "factor"), args=[values, *_]) as category,
                    *_,
                ],
            ) if kind in SHIFT_KINDS:
                if not SHIFT_KINDS[kind].takes_categories:
                    raise InputError(
                        f"{kind}() needs numbers. Put C() outside it, or leave it out."
                    )
                node.args[0] = values
                category.args[0] = node
                return category
        return node


class _Lags(ast.NodeTransformer):
    """A rewriter that makes each ``W(x)``, ``lag(x)`` and so on a variable of that name.

    It records what each variable stands for in ``lags`` or ``shifts``, inner ones first.
    """

    def __init__(self) -> None:
        self.lags: dict[str, Factor] = {}
        self.shifts: dict[str, Shift] = {}

    def _shift(self, node: ast.Call, kind: str) -> ast.AST:
        """Check and record a call such as ``lag(x, 2)``, and return the variable for it."""
        name = ast.unparse(node)
        options = [*node.args[1:], *(keyword.value for keyword in node.keywords)]
        steps = getattr(options[0], "value", None) if options else 1
        if not node.args or len(options) > 1 or type(steps) is not int or steps < 1:
            raise InputError(
                f"{name} must hold a variable, and perhaps a positive whole number of periods, as "
                f"in {kind}(x, 2)."
            )
        if "W" in map(syntax.callee, ast.walk(node)):
            raise InputError(f"In {name}, put W() outside, as in W({kind}(x)).")

        label = ast.unparse(node.args[0]).strip("`")
        inner = self.visit(node.args[0])
        if not syntax.names(inner):
            raise InputError(f"{name} must hold a variable, as in {kind}(x).")
        name = name.replace("`", "")
        self.shifts[name] = Shift(kind, coded(label, inner), steps)
        return syntax.variable(name)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        kind = syntax.callee(node)
        if kind in SHIFT_KINDS:
            return self._shift(node, str(kind))
        if kind == "W":
            return self._spatial_lag(node)
        return self.generic_visit(node)

    def _spatial_lag(self, node: ast.Call) -> ast.AST:
        """Check and record a call ``W(x)``, and return the variable for it."""
        name = ast.unparse(node)
        if len(node.args) != 1 or node.keywords or isinstance(node.args[0], ast.Starred):
            raise InputError(f"{name} must hold one variable, as in W(x1) + W(x2).")
        for call in map(syntax.callee, ast.walk(node)):
            if call != "Q" and hasattr(TRANSFORMS.get(call or ""), "__is_stateful_transform__"):
                raise InputError(f"Put {call}() outside W(), as in {call}(W(x)).")

        label = ast.unparse(node.args[0])
        inner = self.visit(node.args[0])
        if name != "W(1)" and not syntax.names(inner):
            raise InputError(f"{name} must hold a variable, as in W(x).")
        self.lags[name] = coded(label, inner)
        return syntax.variable(name)


def _check_factor(factor: Factor, what: str, columns: Collection[Hashable]) -> None:
    """Refuse a factor that reads a name outside ``columns``, or calls an unknown function.

    Code may also use the names in `CONSTANTS`, and call Python's built-in functions.
    """
    is_code = factor.eval_method is Factor.EvalMethod.PYTHON
    for name in variables([factor]):
        if name not in columns and not (is_code and name in CONSTANTS):
            raise InputError(
                f"The {what} formula uses {name!r}, which is not a column of the data. "
                f"{suggestion(name, columns)}"
            )
    for name in filter(None, map(syntax.callee, ast.walk(tree_of(factor)))):
        if name not in CONSTANTS and not hasattr(builtins, name):
            raise InputError(
                f"The {what} formula calls {name}(), which spsel does not know. Use one of "
                "NumPy's functions, as in np.tanh(x), or make the term a column of the data."
            )
