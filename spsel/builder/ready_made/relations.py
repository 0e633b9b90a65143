"""Whether one column of numbers is a power, a logarithm or a product of others.

It may be in any units and about any centre, as ``(age - 40)^2 / 100`` is. It must agree in every
row, up to the digits with which the columns are stored.

The column to be explained is the target, and those that may explain it are the sources. A shape is
one kind of function of one or two sources, its operands. Every candidate is screened by regression
on a few rows, and those that pass are checked in all.
"""

import ast
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from spsel.formulas import arithmetic, syntax

_SCREENED = 200  # rows, on which every candidate is tried first
_SIX_DIGITS = 5e-6  # the relative rounding of a number in a text file
_SINGLE = 1.2e-7  # that of single precision
_LARGEST_ERROR = 0.01  # in standard deviations of the column, however few digits it has
# The distinct values that the sources need beyond the number of fitted coefficients, so that an
# agreement is no chance: to six digits, and to the column's own last digit.
_SPARE_IF_EXACT = 3
_SPARE_IF_ROUNDED = 10

# Each shape lists its terms in the operands a and b. The last term is the shape itself, and the
# others are those that another centre adds. Of two readings, that of the earlier shape is taken.
_COPY = ("a",)
_PRODUCT = ("a", "b", "a * b")
_SHAPES = (
    _COPY,
    ("a", "a ** 2"),
    ("a", "a ** 2", "a ** 3"),
    ("a", "a ** 2", "a ** 3", "a ** 4"),
    ("log(a)",),
    ("log1p(a)",),
    ("asinh(a)",),
    _PRODUCT,
    ("sqrt(a)",),
    ("1 / a",),
)
_CODE = {term: compile(term, "<term>", "eval") for shape in _SHAPES for term in shape}


class Operand(NamedTuple):
    """A column, or something simple that is computed from one, as a target or a source."""

    text: str  # as the summary shows it
    tree: ast.expr  # that computes it
    values: np.ndarray  # (rows,) NaN where it is missing
    is_column: bool = False  # whether it is a column of the table as it stands
    only_in_products: bool = False  # whether it is tried only as the a or b of a * b


class Relation(NamedTuple):
    """An expression in other columns that reproduces one column."""

    column: str
    tree: ast.expr  # that computes it
    text: str  # for the summary
    rank: tuple[bool, bool, int]  # of two readings that exclude each other, the lower is taken

    @property
    def sources(self) -> list[str]:
        """The names of the variables that the expression reads."""
        return syntax.names(self.tree)


def relations(
    targets: Sequence[Operand], sources: Sequence[Operand], rows: np.ndarray
) -> Iterator[Relation]:
    """Yield every way in which a target follows from one or two of the sources, in these rows.

    ``rows`` is a mask. A copy is passed over if the target has more missing values than its source.
    """
    n_missing = {operand.text: np.isnan(operand.values).sum() for operand in (*targets, *sources)}
    targets = list(_usable(targets, rows))
    sources = list(_usable(sources, rows))
    if not targets or not sources:
        return
    for target, operands, shape in _screened(targets, sources):
        if any(target.text in syntax.names(operand.tree) for operand in operands):
            continue
        if shape is _COPY and n_missing[target.text] > n_missing[operands[0].text]:
            continue  # a copy with gaps of its own, such as a dose among the treated, says more
        coef = _coefficients(target.values, [operand.values for operand in operands], shape)
        if coef is not None:
            yield _relation(target.text, operands, shape, coef)


def _usable(operands: Sequence[Operand], rows: np.ndarray) -> Iterator[Operand]:
    """Yield the operands that are finite and vary in these rows, cut to those rows."""
    for operand in operands:
        values = operand.values[rows]
        if len(values) and np.isfinite(values).all() and np.ptp(values) > 0:
            yield operand._replace(values=values)


def _terms(shape: Sequence[str], operands: Sequence[np.ndarray]) -> np.ndarray:
    """Evaluate a shape's terms at the operands a and b, and stack them along a new last axis."""
    names = arithmetic.FUNCTIONS | dict(zip("ab", operands, strict=False))
    with np.errstate(all="ignore"):
        return np.stack(np.broadcast_arrays(*(eval(_CODE[term], names) for term in shape)), axis=-1)


def _screened(
    targets: list[Operand], sources: list[Operand]
) -> Iterator[tuple[Operand, list[Operand], tuple[str, ...]]]:
    """Yield each (target, operands, shape) that fits closely in a few rows.

    The rows are evenly spaced, and include those where each target has its extremes.
    """
    spaced = np.linspace(0, len(targets[0].values) - 1, _SCREENED).astype(int)
    extremes = [end(target.values) for target in targets for end in (np.argmin, np.argmax)]
    rows = np.unique([*spaced, *extremes])
    wanted = _standardised(np.column_stack([target.values[rows] for target in targets]))
    raw = np.array([source.values[rows] for source in sources])
    centred = _standardised(raw.T).T
    tolerance = (2 * _LARGEST_ERROR) ** 2

    # The shapes of one operand. A polynomial spans the same about any centre, but a log does not.
    for shape in _SHAPES:
        if shape is _PRODUCT:
            continue
        is_polynomial = len(shape) > 1
        misfit = _unexplained(_terms(shape, [centred if is_polynomial else raw]), wanted)
        for a, target in np.argwhere(misfit < tolerance):
            if not sources[a].only_in_products:
                yield targets[target], [sources[a]], shape

    # The products of each source with the later ones, where a and b alone fit much worse.
    for a in range(len(sources) - 1):
        terms = _terms(_PRODUCT, [centred[a], centred[a + 1 :]])
        misfit = _unexplained(terms, wanted)
        if (misfit < tolerance).any():
            needs_product = _unexplained(terms[..., :2], wanted) > 10 * misfit + 1e-12
            for b, target in np.argwhere((misfit < tolerance) & needs_product):
                yield targets[target], [sources[a], sources[a + 1 + b]], _PRODUCT


def _standardised(columns: np.ndarray) -> np.ndarray:
    """Return (..., rows, k) columns with mean 0 and length 1.

    A column that is constant, or not finite in some row, becomes 0.
    """
    columns = np.where(np.isfinite(columns).all(axis=-2, keepdims=True), columns, 0.0)
    columns = columns / np.maximum(np.abs(columns).max(axis=-2, keepdims=True), 1e-300)
    columns = columns - columns.mean(axis=-2, keepdims=True)
    length = np.linalg.norm(columns, axis=-2, keepdims=True)
    return columns / np.where(length > 1e-12, length, np.inf)


def _unexplained(terms: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return 1 - R² of each wanted column on each candidate's terms, as (candidates, wanted).

    ``terms`` is (candidates, rows, terms), and ``wanted`` is (rows, wanted) and standardised.
    """
    transposed = _standardised(terms).swapaxes(1, 2)
    gram = transposed @ transposed.swapaxes(1, 2) + 1e-13 * np.eye(terms.shape[-1])
    cross = transposed @ wanted
    return np.abs(1 - (cross * np.linalg.solve(gram, cross)).sum(axis=1))


def _rounding(values: np.ndarray, with_decimals: bool) -> np.ndarray:
    """Return how far each stored value may be from the true one.

    Whole numbers are taken as exact, unless they are too large for single precision. Others are
    taken to have six digits or, ``with_decimals``, to be rounded to the decimals that they show.
    """
    size = np.abs(values)
    if not (values % 1).any():
        return np.where(size > 2**24, _SINGLE, 1e-13) * size
    if with_decimals:
        for decimals in range(1, 9):
            if (np.abs(values - values.round(decimals)) <= _SINGLE * size).all():
                return 0.5 * 10.0**-decimals + _SINGLE * size
    return _SIX_DIGITS * size


def _coefficients(
    target: np.ndarray, operands: list[np.ndarray], shape: tuple[str, ...]
) -> np.ndarray | None:
    """Return the simplest coefficients on a constant and the shape's terms that give the target.

    It tries the shape's last term as it is, then a multiple of it, then all the terms. It returns
    None if none of these holds, or if the operands have so few values that a fit could be chance.
    It also returns None if a straight line fits about as well as a curved shape, or if the target
    has two values and the shape is neither a copy nor a product.
    """
    ones = np.ones((len(target), 1))
    terms = np.hstack([ones, _terms(shape, operands)])
    is_dummy = len(np.unique(target)) == 2
    if not np.isfinite(terms).all() or (is_dummy and shape not in (_COPY, _PRODUCT)):
        return None

    def holds(coef: np.ndarray, with_decimals: bool) -> bool:
        """Return whether every row fits within the rounding of the target and the operands.

        ``with_decimals`` is as in `_rounding`.
        """
        fitted = terms @ coef
        allowed = _rounding(target, with_decimals) + 1e-13 * (np.abs(terms) @ np.abs(coef)).max()
        for j, operand in enumerate(operands):
            moved = list(operands)
            moved[j] = operand + _rounding(operand, with_decimals)
            allowed = allowed + np.abs(np.hstack([ones, _terms(shape, moved)]) @ coef - fitted)
        # A fitted coefficient has an error of its own, which reaches the rows with small values.
        allowed = np.minimum(allowed + np.median(allowed), _LARGEST_ERROR * target.std())
        return bool((np.abs(target - fitted) <= allowed).all())

    plain = np.eye(terms.shape[1])[-1]
    misfit = np.abs(target - terms @ _least_squares(terms, target)).max()
    if shape is not _COPY:  # what a straight line fits about as well is no curve
        straight = np.column_stack([ones, *operands])
        off_line = np.abs(target - straight @ _least_squares(straight, target)).max()
        if off_line < 10 * misfit + 1e-9 * target.std():
            return None
    if holds(plain, shape is not _COPY):
        return plain

    n_cells = len(np.unique(np.column_stack(operands), axis=0))
    is_logic = is_dummy and n_cells == 2 ** len(operands)  # such as (1 - a) * b, of two dummies
    scaled = plain * (terms[:, -1] @ target) / (terms[:, -1] @ terms[:, -1])
    for coef in scaled, _least_squares(terms, target):
        spare = n_cells - max(int(np.count_nonzero(coef)), 2)
        # A near copy is another variable.
        with_decimals = spare >= _SPARE_IF_ROUNDED and shape is not _COPY
        if not (is_logic or spare >= _SPARE_IF_EXACT) or not holds(coef, with_decimals):
            continue
        return _shortened(coef, terms, target)
    return None


def _shortened(coef: np.ndarray, terms: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Return the coefficients rounded to the fewest digits that fit about as well.

    One whose term adds nothing that matters becomes 0.
    """
    allowed = 1.5 * np.abs(target - terms @ coef).max() + 1e-10 * target.std()
    matters = np.abs(coef * terms).max(axis=0) > allowed
    for digits in range(1, 13):
        short = np.array([float(f"{value:.{digits}g}") for value in coef * matters])
        if np.abs(target - terms @ short).max() <= allowed:
            return short
    return coef


def _least_squares(terms: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Return the least-squares coefficients, computed on columns that are scaled to one size."""
    size = np.maximum(np.abs(terms).max(axis=0), 1e-300)
    return np.asarray(np.linalg.lstsq(terms / size, target, rcond=1e-15)[0] / size)


def _relation(
    column: str, operands: list[Operand], shape: tuple[str, ...], coef: np.ndarray
) -> Relation:
    """Return the relation in which ``column`` is the shape's terms times these coefficients.

    Its rank prefers a column that is named after a source, then a single term, then an earlier
    shape.
    """

    def written(number_format: str, names: list[ast.expr]) -> ast.expr:
        """Return the sum as a tree, with its numbers in this format and ``names`` as a and b."""
        parts = []
        for value, term in zip(coef, ("", *shape), strict=True):
            number = format(abs(value), number_format)
            product = term if term and abs(value) == 1 else f"{number} * {term}".rstrip(" *")
            if value:
                parts.append(f"{'-' if value < 0 else '+'} {product}")
        code = " ".join(parts).removeprefix("+ ")
        return _Operands(names).visit(ast.parse(code, mode="eval").body)

    tree = written(".17g", [operand.tree for operand in operands])
    shown = written(".6g", [ast.Name(operand.text) for operand in operands])
    # x = sqrt(xsq) holds as well as xsq = x^2, and only their names tell which was made first.
    sources = syntax.names(tree)
    is_named_after = any(name.lower() in column.lower() for name in sources)
    rank = not is_named_after, int(np.count_nonzero(coef)) > 1, _SHAPES.index(shape)
    return Relation(column, tree, ast.unparse(shown).replace(" ** ", "^"), rank)


class _Operands(ast.NodeTransformer):
    """A rewriter that puts the operands' trees in the places of the names a and b."""

    def __init__(self, trees: list[ast.expr]) -> None:
        self.trees = dict(zip("ab", trees, strict=False))

    def visit_Name(self, node: ast.Name) -> ast.expr:
        """Return the operand's tree for a or b, and any other name as it is."""
        return self.trees.get(node.id, node)
