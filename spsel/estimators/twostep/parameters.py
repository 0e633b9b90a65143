"""The two-step's coordinates, as one named tree in the device's units.

They have one entry for each moment, and `_as_values` maps them to the model's parameters.

The device's units are those of the rescaled columns that the estimator works on. The subscript A
marks selection and B an outcome. μ is an equation's unit effect, and ξ is the sum of μ and the
row's own error. Both spread over the network by R = (I - rho W)⁻¹.

A *moment* is an estimating equation of stage 2, which follows stage 1's fit of selection alone. The
*whole error* is ξ plus any group's effect. The *correction* is the mean of an outcome's error given
selection's left side, the *indicator*. *Cuts* are an ordered indicator's thresholds. The *paper* is
Ding and Egger (2018).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spsel.estimators import padding
from spsel.model.parameters import ParameterValues
from spsel.model.problem import Problem, Side
from spsel.model.units import Units

Leaf = Any  # a number or a vector. Trees of places and of masks have the same fields.


class Selection(NamedTuple):
    """The selection equation's parameters, which come first in the flat vector.

    Stage 1 estimates the fields up to and including ``rho``, and stage 2 the shares of variance.
    """

    coef: Leaf
    log_gaps: Leaf  # between the cuts of an ordered indicator
    of_levels: Leaf = np.zeros(0)  # the means' coefficients and the s.d. of integrated effects
    rho: Leaf = 0.0
    unit_variance: Leaf = 0.0  # Var(μ_A), as a share of the whole error's variance of 1
    group_variance: Leaf = 0.0  # the share of the groups' effects, which do not spread

    @property
    def first_stage(self) -> np.ndarray:
        """The parameters that stage 1 estimates, as one vector θ."""
        return np.hstack([self.coef, self.log_gaps, self.of_levels, self.rho])

    @classmethod
    def of_first_stage(cls, theta: Leaf, side: Side) -> "Selection":
        """Return the parameters whose `first_stage` is ``theta``, for selection's ``side``."""
        ends = [side.size, side.size + side.observation.n_cuts, len(theta) - 1]
        split = np.split if isinstance(theta, np.ndarray) else jnp.split
        coef, log_gaps, of_levels, (rho,) = split(theta, ends)
        return cls(coef, log_gaps, of_levels, rho)

    @property
    def cuts(self) -> Array:
        """The cuts of an ordered indicator above the first, which is 0."""
        return jnp.cumsum(jnp.exp(self.log_gaps))


class Regime(NamedTuple):
    """The parameters of one outcome equation. A switching regression has one for each state.

    The unit effects have the covariance ``unit_variance`` R R' + ``unit_spread`` (R R' - I) / rho.
    So ``unit_spread`` is 0 if they spread as the other errors do, and -rho ``unit_variance`` if
    they stay with their own unit.
    """

    coef: Leaf
    tau: Leaf  # one coefficient for each term of the correction
    rho: Leaf = 0.0  # in the mean
    rho_errors: Leaf = 0.0  # in the errors' covariance; it differs only in the paper's estimator
    variance: Leaf = 1.0  # of the whole error: Var(ξ_B), and that of any group effects
    unit_covariance: Leaf = 0.0  # Cov(μ_A, μ_B)
    unit_variance: Leaf = 0.0  # Var(μ_B)
    unit_spread: Leaf = 0.0
    group_covariance: Leaf = 0.0
    group_variance: Leaf = 0.0

    @property
    def covariance(self) -> Leaf:
        """The covariance of the outcome's whole error with selection's.

        It is the coefficient of the first term of the selection correction.
        """
        return self.tau[0]


class Across(NamedTuple):
    """The covariances between the errors of two regimes."""

    covariance: Leaf = 0.0  # of the whole errors
    unit_covariance: Leaf = 0.0  # Cov(μ_0, μ_1)
    group_covariance: Leaf = 0.0


class Parameters(NamedTuple):
    """All parameters of both stages. The same tree also holds their places, or a direction."""

    selection: Selection
    regimes: tuple[Regime, ...]
    across: Across | None = None  # with two regimes; among more, it is not estimated

    @classmethod
    def start(cls, problem: Problem, n_terms: int = 1) -> "Parameters":
        """Return the parameters of a model without dependence, whose coefficients are all 0.

        Each regime's correction has ``n_terms`` of them.
        """
        selection_side, *outcome_sides = problem.sides
        selection = Selection(
            np.zeros(selection_side.size), np.zeros(selection_side.observation.n_cuts)
        )
        regimes = tuple(Regime(np.zeros(side.size), np.zeros(n_terms)) for side in outcome_sides)
        return cls(selection, regimes, Across() if len(regimes) == 2 else None)

    @property
    def equations(self) -> tuple[Selection | Regime, ...]:
        """The parameters of selection, followed by those of each outcome."""
        return self.selection, *self.regimes

    def flat(self) -> np.ndarray:
        """Return all parameters as one vector, in the order of the fields."""
        return np.hstack(jax.tree.leaves(self))

    def filled(self, flat: np.ndarray) -> "Parameters":
        """Return a tree of the same shape that holds the values of a flat vector."""
        leaves, structure = jax.tree.flatten(self)
        ends = np.cumsum([np.size(leaf) for leaf in leaves])
        parts = zip(np.split(flat, ends[:-1]), leaves, strict=True)
        return jax.tree.unflatten(structure, [part.reshape(np.shape(leaf)) for part, leaf in parts])

    def places(self) -> "Parameters":
        """Return the tree of each parameter's position in the flat vector."""
        return self.filled(np.arange(len(self.flat())))

    def without_coefs(self) -> "Parameters":
        """Return the tree with None for the coefficients, and float arrays for all other leaves.

        The compiled programs read the coefficients only through each row's linear index. Without
        them in its arguments, one program serves any number of coefficients.
        """
        regimes = tuple(regime._replace(coef=None) for regime in self.regimes)
        selection = self.selection._replace(coef=None, of_levels=None)
        stripped = Parameters(selection, regimes, self.across)
        return jax.tree.map(lambda leaf: np.asarray(leaf, float), stripped)

    def error_covariance(self) -> list[list[Leaf]]:
        """Return the covariance matrix of the whole errors, with selection first."""
        with_selection = [regime.covariance for regime in self.regimes]
        variances = [regime.variance for regime in self.regimes]
        return _bordered(1.0, with_selection, variances, (self.across or Across()).covariance)

    def unit_covariance(self) -> list[list[Leaf]]:
        """Return the covariance matrix of the unit effects μ, with selection first."""
        with_selection = [regime.unit_covariance for regime in self.regimes]
        variances = [regime.unit_variance for regime in self.regimes]
        across = (self.across or Across()).unit_covariance
        return _bordered(self.selection.unit_variance, with_selection, variances, across)

    def group_covariance(self) -> list[list[Leaf]]:
        """Return the covariance matrix of the groups' effects, with selection first."""
        with_selection = [regime.group_covariance for regime in self.regimes]
        variances = [regime.group_variance for regime in self.regimes]
        across = (self.across or Across()).group_covariance
        return _bordered(self.selection.group_variance, with_selection, variances, across)

    def reported(self, units: Units) -> tuple[np.ndarray, np.ndarray]:
        """Return the labelled values in the user's units, and their Jacobian in the flat vector."""
        return padding.linearise(units, _as_values, self)


def _bordered(corner: Leaf, border: list[Leaf], diagonal: list[Leaf], other: Leaf) -> list[list]:
    """Return a symmetric matrix as nested lists.

    Its first row is ``corner`` and then ``border``. The diagonal goes on with ``diagonal``, and
    every remaining entry is ``other``.
    """
    rows = [[corner, *border]]
    for e, first_entry in enumerate(border):
        rows.append(
            [first_entry, *(entry if j == e else other for j, entry in enumerate(diagonal))]
        )
    return rows


def _as_values(parameters: Parameters) -> ParameterValues:
    """Convert the tree to the `ParameterValues` that all estimators report from."""
    equations = parameters.equations
    return ParameterValues(
        coefs=tuple(equation.coef for equation in equations),
        rho=jnp.array([equation.rho for equation in equations]),
        cov=jnp.array(parameters.error_covariance()),
        unit_cov=jnp.array(parameters.unit_covariance()),
        group_cov=jnp.array(parameters.group_covariance()),
        cuts=(parameters.selection.cuts,),
    )
