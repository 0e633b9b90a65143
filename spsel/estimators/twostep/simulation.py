"""Data sets that are drawn from the fitted model, and the sums of all moments in them.

Nothing is fitted again. Parameters and selection's fixed effects are constants, and an outcome's
fixed effects are projected off its errors and its instruments.

A state is a value of the selection indicator, and a regime is an outcome equation. Shocks are
errors before they spread over the network by R = (I - rho W)⁻¹. The own noise is the part of an
outcome's error that selection's error does not explain. The functions that take an ``item`` handle
one data set, and `batched` maps them over several.

A *kind* of pair is one way in which two rows are related: as neighbours in one period or in two, as
two periods of one unit, or as members of one group.

The *first stage* is the probit of selection, whose parameters are θ, latent values y*, and linear
index the *propensity*. A *moment* is an estimating equation of stage 2, and its *terms* are what
rows or pairs add to it. ``linear`` holds the moments at their solution. A *cell* is a compact part
of the network. A random key's *words* are its raw integers.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spsel._utils.batching import as_key, batched, key_data
from spsel._utils.exceptions import ApproximationWarning, SpselWarning
from spsel._utils.sizes import pad
from spsel.design.effects import Projector
from spsel.estimators.matrices import sum_by
from spsel.estimators.twostep import moments, tables
from spsel.estimators.twostep.expectations import Expected, OfPairs
from spsel.estimators.twostep.linearisation import Linearisation
from spsel.estimators.twostep.moments import Evidence, StructuralErrors, TermsByMoment
from spsel.estimators.twostep.outcomes import Outcome, on_rows
from spsel.estimators.twostep.pairs import Kind, Pairs
from spsel.estimators.twostep.parameters import Leaf, Parameters
from spsel.estimators.twostep.persistence import Persistence
from spsel.estimators.twostep.scores import ScoreData, latent_scores, observed_scores
from spsel.estimators.twostep.shocks import ShockLaw, Shocks

Solver = Callable[[Array], Array]  # multiplies by R
_FIRST_STREAM = 2**20  # clear of the chains' random streams


class _SelectionData(NamedTuple):
    """What all simulated data sets share for drawing selection."""

    scores: ScoreData
    propensity: Array
    solver: Solver
    unit: Array
    unit_variance: Array


def _draw_selection(latent_is_seen: bool, item: tuple, data: _SelectionData) -> tuple:
    """Return one data set's indicators, its first stage's scores, and any latent information.

    ``item`` holds a random key's words, the shocks that spread, and the groups' effects. The
    information is None unless the latent values count as seen.
    """
    words, shocks, group = item
    latent = data.propensity + group + data.solver(shocks)
    cuts = data.scores.named(data.scores.theta).cuts
    state = ((latent > 0) + (latent[:, None] > cuts[None]).sum(1)).astype(latent.dtype)
    if latent_is_seen:
        return state, *latent_scores(data.scores, latent, data.unit, data.unit_variance)
    with_groups = data.scores._replace(offset=data.scores.offset + group)
    return state, observed_scores(as_key(words), with_groups, state, latent), None


def _with_observed_scores(item: tuple, data: _SelectionData) -> tuple:
    """Draw selection, with the scores of a first stage that sees only the indicators."""
    return _draw_selection(False, item, data)


def _with_latent_scores(item: tuple, data: _SelectionData) -> tuple:
    """Draw selection, with the scores and information of a first stage that sees y*."""
    return _draw_selection(True, item, data)


def _spread(shocks: Array, solver: Solver) -> Array:
    """Return R times one data set's shocks."""
    return solver(shocks)


class _Tabulated(NamedTuple):
    """What all simulated data sets share for their moments. ``expected`` covers every state."""

    parameters: Parameters
    expected: Expected
    pairs: Pairs
    n_states: Leaf


def _terms(item: tuple, data: _Tabulated) -> TermsByMoment:
    """Return the terms of every moment in one data set.

    ``item`` holds its indicators, and for each regime the errors and the rows' weights.
    """
    state, outcomes = item
    pairs = data.pairs
    first, second = state[pairs.rows]
    pair_state = first * data.n_states + second

    def look_up(table: Array, index: Array) -> Array:
        """Return, for each entry, its value in the layer of ``table`` that ``index`` names."""
        return jnp.take_along_axis(table, index.astype(int)[None], 0, mode="promise_in_bounds")[0]

    def of_kind(kind: Kind) -> OfPairs:
        """Return the expectations for one kind's pairs, in the states that were drawn."""
        index = pair_state[pairs.part(kind)]
        return jax.tree.map(
            lambda table: look_up(table, jnp.broadcast_to(index, table.shape[1:])),
            data.expected.pairs[kind],
        )

    by_row = jax.tree.map(lambda table: look_up(table, state), data.expected.rows)
    expected = Expected(by_row, tuple(map(of_kind, Kind)))
    errors = tuple(StructuralErrors(rows, rows[pairs.rows], weight) for rows, weight in outcomes)
    correlations = (jnp.zeros(()),) * len(errors)
    return moments.terms_of(Evidence(data.parameters, expected, errors, correlations, pairs))


class Batch(NamedTuple):
    """The scores and sums of several simulated data sets, which lie along the first axis."""

    scores: np.ndarray  # (draws, rows, θ) of the first stage
    sums: np.ndarray  # (draws, cells, parameters) of stage 2's equations
    information: np.ndarray | None  # (draws, θ, θ) if the latent values count as seen
    tested: np.ndarray  # (draws, cells, regimes) of the residuals times the correction's next term


class _SimulatedRegime:
    """The simulator of regime ``e``'s outcome, in data sets whose indicators are given.

    ``common`` is the variance of the own noise in an average row. If ``is_ideal`` every row has
    that variance, and otherwise it follows the residuals.

    ``table`` holds the expectations and the terms of the selection correction in every state, and
    ``tested`` the correction's next term, (states, rows).

    Attributes
    ----------
    is_rough : whether the outcome's columns stay as fitted, for want of those in other states
    """

    def __init__(
        self,
        linear: Linearisation,
        e: int,
        table: tables.Tables,
        tested: np.ndarray,
        common: float,
        is_ideal: bool,
    ) -> None:
        design = linear.equations.problem.design
        self._outcome: Outcome = linear.equations.outcomes[e]
        equation = self._outcome.equation

        columns = tables.columns_by_state(design, e)
        self.is_rough = columns is None
        columns = columns or [equation.columns] * len(design.system.levels)
        exogenous = np.array([self._outcome.exogenous(in_state) for in_state in columns])
        exogenous, self._dummies = tables.completed(linear, e, exogenous)
        instruments = tables.instruments_by_state(linear, e, exogenous, table.controls)
        self._instruments = np.dstack([instruments, tested])
        self._correction = table.expected.rows[e].correction

        variance = np.full(self._correction.shape, common)
        if not is_ideal:
            variance = tables.own_variance_by_state(linear, e, exogenous, common)
        self._own_sd = np.sqrt(variance)
        self._solver = jax.device_put(
            self._outcome.side.operator.solver(linear.parameters.regimes[e].rho_errors)
        )

        # For each state, whether a row in that state shows this outcome.
        state = design.system.state
        self._shows = np.isin(np.arange(len(columns)), state[equation.seen])
        # A row may lack an outcome that its state would show. For the other rows that is unknown.
        would_show = self._shows[state]
        chance = np.where(would_show, equation.seen, equation.seen.sum() / would_show.sum())
        self._chance_recorded = on_rows(linear.equations.problem, chance)
        self._rows = np.arange(self._correction.shape[1])

    def draw(
        self, state: np.ndarray, shocks: Shocks, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the errors less their fitted effects, the rows' weights, and the mean's terms.

        ``state`` and the first two results are (draws, rows). The terms are (draws, rows,
        equations + 1), where the last has the correction's next term as its instrument.
        """
        spreading = shocks.common + shocks.own_noise * self._own_sd[state, self._rows]
        errors = shocks.group + np.asarray(batched(_spread, len(state))(spreading, self._solver))
        seen = self._shows[state] & (rng.random(state.shape) < self._chance_recorded)
        residuals = seen * (errors - self._correction[state, self._rows])
        instruments = self._instruments[state, self._rows]

        if self._outcome.projector:
            dummies = self._dummies
            for draw in range(len(state)):
                projector = self._outcome.projector
                if (seen[draw] != (self._outcome.weight > 0)).any():
                    projector = Projector(dummies, seen[draw])
                errors[draw] -= dummies @ projector.coefficients(residuals[draw])
                instruments[draw] = projector.residuals(instruments[draw])
                # A row that is alone in a level is fitted exactly, and so does not count.
                has_one_row = dummies.T @ (1.0 * seen[draw]) == 1
                seen[draw] &= dummies @ has_one_row == 0
        return errors, 1.0 * seen, instruments * residuals[..., None]


class Simulator:
    """A source of simulated data sets, whose moments it adds up within cells of rows.

    ``valid`` holds the parameters to draw from, ``law`` how the errors persist, and ``cell`` each
    row's cell. The ``law`` leaves out the correction's higher terms, which are added to its draws.
    With ``as_in_the_paper`` the own noise has one variance, and the first stage sees
    the latent values y*. ``tested`` is each regime's next term of the correction, (regimes, states,
    rows), if that is tested.
    """

    def __init__(
        self,
        linear: Linearisation,
        valid: Parameters,
        law: Persistence,
        scores: ScoreData,
        cell: np.ndarray,
        as_in_the_paper: bool,
        tested: np.ndarray | None = None,
    ) -> None:
        equations = linear.equations
        problem = equations.problem
        self._linear = linear
        self._cell = cell
        self._program = _with_latent_scores if as_in_the_paper else _with_observed_scores
        self._shocks = ShockLaw(law, valid.regimes, problem)

        # In the simulated model one rho serves the mean and the errors.
        regimes = tuple(regime._replace(rho=regime.rho_errors) for regime in valid.regimes)
        table = tables.tabulate(linear, valid._replace(regimes=regimes))
        if tested is None:
            tested = np.zeros((len(regimes), *table.controls.shape[:2]))
        self._regimes = [
            _SimulatedRegime(linear, e, table, tested[e], variance, as_in_the_paper)
            for e, variance in enumerate(self._shocks.own_variance[1:])
        ]

        solver = problem.sides[0].operator.solver(valid.selection.rho)
        unit = on_rows(problem, problem.design.index.unit)
        unit_variance = np.float64(valid.selection.unit_variance)
        self._selection = _SelectionData(
            scores, *jax.device_put((equations.index, solver, unit, unit_variance))
        )

        n_states = np.float64(len(table.controls))
        tabulated = _Tabulated(valid.without_coefs(), table.expected, equations.pairs, n_states)
        self._tabulated = jax.device_put(tabulated)

    @property
    def alerts(self) -> tuple[SpselWarning, ...]:
        """A warning if some outcome's columns could not follow the simulated indicator."""
        if not any(regime.is_rough for regime in self._regimes):
            return ()
        name = self._linear.equations.problem.design.system.indicator
        message = (
            f"The outcome's terms cannot be evaluated row by row for another value of {name}, "
            "so the standard errors hold them fixed and are rough. Write interactions as "
            f"{name}:x, with any transformation applied to x."
        )
        return (ApproximationWarning(message),)

    def batch(self, seed: int, number: int, size: int) -> Batch:
        """Draw ``size`` data sets. The ``seed`` and the batch's ``number`` fix them."""
        linear = self._linear
        rng = np.random.default_rng([seed, _FIRST_STREAM, number])
        n_rows = len(self._cell)
        # Pad the rows, and split the shocks by equation into arrays of (draws, rows).
        padded = (
            pad(part, len(part), n_rows).swapaxes(1, 2) for part in self._shocks.draw(rng, size)
        )
        of_selection, *of_regimes = map(Shocks._make, zip(*padded, strict=True))

        keys = key_data(seed, _FIRST_STREAM + number, size)
        item = keys, of_selection.common, of_selection.group
        drawn = batched(self._program, size)(item, self._selection)
        state, scores, information = jax.device_get(drawn)

        n_cells = int(self._cell.max()) + 1
        sums = np.zeros((size, n_cells, len(linear.free)))
        tested = np.zeros((size, n_cells, len(self._regimes)))
        outcomes = []
        _, *higher_terms = linear.equations.series.at(of_selection.common)
        for e, regime in enumerate(self._regimes):
            curve = sum(map(np.multiply, linear.parameters.regimes[e].tau[1:], higher_terms))
            shocks = of_regimes[e]._replace(common=of_regimes[e].common + curve)
            errors, weight, of_mean = regime.draw(state.astype(int), shocks, rng)
            by_cell = sum_by(self._cell, n_cells, of_mean)
            sums[..., linear.mean_instruments[e].places] += by_cell[..., :-1]
            tested[..., e] = by_cell[..., -1]
            outcomes.append((errors, weight))

        # A pair's term counts in the cell of its first row.
        terms = jax.device_get(batched(_terms, size)((state, outcomes), self._tabulated))
        for moment, instruments in linear.instruments.items():
            if moment.over != "fit" and moment.name != moments.MEAN.name:
                cell = self._cell[linear.rows_of(moment)[0]]
                sums[..., instruments.places] += sum_by(cell, n_cells, terms[moment.key][..., None])
        return Batch(scores, sums, information, tested)
