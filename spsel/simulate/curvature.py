"""Simulated outcomes whose error is a parabola in selection's, and so not jointly normal with it.

With e for selection's whole error over its standard deviation, each outcome's error gains
tau2 (e² - 1) before it spreads over the network. Beside a larger tau that is a convex curve over
nearly all of e's range, and with a tau of 0 it is U-shaped.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from spsel._utils.exceptions import InputError


def bend(
    errors: np.ndarray, covs: Mapping[str, np.ndarray], tau2: Sequence[float]
) -> dict[str, np.ndarray]:
    """Add the parabolas to the ``errors`` in place, and return their new covariances.

    ``errors`` is (equations, rows), with selection first and then an outcome for each ``tau2``.
    ``covs`` holds the covariance of the whole errors under "error", and that of the unit effects
    under "unit". The second is the covariance of a unit's errors in two periods.
    """
    slopes = np.zeros(len(errors))
    slopes[1 : 1 + len(tau2)] = tau2
    if not np.isfinite(slopes).all():
        raise InputError(f"tau2 must be finite, not {list(tau2)}.")
    variance = covs["error"][0, 0]
    errors += np.outer(slopes, errors[0] ** 2 / variance - 1)
    # The squares of two standard normals with the correlation r have the covariance 2 r².
    return {
        level: cov + 2 * (cov[0, 0] / variance) ** 2 * np.outer(slopes, slopes)
        for level, cov in covs.items()
    }
