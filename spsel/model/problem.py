"""A design as device arrays, in units that suit the numerics."""

from collections.abc import Collection, Iterable
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jax import Array
from scipy import linalg, sparse

from spsel._utils.exceptions import InputError
from spsel.algebra.layout import Layout, build_layout
from spsel.algebra.operator import Operator
from spsel.design.design import Design
from spsel.design.roles import Label
from spsel.design.system import Equation
from spsel.model.centring import find_centring, no_centring
from spsel.model.units import Scale, Units, label_places
from spsel.observations import Observation


class Side(NamedTuple):
    """One equation. Each of its two blocks of regressors has orthogonal columns of RMS 1."""

    local: Array  # (rows, k)
    spread: Array  # (rows, m)
    operator: Operator
    observation: Observation
    real: Array  # (rows,) bool: False in the rows that padding adds

    @property
    def sign(self) -> Array | None:  # TEMPORARY
        own = self.observation
        return None if own.is_linear else own.where_seen(own.sign, 0.0) * self.real  # type: ignore[attr-defined]

    @property
    def response(self) -> Array | None:  # TEMPORARY
        return self.observation.value if self.observation.is_linear else None

    @property
    def missing(self) -> Array | None:  # TEMPORARY
        return None if self.observation.seen is None else ~self.observation.seen

    @property
    def size(self) -> int:
        return self.local.shape[-1] + self.spread.shape[-1]

    def split(self, coef: Array) -> tuple[Array, Array]:
        """L beta, and S delta before it spreads over the network."""
        k = self.local.shape[-1]
        return self.local @ coef[:k], self.spread @ coef[k:]

    def expected(self, coef: Array, solved: Array) -> Array:
        """L beta + R S delta, given R S."""
        direct, spread = self._replace(spread=solved).split(coef)
        return direct + spread

    def innovations(self, latent: Array, coef: Array, rho: Array) -> Array:
        """ξ = A (v - L beta) - S delta."""
        direct, spread = self.split(coef)
        return latent - direct - rho * self.operator.lag(latent - direct) - spread


class Problem(NamedTuple):
    """A design, its equations on the device in the layout's order, and the way back."""

    design: Design
    layout: Layout
    sides: tuple[Side, ...]
    units: Units
    labels: tuple[Label, ...]

    @property
    def equations(self) -> tuple[Equation, ...]:
        return self.design.system.equations[: len(self.sides)]

    @property
    def unit(self) -> np.ndarray:
        """Each device row's unit, numbered by first appearance so that neighbours stay close."""
        return pd.factorize(self.design.index.unit[self.layout.order])[0]

    def showing(self, labels: Iterable[Label]) -> "Problem":
        """For a method that estimates only these parameters."""
        kept = tuple(labels)
        shown = self.units.shown[[self.labels.index(label) for label in kept]]
        return self._replace(units=self.units._replace(shown=shown), labels=kept)


def layout_of(design: Design) -> Layout:
    empty = sparse.csr_array((design.index.n_rows, design.index.n_rows))
    matrices = [
        empty if e.weights is None else e.weights / e.radius for e in design.system.equations
    ]
    return build_layout(matrices, design.index.unit, design.parent)


def build_problem(
    design: Design, anchored: Collection[str] = (), count: int | None = None
) -> Problem:
    """Of the first ``count`` equations. The ``anchored`` ones are not centred."""
    layout, equations = layout_of(design), design.system.equations[:count]
    pairs = zip(equations, layout.operators, strict=False)
    built = [_side(e, operator, layout.order, e.name in anchored) for e, operator in pairs]
    sides, scales = zip(*built, strict=True)
    places, variance = label_places(design, len(sides)), None
    if design.variance is not None and sides[1:]:
        variance = whitening(
            np.column_stack([np.ones(design.index.n_rows), design.variance.columns])
        )
    units = Units(scales, np.array(list(places.values())), variance)
    return Problem(design, layout, sides, units, tuple(places))


def _side(
    equation: Equation, operator: Operator, order: np.ndarray, anchored: bool
) -> tuple[Side, Scale]:
    seen, local = equation.seen, equation.local
    centring = no_centring(len(equation.names)) if anchored else find_centring(equation)
    spread = equation.spread - centring.levels[local.shape[1] :]
    maps = whitening(local[seen]), whitening(spread)
    size = equation.observation.level_and_scale()[1]
    left = equation.observation.standardised(centring.response, size)
    left = replace(left, seen=None) if seen.all() else left
    arrays = local @ maps[0], spread @ maps[1], left, np.ones(len(seen), bool)
    local, spread, left, real = jax.device_put(jax.tree.map(lambda x: x[order], arrays))
    side = Side(local, spread, operator, left, real)
    return side, Scale(size * linalg.block_diag(*maps), centring, float(equation.radius), size)


def whitening(block: np.ndarray) -> np.ndarray:
    """The triangular matrix that makes the columns orthogonal, with mean square 1."""
    rows, k = block.shape
    if k == 0:
        return np.zeros((0, 0))
    triangle = np.linalg.qr(block, mode="r")
    if rows < k or (np.abs(np.diag(triangle)) <= 1e-13 * np.linalg.norm(block, axis=0)).any():
        raise InputError(f"The {k} columns are collinear in their {rows} rows. Drop one of them.")
    triangle *= np.sign(np.diag(triangle))[:, None]
    return linalg.solve_triangular(triangle, np.eye(k)) * np.sqrt(rows)
