"""What fitting an outcome's dummies takes from the residuals' squares and products.

Residuals sum to 0 within each dummy, which makes neighbours look unlike. With errors of covariance
Ω and an orthonormal basis Q of the dummies, the residuals' covariance is less by Q G' + G Q', where
G = Ω Q - Q Q'Ω Q / 2. A sum over pairs, with the symmetric matrix M of their weights, therefore
loses the trace of (M Q - Q Q'M Q / 2)' Ω Q.

Ω has three components, whose sizes are the fields ``variance``, ``unit_variance`` and
``unit_spread`` of a `Regime`. With J marking the pairs of rows of one unit, they multiply
R R', R (J - I) R' and (R J R' - J) / rho, where R = (I - rho W)⁻¹.

A *kind* of pair is one way in which two rows are related: as neighbours in one period or in two, as
two periods of one unit, or as members of one group.

The three sizes are the variance of the errors, that of their unit effects, and a term that is 0 if
the unit effects spread over the network as the other errors do. Under a *lag* the regressors are
multiplied by R too.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import linalg, sparse

from spsel._utils.compiling import Program
from spsel._utils.sizes import fine_size, pad
from spsel.algebra.filters import Filter
from spsel.design import dummies
from spsel.design.effects import Projector
from spsel.estimators.twostep.geometry import Field, spread
from spsel.estimators.twostep.outcomes import Outcome, on_rows
from spsel.estimators.twostep.pairs import Kind, Pairs

_SHAPE = 1 + len(Kind), 3  # squares and each kind of pair, by component of variance


class FittedDummies:
    """The dummies of one outcome, and what fitting them takes from its moments.

    They are its fixed effects and, on a network, its regressors with two values.
    """

    def __init__(self, outcome: Outcome, pairs: Pairs) -> None:
        problem = outcome.problem
        equation = outcome.equation
        self._outcome = outcome
        self._pairs = pairs
        self._seen = 1.0 * (outcome.counted_weight > 0)
        self._unit = on_rows(problem, problem.design.index.unit)
        self._projector = Projector(outcome.dummies, self._seen) if equation.effects else None

        places = dummies.dummy_positions(equation) if equation.weights is not None else ()
        free = [j for j in places if (equation.name, equation.names[j]) not in problem.design.fixed]
        self._columns = on_rows(problem, equation.columns[:, free])
        self._prepared: tuple[Array, Array] | None = None

    def lost(self, rho: float) -> tuple[np.ndarray, np.ndarray]:
        """Return a table of what the mean square and products lose, and its derivative in rho.

        The rows are for squares and then each kind of pair. The columns are for each unit of
        ``variance``, ``unit_variance`` and ``unit_spread``.
        """
        table = np.zeros(_SHAPE)
        if not (self._projector or self._columns.size):
            return table, table
        if self._projector and not self._pairs.which.size:  # the rows are independent
            table[0, 0] = self._projector.solve.rank / max(self._seen.sum(), 1)
            return table, np.zeros(_SHAPE)

        # Under a lag the dummies spread, so their basis changes with rho.
        if self._prepared is None or self._outcome.equation.lag:
            self._prepared = jax.device_put(self._prepare(rho))
        operator = self._outcome.side.operator
        return jax.device_get(_lost(operator, float(rho), *self._prepared, self._unit))

    def _prepare(self, rho: float) -> tuple[np.ndarray, np.ndarray]:
        """Return Q, and for each sum the matrix M Q - Q Q'M Q / 2 over the sum's total weight.

        The shapes are (rows, k) and (sums, rows, k), with k padded. The sums are the squares and
        then each kind of pair.
        """
        seen = self._seen[:, None]
        columns = self._columns
        if self._outcome.equation.lag:  # then the dummies spread
            source = Field._make((columns, columns[:, :0]))
            columns = np.asarray(spread(self._outcome.side.operator, float(rho), 1e-8, source)[0])
        columns = self._net_of_effects(columns - np.average(columns, 0, self._seen))
        regressor_basis = linalg.orth(columns, 1e-7) if columns.size else columns
        basis = (
            np.hstack([regressor_basis, self._projector.sketch()])
            if self._projector
            else regressor_basis
        )

        sums = []
        for matrix in (2 * sparse.diags_array(self._seen), *map(self._weights_of, Kind)):
            summed = matrix @ basis
            outside = self._net_of_effects(summed) - regressor_basis @ (regressor_basis.T @ summed)
            sums.append(seen * (summed + outside) / max(matrix.sum(), 1e-300))

        shape = len(basis), fine_size(basis.shape[1])
        return pad(basis, *shape), pad(np.array(sums), len(sums), *shape)

    def _net_of_effects(self, columns: np.ndarray) -> np.ndarray:
        """Return the columns net of the fixed effects, with 0 in the rows that do not count."""
        net = columns if self._projector is None else self._projector.residuals(columns)
        return self._seen[:, None] * net

    def _weights_of(self, kind: Kind) -> sparse.csr_array:
        """Return the symmetric matrix M of one kind's weights, for pairs with both rows seen."""
        ends = np.asarray(self._pairs.rows)[:, self._pairs.part(kind)]
        weights = np.asarray(self._pairs.weights[kind]) * self._seen[ends].prod(0)
        upper = sparse.csr_array((weights, tuple(ends)), (len(self._seen),) * 2)
        return upper + upper.T


@Program
def _lost(
    operator: Filter, rho: Array, basis: Array, sums: Array, unit: Array
) -> tuple[Array, Array]:
    """Return the table of `FittedDummies.lost` and its derivative in rho.

    ``basis`` and ``sums`` are the results of `FittedDummies._prepare`, and ``unit`` is each row's
    unit.
    """

    def over_units(values: Array) -> Array:
        """Give each row the sum over all rows of its unit."""
        return jax.ops.segment_sum(values, unit, len(unit))[unit]

    def at(rho: Array) -> Array:
        """Return the table at this rho. ``back`` is R'Q, and ``lasting`` is J R'Q."""
        back = operator.transposed().solve(rho, basis)
        lasting = over_units(back)
        shocks = jnp.stack([back, lasting - back, operator.lag(lasting)])
        by_component = jax.lax.map(
            lambda component: jnp.tensordot(sums, operator.solve(rho, component), 2), shocks
        )
        # With J for a unit's rows, (R J R' - J) / rho = R W J R' + J W' R'.
        unspread = jnp.tensordot(sums, over_units(operator.lag(back, transpose=True)), 2)
        return by_component.at[-1].add(unspread).T

    return jax.jvp(at, (rho,), (1.0,))
