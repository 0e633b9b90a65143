"""Compiled loops that carry the uncertainty of the parameters to any function of them.

``theta`` is a flat vector of `ModelParameters`. A statistic is a tuple of a function and
its options, and is evaluated as ``function(theta, *arrays, *options)``. The tuple is hashable and
selects the compiled program, whereas the arrays are that program's arguments.

``static`` is such a tuple. An `UncertainQuantities` holds the values of theta to evaluate at, as
the rows of ``thetas``: a posterior's draws, the one estimate, or the *nodes* of a rule that
averages over effects which the fit integrated out.
"""

from collections.abc import Callable, Hashable
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from spsel._utils.compiling import Program, PyTree
from spsel.postestimation.quantities import UncertainQuantities

Statistic = tuple  # a function of (theta, *arrays, *options), then its options
_BRIEF_WORK = 2_000_000  # entries passed over, up to which a program is not worth optimising


def _compiled(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Decorate a function so that it is compiled once for each value of its keyword ``static``.

    Its first argument is one theta or several, and it may pass over the arrays for each entry.
    """
    program = cache(lambda static, brief: Program(partial(function, static=static), brief=brief))

    def call(*arrays: PyTree, static: Hashable) -> PyTree:
        """Run the program that was compiled for ``static`` on these arrays."""
        largest = max(map(np.size, jax.tree.leaves(arrays)))
        return program(static, np.size(arrays[0]) * largest <= _BRIEF_WORK)(*arrays)

    return call


def with_intervals(
    statistic: Statistic,
    uncertain: UncertainQuantities,
    cov: np.ndarray,
    alpha: float,
    *arrays: PyTree,
) -> pd.DataFrame:
    """Return a table of estimates and intervals, with a row for each of the statistic's values.

    They come from the posterior draws if there are any, and otherwise from the delta method with
    ``cov``, the covariance of the labelled parameters.

    The labelled parameters are those that the fit's table shows, so not the fixed effects. The
    intervals have the level ``1 - alpha``.
    """
    if uncertain.has_draws:
        draws = _by_draw(uncertain.thetas, *arrays, static=statistic)
        return uncertain.by_draws(np.asarray(draws), alpha)
    by_node = [_with_jacobian(theta, *arrays, static=statistic) for theta in uncertain.thetas]
    values, slopes = map(np.array, zip(*jax.device_get(by_node), strict=True))
    return uncertain.by_delta_method(values, slopes, cov, alpha)


def _bound(statistic: Statistic, arrays: tuple[PyTree, ...]) -> Callable[[Array], Array]:
    """Return the statistic as a function of theta alone, with its values made flat."""
    function, *options = statistic
    return lambda theta: function(theta, *arrays, *options).ravel()


@_compiled
def mean_of_draws(thetas: Array, *arrays: PyTree, static: Statistic) -> Array:
    """Return the flat statistic's mean over the rows of ``thetas``, taking one row at a time."""
    function = _bound(static, arrays)
    start = jnp.zeros(jax.eval_shape(function, thetas[0]).shape)
    total, _ = lax.scan(lambda total, theta: (total + function(theta), None), start, thetas)
    return total / len(thetas)


@_compiled
def jacobian(theta: Array, held: Array, *arrays: PyTree, static: Statistic) -> Array:
    """Return the flat statistic's Jacobian in ``theta``, (values, len(theta)).

    The statistic receives ``theta`` followed by ``held``, which is not differentiated.
    """
    return jax.jacfwd(lambda free: _bound(static, arrays)(jnp.append(free, held)))(theta)


@_compiled
def _by_draw(thetas: Array, *arrays: PyTree, static: Statistic) -> Array:
    """Return the flat statistic at each row of ``thetas``, (draws, values)."""
    return lax.map(_bound(static, arrays), thetas)


@_compiled
def _with_jacobian(theta: Array, *arrays: PyTree, static: Statistic) -> tuple[Array, Array]:
    """Return the flat statistic, (values,), and its Jacobian, (values, len(theta)).

    It differentiates in forward or in reverse mode, whichever takes fewer passes.
    """
    values, push = jax.linearize(_bound(static, arrays), theta)
    # One direction at a time, as a batch would multiply the memory of a large panel.
    if values.size > theta.size:
        return values, lax.map(push, jnp.eye(theta.size)).T
    return values, lax.map(jax.linear_transpose(push, theta), jnp.eye(values.size))[0]
