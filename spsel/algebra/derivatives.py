"""Derivatives of a function of a few numbers, by forward-mode autodiff."""

from collections.abc import Callable

import jax
from jax import Array


def second_order(function: Callable[[Array], Array], point: Array) -> tuple[Array, Array, Array]:
    """Return the value, the gradient and the Hessian of ``function`` at a point, from one pass."""

    def with_value(x: Array) -> tuple[Array, Array]:
        value = function(x)
        return value, value  # the first is differentiated, and the second is passed through

    def with_gradient(x: Array) -> tuple[Array, tuple[Array, Array]]:
        gradient, value = jax.jacfwd(with_value, has_aux=True)(x)
        return gradient, (value, gradient)

    hessian, (value, gradient) = jax.jacfwd(with_gradient, has_aux=True)(point)
    return value, gradient, hessian
