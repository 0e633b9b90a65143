"""How the variance of the outcome's own noise differs between rows, read off the residuals."""

from collections.abc import Callable

import numpy as np

from spsel.weights.groups import Links

_FLOOR = 0.05  # of the common variance


def features(columns: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """The (states, rows, k) columns and their squares, in a span that no unit or origin changes."""
    low = columns.min((0, 1))
    high = columns.max((0, 1))
    scaled = (columns - low)[..., high > low] / (high - low)[high > low]
    graded = ((scaled > 0) & (scaled < 1)).any((0, 1))  # a dummy is its own square
    return np.concatenate([scaled, (scaled - scaled[:, seen].mean((0, 1)))[..., graded] ** 2], -1)


def extra_variance(
    excess: np.ndarray,
    seen: np.ndarray,
    state: np.ndarray,
    columns: np.ndarray,
    reach: Callable[[np.ndarray], np.ndarray],
    common: float,
) -> np.ndarray:
    """(states, rows): what to add to the ``common`` variance, for each value of the indicator.

    ``excess`` is the squared residual less the model's variance, and ``columns`` the regressors in
    every ``state``. ``reach`` multiplies by the squared entries of R. The fit is linear in the
    variance, so it keeps the sums of x² e² that a sandwich would use.
    """
    table = features(columns, seen)
    rows = np.arange(len(state))
    centre = table[state, rows][seen].mean(0)
    x = reach(table[state, rows] - centre)[seen]
    x -= x.mean(0)
    norms = np.linalg.norm(x, axis=0)
    norms[norms < 1e-9] = np.inf
    coef = np.linalg.lstsq(x / norms, excess[seen], rcond=1e-7)[0] / norms
    extra = (table - centre) @ coef
    met = extra[state, rows][seen]  # a parabola must not be extrapolated
    return np.maximum(np.clip(extra, met.min(), met.max()), (_FLOOR - 1) * common)


def squared_inverse(
    weights: Links, diagonal: np.ndarray, total: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """R's squared entries, roughly: neighbours share what the diagonal leaves of a row's total."""
    squares = weights.power(2)
    share = np.maximum(total - diagonal**2, 0) / np.maximum(squares.sum(1), 1e-300)

    def times(x: np.ndarray) -> np.ndarray:
        by_site = x.reshape(len(share), -1)
        return (diagonal[:, None] ** 2 * by_site + share[:, None] * (squares @ by_site)).reshape(
            x.shape
        )

    return times
