"""The distribution that an estimate over its standard error is compared with."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special


class Reference(NamedTuple):
    """Student's t on ``df`` degrees of freedom, or without them the normal distribution.

    Every interval and p-value of a fit that is not a posterior comes from its one `Reference`.
    """

    df: int | None = None

    @classmethod
    def of(cls, details: Mapping[str, Any]) -> "Reference":
        """Return the distribution that a fit's details name.

        A jackknife of G clusters has t on G - 1 degrees of freedom.
        """
        return cls(details.get("t_df"))

    @property
    def letter(self) -> str:
        """The letter by which a table calls the statistic."""
        return "z" if self.df is None else "t"

    def critical(self, alpha: float) -> float:
        """Return the size of statistic beyond which a two-sided test at ``alpha`` rejects."""
        if self.df is None:
            return float(-special.ndtri(alpha / 2))
        return float(-special.stdtrit(self.df, alpha / 2))

    def cdf(self, statistic: ArrayLike) -> np.ndarray:
        """Return the distribution function at each statistic."""
        if self.df is None:
            return special.ndtr(statistic)
        return special.stdtr(self.df, statistic)

    def p_value(self, statistic: ArrayLike) -> np.ndarray:
        """Return the two-sided p-value of each statistic."""
        return 2 * self.cdf(-np.abs(statistic))

    def joint_p_value(self, chi_square: float, count: int) -> float:
        """Return the p-value of a quadratic form in ``count`` restrictions.

        Under the normal distribution the form is a chi-square. Under t, the form over its count is
        compared with F on ``count`` and ``df`` degrees of freedom, as in Stata.
        """
        if self.df is None:
            return float(special.chdtrc(count, chi_square))
        return float(special.fdtrc(count, self.df, chi_square / count))
