"""A likelihood whose rows share normal effects, which adaptive Gauss-Hermite quadrature removes.

Each level, such as a firm or a panel's unit, has a few independent standard normal factors z, and
given those its rows are independent. The density decides how z enters a row: a loading is an index
like any other, that is, a function of the row that is linear in the parameters (see `optimize`).
The nodes are laid about each level's posterior mode, at the scale of its curvature (Liu and Pierce
1994).

A level's score is the posterior mean of its rows' scores. Its Hessian is the posterior mean of
their Hessians plus the posterior covariance of the score (Louis 1982). Autodiff gives the rows'.

The *loss* is minus the log likelihood over the number of rows. The *decrement* g' H⁻¹ g is twice
the gain that a Newton step promises. A *rule* is a set of nodes with their weights. A *block* is a
run of whole levels, and a *chunk* is a fixed number of its rows, which one call of a compiled
program takes. An `Optimum` is a point of the search, with its parameters and fixed effects.
"""

import copy
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse, special

from spsel._utils.compiling import Program, PyTree
from spsel.estimators.covariances.stacked import Columns
from spsel.estimators.optimize import (
    ByRow,
    LinearIndex,
    Objective,
    Optimum,
    maximize,
    row_derivatives,
)

# Each row's log density, from its indices (indices, rows), its level's z (factors, rows) and data.
FactorDensity = Callable[[Array, Array, PyTree], Array]

# The nodes along the first factor, and along each other. Selection's factor comes first, since a
# binary left side leaves the least normal posterior.
_RULES = ((5, 3), (10, 5), (15, 7), (25, 11), (40, 15), (70, 21), (120, 31))
_MOST_NODES = 2500
_NEGLIGIBLE = 1e-14  # a node with a smaller weight is not needed
SETTLED = 0.05  # standard errors by which a rule's estimates may differ from the last rule's
_UNSETTLED = 0.5  # the same, where no finer rule is affordable
_TOLERANCE = 1e-12  # on the decrement of the loss
# These are on the decrement of the whole log likelihood. The first rule only scans for peaks.
_FIRST_TOLERANCE = 1e-5
_SCAN_TOLERANCE = 0.1
_PROFILE_TOLERANCE = 0.01
# One call of a program takes this many rows and nodes, so that it serves any data and any rule.
_ROWS = 1024
_NODES = 5
_BLOCK = 8192  # rows whose derivatives at all nodes are held at once
_MODE_STEPS = 50
_MODE_TOLERANCE = 1e-8  # on a level's decrement


class Rule(NamedTuple):
    """Gauss-Hermite nodes for an integral over the whole space, with no weight function."""

    nodes: np.ndarray  # (nodes, factors)
    log_weights: np.ndarray  # (nodes,) they include the normal density's constant

    @classmethod
    def of(cls, counts: Sequence[int]) -> "Rule":
        """Return the product of rules with these numbers of nodes, less its weightless corners.

        The number of nodes that are kept is rounded up to a multiple of `_NODES`.
        """
        axes = [special.roots_hermitenorm(count) for count in counts]
        nodes = np.array(list(itertools.product(*(points for points, _ in axes))))
        weights = np.prod(list(itertools.product(*(w / w.sum() for _, w in axes))), axis=1)
        count = -(-np.count_nonzero(weights > _NEGLIGIBLE) // _NODES) * _NODES
        kept = np.argsort(-weights, kind="stable")[:count]
        return cls(nodes[kept], np.log(weights[kept]) + (nodes[kept] ** 2).sum(axis=1) / 2)


class LevelBlock(NamedTuple):
    """A run of whole levels with their rows, which is worked on at one time to bound the memory."""

    levels: slice
    rows: np.ndarray  # the objective's rows, sorted by level
    codes: np.ndarray  # (rows,) each one's level, counted from the block's first
    starts: np.ndarray  # (levels,) the place of each level's first row
    chunks: np.ndarray  # (chunks, _ROWS) places among the rows; the last chunk repeats some
    data: list[PyTree]  # of each chunk

    def totals(self, by_row: np.ndarray) -> np.ndarray:
        """Return the sums by level of an array whose last axis is the block's rows."""
        return np.add.reduceat(by_row, self.starts, axis=-1)

    def call(self, program: Program, *by_row: np.ndarray) -> PyTree:
        """Run a program by chunks on arrays whose last axis is the rows, and join the results.

        The program takes each chunk's data as its last argument.
        """
        parts = [
            program(*(array[..., chunk] for array in by_row), data)
            for chunk, data in zip(self.chunks, self.data, strict=True)
        ]
        return jax.tree.map(
            lambda *pieces: np.concatenate(pieces, axis=-1)[..., : len(self.rows)], *parts
        )


class FactorPosterior(NamedTuple):
    """The posterior of a block's factors given its data, at the nodes.

    The derivatives are those of the rows' unweighted log densities, in their indices.
    """

    block: LevelBlock
    log_likelihood: np.ndarray  # (levels,)
    nodes: np.ndarray  # (nodes, factors, levels)
    shares: np.ndarray  # (nodes, levels) the nodes' posterior probabilities
    slopes: np.ndarray  # (indices, rows) the posterior mean of the first derivatives
    deviations: np.ndarray  # (nodes, indices, rows) those at each node, less that mean
    curvatures: np.ndarray  # (indices, indices, rows) the posterior mean of the second derivatives


class IntegratedObjective(Objective):
    """The loss of rows that share effects: minus the sum of the levels' log likelihoods, per row.

    It starts with the coarsest rule of `_RULES`, and `finer` moves on to the next.

    Parameters
    ----------
    codes : (rows,) each row's level, from 0 with no gaps
    weight : (levels,) what each level's log likelihood counts for, with a mean of 1 over rows
    factors : how many standard normal factors each level has
    """

    roughness = 0.01
    patience = 8
    last_step = 0.0  # standard errors: a finer rule's search ends with a step no longer than this
    profile_reach = 3.3  # each point costs many times what it does without a quadrature
    reach = 2.0  # beyond that correlation, a posterior has an edge that few nodes cannot follow

    def __init__(
        self,
        density: FactorDensity,
        indices: Sequence[LinearIndex],
        data: PyTree,
        codes: np.ndarray,
        weight: np.ndarray,
        factors: int,
    ) -> None:
        self._lay_out(indices, weight[codes])
        self.codes = codes
        self.level_weight = weight
        self._programs = _programs(density)
        self._blocks = list(_blocks(codes, data))
        self._modes = np.zeros((len(weight), factors))  # where the next search for them starts
        self.tolerance = _FIRST_TOLERANCE / self.rows
        self.scan_tolerance = _SCAN_TOLERANCE / self.rows
        self._last: tuple[np.ndarray, list[FactorPosterior]] | None = None
        self._rung = 0  # the place of the rule in `_RULES`
        self.rule = self._rule()

    def _rule(self) -> Rule:
        """Return the current rule of `_RULES`, for this number of factors."""
        first, other = _RULES[self._rung]
        return Rule.of([first] + [other] * (self._modes.shape[1] - 1))

    def finer(self) -> "IntegratedObjective | None":
        """Return the same likelihood with more nodes, or None if that is not affordable."""
        if self._rung + 1 == len(_RULES):
            return None
        first, other = _RULES[self._rung + 1]
        if self._rung and first * other ** (self._modes.shape[1] - 1) > _MOST_NODES:
            return None
        finer = copy.copy(self)
        finer.tolerance = _TOLERANCE
        finer._last = None
        finer._rung += 1
        finer.rule = finer._rule()
        return finer

    def for_profiles(self) -> "IntegratedObjective":
        """Return the same likelihood, with searches that end once its height is known."""
        hasty = copy.copy(self)
        hasty.tolerance = _PROFILE_TOLERANCE / self.rows
        hasty.patience = 2
        return hasty

    def _mode(self, block: LevelBlock, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each level's posterior mode, and a triangular root of the inverse curvature there.

        They are (levels, factors) and (levels, factors, factors). The log posterior is concave, so
        Newton's method needs only its steps halved. The modes are kept as the next search's start.
        """
        identity = np.eye(self._modes.shape[1])

        def newton(z: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
            """Return each level's log posterior, Newton step, decrement and inverse curvature."""
            by_row = block.call(self._programs.in_factors, indices, z[block.codes].T)
            # Each level's table of the log likelihood and its derivatives, [[f, f'], [f', f'']].
            sums = np.nan_to_num(np.moveaxis(block.totals(by_row), -1, 0), nan=-np.inf)
            height = sums[:, 0, 0] - (z**2).sum(axis=1) / 2
            slope = sums[:, 0, 1:] - z
            sizes, axes = np.linalg.eigh(np.clip(identity - sums[:, 1:, 1:], -1e12, 1e12))
            cov = axes / np.clip(sizes, 1, 1e12)[:, None] @ axes.mT
            step = np.einsum("lij,lj->li", cov, slope)
            return height, step, (step * slope).sum(axis=1), cov

        z = self._modes[block.levels].copy()
        height, step, decrement, cov = newton(z)
        for _ in range(_MODE_STEPS):
            if not (decrement > _MODE_TOLERANCE).any():
                break
            # A level whose log posterior rose takes its step. Any other halves it.
            new_height, new_step, new_decrement, new_cov = newton(z + step)
            rose = new_height >= height - 1e-6
            z[rose] += step[rose]
            height[rose] = new_height[rose]
            step[~rose] /= 2
            decrement[~rose] /= 4
            step[rose] = new_step[rose]
            decrement[rose] = new_decrement[rose]
            cov[rose] = new_cov[rose]

        z += step
        self._modes[block.levels] = np.where(np.abs(z) < 10, z, 0.0)
        return z, np.linalg.cholesky(cov + 1e-14 * identity)

    def _integrate(self, block: LevelBlock, indices: np.ndarray) -> tuple[np.ndarray, ...]:
        """Integrate the factors out of a block, given its rows' ``indices``.

        Return the levels' log likelihoods, their nodes, and the nodes' posterior probabilities, in
        the shapes that `FactorPosterior` gives.
        """
        mode, root = self._mode(block, indices)
        nodes = mode.T + np.einsum("lij,qj->qil", root, self.rule.nodes)
        terms = np.vstack(
            [
                block.totals(block.call(self._programs.values, indices, batch[..., block.codes]))
                for batch in nodes.reshape(-1, _NODES, *nodes.shape[1:])
            ]
        )
        terms += self.rule.log_weights[:, None] - (nodes**2).sum(axis=1) / 2
        total = special.logsumexp(terms, axis=0)
        log_volume = np.log(np.diagonal(root, axis1=1, axis2=2)).sum(axis=1)
        return total + log_volume, nodes, np.exp(terms - total)

    def draw(self, at: Optimum, rng: np.random.Generator) -> np.ndarray:
        """Draw (levels, factors) from normals that have their posteriors' two moments."""
        values = self.values(at)
        draws = []
        for block in self._blocks:
            _, nodes, shares = self._integrate(block, values[:, block.rows])
            mean = np.einsum("ql,qkl->kl", shares, nodes)
            # Independent normal weights on the nodes' deviations give the posterior's covariance.
            weights = np.sqrt(shares) * rng.normal(size=shares.shape)
            draws.append(mean + np.einsum("ql,qkl->kl", weights, nodes - mean))
        return np.hstack(draws).T

    def posteriors(self, at: Optimum) -> Iterator[FactorPosterior]:
        """Return the posterior of each block in turn, at this point."""
        values = self.values(at)
        if len(self._blocks) > 1:
            return self._posteriors(values)
        # A fit asks for its peak's posterior many times, so a single block's last one is kept.
        # Those of several blocks would fill the memory.
        if self._last is None or not np.array_equal(self._last[0], values):
            self._last = values, list(self._posteriors(values))
        return iter(self._last[1])

    def _posteriors(self, values: np.ndarray) -> Iterator[FactorPosterior]:
        """Yield each block's posterior, given the indices' ``values`` as (indices, rows)."""
        for block in self._blocks:
            indices = values[:, block.rows]
            log_likelihood, nodes, shares = self._integrate(block, indices)
            row_shares = shares[:, block.codes]
            at_nodes = []
            curvatures = np.zeros((len(indices), *indices.shape))
            for start in range(0, len(nodes), _NODES):
                batch = slice(start, start + _NODES)
                z = nodes[batch][..., block.codes]
                first, second = block.call(self._programs.in_indices, indices, z, row_shares[batch])
                at_nodes.append(first)
                curvatures += second
            deviations = np.concatenate(at_nodes)
            slopes = np.einsum("qr,qar->ar", row_shares, deviations)
            deviations -= slopes
            yield FactorPosterior(
                block, log_likelihood, nodes, shares, slopes, deviations, curvatures
            )

    def _summing(self, posterior: FactorPosterior, a: int) -> sparse.csr_array:
        """Return the matrix that sums rows by level and node, weighted by their deviations.

        It is (levels × nodes, rows), and holds each row's deviations in index ``a`` at its own
        level's nodes.
        """
        block = posterior.block
        count = len(posterior.nodes)
        places = (block.codes[:, None] * count + np.arange(count)).ravel()
        ends = np.arange(len(block.rows) + 1) * count
        entries = posterior.deviations[:, a].T.ravel()
        return sparse.csc_array((entries, places, ends), (posterior.shares.size, len(block.rows)))

    def score_deviations(self, posterior: FactorPosterior) -> tuple[np.ndarray, sparse.csr_array]:
        """Return each level's score at each node less its posterior mean.

        The first matrix is in the parameters, and the second in the fixed effects. Both have a row
        for each level and node, with the levels outermost.
        """
        rows = posterior.block.rows
        in_params = []
        in_effects = [sparse.csr_array((posterior.shares.size, 0))]
        for a, index in enumerate(self.indices):
            summing = self._summing(posterior, a)
            in_params.append(summing @ index.columns[rows])
            if a in self.with_effects and index.dummies is not None:
                in_effects.append((summing @ index.dummies[rows]).tocsr())
        return np.hstack(in_params), sparse.hstack(in_effects, format="csr")

    def by_row(self, at: Optimum) -> ByRow:
        """Return the loss, and the posterior means of its derivatives in each row's indices.

        What the Hessian gains between rows comes from the posterior covariance of a level's score.
        """
        first = np.empty((len(self.indices), self.rows))
        second = np.empty((len(self.indices), *first.shape))
        loss = 0.0
        of_params = np.zeros((len(at.params),) * 2)
        across = np.zeros((len(at.effects), len(at.params)))
        of_effects = sparse.csr_array((len(at.effects),) * 2)
        with np.errstate(all="ignore"):  # a trial step may lead anywhere
            for posterior in self.posteriors(at):
                block = posterior.block
                loss_weight = -self.level_weight[block.levels] / self.rows
                loss += loss_weight @ posterior.log_likelihood
                first[:, block.rows] = posterior.slopes * loss_weight[block.codes]
                second[..., block.rows] = posterior.curvatures * loss_weight[block.codes]

                in_params, in_effects = self.score_deviations(posterior)
                weight = (posterior.shares * loss_weight).T.ravel()
                weighted = weight[:, None] * in_params
                of_params += in_params.T @ weighted
                if self.with_effects:
                    across += in_effects.T @ weighted
                    of_effects += (in_effects.T * weight) @ in_effects
        return ByRow(float(loss), first, second, (of_params, across, of_effects))

    def curvatures(self, at: Optimum) -> list[Columns]:
        """Return `Objective.curvatures`, with what each row's score gains through its level.

        A row's score also moves with the posterior of its level's factors.
        """
        dense = np.zeros((len(self.indices), self.rows, len(at.params)))
        levels: list[list[sparse.csr_array]] = [[] for _ in self.indices]
        for posterior in self.posteriors(at):
            in_params, in_effects = self.score_deviations(posterior)
            weight = (posterior.shares * self.level_weight[posterior.block.levels]).T.ravel()
            for a in range(len(self.indices)):
                spreading = self._summing(posterior, a).T * weight
                dense[a, posterior.block.rows] = spreading @ in_params
                levels[a].append(spreading @ in_effects)

        to_row_order = np.argsort(np.hstack([block.rows for block in self._blocks]))
        curvatures = []
        for a, given_factors in enumerate(super().curvatures(at)):
            in_levels = given_factors.levels
            if in_levels is not None:
                in_levels = in_levels - sparse.vstack(levels[a], format="csr")[to_row_order]
            curvatures.append(
                Columns(given_factors.places, given_factors.dense - dense[a], in_levels)
            )
        return curvatures

    def mean_slopes(
        self, posterior: FactorPosterior, values: np.ndarray
    ) -> tuple[np.ndarray, sparse.csr_array]:
        """Return the slopes of the posterior means of some functions of z.

        ``values`` is (nodes, functions, levels). The first result is in the parameters, and the
        second in the fixed effects. Both have a row for each level and function, with the levels
        outermost.
        """
        in_params, in_effects = self.score_deviations(posterior)
        weighted = (values * posterior.shares[:, None]).transpose(2, 1, 0)
        averaging = block_diagonal(weighted)
        return averaging @ in_params, averaging @ in_effects


def refined(
    objective: IntegratedObjective, start: Optimum, free: np.ndarray
) -> tuple[IntegratedObjective, Optimum]:
    """Climb on from a peak with more and more nodes, until they no longer move it.

    ``free`` is a basis, as `maximize` takes it. Return the last objective and its peak. A peak that
    the finest rule still moves by much does not count as converged.
    """
    peak = start
    move = np.inf  # in standard errors
    failures = 0
    while move > SETTLED and failures < 2:
        finer = objective.finer()
        if finer is None:
            break
        tolerance = max(finer.tolerance, finer.last_step**2 / finer.rows)
        higher = maximize(finer, peak, free, tolerance)._replace(tolerance=tolerance)
        if not np.isfinite(higher.loss):
            break
        step = higher.params - peak.params
        move = np.sqrt(abs(step @ higher.hessian @ step) * objective.rows)
        if not higher.converged:
            move = np.inf
            failures += 1
        objective = finer
        peak = higher
    if move < _UNSETTLED:
        return objective, peak
    return objective, peak._replace(decrement=np.inf, is_unsettled=True)


def block_diagonal(blocks: np.ndarray) -> sparse.csr_array:
    """Return the sparse block diagonal matrix of ``blocks``, which is (count, rows, columns)."""
    count = len(blocks)
    entries = np.ascontiguousarray(blocks), np.arange(count), np.arange(count + 1)
    return sparse.bsr_array(entries, (count * blocks.shape[1], count * blocks.shape[2])).tocsr()


def _blocks(codes: np.ndarray, data: PyTree) -> Iterator[LevelBlock]:
    """Yield the levels in blocks of about `_BLOCK` rows, with their data on the device."""
    order = np.argsort(codes, kind="stable")
    starts = np.append(0, np.cumsum(np.bincount(codes)))
    firsts = np.unique(starts[:-1] // _BLOCK, return_index=True)[1].tolist()
    for first, end in itertools.pairwise([*firsts, len(starts) - 1]):
        rows = order[starts[first] : starts[end]]
        chunks = np.resize(np.arange(len(rows)), (-(-len(rows) // _ROWS), _ROWS))
        by_chunk = [
            jax.tree.map(lambda leaf, chunk=chunk: leaf[chunk], data) for chunk in rows[chunks]
        ]
        level_starts = starts[first:end] - starts[first]
        levels = slice(first, end)
        yield LevelBlock(
            levels, rows, codes[rows] - first, level_starts, chunks, jax.device_put(by_chunk)
        )


class _Programs(NamedTuple):
    """The compiled programs of one density."""

    values: Program  # the log densities, (nodes, rows)
    in_factors: Program  # `row_derivatives` in z, at one z for each row
    in_indices: Program  # the first derivatives at each node, and a weighted sum of the second


@functools.cache
def _programs(density: FactorDensity) -> _Programs:
    """Return a density's compiled programs, which are made once for each density."""

    def values(indices: Array, nodes: Array, data: PyTree) -> Array:
        """Return the log densities, (nodes, rows), where ``nodes`` is (nodes, factors, rows)."""
        return jax.vmap(lambda z: density(indices, z, data))(nodes)

    def in_factors(indices: Array, z: Array, data: PyTree) -> Array:
        """Return each row's table [[f, f'], [f', f'']] of its log density f, as z varies."""
        return row_derivatives(lambda moved: density(indices, moved, data), z)

    def in_indices(
        indices: Array, nodes: Array, shares: Array, data: PyTree
    ) -> tuple[Array, Array]:
        """Return the log densities' first derivatives in the indices, and their second ones.

        The first are (nodes, indices, rows). The second are summed over the nodes with the weights
        ``shares``, (nodes, rows), to (indices, indices, rows).
        """

        def at_node(z: Array) -> Array:
            """Return each row's table of derivatives in the indices, at one node's ``z``."""
            return row_derivatives(lambda moved: density(moved, z, data), indices)

        derivatives = jax.vmap(at_node)(nodes)
        # A node that is too far out to count may have no finite derivatives.
        derivatives = jnp.where(shares[:, None, None] > 0, derivatives, 0.0)
        second = sum(shares[q] * derivatives[q, 1:, 1:] for q in range(_NODES))
        return derivatives[:, 0, 1:], second  # type: ignore[return-value]

    return _Programs(Program(values), Program(in_factors), Program(in_indices))
