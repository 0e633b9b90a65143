"""The one mapping from the device's parameters to the user's labels and units."""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from spsel._utils.compiling import Program
from spsel.design.design import Design
from spsel.design.errors import Errors
from spsel.design.roles import Label
from spsel.model.centring import Centring
from spsel.model.parameters import ParameterValues


class Scale(NamedTuple):
    """How one equation was put on the device."""

    matrix: np.ndarray  # from the device's coefficients to those of the centred data
    centring: Centring
    radius: float  # the device's rho is the user's times this
    response: float  # what the left side was divided by
    in_cuts: float = 1.0  # 1 if any cuts take the intercept, and 0 if effects do

    @property
    def real(self) -> np.ndarray:
        """Which of the device's columns are not padding."""
        return np.asarray(self.matrix.any(axis=0))


class Units(NamedTuple):
    scales: tuple[Scale, ...]
    shown: np.ndarray  # where each labelled parameter lies among all that are computed

    def __call__(self, parameters: ParameterValues) -> Array:
        """The labelled parameters, on a last axis. It takes NumPy or JAX, with any leading axes."""
        xp = parameters.rho.__array_namespace__()
        batch = parameters.rho.shape[:-1]
        rho = [parameters.rho[..., e] / scale.radius for e, scale in enumerate(self.scales)]
        coefs = [
            scale.centring.restore(coef @ scale.matrix.T, own)
            for scale, coef, own in zip(self.scales, parameters.coefs, rho, strict=True)
        ]
        cuts = []
        for e, (scale, own) in enumerate(zip(self.scales, parameters.cuts, strict=False)):
            if own.shape[-1]:
                shifted, level = scale.centring.without_intercept(coefs[e], rho[e])
                coefs[e] = coefs[e] + scale.in_cuts * (shifted - coefs[e])
                level = scale.in_cuts * level[..., None]
                cuts += [level, own + level]
        size = xp.stack([scale.response for scale in self.scales])
        size = xp.outer(size, size)
        cov, unit = parameters.cov * size, parameters.unit_cov * size
        group = 0 * cov if parameters.group_cov is None else parameters.group_cov * size
        within = cov if parameters.within is None else parameters.within
        sd, own_sd = (xp.sqrt(xp.diagonal(x, axis1=-2, axis2=-1)) for x in (cov, within))
        correlation = within / (own_sd[..., None] * own_sd[..., None, :])
        parts = [*coefs, *cuts, xp.stack(rho, -1), sd, cov, correlation, unit, group]
        parts += [] if parameters.noise is None else [parameters.noise]
        flat = [part.reshape(*batch, -1) for part in parts if part.size]
        return xp.concatenate(flat, -1)[..., self.shown]

    def linearise(
        self, function: Callable[..., ParameterValues], point: object, *given: object
    ) -> tuple[np.ndarray, np.ndarray]:
        """The labelled values of ``function(point, *given)``, and their Jacobian in the point."""
        # A Python float would make another program.
        point = jax.tree.map(lambda x: np.asarray(x, float), point)
        return jax.device_get(_linearised(function)(self, point, *given))


@functools.cache
def _linearised(function: Callable[..., ParameterValues]) -> Program:
    def report(units: Units, point: object, *given: object) -> tuple[Array, Array]:
        flat, unravel = ravel_pytree(point)
        slopes = jax.jacfwd(lambda x: units(function(unravel(x), *given)))(flat)
        return units(function(point, *given)), slopes

    return Program(report)


def label_places(design: Design, count: int) -> dict[Label, int]:
    """The model's parameters in the order of ``params``, with their places in `Units`."""
    equations, errors = design.system.equations[:count], design.errors or Errors()
    terms = [(equation.name, term) for equation in equations for term in equation.names]
    terms += [label for equation in equations for label in equation.cuts]
    places: dict[Label, int] = {}
    numbered = dict(zip(terms, itertools.count()))
    for equation in equations:
        own = [label for label in terms if label[0] == equation.name]
        if equation.cuts:  # the first cut and the intercept are one parameter
            own.remove(equation.cuts[0] if equation.effects else own[0])
        places |= {label: numbered[label] for label in own}
    rest = len(terms) + np.arange((2 + 4 * count) * count).reshape(-1, count)
    cov, correlation, unit, group = rest[2:].reshape(4, count, count)
    arrays = {"rho": rest[0], "sigma": rest[1], "tau": cov}
    arrays |= {"correlation": correlation, "regressor_correlation": correlation}
    if equations[-1].weights is not None:  # no row shows two outcomes, but neighbours do
        arrays["regimes_correlation"] = correlation
    if design.index.is_panel:
        arrays |= {"unit_cov": unit, "unit_var": unit}
    if design.groups is not None:
        arrays |= {"group_cov": group, "group_var": group}
    lacking = [equation.role.rho for equation in equations if equation.weights is None]
    for label, each in design.system.parameters.items():
        is_absorbed = any(design.without_unit_effects[e] for e in each.equations)
        if arrays.get(each.quantity) is unit and is_absorbed:
            continue
        if each.quantity in arrays and each.equations[0] < count and label not in lacking:
            places[label] = arrays[each.quantity][each.equations]
    noise = errors.labels([each.role for each in equations[1:]], design.variance)
    return places | dict(zip(noise if count > 1 else (), itertools.count(rest.max() + 1)))


def labels_of(design: Design) -> list[Label]:
    """Those that a user sees, by any method."""
    hidden = [(each.name, each.names[0]) for each in design.system.equations if each.effects]
    places = label_places(design, len(design.system.equations))
    return [label for label in places if label not in hidden]
