"""A quadrature rule for an integrand that is a peak times a step of any steepness.

The integrand is f(u) Φ(z), where f is a log-concave peak and z is linear in u. As z's slope grows,
Φ(z) becomes a step, which nodes that are laid for the peak alone would miss.

The rule is the trapezoid rule in t = asinh(x) + asinh(y), where x is the distance from the
integrand's mode and y that from the step, each in its own widths. So the nodes are dense at both,
and reach far into a long tail.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from spsel.families.normal.moments import unfused

_SHARES = np.linspace(0.0, 1.0, 40)[:, None]  # of the way through the range of t, for each node
_PEAK_SCALE = 3.0  # widths of the peak in a unit of x
_STEP_SCALE = 2.5  # units of z in a unit of y
_PEAK_REACH = 11.0  # widths of the peak, on either side of the mode
_STEP_REACH = 7.5  # units of z below the step


def step_rule(width: Array, z: Array, slope: Array) -> tuple[Array, Array]:
    """Return the nodes' distances from the integrand's mode and their weights, each (nodes, rows).

    ``width`` is the s.d. that f's curvature implies. ``z`` is Φ's argument at the mode, and
    ``slope`` is its derivative in u. A mode with z below 0 counts as the step itself.
    """
    # x counts towards the side on which Φ rises, so y = height + rate × x.
    scale = _PEAK_SCALE * width
    height = jnp.maximum(z, 0) / _STEP_SCALE
    rate = jnp.abs(slope) * scale / _STEP_SCALE

    highest = _PEAK_REACH / _PEAK_SCALE
    lowest = -jnp.minimum(highest, (height + _STEP_REACH / _STEP_SCALE) / rate)
    first, last = (jnp.arcsinh(x) + jnp.arcsinh(height + rate * x) for x in (lowest, highest))

    # Without the barrier, XLA would work these out again at every node.
    by_row = unfused(
        jnp.stack([first, last - first, height, rate, jnp.where(slope < 0, -scale, scale)])
    )
    first, length, height, rate, signed_scale = by_row[:, None]

    # Given t, exp(asinh(x)) is the positive root of a quadratic.
    exp_t = unfused(jnp.exp(first + _SHARES * length))
    root = (exp_t + rate) / (height + jnp.sqrt(height**2 + (exp_t + rate) * (1 / exp_t + rate)))
    x = (root - 1 / root) / 2
    t_by_x = 2 / (root + 1 / root) + rate / jnp.sqrt(1 + (height + rate * x) ** 2)
    return signed_scale * x, jnp.abs(signed_scale) * length * _SHARES[1] / t_by_x
