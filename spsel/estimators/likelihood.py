"""The likelihood of a model without weights, with its latent values integrated out.

A row's indices are each equation's mean, the logs of the s.d. that the data show, atanh of each
correlation, and the logs of the gaps between cuts. A row's outcome is that of its own regime.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse, special

from spsel.design import fixing
from spsel.design.effects import Projector
from spsel.design.parameters import CORRELATIONS
from spsel.design.roles import Part
from spsel.estimators import padding
from spsel.estimators.optimize import Index, Objective, Optimum
from spsel.model.parameters import ParameterValues
from spsel.model.problem import Problem
from spsel.observations import Observation
from spsel.observations.joint import log_joint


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


class Natural(NamedTuple):
    """The parameters, by equation."""

    coefs: tuple[np.ndarray, ...]
    log_sd: np.ndarray  # (equations,)
    angles: np.ndarray  # (equations, equations), below the diagonal
    gaps: tuple[np.ndarray, ...]  # in logs


def as_parameters(point: Natural) -> ParameterValues:
    sd, below = jnp.exp(point.log_sd), jnp.tanh(point.angles)
    cov = (below + below.T + jnp.eye(len(sd))) * jnp.outer(sd, sd)
    cuts = tuple(jnp.cumsum(jnp.exp(own)) for own in point.gaps)
    return ParameterValues(tuple(map(jnp.asarray, point.coefs)), 0 * sd, cov, 0 * cov, cuts=cuts)


class Likelihood:
    """Of a problem's equations, which may have been padded.

    Attributes
    ----------
    places : where each natural parameter lies in a vector of them; -1 for one that is 0
    factors : what multiplies each entry of that vector, so that their scales are alike
    free : which entries are not fixed
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, design, count = problem, problem.design, len(problem.sides)
        self._rows, self._order = design.index.n_rows, problem.layout.order
        self._seen = [each.seen[self._order] for each in problem.equations]
        outcomes = [e for e, side in enumerate(problem.sides) if side.part is Part.OUTCOME]
        # Equations that no row shows together share their indices.
        shared = [
            [0],
            *[outcomes] * bool(outcomes),
            *([e] for e in range(1 + len(outcomes), count)),
        ]
        own = [
            jax.tree.map(lambda x: np.asarray(x)[: self._rows], x.observation)
            for x in problem.sides
        ]
        data = [jax.tree.map(lambda *x: sum(x[1:], x[0]), *(own[e] for e in es)) for es in shared]
        self.places = Natural(
            tuple(np.full(len(scale.real), -1) for scale in problem.units.scales),
            np.full(count, -1),
            np.full((count, count), -1),
            tuple(np.full(each.n_cuts, -1) for each in own),
        )
        self._start, self._factors, self._free = list[float](), list[float](), list[bool]()
        self._effects, self._log_sd = list[np.ndarray](), np.zeros(count)
        indices = [self._mean(es, own) for es in shared]
        for es in (es for es in shared if own[es[0]].has_scale):
            indices.append(self._scalar(self.places.log_sd, {(e,): self._log_sd[e] for e in es}))
        held = {pair: np.arctanh(r) for pair, r in fixing.held(design, *CORRELATIONS).items()}
        for js, es in combinations(shared, 2):
            starts = {(e, j): held.get((e, j), 0.0) for j in js for e in es}
            indices.append(self._scalar(self.places.angles, starts, held))
        indices += [self._gap(es, j, own) for es in shared for j in range(own[es[0]].n_cuts)]
        weight = design.sampling.row_weight[self._order]
        self.objective = Objective(log_likelihood, indices, data, weight)
        self.factors, self.free = np.array(self._factors), np.array(self._free)
        self.start = self.objective.start(np.array(self._start), np.hstack(self._effects))
        self.scanned = [j for j in self.places.angles[outcomes, 0].tolist() if self.free[j]]
        # Only a density changes with the units.
        exact = (
            weight @ (seen & each.is_exact) for seen, each in zip(self._seen, own, strict=True)
        )
        self._log_scale = np.log([x.response for x in problem.units.scales]) @ list(exact)

    def _add(self, start: float, is_free: bool = True, factor: float = 1.0) -> int:
        self._start.append(start / factor)
        self._factors.append(factor)
        self._free.append(is_free)
        return len(self._free) - 1

    def _mean(self, equations: list[int], observations: list[Observation]) -> Index:
        """It starts from least squares, or for a left side without a scale from its shares."""
        parts = []
        for e in equations:
            side, real, seen = (
                self.problem.sides[e],
                self.problem.units.scales[e].real,
                self._seen[e],
            )
            effects, own = self.problem.equations[e].effects, observations[e]
            columns = np.hstack([side.local, side.spread])[: self._rows, real] * seen[:, None]
            held = np.full(real.sum(), np.nan) if side.held is None else np.asarray(side.held)[real]
            start, free, rows = (
                np.nan_to_num(held),
                np.isnan(held),
                effects.informative[self._order],
            )
            guess = own.guess() if own.has_scale else special.ndtri((own.value[seen] > 0).mean())
            residual, dummies = guess - columns @ start, effects.dummies[self._order]
            gram = columns[:, free].T @ columns[:, free]
            start[free] = np.linalg.solve(gram, columns[:, free].T @ residual)
            residual = guess - columns @ start
            self._effects.append(
                Projector(dummies, rows).coefficients(residual) if effects else np.zeros(0)
            )
            if own.has_scale:
                left = (residual - dummies @ self._effects[-1])[rows]
                self._log_sd[e] = np.log(left @ left / len(left)) / 2
            size = np.exp(self._log_sd[e])
            self.places.coefs[e][real] = [
                self._add(x, y, size) for x, y in zip(start, free, strict=True)
            ]
            offset = seen * (dummies @ effects.certain)
            parts.append((columns * size, sparse.diags_array(1.0 * rows) @ dummies, offset))
        columns, dummies, offsets = zip(*parts, strict=True)
        return Index(np.hstack(columns), sparse.hstack(dummies, format="csr"), sum(offsets))

    def _scalar(self, places: np.ndarray, starts: dict, held: Sequence | dict = ()) -> Index:
        """One parameter for each key, in the rows that show all its equations."""
        for key, start in starts.items():
            places[key] = self._add(start, key not in held)
        seen = [np.all([self._seen[e] for e in key], axis=0) for key in starts]
        return Index(np.column_stack(seen).astype(float))

    def _gap(self, equations: list[int], j: int, observations: list[Observation]) -> Index:
        for e in equations:
            values = observations[e].value[self._seen[e]]
            ends = special.ndtri([(values <= j).mean(), (values <= j + 1).mean()])
            self.places.gaps[e][j] = self._add(np.log(ends[1] - ends[0]))
        return Index(np.column_stack([self._seen[e] for e in equations]).astype(float))

    def llf(self, at: Optimum) -> float:
        mean_weight = self.problem.design.sampling.weights.mean()
        return float(-self._rows * at.loss - self._log_scale) * mean_weight

    def natural(self, params: np.ndarray) -> Natural:
        """It is linear, and takes leading axes."""
        values = np.concatenate([params * self.factors, np.zeros((*params.shape[:-1], 1))], -1)
        return jax.tree.map(lambda places: values[..., places], self.places)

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
