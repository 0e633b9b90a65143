"""The likelihood of a model without spatial weights, with its latent values integrated out.

A row's likelihood depends on the parameters only through a few "indices", each linear in them. In
order, these are each equation's mean, the logs of the s.d. that the data show, atanh of each
correlation (its "angle"), and the logs of the gaps between an ordered left side's cuts. Where a
factor is integrated out, the loadings of its effects are further indices (see `level_effects`).

A row's outcome is that of its own regime. No row shows two outcomes, so the outcome equations form
one "slot" and share their indices. Every other equation has a slot to itself.

All is in the device's units and order of rows: those of the centred and whitened `Problem`.

A *level* is one category of a factor such as the firm. Its integrated effects are *loadings* times
a few standard normal *factors* z, plus a prior mean that is linear in the level's mean regressors,
with coefficients δ. An `Observation` is what is seen of an equation's latent value. It *has a
scale* if that shows the errors' s.d., as a binary one does not. *Cuts* are the thresholds of an
ordered left side. A parameter's *place* is its position in the vector of all parameters. *Padding*
is rows or columns of zeros that let similar models share compiled programs.
"""

from collections.abc import Collection, Mapping, Sequence
from itertools import accumulate, combinations
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse, special

from spsel._utils.pytrees import pytree, static
from spsel.design import fixing
from spsel.design.effects import Projector
from spsel.design.parameters import CORRELATIONS
from spsel.estimators import padding
from spsel.estimators.level_effects import LevelEffects, RandomEffects
from spsel.estimators.optimize import LinearIndex, Objective, Optimum
from spsel.estimators.quadrature import IntegratedObjective
from spsel.families import Observation
from spsel.families.joint import log_joint
from spsel.model.parameters import ParameterValues
from spsel.model.problem import Problem, whitening

_START_SD = 0.5  # of effects that least squares cannot measure, in the errors' s.d.


class _Indices(NamedTuple):
    """The indices of the rows by name. Each is (rows,)."""

    means: list[Array]  # of each slot
    log_sds: dict[int, Array]  # of the slots whose data show a scale
    angles: dict[tuple[int, int], Array]  # by pair of slots, with the earlier one first
    log_gaps: list[list[Array]]  # of each slot
    loadings: list[Array]

    @classmethod
    def of(cls, indices: Array, observations: Sequence[Observation]) -> "_Indices":
        """Name the (indices, rows), which are in the order of the fields."""
        remaining = iter(indices)
        slots = range(len(observations))
        return cls(
            means=[next(remaining) for _ in slots],
            log_sds={slot: next(remaining) for slot in slots if observations[slot].has_scale},
            angles={pair: next(remaining) for pair in combinations(slots, 2)},
            log_gaps=[[next(remaining) for _ in range(left.n_cuts)] for left in observations],
            loadings=list(remaining),
        )

    def log_likelihood(self, observations: Sequence[Observation]) -> Array:
        """Return each row's log likelihood of the slots' data. The loadings do not enter."""
        sd = [
            jnp.exp(self.log_sds[slot]) if slot in self.log_sds else jnp.ones_like(mean)
            for slot, mean in enumerate(self.means)
        ]
        cov = [[a * b for b in sd] for a in sd]
        for (j, e), angle in self.angles.items():
            cov[e][j] = cov[j][e] = cov[e][j] * jnp.tanh(angle)

        with_cuts = [
            left.given(list(accumulate(map(jnp.exp, log_gaps))))
            for left, log_gaps in zip(observations, self.log_gaps, strict=True)
        ]
        return log_joint(with_cuts, self.means, cov)


def log_likelihood(indices: Array, observations: Sequence[Observation]) -> Array:
    """Return each row's log likelihood, from (indices, rows) and the data of each slot."""
    return _Indices.of(indices, observations).log_likelihood(observations)


@pytree
class SharedRows:
    """The data of rows that share their level's effects, and how those effects enter."""

    observations: Sequence[Observation]
    # For each loading, in the order of the last indices: the mean that it enters, and its factor.
    loadings: tuple[tuple[int, int], ...] = static()
    # The slots that show no scale, and in which the effect is a part of the error.
    rescaled: tuple[int, ...] = static()
    # By the place of an index, each row's share in its penalty. See `Likelihood._apart_on_entry`.
    penalties: Mapping[int, Array | np.ndarray]


def log_likelihood_given(indices: Array, z: Array, data: SharedRows) -> Array:
    """Return each row's log likelihood given its level's factors ``z``, which is (factors, rows).

    Each loading among the ``indices`` adds its multiple of a factor to one mean.
    """
    named = _Indices.of(indices, data.observations)
    for rescaled in data.rescaled:  # the effect and the row's own error have variance 1 together
        entering = zip(data.loadings, named.loadings, strict=True)
        log_sd = (
            jnp.log1p(sum(loading**2 for (slot, _), loading in entering if slot == rescaled)) / 2
        )
        named.means[rescaled] *= jnp.exp(log_sd)
        named.log_gaps[rescaled] = [gap + log_sd for gap in named.log_gaps[rescaled]]
    for (slot, factor), loading in zip(data.loadings, named.loadings, strict=True):
        named.means[slot] += loading * z[factor]
    penalty = sum(share * jnp.log1p(indices[a] ** 2) for a, share in data.penalties.items())
    return named.log_likelihood(data.observations) - penalty


class LikelihoodParameters(NamedTuple):
    """The likelihood's coordinates by equation, which `as_parameters` maps to the model's."""

    coefs: tuple[np.ndarray, ...]
    log_sd: np.ndarray  # (equations,)
    angles: np.ndarray  # (equations, equations) atanh of the correlations, below the diagonal
    gaps: tuple[np.ndarray, ...]  # the logs of the gaps between each equation's cuts
    loadings: np.ndarray  # (equations, equations) of the effects that are part of the errors


def as_parameters(
    point: LikelihoodParameters, has_scale: np.ndarray, are_random: np.ndarray
) -> ParameterValues:
    """Return the coefficients, covariances and cuts that a point stands for.

    A part of an error may be shared in a level. An equation without a scale then keeps the variance
    1 for its whole error, and its covariances shrink to match. The correlations are those of the
    whole errors if the effects ``are_random``, and else those within levels.

    ``has_scale`` has an entry for each equation. The shared part is returned as both ``unit_cov``
    and ``group_cov``, and every rho is 0.
    """
    sd = jnp.exp(point.log_sd)
    below = jnp.tanh(point.angles)
    within = (below + below.T + jnp.eye(len(sd))) * jnp.outer(sd, sd)
    shared = point.loadings @ point.loadings.T
    scale = jnp.where(has_scale, 1.0, 1 / jnp.sqrt(1 + jnp.diag(shared)))
    cov = (within + shared) * jnp.outer(scale, scale)
    of_effects = shared * jnp.outer(scale, scale)
    return ParameterValues(
        coefs=tuple(map(jnp.asarray, point.coefs)),
        rho=0 * sd,
        cov=cov,
        unit_cov=of_effects,
        group_cov=of_effects,
        cuts=tuple(jnp.cumsum(jnp.exp(gaps)) for gaps in point.gaps),
        within=jnp.where(are_random, cov, within),
    )


class LevelMeans(NamedTuple):
    """The prior means of an equation's integrated effects: ``columns @ params[places]``."""

    columns: np.ndarray  # (levels, k)
    places: np.ndarray  # (k,)
    start_sd: float  # a starting value for the s.d. of the effects about their means


class Likelihood:
    """The likelihood of a problem's equations, which may have been padded.

    It lays the parameters out in one vector, finds their starting values, and builds the objective.
    ``levels`` holds the effects to integrate out, by default those that the problem marks.

    Attributes
    ----------
    objective : the function to maximise
    start : the point to start from
    places : where each `LikelihoodParameters` parameter lies in the vector; -1 for one that is 0
    factors : what multiplies each entry of that vector, so that their scales are alike
    free : which entries are not fixed
    scanned : the places of the free angles between an outcome and selection
    levels : the effects that are integrated out, if any are
    level_means : by equation, the means that those lie about
    loadings : (equations, factors) the places of their loadings; -1 for one that is 0
    """

    def __init__(self, problem: Problem, levels: LevelEffects | None = None) -> None:
        design = problem.design
        count = len(problem.sides)
        self.problem = problem
        self.levels = levels or LevelEffects.of(problem)
        self.level_means: dict[int, LevelMeans] = {}
        self._rows = design.index.n_rows
        self._order = problem.layout.order
        self._seen = [equation.seen[self._order] for equation in problem.equations]
        # A row that a dummy fits exactly would pull its equation's s.d. and correlations.
        self._shows_error = [self._seen[0]] + [
            (equation.seen & ~equation.effects.alone)[self._order]
            for equation in problem.equations[1:]
        ]
        is_alone = np.array(self._seen) & ~np.array(self._shows_error)

        # Equations that no row shows together share a slot, and so their indices.
        outcomes = problem.outcome_places
        slots = [[e] for e in range(len(design.system.selections))]
        slots += [outcomes] if outcomes else []
        slots += [[e] for e in range(design.system.first_endogenous, count)]
        lefts = [
            jax.tree.map(lambda leaf: np.asarray(leaf)[: self._rows], side.observation)
            for side in problem.sides
        ]
        # A left side is 0 where it is not seen, so a slot's data are the sum of its equations'.
        data = [
            jax.tree.map(lambda *leaves: sum(leaves[1:], leaves[0]), *(lefts[e] for e in slot))
            for slot in slots
        ]

        # These are filled in as the indices add their parameters.
        self.places = LikelihoodParameters(
            tuple(np.full(len(scale.real), -1) for scale in problem.units.scales),
            np.full(count, -1),
            np.full((count, count), -1),
            tuple(np.full(left.n_cuts, -1) for left in lefts),
            np.full((count, count), -1),
        )
        self.loadings = np.full((count, len(self.levels.equations) if self.levels else 0), -1)
        self._start: list[float] = []
        self._factors: list[float] = []
        self._free: list[bool] = []
        self._effects: list[np.ndarray] = []
        self._log_sd = np.zeros(count)
        self._penalties: dict[int, np.ndarray] = {}

        indices = self._indices(slots, lefts, is_alone)
        if self.levels is None:
            weight = design.sampling.row_weight[self._order]
            self.objective = Objective(log_likelihood, indices, data, weight)
        else:
            self.objective = self._integrated(self.levels, slots, indices, data)
        self.factors = np.array(self._factors)
        self.free = np.array(self._free)
        self.start = self.objective.start(np.array(self._start), np.hstack(self._effects))
        self.scanned = [j for j in self.places.angles[outcomes, 0].tolist() if self.free[j]]
        self._log_scale = self._excess_over_user(lefts, is_alone)

    def _indices(
        self, slots: list[list[int]], lefts: list[Observation], is_alone: np.ndarray
    ) -> list[LinearIndex]:
        """Add the parameters, and return the indices in the order that `_Indices` names.

        ``lefts`` holds each equation's `Observation`. ``is_alone`` is (equations, rows), and marks
        the rows that a dummy fits exactly. Their s.d. stays at its starting value.
        """
        indices = [self._mean(slot, lefts) for slot in slots]

        for slot in slots:
            if lefts[slot[0]].has_scale:
                index = self._scalar(self.places.log_sd, {(e,): self._log_sd[e] for e in slot})
                indices.append(index._replace(offset=self._log_sd[slot] @ is_alone[slot]))

        held_correlations = fixing.held(self.problem.design, *CORRELATIONS)
        held = {pair: np.arctanh(r) for pair, r in held_correlations.items()}
        for earlier, later in combinations(slots, 2):
            starts = {(e, j): held.get((e, j), 0.0) for j in earlier for e in later}
            index = self._scalar(self.places.angles, starts, held)
            indices.append(self._apart_on_entry(index, len(indices)) if earlier == [0] else index)

        for slot in slots:
            indices += [self._gap(slot, j, lefts) for j in range(lefts[slot[0]].n_cuts)]
        return indices

    def _excess_over_user(self, lefts: list[Observation], is_alone: np.ndarray) -> float:
        """Return the constant by which the device's log likelihood exceeds the reported one.

        Only a density changes with the units. That of a row which is fitted exactly is left out.
        """
        log_heights = -self._log_sd - np.log(2 * np.pi) / 2
        by_row = np.zeros(self._rows)
        for e, left in enumerate(lefts):
            log_unit = np.log(self.problem.units.scales[e].response)
            excess = np.where(is_alone[e], log_heights[e], log_unit)
            by_row += self._seen[e] * left.where_exact(excess)
        return float(self.objective.weight @ by_row)

    def _add(self, start: float, is_free: bool = True, factor: float = 1.0) -> int:
        """Append a parameter and return its place. The vector holds its value over ``factor``."""
        self._start.append(start / factor)
        self._factors.append(factor)
        self._free.append(is_free)
        return len(self._free) - 1

    def _mean(self, equations: list[int], observations: list[Observation]) -> LinearIndex:
        """Add the coefficients of a slot's equations, and return the index of its mean."""
        parts = [self._mean_of(e, observations[e]) for e in equations]
        columns, dummies, offsets = zip(*parts, strict=True)
        return LinearIndex(np.hstack(columns), sparse.hstack(dummies, format="csr"), sum(offsets))

    def _mean_of(self, e: int, left: Observation) -> LinearIndex:
        """Add the coefficients of equation ``e``, and return its mean as an index.

        They start from least squares on the left side's `guess`. This also sets the starting values
        of the equation's s.d. and of its effects.
        """
        side = self.problem.sides[e]
        real = self.problem.units.scales[e].real
        effects = self.problem.equations[e].effects
        seen = self._seen[e]
        rows = effects.informative[self._order]
        columns = np.hstack([side.local, side.spread])[: self._rows, real] * seen[:, None]

        # Regress a rough latent value on the columns whose coefficients are free.
        held = np.full(real.sum(), np.nan) if side.held is None else np.asarray(side.held)[real]
        start = np.nan_to_num(held)
        free = np.isnan(held)
        guess = left.guess()
        gram = columns[:, free].T @ columns[:, free]
        start[free] = np.linalg.solve(gram, columns[:, free].T @ (guess - columns @ start))
        residual = guess - columns @ start
        if left.has_scale:
            within = Projector(effects.dummies[self._order], rows)
            errors = within.residuals(residual)[rows]
            self._log_sd[e] = np.log(errors @ errors / (len(errors) - within.solve.rank)) / 2

        # The vector holds the coefficients in units of the errors' s.d.
        sd = np.exp(self._log_sd[e])
        places = [self._add(coef, is_free, sd) for coef, is_free in zip(start, free, strict=True)]
        self.places.coefs[e][real] = places
        columns = columns * sd

        dummies = effects.as_dummies.dummies[self._order]
        projector = Projector(dummies, rows)
        if self.levels is not None and effects.integrated is not None:
            means = self.level_means[e] = self._level_means(e, places, residual, projector)
            added = self.levels.on_rows(means.columns) * seen[:, None]
            columns = added + np.pad(columns, ((0, 0), (0, added.shape[1] - len(places))))
            residual = residual - added @ np.array(self._start)[means.places]
        self._effects.append(projector.coefficients(residual))
        offset = seen * (dummies @ effects.as_dummies.certain)
        return LinearIndex(columns, sparse.diags_array(1.0 * rows) @ dummies, offset)

    def _level_means(
        self, e: int, coefs: list[int], residual: np.ndarray, projector: Projector
    ) -> LevelMeans:
        """Add the coefficients δ of the means of equation ``e``'s integrated effects.

        ``coefs`` holds the places of the equation's own coefficients. The new ones start from least
        squares on the ``residual``, beside the projector's dummies. Return the effects' means.
        """
        assert self.levels is not None
        restored, means = self.levels.columns(e)
        error_sd = np.exp(self._log_sd[e])
        restored = restored * error_sd

        rows = projector.weight > 0
        target = residual - self.levels.on_rows(restored) @ np.array(self._start)[coefs]
        target = projector.residuals(target)[rows]
        columns = projector.residuals(self.levels.on_rows(means))[rows]
        whitened = whitening(columns)
        start = (columns @ whitened).T @ target / len(target)

        variance = np.mean((target - columns @ whitened @ start) ** 2) - error_sd**2
        effects_sd = np.sqrt(max(variance, (_START_SD * error_sd) ** 2))
        places = [self._add(coef, True, effects_sd) for coef in start]
        by_level = np.hstack([restored, means @ whitened * effects_sd])
        return LevelMeans(by_level, np.array(coefs + places), effects_sd)

    def _integrated(
        self,
        levels: LevelEffects,
        slots: list[list[int]],
        indices: list[LinearIndex],
        observations: list[Observation],
    ) -> IntegratedObjective:
        """Add the loadings of the integrated effects, and return the objective with its quadrature.

        The ``indices`` gain one for each slot's mean and each factor that enters it. The loadings
        are triangular: an equation loads on its own factor and on those of earlier equations.
        """
        loadings = []
        for mean, equations in enumerate(slots):
            for factor, source in enumerate(levels.equations):
                loaded = [e for e in equations if e in levels.equations and e >= source]
                columns = []
                for e in loaded:
                    sd = _START_SD * np.exp(self._log_sd[e])
                    rows = self._shows_error[e]
                    if e in self.level_means:
                        sd = self.level_means[e].start_sd
                        rows = self._seen[e]
                    is_free = levels.share_a_level(e, source)
                    start = sd * (e == source)  # the effects start uncorrelated
                    self.loadings[e, factor] = self._add(start, is_free, sd)
                    columns.append(rows * sd)
                if columns:
                    loadings.append((mean, factor))
                    index = LinearIndex(np.column_stack(columns))
                    if equations == [0]:
                        index = self._apart_on_entry(index, len(indices))
                    indices = [*indices, index]

        in_errors = levels.in_errors
        self.places.loadings[in_errors, : self.loadings.shape[1]] = self.loadings[in_errors]
        rescaled = tuple(
            slot
            for slot, equations in enumerate(slots)
            if equations[0] in in_errors and not observations[slot].has_scale
        )
        data = SharedRows(observations, tuple(loadings), rescaled, self._penalties)
        count = len(levels.equations)
        return IntegratedObjective(
            log_likelihood_given, indices, data, levels.codes, levels.weights(), count
        )

    def _apart_on_entry(self, index: LinearIndex, place: int) -> LinearIndex:
        """Give the last parameters, which are those of ``index``, twins for any entry rows.

        Those are the first rows under an absorbing treatment (see `design.entry`). The index is
        selection's loading or one of its angles, and will have this ``place`` among the indices.

        A few units that enter treated would often send a twin x to infinity, so the likelihood is
        divided by 1 + x². For the loading, that is a uniform prior on the effect's correlation with
        the entry row's error.
        """
        design = self.problem.design
        if design.past.entry is None or self.levels is None:
            return index
        entry = design.past.entry[self._order, None]
        starts = np.array(self._start[-index.columns.shape[1] :])
        has_twin = (index.columns * entry).any(axis=0)
        for start in starts[has_twin]:
            self._add(start)

        twins = (index.columns * entry)[:, has_twin]
        weights = design.sampling.row_weight[self._order] @ (twins != 0)
        self._penalties[place] = (twins != 0) @ (1 / weights)
        return LinearIndex(np.hstack([index.columns * ~entry, twins]))

    def _scalar(self, places: np.ndarray, starts: dict, held: Collection = ()) -> LinearIndex:
        """Add one parameter for each key of ``starts``, and return their common index.

        A key is a tuple of equations. Its parameter's place is written to ``places[key]``, and it
        applies in the rows that show the errors of all those equations. A key in ``held`` is fixed.
        """
        for key, start in starts.items():
            places[key] = self._add(start, key not in held)
        seen = [np.all([self._shows_error[e] for e in key], axis=0) for key in starts]
        return LinearIndex(np.column_stack(seen).astype(float))

    def _gap(self, equations: list[int], j: int, observations: list[Observation]) -> LinearIndex:
        """Add the log of the j-th gap between cuts for a slot's equations, and return its index.

        It starts from the normal quantiles of the categories' shares.
        """
        for e in equations:
            values = observations[e].value[self._seen[e]]
            ends = special.ndtri([(values <= j).mean(), (values <= j + 1).mean()])
            self.places.gaps[e][j] = self._add(np.log(ends[1] - ends[0]))
        return LinearIndex(np.column_stack([self._shows_error[e] for e in equations]).astype(float))

    def llf(self, at: Optimum) -> float:
        """Return the log likelihood at a point, in the user's units and sample weights."""
        mean_weight = self.problem.design.sampling.weights.mean()
        return float(-self._rows * at.loss - self._log_scale) * mean_weight

    def entries(self, params: np.ndarray) -> np.ndarray:
        """Return the vector that places point into: the parameters times their factors, then a 0.

        The place -1 therefore reads 0. ``params`` may have leading axes.
        """
        return np.concatenate([params * self.factors, np.zeros((*params.shape[:-1], 1))], -1)

    def natural(self, params: np.ndarray) -> LikelihoodParameters:
        """Return the parameters by equation. The map is linear, and takes leading axes."""
        entries = self.entries(params)
        return jax.tree.map(lambda places: entries[..., places], self.places)

    def reported(self, at: Optimum) -> tuple[np.ndarray, np.ndarray]:
        """Return the labelled values in the user's units, and their Jacobian in the parameters."""
        has_scale = np.array([side.observation.has_scale for side in self.problem.sides])
        are_random = np.array(isinstance(self.levels, RandomEffects))
        values, slopes = padding.linearise(
            self.problem.units, as_parameters, self.natural(at.params), has_scale, are_random
        )
        places = np.concatenate([leaf.ravel() for leaf in jax.tree.leaves(self.places)])
        jacobian = np.zeros((len(values), len(at.params)))
        jacobian[:, places[places >= 0]] = slopes[:, places >= 0]
        return values, jacobian * self.factors

    def covariance(self, matrix: np.ndarray) -> np.ndarray:
        """Return a matrix's inverse among the free parameters, with zeros for the others.

        The ``matrix`` is (parameters, parameters), such as the Hessian. It is not scaled by the
        rows.
        """
        inverse = np.zeros(matrix.shape)
        free_block = np.ix_(self.free, self.free)
        inverse[free_block] = np.linalg.inv(matrix[free_block])
        return inverse
