"""What else would change if one row's indicator did, for each row.

Where it enters the neighbours' outcomes, or the row's own variance, the row's two states have
different densities, and its conditional law must be normalised over both.
"""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from spsel._utils.exceptions import InputError
from spsel.algebra import small
from spsel.bayes.row_law import Quadratic
from spsel.builder.rebuild import equation_on, variables_in_state
from spsel.design import neighbour_terms
from spsel.design.design import Design
from spsel.design.system import Equation
from spsel.formulas import columns
from spsel.model.problem import Problem

_MOST_ENTRIES = 20_000_000


class Spill(NamedTuple):
    """Sparse matrices on one pattern, whose first entries are the diagonal.

    Column i holds what a flip of row i does. All but the pattern are by equation.
    """

    row: Array  # (entries,)
    column: Array
    weights: tuple[Array, ...]  # (entries,) W
    changes: tuple[Array, ...]  # (2, moved, entries) of the regressors, and W times the local ones
    slopes: tuple[Array, ...]  # (moved, k) from the device's coefficients to theirs

    def steps(self, coefs: Sequence[Array], rho: Array) -> list[Array]:
        """Each equation's change in ξ, by entry."""
        parts = enumerate(zip(self.slopes, coefs, self.changes, strict=True))
        return [(to @ coef) @ (rho[e] * lagged - plain) for e, (to, coef, (plain, lagged)) in parts]

    def around(self, own: Quadratic, steps: Sequence[Array], rho: Array) -> Quadratic:
        """What those steps in the other rows add to the density of a row's latent vector."""
        rows, zero = len(own.level), jnp.zeros(())
        others = jax.tree.map(lambda x: x[self.row[rows:]], own)
        steps = [step[rows:] for step in steps]

        def total(x: Array) -> Array:
            return jax.ops.segment_sum(x, self.column[rows:], rows)

        pulls = enumerate(zip(self.weights, small.times(others.precision, steps), strict=True))
        slope = [-rho[e] * total(weights[rows:] * pull) for e, (weights, pull) in pulls]
        level = total(others.shifted(steps).level - others.level)
        return Quadratic(level, slope, [[zero] * len(slope)] * len(slope))


def build_spill(problem: Problem) -> Spill | None:
    """None where a flip only shifts the row's own outcome, which leaves every ξ as it was."""
    design, order = problem.design, problem.layout.order
    if not (design.system.spills and problem.sides[1:]):
        return None
    if len(design.system.levels) > 2 or design.past.absorbing:
        raise _refusal("the neighbours' treatment in the outcome, if it is ordered or absorbing")
    nothing = sparse.csr_array((design.index.n_rows,) * 2)
    networks = [
        nothing if e.weights is None else e.weights / e.radius for e in design.system.equations
    ]
    degree = np.diff(networks[-1].indptr)
    if degree[networks[-1].indices].sum() > _MOST_ENTRIES:
        raise _refusal(
            f"the neighbours' {design.system.indicator} in the outcome, with so many links"
        )
    moved = [_changes(design, equation) for equation in design.system.equations]
    lagged = [
        [nothing if equation.lag else network @ change for change in own.values()]
        for equation, network, own in zip(design.system.equations, networks, moved, strict=True)
    ]
    plain = [list(own.values()) for own in moved]
    every = itertools.chain(networks, *plain, *lagged)
    found = sum(map(abs, every), nothing).tocoo()
    row, column = (np.append(order, ends[found.row != found.col]) for ends in found.coords)

    def entries(matrices: Sequence[sparse.csr_array]) -> np.ndarray:
        return np.reshape([matrix[row, column] for matrix in matrices], (len(matrices), len(row)))

    place, scales = np.argsort(order), zip(problem.units.scales, moved, strict=True)
    arrays = (
        place[row],
        place[column],
        tuple(entries(networks)),
        tuple(np.stack([entries(a), entries(b)]) for a, b in zip(plain, lagged, strict=True)),
        tuple(scale.matrix[list(own)] / scale.response for scale, own in scales),
    )
    return Spill(*jax.device_put(arrays))


def _changes(design: Design, equation: Equation) -> dict[int, sparse.csr_array]:
    """For each regressor that a flip moves, its change in row j when row i flips, at (j, i)."""
    recipe, rows, other = (
        equation.recipe,
        np.arange(design.index.n_rows),
        1.0 - design.system.selected,
    )
    if design.system.indicator not in recipe.variables or equation is design.system.selection:
        return {}
    now, flipped = (variables_in_state(design, equation, s) for s in (None, other))
    own = equation_on(design, equation, design.source.data, other)[0] - equation.columns
    row, column, change = rows, rows, own
    if names := neighbour_terms.uses(recipe.lags, [design.system.indicator]):
        assert equation.weights is not None
        links = equation.weights.tocoo()
        frame = now.take(links.row).reset_index(drop=True)  # a row for each link
        for name in names:
            before, after = (
                neighbour_terms.inner_values(name, recipe.lags[name], x) for x in (now, flipped)
            )
            frame[name] += links.data * (after - before)[links.col]
        across = columns.evaluate(recipe.spec, frame)[0] - equation.columns[links.row]
        change = np.vstack([own, np.where(np.isfinite(across), across, 0.0)])
        row, column = np.append(rows, links.row), np.append(rows, links.col)
    moved = np.flatnonzero((np.abs(change) > 1e-12 * np.abs(equation.columns).max(0)).any(0))
    nested = any(neighbour_terms.uses(recipe.lags, [name]) for name in names)
    if nested or np.isin(moved, recipe.mean_of).any():
        raise _refusal(f"a unit mean or a second W() of the neighbours' {design.system.indicator}")
    shape = design.index.n_rows, design.index.n_rows
    return {int(j): sparse.csr_array((change[:, j], (row, column)), shape) for j in moved}


def variance_change(problem: Problem, whitening: Array | None) -> Array | None:
    """(rows, terms) in the terms of a row's own log variance, if the indicator is among them."""
    change = flipped_variance_terms(problem.design)
    if change is None or whitening is None:
        return None
    return jax.device_put((change @ np.asarray(whitening)[1:])[problem.layout.order])


def flipped_variance_terms(design: Design) -> np.ndarray | None:
    """What a flip of each row's indicator adds to the variance formula's columns, if anything."""
    if design.variance is None:
        return None
    terms, selected = design.variance.columns, design.system.selected
    is_free_binary = len(design.system.levels) == 2 and not design.past.absorbing
    change = np.zeros_like(terms)
    for j, name in enumerate(design.variance.names):
        off, on = terms[~selected, j], terms[selected, j]
        if is_free_binary and np.ptp(off) == np.ptp(on) == 0:
            change[:, j] = np.where(selected, -1, 1) * (on[0] - off[0])
        elif re.search(rf"(?<![\w.\[]){re.escape(design.system.indicator)}(?![\w.])", name):
            raise _refusal(f"{name} in the variance formula")
    return change if change.any() else None


def _refusal(what: str) -> InputError:
    return InputError(
        f"log_likelihood=True does not go with {what}. Rank the models without it, and add it to "
        "the best one."
    )
