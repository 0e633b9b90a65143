"""The terms and the Jacobian of all moments of stage 2, by forward-mode autodiff.

A coefficient or a fixed effect reaches a term only through the linear index of the term's row, or
of its two rows. So one derivative in every row's index at once serves all of them. Each of the few
other parameters takes one derivative of its own. Instruments are held fixed, since what they
multiply has mean zero.

A regime is an outcome equation, and ``e`` is its number. A side is any equation, with selection as
side 0. A place is a position in the flat vector of parameters, and a level is one category of a
factor that has fixed effects. A tangent is a `MomentInputs` that says how fast each input moves.
A restriction (``over == "fit"``) is a moment with one term for the whole fit, which holds exactly.

A *kind* of pair is one way in which two rows are related: as neighbours in one period or in two, as
two periods of one unit, or as members of one group.

In the stacked equations of both stages, the *terms* are what rows or pairs of rows add to the
equations, and the *slopes* are what they add to minus the equations' Jacobian. An `Index` holds a
number for each row, and selection's is the *propensity*. An *end* is a pair's first or second row.
A *still* tangent is all zeros. tau holds the coefficients of the selection correction. A regime's
mean has ``rho``, and its errors have ``rho_errors``, which a restriction usually ties to it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from spsel.estimators.covariances.score_test import ResidualSlope
from spsel.estimators.covariances.stacked import Columns, Slopes, Terms, of_no_row, placed_levels
from spsel.estimators.fitted_effects import inflation
from spsel.estimators.twostep import moments
from spsel.estimators.twostep.equations import Equations, MomentInputs, losses
from spsel.estimators.twostep.expectations import SelectionInputs, SelectionMoments
from spsel.estimators.twostep.first_stage import Integrated
from spsel.estimators.twostep.least_squares import at_bound
from spsel.estimators.twostep.moments import Moment
from spsel.estimators.twostep.outcomes import free_coefs, has_free_rho
from spsel.estimators.twostep.pairs import Kind
from spsel.estimators.twostep.parameters import Parameters, Selection
from spsel.estimators.twostep.solving import Solution

# Two shifts of an `Index`: in a row's own terms and in a pair's first row, and in a pair's second.
_ENDS = np.array([[1.0, 1.0, 0.0], [0.0, 0.0, 1.0]])


class Direction(NamedTuple):
    """One derivative of the moments, with the unknowns whose slopes follow from it."""

    tangent: MomentInputs
    unknowns: Columns  # what moves that way: one parameter, or those of each row's index
    end: int | None = None  # for an index, the end of the pairs at which it moves


def free_parameters(equations: Equations, solution: Solution) -> np.ndarray:
    """Return a mask of the flat parameters that were estimated, and are not taken as known."""
    problem = equations.problem
    parameters = solution.parameters
    places = parameters.places()
    free = np.zeros(len(parameters.flat()), bool)

    for side, of_side in enumerate(places.equations):
        free[of_side.coef] = free_coefs(problem, side)
        free[of_side.rho] = has_free_rho(problem, problem.equations[side])
    free[places.selection.log_gaps] = True
    free[places.selection.of_levels] = True

    for of_regime, regime in zip(places.regimes, parameters.regimes, strict=True):
        free[of_regime.tau] = True
        free[of_regime.rho_errors] = free[of_regime.rho] and not at_bound(regime.rho_errors)
        # Even at its bound the mean's own rho is not taken as known: tau and the coefficients that
        # spread shrink with 1 - rho, and would look far too precise.
        free[of_regime.rho] &= free[of_regime.rho_errors] or equations.source.mean_serves == "rho"

    for moment in moments.moments_of(parameters):
        if moment.key in solution.identified:
            free[moment.leaf(places)] = True
    return free


class Linearisation:
    """The moments of stage 2 at their solution, as terms and slopes of the stacked equations.

    Attributes
    ----------
    places : the tree of each parameter's position in the flat vector
    free : a mask of the flat parameters that were estimated
    selection_moments : the selection errors' moments, given the indicators
    point, value : all inputs of stage 2's moments, and those moments evaluated there
    levels : for each equation, where its fixed effects lie among all ``n_levels`` levels
    mean_instruments : for each regime, the instruments of its mean, without the rows' weights
    instruments : for each moment in use, what multiplies its terms in the equations that it enters
    residual_slopes : once `slopes` has run, the directions that move some regime's residuals
    """

    def __init__(self, equations: Equations, parameters: Parameters, free: np.ndarray) -> None:
        self.equations = equations
        self.parameters = parameters
        self.places = parameters.places()
        self.free = free
        self.residual_slopes: list[ResidualSlope] = []
        self.selection_moments: SelectionMoments = equations.condition(parameters.selection)[0]
        self.point = equations.point(parameters, self.selection_moments)
        self.value = equations.evaluate(self.point)[0].on_host()

        dummies = [equations.first.dummies, *(outcome.dummies for outcome in equations.outcomes)]
        ends = np.cumsum([matrix.shape[1] for matrix in dummies])
        self.n_levels = int(ends[-1])
        self.levels = [
            slice(end - matrix.shape[1], end) for matrix, end in zip(dummies, ends, strict=True)
        ]
        self._dummies = [
            placed_levels(matrix, levels.start, self.n_levels) if matrix.shape[1] else None
            for matrix, levels in zip(dummies, self.levels, strict=True)
        ]

        self.regressions = [
            equations.regression(e, self.selection_moments) for e in range(len(dummies) - 1)
        ]
        self.mean_instruments = [self._mean_instruments(e) for e in range(len(self.regressions))]
        candidates = {
            moment: self._instruments_of(moment) for moment in moments.moments_of(parameters)
        }
        self.instruments = {
            moment: columns for moment, columns in candidates.items() if columns is not None
        }

    def in_mean(self, e: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the places of the parameters that a regime's mean can identify, and a mask.

        They are the coefficients, tau, and last the rho that ``source.mean_serves`` names. The mask
        marks those that the mean does identify in this fit.
        """
        of_regime = self.places.regimes[e]
        serves = self.equations.source.mean_serves
        places = np.hstack([of_regime.coef, of_regime.tau, getattr(of_regime, serves or "rho")])
        is_used = self.free[places]
        is_used[places == of_regime.covariance] &= self.equations.correlations[e] is None
        is_used[-1] &= serves is not None
        return places, is_used

    def _mean_instruments(self, e: int) -> Columns:
        """Return the instruments of regime ``e``'s mean, without the rows' weights."""
        regime = self.parameters.regimes[e]
        places, is_used = self.in_mean(e)
        dense = self.regressions[e].instruments(regime.rho, regime.coef, regime.tau, is_used)
        return Columns(places[is_used], dense[:, is_used], self._dummies[self._side_of(e)])

    def _instruments_of(self, moment: Moment) -> Columns | None:
        """Return what multiplies a moment's terms in its equations, or None if it is not in use."""
        e = moment.regime
        if moment.name == moments.MEAN.name:
            return self.mean_instruments[e].scaled(self.equations.outcomes[e].weight)

        place = moment.leaf(self.places)
        if not self.free[place]:
            return None
        if moment.over == "fit" and place in self.mean_instruments[e].places:
            return None  # the mean identifies this parameter, so it needs no restriction
        return Columns(np.array([place]), np.ones((len(self.value.terms[moment.key]), 1)))

    def rows_of(self, moment: Moment) -> np.ndarray:
        """Return the rows behind each of a moment's terms.

        The shape is (2, terms) for pairs, (1, terms) for single rows, and (0, 1) for a restriction.
        """
        pairs = self.equations.pairs
        if isinstance(moment.over, Kind):
            return np.asarray(pairs.rows)[:, pairs.part(moment.over)]
        if moment.over == "rows":
            return np.arange(len(self.equations.index))[None]
        return of_no_row(1)

    def terms(self) -> Iterator[Terms]:
        """Yield what the rows or pairs of each moment in use add to the equations."""
        for moment, instruments in self.instruments.items():
            growth = self.growth(moment.regime) if moment.name == moments.MEAN.name else 1.0
            if moment.over != "fit":  # a restriction holds exactly
                values = instruments.scaled(self.value.terms[moment.key])
                yield Terms(self.rows_of(moment), values, growth)

    def growth(self, e: int) -> float:
        """Return what a regime's squared residuals lack for its fixed effects, as a factor."""
        return inflation(self.equations.problem.design, self.equations.outcomes[e].equation, True)

    def slopes(self, by_row: bool) -> Iterator[Slopes]:
        """Yield the parts of minus the Jacobian, one for each direction and each moment it moves.

        Unless they are needed ``by_row``, as by a jackknife, each part is added up at once to spare
        memory.
        """
        self.residual_slopes = []
        for direction in self._directions():
            changes = self.equations.evaluate(self.point, direction.tangent)[1].on_host().terms
            for moment, instruments in self.instruments.items():
                if not changes[moment.key].any():
                    continue
                rows = self.rows_of(moment)
                if direction.end is not None and direction.end >= len(rows):
                    continue
                if moment.name == moments.MEAN.name:
                    of_residuals = moment.regime, changes[moment.key], direction.unknowns
                    self.residual_slopes.append(ResidualSlope(*of_residuals))

                # Each term's row of the unknowns. A single parameter has only one such row.
                at = np.zeros(rows.shape[1], int) if direction.end is None else rows[direction.end]
                left = instruments.scaled(-changes[moment.key])
                slopes = Slopes(rows, left, direction.unknowns, at)
                if not by_row:
                    summed = slopes.gathered()
                    slopes = Slopes(of_no_row(len(summed.dense)), summed, direction.unknowns)
                yield slopes

    def _directions(self) -> Iterator[Direction]:
        """Yield the directions that together give the derivatives in all free unknowns.

        Selection's index comes first, then each outcome's, and then the other parameters.
        """
        equations = self.equations
        still = equations.still(self.point)
        shifts = _ENDS if equations.pairs.which.size else _ENDS[:1]
        in_indices = np.hstack([places.coef for places in self.places.equations])

        if isinstance(equations.first, Integrated):
            in_indices = np.append(in_indices, equations.first.places)
            yield from self._through_levels(equations.first)
        else:
            for end, shift in enumerate(shifts):
                still_selection = self._still_selection()
                propensity = still_selection.propensity._replace(shift=shift)
                slope = self._moments_along(still_selection._replace(propensity=propensity))
                tangent = still._replace(selection_moments=slope)
                yield Direction(tangent, self._index_columns(0), end)

        for end, shift in enumerate(shifts):
            for e, outcome in enumerate(still.outcomes):
                # The errors fall as the outcome's index rises.
                tangent = still.with_outcome(e, errors=outcome.errors._replace(shift=-shift))
                yield Direction(tangent, self._index_columns(self._side_of(e)), end)

        for place in np.setdiff1d(np.flatnonzero(self.free), in_indices):
            unknown = Columns(np.array([place]), np.ones((1, 1)))
            yield Direction(self.along(place), unknown)

    def _through_levels(self, first: Integrated) -> Iterator[Direction]:
        """Yield the two directions of a first stage whose small levels are integrated out.

        Such a stage reaches a row through no index. It does so through the control, which is the
        mean of the row's selection error given all its level's indicators, and through the
        narrowing, which is the variance that those indicators explain.
        """
        still = self.equations.still(self.point)
        unmoved = still.selection_moments
        in_controls = unmoved._replace(controls=np.ones(unmoved.controls.shape))
        tangent = still._replace(selection_moments=in_controls)
        yield Direction(tangent, first.control_slopes(self.n_levels), 0)

        in_narrowing = unmoved._replace(narrowing=np.ones(len(first.offset)))
        tangent = still._replace(selection_moments=in_narrowing)
        for e, outcome in enumerate(still.outcomes):
            tangent = tangent.with_outcome(e, losses=outcome.losses._replace(narrowing=np.ones(())))
        yield Direction(tangent, first.narrowing_slopes, 0)

    def _side_of(self, regime: int) -> int:
        """Return a regime's place among the sides."""
        return self.equations.outcomes[regime].place

    def _index_columns(self, side: int) -> Columns:
        """Return the derivatives of a side's index in its coefficients, its rho and its effects."""
        equations = self.equations
        parameters = self.parameters.equations[side]
        places = self.places.equations[side]
        spreader = (equations.selection_spreader, *equations.spreaders)[side]
        local = equations.problem.sides[side].local
        field, slope = spreader.with_slope(parameters.rho)
        in_rho = np.asarray(slope.columns) @ parameters.coef[local.shape[1] :]
        dense = np.column_stack([local, field.columns, in_rho])
        return Columns(np.append(places.coef, places.rho), dense, self._dummies[side])

    def _still_selection(self) -> SelectionInputs:
        """Return the direction that moves none of selection's inputs."""
        return self.equations.still(self.equations.selection_point(self.parameters.selection))

    def _moments_along(self, direction: SelectionInputs) -> SelectionMoments:
        """Return the derivative of the selection errors' moments along ``direction``."""
        return self.equations.condition(self.parameters.selection, direction)[1]

    def along(self, place: int) -> MomentInputs:
        """Return the tangent in which the parameter at ``place`` moves, with all indices held.

        That parameter must not be a coefficient.
        """
        unit_vector = 1.0 * (np.arange(len(self.free)) == place)
        moved = self.parameters.filled(unit_vector).without_coefs()
        tangent = self.equations.still(self.point)._replace(parameters=moved)
        if np.hstack(jax.tree.leaves(moved.selection)).any():
            return self._with_selection_moved(tangent, moved.selection)
        for e, regime in enumerate(moved.regimes):
            if regime.rho:
                slope = self._probes_slope(e, self.parameters.regimes[e].rho)
                return self._with_geometry_moved(tangent, e, mean=slope)
            if regime.rho_errors:
                return self._with_errors_moved(tangent, e)
        return tangent

    def _probes_slope(self, e: int, rho: float) -> Array:
        """Return the derivative in rho of regime ``e``'s R times the probes."""
        return self.equations.spreaders[e].with_slope(rho)[1].probes

    def _with_geometry_moved(
        self, tangent: MomentInputs, e: int, **slopes: ArrayLike
    ) -> MomentInputs:
        """Return ``tangent`` with the change in a regime's geometry.

        The geometry is the covariances that errors of variance 1 have once R = (I - rho W)⁻¹ has
        spread them. They are computed from R times a few columns, the probes. ``slopes`` holds the
        derivatives of those products, by their names in `Probed`.
        """
        equations = self.equations
        probed = equations.probed(e, self.parameters.regimes[e])
        direction = equations.still(probed)._replace(**slopes)  # type: ignore[arg-type]
        return tangent.with_outcome(
            e, geometry=equations.geometry(self._side_of(e), probed, direction)
        )

    def _with_selection_moved(self, tangent: MomentInputs, moved: Selection) -> MomentInputs:
        """Return ``tangent`` with all that follows as selection's parameters move by ``moved``."""
        equations = self.equations
        direction = self._still_selection()._replace(parameters=moved)
        if moved.rho:
            rho = self.parameters.selection.rho
            slope = equations.selection_spreader.with_slope(rho)[1].probes
            probed = equations.selection_probed
            geometry_slope = equations.geometry(
                0, probed, equations.still(probed)._replace(errors=slope)
            )
            direction = direction._replace(variance=geometry_slope.variance)
            for e in range(len(tangent.outcomes)):
                tangent = self._with_geometry_moved(tangent, e, selection=slope)
        return tangent._replace(selection_moments=self._moments_along(direction))

    def _with_errors_moved(self, tangent: MomentInputs, e: int) -> MomentInputs:
        """Return ``tangent`` with all that follows as the rho of regime ``e``'s errors moves.

        That is the regime's geometry, what fitted dummies take from its squares and products, and
        the covariances between two regimes.
        """
        equations = self.equations
        regimes = self.parameters.regimes
        slope = self._probes_slope(e, regimes[e].rho_errors)
        tangent = self._with_geometry_moved(tangent, e, errors=slope, rho_errors=np.float64(1))
        lost = equations.dummies[e].lost(regimes[e].rho_errors)[1]
        tangent = tangent.with_outcome(e, losses=losses(lost, 0.0))
        if self.parameters.across is None:
            return tangent

        # Across regimes, regime 0 stands in selection's field and regime 1 in the errors'.
        probed = equations.probed_across(regimes)
        still = equations.still(probed)
        direction = still._replace(errors=slope) if e else still._replace(selection=slope)
        between = equations.geometry(len(regimes), probed, direction).shared.pairs
        return tangent._replace(between_regimes=between)
