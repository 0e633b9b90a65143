"""Columns of the data that were computed from other regressors, as ``agesq`` is from ``age``."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

_SCREENED = 200  # rows, on which every candidate is tried first
_MOST_LEVELS = 10
_ROUNDED, _EXACT = 0.03, 1e-5  # the largest residual, in typical deviations of the column
_CURVES = {
    "log({})": np.log,
    "log1p({})": np.log1p,
    "sqrt({})": np.sqrt,
    "asinh({})": np.arcsinh,
    "I(1 / {})": np.reciprocal,
}


class Relation(NamedTuple):
    column: str
    sources: tuple[str, ...]
    term: str  # as a formula would have it


def relations(frame: pd.DataFrame) -> list[Relation]:
    """Powers, logarithms, products and copies, in any units and about any centre."""
    frame = frame.dropna(axis="columns")
    numbers = frame.select_dtypes(["number", "bool"]).astype(float)
    numbers = numbers.loc[:, np.isfinite(numbers).all() & (numbers.nunique() > 1)]
    if numbers.empty:
        return []
    names, values = list(numbers), numbers.to_numpy()
    sources = [(name, values[:, j]) for j, name in enumerate(names)]
    for name in frame.select_dtypes(exclude=["number", "bool"]):
        if frame[name].nunique() <= _MOST_LEVELS:
            sources += [(name, 1.0 * (frame[name] == x).to_numpy()) for x in frame[name].unique()]
    deviations = np.abs(values - np.median(values, axis=0))
    typical = np.array([np.median(own[own > 0]) for own in deviations.T])
    spaced = np.linspace(0, len(values) - 1, _SCREENED).astype(int)
    rows = np.unique([*spaced, *values.argmin(axis=0), *values.argmax(axis=0)])

    misfits: dict[Relation, float] = {}
    for term, places, curve in _candidates([name for name, _ in sources], len(names)):
        used = tuple(sources[j][0] for j in places)
        given = [sources[j][1] for j in places]
        misfit = _misfit(values[rows], _basis([x[rows] for x in given], curve))
        for j in np.flatnonzero(misfit < _ROUNDED * typical):
            if names[j] not in used and _holds(values[:, j], given, curve, typical[j]):
                relation = Relation(names[j], used, term.format(*used))
                misfits[relation] = max(misfit[j] / typical[j], _EXACT)
    # One relation can be written in several ways. The closest stays, and of equals the simplest.
    found: list[Relation] = []
    for new in sorted(misfits, key=misfits.__getitem__):
        if not any({old.column, *old.sources} <= {new.column, *new.sources} for old in found):
            found.append(new)
    return found


def _candidates(names: list[str], count: int) -> Iterator[tuple[str, tuple[int, ...], int | str]]:
    """A term, its sources, and a power or a curve. The first ``count`` names are numbers."""
    singles: dict[int | str, str] = {1: "{}", 2: "I({}^2)", 3: "I({}^3)"}
    singles |= {name: name for name in _CURVES} | {4: "I({}^4)"}
    for (curve, term), j in itertools.product(singles.items(), range(count)):
        yield term, (j,), curve
    for a, b in itertools.combinations(range(len(names)), 2):
        if names[a] != names[b]:
            yield "{}:{}", (a, b), "product"


def _basis(given: list[np.ndarray], curve: int | str, centred: bool = True) -> np.ndarray:
    """The term itself comes last, after the lower ones that another centre would add."""
    x, *others = [own - centred * own.mean() for own in given]
    if others:
        return np.column_stack([x, others[0], x * others[0]])
    if isinstance(curve, int):
        return x[:, None] ** np.arange(1, curve + 1)
    with np.errstate(all="ignore"):
        return _CURVES[curve](given[0])[:, None]


def _misfit(values: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Each column's largest residual from a constant and the basis."""
    if not np.isfinite(basis).all():
        return np.full(values.shape[1:], np.inf)
    basis, values = basis - basis.mean(axis=0), values - values.mean(axis=0)
    basis = basis / np.maximum(np.abs(basis).max(axis=0), 1e-300)
    return np.asarray(np.abs(values - basis @ np.linalg.lstsq(basis, values)[0]).max(axis=0))


def _holds(column: np.ndarray, given: list[np.ndarray], curve: int | str, typical: float) -> bool:
    if curve not in (1, "product") and len(np.unique(column)) == 2:  # a dummy is no curve
        return False
    basis, term = _basis(given, curve), _basis(given, curve, centred=False)[:, -1]
    misfit = _misfit(column, basis)
    # A near copy is another variable, and so is a plain sum of two.
    if curve != 1 and _misfit(column, np.column_stack(given)) < 10 * misfit + _EXACT * typical:
        return False
    # Sources with few values would fit by chance.
    spare = len(pd.DataFrame(np.column_stack(given)).drop_duplicates()) - basis.shape[1] - 1
    if spare < 1:
        return bool(np.allclose(column, term))
    return bool(misfit < typical * (_ROUNDED if spare >= 5 and curve != 1 else _EXACT))
