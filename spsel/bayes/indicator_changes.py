"""What else would change if one row's indicator did, for each row, as leave-one-out must know.

The *indicator* is the left side of selection, such as being treated. A change to the indicator's
other state is a *flip*. Where the indicator enters the neighbours' outcomes, or the row's own
variance, the row's two states have different densities, and its conditional law must be normalised
over both.

ξ is an equation's error, A (v - L beta) - S delta with A = I - rho W. L holds the *local*
regressors, and S those that spread over the network W. v is the latent value. The *device* is where
JAX computes: there the rows have another order, and the data are centred, scaled and whitened. A
`Quadratic` is a normal log density of a step, for all rows at once, and its ``level`` is its value
at a step of 0.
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

_MOST_ENTRIES = 20_000_000  # paths of two links in the outcome's network


class Spill(NamedTuple):
    """What a flip of each row does to the regressors of all rows, in the device's order.

    The fields are sparse matrices stored as their values at one list of positions, the *pattern*
    (``row``, ``column``), whose first entries are the diagonal. Column i holds what a flip of row i
    does. All but the pattern are by equation, and ``moved`` counts that equation's regressors that
    a flip moves.
    """

    row: Array  # (entries,)
    column: Array  # (entries,)
    weights: tuple[Array, ...]  # (entries,) W
    changes: tuple[Array, ...]  # (2, moved, entries) of the regressors, and W times the local ones
    slopes: tuple[Array, ...]  # (moved, k) from the device's coefficients to those regressors'

    def steps(self, coefs: Sequence[Array], rho: Array) -> list[Array]:
        """Return each equation's change in ξ, (entries,).

        An entry is the change in its ``row`` when its ``column`` flips. ``coefs`` and ``rho`` are
        by equation.
        """
        parts = enumerate(zip(self.slopes, coefs, self.changes, strict=True))
        return [
            (to_moved @ coef) @ (rho[e] * lagged - plain)
            for e, (to_moved, coef, (plain, lagged)) in parts
        ]

    def around(self, of_errors: Quadratic, steps: Sequence[Array], rho: Array) -> Quadratic:
        """Return what a flip's `steps` in the other rows add to the log density of each row.

        The result is a function of a step in the row's latent values. ``of_errors`` is each row's
        log density in its own ξ.
        """
        rows = len(of_errors.level)  # the entries after these are off the diagonal
        zero = jnp.zeros(())
        others = jax.tree.map(lambda x: x[self.row[rows:]], of_errors)
        steps = [step[rows:] for step in steps]

        def total(by_entry: Array) -> Array:
            """Sum over the rows that each flip reaches."""
            return jax.ops.segment_sum(by_entry, self.column[rows:], rows)

        pulls = enumerate(zip(self.weights, small.times(others.precision, steps), strict=True))
        slope = [-rho[e] * total(weights[rows:] * pull) for e, (weights, pull) in pulls]
        level = total(others.shifted(steps).level - others.level)
        return Quadratic(level, slope, [[zero] * len(slope)] * len(slope))


def build_spill(problem: Problem) -> Spill | None:
    """Return the problem's `Spill`, or raise an `InputError` if it is of a kind that has none.

    It is None where there is no outcome, or a flip at most shifts the row's own outcome, which
    leaves every ξ as it was. It refuses an indicator that is ordered or absorbing (once treated,
    always treated), a network with too many paths of two links, and what `_changes` refuses.
    """
    design = problem.design
    order = problem.layout.order
    equations = design.system.equations
    if not (design.system.spills and problem.outcomes):
        return None
    if len(design.system.levels) > 2 or design.past.absorbing:
        raise _refusal("the neighbours' treatment in the outcome, if it is ordered or absorbing")

    nothing = sparse.csr_array((design.index.n_rows, design.index.n_rows))
    networks = [
        nothing if equation.weights is None else equation.weights / equation.radius
        for equation in equations
    ]
    degree = np.diff(networks[-1].indptr)
    if degree[networks[-1].indices].sum() > _MOST_ENTRIES:
        raise _refusal(
            f"the neighbours' {design.system.indicator} in the outcome, with so many links"
        )

    # For each equation, the change in each regressor that moves, and W times it if it is local.
    moved = [_changes(design, equation) for equation in equations]
    plain = [list(changes.values()) for changes in moved]
    lagged = [
        [nothing if equation.lag else network @ change for change in changes]
        for equation, network, changes in zip(equations, networks, plain, strict=True)
    ]

    # The pattern is the diagonal in the device's order, and then every other entry of any matrix.
    union = sum(map(abs, itertools.chain(networks, *plain, *lagged)), nothing).tocoo()
    is_off_diagonal = union.row != union.col
    row, column = (np.append(order, ends[is_off_diagonal]) for ends in union.coords)

    def entries(matrices: Sequence[sparse.csr_array]) -> np.ndarray:
        """Return the matrices' values on the pattern, (matrices, entries)."""
        return np.reshape([matrix[row, column] for matrix in matrices], (len(matrices), len(row)))

    device_row = np.argsort(order)
    arrays = (
        device_row[row],
        device_row[column],
        tuple(entries(networks)),
        tuple(
            np.stack([entries(changes), entries(lagged_changes)])
            for changes, lagged_changes in zip(plain, lagged, strict=True)
        ),
        tuple(
            scale.matrix[list(regressors)] / scale.response
            for scale, regressors in zip(problem.units.scales, moved, strict=True)
        ),
    )
    return Spill(*jax.device_put(arrays))


def _changes(design: Design, equation: Equation) -> dict[int, sparse.csr_array]:
    """Return the change in each of an equation's columns that a flip moves, by its place.

    Entry (j, i) of a matrix is the column's change in row j when row i flips, in the user's units
    and order of rows. A unit mean that moves, or a W() of a W() of the indicator, raises an
    `InputError`.
    """
    recipe = equation.recipe
    indicator = design.system.indicator
    rows = np.arange(design.index.n_rows)
    other_state = 1.0 - design.system.selected
    if indicator not in recipe.variables or equation in design.system.selections:
        return {}
    now = variables_in_state(design, equation, None)
    flipped = variables_in_state(design, equation, other_state)

    # A flip changes the row's own columns.
    own_change = (
        equation_on(design, equation, design.source.data, other_state)[0] - equation.columns
    )
    row = rows
    column = rows
    change = own_change

    # Through terms such as W(s), it also changes the columns of each row that links to it.
    lag_names = neighbour_terms.uses(recipe.lags, [indicator])
    if lag_names:
        assert equation.neighbours is not None
        links = equation.neighbours.links.tocoo()
        frame = now.take(links.row).reset_index(drop=True)  # a row for each link
        for name in lag_names:
            before = neighbour_terms.inner_values(name, recipe.lags[name], now)
            after = neighbour_terms.inner_values(name, recipe.lags[name], flipped)
            frame[name] += links.data * (after - before)[links.col]
        across = columns.evaluate(recipe.spec, frame)[0] - equation.columns[links.row]
        change = np.vstack([own_change, np.where(np.isfinite(across), across, 0.0)])
        row = np.append(rows, links.row)
        column = np.append(rows, links.col)

    moved = np.flatnonzero((np.abs(change) > 1e-12 * np.abs(equation.columns).max(0)).any(0))
    is_nested = any(neighbour_terms.uses(recipe.lags, [name]) for name in lag_names)
    if is_nested or np.isin(moved, recipe.mean_of).any():
        raise _refusal(f"a unit mean or a second W() of the neighbours' {indicator}")
    shape = design.index.n_rows, design.index.n_rows
    return {int(j): sparse.csr_array((change[:, j], (row, column)), shape) for j in moved}


def variance_change(problem: Problem, whitening: Array | None) -> Array | None:
    """Return `flipped_variance_terms` on the device, for the whitened terms, (rows, terms).

    ``whitening``, (1 + terms, terms), maps an intercept and the variance formula's columns to the
    whitened terms. The result is None if it is None, or if a flip changes no term.
    """
    change = flipped_variance_terms(problem.design)
    if change is None or whitening is None:
        return None
    without_intercept = np.asarray(whitening)[1:]
    return jax.device_put((change @ without_intercept)[problem.layout.order])


def flipped_variance_terms(design: Design) -> np.ndarray | None:
    """Return what a flip of each row adds to its columns in the variance formula, (rows, terms).

    That formula is the user's model of the errors' log variance. The result is None if there is
    none, or if a flip adds nothing. A column counts if a binary indicator alone determines it. Any
    other that names the indicator raises an `InputError`.
    """
    if design.variance is None:
        return None
    terms = design.variance.columns
    selected = design.system.selected
    is_free_binary = len(design.system.levels) == 2 and not design.past.absorbing
    names_indicator = rf"(?<![\w.\[]){re.escape(design.system.indicator)}(?![\w.])"

    change = np.zeros_like(terms)
    for j, name in enumerate(design.variance.names):
        off = terms[~selected, j]
        on = terms[selected, j]
        if is_free_binary and np.ptp(off) == np.ptp(on) == 0:
            change[:, j] = np.where(selected, -1, 1) * (on[0] - off[0])
        elif re.search(names_indicator, name):
            raise _refusal(f"{name} in the variance formula")
    return change if change.any() else None


def _refusal(what: str) -> InputError:
    """Return the error that says that the pointwise log-likelihood does not go with ``what``."""
    return InputError(
        f"log_likelihood=True does not go with {what}. Rank the models without it, and add it to "
        "the best one."
    )
