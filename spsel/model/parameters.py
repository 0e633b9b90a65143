"""The values of a model's parameters on the device."""

from typing import NamedTuple

from jax import Array


class ParameterValues(NamedTuple):
    """The values of all parameters, with selection as the first equation.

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
