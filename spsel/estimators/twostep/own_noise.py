"""How the variance of the outcome's own noise differs between rows, read off the residuals.

The own noise is the part of the outcome's error that selection's error does not explain. It spreads
over the network by R = (I - rho W)⁻¹. A state is a value of the selection indicator.
"""

from collections.abc import Callable

import numpy as np

from spsel.weights.groups import Links

_FLOOR = 0.05  # the least variance of a row, as a share of the common variance


def features(columns: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Return the (states, rows, k) ``columns`` that vary, followed by their squares.

    The span of the result does not depend on the columns' units or origins. Each square is taken
    about the column's mean over the ``seen`` rows.
    """
    low = columns.min((0, 1))
    high = columns.max((0, 1))
    scaled = (columns - low)[..., high > low] / (high - low)[high > low]
    graded = ((scaled > 0) & (scaled < 1)).any((0, 1))  # a dummy is its own square
    squares = (scaled - scaled[:, seen].mean((0, 1)))[..., graded] ** 2
    return np.concatenate([scaled, squares], -1)


def extra_variance(
    excess: np.ndarray,
    seen: np.ndarray,
    state: np.ndarray,
    columns: np.ndarray,
    reach: Callable[[np.ndarray], np.ndarray],
    common: float,
) -> np.ndarray:
    """Return (states, rows): what to add to the ``common`` variance in each state.

    ``excess`` is each row's squared residual less the model's variance, and is regressed on
    `features` over the ``seen`` rows. ``columns`` holds the regressors in every state, and
    ``state`` is the one that each row was in. ``reach`` multiplies by the squared entries of R. The
    fit is linear in the variance, so it keeps the sums of x² e² that a sandwich would use.
    """
    table = features(columns, seen)
    rows = np.arange(len(state))
    centre = table[state, rows][seen].mean(0)

    regressors = reach(table[state, rows] - centre)[seen]
    regressors -= regressors.mean(0)
    norms = np.linalg.norm(regressors, axis=0)
    norms[norms < 1e-9] = np.inf
    coef = np.linalg.lstsq(regressors / norms, excess[seen], rcond=1e-7)[0] / norms

    extra = (table - centre) @ coef
    observed = extra[state, rows][seen]  # a parabola must not be extrapolated
    return np.maximum(np.clip(extra, observed.min(), observed.max()), (_FLOOR - 1) * common)


def squared_inverse(
    weights: Links, diagonal: np.ndarray, total: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """Return a function that multiplies by the squared entries of R, roughly.

    ``diagonal`` is that of R, and ``total`` that of R R', which sums each row's squares. What the
    diagonal leaves of that total is shared among the row's neighbours, as their squared ``weights``
    are.

    ``weights`` is W. All three have an entry, or a row, for each node of the network.
    """
    squares = weights.power(2)
    share = np.maximum(total - diagonal**2, 0) / np.maximum(squares.sum(1), 1e-300)

    def times(columns: np.ndarray) -> np.ndarray:
        """Return the product with ``columns``, in which each node's rows are consecutive."""
        by_site = columns.reshape(len(share), -1)
        product = diagonal[:, None] ** 2 * by_site + share[:, None] * (squares @ by_site)
        return product.reshape(columns.shape)

    return times
