"""Over-relaxed updates of one number. Each is exact: its approximations only shape a proposal.

An over-relaxed draw lands on the far side of its distribution from the current value, and
``relaxation`` is the correlation of the two on a normal scale. The updates take standard normal
``noise`` instead of a key, so that a kernel can make all its random numbers in one call, which
compiles faster.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from spsel.families.normal.draws import RELAXATION, overrelax
from spsel.families.normal.moments import normal_cdf

_NODES = 16  # at which a search evaluates the density, in each window
_CELLS = 60  # of the histogram over the last window
_DEPTH = 9.0  # the window holds what is within this of the highest log density
_MOST_ZOOMS = 12

# The nodes and the cells' edges, as shares of the window.
_PLACES = (np.arange(_NODES) + 0.5) / _NODES
_EDGES = np.linspace(0, 1, _CELLS + 1)
# (nodes, cells) the linear interpolation from the nodes to the cells' midpoints.
_INTERPOLATE = np.array(
    [np.interp((_EDGES[1:] + _EDGES[:-1]) / 2, _PLACES, row) for row in np.eye(_NODES)]
)


def accepts(log_ratio: Array, noise: Array) -> Array:
    """Return the Metropolis-Hastings decision, from standard normal ``noise``. NaN rejects."""
    return normal_cdf(noise) < jnp.exp(log_ratio)


def draw_on_grid(
    noise: Array,
    current: Array,
    edges: Array,
    at_midpoints: Array,
    log_density: Callable[[Array], Array],
    relaxation: Array | float = RELAXATION,
) -> Array:
    """Reflect ``current`` through the CDF of a histogram of the density, then correct for it.

    ``noise`` has shape (2,), for the proposal and for its acceptance. The histogram's cells have
    these ``edges``, and ``at_midpoints`` is roughly the log density at their midpoints.
    ``log_density`` evaluates it exactly, at a vector of two points. Return the proposal if
    Metropolis-Hastings accepts it, and else ``current``.
    """
    # The floor lets a chain that starts far out in a tail leave it.
    height = jnp.exp(jnp.maximum(at_midpoints - at_midpoints.max(), -25.0))
    mass = height * jnp.diff(edges)
    below = jnp.cumsum(mass) - mass
    total = below[-1] + mass[-1]

    # From the current value to its normal score under the histogram.
    cell = jnp.sum(edges[1:-1] <= current)
    level = (below[cell] + height[cell] * (current - edges[cell])) / total
    z = ndtri(jnp.clip(level, 1e-16, 1 - 1e-16))

    # From the over-relaxed score back to a value.
    new_mass = total * normal_cdf(overrelax(z, noise[0], relaxation))
    landed = jnp.sum(below[1:] <= new_mass)
    proposal = jnp.minimum(edges[landed] + (new_mass - below[landed]) / height[landed], edges[-1])

    exact = log_density(jnp.stack([current, proposal]))
    log_ratio = exact[1] - exact[0] + jnp.log(height[cell] / height[landed])
    return jnp.where(accepts(log_ratio, noise[1]), proposal, current)


def draw_scalar(
    noise: Array,
    current: Array,
    bounds: tuple[ArrayLike, ArrayLike],
    log_density: Callable[[Array], Array],
    relaxation: Array,
    rough: Callable[[Array], Array] | None = None,
) -> Array:
    """Draw from a density of unknown place and width, which lies within ``bounds``.

    A search narrows an interval, the *window*, around the density's mass, and `draw_on_grid` then
    draws from a histogram that is fine there. The window never depends on ``current``, so the move
    is exact. ``rough`` is a cheaper stand-in for ``log_density`` in the search. Both take vectors,
    and ``noise`` has shape (2,).
    """
    ends = jnp.array(bounds, dtype=current.dtype)

    # A search holds the window last evaluated, the next one, the values at the former's nodes,
    # and the count of zooms.
    def narrow(search: tuple) -> tuple:
        """Evaluate the density across the next window, and find a narrower one about its mass."""
        _, window, _, count = search
        width = window[1] - window[0]
        values = (rough or log_density)(window[0] + width * _PLACES)
        values = jnp.where(values > -1e300, values, -1e300)  # also where they are NaN

        # Keep the nodes at which the density is high, and one more on either side.
        high = values > values.max() - _DEPTH
        kept = jnp.stack([jnp.where(high, _PLACES, 1).min(), jnp.where(high, _PLACES, 0).max()])
        narrower = window[0] + width * jnp.clip(kept + np.array([-1, 1]) / _NODES, 0, 1)
        return window, narrower, values, count + 1

    def is_coarse(search: tuple) -> Array:
        """Return whether to zoom again: at first, and while the window shrinks by over 55%."""
        window, narrower, _, count = search
        shrinks = narrower[1] - narrower[0] < 0.45 * (window[1] - window[0])
        return (count == 0) | (shrinks & (count < _MOST_ZOOMS))

    window, _, values, _ = lax.while_loop(is_coarse, narrow, (ends, ends, jnp.zeros(_NODES), 0))

    # One low cell on either side of the window covers the rest of the range.
    edges = jnp.concatenate([ends[:1], window[0] + (window[1] - window[0]) * _EDGES, ends[1:]])
    inside = jnp.maximum(values - values.max(), -1e3) @ _INTERPOLATE
    heights = jnp.maximum(jnp.pad(inside, 1, constant_values=-jnp.inf), -_DEPTH - 3)
    return draw_on_grid(noise, current, edges, heights, log_density, relaxation)


def draw_scale(
    noise: Array,
    dimension: ArrayLike,
    quadratic: Array,
    linear: ArrayLike = 0.0,
    relaxation: Array | float = RELAXATION,
) -> Array:
    """Draw a factor g by which to multiply ``dimension`` coordinates of a state (Liu and Wu 1999).

    Its density is g^(dimension - 1) exp(linear g - quadratic g² / 2), and its current value is 1.
    The proposal is over-relaxed in the normal at the mode, and ``noise`` has shape (2,). A
    rejection returns 1.
    """
    power = dimension - 1
    mode = (linear + jnp.sqrt(linear**2 + 4 * quadratic * power)) / (2 * quadratic)
    sd = lax.rsqrt(quadratic + power / mode**2)

    before = (1 - mode) / sd
    after = overrelax(before, noise[0], relaxation)
    g = mode + sd * after

    log_ratio = power * jnp.log(g) + linear * (g - 1) - quadratic * (g**2 - 1) / 2
    return jnp.where(accepts(log_ratio + (after**2 - before**2) / 2, noise[1]), g, 1.0)
