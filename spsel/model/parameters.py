"""The one tree of a model's parameters, and the values on the device from which it is computed.

Each estimator moves in coordinates of its own, and has one function that turns them into
`ParameterValues`. `Units` turns those into `ModelParameters`, which hold what the user reads. A
`Parameter` gives each entry of that tree its label. Predictions read the same tree.

The *device* is where JAX computes, on rescaled data. An equation's *whole error* is the sum of a
row's own error, its unit's effect and its group's effect. *Cuts* are the thresholds of an ordered
left side. A `Parameter` names a ``quantity``, such as "rho", and the one or two ``equations`` that
it belongs to.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from spsel.design.parameters import Parameter

# A number for each pair of equations, at [e, j] with the later one first. It is a matrix, or a
# mapping that holds only the pairs that are needed.
ByPair = Any

# The field of `ModelParameters` that holds each `Parameter.quantity`.
FIELDS: Mapping[str, str] = {
    "rho": "rho",
    "sigma": "sigma",
    "tau": "cov",
    "correlation": "correlation",
    "regimes_correlation": "correlation",
    "regressor_correlation": "correlation",
    "unit_var": "unit_cov",
    "unit_cov": "unit_cov",
    "group_var": "group_cov",
    "group_cov": "group_cov",
}


class ModelParameters(NamedTuple):
    """A model's parameters in the user's units, or each one's place in some vector.

    The equations are in the order of `System.equations`. One whose data show no scale has a
    ``sigma`` of 1. Made flat, the tree starts with the coefficients and ends with the effects.
    """

    coefs: tuple  # of each equation
    cuts: tuple  # of each equation, from the first
    rho: Any  # (equations,)
    sigma: Any  # (equations,) the s.d. of the whole errors
    cov: ByPair  # of the whole errors; tau is an outcome's with selection
    correlation: ByPair
    unit_cov: ByPair  # the part of ``cov`` that belongs to the unit effects
    group_cov: ByPair  # and the part that belongs to the groups' effects
    noise: Any = None  # the parameters of the errors' law
    curves: tuple = ()  # each outcome's coefficients of a correction that is not linear
    effects: tuple = ()  # the fixed effects of each equation

    def of(self, parameter: Parameter) -> Any:
        """Return the entry of a parameter that belongs to one equation or to a pair."""
        return getattr(self, FIELDS[parameter.quantity])[parameter.equations]

    def flat(self, batch: tuple[int, ...] = ()) -> Any:
        """Return all the entries along a last axis. Every leaf has the leading axes ``batch``."""
        leaves = [leaf.reshape(*batch, -1) for leaf in jax.tree.leaves(self) if leaf.size]
        return self.rho.__array_namespace__().concatenate(leaves, -1)

    def places(self) -> "ModelParameters":
        """Return the tree of each entry's place in `flat`."""
        leaves, structure = jax.tree.flatten(self)
        ends = np.cumsum([leaf.size for leaf in leaves])
        places = [
            np.arange(end - leaf.size, end).reshape(leaf.shape)
            for leaf, end in zip(leaves, ends, strict=True)
        ]
        return jax.tree.unflatten(structure, places)


class ParameterValues(NamedTuple):
    """The values of all parameters as an estimator hands them over.

    They are in the device's units: those of the centred, scaled and whitened data of a `Problem`.
    `Units` turns them into the user's. An equation whose data show no scale has variance 1.
    """

    coefs: tuple[Array, ...]  # of each equation
    rho: Array  # (equations,)
    cov: Array  # (equations, equations) of the whole errors
    unit_cov: Array  # (equations, equations) of the unit effects
    noise: Array | None = None  # the parameters of the errors' law, in the user's units already
    cuts: tuple[Array, ...] = ()  # each equation's cuts above the first; empty if none has any
    group_cov: Array | None = None  # (equations, equations) of the group effects
    within: Array | None = None  # the covariance that gives the correlations, if not ``cov``
