"""The likelihood of a model without weights, with its latent values integrated out.

A row's indices are each equation's mean, the logs of the s.d. that the data show, atanh of each
correlation, and the logs of the gaps between cuts. A row's outcome is that of its own regime.
Where a factor is integrated out, the loadings of its effects are further indices.
"""

from collections.abc import Collection, Sequence
from itertools import combinations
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
from spsel.design.roles import Part
from spsel.estimators import padding
from spsel.estimators.level_effects import LevelEffects
from spsel.estimators.optimize import Index, Objective, Optimum
from spsel.estimators.quadrature import IntegratedObjective
from spsel.families import Observation
from spsel.families.joint import log_joint
from spsel.model.parameters import ParameterValues
from spsel.model.problem import Problem, whitening

_START_SD = 0.5  # of effects that least squares cannot measure, in the errors' s.d.


def log_likelihood(indices: Array, observations: Sequence[Observation]) -> Array:
    count = len(observations)
    rest, one = iter(indices[count:]), jnp.ones_like(indices[0])
    sd = [jnp.exp(next(rest)) if each.has_scale else one for each in observations]
    cov = [[a * b for b in sd] for a in sd]
    for j, e in combinations(range(count), 2):
        cov[e][j] = cov[j][e] = cov[e][j] * jnp.tanh(next(rest))
    gaps = [[jnp.exp(next(rest)) for _ in range(each.n_cuts)] for each in observations]
    cuts = [[sum(own[: j + 1]) for j in range(len(own))] for own in gaps]
    given = [each.given(own) for each, own in zip(observations, cuts, strict=True)]
    return log_joint(given, list(indices[:count]), cov)


@pytree
class SharedRows:
    """The data of rows that share effects, and how those enter."""

    observations: Sequence[Observation]
    loadings: tuple[tuple[int, int], ...] = static()  # of each last index: its mean and its factor
    is_in_selection_error: bool = static()


def log_likelihood_given(indices: Array, z: Array, data: SharedRows) -> Array:
    """Given the factors z of each row's level."""
    plain = list(indices[: -len(data.loadings)])
    loadings = indices[-len(data.loadings) :]
    if data.is_in_selection_error:  # the effect and the row's own error have variance 1 together
        log_sd = jnp.log1p(loadings[0] ** 2) / 2
        plain[0] *= jnp.exp(log_sd)
        first_gap = len(plain) - sum(each.n_cuts for each in data.observations)
        for j in range(data.observations[0].n_cuts):
            plain[first_gap + j] += log_sd
    for (mean, factor), loading in zip(data.loadings, loadings, strict=True):
        plain[mean] += loading * z[factor]
    return log_likelihood(jnp.stack(plain), data.observations)


class Natural(NamedTuple):
    """The parameters, by equation."""

    coefs: tuple[np.ndarray, ...]
    log_sd: np.ndarray  # (equations,)
    angles: np.ndarray  # (equations, equations), below the diagonal
    gaps: tuple[np.ndarray, ...]  # in logs
    shared_sd: np.ndarray  # (1,) of an effect in selection's error, over that of the rest of it


def as_parameters(point: Natural) -> ParameterValues:
    sd = jnp.exp(point.log_sd)
    below = jnp.tanh(point.angles)
    within = (below + below.T + jnp.eye(len(sd))) * jnp.outer(sd, sd)
    own_share = jnp.ones(len(sd)).at[0].set(1 / jnp.sqrt(1 + point.shared_sd[0] ** 2))
    cov = (within * jnp.outer(own_share, own_share)).at[0, 0].set(within[0, 0])
    cuts = tuple(jnp.cumsum(jnp.exp(gaps)) for gaps in point.gaps)
    coefs = tuple(map(jnp.asarray, point.coefs))
    return ParameterValues(coefs, 0 * sd, cov, 0 * cov, cuts=cuts, within=within)


class LevelMeans(NamedTuple):
    """The prior means of an equation's integrated effects: ``columns @ params[places]``."""

    columns: np.ndarray  # (levels, k)
    places: np.ndarray  # (k,)
    start_sd: float  # of the effects about them


class Likelihood:
    """Of a problem's equations, which may have been padded.

    Attributes
    ----------
    places : where each natural parameter lies in a vector of them; -1 for one that is 0
    factors : what multiplies each entry of that vector, so that their scales are alike
    free : which entries are not fixed
    levels : the effects that are integrated out, if any are
    level_means : by equation, the means that those lie about
    loadings : (equations, factors) the places of their loadings; -1 for one that is 0
    """

    def __init__(self, problem: Problem) -> None:
        design = problem.design
        count = len(problem.sides)
        self.problem = problem
        self.levels = LevelEffects.of(problem)
        self.level_means: dict[int, LevelMeans] = {}
        self._rows = design.index.n_rows
        self._order = problem.layout.order
        self._seen = [each.seen[self._order] for each in problem.equations]
        # A row that a dummy fits exactly would pull its equation's s.d. and correlations.
        self._shows_error = [self._seen[0]] + [
            (each.seen & ~each.effects.alone)[self._order] for each in problem.equations[1:]
        ]
        is_alone = np.array(self._seen) & ~np.array(self._shows_error)
        outcomes = [e for e, side in enumerate(problem.sides) if side.part is Part.OUTCOME]
        # Equations that no row shows together share their indices.
        shared = [[0], outcomes] if outcomes else [[0]]
        shared += [[e] for e in range(1 + len(outcomes), count)]
        lefts = [
            jax.tree.map(lambda x: np.asarray(x)[: self._rows], side.observation)
            for side in problem.sides
        ]
        data = [jax.tree.map(lambda *x: sum(x[1:], x[0]), *(lefts[e] for e in es)) for es in shared]
        self.places = Natural(
            tuple(np.full(len(scale.real), -1) for scale in problem.units.scales),
            np.full(count, -1),
            np.full((count, count), -1),
            tuple(np.full(each.n_cuts, -1) for each in lefts),
            np.full(1, -1),
        )
        self.loadings = np.full((count, len(self.levels.equations) if self.levels else 0), -1)
        self._start: list[float] = []
        self._factors: list[float] = []
        self._free: list[bool] = []
        self._effects: list[np.ndarray] = []
        self._log_sd = np.zeros(count)
        indices = [self._mean(es, lefts) for es in shared]
        for es in (es for es in shared if lefts[es[0]].has_scale):
            index = self._scalar(self.places.log_sd, {(e,): self._log_sd[e] for e in es})
            indices.append(index._replace(offset=self._log_sd[es] @ is_alone[es]))
        held = {pair: np.arctanh(r) for pair, r in fixing.held(design, *CORRELATIONS).items()}
        for js, es in combinations(shared, 2):
            starts = {(e, j): held.get((e, j), 0.0) for j in js for e in es}
            indices.append(self._scalar(self.places.angles, starts, held))
        indices += [self._gap(es, j, lefts) for es in shared for j in range(lefts[es[0]].n_cuts)]
        if self.levels is None:
            weight = design.sampling.row_weight[self._order]
            self.objective = Objective(log_likelihood, indices, data, weight)
        else:
            self.objective = self._integrated(self.levels, shared, indices, data)
        self.factors = np.array(self._factors)
        self.free = np.array(self._free)
        self.start = self.objective.start(np.array(self._start), np.hstack(self._effects))
        self.scanned = [j for j in self.places.angles[outcomes, 0].tolist() if self.free[j]]
        # Only a density changes with the units. That of a row which is fitted exactly is left out.
        is_exact = np.array([seen & x.is_exact for seen, x in zip(self._seen, lefts, strict=True)])
        log_units = np.log([scale.response for scale in problem.units.scales])
        log_heights = -self._log_sd - np.log(2 * np.pi) / 2
        by_row = log_units @ (is_exact & ~is_alone) + log_heights @ (is_exact & is_alone)
        self._log_scale = self.objective.weight @ by_row

    def _add(self, start: float, is_free: bool = True, factor: float = 1.0) -> int:
        self._start.append(start / factor)
        self._factors.append(factor)
        self._free.append(is_free)
        return len(self._free) - 1

    def _mean(self, equations: list[int], observations: list[Observation]) -> Index:
        parts = [self._mean_of(e, observations[e]) for e in equations]
        columns, dummies, offsets = zip(*parts, strict=True)
        return Index(np.hstack(columns), sparse.hstack(dummies, format="csr"), sum(offsets))

    def _mean_of(self, e: int, left: Observation) -> Index:
        """It starts from least squares, or for a left side without a scale from its shares."""
        side = self.problem.sides[e]
        real = self.problem.units.scales[e].real
        effects = self.problem.equations[e].effects
        seen = self._seen[e]
        rows = effects.informative[self._order]
        columns = np.hstack([side.local, side.spread])[: self._rows, real] * seen[:, None]
        held = np.full(real.sum(), np.nan) if side.held is None else np.asarray(side.held)[real]
        start = np.nan_to_num(held)
        free = np.isnan(held)
        guess = left.guess() if left.has_scale else special.ndtri((left.value[seen] > 0).mean())
        gram = columns[:, free].T @ columns[:, free]
        start[free] = np.linalg.solve(gram, columns[:, free].T @ (guess - columns @ start))
        residual = guess - columns @ start
        if left.has_scale:
            within = Projector(effects.dummies[self._order], rows)
            errors = within.residuals(residual)[rows]
            self._log_sd[e] = np.log(errors @ errors / (len(errors) - within.solve.rank)) / 2
        size = np.exp(self._log_sd[e])
        places = [self._add(x, is_free, size) for x, is_free in zip(start, free, strict=True)]
        self.places.coefs[e][real] = places
        columns = columns * size
        dummies = effects.as_dummies.dummies[self._order]
        projector = Projector(dummies, rows)
        if self.levels is not None and effects.integrated is not None:
            means = self.level_means[e] = self._level_means(e, places, residual, projector)
            added = self.levels.on_rows(means.columns) * seen[:, None]
            columns = added + np.pad(columns, ((0, 0), (0, added.shape[1] - len(places))))
            residual = residual - added @ np.array(self._start)[means.places]
        self._effects.append(projector.coefficients(residual))
        offset = seen * (dummies @ effects.as_dummies.certain)
        return Index(columns, sparse.diags_array(1.0 * rows) @ dummies, offset)

    def _level_means(
        self, e: int, coefs: list[int], residual: np.ndarray, projector: Projector
    ) -> LevelMeans:
        """They start from least squares on the ``residual``, beside the projector's dummies."""
        assert self.levels is not None
        restored, means = self.levels.columns(e)
        size = np.exp(self._log_sd[e])
        restored = restored * size
        rows = projector.weight > 0
        target = residual - self.levels.on_rows(restored) @ np.array(self._start)[coefs]
        target = projector.residuals(target)[rows]
        columns = projector.residuals(self.levels.on_rows(means))[rows]
        whitened = whitening(columns)
        start = (columns @ whitened).T @ target / len(target)
        variance = np.mean((target - columns @ whitened @ start) ** 2) - size**2
        sd = np.sqrt(max(variance, (_START_SD * size) ** 2))
        places = [self._add(x, True, sd) for x in start]
        by_level = np.hstack([restored, means @ whitened * sd])
        return LevelMeans(by_level, np.array(coefs + places), sd)

    def _integrated(
        self,
        levels: LevelEffects,
        shared: list[list[int]],
        indices: list[Index],
        observations: list[Observation],
    ) -> IntegratedObjective:
        """With an index for each mean and each factor that enters it."""
        loadings = []
        for mean, equations in enumerate(shared):
            for factor, source in enumerate(levels.equations):
                loaded = [e for e in equations if e in levels.equations and e >= source]
                columns = []
                for e in loaded:
                    sd = self.level_means[e].start_sd if e in self.level_means else _START_SD
                    is_free = levels.share_a_level(e, source)
                    self.loadings[e, factor] = self._add(sd * (e == source), is_free, sd)
                    columns.append(self._seen[e] * sd)
                if columns:
                    loadings.append((mean, factor))
                    indices = [*indices, Index(np.column_stack(columns))]
        if levels.is_in_selection_error:
            self.places.shared_sd[0] = self.loadings[0, 0]
        data = SharedRows(observations, tuple(loadings), levels.is_in_selection_error)
        count = len(levels.equations)
        return IntegratedObjective(
            log_likelihood_given, indices, data, levels.codes, levels.weights(), count
        )

    def _scalar(self, places: np.ndarray, starts: dict, held: Collection = ()) -> Index:
        """One parameter for each key, in the rows that show the errors of all its equations."""
        for key, start in starts.items():
            places[key] = self._add(start, key not in held)
        seen = [np.all([self._shows_error[e] for e in key], axis=0) for key in starts]
        return Index(np.column_stack(seen).astype(float))

    def _gap(self, equations: list[int], j: int, observations: list[Observation]) -> Index:
        for e in equations:
            values = observations[e].value[self._seen[e]]
            ends = special.ndtri([(values <= j).mean(), (values <= j + 1).mean()])
            self.places.gaps[e][j] = self._add(np.log(ends[1] - ends[0]))
        return Index(np.column_stack([self._shows_error[e] for e in equations]).astype(float))

    def llf(self, at: Optimum) -> float:
        mean_weight = self.problem.design.sampling.weights.mean()
        return float(-self._rows * at.loss - self._log_scale) * mean_weight

    def entries(self, params: np.ndarray) -> np.ndarray:
        """The vector that places point into, which ends with a 0. It takes leading axes."""
        return np.concatenate([params * self.factors, np.zeros((*params.shape[:-1], 1))], -1)

    def natural(self, params: np.ndarray) -> Natural:
        """It is linear, and takes leading axes."""
        entries = self.entries(params)
        return jax.tree.map(lambda places: entries[..., places], self.places)

    def reported(self, at: Optimum) -> tuple[np.ndarray, np.ndarray]:
        """The labelled values, and their Jacobian in the parameters."""
        values, slopes = padding.linearise(
            self.problem.units, as_parameters, self.natural(at.params)
        )
        places = np.concatenate([own.ravel() for own in jax.tree.leaves(self.places)])
        jacobian = np.zeros((len(values), len(at.params)))
        jacobian[:, places[places >= 0]] = slopes[:, places >= 0]
        return values, jacobian * self.factors

    def covariance(self, matrix: np.ndarray) -> np.ndarray:
        """The inverse among the free parameters, with zeros for the others."""
        found, own = np.zeros(matrix.shape), np.ix_(self.free, self.free)
        found[own] = np.linalg.inv(matrix[own])
        return found
