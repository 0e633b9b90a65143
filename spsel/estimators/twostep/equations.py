"""The moments of stage 2 on the data, with their derivatives along any direction."""

from dataclasses import replace
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from spsel._utils.compiling import Program
from spsel.design import fixing
from spsel.estimators.twostep.expectations import (
    Expected,
    Given,
    Index,
    Losses,
    SelectionPoint,
    States,
    condition,
    expectations,
)
from spsel.estimators.twostep.first_stage import FirstStage
from spsel.estimators.twostep.fitted_dummies import FittedDummies
from spsel.estimators.twostep.geometry import (
    Geometry,
    Probed,
    Spreader,
    geometry,
    geometry_slope,
)
from spsel.estimators.twostep.least_squares import Correction, Regression
from spsel.estimators.twostep.moments import Errors, Evidence, Terms, terms_of
from spsel.estimators.twostep.outcomes import Outcome
from spsel.estimators.twostep.pairs import Kind, Pairs, choose_pairs
from spsel.estimators.twostep.parameters import Leaf, Parameters, Regime, Selection
from spsel.estimators.twostep.rho_sources import RhoSource
from spsel.model.problem import Problem

Tree = TypeVar("Tree")
_UNMOVED = np.zeros(3)


class OutcomePoint(NamedTuple):
    errors: Index  # the outcome less its structural mean and its fixed effects
    geometry: Geometry
    losses: Losses
    weight: Leaf
    correlation: Leaf  # if the fit holds it fixed, and else 0


class Point(NamedTuple):
    """All that the moments depend on. The coefficients enter only through the rows' indices."""

    parameters: Parameters
    given: Given
    outcomes: tuple[OutcomePoint, ...]
    between_regimes: Array | None = None

    def with_outcome(self, e: int, **parts: object) -> "Point":
        outcomes = list(self.outcomes)
        outcomes[e] = outcomes[e]._replace(**parts)  # type: ignore[arg-type]
        return self._replace(outcomes=tuple(outcomes))


class Evaluated(NamedTuple):
    expected: Expected
    terms: Terms


@Program
def evaluate(point: Point, direction: Point, pairs: Pairs) -> tuple[Evaluated, Evaluated]:
    """The one program that serves for finding the root, the Jacobian and a simulation's tables."""

    def at(point: Point) -> Evaluated:
        parameters, given, outcomes, between_regimes = point
        geometries = [outcome.geometry for outcome in outcomes]
        losses = [outcome.losses for outcome in outcomes]
        expected = expectations(parameters, given, geometries, losses, between_regimes, pairs)
        errors = tuple(
            Errors(outcome.errors.of_rows(), outcome.errors.of_pairs(pairs), outcome.weight)
            for outcome in outcomes
        )
        correlations = tuple(outcome.correlation for outcome in outcomes)
        evidence = Evidence(parameters, expected, errors, correlations, pairs)
        return Evaluated(expected, terms_of(evidence))

    return jax.jvp(at, (point,), (direction,))


def with_unit_effects(problem: Problem) -> list[bool]:
    """For each equation, whether its unit effects are estimated from pairs of a unit's rows.

    On a network the simulated covariance needs them even if another equation has none.
    """
    design = problem.design
    is_integrated = design.system.selection.effects.integrated is not None
    groups_are_clusters = design.groups is not None and not design.system.is_spatial
    if groups_are_clusters or is_integrated or not design.index.is_panel:
        return [False] * len(problem.sides)
    absorbed = design.without_unit_effects[: len(problem.sides)]
    return [design.has_unit_effects or (design.system.is_spatial and not gone) for gone in absorbed]


class Equations:
    """Those of one problem, given its first stage. They are evaluated on the device.

    Attributes
    ----------
    index : selection's, with its fixed effects
    lasting : for each equation, whether it has unit effects to estimate
    correlations : for each regime, the value at which the fit holds it, or None
    """

    def __init__(
        self, problem: Problem, first: FirstStage, probes: Array, source: RhoSource
    ) -> None:
        design = problem.design
        self.problem = problem
        self.first = first
        self.probes = probes
        self.source = source
        self.outcomes = [Outcome(problem, e) for e in range(1, len(problem.sides))]
        self.lasting = with_unit_effects(problem)
        wanted = {
            # A simulation reads serial correlation off these, whatever effects there are.
            Kind.OWN_PERIODS: any(self.lasting) or design.system.is_spatial,
            Kind.NEIGHBOURS_PERIODS: source.within_units and any(self.lasting[1:]),
            Kind.GROUP_MEMBERS: design.system.is_spatial,  # elsewhere clusters allow for groups
        }
        self.pairs = choose_pairs(problem, [kind for kind in wanted if wanted[kind]], probes)
        self.dummies = [FittedDummies(outcome, self.pairs) for outcome in self.outcomes]
        self.spreaders = [Spreader(outcome.side, probes, True) for outcome in self.outcomes]
        held = fixing.held(design, "correlation")
        self.correlations = [held.get((e, 0)) for e in range(1, len(problem.sides))]
        self._zeros: dict[tuple[int, ...], Array] = {}

        side = problem.sides[0]
        self.selection_spreader = Spreader(side, probes, False)
        self.field = self.selection_spreader.at(first.selection.rho)
        columns = np.hstack([side.local, self.field.columns])
        self.index = columns @ first.selection.coef + first.offset
        probed = self.field.probes
        self.selection_probed = self._probed(probed, probed, probed, first.selection.rho)
        self.selection_variance = self.geometry(0, self.selection_probed).variance
        values = np.asarray(side.observation.value)
        self.states = jax.device_put(self.in_states(values, values[np.asarray(self.pairs.rows)]))

    def still(self, tree: Tree) -> Tree:
        """A direction that moves nothing."""

        def zeros(leaf: Leaf) -> Array:
            if (shape := leaf.shape) not in self._zeros:
                self._zeros[shape] = jax.device_put(np.zeros(shape))
            return self._zeros[shape]

        return jax.tree.map(zeros, tree)

    def in_states(self, rows: ArrayLike, pairs: ArrayLike) -> States:
        """Indicators with these values, which are broadcast over the rows and over (2, pairs)."""
        observation = self.problem.sides[0].observation
        return States(
            replace(observation, value=np.zeros(len(self.index)) + rows, seen=None),
            replace(observation, value=np.zeros(self.pairs.rows.shape) + pairs, seen=None),
        )

    def selection_point(self, selection: Selection) -> SelectionPoint:
        parameters = Parameters(selection, ()).without_coefs().selection
        return SelectionPoint(parameters, Index(self.index, _UNMOVED), self.selection_variance)

    def condition(
        self,
        selection: Selection,
        direction: SelectionPoint | None = None,
        states: States | None = None,
    ) -> tuple[Given, Given]:
        """What the indicators say of the selection errors, and a derivative of that."""
        point = self.selection_point(selection)
        direction = direction or self.still(point)
        given, slope = condition(point, direction, states or self.states, self.pairs)
        return self.first.informed(given), slope

    def correction(self, given: Given) -> Correction:
        return Correction(np.asarray(self.field.probes), np.asarray(given.controls))

    def regression(self, e: int, given: Given) -> Regression:
        return Regression(self.outcomes[e], self.spreaders[e], self.correction(given))

    def probed(self, e: int, regime: Regime) -> Probed:
        errors = self.spreaders[e].at(regime.rho_errors).probes
        mean = self.spreaders[e].at(regime.rho).probes
        return self._probed(self.field.probes, errors, mean, regime.rho_errors)

    def probed_across(self, regimes: tuple[Regime, ...]) -> Probed:
        """With regime 0 in the place of selection, `Geometry.shared` is R_1 R_0'."""
        first, second = (self.probed(e, regime).errors for e, regime in enumerate(regimes))
        return self._probed(first, second, second, regimes[1].rho_errors)

    @staticmethod
    def _probed(selection: ArrayLike, errors: ArrayLike, mean: ArrayLike, rho: float) -> Probed:
        return Probed(selection, errors, mean, np.float64(rho))

    def geometry(self, side: int, probed: Probed, direction: Probed | None = None) -> Geometry:
        """On the network of the equation at this place; or its derivative along a direction."""
        shared = self.problem.sides[side].operator, self.pairs, self.problem.sides[side].real
        if direction is None:
            return geometry(probed, *shared)
        return geometry_slope(probed, direction, *shared)

    def structural_errors(self, e: int, regime: Regime, given: Given) -> tuple[np.ndarray, ...]:
        """The outcome less its structural mean, and the fixed effects that are part of that."""
        outcome = self.outcomes[e]
        field = self.spreaders[e].at(regime.rho)
        errors = outcome.response - np.hstack([outcome.side.local, field.columns]) @ regime.coef
        if outcome.projector is None:
            return errors, np.zeros(0)
        correction = self.correction(given)
        shift = correction.columns(field)[:, field.columns.shape[1] :] @ regime.tau
        shift += regime.group_covariance * correction.of_groups(field)
        effects = outcome.effects_in(errors - shift)
        return errors - outcome.dummies @ effects, effects

    def outcome_point(self, e: int, regime: Regime, given: Given) -> OutcomePoint:
        weight = self.outcomes[e].counted_weight
        narrowing = np.asarray(given.narrowing) * np.asarray(given.sd) ** 2
        return OutcomePoint(
            Index(self.structural_errors(e, regime, given)[0], _UNMOVED),
            self.geometry(1 + e, self.probed(e, regime)),
            losses(self.dummies[e].lost(regime.rho_errors)[0], narrowing[weight > 0].mean()),
            weight,
            np.float64(self.correlations[e] or 0),
        )

    def point(self, parameters: Parameters, given: Given) -> Point:
        regimes = parameters.regimes
        outcomes = tuple(self.outcome_point(e, regime, given) for e, regime in enumerate(regimes))
        between = None
        if parameters.across is not None:
            between = self.geometry(len(regimes), self.probed_across(regimes)).shared.pairs
        return Point(parameters.without_coefs(), given, outcomes, between)

    def without_losses(self, point: Point) -> Point:
        """For the moments of the errors themselves, and not of residuals from fitted dummies."""
        for e, outcome in enumerate(point.outcomes):
            point = point.with_outcome(e, losses=self.still(outcome.losses))
        return point

    def evaluate(self, point: Point, direction: Point | None = None) -> tuple[Evaluated, Evaluated]:
        """The value and the derivative, with their terms on the host."""
        value, slope = (
            both._replace(terms={key: np.asarray(x) for key, x in both.terms.items()})
            for both in evaluate(point, direction or self.still(point), self.pairs)
        )
        return value, slope


def losses(table: np.ndarray, narrowing: float) -> Losses:
    """From a table of `FittedDummies.lost`."""
    return Losses(table[0], table[1:], np.float64(narrowing))
