"""The two equations that a second stage reads, and its parameters."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy import linalg, sparse

from spsel._utils.exceptions import InputError
from spsel._utils.sizes import pad
from spsel.design import formulas
from spsel.design.design import Design
from spsel.design.effects import Projector
from spsel.estimators import padding
from spsel.model.parameters import ParameterValues
from spsel.model.problem import Problem, Side
from spsel.model.units import Units
from spsel.observations import Observation


class Stages(NamedTuple):
    """In one shape for sample and treatment selection. A probit's outcome has no columns."""

    observed: Array  # (rows,) bool
    response: Array  # (rows,) 0 where not observed
    unit: Array
    period: Array
    selection: Side
    outcome: Side
    weight: Array | None  # (rows,) the sample weights, with mean 1

    @property
    def n_rows(self) -> int:
        """With any padding."""
        return len(self.observed)


def has_components(design: Design) -> bool:
    """Whether pairs of a unit's rows show the covariance of the unit effects, and only that."""
    return design.has_unit_effects and design.groups is None


def on_rows(problem: Problem, dummies: sparse.csr_array) -> sparse.csr_array:
    """In the device's order, and with its padding."""
    found = dummies[problem.layout.order]
    found.resize((len(problem.sides[0].local), dummies.shape[1]))
    return found


class Outcome:
    """The linear algebra of an outcome's rows on the host: its weights, effects and instruments."""

    def __init__(self, problem: Problem, stages: Stages) -> None:
        equation, system = problem.equations[-1], problem.design.system
        self.weight = np.asarray(stages.observed) * (
            1.0 if stages.weight is None else np.asarray(stages.weight)
        )
        self.projector, self.instruments = None, None
        if problem.sides[1:] and equation.effects:
            self.projector = Projector(on_rows(problem, equation.effects.dummies), self.weight)
        if not system.endogenous:
            return
        sources = formulas.variables(each.recipe.left for each in system.endogenous)
        valid = np.arange(len(equation.names)) < equation.n_local
        for term, places in equation.recipe.spec.term_indices.items():
            valid[places] = formulas.is_free_of(term, sources, equation.recipe.lags)
        columns = np.hstack(
            [equation.regressors[:, valid], *(x.regressors for x in system.endogenous)]
        )
        columns = columns - columns[equation.seen].mean(0) * (np.ptp(columns, axis=0) > 0)
        columns = pad(columns[problem.layout.order], stages.n_rows)
        norms = np.linalg.norm(columns, axis=0)
        found = np.sqrt(self.weight)[:, None] * self.net(columns / np.where(norms > 0, norms, 1))
        self.instruments = linalg.orth(found, 1e-7)
        if self.instruments.shape[1] < equation.n_local - bool(equation.effects):
            raise InputError(
                "The two-step needs an instrument for each term that holds an endogenous "
                "regressor, "
                "such as its square. Add the instruments' squares or products, or use method='ml' "
                "or 'bayes'."
            )

    def net(self, columns: np.ndarray) -> np.ndarray:
        """Of the fixed effects."""
        return columns if self.projector is None else self.projector.residuals(columns)

    def instrumented(self, columns: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Weighted columns as the instruments and some ``others`` predict them."""
        if self.instruments is None:
            return columns
        norms = np.linalg.norm(others, axis=0)
        basis = linalg.orth(
            np.hstack([self.instruments, others[:, norms > 0] / norms[norms > 0]]), 1e-9
        )
        return basis @ (basis.T @ columns)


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
    """Which entries of a flat `Theta` the model has, and the fit does not hold fixed."""
    design, pairs = problem.design, zip(problem.sides, problem.units.scales, strict=True)
    first, *coefs = (x.real & (side.held is None or np.isnan(side.held)) for side, x in pairs)
    linked = [x.weights is not None and x.role.rho not in design.fixed for x in problem.equations]
    outcome, cuts = bool(coefs), [True] * problem.sides[0].observation.n_cuts
    errors = [outcome, *[outcome and linked[-1]] * 2, outcome]
    errors += [outcome and has_components(design)] * 3
    return np.hstack([first, cuts, linked[0], *coefs, errors]).astype(bool)


def stages_of(problem: Problem) -> Stages:
    design, order, (first, *rest) = problem.design, problem.layout.order, problem.sides
    rows = len(first.local)  # with any padding
    nothing = jax.device_put(np.zeros((rows, 0)))
    second = rest[0] if rest else first._replace(local=nothing, spread=nothing, held=None)
    codes = (code.astype(np.int32) for code in (design.index.unit, design.index.period))
    seen, unit, period, weight = (
        pad(x[order], rows) for x in (design.system.observed, *codes, design.sampling.row_weight)
    )
    arrays = jax.device_put((seen, seen * np.asarray(second.observation.value), unit, period))
    given = jax.device_put(weight) if design.sampling.is_weighted else None
    outcome = second._replace(observation=first.observation)
    return Stages._make((*arrays, first, outcome, given))


def in_states(observation: Observation, states: ArrayLike) -> Observation:
    return replace(observation, value=states, seen=None)


class Theta(NamedTuple):
    """Each parameter has one estimating equation, in this order."""

    selection: np.ndarray  # the coefficients, then the logs of any gaps between cuts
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
        return cls(
            np.zeros(stages.selection.size + stages.selection.observation.n_cuts),
            0.0,
            np.zeros(stages.outcome.size),
        )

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
        across = self.across if len(self.across) else np.zeros(2)
        total = 1.0, [(theta.tau, theta.variance) for theta in self.thetas]
        unit = first.unit_var_selection, [(t.unit_cov, t.unit_var_outcome) for t in self.thetas]
        return [
            [[corner, *(cov for cov, _ in outcomes)]]
            + [
                [cov, *(variance if j == e else across[kind] for j in range(count))]
                for e, (cov, variance) in enumerate(outcomes)
            ]
            for kind, (corner, outcomes) in enumerate((total, unit))
        ]

    def reported(self, units: Units) -> tuple[np.ndarray, np.ndarray]:
        """The labelled values, and their Jacobian in the joint vector."""
        values, slopes = padding.linearise(
            units,
            as_parameters,
            self,
            np.zeros(self.thetas[0].selection.size - len(units.scales[0].matrix)),
        )
        places = np.concatenate(self.places())
        return values, slopes @ np.eye(places.max() + 1)[places]


def as_parameters(point: Theta | Stack, gaps: np.ndarray = np.zeros(0)) -> ParameterValues:  # noqa: B008
    """``gaps`` has one entry for each cut of selection above the first."""
    stack = Stack((point,)) if isinstance(point, Theta) else point
    first, outcomes = stack.thetas[0], [theta for theta in stack.thetas if theta.outcome.size]
    count = 1 + len(outcomes)
    cov, unit = (jnp.array(matrix)[:count, :count] for matrix in stack.covariances())
    coef, logs = jnp.split(jnp.asarray(first.selection), [first.selection.size - len(gaps)])
    coefs = coef, *(jnp.asarray(theta.outcome) for theta in outcomes)
    rho = jnp.array([first.rho_selection, *(theta.rho_mean for theta in outcomes)])
    return ParameterValues(coefs, rho, cov, unit, cuts=(jnp.cumsum(jnp.exp(logs)),))
