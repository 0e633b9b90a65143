"""What every sampler is given: the equations, the rows that share effects, and the prior.

A *side* is one equation on the device, with its latent value v and its weights W. Selection is the
first. Its error ξ is a unit effect μ plus a row's own ε. All coefficients lie in one vector,
equation after equation, in the device's units. In those the data are centred and scaled, the
regressors are whitened, and W has a spectral radius of 1.

An equation is (I - rho W)(v - local terms) = spreading terms + ξ. So a *local* term acts on its own
row, and one that *spreads* is multiplied by (I - rho W)⁻¹. The *filter* is I - rho W. An equation
has a *lag* if it is a spatial lag model, in which the regressors spread too. `Levels` hold the
effects of one grouping's categories, such as regions. *Cuts* are an ordered equation's thresholds
above the first, which is 0.

The *factors* are the Cholesky factors of the errors' and the effects' covariances. A *component*
among them is the covariance of one grouping's effects.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spsel.algebra import logdet
from spsel.bayes.factors import Component, Entry, Factors
from spsel.bayes.levels import Levels, build_levels
from spsel.bayes.noise import NoiseStructure, build_structure
from spsel.bayes.panel import Panel, build_panel
from spsel.bayes.prior import PriorArrays, anchored, resolve_prior, stretched_beta
from spsel.bayes.prior_options import JointPrior
from spsel.design.design import Design
from spsel.design.entry import is_entry_term, with_entry_rows
from spsel.families import Binary, Exact
from spsel.families.error_laws import Noise
from spsel.model.parameters import ParameterValues
from spsel.model.problem import Problem, Side, build_problem


class Offset(NamedTuple):
    """What an equation's `Levels` take from v and from W v, so that ξ loses plain - rho lagged.

    Each field is (rows,), or the number 0.
    """

    plain: Array | float = 0.0  # taken from v
    lagged: Array | float = 0.0  # taken from W v
    local: Array | float = 0.0  # the part of ``plain`` that does not spread


class Posterior(NamedTuple):
    """The data and the prior of a model, on the device."""

    sides: tuple[Side, ...]
    panel: Panel  # holds the unit effects if every equation has them, and they spread
    prior: PriorArrays
    structure: NoiseStructure  # how the errors may depart from being normal, equal and independent
    levels: tuple[Levels, ...] = ()  # all other effects: fixed ones, and those of groups and units
    components: tuple[Component, ...] = ()  # of the levels' covariances, for their shapes only
    entry: Entry | None = None  # with entry rows: the numbers at which they are ordinary ones

    @property
    def n_rows(self) -> int:
        """The number of rows, with any padding."""
        return len(self.sides[0].local)

    @property
    def equation_of(self) -> np.ndarray:
        """The equation of each coefficient."""
        return np.repeat(np.arange(len(self.sides)), [side.size for side in self.sides])

    @property
    def held(self) -> Array | None:
        """Each coefficient's value if it is fixed, and else NaN; None if none is fixed."""
        if all(side.held is None for side in self.sides):
            return None
        by_side = (
            np.full(side.size, np.nan) if side.held is None else side.held for side in self.sides
        )
        return jnp.hstack(list(by_side))

    def holding(self, coef: Array) -> Array:
        """Return the coefficients with the fixed ones set to their values."""
        return coef if self.held is None else jnp.where(jnp.isnan(self.held), coef, self.held)

    @property
    def is_pooled_probit(self) -> bool:
        """Whether one equation's coefficients and rho are all the parameters.

        None of the coefficients may be fixed.
        """
        side, *others = self.sides
        is_simple = not (others or self.panel.n_units or self.levels or side.observation.n_cuts)
        return is_simple and side.held is None

    @property
    def is_heckman(self) -> bool:
        """Whether it is a binary choice that is always seen, and at most one exact outcome.

        An exact outcome is one whose v is seen as it is. The model must have no `Levels`.
        """
        kinds = [type(side.observation) for side in self.sides]
        choice = self.sides[0].observation
        has_kinds = kinds == [Binary, Exact][: len(kinds)]
        return has_kinds and choice.seen is None and not self.levels

    def by_equation(self, coef: Array) -> list[Array]:
        """Split the vector of all coefficients into those of each equation."""
        return jnp.split(coef, np.cumsum([side.size for side in self.sides[:-1]], dtype=int))

    def offsets(self, effects: Sequence[Array], direct: Sequence[Array] = ()) -> list[Offset]:
        """Return each equation's `Offset`, from the ``effects`` of each of the posterior's levels.

        Each of those is (its equations, its categories). ``direct`` may give each equation a
        further local part, (rows,), to include. Where levels have an ``anchor``, their effects are
        measured from its first row less rho times its second, and those rows are added to ``plain``
        and ``lagged``.
        """
        offsets = [Offset(part, 0.0, part) for part in direct] or [Offset()] * len(self.sides)
        for levels, c in zip(self.levels, effects, strict=True):
            # Row by row of c, as XLA would transpose the whole on its way back, and slowly.
            by_equation = [
                member * by_level[levels.codes]
                for member, by_level in zip(levels.member, c, strict=True)
            ]
            anchor = levels.anchor
            for e, spreads, effect in zip(
                levels.equations, levels.spreads, by_equation, strict=True
            ):
                if anchor is not None:
                    added = Offset(effect + anchor[0, levels.codes], anchor[1, levels.codes])
                elif spreads:
                    added = Offset(effect)
                else:
                    added = Offset(effect, local=effect)
                offsets[e] = Offset(*(a + b for a, b in zip(offsets[e], added, strict=True)))

        # What is taken from v before the filter is also taken, through W, from W v.
        for e, side in enumerate(self.sides):
            offset = offsets[e]
            if jnp.ndim(offset.local):
                lagged = offset.lagged + side.operator.reversible_lag(jnp.asarray(offset.local))
                offsets[e] = offset._replace(lagged=lagged)
        return offsets

    def shrinkage(self, factors: Factors) -> list[Array]:
        """Return for each equation the multiplier that normalises its error.

        The whole error is ε plus the unit and group effects. If the data do not show its scale, as
        with a binary left side, the multiplier gives it a variance of 1. Otherwise the multiplier
        is 1.
        """
        return [
            jnp.ones(()) if side.observation.has_scale else lax.rsqrt(variance)
            for side, variance in zip(self.sides, factors.variances(), strict=True)
        ]

    def log_det(self, equation: int, rho: Array) -> Array:
        """Return an equation's log det(I - rho W), less the part that a lag's regressors absorb.

        That part lies in the span of the regressors and fixed effects that have a diffuse prior.
        Errors in those directions cannot be told from the coefficients, so they say nothing of rho.
        Without a lag, nothing is taken off.
        """
        series = self.sides[equation].operator.chebyshev
        absorbed = self.prior.absorbed[equation]
        return logdet.evaluate(series if absorbed is None else series - absorbed, rho)

    def log_jacobian(self, equation: int, rho: Array) -> Array:
        """Return the part of rho's log density that is free of the data: `log_det` and the prior.

        It is 0 for a rho that is not drawn.
        """
        shapes = self.prior.rho[equation]
        if shapes is None:
            return jnp.zeros_like(rho)
        return self.log_det(equation, rho) + stretched_beta(shapes).log_prob(rho)

    def parameters(
        self, coef: Array, rho: Array, factors: Factors, noise: Noise, cuts: Sequence[Array] = ()
    ) -> ParameterValues:
        """Return a sampler's values as the `ParameterValues` that `Units` reports.

        They stay in the device's units, except for those of ``noise``, which holds the parameters
        of serial correlation, unequal variances and heavy tails. ``cuts`` has an array for each
        equation, or is empty.
        """
        error, unit = factors.covariances()
        error = self.structure.with_shared_offset(error, noise, factors)
        unit_cov = jnp.array(factors.plus(unit, "unit"))
        coefs = tuple(self.by_equation(coef))
        of_noise = self.structure.reported(noise, factors)
        values = ParameterValues(coefs, rho, jnp.array(error) + unit_cov, unit_cov, of_noise)
        if factors.components:
            zeros = [[0 * entry for entry in row] for row in error]
            group_cov = jnp.array(factors.plus(zeros, "group"))
            within = jnp.array(
                self.structure.with_shared_offset(factors.correlated(), noise, factors)
            )
            values = values._replace(cov=values.cov + group_cov, group_cov=group_cov, within=within)
        return values._replace(cuts=tuple(cuts))


def build_posterior(
    design: Design, prior: JointPrior, pooled: bool = False
) -> tuple[Posterior, Problem]:
    """Return a design's posterior, and the `Problem` that leads back to the user's units.

    A ``pooled`` posterior is that of selection alone, without its unit effects and with errors that
    are normal, equal and independent.
    """
    count = 1 if pooled else None
    design = with_entry_rows(design)
    problem = build_problem(design, anchored(prior, design.system.equations[:count]), count)

    # The panel holds the unit effects if all equations have them and they spread. Else levels do.
    has_units = design.index.is_panel and not pooled
    in_panel = has_units and design.has_unit_effects and design.unit_effects == "spread"
    entry_rows = None if design.past.entry is None else design.past.entry[problem.layout.order]
    panel = build_panel(problem.unit, in_panel, problem.layout.layers > 1, entry_rows)
    levels, components = build_levels(problem, has_units and not in_panel)

    structure = NoiseStructure() if pooled else build_structure(problem, in_panel)
    arrays = resolve_prior(prior, problem, in_panel)
    posterior = Posterior(problem.sides, panel, arrays, structure, tuple(levels), tuple(components))
    if entry_rows is not None:
        zero, *slopes = jax.device_put([np.zeros(())] * len(problem.sides))
        entry = Entry(zero, tuple(slopes), int(is_entry_term(design).sum()))
        posterior = posterior._replace(entry=entry)
    shown = (label for label in problem.labels if not pooled or label[0] != "error")
    return posterior, problem.showing(shown)
