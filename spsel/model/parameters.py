"""The parameters' values on the device."""

from typing import NamedTuple

from jax import Array


class ParameterValues(NamedTuple):
    """In the device's units, with selection first. An equation without a scale has variance 1."""

    coefs: tuple[Array, ...]
    rho: Array  # (equations,)
    cov: Array  # (equations, equations) of the whole errors
    unit_cov: Array  # the same of the unit effects
    noise: Array | None = None  # its parameters, in the user's units already
    cuts: tuple[Array, ...] = ()  # of each equation, above the first; empty if none has any
    group_cov: Array | None = None
    within: Array | None = None  # what the correlations are of, if not ``cov``
