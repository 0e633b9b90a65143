"""Wald tests of linear restrictions, and the result of any chi-squared test."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from spsel._utils.exceptions import InputError
from spsel._utils.messages import p_text
from spsel.estimators.estimate import Estimate
from spsel.postestimation.restrictions import linear

# A correlation matrix with a smaller eigenvalue has lost all but a few digits of its inverse.
SINGULAR = 1e-12


@dataclass(frozen=True, repr=False)
class ChiSquareTest:
    """A test whose statistic is chi-squared under the null hypothesis.

    Attributes
    ----------
    hypothesis : str
    statistic : float
    df : int
    pvalue : float
    method : {"Wald", "likelihood ratio"}
    note : str
        Which test this is and why, where there was a choice.
    """

    hypothesis: str
    statistic: float
    df: int
    method: str = "Wald"
    note: str = ""

    @property
    def pvalue(self) -> float:
        return float(special.chdtrc(self.df, self.statistic))

    def __repr__(self) -> str:
        text = f"{self.hypothesis}: chi2({self.df}) = {self.statistic:.2f}, {p_text(self.pvalue)}"
        return f"{text} ({self.note})" if self.note else text


def linear_test(
    estimate: Estimate, restrictions: object, value: object = 0.0, hypothesis: str = "Wald test"
) -> ChiSquareTest:
    """Test ``restrictions @ params = value``."""
    matrix, target = linear(restrictions, value, estimate.labels)
    used = matrix.any(axis=0)  # a NaN elsewhere in the covariance does no harm
    matrix, cov = matrix[:, used], estimate.cov[np.ix_(used, used)]
    if not (np.isfinite(cov).all() and np.isfinite(estimate.values[used]).all()):
        terms = ", ".join(estimate.labels[j][1] for j in np.flatnonzero(used))
        raise InputError(
            f"The fit has no valid covariance for {terms}, so there is no Wald test. "
            "Its warnings say why."
        )
    middle = matrix @ cov @ matrix.T
    # Each restriction is scaled by the largest error it could have, so that units do not matter.
    scale = np.abs(matrix) @ np.sqrt(np.abs(np.diag(cov)))
    scale = np.where(scale > 0, scale, 1.0)
    middle = middle / np.outer(scale, scale)
    if np.linalg.eigvalsh(middle)[0] < SINGULAR:
        raise InputError(
            "The covariance of these restrictions is singular: one repeats the others, or the "
            "fit cannot tell them apart. Test fewer restrictions."
        )
    gap = (matrix @ estimate.values[used] - target) / scale
    return ChiSquareTest(hypothesis, float(gap @ np.linalg.solve(middle, gap)), len(matrix))
