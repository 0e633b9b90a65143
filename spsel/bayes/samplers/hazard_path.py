"""How a hazard's coefficients and unit effects follow the size of those effects, roughly.

A *hazard* is the probability of adopting a treatment for good, among the units that have not yet.
The keen units adopt first. So the larger the unit effects μ are, the faster the hazard must rise
over time to fit the same data, and the data know little of where along that path the truth lies.

The path here ignores any network. It takes each unit's μ as normal given its earlier rows, which is
assumed-density filtering. It only shapes a proposal, so its errors cost speed and not exactness.
Everything is on the scale where a row's own error has variance 1.
"""

from typing import NamedTuple

import numpy as np
from jax import Array
from scipy import special

LOG_SDS = np.linspace(np.log(0.05), np.log(5), 40)  # of μ, at which the path is tabulated
_FIRST_STEPS = 12  # of Fisher's scoring, at the first of those
_STEPS = 4  # at each later one, from the fit at the one before


class HazardPath(NamedTuple):
    """The best fit at each of `LOG_SDS`, which run along the first axis of every field."""

    coef: np.ndarray | Array  # (..., k)
    mean: np.ndarray | Array  # (..., units) of μ given its unit's rows, over the s.d. of all μ
    log_sd: np.ndarray | Array  # (..., units) of μ given those rows, likewise


def hazard_path(
    columns: np.ndarray, state: np.ndarray, unit: np.ndarray, time: np.ndarray, n_units: int
) -> HazardPath:
    """Fit the path to the rows in which a unit can adopt.

    ``columns`` is (rows, k) and whitened, ``state`` is 1 where a unit adopts, and ``time`` orders
    each unit's rows.
    """
    sign = 2.0 * state - 1
    periods = [np.flatnonzero(time == tick) for tick in np.unique(time)]
    coef = np.zeros(columns.shape[1])
    fits: list[tuple[np.ndarray, ...]] = []
    for sd in np.exp(LOG_SDS):
        for _ in range(_STEPS if fits else _FIRST_STEPS):
            mean = np.zeros(n_units)
            variance = np.full(n_units, sd**2)
            score = np.zeros(len(sign))
            information = np.zeros(len(sign))
            index = columns @ coef
            for rows in periods:
                units = unit[rows]
                spread = np.sqrt(1 + variance[units])
                z = sign[rows] * (index[rows] + mean[units]) / spread
                mills = np.exp(-(z**2) / 2 - special.log_ndtr(z)) / np.sqrt(2 * np.pi)
                score[rows] = sign[rows] * mills / spread
                information[rows] = mills * (mills + z) / spread**2
                mean[units] += variance[units] * score[rows]
                variance[units] -= variance[units] ** 2 * information[rows]

            # A wide normal prior keeps the step finite.
            precision = (columns.T * information) @ columns + np.eye(len(coef)) / 100
            coef = coef + np.linalg.solve(precision, score @ columns - coef / 100)
        fits.append((coef, mean / sd, np.log(variance / sd**2) / 2))
    return HazardPath(*map(np.array, zip(*fits, strict=True)))
