"""The two equations that a second stage reads, and its parameters."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from spsel._utils.sizes import pad
from spsel.estimators import padding
from spsel.model.parameters import ParameterValues
from spsel.model.problem import Problem, Side
from spsel.model.units import Units


class Stages(NamedTuple):
    """In one shape for sample and treatment selection. A probit's outcome has no columns."""

    sign: Array  # (rows,) +1 where selected, else -1; 0 in any padding
    observed: Array  # (rows,) bool
    response: Array  # (rows,) 0 where not observed
    unit: Array
    period: Array
    selection: Side
    outcome: Side
    weight: Array | None  # (rows,) the sample weights, with mean 1

    def bare(self) -> "Stages":
        """Without the networks, which slow down every call of a program that needs none."""
        sides = self.selection, self.outcome
        selection, outcome = (Side._make((*side[:2], None, *side[3:])) for side in sides)
        return self._replace(selection=selection, outcome=outcome)


def by_outcome(problem: Problem) -> list[Problem]:
    """Selection with each outcome in turn. The labels stay with the whole problem."""
    if len(problem.sides) < 3:
        return [problem]
    design, sides, scales = problem.design, problem.sides, problem.units.scales
    return [
        Problem(
            replace(design, system=replace(design.system, outcomes=(design.system.equations[e],))),
            problem.layout,
            (sides[0], sides[e]),
            Units((scales[0], scales[e]), np.zeros(0, int)),
            (),
        )
        for e in range(1, len(sides))
    ]


def estimated(problem: Problem) -> np.ndarray:
    """Which entries of a flat `Theta` the model has, given its weights, periods and padding."""
    design, (first, *coefs) = problem.design, (scale.real for scale in problem.units.scales)
    outcome = design.system.outcome is not None
    spatial = outcome and design.system.equations[-1].weights is not None
    errors = [outcome, spatial, spatial, outcome] + [outcome and design.index.is_panel] * 3
    return np.hstack([first, design.system.selection.weights is not None, *coefs, errors])


def stages_of(problem: Problem) -> Stages:
    design, order, (first, *rest) = problem.design, problem.layout.order, problem.sides
    rows = len(first.local)  # with any padding
    nothing = jax.device_put(np.zeros((rows, 0)))
    second = rest[0] if rest else first._replace(local=nothing, spread=nothing)
    response = np.zeros(rows) if second.response is None else second.response
    codes = (code.astype(np.int32) for code in (design.index.unit, design.index.period))
    seen, unit, period, weight = (
        pad(x[order], rows) for x in (design.system.observed, *codes, design.sampling.row_weight)
    )
    sides = first, second._replace(observation=first.observation)
    given = None if not design.sampling.is_weighted else jax.device_put(weight)
    arrays = jax.device_put(
        (
            np.where(first.real, 2 * np.asarray(first.observation.value) - 1, 0.0),
            seen,
            response,
            unit,
            period,
        )
    )
    return Stages._make((*arrays, *sides, given))


class Theta(NamedTuple):
    """Each parameter has one estimating equation, in this order."""

    selection: np.ndarray
    rho_selection: float
    outcome: np.ndarray
    tau: float = 0.0
    rho_mean: float = 0.0  # rho_B in the mean
    rho_error: float = 0.0  # rho_B in the errors' covariance
    variance: float = 1.0  # Var(ξ_B)
    unit_var_selection: float = 0.0
    unit_cov: float = 0.0
    unit_var_outcome: float = 0.0

    @classmethod
    def start(cls, stages: Stages) -> "Theta":
        return cls(np.zeros(stages.selection.size), 0.0, np.zeros(stages.outcome.size))

    @property
    def flat(self) -> np.ndarray:
        return np.hstack(self)

    @property
    def rhos(self) -> tuple[float, float, float]:
        return self.rho_selection, self.rho_mean, self.rho_error

    def place(self, name: str) -> int:
        """Where a parameter starts, counted from the end, as stage 2's equations end alike."""
        return -sum(np.size(value) for value in self[self._fields.index(name) :])


class Stack(NamedTuple):
    """The parameters of all second stages, which agree on those of the first.

    The joint vector holds the first stage's, the rest of each theta, and then ``across``.
    """

    thetas: tuple[Theta, ...]
    across: np.ndarray = np.zeros(0)  # of two regimes: Cov(ξ_0, ξ_1) and Cov(μ_0, μ_1)

    def places(self) -> list[np.ndarray]:
        """Where each theta, and last ``across``, lies in the joint vector."""
        shared = end = self.thetas[0].selection.size + 1
        found = []
        for theta in self.thetas:
            start, end = end, end + len(theta.flat) - shared
            found.append(np.r_[:shared, start:end])
        return [*found, end + np.arange(len(self.across))]

    def covariances(self) -> list[list[list[ArrayLike]]]:
        """Of ξ and of μ, with selection first."""
        first, count = self.thetas[0], len(self.thetas)
        total = 1.0, [(theta.tau, theta.variance) for theta in self.thetas]
        unit = first.unit_var_selection, [(t.unit_cov, t.unit_var_outcome) for t in self.thetas]
        return [
            [[corner, *(cov for cov, _ in outcomes)]]
            + [
                [cov, *(variance if j == e else self.across[kind] for j in range(count))]
                for e, (cov, variance) in enumerate(outcomes)
            ]
            for kind, (corner, outcomes) in enumerate((total, unit))
        ]

    def reported(self, units: Units) -> tuple[np.ndarray, np.ndarray]:
        """The labelled values, and their Jacobian in the joint vector."""
        values, slopes = padding.linearise(units, as_parameters, self)
        places = np.concatenate(self.places())
        return values, slopes @ np.eye(places.max() + 1)[places]


def as_parameters(point: Theta | Stack) -> ParameterValues:
    stack = Stack((point,)) if isinstance(point, Theta) else point
    first, outcomes = stack.thetas[0], [theta for theta in stack.thetas if theta.outcome.size]
    count = 1 + len(outcomes)
    cov, unit = (jnp.array(matrix)[:count, :count] for matrix in stack.covariances())
    coefs = tuple(map(jnp.asarray, (first.selection, *(theta.outcome for theta in outcomes))))
    rho = jnp.array([first.rho_selection, *(theta.rho_mean for theta in outcomes)])
    return ParameterValues(coefs, rho, cov, unit)
