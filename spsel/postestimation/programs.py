"""Compiled loops that carry the uncertainty of the parameters to any function of them."""

from collections.abc import Callable, Hashable
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from spsel._utils.compiling import Program, PyTree
from spsel.postestimation.quantities import Uncertain

Statistic = tuple  # a function of (theta, *arrays, *options), then its options


def _compiled(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """One program for each value of the keyword ``static``."""
    program = cache(lambda static: Program(partial(function, static=static)))

    def call(*arrays: PyTree, static: Hashable) -> PyTree:
        return program(static)(*arrays)

    return call


def with_intervals(
    statistic: Statistic, given: Uncertain, cov: np.ndarray, alpha: float, *arrays: PyTree
) -> pd.DataFrame:
    """A row for each of its values, from posterior draws or else by the delta method."""
    if given.has_draws:
        draws = _by_draw(given.thetas, *arrays, static=statistic)
        return given.by_draws(np.asarray(draws), alpha)
    by_node = [_with_jacobian(theta, *arrays, static=statistic) for theta in given.thetas]
    values, slopes = map(np.array, zip(*jax.device_get(by_node), strict=True))
    return given.by_delta_method(values, slopes, cov, alpha)


def _bound(statistic: Statistic, arrays: tuple[PyTree, ...]) -> Callable[[Array], Array]:
    function, *options = statistic
    return lambda theta: function(theta, *arrays, *options).ravel()


@_compiled
def mean_of_draws(thetas: Array, *arrays: PyTree, static: Statistic) -> Array:
    """The statistic, made flat, averaged over the rows of ``thetas`` without holding them all."""
    function = _bound(static, arrays)
    start = jnp.zeros(jax.eval_shape(function, thetas[0]).shape)
    total, _ = lax.scan(lambda total, theta: (total + function(theta), None), start, thetas)
    return total / len(thetas)


@_compiled
def jacobian(theta: Array, held: Array, *arrays: PyTree, static: Statistic) -> Array:
    """Of the statistic made flat, (values, p), in all but the ``held`` end of theta."""
    return jax.jacfwd(lambda own: _bound(static, arrays)(jnp.append(own, held)))(theta)


@_compiled
def _by_draw(thetas: Array, *arrays: PyTree, static: Statistic) -> Array:
    return lax.map(_bound(static, arrays), thetas)


@_compiled
def _with_jacobian(theta: Array, *arrays: PyTree, static: Statistic) -> tuple[Array, Array]:
    values, push = jax.linearize(_bound(static, arrays), theta)
    # One direction at a time, as a batch would multiply the memory of a large panel.
    if values.size > theta.size:
        return values, lax.map(push, jnp.eye(theta.size)).T
    return values, lax.map(jax.linear_transpose(push, theta), jnp.eye(values.size))[0]
