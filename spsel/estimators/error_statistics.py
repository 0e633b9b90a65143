"""The test statistics of standardised errors, and the search for terms that explain their spread.

Each statistic is standard normal if the errors are independent standard normals. Each is also built
to stay so under the other faults, so that a failure points at its own cause.

The *faults* are serial correlation, heavy tails, skewness and unequal variance. A *candidate* is a
term that may enter the formula for the errors' variance, together with its square if it is
continuous. A *factor* is one multiplicand of a formula's term.
"""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term
from scipy import linalg, special

from spsel._utils.threads import shares, side_by_side
from spsel.design import rank
from spsel.design.design import Design
from spsel.design.errors import is_rare
from spsel.design.small_levels import is_small
from spsel.formulas import parsing
from spsel.panel.periods import succession

FEWEST_ROWS = 20  # with fewer rows that have an outcome, or pairs of them, nothing is checked
TWO_SIDED = ("serial", "skewness")  # light tails and an even spread do no harm
_MOST_TERMS = 3  # in a suggested variance formula
_MOST_DRAWS = 8  # of the errors, from which those terms are chosen

# A term that may enter the variance formula, and its square if it is continuous. The keys are
# spelled as in a formula, and the values are their columns, (rows, k).
Candidate = dict[str, np.ndarray]


def statistics(
    design: Design, errors: np.ndarray, seen: np.ndarray | None = None
) -> dict[str, np.ndarray]:
    """Return each check's z-scores, with one for each draw of the errors.

    ``errors`` is (draws, rows), in the design's order. Only the rows that are ``seen`` count, by
    default those with an outcome. The keys are "serial", "tails", "skewness" and "variance", less
    any check that these rows do not allow.
    """
    seen = design.system.observed if seen is None else seen
    n = int(seen.sum())
    if n < FEWEST_ROWS:
        return {}
    centred = np.where(seen, errors - errors[:, seen].mean(1, keepdims=True), 0.0)
    standardised = centred[:, seen] / centred[:, seen].std(1, keepdims=True)
    scores: dict[str, np.ndarray] = {}

    index = design.index
    if index.is_panel and (index.ticks is not None or index.n_periods == 2):
        ticks = np.arange(index.n_periods) if index.ticks is None else index.ticks
        previous, gap = succession(index.unit, index.period, ticks)
        has_previous = (gap > 0) & seen & seen[previous]
        if has_previous.sum() >= FEWEST_ROWS:
            products = centred[:, has_previous] * centred[:, previous[has_previous]]
            scores["serial"] = products.sum(1) / np.linalg.norm(products, axis=1)

    squares = standardised**2
    scores["tails"] = _kurtosis_score((squares**2).mean(1), n)
    sum_of_cubes = (squares * standardised).sum(1)
    scores["skewness"] = sum_of_cubes / np.linalg.norm(standardised * (squares - 3), axis=1)

    columns = [part[seen] for candidate in candidates(design) for part in candidate.values()]
    basis = _basis(np.hstack([np.zeros((n, 0)), *columns]))
    df = basis.shape[1]
    if 0 < df < n // 2:
        chi_square = _explained(basis, _ranked_squares(standardised))
        # Wilson and Hilferty's cube root makes a chi-square normal.
        cube_root = np.cbrt(chi_square / df)
        scores["variance"] = (cube_root - 1) * np.sqrt(4.5 * df) + (2 / (9 * df)) ** 0.5
    return scores


def has_moment_checks(design: Design) -> bool:
    """Whether a fit of this model is checked by conditional moments.

    Those serve a left side that does not show its errors, if each row's law follows from its own
    exogenous regressors. That rules out a network, a past, and effects that are integrated out.
    """
    system = design.system
    is_tied = system.is_spatial or system.spills or design.past.own_lags or design.past.absorbing
    has_small_levels = any(
        is_small(grouping, equation)
        for equation in system.equations
        for grouping in equation.effects.groupings
    )
    is_simple = not (is_tied or system.endogenous or has_small_levels)
    return is_simple and not system.last.observation.shows_errors


def _kurtosis_score(kurtosis: np.ndarray, n: float) -> np.ndarray:
    """Return Anscombe and Glynn's (1983) z-score for the sample kurtosis of ``n`` values.

    `scipy.stats` has it too, but is slow to load.
    """
    mean = 3 * (n - 1) / (n + 1)
    sd = (24 * n * (n - 2) * (n - 3) / (n + 3) / (n + 5)) ** 0.5 / (n + 1)
    skew = 6 * (n * n - 5 * n + 2) / (n + 7) / (n + 9) * 12 / (sd * (n + 1))
    shape = 6 + 8 / skew * (2 / skew + (1 + 4 / skew**2) ** 0.5)
    gamma = (1 + (kurtosis - mean) / sd * (2 / (shape - 4)) ** 0.5) / (1 - 2 / shape)
    return (1 - 2 / (9 * shape) - 1 / np.cbrt(gamma)) * (4.5 * shape) ** 0.5


def p_values(name: str, z: np.ndarray) -> np.ndarray:
    """Return the p-values of these z-scores, from the tail or tails that the named check tests.

    "serial" and "skewness" are two-sided. "means" and "effects", which test whether unit means and
    unit effects stay with their own unit, give nine tenths of the level to the upper tail. Any
    other check uses the upper tail alone.
    """
    if name in ("means", "effects"):
        # A tenth of the level goes to negative dependence, which is rare.
        return np.minimum(special.ndtr(-z) / 0.9, special.ndtr(z) / 0.1)
    return 2 * special.ndtr(-np.abs(z)) if name in TWO_SIDED else special.ndtr(-z)


def _basis(columns: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis for the columns' variation about their means."""
    with_constant = np.column_stack([np.ones(len(columns)), columns])
    independent = with_constant[:, rank.independent(with_constant)]
    orthonormal = linalg.qr(independent, mode="economic")[0]
    return orthonormal[:, 1:]


def _ranked_squares(errors: np.ndarray) -> np.ndarray:
    """Return the squared ranks of the errors' sizes within each draw, as (draws, rows).

    They are ranked since else a few wild rows with rare regressors would decide the test.
    """

    def ranked_squares(draws: slice) -> np.ndarray:
        return pd.DataFrame(np.abs(errors[draws]).T).rank().to_numpy().T ** 2

    return np.vstack(side_by_side(ranked_squares, shares(len(errors))))


def _explained(basis: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """Return n R² of each draw's ``squares`` on the ``basis``: a chi-square (Koenker 1981)."""
    return ((squares @ basis) ** 2).sum(1) / squares.var(1)


def candidates(design: Design, excluded: bool = True) -> list[Candidate]:
    """Return the terms that may enter a variance formula, the outcome's first.

    They are the terms of the outcomes and of selection, but for the constant, the design's
    ``controls``, and terms that involve an endogenous regressor. Terms with a variable that no
    outcome has are offered only if ``excluded`` is set. Columns are centred before any squaring.
    """
    by_term: dict[Term, Candidate] = {}
    outcomes = design.system.outcomes
    outcome_terms = (term for outcome in outcomes for term in outcome.recipe.spec.terms)
    in_outcome = set(parsing.variables(parsing.factors(outcome_terms)))
    endogenous = parsing.variables(equation.recipe.left for equation in design.system.endogenous)

    for equation in (*reversed(outcomes), *design.system.selections):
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
                product = f"({' * '.join(factors)})" if len(factors) > 1 else factors[0]
                by_term[term][f"I({product}**2)"] = centred**2
    return list(by_term.values())


def _spelled(factor: Factor, design: Design) -> str:
    """Return a factor as the user would write it, in backticks if it is a column that needs them.

    A lag gets none, since it is a column only in the design's own table.
    """
    data = design.source.data
    is_column = factor.expr in data.columns or factor.expr in data.index.names
    if is_column and not factor.expr.isidentifier() and factor.expr not in design.past.shifts:
        return f"`{factor.expr}`"
    return factor.expr


class _Gain(NamedTuple):
    """What a candidate adds to the explanation of the errors' spread."""

    log_p_value: float
    basis: np.ndarray  # the earlier basis, with the candidate's columns added
    terms: list[str]  # the parts of the candidate that can be fitted


def variance_terms(
    design: Design, errors: np.ndarray, seen: np.ndarray, excluded: bool = False
) -> list[str]:
    """Return the terms that best explain the errors' spread, beyond the model's variance formula.

    They are chosen one at a time from the outcome's formula, and if ``excluded`` is set from
    selection's too. ``errors`` is (draws, rows), and ``seen`` marks the rows that count. The first
    term must be significant at 5%, and each later one at 1% over the number of candidates.
    """
    squares = _ranked_squares(errors[:_MOST_DRAWS, seen])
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
        level = 0.01 / len(offered) if chosen else 0.05
        if best.log_p_value > np.log(level):
            break
        basis = best.basis
        chosen += best.terms
    return chosen


def _gain(candidate: Candidate, basis: np.ndarray, squares: np.ndarray) -> _Gain:
    """Test how much more of the ``squares`` is explained once a candidate joins the ``basis``.

    A part of the candidate is left out if it is collinear with the basis, or has a rare level.

    If no part is left, the log p-value is infinite.
    """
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
    is_lowest = columns == columns.min(0)
    are_dummies = columns.shape[1] > 1 and (is_lowest | (columns == columns.max(0))).all()
    is_base = is_lowest.all(1)  # the level that has no dummy
    return bool(are_dummies and is_base.any() and is_rare(is_base * 1.0))
