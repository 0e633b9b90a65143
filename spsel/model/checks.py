"""Statistics of standardised errors. Each is standard normal if the errors are, independently.

Each is also built to stay so under the other faults, so that a failure points at its own cause.
"""

import re

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term
from scipy import linalg, special

from spsel.design import formulas, rank
from spsel.design.design import Design
from spsel.design.errors import is_rare
from spsel.design.periods import succession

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
    found: dict[Term, Candidate] = {}
    own = (term for outcome in design.system.outcomes for term in outcome.recipe.spec.terms)
    variables = set(formulas.variables(formulas.factors(own)))
    drawn = formulas.variables(each.recipe.left for each in design.system.endogenous)
    for equation in (*reversed(design.system.outcomes), design.system.selection):
        for term, indices in equation.recipe.spec.term_indices.items():
            if not term.degree or not indices or term in found:
                continue
            if (
                not formulas.is_free_of(term, drawn, equation.recipe.lags)
                or str(term) in design.controls
            ):
                continue
            if not (excluded or variables.issuperset(formulas.variables(term.factors))):
                continue
            parts, columns = (
                [_spelled(f, design) for f in term.factors],
                equation.columns[:, indices],
            )
            found[term] = {":".join(parts): (centred := columns - columns.mean(0))}
            categorical = any(re.search(r"\[.*\]", equation.names[j]) for j in indices)
            if not categorical and len(indices) == 1 and len(np.unique(columns)) > 2:
                product = "({})".format(" * ".join(parts)) if parts[1:] else parts[0]
                found[term][f"I({product}**2)"] = centred**2
    return list(found.values())


def _spelled(factor: Factor, design: Design) -> str:
    is_column = (
        factor.expr in design.source.data.columns or factor.expr in design.source.data.index.names
    )
    return f"`{factor.expr}`" if is_column and not factor.expr.isidentifier() else factor.expr


def variance_terms(
    design: Design, errors: np.ndarray, seen: np.ndarray, excluded: bool = False
) -> list[str]:
    """The terms that best explain the errors' spread beyond the model's, chosen one at a time.

    They come from the outcome's formula, and if ``excluded`` is set from selection's too.
    """
    squares, chosen = _ranked_squares(errors[:8, seen]), list[str]()
    own = np.zeros((design.index.n_rows, 0)) if design.variance is None else design.variance.columns

    def widened(basis: np.ndarray, candidate: Candidate) -> tuple[float, np.ndarray, list[str]]:
        """The log of the p-value of the gain, the wider basis, and the parts that can be fitted."""
        wider, parts = basis, list[str]()
        for text, columns in candidate.items():
            columns = columns[seen]
            base = (columns == columns.min(0)).all(1)  # the level that has no dummy
            rare = any(map(is_rare, columns.T)) or (
                columns.shape[1] > 1 and base.any() and is_rare(base * 1.0)
            )
            trial = _basis(np.hstack([wider, columns]))
            if not rare and trial.shape[1] == wider.shape[1] + columns.shape[1]:
                wider, parts = trial, [*parts, text]
        gain = np.median(_explained(wider, squares) - _explained(basis, squares))
        if not parts:
            return np.inf, basis, parts
        df = wider.shape[1] - basis.shape[1]
        return np.log(special.chdtrc(df, np.clip(gain, 0, 1200))) - gain / 1e3, wider, parts

    basis, waiting = _basis(own[seen]), candidates(design, excluded)
    for _ in range(min(_MOST_TERMS, len(waiting))):
        chance, basis, parts = min((widened(basis, each) for each in waiting), key=lambda x: x[0])
        if chance > np.log(0.01 / len(waiting) if chosen else 0.05):
            break
        chosen += parts
    return chosen
