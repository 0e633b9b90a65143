"""An outcome's rows on the host: their weights, fixed effects and instruments."""

import numpy as np
from scipy import linalg, sparse

from spsel._utils.exceptions import InputError
from spsel._utils.sizes import pad
from spsel.design.effects import Projector
from spsel.estimators.covariances.cluster_sums import counted_rows
from spsel.formulas import parsing
from spsel.model.problem import Problem


def on_rows(problem: Problem, values: np.ndarray) -> np.ndarray:
    """From the design's order to the device's, with zeros in the rows of padding."""
    return pad(values[problem.layout.order], len(problem.sides[0].local))


def dummies_on_rows(problem: Problem, dummies: sparse.csr_array) -> sparse.csr_array:
    """`on_rows` for a sparse matrix."""
    ordered = dummies[problem.layout.order]
    ordered.resize((len(problem.sides[0].local), dummies.shape[1]))
    return ordered


def free_coefs(problem: Problem, e: int) -> np.ndarray:
    """Which of an equation's coefficients are neither padding nor held fixed."""
    held = problem.sides[e].held
    return problem.units.scales[e].real & (held is None or np.isnan(held))


class Outcome:
    """The ``e``-th equation of a problem, in the device's order of rows.

    Attributes
    ----------
    weight : the sample weights, with 0 where the outcome is not seen
    counted_weight : the same, and also 0 where a fixed effect fits the row exactly
    response : the outcome, with 0 where it is not seen
    """

    def __init__(self, problem: Problem, e: int) -> None:
        self.problem = problem
        self.equation = equation = problem.equations[e]
        self.side = problem.sides[e]
        self.scale = problem.units.scales[e]
        self.free = free_coefs(problem, e)
        row_weight = problem.design.sampling.row_weight
        self.weight = on_rows(problem, row_weight * equation.seen)
        self.counted_weight = on_rows(problem, row_weight * counted_rows([equation]))
        self.response = (self.weight > 0) * np.asarray(self.side.observation.value)
        self.dummies = dummies_on_rows(problem, equation.effects.dummies)
        self.projector = Projector(self.dummies, self.weight) if equation.effects else None
        self._instruments = self._basis_of_instruments()

    def net(self, columns: np.ndarray) -> np.ndarray:
        """The columns less their regression on the fixed effects."""
        return columns if self.projector is None else self.projector.residuals(columns)

    def effects_in(self, values: np.ndarray) -> np.ndarray:
        """The coefficients of that regression."""
        if self.projector is None:
            return np.zeros((0, *values.shape[1:]))
        return self.projector.coefficients(values)

    def information(self, variance: float) -> sparse.csr_array:
        """On the fixed effects, if the rows were independent with this variance."""
        return ((self.dummies.T * (self.weight / max(variance, 1e-12))) @ self.dummies).tocsr()

    def exogenous(self, columns: np.ndarray | None = None) -> np.ndarray:
        """The local regressors that are exogenous, and the endogenous ones' instruments.

        They are in the user's units and the design's order. ``columns`` replace the formula's.
        """
        equation = self.equation
        endogenous = self.problem.design.system.endogenous
        regressors = equation.regressors
        if columns is not None:
            regressors[:, : columns.shape[1]] = columns
        sources = parsing.variables(each.recipe.left for each in endogenous)
        is_valid = np.arange(len(equation.names)) < equation.n_local
        for term, places in equation.recipe.spec.term_indices.items():
            is_valid[places] &= parsing.is_free_of(term, sources, equation.recipe.lags)
        return np.hstack([regressors[:, is_valid], *(each.regressors for each in endogenous)])

    def instrumented(self, columns: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Weighted columns as the instruments and some exogenous ``others`` predict them."""
        if self._instruments is None:
            return columns
        norms = np.linalg.norm(others, axis=0)
        scaled = others[:, norms > 0] / norms[norms > 0]
        basis = linalg.orth(np.hstack([self._instruments, scaled]), 1e-9)
        return basis @ (basis.T @ columns)

    def _basis_of_instruments(self) -> np.ndarray | None:
        if not self.problem.design.system.endogenous:
            return None
        equation = self.equation
        columns = self.exogenous()
        varies = np.ptp(columns, axis=0) > 0
        columns = on_rows(self.problem, columns - columns[equation.seen].mean(0) * varies)
        norms = np.linalg.norm(columns, axis=0)
        net = self.net(columns / np.where(norms > 0, norms, 1))
        basis = linalg.orth(np.sqrt(self.weight)[:, None] * net, 1e-7)
        if basis.shape[1] < equation.n_local - bool(equation.effects):
            raise InputError(
                "The two-step needs an instrument for each term that holds an endogenous "
                "regressor, such as its square. Add the instruments' squares or products, or use "
                "method='bayes', or without a network 'ml'."
            )
        return basis
