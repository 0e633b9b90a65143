"""What the moments need in every state that a simulated indicator may take.

A state is a value of the selection indicator. A simulation draws new indicators, and looks up each
row's expectations, instruments and variance in these tables, so that nothing is fitted again. A
regime is an outcome equation, and ``e`` is its number.

The *controls* are the terms of the selection correction before the network rescales them, such as
the inverse Mills ratio over the error's s.d. An argument ``linear`` holds the two-step's moments at
their solution, with the fitted parameters and instruments.

The *propensity* is selection's linear index. A *level* is one category of a factor that has fixed
effects. The design has the rows in one order, and the *device*, where JAX computes, has them in
another, followed by rows of zeros. An argument ``exogenous`` holds the outcome's exogenous
regressors and instruments in every state, as (states, rows, k).
"""

from itertools import product
from typing import NamedTuple

import jax
import numpy as np
from scipy import sparse

from spsel._utils.exceptions import InputError
from spsel._utils.sizes import pad
from spsel.algebra.probes import row_products
from spsel.builder.rebuild import equation_on
from spsel.design.design import Design
from spsel.estimators.twostep import moments, own_noise
from spsel.estimators.twostep.expectations import Expected
from spsel.estimators.twostep.linearisation import Linearisation
from spsel.estimators.twostep.outcomes import dummies_on_rows, on_rows
from spsel.estimators.twostep.parameters import Parameters


class Tables(NamedTuple):
    """The expectations and the controls of the selection correction, in every state.

    The leading axis is over a row's states, or for pairs over all combinations of two states, with
    the second row's changing fastest.
    """

    expected: Expected
    controls: np.ndarray  # (states, rows, terms)


def tabulate(linear: Linearisation, simulated: Parameters) -> Tables:
    """Return the expectations in every state, under the parameters that are ``simulated``."""
    equations = linear.equations
    n_states = len(equations.problem.design.system.levels)
    point = equations.point(simulated, linear.selection_moments)
    by_row = {}
    by_pair = []
    for first_state, second_state in product(range(n_states), repeat=2):
        states = equations.in_states(second_state, np.array([[first_state], [second_state]]))
        selection_moments = equations.condition(simulated.selection, states=states)[0]
        in_states = point._replace(selection_moments=selection_moments)
        expected = equations.evaluate(in_states)[0].expected
        by_row[second_state] = expected.rows, np.asarray(selection_moments.controls)
        by_pair.append(expected.pairs)

    rows, controls = jax.tree.map(lambda *parts: np.stack(parts), *by_row.values())
    pairs = jax.tree.map(lambda *parts: np.stack(parts), *by_pair)
    return Tables(Expected(rows, pairs), controls)


def columns_by_state(design: Design, e: int) -> list[np.ndarray] | None:
    """Return an outcome's columns under each value of the indicator, which a treatment enters.

    The result is None if they cannot be built row by row, as for the term ``s - s.mean()``, whose
    value in a row depends on other rows' states.
    """
    outcome = design.system.outcomes[e]
    states = range(len(design.system.levels))
    if design.system.kind != "treatment":
        return [outcome.columns for _ in states]
    try:
        columns = [equation_on(design, outcome, design.source.data, s)[0] for s in states]
    except InputError:
        return None

    # In each row's observed state, they must be the columns that were fitted.
    error = np.choose(design.system.state[:, None], columns) - outcome.columns
    tolerance = 1e-8 * np.abs(outcome.columns).max(0)
    return columns if (np.abs(error) <= tolerance).all() else None


def completed(
    linear: Linearisation, e: int, exogenous: np.ndarray
) -> tuple[np.ndarray, sparse.csr_array]:
    """Return a regime's ``exogenous`` columns and its dummies, for every row that may be selected.

    A row outside the regime may lack its regressors or its levels, as those out of work lack an
    industry. It borrows them from the seen row whose propensity is nearest above its own. With
    fixed effects it borrows that row's deviations from its levels' means.

    The columns are (states, rows, k) in the design's order. The dummies are in the device's order.
    """
    problem = linear.equations.problem
    equation = linear.equations.outcomes[e].equation
    dummies = equation.effects.dummies
    has_levels = dummies.sum(axis=1) == len(equation.effects.groupings)
    lacking = np.flatnonzero(~(equation.known & has_levels))
    if not len(lacking):
        return exogenous, linear.equations.outcomes[e].dummies

    propensity = linear.equations.index[np.argsort(problem.layout.order)]
    seen = np.flatnonzero(equation.seen)
    seen = seen[np.argsort(propensity[seen])]
    donor = np.arange(len(propensity))
    next_above = np.searchsorted(propensity[seen], propensity[lacking])
    donor[lacking] = seen[next_above.clip(max=len(seen) - 1)]

    borrowed = dummies[np.where(has_levels, np.arange(len(donor)), donor)]
    filled = exogenous[:, donor]
    if equation.effects:
        means = equation.effects.projector.coefficients
        filled += np.array([(borrowed - dummies[donor]) @ means(columns) for columns in exogenous])
    return filled, dummies_on_rows(problem, borrowed)


def instruments_by_state(
    linear: Linearisation, e: int, exogenous: np.ndarray, controls: np.ndarray
) -> np.ndarray:
    """Return the instruments of a regime's mean in every state, with no fixed effects taken out.

    The shape is (states, rows, equations). The fitted instruments are a linear function of the
    ``exogenous`` columns and of the mean's derivatives that depend on rho. That function is found
    by least squares in the observed states, and the same function gives them in any other state.
    """
    problem = linear.equations.problem
    regression = linear.regressions[e]
    outcome = regression.outcome
    regime = linear.parameters.regimes[e]
    n_local = outcome.side.local.shape[1]
    is_used = linear.in_mean(e)[1][n_local:]
    centre = exogenous[0].mean(0) * (np.ptp(exogenous, axis=(0, 1)) > 0)
    has_constant = np.linalg.norm(outcome.scale.centring.constant) > 0

    by_state = []
    for columns, state_controls in zip(exogenous, controls, strict=True):
        correction = regression.correction._replace(controls=state_controls)
        varying = regression.varying_slopes(regime.rho, regime.coef, regime.tau, correction).columns
        local = on_rows(problem, columns - centre * has_constant)
        constant = on_rows(problem, np.ones((len(columns), 1)))
        by_state.append(np.hstack([local, constant, varying * is_used]))
    table = np.array(by_state)

    observed = table[on_rows(problem, problem.design.system.state), np.arange(table.shape[1])]
    root_weight = np.sqrt(outcome.weight)[:, None]
    norms = np.maximum(np.linalg.norm(root_weight * observed, axis=0), 1e-300)
    fitted = root_weight * linear.mean_instruments[e].dense
    coef = np.linalg.lstsq(root_weight * outcome.net(observed) / norms, fitted, rcond=1e-9)[0]
    return (table / norms) @ coef


def own_variance_by_state(
    linear: Linearisation, e: int, exogenous: np.ndarray, common: float
) -> np.ndarray:
    """Return (states, rows): the variance of a regime's own noise, as the residuals show it.

    The own noise is the part of the outcome's error that selection's error does not explain. Its
    variance in an average row is ``common``.
    """
    equations = linear.equations
    design, layout, *_ = equations.problem
    outcome = equations.outcomes[e]
    n_rows = design.index.n_rows

    # The diagonals of R = (I - rho W)⁻¹ and of R R', with an entry for each node of the network.
    probed = equations.probed(e, linear.parameters.regimes[e]).errors
    diagonal = np.asarray(row_products(equations.probes, probed))[: len(layout.site_unit)]
    total = np.asarray(linear.point.outcomes[e].geometry.variance.rows)[: n_rows : layout.layers]
    times_squared_inverse = own_noise.squared_inverse(
        layout.matrices[outcome.place], diagonal, total
    )

    others = np.hstack([design.system.sole_selection.regressors, outcome.equation.spread])
    columns = np.stack([np.hstack([others, in_state])[layout.order] for in_state in exogenous])
    excess = linear.value.terms[moments.SQUARES._replace(regime=e).key][:n_rows]
    seen = outcome.counted_weight[:n_rows] > 0
    state = design.system.state[layout.order]
    extra = own_noise.extra_variance(excess, seen, state, columns, times_squared_inverse, common)
    return common + pad(extra, len(extra), len(outcome.weight))
