"""What every sampler is given: the equations, the rows that share effects, and the prior."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spsel.algebra import logdet
from spsel.bayes.factors import Component, Factors
from spsel.bayes.levels import Levels, build_levels
from spsel.bayes.noise import Noise, Structure, build_structure
from spsel.bayes.panel import Panel, build_panel
from spsel.bayes.prior import PriorArrays, anchored, resolve_prior, stretched_beta
from spsel.bayes.prior_options import JointPrior
from spsel.design.design import Design
from spsel.families import Exact, Thresholds
from spsel.model.parameters import ParameterValues
from spsel.model.problem import Problem, Side, build_problem


class Offset(NamedTuple):
    """What an equation's `Levels` take from v, and from W v."""

    plain: Array | float = 0.0
    lagged: Array | float = 0.0
    local: Array | float = 0.0  # the part of the first that does not spread


class Posterior(NamedTuple):
    sides: tuple[Side, ...]
    panel: Panel
    prior: PriorArrays
    structure: Structure
    levels: tuple[Levels, ...] = ()
    components: tuple[Component, ...] = ()  # for their shapes

    @property
    def n_rows(self) -> int:
        return len(self.sides[0].local)

    @property
    def equation_of(self) -> np.ndarray:
        """The equation of each coefficient."""
        return np.repeat(np.arange(len(self.sides)), [side.size for side in self.sides])

    @property
    def held(self) -> Array | None:
        """Each coefficient's value if it is fixed, and else NaN."""
        if all(side.held is None for side in self.sides):
            return None
        parts = (np.full(x.size, np.nan) if x.held is None else x.held for x in self.sides)
        return jnp.hstack(list(parts))

    def holding(self, coef: Array) -> Array:
        return coef if self.held is None else jnp.where(jnp.isnan(self.held), coef, self.held)

    @property
    def is_pooled_probit(self) -> bool:
        """Whether the coefficients and rho are all the parameters, and all are free."""
        side, *others = self.sides
        simple = not (others or self.panel.n_units or self.levels or side.observation.n_cuts)
        return simple and side.held is None

    @property
    def is_heckman(self) -> bool:
        """Whether it is a binary choice that is always seen, and at most one exact outcome."""
        kinds, first = [type(side.observation) for side in self.sides], self.sides[0].observation
        return kinds == [Thresholds, Exact][: len(kinds)] and first.seen is None and not self.levels

    def by_equation(self, coef: Array) -> list[Array]:
        return jnp.split(coef, np.cumsum([side.size for side in self.sides[:-1]], dtype=int))

    def offsets(self, effects: Sequence[Array], direct: Sequence[Array] = ()) -> list[Offset]:
        """With ``direct``, each equation's includes that further local part."""
        found = [Offset(x, 0.0, x) for x in direct] or [Offset()] * len(self.sides)
        for levels, c in zip(self.levels, effects, strict=True):
            # Row by row, as XLA would transpose the whole on its way back, and slowly.
            by_row = [
                member * own[levels.codes] for member, own in zip(levels.member, c, strict=True)
            ]
            for e, spreads, own in zip(levels.equations, levels.spreads, by_row, strict=True):
                more: tuple[Array | float, ...] = (own, 0.0, 0.0) if spreads else (own, 0.0, own)
                if levels.anchor is not None:
                    more = own + levels.anchor[0, levels.codes], levels.anchor[1, levels.codes], 0.0
                found[e] = Offset(*(a + b for a, b in zip(found[e], more, strict=True)))
        return [
            own._replace(lagged=own.lagged + side.operator.reversible_lag(jnp.asarray(own.local)))
            if jnp.ndim(own.local)
            else own
            for own, side in zip(found, self.sides, strict=True)
        ]

    def shrinkage(self, factors: Factors) -> list[Array]:
        """What gives each equation without a scale an error of variance 1."""
        pairs = zip(self.sides, factors.variances(), strict=True)
        return [jnp.ones(()) if side.observation.has_scale else lax.rsqrt(x) for side, x in pairs]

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
        self, coef: Array, rho: Array, factors: Factors, noise: Noise, cuts: Sequence[Array] = ()
    ) -> ParameterValues:
        error, unit = factors.covariances()
        lasting, coefs = jnp.array(factors.plus(unit, "unit")), tuple(self.by_equation(coef))
        own = self.structure.reported(noise, factors)
        found = ParameterValues(coefs, rho, jnp.array(error) + lasting, lasting, own)
        if factors.components:
            group = jnp.array(factors.plus([[0 * x for x in row] for row in error], "group"))
            within = jnp.array(factors.correlated())
            found = found._replace(cov=found.cov + group, group_cov=group, within=within)
        return found._replace(cuts=tuple(cuts))


def build_posterior(
    design: Design, prior: JointPrior, pooled: bool = False
) -> tuple[Posterior, Problem]:
    """A ``pooled`` one is that of selection alone, without its unit effects."""
    count = 1 if pooled else None
    problem = build_problem(design, anchored(prior, design.system.equations[:count]), count)
    lasting = design.index.is_panel and not pooled
    spreading = lasting and design.has_unit_effects and design.unit_effects == "spread"
    panel = build_panel(problem.unit, spreading, problem.layout.layers > 1)
    levels, components = build_levels(problem, lasting and not spreading)
    structure = Structure() if pooled else build_structure(problem, spreading)
    arrays = resolve_prior(prior, problem, spreading)
    made = Posterior(problem.sides, panel, arrays, structure, tuple(levels), tuple(components))
    return made, problem.showing(x for x in problem.labels if not pooled or x[0] != "error")
