"""The one mapping from the parameters on the device to the user's labels and units.

On the device each left side is centred and scaled, the regressors are centred and whitened, and W
has a spectral radius of 1. `Units` undoes all that, and lays every quantity that a model could
report in one long vector. `label_places` says where each labelled parameter lies in that vector, so
the two must keep the same order.
"""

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


class EquationScale(NamedTuple):
    """How one equation was put on the device."""

    matrix: np.ndarray  # from the device's coefficients to those of the centred data
    centring: Centring
    radius: float  # the device's rho is the user's times this
    response: float  # what the left side was divided by
    # 1 if an ordered equation's intercept is reported in its cuts; 0 if fixed effects absorb it.
    in_cuts: float = 1.0

    @property
    def real(self) -> np.ndarray:
        """A mask of the device's columns that are not padding."""
        return np.asarray(self.matrix.any(axis=0))


class Units(NamedTuple):
    """The function from `ParameterValues` to the labelled parameters in the user's units."""

    scales: tuple[EquationScale, ...]  # of each equation
    shown: np.ndarray  # where each labelled parameter lies among all that are computed

    def __call__(self, parameters: ParameterValues) -> Array:
        """Return the labelled parameters on a last axis, from NumPy or JAX with leading axes."""
        xp = parameters.rho.__array_namespace__()
        batch = parameters.rho.shape[:-1]
        rhos = [parameters.rho[..., e] / scale.radius for e, scale in enumerate(self.scales)]
        coefs = [
            scale.centring.restore(coef @ scale.matrix.T, rho)
            for scale, coef, rho in zip(self.scales, parameters.coefs, rhos, strict=True)
        ]

        # On the device an ordered equation's first cut is 0. The user sees no intercept instead.
        cuts = []
        for e, (scale, upper_cuts) in enumerate(zip(self.scales, parameters.cuts, strict=False)):
            if upper_cuts.shape[-1]:
                shifted, shift = scale.centring.without_intercept(coefs[e], rhos[e])
                coefs[e] = coefs[e] + scale.in_cuts * (shifted - coefs[e])
                first_cut = scale.in_cuts * shift[..., None]
                cuts += [first_cut, upper_cuts + first_cut]

        responses = xp.stack([scale.response for scale in self.scales])
        cov_scale = xp.outer(responses, responses)
        cov = parameters.cov * cov_scale
        unit_cov = parameters.unit_cov * cov_scale
        group_cov = 0 * cov if parameters.group_cov is None else parameters.group_cov * cov_scale
        within = cov if parameters.within is None else parameters.within
        sd = xp.sqrt(xp.diagonal(cov, axis1=-2, axis2=-1))
        within_sd = xp.sqrt(xp.diagonal(within, axis1=-2, axis2=-1))
        correlation = within / (within_sd[..., None] * within_sd[..., None, :])

        parts = [*coefs, *cuts, xp.stack(rhos, -1), sd, cov, correlation, unit_cov, group_cov]
        if parameters.noise is not None:
            parts.append(parameters.noise)
        flat = [part.reshape(*batch, -1) for part in parts if part.size]
        return xp.concatenate(flat, -1)[..., self.shown]

    def linearise(
        self, function: Callable[..., ParameterValues], point: object, *args: object
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the labelled values of ``function(point, *args)``, and their Jacobian.

        ``point`` is a pytree, and the Jacobian has a column for each of its numbers.
        """
        # A Python float would make another program.
        point = jax.tree.map(lambda x: np.asarray(x, float), point)
        return jax.device_get(_linearised(function)(self, point, *args))


@functools.cache
def _linearised(function: Callable[..., ParameterValues]) -> Program:
    """Return the program behind `Units.linearise`, which is made once for each function."""

    def report(units: Units, point: object, *args: object) -> tuple[Array, Array]:
        flat, unravel = ravel_pytree(point)
        jacobian = jax.jacfwd(lambda x: units(function(unravel(x), *args)))(flat)
        return units(function(point, *args)), jacobian

    return Program(report)


def label_places(design: Design, count: int) -> dict[Label, int]:
    """Return the labels of the first ``count`` equations' parameters, in the order of ``params``.

    Each label maps to the parameter's place in the long vector that `Units` computes.
    """
    equations = design.system.equations[:count]
    errors = design.errors or Errors()

    # The vector starts with all coefficients, and then all cuts.
    terms = [(equation.name, term) for equation in equations for term in equation.names]
    terms += [label for equation in equations for label in equation.cuts]
    term_place = dict(zip(terms, itertools.count()))
    places: dict[Label, int] = {}
    for equation in equations:
        labels = [label for label in terms if label[0] == equation.name]
        if equation.cuts:  # the first cut and the intercept are one parameter
            labels.remove(equation.cuts[0] if equation.effects else labels[0])
        places |= {label: term_place[label] for label in labels}

    # Then come two vectors and four matrices, with a row for each equation.
    later = len(terms) + np.arange((2 + 4 * count) * count).reshape(-1, count)
    rho, sigma = later[:2]
    cov, correlation, unit, group = later[2:].reshape(4, count, count)
    by_quantity = {"rho": rho, "sigma": sigma, "tau": cov}
    by_quantity |= {"correlation": correlation, "regressor_correlation": correlation}
    if equations[-1].weights is not None:  # no row shows two outcomes, but neighbours do
        by_quantity["regimes_correlation"] = correlation
    if design.index.is_panel:
        by_quantity |= {"unit_cov": unit, "unit_var": unit}
    if design.groups is not None:
        by_quantity |= {"group_cov": group, "group_var": group}

    absent_rhos = [equation.role.rho for equation in equations if equation.weights is None]
    for label, parameter in design.system.parameters.items():
        quantity = parameter.quantity
        is_absorbed = any(design.without_unit_effects[e] for e in parameter.equations)
        if by_quantity.get(quantity) is unit and is_absorbed:
            continue
        if quantity in by_quantity and parameter.equations[0] < count and label not in absent_rhos:
            places[label] = by_quantity[quantity][parameter.equations]

    # The parameters of the errors' law come last. Selection alone has none.
    noise = errors.labels([equation.role for equation in equations[1:]], design.variance)
    return places | dict(zip(noise if count > 1 else (), itertools.count(later.max() + 1)))


def labels_of(design: Design) -> list[Label]:
    """Return the labels of all the parameters that a user can see, by any method.

    That leaves out the intercept of an equation with fixed effects.
    """
    equations = design.system.equations
    hidden = [(equation.name, equation.names[0]) for equation in equations if equation.effects]
    return [label for label in label_places(design, len(equations)) if label not in hidden]
