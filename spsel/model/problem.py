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
from spsel.algebra.filters import Filter
from spsel.algebra.layout import Layout, build_layout
from spsel.design.design import Design
from spsel.design.effects import Projector
from spsel.design.roles import Label, Part
from spsel.design.system import Equation
from spsel.families import Observation
from spsel.model.centring import find_centring
from spsel.model.units import Scale, Units, label_places


class Side(NamedTuple):
    """One equation. Each of its two blocks of regressors has orthogonal columns of RMS 1."""

    local: Array  # (rows, k)
    spread: Array  # (rows, m)
    operator: Filter
    observation: Observation
    real: Array  # (rows,) bool: False in the rows that padding adds
    part: Part
    held: Array | None = None  # (k + m,) the value of each fixed coefficient, and else NaN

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
    labels: tuple[Label, ...]  # with the intercepts that fixed effects hide
    projections: tuple[np.ndarray, ...] = ()  # (levels, k): the regressors on each one's dummies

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

    def effects(self, e: int, c: np.ndarray, coef: np.ndarray, intercept: np.ndarray) -> np.ndarray:
        """Fixed effects in the user's units, from the device's and the centred coefficients.

        It is linear, and takes leading axes. The first grouping gets the hidden intercept.
        """
        scale, projection = self.units.scales[e], self.projections[e]
        centred = coef[..., : projection.shape[1]]
        is_first = np.arange(len(projection)) < len(self.equations[e].effects.groupings[0].labels)
        return scale.response * c - centred @ projection.T + intercept[..., None] * is_first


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
    built = [_side(design, e, operator, layout.order, e.name in anchored) for e, operator in pairs]
    sides, scales, projections = zip(*built, strict=True)
    places = label_places(design, len(sides))
    units = Units(scales, np.array(list(places.values())))
    return Problem(design, layout, sides, units, tuple(places), projections)


def _side(
    design: Design, equation: Equation, operator: Filter, order: np.ndarray, anchored: bool
) -> tuple[Side, Scale, np.ndarray]:
    seen, k, centring = equation.seen, equation.n_local, find_centring(equation)
    given = (design.fixed.get((equation.name, name)) for name in equation.names)
    fixed = np.array([np.nan if each is None else each.fixed for each in given], float)
    if (
        anchored
        or np.isfinite(fixed[centring.is_level]).any()
        or (equation.lag and equation.effects)
    ):
        centring = centring.undone()
    columns, projection = equation.regressors - centring.levels, _projection(equation)
    if equation.effects:
        columns, fixed[0] = columns - equation.effects.dummies @ projection, 0.0
    is_held, size = np.isfinite(fixed), equation.observation.level_and_scale()[1]
    maps = _held_last(columns[seen, :k], is_held[:k]), _held_last(columns[:, k:], is_held[k:])
    matrix, held = size * linalg.block_diag(*maps), None
    if is_held.any():
        held = fixed.copy()
        held[is_held] = np.linalg.solve(matrix[np.ix_(is_held, is_held)], fixed[is_held])
    left = equation.observation.standardised(centring.response, size)
    left = replace(left, seen=None) if seen.all() else left
    arrays = columns[:, :k] @ maps[0], columns[:, k:] @ maps[1], left, np.ones(len(seen), bool)
    local, spread, left, real = jax.device_put(jax.tree.map(lambda x: x[order], arrays))
    side = Side(local, spread, operator, left, real, equation.role.part, jax.device_put(held))
    scale = Scale(matrix, centring, float(equation.radius), size, float(not equation.effects))
    return side, scale, projection


def _projection(equation: Equation) -> np.ndarray:
    """Of the regressors that the effects act beside, or else their coefficients could not move.

    Where the effects have a normal prior, an endogenous regressor is only centred.
    """
    effects, regressors = equation.effects, equation.regressors
    found = np.zeros((effects.dummies.shape[1], regressors.shape[1]))
    if effects:
        rows = equation.seen | equation.lag
        own = np.arange(1, len(regressors.T) if equation.lag else equation.n_local)
        found[: len(effects.groupings[0].labels), own] = centre = regressors[rows][:, own].mean(0)
        is_whole = (rows == effects.informative).all()
        projector = effects.projector if is_whole else Projector(effects.dummies, rows)
        free = equation.exogenous[own] | equation.observation.is_linear
        found[:, own[free]] += projector.coefficients((regressors[:, own] - centre)[:, free])
    return found


def _held_last(block: np.ndarray, is_held: np.ndarray) -> np.ndarray:
    """`whitening` in an order that ties the fixed coefficients to their own places alone."""
    order = np.argsort(is_held, kind="stable")
    return whitening(block[:, order])[np.ix_(*[np.argsort(order)] * 2)]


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
