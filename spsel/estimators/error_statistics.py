"""Statistics of standardised errors. Each is standard normal if the errors are, independently.

Each is also built to stay so under the other faults, so that a failure points at its own cause.
"""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term
from scipy import linalg, special

from spsel.design import rank
from spsel.design.design import Design
from spsel.design.errors import is_rare
from spsel.formulas import parsing
from spsel.panel.periods import succession

FEWEST_ROWS = 20  # with an outcome
TWO_SIDED = ("serial", "skewness")  # light tails and an even spread do no harm
_MOST_TERMS = 3  # in a suggested variance formula


Candidate = dict[str, np.ndarray]  # a term and its square, as in a formula, with their columns


def statistics(
    design: Design, errors: np.ndarray, seen: np.ndarray | None = None
) -> dict[str, np.ndarray]:
    """The z-scores of each draw of (draws, rows), in the design's order, over the rows seen."""
    seen = design.system.observed if seen is None else seen
    if (n := int(seen.sum())) < FEWEST_ROWS:
        return {}
    centred = np.where(seen, errors - errors[:, seen].mean(1, keepdims=True), 0.0)
    found, own = {}, centred[:, seen] / centred[:, seen].std(1, keepdims=True)
    if design.index.is_panel and (design.index.ticks is not None or design.index.n_periods == 2):
        ticks = (
            np.arange(design.index.n_periods) if design.index.ticks is None else design.index.ticks
        )
        previous, gap = succession(design.index.unit, design.index.period, ticks)
        if (pairs := (gap > 0) & seen & seen[previous]).sum() >= FEWEST_ROWS:
            products = centred[:, pairs] * centred[:, previous[pairs]]
            found["serial"] = products.sum(1) / np.linalg.norm(products, axis=1)
    squares = own**2
    found["tails"] = _kurtosis_score((squares**2).mean(1), n)
    found["skewness"] = (squares * own).sum(1) / np.linalg.norm(own * (squares - 3), axis=1)
    columns = [part[seen] for candidate in candidates(design) for part in candidate.values()]
    basis = _basis(np.hstack([np.zeros((n, 0)), *columns]))
    if 0 < (df := basis.shape[1]) < n // 2:
        # Wilson and Hilferty's cube root makes a chi-square normal.
        found["variance"] = (np.cbrt(_explained(basis, _ranked_squares(own)) / df) - 1) * np.sqrt(
            4.5 * df
        ) + (2 / (9 * df)) ** 0.5
    return found


def _kurtosis_score(kurtosis: np.ndarray, n: float) -> np.ndarray:
    """Anscombe and Glynn's (1983) z. `scipy.stats` has it too, but is slow to load."""
    mean = 3 * (n - 1) / (n + 1)
    sd = (24 * n * (n - 2) * (n - 3) / (n + 3) / (n + 5)) ** 0.5 / (n + 1)
    skew = 6 * (n * n - 5 * n + 2) / (n + 7) / (n + 9) * 12 / (sd * (n + 1))
    shape = 6 + 8 / skew * (2 / skew + (1 + 4 / skew**2) ** 0.5)
    gamma = (1 + (kurtosis - mean) / sd * (2 / (shape - 4)) ** 0.5) / (1 - 2 / shape)
    return (1 - 2 / (9 * shape) - 1 / np.cbrt(gamma)) * (4.5 * shape) ** 0.5


def p_values(name: str, z: np.ndarray) -> np.ndarray:
    if name in (
        "means",
        "effects",
    ):  # a tenth of the level goes to negative dependence, which is rare
        return np.minimum(special.ndtr(-z) / 0.9, special.ndtr(z) / 0.1)
    return 2 * special.ndtr(-np.abs(z)) if name in TWO_SIDED else special.ndtr(-z)


def _basis(columns: np.ndarray) -> np.ndarray:
    """Orthonormal, for the columns' variation about their means."""
    both = np.column_stack([np.ones(len(columns)), columns])
    return linalg.qr(both[:, rank.independent(both)], mode="economic")[0][:, 1:]


def _ranked_squares(errors: np.ndarray) -> np.ndarray:
    """Ranked, since else a few wild rows with rare regressors would decide the test."""
    return pd.DataFrame(np.abs(errors).T).rank().to_numpy().T ** 2


def _explained(basis: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """n R² (Koenker 1981), a chi-square for each draw."""
    return ((squares @ basis) ** 2).sum(1) / squares.var(1)


def candidates(design: Design, excluded: bool = True) -> list[Candidate]:
    """The equations' terms, the outcome's first, with or without those ``excluded`` from it."""
    by_term: dict[Term, Candidate] = {}
    outcomes = design.system.outcomes
    outcome_terms = (term for outcome in outcomes for term in outcome.recipe.spec.terms)
    in_outcome = set(parsing.variables(parsing.factors(outcome_terms)))
    endogenous = parsing.variables(equation.recipe.left for equation in design.system.endogenous)
    for equation in (*reversed(outcomes), design.system.selection):
        for term, indices in equation.recipe.spec.term_indices.items():
            if not term.degree or not indices or term in by_term or str(term) in design.controls:
                continue
            if not parsing.is_free_of(term, endogenous, equation.recipe.lags):
                continue
            if not (excluded or in_outcome.issuperset(parsing.variables(term.factors))):
                continue
            factors = [_spelled(factor, design) for factor in term.factors]
            columns = equation.columns[:, indices]
            if len(indices) > 1 and np.ptp(columns.sum(1)) == 0:
                columns = columns[:, 1:]  # a dummy for every level, in place of an intercept
            centred = columns - columns.mean(0)
            by_term[term] = {":".join(factors): centred}
            is_categorical = any(re.search(r"\[.*\]", equation.names[j]) for j in indices)
            if not is_categorical and len(indices) == 1 and len(np.unique(columns)) > 2:
                product = f"({' * '.join(factors)})" if factors[1:] else factors[0]
                by_term[term][f"I({product}**2)"] = centred**2
    return list(by_term.values())


def _spelled(factor: Factor, design: Design) -> str:
    """A factor as the user would write it. A lag is a column only in the design's own table."""
    data = design.source.data
    is_column = factor.expr in data.columns or factor.expr in data.index.names
    if is_column and not factor.expr.isidentifier() and factor.expr not in design.past.shifts:
        return f"`{factor.expr}`"
    return factor.expr


class _Gain(NamedTuple):
    """What a candidate adds to the explanation of the errors' spread."""

    log_p_value: float
    basis: np.ndarray  # with the candidate's columns
    terms: list[str]  # those parts of it that can be fitted


def variance_terms(
    design: Design, errors: np.ndarray, seen: np.ndarray, excluded: bool = False
) -> list[str]:
    """The terms that best explain the errors' spread beyond the model's, chosen one at a time.

    They come from the outcome's formula, and if ``excluded`` is set from selection's too.
    """
    squares = _ranked_squares(errors[:8, seen])
    modelled = np.zeros((len(seen), 0)) if design.variance is None else design.variance.columns
    basis = _basis(modelled[seen])
    offered = [
        {term: columns[seen] for term, columns in candidate.items()}
        for candidate in candidates(design, excluded)
    ]
    chosen: list[str] = []
    for _ in range(min(_MOST_TERMS, len(offered))):
        gains = (_gain(candidate, basis, squares) for candidate in offered)
        best = min(gains, key=lambda gain: gain.log_p_value)
        if best.log_p_value > np.log(0.01 / len(offered) if chosen else 0.05):
            break
        basis = best.basis
        chosen += best.terms
    return chosen


def _gain(candidate: Candidate, basis: np.ndarray, squares: np.ndarray) -> _Gain:
    wider = basis
    terms = []
    for term, columns in candidate.items():
        trial = _basis(np.hstack([wider, columns]))
        if trial.shape[1] == wider.shape[1] + columns.shape[1] and not _has_rare_level(columns):
            wider = trial
            terms.append(term)
    if not terms:
        return _Gain(np.inf, basis, terms)
    chi_square = np.median(_explained(wider, squares) - _explained(basis, squares))
    p_value = special.chdtrc(wider.shape[1] - basis.shape[1], np.clip(chi_square, 0, 1200))
    # The second term ranks those whose p-values are too small for a float.
    return _Gain(np.log(p_value) - chi_square / 1e3, wider, terms)


def _has_rare_level(columns: np.ndarray) -> bool:
    """Whether a term's columns would give a few rows a variance of their own."""
    if any(map(is_rare, columns.T)):
        return True
    is_off = columns == columns.min(0)
    are_dummies = columns.shape[1] > 1 and (is_off | (columns == columns.max(0))).all()
    is_base = is_off.all(1)  # the level that has no dummy
    return bool(are_dummies and is_base.any() and is_rare(is_base * 1.0))
