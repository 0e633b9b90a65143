"""An outcome's rows on the host: their weights, fixed effects and instruments.

The design has the rows in one order. The device has them in the order of the layout, followed by
rows of padding, and it has rescaled columns. A *side* is one equation on the device. A regressor
*spreads* if it is multiplied by (I - rho W)⁻¹, as the errors are.

The *host* is NumPy, and the *device* is where JAX computes. A *level* is one category of a factor
that has fixed effects.
"""

import numpy as np
from scipy import linalg, sparse

from spsel._utils.exceptions import InputError
from spsel._utils.sizes import pad
from spsel.design.effects import Projector
from spsel.design.system import Equation
from spsel.estimators.clusters import counted_rows
from spsel.formulas import parsing
from spsel.model.problem import Problem


def on_rows(problem: Problem, values: np.ndarray) -> np.ndarray:
    """Reorder ``values`` from the design's rows to the device's, with zeros for the padding."""
    return pad(values[problem.layout.order], len(problem.sides[0].local))


def dummies_on_rows(problem: Problem, dummies: sparse.csr_array) -> sparse.csr_array:
    """Reorder a sparse matrix from the design's rows to the device's, as `on_rows` does."""
    ordered = dummies[problem.layout.order]
    ordered.resize((len(problem.sides[0].local), dummies.shape[1]))
    return ordered


def free_coefs(problem: Problem, e: int) -> np.ndarray:
    """Return a mask of equation ``e``'s coefficients that are neither padding nor held fixed."""
    held = problem.sides[e].held
    return problem.units.scales[e].real & (held is None or np.isnan(held))


def has_free_rho(problem: Problem, equation: Equation) -> bool:
    """Return whether an equation has spatial weights, and a rho that the user has not fixed."""
    return equation.weights is not None and equation.role.rho not in problem.design.fixed


class Outcome:
    """The ``e``-th equation of a problem, in the device's order of rows. Selection is equation 0.

    Attributes
    ----------
    place : its place among the problem's sides
    free : a mask of the coefficients that are estimated
    weight : the sample weights, with 0 where the outcome is not seen
    counted_weight : the same, and also 0 where a fixed effect fits the row exactly
    response : the outcome, with 0 where it is not seen
    dummies : (rows, levels) the dummies of its fixed effects
    projector : the weighted regression on those dummies, or None without fixed effects
    """

    def __init__(self, problem: Problem, e: int) -> None:
        equation = problem.equations[e]
        self.problem = problem
        self.place = e
        self.equation = equation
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
        """Return the residuals of the columns' regression on the fixed effects."""
        return columns if self.projector is None else self.projector.residuals(columns)

    def effects_in(self, values: np.ndarray) -> np.ndarray:
        """Return the coefficients of the regression of ``values`` on the fixed effects' dummies."""
        if self.projector is None:
            return np.zeros((0, *values.shape[1:]))
        return self.projector.coefficients(values)

    def information(self, variance: float) -> sparse.csr_array:
        """Return the information on the fixed effects, for independent rows of this variance."""
        return ((self.dummies.T * (self.weight / max(variance, 1e-12))) @ self.dummies).tocsr()

    def exogenous(self, columns: np.ndarray | None = None) -> np.ndarray:
        """Return the exogenous regressors that do not spread, and the endogenous ones' instruments.

        They are in the user's units and the design's order. ``columns`` replace the values of the
        formula's own regressors, for example with those under another state of the treatment.
        """
        equation = self.equation
        endogenous = self.problem.design.system.endogenous
        regressors = equation.regressors
        if columns is not None:
            regressors[:, : columns.shape[1]] = columns

        endogenous_variables = parsing.variables(
            instrumented.recipe.left for instrumented in endogenous
        )
        is_exogenous = np.arange(len(equation.names)) < equation.n_local
        for term, places in equation.recipe.spec.term_indices.items():
            is_exogenous[places] &= parsing.is_free_of(
                term, endogenous_variables, equation.recipe.lags
            )
        return np.hstack(
            [regressors[:, is_exogenous], *(instrumented.regressors for instrumented in endogenous)]
        )

    def instrumented(self, columns: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Return ``columns`` as the instruments and the exogenous ``others`` predict them.

        Both arguments must already be net of the fixed effects, and times the root of ``weight``.
        Without endogenous regressors the result is the same array ``columns``.
        """
        if self._instruments is None:
            return columns
        norms = np.linalg.norm(others, axis=0)
        scaled = others[:, norms > 0] / norms[norms > 0]
        basis = linalg.orth(np.hstack([self._instruments, scaled]), 1e-9)
        return basis @ (basis.T @ columns)

    def _basis_of_instruments(self) -> np.ndarray | None:
        """Return an orthonormal basis of the weighted instruments, net of the fixed effects.

        It is None without endogenous regressors. Too few instruments are refused.
        """
        if not self.problem.design.system.endogenous:
            return None

        equation = self.equation
        columns = self.exogenous()
        varies = np.ptp(columns, axis=0) > 0
        columns = on_rows(self.problem, columns - columns[equation.seen].mean(0) * varies)
        norms = np.linalg.norm(columns, axis=0)
        net = self.net(columns / np.where(norms > 0, norms, 1))
        basis = linalg.orth(np.sqrt(self.weight)[:, None] * net, 1e-7)

        needed = equation.n_local - bool(equation.effects)  # fixed effects absorb the intercept
        if basis.shape[1] < needed:
            raise InputError(
                "Two-stage least squares needs an instrument for each term that holds an "
                "endogenous regressor, such as its square. Add the instruments' squares or "
                "products, or use method='bayes', or without a network 'ml'."
            )
        return basis
