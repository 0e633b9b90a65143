"""The part of a result that describes its parameters: estimates, intervals and tests.

It needs no data, and every report starts from it.

A parameter's *label* is its block, such as "outcome", and its term. A *profile interval* holds the
values that a likelihood ratio test does not reject. ``rho`` is an equation's spatial parameter.
*Mundlak terms* are regressors' means over a unit's periods. A *factor* is a column with a fixed
effect for each of its values, or *levels*. An `Estimate` holds what the estimator returned, and
`Facts` describe the model without its data.
"""

import copy
import functools
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from spsel._utils.checks import check_alpha
from spsel._utils.exceptions import ConvergenceWarning, InputError, SpselWarning
from spsel._utils.precision import double_precision
from spsel.design.description import Facts, ordered_index
from spsel.design.design import Design
from spsel.design.fixing import position_of
from spsel.design.roles import Label
from spsel.estimators.estimate import Estimate
from spsel.estimators.fitted_effects import FittedEffects
from spsel.estimators.reference import Reference
from spsel.families.series import series_in
from spsel.postestimation import derived, intervals, wald
from spsel.postestimation.leave_one_out import LeaveOneOut, leave_one_out
from spsel.postestimation.likelihood_ratio import profiles_of
from spsel.postestimation.wald import HypothesisTest

# The columns of `Fit.diagnostics`.
DIAGNOSTICS = ["mean", "median", "sd", "hpd_lower", "hpd_upper", "mcse", "inefficiency", "ess"]
DIAGNOSTICS += ["geweke", "r_hat", "ac1", "ac2", "ac3", "ess_tail", "r_hat_rank"]
ROBUST = ("robust", "jackknife")  # covariances under which a likelihood ratio is not chi-squared


class Fit:
    """The estimates of a fitted model, with their intervals and tests. `Results` builds on it.

    Each parameter is labelled by a block, such as ``"selection"`` or ``"outcome"``, and a term.
    """

    _design: Design | None = None  # a `Results` has it, unless it was loaded without its model
    # The block and name of each factor whose fixed effects a saved file left out.
    _withheld: tuple[Label, ...] = ()

    def __init__(self, estimate: Estimate, facts: Facts, method: str) -> None:
        self.method = method
        self._estimate = estimate
        self._facts = facts

    @property
    def params(self) -> pd.Series:
        """The estimates, by block and term. For a Bayesian fit they are posterior means."""
        return self._table()["estimate"]

    @property
    def bse(self) -> pd.Series:
        """The standard errors, or posterior standard deviations. NaN where none is valid."""
        return self._table()["std_error"]

    @property
    def tvalues(self) -> pd.Series:
        """The statistics that test whether each parameter is 0: ``params / bse``.

        For a parameter that has a profile interval, it is the signed root of the likelihood ratio
        statistic.
        """
        return self._table()["statistic"]

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values of ``tvalues``: normal, or from Student's t after a jackknife."""
        return self._table()["p_value"]

    @property
    def nobs(self) -> int:
        """The number of rows used, selected or not."""
        return self._facts.n_rows

    @property
    def llf(self) -> float | None:
        """The maximised log-likelihood, or None if the method has none."""
        return self._estimate.llf

    @property
    def cov_type(self) -> str:
        """The kind of covariance behind ``bse``."""
        return self._estimate.cov_type

    @property
    def settings(self) -> dict[str, Any]:
        """The seed and the options that were in force."""
        return copy.deepcopy(dict(self._estimate.settings))

    @property
    def details(self) -> dict[str, Any]:
        """A dict of the method's further findings, such as both estimates of ``rho_outcome``."""
        return copy.deepcopy(dict(self._estimate.details))

    @property
    def warnings(self) -> tuple[SpselWarning, ...]:
        """The warnings that the data and the fit gave."""
        return self._estimate.alerts

    @property
    def converged(self) -> bool:
        """Whether the fit converged, which means that it gave no `ConvergenceWarning`."""
        return not any(isinstance(alert, ConvergenceWarning) for alert in self.warnings)

    @property
    def sampled(self) -> bool:
        """Whether the fit has ``draws``."""
        return self._estimate.draws is not None

    @property
    def draws(self) -> pd.DataFrame:
        """The posterior draws, indexed by chain and draw, with a column for each parameter.

        A two-step has draws of its first stage only. The frame is empty if nothing was sampled.
        """
        draws = self._estimate.draws
        n_chains, n_draws, n_parameters = (0, 0, 0) if draws is None else draws.shape
        pooled = None if draws is None else draws.reshape(-1, n_parameters).copy()
        index = pd.MultiIndex.from_product(
            [range(n_chains), range(n_draws)], names=["chain", "draw"]
        )
        return pd.DataFrame(pooled, index=index, columns=label_index(self._estimate.draw_labels))

    @property
    def diagnostics(self) -> pd.DataFrame:
        """The diagnostics of the chains, with a row for each sampled parameter.

        The frame has no rows if nothing was sampled.
        """
        table = self._estimate.diagnostics
        if table is None:
            return pd.DataFrame(index=label_index([]), columns=DIAGNOSTICS, dtype=float)
        return table.set_axis(label_index(list(table.index))).copy()

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance matrix of ``params``."""
        index = label_index(self._estimate.labels)
        return pd.DataFrame(self._estimate.cov, index=index, columns=index, copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return intervals at level ``1 - alpha``, in the columns ``lower`` and ``upper``.

        A Bayesian fit gives equal-tailed posterior intervals. Others give Wald intervals, built
        for a bounded parameter on a scale that keeps them within its range, or profile intervals
        for the parameters whose likelihood is far from a parabola.
        """
        limits = intervals.limits(self._estimate, self._facts, alpha)
        return pd.DataFrame(limits, label_index(self._estimate.labels), ["lower", "upper"])

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return a table with a row for each parameter, and intervals at level ``1 - alpha``.

        The columns are ``block``, ``term``, ``estimate``, ``std_error``, ``statistic``,
        ``p_value``, ``lower`` and ``upper``.
        """
        lower, upper = intervals.limits(self._estimate, self._facts, alpha).T
        return self._table().assign(lower=lower, upper=upper).reset_index()

    def wald_test(self, restrictions: object, value: ArrayLike = 0.0) -> HypothesisTest:
        """Test that linear combinations of the parameters equal ``value``.

        Parameters
        ----------
        restrictions : equations, name, mapping, list of these, or matrix
            Equations are text such as ``"x1 = x2 = 0, 2 * [outcome]x3 = 1"``, with terms as in
            ``params`` and the block in brackets where two have the term.
            A name is ``(block, term)``, or a term that only one block has. A term with several
            columns, such as ``"C(village)"``, tests them all. A mapping gives each
            name its multiplier. A matrix has a column for each of ``params``.
        value : float or sequence of float
            The right-hand sides.

        Returns
        -------
        HypothesisTest
            With ``statistic``, ``df`` and ``pvalue``. After a jackknife it is an F test. A test of
            one parameter that has a profile interval is the likelihood ratio test.
        """
        if isinstance(restrictions, str | tuple):
            restrictions = self._columns_of(restrictions)
        return wald.linear_test(self._estimate, restrictions, value)

    def _columns_of(self, name: str | tuple) -> object:
        """Return the labels of all the columns of the term ``name``, such as a category's dummies.

        A name that is not among the equations' terms is returned as it is.
        """
        columns_by_term = {
            (block, term): names
            for block, equation in self._facts.equations.items()
            for term, names in equation.terms.items()
        }
        terms = list(columns_by_term)
        if not any(name in ((block, term), term, f"[{block}]{term}") for block, term in terms):
            return name
        block, term = terms[position_of(name, terms)]
        return [(block, column) for column in columns_by_term[block, term]]

    @double_precision
    def derived(self, function: Callable[[Any], Any], alpha: float = 0.05) -> pd.DataFrame:
        """Estimate a function of the parameters and its uncertainty, as Stata's ``nlcom`` does.

        Parameters
        ----------
        function : callable
            It takes the parameters, each by its own name in `wald_test`, and uses ``jax.numpy``.
            It may give a number, several, or a dict of them.
        alpha : float
            The intervals have the level ``1 - alpha``.

        Returns
        -------
        DataFrame
            A row for each of the function's values, with the columns of `tidy`. The uncertainty
            comes from the delta method, or for a Bayesian fit from the draws. A monotone function
            of one parameter that has a profile interval takes that interval's image.

        Examples
        --------
        >>> res.derived(lambda p: jnp.exp(p["outcome", "educ"]) - 1)["estimate"].round(2).item()
        0.12
        """
        check_alpha(alpha)
        return derived.table(function, self._estimate, self._facts, alpha)

    def fixed_effects(self) -> pd.Series:
        """Return the effects that a formula names after ``|``, indexed by block, factor and level.

        An equation's first factor holds its intercept, and each other's first level is 0. An effect
        is infinite where the left side never varies, and NaN for a level with no row that is seen.
        A loaded result lacks those that `Results.save` left out, unless ``model=`` restored them.

        Examples
        --------
        >>> by_city = spsel.SampleSelection(selection, "log(wage) ~ educ | city", women).fit()
        >>> by_city.fixed_effects().index.tolist()
        [('outcome', 'city', 0), ('outcome', 'city', 1)]
        """
        effects = self._estimate.effects
        if effects is None:
            raise InputError(
                "This fit has no fixed effects. Write them as in 'y ~ x | firm + year'."
            )
        if not effects.levels:
            self._require_whole()
        index = ordered_index(effects.levels, ["block", "factor", "level"])
        return pd.Series(from_base_levels(effects), index, name="estimate")

    def _require_whole(self) -> None:
        """Raise an `InputError` if this result comes from a file that left out fixed effects."""
        if not self._withheld:
            return
        names = " and ".join(dict.fromkeys(name for _, name in self._withheld))
        way_out = "Fit again, and use save(path, effects=True)."
        if self.method != "bayes" and self._design is None:
            way_out = "Use spsel.load(path, model=model), which works them out again."
        elif self.method != "bayes":
            way_out = f"A new fit of the model did not give the saved estimates. {way_out}"
        raise InputError(
            f"This needs the effects of {names}, which the saved file leaves out, as they may tell "
            f"of single persons. {way_out}"
        )

    @property
    def _blocks(self) -> set[str]:
        """The blocks that were fitted, including any of which a saved file has kept nothing."""
        return self._estimate.blocks | {block for block, _ in self._withheld}

    @property
    def _fixed(self) -> list[Label]:
        """The parameters that ``fix=`` holds, and any tau that a fixed correlation settles."""
        held = [(block, term) for block, term, _ in self._estimate.settings.get("fix", [])]
        if not held:
            return []
        variances = zip(self._estimate.labels, np.diag(self._estimate.cov), strict=True)
        return [label for label, variance in variances if label in held or variance == 0]

    def check(self) -> pd.DataFrame:
        """Report whether the outcome's errors look as the model says. Every fit runs these checks.

        Returns
        -------
        DataFrame
            A row for each of ``serial`` (in a panel), ``tails``, ``skewness``, ``variance`` and
            ``curve``, which looks for the square of a regressor that the formula lacks. A posterior
            with unit means that spread has ``means`` too. The two-step adds
            ``normality``, the robust test that its correction needs no further term. With another
            ``degree`` or ``basis`` than the default, or ``by_period``, that is its only row.
            ``statistic`` is a z-score, and ``remedy`` says what to do if ``p_value`` is small.
            A probit, and a binary, ordered or count outcome, have fewer rows or none on a network,
            and with a lagged left side, an endogenous regressor or small levels.
        """
        checks = self._estimate.details.get("checks")
        if checks is None:
            raise InputError(
                "This result holds no checks: the fit failed, or was saved by a version that ran "
                "none. Fit the model again."
            )
        columns = ["statistic", "p_value", "remedy"]
        return pd.DataFrame(list(checks.values()), pd.Index(list(checks), name="check"), columns)

    def loo(self) -> LeaveOneOut:
        """Measure how well each row is predicted from the others: leave-one-out cross-validation.

        It needs a fit with ``log_likelihood=True``. `spsel.rank` compares several.

        Returns
        -------
        LeaveOneOut
            With ``elpd``, ``std_error``, ``p_loo``, ``pareto_k`` and ``pointwise``.
        """
        result = leave_one_out(self._estimate, self._facts, self._design)
        for alert in result.warnings:
            warnings.warn(alert, stacklevel=2)
        return result

    def test_no_selection(self) -> HypothesisTest:
        """Test that ``tau``, the covariance of selection's error with an outcome's, is zero.

        A switching regression has one for each regime, and ``by_period`` one for each period. All
        are tested, with the further coefficients that a ``degree`` brings.

        After ``"ml"`` this is the likelihood ratio test, unless the covariance is
        robust, as it is with clusters or sample weights, or random effects were integrated out.
        Otherwise it is the Wald test. Where ``tau`` has a profile interval, it is the test that
        goes with that interval.
        """
        names = series_in(self._estimate.settings).names
        labels = [role.error(name) for role in self._facts.outcomes for name in names]
        terms = [term for _, term in labels]
        when = " in every period" if self._estimate.periods else ""
        hypothesis = f"No selection ({' = '.join(terms)} = 0{when})"
        if any(role.error("correlation") in self._fixed for role in self._facts.outcomes):
            raise InputError("The correlation is fixed, so there is no test. Fit without fix=.")
        if self.method != "ml":
            return self._test_zero(labels, hypothesis, "tau")
        if len(labels) == 1 and labels[0] in profiles_of(self._estimate):
            return self._test_zero(labels, hypothesis, "tau")

        restricted_llf = self._estimate.details.get("llf_no_selection")
        if self.cov_type in ROBUST:
            note = "Wald, as the covariance is robust"
        elif self._estimate.settings.get("pooled") is False:
            note = "Wald"
        elif restricted_llf is None or self.llf is None:
            note = "Wald, as this result lacks the likelihood without selection; fit again for that"
        elif not self.converged:
            raise InputError("The fit found no maximum, so there is no test. Its warnings say why.")
        else:
            statistic = max(2 * (self.llf - restricted_llf), 0.0)
            name = "likelihood ratio"
            return HypothesisTest(hypothesis, statistic, len(terms), method=name, note=name)
        return replace(self._test_zero(labels, hypothesis, "tau"), note=note)

    def test_no_spatial_dependence(self) -> HypothesisTest:
        """Test that every ``rho`` is zero, by a Wald test."""
        subject = "rho (test_residual_dependence tests a fit without weights)"
        labels = [role.rho for role in self._facts.roles]
        return self._test_zero(labels, "No spatial dependence", subject)

    def test_no_correlated_effects(self) -> HypothesisTest:
        """Test that the Mundlak terms of all equations are zero, by a Wald test."""
        equations = self._facts.equations.items()
        labels = [(block, name) for block, equation in equations for name in equation.means]
        return self._test_zero(labels, "No correlated effects", "Mundlak terms")

    @property
    def _reference(self) -> Reference:
        """The distribution that this fit's tests refer to: normal, or Student's t."""
        return Reference.of(self._estimate.details)

    def _table(self) -> pd.DataFrame:
        """Return each parameter's estimate, standard error, statistic and p-value, by label."""
        return intervals.tests(self._estimate).set_axis(label_index(self._estimate.labels))

    def _test_zero(self, labels: list[Label], hypothesis: str, subject: str) -> HypothesisTest:
        """Test that those of the ``labels`` which the fit estimated freely are all zero.

        ``hypothesis`` names the test. ``subject`` names the parameters, for the error that is
        raised if the fit has none of them.
        """
        free = [
            label
            for common in labels
            for label in dict.fromkeys([common, *self._estimate.in_each_period(common)])
            if label in self._estimate.labels and label not in self._fixed
        ]
        if not free:
            raise InputError(f"There is nothing to test: this {self.method} fit has no {subject}.")
        return wald.linear_test(self._estimate, free, hypothesis=hypothesis)


def from_base_levels(effects: FittedEffects) -> np.ndarray:
    """Return the fixed effects, (levels,), in the normalisation that users see.

    In each equation the first factor holds the intercept. Every other factor is shifted so that
    its first finite level is 0, and the first factor takes up that shift. A level whose left side
    never varies is infinite.

    ``effects.levels`` holds each effect's block, factor and level. ``effects.certain`` is the sign
    of an infinite effect, and 0 for any other.
    """
    values = np.where(effects.certain != 0, np.copysign(np.inf, effects.certain), effects.values)
    blocks = np.array([block for block, _, _ in effects.levels])
    factors = np.array([factor for _, factor, _ in effects.levels])
    for block in dict.fromkeys(blocks):
        in_block = blocks == block
        in_first_factor, *in_other_factors = (
            in_block & (factors == name) for name in dict.fromkeys(factors[in_block])
        )
        for in_factor in in_other_factors:
            base = values[in_factor & np.isfinite(values)][:1].sum()  # 0 if none is finite
            values = values + base * (1.0 * in_first_factor - in_factor)
    return values


def label_index(labels: list[Label]) -> pd.MultiIndex:
    """Return a new index of block and term for these labels, in their order."""
    return _label_index(tuple(labels)).copy()


@functools.lru_cache(maxsize=16)  # a summary asks for it a dozen times
def _label_index(labels: tuple[Label, ...]) -> pd.MultiIndex:
    return ordered_index(labels, ["block", "term"])
