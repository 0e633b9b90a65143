"""The two-step's parameters, as one named tree in the device's units."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spsel.estimators import padding
from spsel.model.parameters import ParameterValues
from spsel.model.problem import Problem
from spsel.model.units import Units

Leaf = Any  # a number or a vector. Trees of places and of masks have the same fields.


class Selection(NamedTuple):
    """Stage 1 estimates those up to rho, and they lead a flat vector of all parameters."""

    coef: Leaf
    log_gaps: Leaf  # between the cuts of an ordered indicator
    of_levels: Leaf = np.zeros(0)  # the means' coefficients and the s.d. of integrated effects
    rho: Leaf = 0.0
    unit_variance: Leaf = 0.0  # Var(μ_A), as a share of the whole error's variance of 1
    group_variance: Leaf = 0.0  # the share of the groups' effects, which do not spread

    @property
    def first_stage(self) -> np.ndarray:
        return np.hstack([self.coef, self.log_gaps, self.of_levels, self.rho])


class Regime(NamedTuple):
    """One outcome equation. A switching regression has one for each state.

    Its unit effects have the covariance ``unit_variance`` R R' + ``unit_spread`` (R R' - I) / rho.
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
        """Of the whole errors. It is the coefficient of the correction's first term."""
        return self.tau[0]


class Across(NamedTuple):
    """What the errors of two regimes share."""

    covariance: Leaf = 0.0  # of the whole errors
    unit_covariance: Leaf = 0.0  # Cov(μ_0, μ_1)
    group_covariance: Leaf = 0.0


class Parameters(NamedTuple):
    selection: Selection
    regimes: tuple[Regime, ...]
    across: Across | None = None  # with two regimes; among more, it is not estimated

    @classmethod
    def start(cls, problem: Problem) -> "Parameters":
        """Of a model without dependence, whose coefficients are all 0."""
        first, *outcomes = problem.sides
        selection = Selection(np.zeros(first.size), np.zeros(first.observation.n_cuts))
        regimes = tuple(Regime(np.zeros(side.size), np.zeros(1)) for side in outcomes)
        return cls(selection, regimes, Across() if len(regimes) == 2 else None)

    @property
    def equations(self) -> tuple[Selection | Regime, ...]:
        """Selection, and then each outcome."""
        return self.selection, *self.regimes

    def flat(self) -> np.ndarray:
        return np.hstack(jax.tree.leaves(self))

    def filled(self, flat: np.ndarray) -> "Parameters":
        """The same tree with the values of a flat vector."""
        leaves, structure = jax.tree.flatten(self)
        ends = np.cumsum([np.size(leaf) for leaf in leaves])
        parts = zip(np.split(flat, ends[:-1]), leaves, strict=True)
        return jax.tree.unflatten(structure, [part.reshape(np.shape(leaf)) for part, leaf in parts])

    def places(self) -> "Parameters":
        """Where each parameter lies in the flat vector."""
        return self.filled(np.arange(len(self.flat())))

    def without_coefs(self) -> "Parameters":
        """For programs that read the coefficients only through the indices, and so serve any."""
        regimes = tuple(regime._replace(coef=None) for regime in self.regimes)
        selection = self.selection._replace(coef=None, of_levels=None)
        stripped = Parameters(selection, regimes, self.across)
        return jax.tree.map(lambda leaf: np.asarray(leaf, float), stripped)

    def error_covariance(self) -> list[list[Leaf]]:
        """The matrix of the whole errors, with selection first."""
        shared = [regime.covariance for regime in self.regimes]
        own = [regime.variance for regime in self.regimes]
        return _bordered(1.0, shared, own, (self.across or Across()).covariance)

    def unit_covariance(self) -> list[list[Leaf]]:
        """The matrix of μ, with selection first."""
        shared = [regime.unit_covariance for regime in self.regimes]
        own = [regime.unit_variance for regime in self.regimes]
        across = (self.across or Across()).unit_covariance
        return _bordered(self.selection.unit_variance, shared, own, across)

    def group_covariance(self) -> list[list[Leaf]]:
        """The matrix of the groups' effects, with selection first."""
        shared = [regime.group_covariance for regime in self.regimes]
        own = [regime.group_variance for regime in self.regimes]
        across = (self.across or Across()).group_covariance
        return _bordered(self.selection.group_variance, shared, own, across)

    def reported(self, units: Units) -> tuple[np.ndarray, np.ndarray]:
        """The labelled values in the user's units, and their Jacobian in the flat vector."""
        return padding.linearise(units, _as_values, self)


def _bordered(corner: Leaf, border: list[Leaf], diagonal: list[Leaf], other: Leaf) -> list[list]:
    """A symmetric matrix from its first row, the rest of its diagonal, and any other entry."""
    rows = [[corner, *border]]
    for e, first in enumerate(border):
        rows.append([first, *(entry if j == e else other for j, entry in enumerate(diagonal))])
    return rows


def _as_values(parameters: Parameters) -> ParameterValues:
    equations = parameters.equations
    return ParameterValues(
        coefs=tuple(equation.coef for equation in equations),
        rho=jnp.array([equation.rho for equation in equations]),
        cov=jnp.array(parameters.error_covariance()),
        unit_cov=jnp.array(parameters.unit_covariance()),
        group_cov=jnp.array(parameters.group_covariance()),
        cuts=(jnp.cumsum(jnp.exp(parameters.selection.log_gaps)),),
    )
