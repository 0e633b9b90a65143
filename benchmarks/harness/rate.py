"""How often something happened, with its Monte Carlo error."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike


@dataclass(frozen=True)
class Rate:
    """A share of some trials. It prints in percent, with its binomial standard error."""

    share: float
    trials: int

    @classmethod
    def of(cls, happened: ArrayLike) -> "Rate":
        """Return the rate of true values. NaN marks a trial that does not count."""
        flags = np.asarray(happened, dtype=float)
        counted = flags[~np.isnan(flags)]
        return cls(counted.mean() if len(counted) else math.nan, len(counted))

    @property
    def error(self) -> float:
        """The Monte Carlo error of the share, for independent trials."""
        return math.sqrt(self.share * (1 - self.share) / self.trials)

    def __str__(self) -> str:
        if not self.trials:
            return ""
        return f"{100 * self.share:.1f} ± {100 * self.error:.1f}"
