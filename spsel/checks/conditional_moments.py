"""The checks of a binary, ordered or count outcome, whose errors are never seen.

The outcome's standardised error is η = r e + √(1 - r²) n, where e is selection's error and n the
*own noise*. If the model holds, n is standard normal and independent of all that is known of a row.
Then each Hermite polynomial of n has a mean of 0, and so has its expectation given the row's data,
which is called a *conditional moment* (Chesher and Irish 1987; Pagan and Vella 1989).

The third and the fourth moments test skewness and tails. The second times a regressor tests the
variance, and the first times a square tests for a curve. Each is taken net of the parameters'
scores, so that it does not matter how those were estimated. Its variance comes from the model,
since that of the sample would make the tests reject far too often.

A probit is checked as an outcome without selection. A *window* is the interval in which a row's
indicator puts e. All of this runs in NumPy.
"""

from collections.abc import Iterator
from math import comb
from typing import NamedTuple

import jax
import numpy as np
from numpy.polynomial.hermite_e import hermevander
from scipy import special

from spsel.checks.residuals import effects_by_block
from spsel.design.design import Design
from spsel.design.errors import is_rare
from spsel.design.system import Equation
from spsel.estimators import curves, error_statistics
from spsel.estimators.estimate import Estimate
from spsel.estimators.matrices import sum_by
from spsel.families.base import Shows
from spsel.families.normal.windows import Window

_MOST_ROWS = 5000  # more would cost time, and find only faults too small to matter
_EDGE = 0.98  # the largest size of a correlation with selection
_REACH = 6.5  # the quadrature in η covers so many s.d. on either side
_SIMULATED_COUNTS = 3  # for each row, which stand in for the sum over all possible counts
_COLLINEAR = 1e-7  # a moment says nothing if the scores leave this share of its variance


class _Rows(NamedTuple):
    """What the fit says of each row's outcome, before it is seen. Each array is (rows,)."""

    mean: np.ndarray
    sd: np.ndarray
    correlation: np.ndarray  # with e
    window: Window
    edges: np.ndarray | None  # (rows, categories + 1) of η; None for a count


class _Moments(NamedTuple):
    """The expectations given one value of each row's outcome. The first axis is that of rows."""

    probability: np.ndarray  # of that category, given the window
    hermite: np.ndarray  # (rows, 5) of n's polynomials, from degree 0
    of_e: np.ndarray  # of selection's score in its mean
    of_correlation: np.ndarray  # of the correlation's score, up to a factor
    of_sd: np.ndarray  # of the score of the outcome's s.d., up to a factor
    of_cuts: np.ndarray  # (rows, cuts) the scores of the outcome's cut points


def moment_tests(
    estimate: Estimate, design: Design
) -> tuple[dict[str, tuple[float, float]], str | None]:
    """Return each check's z-score and p-value by its name, and the square that is most missed."""
    system = design.system
    rng = np.random.default_rng(0)
    equations = system.outcomes or system.selections
    seen = np.any([equation.seen for equation in equations], axis=0)
    is_drawn = rng.random(design.index.n_units)[design.index.unit] < _MOST_ROWS / seen.sum()
    seen &= is_drawn
    if seen.sum() < error_statistics.FEWEST_ROWS:
        return {}, None

    by_equation = [_rows_of(estimate, design, equation) for equation in equations]
    regime = system.state * (len(equations) > 1)
    rows: _Rows = jax.tree.map(lambda *each: np.array(each)[regime[seen], seen], *by_equation)
    squares = curves.Squares.of(design, seen)
    terms = _Terms(design, seen, regime[seen], squares.columns[seen])
    values = np.sum([equation.observation.value for equation in equations], axis=0)[seen]

    # The products of the scores and the moments, summed over what each row might have shown.
    weight = design.sampling.row_weight[seen]
    products = []
    observed = np.zeros((seen.sum(), 1))
    for value, chance, moments in _outcomes(rows, values, rng):
        columns = terms.of(moments)
        observed = np.where((value == values)[:, None], columns, observed)
        products.append(_products(columns, chance, weight))
    expected = np.sum(products, axis=0)
    scores = _scores(design, terms, expected, observed, by_equation[0].window, is_drawn)

    tests = {}
    for name, of_check in scores.items():
        if np.isfinite(of_check).any():
            z, p_value = curves.strongest(of_check[np.isfinite(of_check)])
            tests[name] = float(z), float(p_value)
    missed = squares.terms[np.nanargmax(np.abs(scores["curve"]))] if "curve" in tests else None
    return tests, missed


def _products(columns: np.ndarray, chance: np.ndarray | float, weight: np.ndarray) -> np.ndarray:
    """Return the columns' expected products, summed with the sample weights and with their squares.

    The first says how fast the columns' weighted sums move with the parameters, and the second is
    the covariance of those sums.
    """
    return np.array([(columns.T * (chance * weight**power)) @ columns for power in (1, 2)])


def _rows_of(estimate: Estimate, design: Design, equation: Equation) -> _Rows:
    """Return the law of all the design's rows, as if each showed this equation's left side."""
    value = dict(zip(estimate.labels, estimate.values.tolist(), strict=True))
    effects = effects_by_block(estimate)

    def mean_and_cuts(of: Equation) -> tuple[np.ndarray, list[float]]:
        """Return the mean of an equation's latent value, and its thresholds."""
        coef = np.array([value.get((of.name, name), 0.0) for name in of.names])
        offset = of.effects.dummies @ effects.get(of.name, of.effects.certain)
        return of.regressors @ coef + offset, [value.get(label, 0.0) for label in of.cuts] or [0.0]

    mean, cuts = mean_and_cuts(equation)
    ones = np.ones(len(mean))
    sd = value.get(equation.role.error("sigma"), 1.0)
    window = Window(ones, 0 * ones)
    correlation = 0.0
    if design.system.outcomes:
        selection = design.system.sole_selection
        index, selection_cuts = mean_and_cuts(selection)
        window = selection.observation.window_among(selection_cuts, index)
        correlation = np.clip(value[equation.role.error("tau")] / sd, -_EDGE, _EDGE)

    edges = None
    if equation.observation.shows is Shows.CATEGORY:
        inner = np.clip(np.array(cuts) - mean[:, None], 1 - _REACH, _REACH - 1)
        edges = np.column_stack([-_REACH * ones, inner, _REACH * ones])
    return _Rows(mean, sd * ones, correlation * ones, window, edges)


def _outcomes(
    rows: _Rows, values: np.ndarray, rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, np.ndarray, _Moments]]:
    """Yield outcomes that the rows might show, each with its chance and its moments.

    They are all the categories. For a count they are a few draws from the model, and last the
    ``values`` that were seen, which get no chance.
    """
    size = len(values)
    if rows.edges is not None:
        for category in range(rows.edges.shape[1] - 1):
            moments = _given_category(rows, category)
            yield np.full(size, category), moments.probability, moments
        return

    window = rows.window
    beyond_far = 0.0 if window.far is None else special.ndtr(window.far)
    for _ in range(_SIMULATED_COUNTS):
        level = rng.uniform(beyond_far, special.ndtr(window.near))
        e = -window.sign * special.ndtri(np.maximum(level, 1e-300))
        error = rows.correlation * e + np.sqrt(1 - rows.correlation**2) * rng.normal(size=size)
        counts = rng.poisson(np.exp(np.minimum(rows.mean + rows.sd * error, 40)))
        yield counts, np.full(size, 1 / _SIMULATED_COUNTS), _given_count(rows, counts)
    yield values, np.zeros(size), _given_count(rows, values)


def _given_category(rows: _Rows, category: int) -> _Moments:
    """Return the moments given that every row shows this category."""
    assert rows.edges is not None
    ends = rows.edges[:, category : category + 2]
    nodes, weights = _rule(rows, *ends.T)
    moments = _integrated(rows, nodes, weights)

    # A cut's score is the density at that end of the category, over the category's probability.
    density = _density(ends.T) * _of_rest(rows, ends.T)[0]
    density /= np.exp(rows.window.log_probability()) * np.maximum(moments.probability, 1e-300)
    of_edges = np.zeros_like(rows.edges)
    of_edges[:, category : category + 2] = density.T * [-1, 1]
    return moments._replace(of_cuts=of_edges[:, 2:-1])  # the first cut goes with the intercept


def _given_count(rows: _Rows, counts: np.ndarray) -> _Moments:
    """Return the moments given these counts, from nodes about the mode of η."""
    log_variance = 2 * np.log(rows.sd)
    gained = special.wrightomega(rows.mean + rows.sd**2 * counts + log_variance)  # in precision
    mode = rows.sd * counts - gained / rows.sd
    width = _REACH / np.sqrt(1 + gained)
    # The left tail is the longer, by much if the count is small.
    nodes, weights = _rule(rows, mode - np.minimum(1.5 * width, _REACH), mode + width)

    log_rate = rows.mean + rows.sd * nodes
    log_mass = counts * log_rate - np.exp(np.minimum(log_rate, 100))
    return _integrated(rows, nodes, weights * np.exp(log_mass - log_mass.max(0)))


def _density(x: np.ndarray) -> np.ndarray:
    """Return the standard normal density."""
    return np.exp(-x * x / 2) / np.sqrt(2 * np.pi)


def _rule(rows: _Rows, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return Gauss-Legendre nodes in η between two ends, and their weights times η's density.

    Both are (nodes, rows). A strong correlation makes the window a steep step, and needs more.
    """
    count = max(20, int(12 / np.sqrt(1 - np.abs(rows.correlation).max() ** 2)))
    places, weights = (part[:, None] for part in special.roots_legendre(count))
    half_width = (high - low) / 2
    nodes = low + half_width * (1 + places)
    return nodes, weights * half_width * _density(nodes)


def _of_rest(rows: _Rows, nodes: np.ndarray) -> list[np.ndarray]:
    """Return the integrals over the window of the first five Hermite polynomials of w.

    Here sign × e = sign × r η + √(1 - r²) w, for a standard normal w. η is at the ``nodes``.
    """
    window = rows.window
    slope = window.sign * rows.correlation
    root = np.sqrt(1 - slope**2)

    def beyond(index: np.ndarray) -> list[np.ndarray]:
        """Return the integrals over sign × e > -index."""
        start = np.clip(-(index + slope * nodes) / root, -30, 30)
        height = _density(start)
        square = start * start
        factors = 1.0, start, square - 1, start * (square - 3)
        return [special.ndtr(-start), *(height * factor for factor in factors)]

    near = beyond(window.near)
    return near if window.far is None else list(map(np.subtract, near, beyond(window.far)))


def _integrated(rows: _Rows, nodes: np.ndarray, weights: np.ndarray) -> _Moments:
    """Return the moments, from a quadrature in η whose ``weights`` hold the outcome's chance."""
    window = rows.window
    slope = window.sign * rows.correlation
    root = np.sqrt(1 - slope**2)

    # products[i, j] is the mean of η's polynomial of degree i times w's of degree j.
    of_error = np.moveaxis(hermevander(nodes, 4), -1, 0) * weights
    of_rest = _of_rest(rows, nodes)
    sums = {
        (i, j): np.einsum("nr,nr->r", of_error[i], of_rest[j])
        for i in range(5)
        for j in range(5 - i)
    }
    total = np.maximum(sums[0, 0], 1e-300)
    products = {degrees: value / total for degrees, value in sums.items()}

    # The own noise is root × η - slope × w, and Hermite's polynomials expand as powers do.
    hermite = [
        sum(comb(k, j) * root ** (k - j) * (-slope) ** j * products[k - j, j] for j in range(k + 1))
        for k in range(5)
    ]
    # Given η, the correlation moves the mean and the s.d. of e.
    of_correlation = root * products[1, 1] - slope * products[0, 2]
    return _Moments(
        probability=sums[0, 0].clip(0) / np.exp(window.log_probability()),
        hermite=np.column_stack(hermite),
        of_e=window.sign * products[0, 1] / root,
        of_correlation=window.sign * of_correlation,
        of_sd=products[2, 0] - slope * products[1, 1] / root,
        of_cuts=np.zeros((len(total), 0)),
    )


class _Terms:
    """The maker of each row's scores and moments, which stand in the columns of one matrix.

    The scores come first, and start with those of selection's coefficients.

    Attributes
    ----------
    seen : (rows,) which of the design's rows are checked
    selection : (rows, k) selection's regressors in all the design's rows; none for a probit
    widths : the number of each check's moments, by its name and in their order
    """

    def __init__(
        self, design: Design, seen: np.ndarray, regime: np.ndarray, squares: np.ndarray
    ) -> None:
        system = design.system
        equations = system.outcomes or system.selections
        self.seen = seen
        self.selection = system.sole_selection.regressors[:, : None if system.outcomes else 0]
        self._in_regime = regime[:, None] == np.arange(len(equations))
        self._regressors = np.hstack(
            [
                equation.regressors[seen] * self._in_regime[:, [e]]
                for e, equation in enumerate(equations)
            ]
        )
        self._has_scale = equations[0].observation.has_scale
        self._has_selection = bool(system.outcomes)
        self._squares = squares
        self._is_binary = not (self._has_scale or equations[0].observation.n_cuts)

        # The first part of a candidate is the term itself, and any second one is its square.
        offered = error_statistics.candidates(design)
        plain = [next(iter(candidate.values()))[seen] for candidate in offered]
        spread = np.hstack([np.zeros((seen.sum(), 0)), *plain])
        spread = spread[:, [not is_rare(column) for column in spread.T]]
        self._spread = spread - spread.mean(0)
        self.widths = {
            "tails": 1,
            "skewness": 1,
            "variance": spread.shape[1],
            "curve": squares.shape[1],
        }

    def of(self, moments: _Moments) -> np.ndarray:
        """Return the scores and then the moments at one outcome, (checked rows, columns)."""
        _, first, second, third, fourth = moments.hermite.T[..., None]
        if self._is_binary:  # or the few rows that go against long odds would decide the tests
            variance = (moments.probability * (1 - moments.probability))[:, None]
            third = third * variance
            fourth = fourth * variance
        of_errors = [moments.of_cuts]
        if self._has_scale:
            of_errors.append(moments.of_sd[:, None])
        if self._has_selection:
            of_errors.append(moments.of_correlation[:, None])
        by_regime = [np.hstack(of_errors) * rows[:, None] for rows in self._in_regime.T]
        return np.hstack(
            [
                self.selection[self.seen] * moments.of_e[:, None],
                self._regressors * first,
                *by_regime,
                fourth,
                third,
                self._spread * second,
                self._squares * first,
            ]
        )


def _scores(
    design: Design,
    terms: _Terms,
    products: np.ndarray,
    observed: np.ndarray,
    window: Window,
    is_drawn: np.ndarray,
) -> dict[str, np.ndarray]:
    """Return each check's z-scores, with NaN for a moment that the scores leave nothing of.

    ``observed`` holds the columns of ``terms`` at the outcomes that were seen, and ``products``
    their `_products`. The rows that are drawn but have no outcome add what they say of selection.
    """
    weight = design.sampling.row_weight
    by_row = np.zeros((len(is_drawn), observed.shape[1]))
    by_row[terms.seen] = observed
    unseen = is_drawn & ~terms.seen & design.system.sole_selection.seen
    width = terms.selection.shape[1]
    by_row[unseen, :width] = terms.selection[unseen] * window.mean()[unseen, None]
    products = products + _products(by_row[unseen], 1.0, weight[unseen])

    # Regress the moments on the scores, with all columns at one size.
    size = np.sqrt(np.maximum(np.diag(products[1]), 1e-300))
    information, cov = products / np.outer(size, size)
    count = len(cov) - sum(terms.widths.values())
    inverse = np.linalg.pinv(information[:count, :count], 1e-11, hermitian=True)
    to_net = np.vstack([-inverse @ information[:count, count:], np.eye(len(cov) - count)])
    net = (by_row * weight[:, None] / size)[is_drawn] @ to_net
    variance = (to_net * (cov @ to_net)).sum(0)
    variance = np.where(variance > _COLLINEAR, variance, np.nan)

    # Rows of one unit or cluster add their covariances, as the sample shows them.
    groupings = [design.index.unit, *(by.codes for by in design.sampling.clusterings)]
    if design.groups is not None:
        groupings.append(design.groups.codes)
    sums = (sum_by(codes[is_drawn], codes.max() + 1, net) for codes in groupings)
    between = np.max([(by_group**2).sum(0) for by_group in sums], axis=0) - (net**2).sum(0)
    z = net.sum(0) / np.sqrt(variance + between.clip(0))
    ends = np.cumsum(list(terms.widths.values()))
    return dict(zip(terms.widths, np.split(z, ends[:-1]), strict=True))
