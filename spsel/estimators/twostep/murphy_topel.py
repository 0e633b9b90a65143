"""The covariance of the estimating equations, by simulating the fitted model."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spsel._utils.batching import as_key, batched, key_data
from spsel._utils.progress import stage
from spsel._utils.sizes import fine_size
from spsel.algebra.locality import Cells
from spsel.estimators.covariance import sum_by
from spsel.estimators.twostep import across
from spsel.estimators.twostep import moments as m
from spsel.estimators.twostep.geometry import geometry
from spsel.estimators.twostep.pairs import Pairs
from spsel.estimators.twostep.scores import ScoreData, latent_scores, observed_scores
from spsel.estimators.twostep.second_stage import SecondStage
from spsel.estimators.twostep.stages import Stack, Stages, Theta

NOISE_TARGET = 0.03  # relative, in the noisiest standard error
_MOST_DRAWS = 2048
_FIRST_STREAM = 2**20  # clear of the chains' random streams


class Tabulated(NamedTuple):
    """One regime. Each table has a leading axis over its combinations of signs."""

    instruments: m.Instruments
    rows: m.ByRow
    joint: m.Joint
    solver: Callable[[Array], Array]
    own_sd: Array  # (2, rows) of its own noise, under either indicator
    seen: Array  # (2,) bool, under either indicator


class Simulator(NamedTuple):
    stages: Stages
    pairs: Pairs
    scores: ScoreData
    solver: Callable[[Array], Array]  # of selection
    outcomes: tuple[Tabulated, ...]
    products: Array | None  # those of `Across`
    unit: Array  # the lower Cholesky factor of the covariance of mu
    shared: Array  # the first column of that of epsilon
    own: Array  # the factor of the correlations of the outcomes' own noise
    unit_var: Array


def tabulate(
    second: SecondStage,
    valid: Theta,
    by_state: np.ndarray,
    extra: Callable[[float], np.ndarray] | None = None,
) -> Tabulated:
    """The expectations under the ``valid`` parameters for every possible indicator.

    ``by_state`` is J_B where a row's indicator is 0, and where it is 1. ``extra`` maps the
    common variance of the outcome's own noise to what each row adds to it, in those two states.
    """
    equations, spreader = second.equations, second.spreader
    stages, pairs = equations.stages, equations.pairs
    error = spreader.at("outcome", valid.rho_error)
    shape = geometry(spreader.at("selection", valid.rho_selection), error, error, pairs)
    tables = []
    for first, last in ((0.0, 0.0), (0.0, 1.0), (1.0, 0.0), (1.0, 1.0)):
        states = equations.states_of(last, np.array([[first], [last]]))
        value, in_var = equations(valid, shape, m.Move(valid.place("unit_var_selection")), states)
        _, in_cov = equations(valid, shape, m.Move(valid.place("unit_cov")), states)
        tables.append((value.rows, value.joint, in_var.joint.log_probability, in_cov.joint.mean))
    rows, joint, score, unit_cov = jax.tree.map(lambda *parts: np.stack(parts), *tables)

    total, unit = np.array(Stack((valid,)).covariances())
    common = _lower_root(total - unit)[1, 1] ** 2
    own_sd = np.sqrt(common + (extra(common) if extra else np.zeros(by_state.shape[:2])))
    solver = stages.outcome.operator.solver(valid.rho_error)
    seen = np.isin(
        [0, 1], np.asarray(stages.selection.observation.value)[np.asarray(stages.observed)]
    )
    instruments = m.Instruments(*jax.device_put((by_state, score, unit_cov)))
    return Tabulated(*jax.device_put((instruments, rows, joint, solver, own_sd, seen)))


def build_simulator(
    equations: m.Equations,
    valid: Stack,
    scores: ScoreData,
    outcomes: Sequence[Tabulated],
    products: np.ndarray | None,
) -> Simulator:
    stages, (total, unit) = equations.stages, np.array(valid.covariances())
    error = _lower_root(total - unit)
    own = error[1:, 1:] / np.maximum(np.linalg.norm(error[1:, 1:], axis=1, keepdims=True), 1e-300)
    own[~own.any(1)] = np.eye(len(own))[~own.any(1)]
    solver = stages.selection.operator.solver(valid.thetas[0].rho_selection)
    rest = solver, tuple(outcomes), products, _lower_root(unit), error[:, 0], own, unit[0, 0]
    return Simulator(stages, equations.pairs, scores, *jax.device_put(rest))


def _lower_root(cov: np.ndarray) -> np.ndarray:
    """Cholesky's factor of a matrix that may be singular."""
    root = np.zeros_like(cov)
    for j in range(len(cov)):
        left = cov[j:, j] - root[j:] @ root[j]
        root[j, j] = sd = np.sqrt(max(left[0], 0))
        root[j + 1 :, j] = left[1:] / sd if sd > 1e-7 else 0.0
    return root


@functools.lru_cache(maxsize=32)
def one_draw(units: int, latent: bool) -> Callable[[Array, Simulator], tuple]:
    """A draw's first-stage scores, stage-2 terms and latent information (or zeros)."""

    def draw(words: Array, data: Simulator) -> tuple[Array, list[m.Terms], Array]:
        stages, pairs = data.stages, data.pairs
        error_key, sweep_key = jax.random.split(as_key(words))
        noise = jax.random.normal(error_key, (len(data.unit), units + stages.n_rows))
        xi = (data.unit @ noise[:, :units])[:, stages.unit]
        xi += data.shared[:, None] * noise[:1, units:]
        y_star = data.outcomes[0].rows.propensity[0] + data.solver(xi[0])
        selected = y_star > 0
        first, last = selected[pairs.rows]

        def for_row(table: Array) -> Array:
            return jnp.where(selected, table[1], table[0])

        def for_pair(table: Array) -> Array:
            a, b = (jnp.broadcast_to(x, table.shape[1:]) for x in (first, last))
            return jnp.where(a, jnp.where(b, table[3], table[2]), jnp.where(b, table[1], table[0]))

        errors, parts, noises = [], [], data.own @ noise[1:, units:]
        for outcome, shared, own in zip(data.outcomes, xi[1:], noises, strict=True):
            errors.append(outcome.solver(shared + own * for_row(outcome.own_sd)))
            by_state, *by_pair = outcome.instruments
            mean = jnp.where(selected[:, None], by_state[1], by_state[0])
            instruments = m.Instruments(mean, *map(for_pair, by_pair))
            rows, joint = jax.tree.map(for_row, outcome.rows), jax.tree.map(for_pair, outcome.joint)
            sample = m.Realised(
                for_row(outcome.seen) & stages.selection.real, errors[-1], errors[-1][pairs.rows]
            )
            parts.append(m.terms(rows, joint, instruments, sample, pairs))
        if data.products is not None:
            product = jnp.where(first, data.products[1], data.products[0])
            parts.append(
                across.terms(product, selected, for_row(jnp.stack(errors))[pairs.rows], None, pairs)
            )
        if latent:
            scores, information = latent_scores(data.scores, y_star, stages.unit, data.unit_var)
        else:
            scores = observed_scores(sweep_key, data.scores, y_star)
            information = jnp.zeros((scores.shape[1],) * 2)
        return scores, parts, information

    return draw


def _outer_products(
    scores: np.ndarray, parts: list[m.Terms], simulator: Simulator, cells: Cells, latent: bool
) -> np.ndarray:
    """For each draw, the products of all equations, less the first stage's known part."""
    stages, k, count = simulator.stages, scores.shape[-1], len(cells.kernel)
    cell, period = cells.of_unit[np.asarray(stages.unit)], np.asarray(stages.period)
    periods = int(period.max()) + 1
    by_period = sum_by(period * count + cell, periods * count, scores)
    by_period = by_period.reshape(-1, periods, count, k)
    second = [m.gather_terms(block, simulator.pairs, cell, count) for block in parts]
    both = np.concatenate([by_period.sum(1), *second], axis=-1)

    def near(x: np.ndarray) -> np.ndarray:
        return np.tensordot(x, cells.kernel, (-2, 0)).mT

    outer = both.mT @ near(both)
    # Within a period the sweeps' noise does not cancel. That part is known: it is V⁻¹.
    known = outer[:, :k, :k] if latent else (by_period.mT @ near(by_period)).sum(1)
    outer[:, :k, :k] -= known
    return outer


def simulate_covariance(
    simulator: Simulator,
    cells: Cells,
    information: np.ndarray | None,
    influence: Callable[[np.ndarray], np.ndarray],
    *,
    seed: int,
    progress: bool | None,
) -> tuple[np.ndarray, np.ndarray, int, float]:
    """Draw until every standard error is settled.

    ``information`` is the first stage's, or None for the latent one. ``influence`` maps it to the
    matrix that turns the equations into the reported parameters. Returns the information, the
    equations' covariance, the number of draws and the relative noise that is left.
    """
    rows = simulator.stages.n_rows
    size = 32 if rows <= 10_000 else 8 if rows <= 100_000 else 4  # to bound the memory
    units = rows if 2 * len(cells.of_unit) > rows else fine_size(len(cells.of_unit))  # with room
    program = batched(one_draw(units, information is None), size)
    batches: list[tuple[np.ndarray, np.ndarray]] = []
    with stage("standard errors", 2 * size, progress) as bar:
        while True:
            words = key_data(seed, _FIRST_STREAM + len(batches), size)
            scores, parts, latent = jax.device_get(program(words, simulator))
            outer = _outer_products(scores, parts, simulator, cells, information is None)
            batches.append((outer, latent))
            outer, latent = (np.concatenate(part) for part in zip(*batches, strict=True))
            known = latent.mean(0) if information is None else information
            outer[:, : len(known), : len(known)] += known
            weights = influence(known)
            variances = np.einsum("dij,ij->di", weights @ outer, weights)
            spread = variances.std(0, ddof=1) / np.maximum(np.abs(variances.mean(0)), 1e-300)
            noise = float(np.nanmax(spread, initial=0) / (2 * np.sqrt(len(outer))))
            if len(outer) >= _MOST_DRAWS or (len(batches) > 1 and noise <= NOISE_TARGET):
                return known, outer.mean(0), len(outer), noise
            needed = len(outer) * (noise / NOISE_TARGET) ** 2
            bar.total = int(np.clip(needed, len(outer) + size, _MOST_DRAWS))
            bar.update(size)
