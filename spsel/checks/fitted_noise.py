"""The law of the own noise that a likelihood fitted, against which its residuals are checked.

An outcome's *own noise* is the part of its error that selection's error does not explain. Its law
may have t tails, a skew and a variance formula. All of this runs in NumPy.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import special

from spsel.design.design import Design
from spsel.design.parameters import DF, SKEW
from spsel.design.roles import Label

_GRID = np.linspace(-12.0, 12.0, 6001)  # of asinh(4 x) for the noise x, before it is standardised


class FittedNoise(NamedTuple):
    """A table of the standardised noise's tails, and each row's s.d. over the average one."""

    values: np.ndarray  # (nodes,) rising
    log_tails: np.ndarray  # (2, nodes) the log probabilities below each value, and above it
    relative_sd: np.ndarray  # (rows,)

    @classmethod
    def of(cls, estimates: Mapping[Label, float], design: Design) -> "FittedNoise":
        """Tabulate the law at a fit's ``estimates``, by integrating its density."""
        df = estimates.get(DF.label)
        skew = estimates.get(SKEW.label, 0.0)
        x = np.sinh(_GRID) / 4
        slanted = x * skew / np.sqrt(1 - skew**2)
        if df is None:
            log_density = special.log_ndtr(slanted) - x**2 / 2
        else:
            tilt = special.stdtr(df + 1, slanted * np.sqrt((df + 1) / (df + x**2)))
            log_density = np.log(np.maximum(tilt, 1e-300)) - (df + 1) / 2 * np.log1p(x**2 / df)

        # Each node carries the mass of its cell, and half of that lies on either side of it.
        log_mass = special.log_softmax(log_density + np.log(np.cosh(_GRID)))
        log_tails = []
        for direction in (1, -1):
            running = np.logaddexp.accumulate(log_mass[::direction])
            middle = np.logaddexp(running, np.append(-np.inf, running[:-1])) - np.log(2)
            log_tails.append(middle[::direction])
        mean = np.exp(log_mass) @ x
        sd = np.sqrt((1.0 if df is None else df / (df - 2)) - mean**2)

        log_spread = np.zeros(design.index.n_rows)
        if design.variance is not None:
            slopes = [estimates["variance", term] for term in design.variance.names]
            log_spread = design.variance.columns @ slopes
        spread = np.exp(log_spread - log_spread.max())
        relative_sd = np.sqrt(spread / np.average(spread, weights=design.sampling.row_weight))
        return cls((x - mean) / sd, np.array(log_tails), relative_sd)

    def log_tail(self, rows: np.ndarray, noise: np.ndarray, is_lower: np.ndarray) -> np.ndarray:
        """Return the log probability below ``noise`` where ``is_lower`` is set, and else above it.

        ``noise`` is over its average s.d., and has an entry for each row that ``rows`` marks.
        """
        standard = noise / self.relative_sd[rows]
        below, above = (np.interp(standard, self.values, tail) for tail in self.log_tails)
        return np.where(is_lower, below, above)
