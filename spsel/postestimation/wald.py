"""Wald tests of linear restrictions, and the result of any test.

A parameter has a *profile interval* if the fit keeps a table of its likelihood ratio statistic, and
takes its interval from that. A `Reference` is the law that tests refer to: normal, or Student's t
after a jackknife.
"""

from dataclasses import dataclass

import numpy as np

from spsel._utils.exceptions import InputError
from spsel._utils.messages import counted, p_text
from spsel.estimators.estimate import Estimate
from spsel.estimators.reference import Reference
from spsel.postestimation.likelihood_ratio import profiles_of
from spsel.postestimation.restrictions import linear

# A correlation matrix with a smaller eigenvalue has lost all but a few digits of its inverse.
SINGULAR = 1e-12


@dataclass(frozen=True, repr=False)
class HypothesisTest:
    """The result of a test: chi-squared, or F if the fit's intervals use Student's t.

    Attributes
    ----------
    hypothesis : str
        What was tested.
    statistic : float
        Chi-squared, or F if there is a ``df_denominator``.
    df : int
        The number of restrictions.
    df_denominator : int or None
        The denominator's degrees of freedom in an F test.
    pvalue : float
    method : {"Wald", "likelihood ratio"}
    note : str
        Which test this is and why, where there was a choice.
    """

    hypothesis: str
    chi_square: float
    df: int
    df_denominator: int | None = None
    method: str = "Wald"
    note: str = ""

    @property
    def statistic(self) -> float:
        """The chi-squared statistic, or the F statistic if there is a ``df_denominator``."""
        return self.chi_square if self.df_denominator is None else self.chi_square / self.df

    @property
    def pvalue(self) -> float:
        """The probability of a statistic at least this large, if the hypothesis is true."""
        return Reference(self.df_denominator).joint_p_value(self.chi_square, self.df)

    def __repr__(self) -> str:
        law = f"F({self.df}, {self.df_denominator})" if self.df_denominator else f"chi2({self.df})"
        text = f"{self.hypothesis}: {law} = {self.statistic:.2f}, {p_text(self.pvalue)}"
        return f"{text} ({self.note})" if self.note else text


def linear_test(
    estimate: Estimate, restrictions: object, value: object = 0.0, hypothesis: str | None = None
) -> HypothesisTest:
    """Test ``restrictions @ params = value`` by a Wald test, under the name ``hypothesis``.

    The restrictions are names of parameters, mappings from names to multipliers, the text of
    equations, or a matrix: see `Fit.wald_test`. One restriction on one parameter gets the
    likelihood ratio test instead, if that parameter has a profile interval.
    """
    matrix, target = linear(restrictions, value, estimate.labels)
    used = matrix.any(axis=0)  # a NaN elsewhere in the covariance does no harm
    matrix = matrix[:, used]
    cov = estimate.cov[np.ix_(used, used)]
    t_df = Reference.of(estimate.details).df

    profile = profiles_of(estimate).get(estimate.labels[used.argmax()])
    if profile is not None and matrix.size == 1:
        tested = target.item() / matrix.item()
        name = "likelihood ratio"
        note = name if profile.reaches(tested) else f"{name}; the statistic is at least this"
        return HypothesisTest(hypothesis or "Test", profile.statistic(tested), 1, t_df, name, note)

    if not (np.isfinite(cov).all() and np.isfinite(estimate.values[used]).all()):
        terms = ", ".join(estimate.labels[j][1] for j in np.flatnonzero(used))
        raise InputError(
            f"The fit has no valid covariance for {terms}, so there is no Wald test. "
            "Its warnings say why."
        )
    if t_df is not None and len(matrix) > t_df:
        raise InputError(
            f"A jackknife of {t_df + 1} clusters can test {counted(t_df, 'restriction')} at most, "
            f"and these are {len(matrix)}. Test fewer restrictions."
        )

    restriction_cov = matrix @ cov @ matrix.T
    # Each restriction is scaled by the largest error it could have, so that units do not matter.
    scale = np.abs(matrix) @ np.sqrt(np.abs(np.diag(cov)))
    scale = np.where(scale > 0, scale, 1.0)
    scaled_cov = restriction_cov / np.outer(scale, scale)
    if np.linalg.eigvalsh(scaled_cov)[0] < SINGULAR:
        raise InputError(
            "The covariance of these restrictions is singular: one repeats the others, or the "
            "fit cannot tell them apart. Test fewer restrictions."
        )
    gap = (matrix @ estimate.values[used] - target) / scale
    chi_square = float(gap @ np.linalg.solve(scaled_cov, gap))
    return HypothesisTest(hypothesis or "Wald test", chi_square, len(matrix), t_df)
