"""The one mapping from the parameters on the device to the user's labels and units.

On the device each left side is centred and scaled, the regressors are centred and whitened, and W
has a spectral radius of 1. `Units` undoes all that, which gives `ModelParameters`, and picks the
entries that have a label. `label_places` says which those are.

The *device* is where JAX computes. A *label* is a reported parameter's (block, term), where the
block is usually its equation. *Cuts* are the thresholds of an ordered left side. *Padding* is rows
or columns of zeros that let similar models share compiled programs.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from spsel._utils.compiling import Program
from spsel.design.design import Design
from spsel.design.errors import Errors
from spsel.design.parameters import Parameter
from spsel.design.roles import Label
from spsel.model.centring import Centring
from spsel.model.parameters import ModelParameters, ParameterValues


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
    shown: np.ndarray  # where each labelled parameter lies in `ModelParameters.flat`

    def __call__(self, parameters: ParameterValues) -> Array:
        """Return the labelled parameters on a last axis, from NumPy or JAX with leading axes."""
        batch = parameters.rho.shape[:-1]
        return self.for_user(parameters).flat(batch)[..., self.shown]

    def for_user(self, parameters: ParameterValues) -> ModelParameters:
        """Return all the parameters in the user's units, whether or not they have a label."""
        xp = parameters.rho.__array_namespace__()
        rhos = [parameters.rho[..., e] / scale.radius for e, scale in enumerate(self.scales)]
        coefs = [
            scale.centring.restore(coef @ scale.matrix.T, rho)
            for scale, coef, rho in zip(self.scales, parameters.coefs, rhos, strict=True)
        ]

        # On the device an ordered equation's first cut is 0. The user sees no intercept instead.
        cuts = [coef[..., :0] for coef in coefs]
        for e, (scale, upper_cuts) in enumerate(zip(self.scales, parameters.cuts, strict=False)):
            if upper_cuts.shape[-1]:
                shifted, shift = scale.centring.without_intercept(coefs[e], rhos[e])
                coefs[e] = coefs[e] + scale.in_cuts * (shifted - coefs[e])
                first_cut = scale.in_cuts * shift[..., None]
                cuts[e] = xp.concatenate([first_cut, upper_cuts + first_cut], -1)

        responses = xp.stack([scale.response for scale in self.scales])
        cov_scale = xp.outer(responses, responses)
        cov = parameters.cov * cov_scale
        unit_cov = parameters.unit_cov * cov_scale
        group_cov = 0 * cov if parameters.group_cov is None else parameters.group_cov * cov_scale
        within = cov if parameters.within is None else parameters.within
        sd = xp.sqrt(xp.diagonal(cov, axis1=-2, axis2=-1))
        within_sd = xp.sqrt(xp.diagonal(within, axis1=-2, axis2=-1))
        correlation = within / (within_sd[..., None] * within_sd[..., None, :])

        return ModelParameters(
            coefs=tuple(coefs),
            cuts=tuple(cuts),
            rho=xp.stack(rhos, -1),
            sigma=sd,
            cov=cov,
            correlation=correlation,
            unit_cov=unit_cov,
            group_cov=group_cov,
            noise=parameters.noise,
        )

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
        """Return the labelled values at ``point``, and their Jacobian in the flattened point."""
        flat, unravel = ravel_pytree(point)
        jacobian = jax.jacfwd(lambda x: units(function(unravel(x), *args)))(flat)
        return units(function(point, *args)), jacobian

    return Program(report, brief=True)


def label_places(design: Design, count: int) -> dict[Label, int]:
    """Return the labels of the first ``count`` equations' parameters, in the order of ``params``.

    Each label maps to the parameter's place in `ModelParameters.flat`.
    """
    equations = design.system.equations[:count]
    later_roles = [equation.role for equation in equations[len(design.system.selections) :]]
    # Selection alone has no own noise, and so no law of it.
    noise = (design.errors or Errors()).labels(later_roles, design.variance) if later_roles else []
    by_pair = np.zeros((count, count))
    places = ModelParameters(
        coefs=tuple(np.zeros(len(equation.names)) for equation in equations),
        cuts=tuple(np.zeros(len(equation.cuts)) for equation in equations),
        rho=np.zeros(count),
        sigma=np.zeros(count),
        cov=by_pair,
        correlation=by_pair,
        unit_cov=by_pair,
        group_cov=by_pair,
        noise=np.zeros(len(noise)),
    ).places()

    by_label: dict[Label, int] = {}
    for equation, of_coefs, of_cuts in zip(equations, places.coefs, places.cuts, strict=True):
        terms = [(equation.name, term) for term in equation.names]
        by_label |= zip(terms, of_coefs, strict=True)
        by_label |= zip(equation.cuts, of_cuts, strict=True)
        if equation.cuts:  # the first cut and the intercept are one parameter
            del by_label[equation.cuts[0] if equation.effects else terms[0]]
    for label, parameter in design.system.parameters.items():
        if max(parameter.equations) < count and _is_in_model(parameter, design):
            by_label[label] = places.of(parameter)
    return by_label | dict(zip(noise, places.noise, strict=True))


def _is_in_model(parameter: Parameter, design: Design) -> bool:
    """Return whether the design has what a parameter describes, such as a network or groups.

    A rho, and the correlation of two outcomes, need spatial weights. Unit effects need a panel in
    which no fixed effects replace them. Any parameter of another kind is always in the model.
    """
    equations = [design.system.equations[e] for e in parameter.equations]
    # No row shows two outcomes, but neighbours do.
    if parameter.quantity in ("rho", "regimes_correlation"):
        return all(equation.weights is not None for equation in equations)
    if parameter.quantity in ("unit_var", "unit_cov"):
        is_absorbed = any(design.without_unit_effects[e] for e in parameter.equations)
        return design.index.is_panel and not is_absorbed
    if parameter.quantity in ("group_var", "group_cov"):
        return design.groups is not None
    return True


def labels_of(design: Design) -> list[Label]:
    """Return the labels of all the parameters that a user can see, by any method.

    That leaves out the intercept of an equation with fixed effects.
    """
    equations = design.system.equations
    hidden = [(equation.name, equation.names[0]) for equation in equations if equation.effects]
    return [label for label in label_places(design, len(equations)) if label not in hidden]
