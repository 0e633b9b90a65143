"""The moments of stage 2 on the data, with their derivatives along any direction.

A `MomentInputs` holds all the inputs of the moments. A direction is a tree of the same shape, which
says how fast each input moves.

A regime is an outcome equation, and ``e`` is its number. A side is any equation: selection is side
0, and the regimes follow. Errors spread over the network by R = (I - rho W)⁻¹, whose entries
come from its products with a few columns, the probes (see `geometry`).

The selection correction is a sum of terms, each with a coefficient in tau. The *controls* are those
terms before the network rescales them, such as the inverse Mills ratio over the error's s.d. A
row's *narrowing* is the variance that its error loses once its indicator is known. The *losses* are
what fitting an outcome's dummies takes from its residuals' average square and products.

A *kind* of pair is one way in which two rows are related: as neighbours in one period or in two, as
two periods of one unit, or as members of one group.

An outcome's *structural mean* is what its regressors and fixed effects give, without the
correction. A `Field` holds R times the probes, and R times the regressors that spread, and a
`Spreader` computes it at any rho. A `Geometry` holds the entries of R R' and its relatives at the
rows and pairs. A *state* is a value of the indicator, selection's left side. The *paper* is Ding
and Egger (2018). The *device* is where JAX computes.
"""

from dataclasses import replace
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from spsel._utils.compiling import Program
from spsel.algebra.probes import entry_signs
from spsel.design import fixing
from spsel.estimators.twostep.expectations import (
    Expected,
    Index,
    Losses,
    SelectionInputs,
    SelectionMoments,
    States,
    condition,
    expectations,
)
from spsel.estimators.twostep.first_stage import FirstStage
from spsel.estimators.twostep.fitted_dummies import FittedDummies
from spsel.estimators.twostep.geometry import (
    Curve,
    Geometry,
    Probed,
    Spreader,
    geometry,
    geometry_slope,
)
from spsel.estimators.twostep.least_squares import Correction, Regression
from spsel.estimators.twostep.moments import Evidence, StructuralErrors, TermsByMoment, terms_of
from spsel.estimators.twostep.outcomes import Outcome
from spsel.estimators.twostep.pairs import Kind, Pairs, choose_pairs
from spsel.estimators.twostep.parameters import Leaf, Parameters, Regime, Selection
from spsel.estimators.twostep.rho_sources import RhoSource
from spsel.families.series import LINEAR, Series
from spsel.model.problem import Problem

Tree = TypeVar("Tree")
_UNMOVED = np.zeros(3)  # the shifts of an `Index` that is taken as it is


class OutcomeInputs(NamedTuple):
    """One regime's part of a `MomentInputs`."""

    errors: Index  # the outcome less its structural mean and its fixed effects
    geometry: Geometry
    losses: Losses
    weight: Leaf  # (rows,) 0 where the outcome is not seen, or is fitted exactly
    correlation: Leaf  # if the fit holds it fixed, and else 0


class MomentInputs(NamedTuple):
    """All inputs of the moments. The coefficients enter only through the rows' linear indices."""

    parameters: Parameters
    selection_moments: SelectionMoments
    outcomes: tuple[OutcomeInputs, ...]
    between_regimes: Array | None = None  # (2, pairs) the entries of R_1 R_0'

    def with_outcome(self, e: int, **parts: object) -> "MomentInputs":
        """Return the point with these fields of regime ``e``'s `OutcomeInputs` replaced."""
        outcomes = list(self.outcomes)
        outcomes[e] = outcomes[e]._replace(**parts)  # type: ignore[arg-type]
        return self._replace(outcomes=tuple(outcomes))


class Evaluated(NamedTuple):
    """The model's expectations at a point, and the terms of every moment there."""

    expected: Expected
    terms: TermsByMoment
    sums: TermsByMoment  # of each moment's terms

    def on_host(self) -> "Evaluated":
        """Return these values with the terms as NumPy arrays."""
        return self._replace(terms={key: np.asarray(terms) for key, terms in self.terms.items()})


@Program
def evaluate(
    point: MomentInputs, direction: MomentInputs, pairs: Pairs
) -> tuple[Evaluated, Evaluated]:
    """Return the expectations and terms at ``point``, and their derivative along ``direction``.

    This one program serves for finding the root, for the Jacobian, and for a simulation's tables.
    """

    def at(point: MomentInputs) -> Evaluated:
        """Return the expectations, every moment's terms, and their sums at this point."""
        parameters, selection_moments, outcomes, between_regimes = point
        geometries = [outcome.geometry for outcome in outcomes]
        losses = [outcome.losses for outcome in outcomes]
        weights = [outcome.weight for outcome in outcomes]
        expected = expectations(
            parameters, selection_moments, geometries, losses, weights, between_regimes, pairs
        )
        errors = tuple(
            StructuralErrors(
                outcome.errors.of_rows(), outcome.errors.of_pairs(pairs), outcome.weight
            )
            for outcome in outcomes
        )
        correlations = tuple(outcome.correlation for outcome in outcomes)
        evidence = Evidence(parameters, expected, errors, correlations, pairs)
        terms = terms_of(evidence)
        return Evaluated(expected, terms, jax.tree.map(jnp.sum, terms))

    return jax.jvp(at, (point,), (direction,))


def with_unit_effects(problem: Problem) -> list[bool]:
    """Return, for each equation, whether its unit effects are estimated from pairs of rows.

    The pairs are a unit's rows in two periods. On a network the simulated covariance needs these
    effects even if another equation has none. No equation has them in a cross-section, where the
    fit integrates out selection's effects, or where there are groups but no network.
    """
    design = problem.design
    is_integrated = design.system.sole_selection.effects.integrated is not None
    groups_are_clusters = design.groups is not None and not design.system.is_spatial
    if groups_are_clusters or is_integrated or not design.index.is_panel:
        return [False] * len(problem.sides)
    return [
        design.has_unit_effects or (design.system.is_spatial and not is_absorbed)
        for is_absorbed in design.without_unit_effects[: len(problem.sides)]
    ]


class Equations:
    """The estimating equations of stage 2 for one problem, given its first stage.

    This class prepares their inputs, and has them evaluated on the device.

    Attributes
    ----------
    series : the terms of the correction
    source : which moments identify the outcome's rho
    lasting : for each equation, whether it has unit effects to estimate
    pairs : the pairs of rows that the moments sum over
    dummies, spreaders : for each regime, its `FittedDummies` and its `Spreader`
    correlations : for each regime, the value at which the fit holds its correlation, or None
    field : selection's `Field`, at the first stage's rho
    index : (rows,) selection's linear index, with its fixed effects
    states : the indicators that were seen
    """

    def __init__(
        self,
        problem: Problem,
        first: FirstStage,
        probes: Array,
        source: RhoSource,
        series: Series = LINEAR,
    ) -> None:
        design = problem.design
        self.problem = problem
        self.first = first
        self.probes = probes
        self.source = source
        self.series = series
        self.outcomes = [Outcome(problem, e) for e in problem.outcome_places]
        # The pairs' moments are for errors that have a covariance with selection's.
        self.lasting = [lasts and series.has_covariance for lasts in with_unit_effects(problem)]

        wanted = {
            # A simulation reads serial correlation off these, whatever effects there are.
            Kind.OWN_PERIODS: any(self.lasting) or design.system.is_spatial,
            Kind.NEIGHBOURS_PERIODS: source.within_units and any(self.lasting[1:]),
            Kind.GROUP_MEMBERS: design.system.is_spatial,  # elsewhere clusters allow for groups
        }
        self.pairs = choose_pairs(problem, [kind for kind in wanted if wanted[kind]], probes)

        self.dummies = [FittedDummies(outcome, self.pairs) for outcome in self.outcomes]
        self.spreaders = [
            Spreader(outcome.side, probes, searched=True) for outcome in self.outcomes
        ]
        held = fixing.held(design, "correlation")
        self.correlations = [held.get((e, 0)) for e in problem.outcome_places]
        self._zeros: dict[tuple[int, ...], Array] = {}

        side = problem.sides[0]
        self.selection_spreader = Spreader(side, probes, searched=False)
        self.field = self.selection_spreader.at(first.selection.rho)
        columns = np.hstack([side.local, self.field.columns])
        self.index = columns @ first.selection.coef + first.offset
        probed = self.field.probes
        self.selection_probed = self._probed(probed, probed, probed, first.selection.rho)
        self.selection_variance = self.geometry(0, self.selection_probed).variance

        self._curve = None
        self._powers: tuple[Array, ...] = ()
        if not series.is_linear:
            unsigned = Spreader(side, jax.device_put(np.abs(probes)), searched=False)
            solved = np.asarray(probed)
            signs = entry_signs(solved, np.asarray(unsigned.at(first.selection.rho).probes))
            self._curve = Curve(series, jax.device_put(signs))
            powers = (solved * (signs * solved) ** k for k in range(1, series.degree))
            self._powers = jax.device_put(tuple(powers))

        indicator = np.asarray(side.observation.value)
        indicator_of_pairs = indicator[np.asarray(self.pairs.rows)]
        self.states = jax.device_put(self.in_states(indicator, indicator_of_pairs))

    def still(self, tree: Tree) -> Tree:
        """Return the direction that moves nothing: zeros in the shape of ``tree``."""

        def zeros(leaf: Leaf) -> Array:
            """Return zeros on the device in the leaf's shape. They are made once for each shape."""
            shape = leaf.shape
            if shape not in self._zeros:
                self._zeros[shape] = jax.device_put(np.zeros(shape))
            return self._zeros[shape]

        return jax.tree.map(zeros, tree)

    def in_states(self, rows: ArrayLike, pairs: ArrayLike) -> States:
        """Return indicators with these values, broadcast over the rows and over (2, pairs).

        The values need not be those that were seen, so a table can be made for any states.
        """
        observation = self.problem.sides[0].observation
        return States(
            replace(observation, value=np.zeros(len(self.index)) + rows, seen=None),
            replace(observation, value=np.zeros(self.pairs.rows.shape) + pairs, seen=None),
        )

    def selection_point(self, selection: Selection) -> SelectionInputs:
        """Return what the selection errors' moments depend on, at these parameters.

        The linear index and the errors' variance stay those of the first stage.
        """
        parameters = Parameters(selection, ()).without_coefs().selection
        propensity = Index(self.index, _UNMOVED)
        return SelectionInputs(parameters, propensity, self.selection_variance, self.series)

    def condition(
        self,
        selection: Selection,
        direction: SelectionInputs | None = None,
        states: States | None = None,
    ) -> tuple[SelectionMoments, SelectionMoments]:
        """Return the selection errors' moments given the indicators, and their derivative.

        By default the ``direction`` moves nothing, and the ``states`` are those that were seen.
        """
        point = self.selection_point(selection)
        direction = direction or self.still(point)
        selection_moments, slope = condition(point, direction, states or self.states, self.pairs)
        return self.first.informed(selection_moments), slope

    def correction(self, selection_moments: SelectionMoments) -> Correction:
        """Return selection's R times the probes, and the controls, for an outcome's correction."""
        return Correction(self.field.probes, np.asarray(selection_moments.controls), self._powers)

    def regression(self, e: int, selection_moments: SelectionMoments) -> Regression:
        """Return the least-squares problem of regime ``e``'s mean, with its correction."""
        return Regression(self.outcomes[e], self.spreaders[e], self.correction(selection_moments))

    def probed(self, e: int, regime: Regime) -> Probed:
        """Return R times the probes, for selection, for regime ``e``'s errors and for its mean.

        The errors and the mean have different rhos only in the paper's estimator.
        """
        errors = self.spreaders[e].at(regime.rho_errors).probes
        mean = self.spreaders[e].at(regime.rho).probes
        probed = self._probed(self.field.probes, errors, mean, regime.rho_errors)
        return probed._replace(curve=self._curve)

    def probed_across(self, regimes: tuple[Regime, ...]) -> Probed:
        """Return R times the probes for both regimes, for the covariance between their errors.

        Regime 0 takes the place of selection, and regime 1 that of the outcome. `geometry` then
        gives R_1 R_0' as ``shared``, where R_e is regime e's R.
        """
        of_regime_0, of_regime_1 = (
            self.probed(e, regime).errors for e, regime in enumerate(regimes)
        )
        return self._probed(of_regime_0, of_regime_1, of_regime_1, regimes[1].rho_errors)

    @staticmethod
    def _probed(selection: ArrayLike, errors: ArrayLike, mean: ArrayLike, rho: float) -> Probed:
        """Return a `Probed` whose rho is a float64, so that one compiled program serves."""
        return Probed(selection, errors, mean, np.float64(rho))

    def geometry(self, side: int, probed: Probed, direction: Probed | None = None) -> Geometry:
        """Return the covariances of errors of variance 1 that have spread over one side's network.

        With a ``direction``, return the derivative of those covariances along it.
        """
        network = self.problem.sides[side].operator, self.pairs, self.problem.sides[side].real
        if direction is None:
            return geometry(probed, *network)
        return geometry_slope(probed, direction, *network)

    def structural_errors(
        self, e: int, regime: Regime, selection_moments: SelectionMoments
    ) -> tuple[np.ndarray, ...]:
        """Return an outcome less its structural mean, and the fixed effects within that mean.

        The shapes are (rows,) and (levels,). The selection correction stays in the errors, but is
        taken out while the effects are fitted.
        """
        outcome = self.outcomes[e]
        field = self.spreaders[e].at(regime.rho)
        errors = outcome.response - np.hstack([outcome.side.local, field.columns]) @ regime.coef
        if outcome.projector is None:
            return errors, np.zeros(0)

        correction = self.correction(selection_moments)
        n_spread = field.columns.shape[1]
        shift = correction.columns(field)[:, n_spread:] @ regime.tau
        shift += regime.group_covariance * correction.of_groups(field)
        effects = outcome.effects_in(errors - shift)
        return errors - outcome.dummies @ effects, effects

    def outcome_point(
        self, e: int, regime: Regime, selection_moments: SelectionMoments
    ) -> OutcomeInputs:
        """Return regime ``e``'s part of a `MomentInputs`, at these parameters of the regime."""
        weight = self.outcomes[e].counted_weight
        narrowing = np.asarray(selection_moments.narrowing) * np.asarray(selection_moments.sd) ** 2
        errors = self.structural_errors(e, regime, selection_moments)[0]
        outcome_geometry = self.geometry(self.outcomes[e].place, self.probed(e, regime))
        lost = self.dummies[e].lost(regime.rho_errors)[0]
        return OutcomeInputs(
            Index(errors, _UNMOVED),
            outcome_geometry,
            losses(lost, narrowing[weight > 0].mean()),
            weight,
            np.float64(self.correlations[e] or 0),
        )

    def point(self, parameters: Parameters, selection_moments: SelectionMoments) -> MomentInputs:
        """Return all inputs of the moments at these parameters."""
        regimes = parameters.regimes
        outcomes = tuple(
            self.outcome_point(e, regime, selection_moments) for e, regime in enumerate(regimes)
        )
        between = None
        if parameters.across is not None:
            between = self.geometry(len(regimes), self.probed_across(regimes)).shared.pairs
        return MomentInputs(parameters.without_coefs(), selection_moments, outcomes, between)

    def without_losses(self, point: MomentInputs) -> MomentInputs:
        """Return the point with no allowance for fitted dummies.

        The expectations are then those of the errors themselves, and not those of residuals.
        """
        for e, outcome in enumerate(point.outcomes):
            point = point.with_outcome(e, losses=self.still(outcome.losses))
        return point

    def evaluate(
        self, point: MomentInputs, direction: MomentInputs | None = None
    ) -> tuple[Evaluated, Evaluated]:
        """Return the moments at ``point`` and their derivative, which stay on the device."""
        return evaluate(point, direction or self.still(point), self.pairs)


def losses(table: np.ndarray, narrowing: float) -> Losses:
    """Return a table of what fitted dummies take from the average square and products, by part.

    The table's first row is for squares, and each later row for a kind of pair. ``narrowing`` is
    the average share of selection's variance that an indicator explains.
    """
    return Losses(table[0], table[1:], np.float64(narrowing))
