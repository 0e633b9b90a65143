"""What entry rows add to the cross-products from which the coefficients and each rho are drawn.

`entry_law` explains the entry rows, the *mix* d and a *pull*, and `regression` explains the
columns. A column lies in one equation. To become ordinary, it gains its entry row's value times
that equation's d in selection's entry row. μ is the unit effect, which is integrated out.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from spsel.algebra import small
from spsel.algebra.small import Matrix
from spsel.bayes.entry_law import EntryLaw
from spsel.bayes.samplers.regression import equation_of
from spsel.bayes.samplers.state import ChainState, Sampler


def entry_products(state: ChainState, sampler: Sampler, lags: int) -> Array:
    """Return what the entry rows add to `weighed_products`, which has so many ``lags``."""
    law = sampler.law(state)
    assert isinstance(law, EntryLaw)
    factors = state.factors
    equation = np.tile(equation_of(sampler.posterior), lags)
    of_selection, of_noise = (jnp.array(part)[:, equation] for part in law.precisions(factors))
    in_entry, *sums = _by_unit(state, sampler, law, lags)

    # Each is (columns, units): what a column gains, and selection's pull before and after that.
    mix = jnp.stack(law.mix(factors))
    gained = mix[equation] * in_entry
    pull = of_selection[0][:, None] * sums[0] + of_noise[0][:, None] * sums[1]
    new_pull = pull + law.pulls_of(law.marks, factors)[0][None] * gained
    total = gained @ new_pull.T + pull @ gained.T

    if law.panel.n_units:
        # (equations, columns, units) each column's score for each unit effect.
        plain = of_selection[..., None] * sums[2][None] + of_noise[..., None] * sums[3][None]
        across = jnp.stack(law.pulls_of(jnp.ones(len(law.marks)), factors))
        scores = plain + across[:, None] * gained[None] + mix[:, None] * new_pull[None]
        plain_precision, precision = law.effects_precisions(factors)
        total += _explained(plain, plain_precision) - _explained(scores, precision)
    return total.reshape(lags, len(total) // lags, lags, -1)


def _by_unit(state: ChainState, sampler: Sampler, law: EntryLaw, lags: int) -> list[Array]:
    """Return the columns' values in the entry rows, their `entry_sums`, and any `unit_sums`.

    Each result is (columns, units). The regressors are summed apart from the left sides, as all
    chains share them.
    """
    regressors = jnp.split(sampler.regressors.columns, 2)
    left_sides = sampler.left_sides(state)

    def summaries(columns: Array, u: Array, known_sums: Array | None = None) -> list[Array]:
        """Return those arrays for some columns, whose quasi-differences are ``u``."""
        of_entry = [columns[:, law.rows], *law.entry_sums(u)]
        if not law.panel.n_units:
            return of_entry
        return [*of_entry, *(law.unit_sums(u) if known_sums is None else [known_sums] * 2)]

    parts = []
    for lag in range(lags):
        sums = sampler.regressors.sums if law.ideal else None
        known_sums = None if sums is None else jnp.split(sums, 2)[lag]
        parts.append(summaries(regressors[lag], law.difference(regressors[lag]), known_sums))
        left = jnp.stack(left_sides[lag])
        # The own noise's mean leaves the left sides, and not their lags.
        u = law.difference(left) if lag else jnp.stack(law.plain.shocks(list(left), state.factors))
        parts.append(summaries(left, u))
    return [jnp.vstack(pieces) for pieces in zip(*parts, strict=True)]


def _explained(scores: Array, precision: Matrix) -> Array:
    """Return what integrating out μ takes from the products, given its scores and its precision."""
    root = [[entry[None] for entry in row] for row in small.cholesky(precision)]
    whitened = jnp.hstack(small.forward(root, list(scores)))
    return whitened @ whitened.T
