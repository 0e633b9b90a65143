"""One outcome's second stage, linearised: its part in the covariance of the whole fit."""

from functools import cached_property

import numpy as np
from jax import Array
from scipy import special

from spsel._utils.exceptions import ApproximationWarning, InputError, SpselWarning
from spsel._utils.sizes import pad
from spsel.algebra.logdet import RHO_MAX
from spsel.design.design import Design
from spsel.design.rebuild import equation_on
from spsel.estimators.estimate import Details
from spsel.estimators.twostep import own_noise
from spsel.estimators.twostep.linearisation import in_states, linearise
from spsel.estimators.twostep.second_stage import SecondStage
from spsel.estimators.twostep.stages import Theta, estimated


def at_bound(rho: float) -> bool:
    return bool(abs(rho) > RHO_MAX - 1e-6)


def _columns_by_state(design: Design) -> np.ndarray | None:
    """The outcome's columns untreated and treated; None for a term such as ``s - s.mean()``."""
    outcome = design.system.outcome
    assert outcome is not None
    try:
        columns = np.stack([equation_on(design, outcome, design.source.data, s)[0] for s in (0, 1)])
    except InputError:
        return None
    error = np.where(design.system.selected[:, None], columns[1], columns[0]) - outcome.columns
    return columns if (np.abs(error) <= 1e-8 * np.abs(outcome.columns).max(0)).all() else None


class Regime:
    """A switching regression has two, and any other model one.

    Attributes
    ----------
    used : which parameters the model has
    free : those of them that are not taken as known
    """

    def __init__(self, second: SecondStage, probes: Array) -> None:
        self.problem, self.probes, self.second = second.problem, probes, second
        self.theta = theta = second.theta
        self.rhos = rho_mean, rho_error = [theta.place("rho_mean"), theta.place("rho_error")]
        self.used = estimated(self.problem)
        self.used[second.unreported] = True
        self.used[theta.place("unit_var_selection")] = second.lasting
        self.linear = linearise(second, self.used)
        self.geometry, self.moves, self.jacobian = *self.linear[:2], self.linear.jacobian

        self.free = free = self.used.copy()
        free[rho_error] &= not at_bound(theta.rho_error)
        # Even at its bound the mean's rho is not taken as known: tau and the Mundlak coefficients
        # shrink with 1 - rho, and would look far too precise.
        free[rho_mean] &= free[rho_error] or second.blend.weight > 0
        # No unit may have two outcomes, which leaves their covariance open.
        effects = slice(theta.place("unit_var_selection"), None)
        free[effects] &= np.diag(self.jacobian[effects, effects]) != 0

    @cached_property
    def _columns(self) -> np.ndarray | None:
        design = self.problem.design
        return _columns_by_state(design) if design.system.kind == "treatment" else None

    def residuals(self, valid: Theta) -> tuple[np.ndarray, np.ndarray]:
        """With their variances under the model."""
        equations = self.second.equations
        rows = equations(valid, self.geometry)[0].rows
        residual = np.asarray(equations.stages.response) - rows.structural - rows.correction
        return residual, np.asarray(rows.variance)

    def extra_variance(self, valid: Theta, common: float) -> np.ndarray:
        """What the residuals add to the variance of each row's own noise."""
        design, layout = self.problem.design, self.problem.layout
        equations, spreader = self.second.equations, self.second.spreader
        assert design.system.outcome is not None
        stages, (residual, variance) = equations.stages, self.residuals(valid)
        field = spreader.at("outcome", valid.rho_error)
        diagonal = np.einsum("sp,sp->s", self.probes, field.probes)[: len(layout.site_unit)]
        total = np.asarray(self.geometry.own)[1, : design.index.n_rows : layout.layers]
        reach = own_noise.squared_inverse(layout.matrices[-1], diagonal, total)
        fixed = [
            design.system.selection.columns,
            design.system.selection.means,
            design.system.outcome.means,
        ]
        states = [design.system.outcome.columns] * 2 if self._columns is None else self._columns
        columns = np.stack([np.hstack([*fixed, own])[layout.order] for own in states])
        seen, state = design.system.observed[layout.order], design.system.selected[layout.order]
        excess = (residual**2 - variance)[: design.index.n_rows]
        extra = own_noise.extra_variance(excess, seen, state, columns, reach, common)
        return pad(extra, 2, stages.n_rows)

    def simulated_instruments(self) -> tuple[np.ndarray, tuple[SpselWarning, ...]]:
        """J_B under either indicator. A treatment also changes the columns that it enters."""
        design, equations = self.problem.design, self.second.equations
        given = self.second, self.linear, self.used
        by_state = np.stack([in_states(*given, equations.states_of(x, x)) for x in (0.0, 1.0)])
        if design.system.kind != "treatment":
            return by_state, ()
        if (columns := self._columns) is None:
            name = design.system.indicator
            message = (
                f"The outcome's terms cannot be evaluated row by row for another value of {name}, "
                "so the standard errors hold them fixed and are rough. Write interactions as "
                f"{name}:x, with any transformation applied to x."
            )
            by_state[:] = in_states(*given, equations.states)
            return by_state, (ApproximationWarning(message),)
        assert design.system.outcome is not None
        k, scale = design.system.outcome.n_local, self.problem.units.scales[1]
        local = np.stack(
            [np.hstack([state, design.system.outcome.means])[:, :k] for state in columns]
        )
        whitened = local @ scale.matrix[:k, :k] / scale.response
        by_state[:, : design.index.n_rows, :k] = whitened[:, self.problem.layout.order]
        by_state[..., :k] *= self.used[self.theta.place("outcome") :][:k]
        return by_state, ()

    def disagreement(self, cov: np.ndarray) -> Details:
        """The test that the mean and the residuals estimate one rho. ``cov`` is that of the two."""
        minimum, pooled = self.second.minimum, self.theta.rho_error
        variance = cov[0, 0] + cov[1, 1] - cov[0, 1] - cov[1, 0]
        if minimum is None or not (self.free[self.rhos].all() and variance > 0):
            return {}
        z = (minimum.rho - pooled) / np.sqrt(variance)
        return Details(rho_disagreement_pvalue=float(2 * special.ndtr(-abs(z))))
