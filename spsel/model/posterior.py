"""What every sampler is given: the equations, the units that share effects, and the prior."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from spsel.algebra import logdet, small
from spsel.design.design import Design
from spsel.model.errors import Noise, Structure, build_structure, log_spread
from spsel.model.factors import Factors
from spsel.model.panel import Panel, build_panel
from spsel.model.parameters import ParameterValues
from spsel.model.prior import PriorArrays, anchored, resolve_prior, stretched_beta
from spsel.model.prior_options import JointPrior
from spsel.model.problem import Problem, Side, build_problem


class Posterior(NamedTuple):
    sides: tuple[Side, ...]
    panel: Panel
    prior: PriorArrays
    structure: Structure

    @property
    def n_rows(self) -> int:
        return len(self.sides[0].local)

    @property
    def equation_of(self) -> np.ndarray:
        """The equation of each coefficient."""
        return np.repeat(np.arange(len(self.sides)), [side.size for side in self.sides])

    def by_equation(self, coef: Array) -> list[Array]:
        return jnp.split(coef, np.cumsum([side.size for side in self.sides[:-1]], dtype=int))

    def log_det(self, equation: int, rho: Array) -> Array:
        """Of the filter, less the part that a lag's regressors absorb."""
        series, absorbed = self.sides[equation].operator.chebyshev, self.prior.absorbed[equation]
        return logdet.evaluate(series if absorbed is None else series - absorbed, rho)

    def log_jacobian(self, equation: int, rho: Array) -> Array:
        """The part of rho's log density that is free of the data: log det and the prior."""
        shapes = self.prior.rho[equation]
        if shapes is None:
            return jnp.zeros_like(rho)
        return self.log_det(equation, rho) + stretched_beta(shapes).log_prob(rho)

    def parameters(
        self, coef: Array, rho: Array, factors: Factors, noise: Noise
    ) -> ParameterValues:
        (error, unit), variance = map(jnp.array, factors.covariances()), None
        if self.structure.variance is not None and noise.slopes is not None:
            level = log_spread(self.structure.variance, noise.slopes).mean()
            own = jnp.stack([small.dot(row, row) for row in factors.own])
            variance = jnp.append(level + jnp.log(own), noise.slopes)
        coefs = tuple(self.by_equation(coef))
        return ParameterValues(coefs, rho, error + unit, unit, noise.df, noise.phi, variance)


def build_posterior(
    design: Design, prior: JointPrior, count: int | None = None
) -> tuple[Posterior, Problem]:
    """Of the first ``count`` equations. One alone is pooled: it ignores the unit effects."""
    problem = build_problem(design, anchored(prior, design.system.equations[:count]), count)
    effects = design.index.is_panel and len(problem.sides) > 1
    panel = build_panel(problem.unit, effects, problem.layout.layers > 1)
    structure = build_structure(problem) if problem.sides[1:] else Structure()
    return Posterior(
        problem.sides, panel, resolve_prior(prior, problem, effects), structure
    ), problem
