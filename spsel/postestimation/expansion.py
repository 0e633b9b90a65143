"""What R = (I - rho W)⁻¹ contributes to a prediction, as a short expansion in rho.

Predictions need R at every draw of rho, or its derivative at the estimate. Both are weighted sums
of a few solves: a Chebyshev series over the range of the draws, or a value and a slope. So the
network is solved a few times here, and the code that loops over draws has no solve in it.

The coefficients of such a sum are its *terms*. They lie on a last axis of length ``size``, and
`Basis.weights` turns them into the value at one rho. A *side* is an equation's number, which is 0
for selection. An equation's *index* is the mean of its latent variable. It has a *lag* if its left
side has a spatial lag, so that its regressors and group effects *spread*: R multiplies them.

An *operator*, or `Filter`, holds W over its spectral *radius*, and solves with it. A `Layout` holds
each equation's operator and their order of the rows, which is not that of the *design*, the model's
data. A *site* is a row of the matrix that is solved: periods with the same network share their
sites. The *device* is where JAX computes.

A *probe* is a column with random signs on some sites that lie far apart, and 0 elsewhere. Each site
has its sign in one probe. R times that probe, times the sign, is nearly R's column for that site in
the rows near it. So a few solves give the entries of R on and near its diagonal.
"""

import enum
import functools
import math
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev
from scipy import sparse

from spsel._utils.compiling import Program
from spsel._utils.exceptions import ApproximationWarning, SpselWarning
from spsel.algebra.filters import Filter
from spsel.algebra.layout import Layout
from spsel.algebra.probes import choose_probes, entry_signs, probe_error, probed_diagonal
from spsel.design.design import Design
from spsel.model.problem import layout_of

MOST_NODES = 64  # of a Chebyshev series
MOST_ENTRIES = 20_000_000  # of solved probes held at once
TOLERATED_ERROR = 0.01  # the relative error of a probed variance, above which there is a warning
MOST_GROUPS = 256  # that are solved for one by one


class Path(enum.IntEnum):
    """How a column x reaches its equation's index."""

    LOCAL = 0  # as x
    SPREAD = 1  # as R x
    LAGGED = 2  # as R W x


class Basis(NamedTuple):
    """The functions of rho that weigh an expansion: Chebyshev polynomials in an angle.

    The angle is atanh(rho * radius). The polynomials cover ``centre`` ± ``half_width`` of it.
    """

    radius: float
    centre: float
    half_width: float

    def weights(self, rho: Array, size: int) -> Array:
        """Return the first ``size`` functions at this rho, (size,).

        One or two terms are a value and a slope, which also serve outside the covered range.
        """
        x = (jnp.arctanh(rho * self.radius) - self.centre) / self.half_width
        if size <= 2:
            return jnp.stack([jnp.ones_like(x), x])[:size]
        return jnp.cos(jnp.arange(size) * jnp.arccos(jnp.clip(x, -1, 1)))


Pair = tuple[int, int]  # of equations, the later one first


class Diagonals(NamedTuple):
    """The expansions of the diagonals that a row's own effect and its variances need."""

    bases: tuple[Basis, ...]  # for each equation
    # For each equation, the diagonal of each `Path`'s matrix, (sites, paths, size).
    of_paths: tuple[Array, ...]
    # diag(R_e R_j') for the pairs whose errors' covariance is needed, (sites, size e, size j).
    products: dict[Pair, Array]
    # Where a lag spreads group effects: diag(R_e D D' R_j') by row, for the groups' dummies D.
    # R is I there for an equation that has no lag.
    of_groups: dict[Pair, np.ndarray]
    site: Array | np.ndarray  # (rows,) the site of each row of the design
    # For each outcome e, if its correction is not linear: each row's sum of R_e's entries times the
    # k-th powers of selection's, (terms of the correction, sites, size e, size 0).
    powers: tuple[Array, ...] = ()


class Expansion:
    """One equation's R, expanded over the range of some values of its rho.

    If all the values are the same, the terms are a value and its slope in the angle of the `basis`.
    Without an ``operator`` R is the identity, and there is one term.
    """

    def __init__(self, operator: Filter | None, radius: float, rho: np.ndarray) -> None:
        self.operator = operator
        angles = np.arctanh(rho * radius)
        low = float(angles.min())
        high = float(angles.max())
        self.at_one_value = not high - low > 1e-9
        half_width = 1.0 if self.at_one_value else (high - low) / 2
        self.basis = Basis(radius, (low + high) / 2, half_width)
        if operator is None:
            self.size = 1
        elif self.at_one_value:
            self.size = 2
        else:
            self.size = _count_nodes(self.basis.half_width)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return the terms of R x, on a new last axis. ``x`` is in the operator's order."""
        if self.operator is None or not x.any():
            return self.unchanged(x)
        _, centre, half_width = self.basis
        if self.at_one_value:
            return np.stack(_solve_with_slope(self.operator, centre, x), axis=-1)
        nodes = chebyshev.chebpts1(self.size)
        angles = centre + half_width * nodes
        values = [np.asarray(_solve(self.operator, angle, x)) for angle in angles.tolist()]
        to_series = np.linalg.inv(chebyshev.chebvander(nodes, self.size - 1))
        return np.stack(values, axis=-1) @ to_series.T

    def unchanged(self, x: np.ndarray) -> np.ndarray:
        """Return the terms of x itself: x as the constant term, and zeros for the others."""
        return x[..., None] * (np.arange(self.size) == 0)


def _count_nodes(half_width: float) -> int:
    """Return how many Chebyshev nodes give about six digits over this range of the angle.

    The rate of decay rests on R having no pole within π/4 of the real line of atanh(rho).
    """
    decay = math.asinh(math.pi / 4 / half_width)
    # In steps, so that the next fit is likely to use the same programs.
    return min(6 * math.ceil((14 + 4 * half_width) / decay / 6), MOST_NODES)


@Program
def _solve(operator: Filter, angle: float, x: Array) -> Array:
    """Return R x, where the operator's rho is tanh(angle)."""
    return operator.solve(jnp.tanh(angle), x)


@Program
def _lag(operator: Filter, x: Array) -> Array:
    """Return the operator's matrix times x. That matrix is W over its radius."""
    return operator.lag(x)


@Program
def _solve_with_slope(operator: Filter, angle: float, x: Array) -> tuple[Array, Array]:
    """Return R x and its derivative in the angle."""
    return jax.jvp(lambda angle: _solve(operator, angle, x), (angle,), (1.0,))


class Spread:
    """Each equation's R, on rows in the design's order.

    Parameters
    ----------
    rhos : each equation's values of rho, or None where the fit has no such parameter. Selection
        comes first, then the outcomes, and then any equations of endogenous regressors.
    pairs : for each equation, the rows and columns, (2, pairs), of the entries of R that are needed
        beside its diagonal
    variances : whether the variances of the outcomes' errors are needed
    n_powers : the number of terms in a correction that is not linear, and else 0

    Attributes
    ----------
    diagonals : the `Diagonals`, on the device
    alerts : the warnings that were given
    """

    def __init__(
        self,
        design: Design,
        rhos: list[np.ndarray | None],
        pairs: list[np.ndarray],
        variances: bool,
        n_powers: int = 0,
    ) -> None:
        spatial = any(rho is not None for rho in rhos)
        layout = layout_of(design) if spatial else None
        self._order = layout.order if layout else np.arange(design.index.n_rows)
        self._place = np.argsort(self._order)  # of each of the design's rows, in the layout's order
        self._site = self._place // layout.layers if layout else np.zeros_like(self._place)
        self._expansions = [
            Expansion(layout.operators[e], float(design.system.equations[e].radius), rho)
            if layout and rho is not None
            else Expansion(None, 0.0, np.zeros(1))
            for e, rho in enumerate(rhos)
        ]
        self._pairs = pairs
        self._n_powers = n_powers
        self.alerts: list[SpselWarning] = []
        self._equations = design.system.equations

        # The pairs of equations whose errors' covariance is needed.
        first_endogenous = design.system.first_endogenous
        self._needed = [(e, 0) for e in range(first_endogenous)]
        self._needed += [(e, e) for e in design.system.outcome_places if variances]
        self._needed += [(e, j) for e in range(first_endogenous, len(rhos)) for j in range(e + 1)]

        # Without a network, one site and one probe stand for all the rows.
        blocks = [np.ones((1, 1))] if layout is None else self._probes(layout)
        probed_diagonals, products, self._entries, powers = functools.reduce(
            lambda total, part: jax.tree.map(np.add, total, part), map(self._probed, blocks)
        )

        # The diagonal of `Path.LOCAL` is 1, and goes before the two that were probed.
        path_diagonals: tuple = tuple(
            np.concatenate([expansion.unchanged(np.ones((len(probed), 1))), probed], axis=1)
            for expansion, probed in zip(self._expansions, probed_diagonals, strict=True)
        )
        of_groups = {}
        if design.groups is not None and any(equation.lag for equation in self._equations):
            of_groups = self._of_groups(design.groups.dummies)
        bases = tuple(expansion.basis for expansion in self._expansions)
        diagonals = Diagonals(bases, path_diagonals, products, of_groups, self._site, powers)
        self.diagonals = jax.device_put(diagonals)

    def spreading(self, side: int) -> tuple[Filter, np.ndarray] | None:
        """Return an equation's filter and the order of its rows, or None if it has no rho."""
        operator = self._expansions[side].operator
        return None if operator is None else (operator, self._order)

    def apply(self, side: int, x: np.ndarray, paths: np.ndarray) -> np.ndarray:
        """Return the terms, (rows, m, size), of what the columns x, (rows, m), add to the index.

        ``paths`` holds each column's `Path`, so the result is that of x, R x or R W x.
        """
        expansion = self._expansions[side]
        weights = self._equations[side].weights
        if weights is not None:
            x = np.where(paths == Path.LAGGED, weights @ x, x)
        terms = expansion.unchanged(x)
        spreads = paths != Path.LOCAL
        terms[:, spreads] = expansion(x[self._order][:, spreads])[self._place]
        return terms

    def collect(self, side: int, x: np.ndarray, paths: np.ndarray) -> np.ndarray:
        """Return the terms, (rows, m, size), of each row i's sum of M_ik x_ik over its pairs.

        The pairs (i, k) are the equation's ``pairs`` of rows. x is (pairs, m), and holds what a
        change at row i adds to each of m columns in row k. M is R or R W, by the column's `Path`.
        So the sum is what comes back to row i's index. A local column brings nothing back from
        other rows.
        """
        entries = self._entries[side]
        rows = self._pairs[side][0]
        terms = np.zeros((len(self._site), x.shape[1], entries.shape[-1]))
        places = rows, np.arange(len(rows))
        for j in np.flatnonzero(x.any(axis=0) & (paths != Path.LOCAL)):
            by_row = sparse.csr_array((x[:, j], places), (len(terms), len(rows)))
            terms[:, j] = by_row @ entries[:, paths[j] - Path.SPREAD]
        return terms

    def through_groups(
        self, side: int, members: sparse.csr_array, added: sparse.csr_array
    ) -> np.ndarray:
        """Return the terms, (rows, size), of what comes back to a row that adds to whole groups.

        ``added`` holds what each row adds to a column in all the rows of each group, and
        ``members`` holds the groups' dummies. Both are (rows, groups).
        """
        terms = np.zeros((len(self._site), self._expansions[side].size))
        for signs in self._group_signs(members.shape[1]):
            terms += np.einsum("rg,rgk->rk", added @ signs, self._as_lagged(side, members @ signs))
        return terms

    def _of_groups(self, members: sparse.csr_array) -> dict[Pair, np.ndarray]:
        """Return `Diagonals.of_groups`, given the groups' dummies, (rows, groups)."""
        pairs = [pair for pair in self._needed if any(self._equations[e].lag for e in pair)]
        products: dict[Pair, np.ndarray] = {}
        for signs in self._group_signs(members.shape[1]):
            solved = {e: self._as_lagged(e, members @ signs) for e in set().union(*pairs)}
            for e, j in pairs:
                products[e, j] = products.get((e, j), 0.0) + solved[e].mT @ solved[j]
        return products

    def _as_lagged(self, side: int, x: np.ndarray) -> np.ndarray:
        """Return the terms of the columns x, which spread only if the equation has a lag."""
        path = Path.SPREAD if self._equations[side].lag else Path.LOCAL
        return self.apply(side, x, np.full(x.shape[1], path))

    def _group_signs(self, count: int) -> Iterator[np.ndarray]:
        """Yield probes for ``count`` groups, in blocks of (groups, some columns).

        Each group has one sign in one column among all the blocks. Beyond `MOST_GROUPS`, groups
        share a column, and the random signs make their errors cancel on average.
        """
        groups = np.arange(count)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], count)
        folding = sparse.csc_array((signs, (groups, groups % MOST_GROUPS)))
        size = sum(expansion.size for expansion in self._expansions)
        width = max(MOST_ENTRIES // (size * len(self._site)), 1)
        for start in range(0, folding.shape[1], width):
            yield folding[:, start : start + width].toarray()

    def _along_paths(self, side: int, solved: np.ndarray) -> np.ndarray:
        """Return the terms of R and of R W times the probes, (sites, probes, 2, size).

        ``solved`` holds the first of the two. The second is 0 if no column takes that path.
        """
        operator = self._expansions[side].operator
        equation = self._equations[side]
        lagged = np.zeros_like(solved)
        if operator is not None and len(equation.recipe.lagged_means):
            flat = _lag(operator, solved.reshape(len(solved), -1))
            lagged = equation.radius * np.asarray(flat).reshape(solved.shape)
        return np.stack([solved, lagged], axis=2)

    def _probed(self, signs: np.ndarray) -> tuple:
        """Return the terms that one block of probes, (sites, probes), adds to four sums.

        They are each equation's diagonals of R and R W, (sites, 2, size); the
        `Diagonals.products`; each equation's entries of R and R W at its pairs of rows,
        (pairs, 2, size); and the `Diagonals.powers`.
        """
        solved = [expansion(signs) for expansion in self._expansions]
        # A site's colour is the probe that holds its sign. That sign is 0 if another block has it.
        colour = np.abs(signs).argmax(axis=1)
        sign = signs.sum(axis=1, keepdims=True)
        along = [self._along_paths(side, terms) for side, terms in enumerate(solved)]

        def entries(side: int) -> np.ndarray:
            """Return this block's part in R and R W at an equation's pairs of rows."""
            rows, columns = self._site[self._pairs[side]]
            if self._expansions[side].operator is None:
                return np.zeros((len(rows), *along[side].shape[2:]))
            return along[side][rows, colour[columns]] * sign[columns, None]

        diagonals = tuple(np.einsum("sp,spjk->sjk", signs, terms) for terms in along)
        products = {(e, j): probed_diagonal(solved[e], solved[j]) for e, j in self._needed}
        powers = self._powers(signs, *solved) if self._n_powers else ()
        return diagonals, products, tuple(map(entries, range(len(solved)))), powers

    def _powers(
        self, signs: np.ndarray, selection: np.ndarray, *outcomes: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Return what one block of probes adds to `Diagonals.powers`.

        The other arguments hold the terms of each equation's R times those ``signs``. Only a
        two-step has such a correction, so the terms are a value and any slope.
        """
        value = selection[..., :1]
        unsigned = self._expansions[0](np.abs(signs))[..., :1]
        entries = entry_signs(value, unsigned) * value
        is_slope = np.arange(selection.shape[-1]) > 0
        powers = [
            selection * entries ** (k - 1) * np.where(is_slope, k, 1)
            for k in range(1, self._n_powers + 1)
        ]
        return tuple(
            np.stack([probed_diagonal(outcome, power) for power in powers]) for outcome in outcomes
        )

    def _probes(self, layout: Layout) -> Iterator[np.ndarray]:
        """Yield the probes in blocks of (sites, some probes), and warn if they are inaccurate."""
        rho = max(math.tanh(abs(expansion.basis.centre)) for expansion in self._expansions)
        probes = choose_probes(layout, rho)
        error = probe_error(layout, probes, rho)
        if error > TOLERATED_ERROR:
            alert = ApproximationWarning(
                f"With rho this near its bound on so large a network, each row's error variance "
                f"is computed to about {error:.0%} only. Averages over rows are less affected."
            )
            self.alerts.append(alert)
            warnings.warn(alert, stacklevel=2)

        signs = np.asarray(probes.signs)
        size = 3 * sum(expansion.size for expansion in self._expansions)
        width = max(MOST_ENTRIES // (size * len(signs)), 1)
        for start in range(0, signs.shape[1], width):
            yield signs[:, start : start + width]
