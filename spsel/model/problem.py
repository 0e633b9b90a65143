"""A design as arrays on the device, where JAX computes, in units that suit the numerics.

An equation is A (v - L beta) = S delta + ξ, where v is its latent value, A = I - rho W, L holds its
*local* regressors, and S those that *spread* over the network through R = A⁻¹. A *side* is one
equation on the device. There its rows are in the layout's order, its left side is centred and
scaled, and its regressors are centred and whitened. Those are the *device's units*, and `Units`
maps the parameters back to the user's.

The *layout* holds the order of the rows that suits the networks, and each equation's operator A. To
*whiten* columns is to recombine them into orthogonal ones of mean square 1. A coefficient is *held*
if it is fixed and not estimated. A *grouping* is a factor with fixed effects, and its *levels* are
its categories. A *label* is a reported parameter's (block, term), where the block is usually its
equation. *Padding* is rows or columns of zeros that let similar models share compiled programs.
"""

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
from spsel.model.units import EquationScale, Units, label_places


class Side(NamedTuple):
    """One equation on the device.

    Each of its two blocks of regressors has orthogonal columns of RMS 1: the local block over the
    rows where the left side is seen, and the spread block over all rows.
    """

    local: Array  # (rows, k) L
    spread: Array  # (rows, m) S
    operator: Filter  # A
    observation: Observation  # what is seen of v
    real: Array  # (rows,) bool: False in the rows that padding adds
    part: Part
    held: Array | None = None  # (k + m,) the value of each fixed coefficient, and else NaN

    @property
    def size(self) -> int:
        """The number of coefficients, k + m."""
        return self.local.shape[-1] + self.spread.shape[-1]

    def split(self, coef: Array) -> tuple[Array, Array]:
        """Return L beta, and S delta before it spreads over the network."""
        n_local = self.local.shape[-1]
        return self.local @ coef[:n_local], self.spread @ coef[n_local:]

    def expected(self, coef: Array, solved: Array) -> Array:
        """Return the mean of v, L beta + R S delta, where ``solved`` is R S."""
        direct, spread = self._replace(spread=solved).split(coef)
        return direct + spread

    def innovations(self, latent: Array, coef: Array, rho: Array) -> Array:
        """Return the errors ξ = A (v - L beta) - S delta, where ``latent`` is v."""
        direct, spread = self.split(coef)
        return latent - direct - rho * self.operator.lag(latent - direct) - spread


class Problem(NamedTuple):
    """A design, its equations on the device in the layout's order, and the way back."""

    design: Design
    layout: Layout
    sides: tuple[Side, ...]
    units: Units
    labels: tuple[Label, ...]  # of the parameters, with the intercepts that fixed effects hide
    # For each equation, (levels, k): the coefficients of its regressors on its fixed effects.
    projections: tuple[np.ndarray, ...] = ()

    @property
    def equations(self) -> tuple[Equation, ...]:
        """The design's equations that have a side."""
        return self.design.system.equations[: len(self.sides)]

    @property
    def outcome_places(self) -> list[int]:
        """The places of the outcomes among the sides."""
        return [e for e, side in enumerate(self.sides) if side.part is Part.OUTCOME]

    @property
    def outcomes(self) -> list[Equation]:
        """The outcome equations that have a side."""
        return [self.equations[e] for e in self.outcome_places]

    @property
    def unit(self) -> np.ndarray:
        """Each device row's unit, numbered by first appearance so that neighbours stay close."""
        return pd.factorize(self.design.index.unit[self.layout.order])[0]

    def showing(self, labels: Iterable[Label]) -> "Problem":
        """Return the problem that reports only these parameters, for a method that lacks others."""
        kept = tuple(labels)
        shown = self.units.shown[[self.labels.index(label) for label in kept]]
        return self._replace(units=self.units._replace(shown=shown), labels=kept)

    def effects(
        self, e: int, device_effects: np.ndarray, coef: np.ndarray, intercept: np.ndarray
    ) -> np.ndarray:
        """Return the fixed effects of equation ``e`` in the user's units, (..., levels).

        ``device_effects`` are the same effects in the device's units, where they also hold the part
        of the regressors that the dummies explain. ``coef`` holds the coefficients of the centred
        data, and serves to take that part out. ``intercept`` is the one that the effects hide, and
        is added to each level of the first grouping. The map is linear, and takes leading axes.
        """
        scale = self.units.scales[e]
        projection = self.projections[e]
        centred = coef[..., : projection.shape[1]]
        first_grouping = self.equations[e].effects.groupings[0]
        is_first = np.arange(len(projection)) < len(first_grouping.labels)
        effects = scale.response * device_effects - centred @ projection.T
        return effects + intercept[..., None] * is_first


def layout_of(design: Design) -> Layout:
    """Return the layout of the design's weights, each divided by its spectral radius.

    An equation without weights gets a matrix without links.
    """
    empty = sparse.csr_array((design.index.n_rows, design.index.n_rows))
    matrices = [
        empty if equation.weights is None else equation.weights / equation.radius
        for equation in design.system.equations
    ]
    return build_layout(matrices, design.index.unit, design.parent)


def layout_of_neighbours(design: Design) -> Layout:
    """Return the layout of the design's networks, whether or not errors spread over them.

    Unlike `layout_of`, it takes each distinct network once, and does not have one for each
    equation.
    """
    networks = dict.fromkeys(equation.neighbours for equation in design.system.equations)
    matrices = [network.links / network.radius for network in networks if network is not None]
    return build_layout(matrices, design.index.unit)


def build_problem(
    design: Design, anchored: Collection[str] = (), count: int | None = None
) -> Problem:
    """Put the design's first ``count`` equations, or all of them, on the device.

    The equations that are named in ``anchored`` are not centred.

    Their left sides and regressors then keep the user's origin, but are still scaled and whitened.
    """
    layout = layout_of(design)
    equations = design.system.equations[:count]
    built = [
        _side(design, equation, operator, layout.order, equation.name in anchored)
        for equation, operator in zip(equations, layout.operators, strict=False)
    ]
    sides, scales, projections = zip(*built, strict=True)
    places = label_places(design, len(sides))
    units = Units(scales, np.array(list(places.values())))
    return Problem(design, layout, sides, units, tuple(places), projections)


def _side(
    design: Design, equation: Equation, operator: Filter, order: np.ndarray, anchored: bool
) -> tuple[Side, EquationScale, np.ndarray]:
    """Put one equation on the device, with its rows in ``order``.

    Returns the side, the record of how it was scaled, and its `_projection`.

    It is left uncentred if it is ``anchored``, if the user fixed a coefficient that centring would
    change, or if it has both a spatial lag and fixed effects.
    """
    seen = equation.seen
    n_local = equation.n_local
    parameters = (design.fixed.get((equation.name, name)) for name in equation.names)
    fixed = np.array(
        [np.nan if parameter is None else parameter.fixed for parameter in parameters], float
    )

    # Centre the regressors, and take the fixed effects out of them.
    centring = find_centring(equation)
    is_level_fixed = np.isfinite(fixed[centring.is_level]).any()
    if anchored or is_level_fixed or (equation.lag and equation.effects):
        centring = centring.undone()
    columns = equation.regressors - centring.levels
    projection = _projection(equation)
    if equation.effects:
        columns = columns - equation.effects.dummies @ projection
        fixed[0] = 0.0  # the effects take the intercept's place

    # Whiten each block, and express the fixed coefficients in the new units.
    is_held = np.isfinite(fixed)
    response_scale = equation.observation.level_and_scale()[1]
    local_map = _held_last(columns[seen, :n_local], is_held[:n_local])
    spread_map = _held_last(columns[:, n_local:], is_held[n_local:])
    to_user = response_scale * linalg.block_diag(local_map, spread_map)
    held = None
    if is_held.any():
        held = fixed.copy()
        held[is_held] = np.linalg.solve(to_user[np.ix_(is_held, is_held)], fixed[is_held])

    observation = equation.observation.standardised(centring.response, response_scale)
    if seen.all():
        observation = replace(observation, seen=None)
    arrays = (
        columns[:, :n_local] @ local_map,
        columns[:, n_local:] @ spread_map,
        observation,
        np.ones(len(seen), bool),
    )
    local, spread, observation, real = jax.device_put(jax.tree.map(lambda x: x[order], arrays))

    part = equation.role.part
    side = Side(local, spread, operator, observation, real, part, jax.device_put(held))
    # An ordered equation's intercept is reported in its cut points, unless fixed effects absorb it.
    in_cuts = float(not equation.effects)
    scale = EquationScale(to_user, centring, float(equation.radius), response_scale, in_cuts)
    return side, scale, projection


def _projection(equation: Equation) -> np.ndarray:
    """Return the coefficients of the regressors on the fixed effects' dummies, (levels, k).

    This part is taken out of the regressors, or else their coefficients could not move without the
    effects. It is 0 for the intercept. It is also 0 for the regressors that spread, unless the
    equation has a spatial lag, under which the effects spread with them.
    Where the effects have a normal prior, an endogenous regressor is only centred.
    """
    effects = equation.effects
    regressors = equation.regressors
    projection = np.zeros((effects.dummies.shape[1], regressors.shape[1]))
    if effects:
        rows = equation.seen | equation.lag
        beside = np.arange(1, len(regressors.T) if equation.lag else equation.n_local)
        centre = regressors[rows][:, beside].mean(0)
        projection[: len(effects.groupings[0].labels), beside] = centre

        has_same_rows = (rows == effects.informative).all()
        projector = effects.projector if has_same_rows else Projector(effects.dummies, rows)
        is_projected = equation.exogenous[beside] | equation.observation.is_linear
        centred = (regressors[:, beside] - centre)[:, is_projected]
        projection[:, beside[is_projected]] += projector.coefficients(centred)
    return projection


def _held_last(block: np.ndarray, is_held: np.ndarray) -> np.ndarray:
    """Return the `whitening` of a block with its held columns taken last, in the block's order.

    The user's fixed coefficients then depend only on the device's coefficients in the same places.
    """
    order = np.argsort(is_held, kind="stable")
    back = np.argsort(order)
    return whitening(block[:, order])[np.ix_(back, back)]


def whitening(block: np.ndarray) -> np.ndarray:
    """Return the upper triangle T such that ``block @ T`` has orthogonal columns of mean square 1.

    Collinear columns raise an `InputError`.
    """
    rows, k = block.shape
    if k == 0:
        return np.zeros((0, 0))
    triangle = np.linalg.qr(block, mode="r")
    if rows < k or (np.abs(np.diag(triangle)) <= 1e-13 * np.linalg.norm(block, axis=0)).any():
        raise InputError(f"The {k} columns are collinear in their {rows} rows. Drop one of them.")
    triangle *= np.sign(np.diag(triangle))[:, None]
    return linalg.solve_triangular(triangle, np.eye(k)) * np.sqrt(rows)
