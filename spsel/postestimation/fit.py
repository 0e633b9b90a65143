"""What a fit says of its parameters. It needs no data, and every report starts from it."""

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
from spsel.postestimation import derived, intervals, wald
from spsel.postestimation.leave_one_out import LeaveOneOut, leave_one_out
from spsel.postestimation.likelihood_ratio import profiles_of
from spsel.postestimation.wald import HypothesisTest

DIAGNOSTICS = ["mean", "median", "sd", "hpd_lower", "hpd_upper", "mcse", "inefficiency", "ess"]
DIAGNOSTICS += ["geweke", "r_hat", "ac1", "ac2", "ac3", "ess_tail", "r_hat_rank"]
ROBUST = ("robust", "jackknife")  # covariances under which a likelihood ratio is not chi-squared


class Fit:
    """An estimate under its labels, with intervals and Wald tests: the base of `Results`."""

    _design: Design | None = None  # a `Results` has it, unless it was loaded without its model
    _withheld: tuple[Label, ...] = ()  # the factors that it lacks, if it was loaded from a file

    def __init__(self, estimate: Estimate, facts: Facts, method: str) -> None:
        self.method = method
        self._estimate = estimate
        self._facts = facts

    @property
    def params(self) -> pd.Series:
        """The estimates; for a Bayesian fit, posterior means."""
        return self._table()["estimate"]

    @property
    def bse(self) -> pd.Series:
        """Standard errors, or posterior standard deviations. NaN where none is valid."""
        return self._table()["std_error"]

    @property
    def tvalues(self) -> pd.Series:
        """``params / bse``, or beside a profile interval the likelihood ratio's signed root."""
        return self._table()["statistic"]

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of ``tvalues``: normal, or after a jackknife from Student's t."""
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
        """Further findings, such as both estimates of ``rho_outcome``."""
        return copy.deepcopy(dict(self._estimate.details))

    @property
    def warnings(self) -> tuple[SpselWarning, ...]:
        """The warnings that the data and the fit gave."""
        return self._estimate.alerts

    @property
    def converged(self) -> bool:
        """False if the fit gave a `ConvergenceWarning`."""
        return not any(isinstance(alert, ConvergenceWarning) for alert in self.warnings)

    @property
    def sampled(self) -> bool:
        """Whether the fit has ``draws``."""
        return self._estimate.draws is not None

    @property
    def draws(self) -> pd.DataFrame:
        """Posterior draws by chain and draw: of the first stage only, for a two-step.

        The frame is empty if nothing was sampled.
        """
        draws = self._estimate.draws
        chains, length, size = (0, 0, 0) if draws is None else draws.shape
        return pd.DataFrame(
            None if draws is None else draws.reshape(-1, size).copy(),
            index=pd.MultiIndex.from_product(
                [range(chains), range(length)], names=["chain", "draw"]
            ),
            columns=label_index(self._estimate.draw_labels),
        )

    @property
    def diagnostics(self) -> pd.DataFrame:
        """Chain diagnostics, with a row for each sampled parameter, and so perhaps none."""
        table = self._estimate.diagnostics
        if table is None:
            return pd.DataFrame(index=label_index([]), columns=DIAGNOSTICS, dtype=float)
        return table.set_axis(label_index(list(table.index))).copy()

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of ``params``."""
        index = label_index(self._estimate.labels)
        return pd.DataFrame(self._estimate.cov, index=index, columns=index, copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals at level ``1 - alpha``, in the columns ``lower`` and ``upper``.

        A Bayesian fit gives equal-tailed posterior intervals. Others give Wald intervals, built
        for a bounded parameter on a scale that keeps them within its range, or profile intervals
        for the parameters whose likelihood is far from a parabola.
        """
        limits = intervals.limits(self._estimate, self._facts, alpha)
        return pd.DataFrame(limits, label_index(self._estimate.labels), ["lower", "upper"])

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row for each parameter.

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
        """The labels of a term that has several columns, such as a category; else the name."""
        equations = self._facts.equations.items()
        terms = {
            (block, term): names for block, own in equations for term, names in own.terms.items()
        }
        if not any(name in (label, label[1], "[{}]{}".format(*label)) for label in terms):
            return name
        label = list(terms)[position_of(name, list(terms))]
        return [(label[0], column) for column in terms[label]]

    @double_precision
    def derived(self, function: Callable[[Any], Any], alpha: float = 0.05) -> pd.DataFrame:
        """A function of the parameters, with its uncertainty: Stata's ``nlcom``.

        Parameters
        ----------
        function : callable
            It takes the parameters, by the names that `wald_test` takes, and uses ``jax.numpy``.
            It may give a number, several, or a dict of them.
        alpha : float

        Returns
        -------
        DataFrame
            Like `tidy`: by the delta method, or for a Bayesian fit from the draws. A monotone
            function of one parameter that has a profile interval takes that interval's image.

        Examples
        --------
        >>> res.derived(lambda p: jnp.exp(p["outcome", "educ"]) - 1)["estimate"].round(2).item()
        0.12
        """
        check_alpha(alpha)
        return derived.table(function, self._estimate, self._facts, alpha)

    def fixed_effects(self) -> pd.Series:
        """The effects that a formula names after ``|``, indexed by block, factor and level.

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
        """Refuse what needs the factors that a saved file left out."""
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
        """Those that were fitted, even if a saved file has left out all that they have."""
        return self._estimate.blocks | {block for block, _ in self._withheld}

    @property
    def _fixed(self) -> list[Label]:
        """The parameters that ``fix=`` holds, and any tau that a fixed correlation settles."""
        given = [(block, term) for block, term, _ in self._estimate.settings.get("fix", [])]
        pairs = zip(self._estimate.labels, np.diag(self._estimate.cov), strict=True)
        return given and [label for label, variance in pairs if label in given or variance == 0]

    def check(self) -> pd.DataFrame:
        """Whether the outcome's errors look as the model says. Every fit runs these checks.

        Returns
        -------
        DataFrame
            A row for each of ``serial`` (in a panel), ``tails``, ``skewness`` and ``variance``,
            and for a posterior with unit means that spread, ``means``.
            ``statistic`` is a z-score, and ``remedy`` says what to do if ``p_value`` is small.
            The frame has no rows for a probit, or for a binary, ordered or count outcome.
        """
        if (checks := self._estimate.details.get("checks")) is None:
            raise InputError(
                "This result holds no checks: the fit failed, or was saved by a version that ran "
                "none. Fit the model again."
            )
        columns = ["statistic", "p_value", "remedy"]
        return pd.DataFrame(list(checks.values()), pd.Index(list(checks), name="check"), columns)

    def loo(self) -> LeaveOneOut:
        """How well each row is predicted from all the others, by leave-one-out cross-validation.

        It needs a fit with ``log_likelihood=True``. `spsel.rank` compares several.

        Returns
        -------
        LeaveOneOut
            With ``elpd``, ``std_error``, ``p_loo``, ``pareto_k`` and ``pointwise``.
        """
        found = leave_one_out(self._estimate, self._facts, self._design)
        for alert in found.warnings:
            warnings.warn(alert, stacklevel=2)
        return found

    def test_no_selection(self) -> HypothesisTest:
        """Test that ``tau``, the covariance of selection's error with an outcome's, is zero.

        A switching regression has one for each regime, and both are tested. After ``"ml"`` this is
        the likelihood ratio test, unless the covariance is robust, as it is with clusters or sample
        weights. Otherwise it is the Wald test. Where ``tau`` has a profile interval, it is the test
        that goes with that interval.
        """
        labels = [role.error("tau") for role in self._facts.outcomes]
        terms = [term for _, term in labels]
        hypothesis = f"No selection ({' = '.join(terms)} = 0)"
        if any(role.error("correlation") in self._fixed for role in self._facts.outcomes):
            raise InputError("The correlation is fixed, so there is no test. Fit without fix=.")
        if self.method != "ml":
            return self._test_zero(labels, hypothesis, "tau")
        if len(labels) == 1 and labels[0] in profiles_of(self._estimate):
            return self._test_zero(labels, hypothesis, "tau")
        restricted = self._estimate.details.get("llf_no_selection")
        if self.cov_type in ROBUST:
            note = "Wald, as the covariance is robust"
        elif restricted is None or self.llf is None:
            note = "Wald, as this result lacks the likelihood without selection; fit again for that"
        elif not self.converged:
            raise InputError("The fit found no maximum, so there is no test. Its warnings say why.")
        else:
            statistic = max(2 * (self.llf - restricted), 0.0)
            name = "likelihood ratio"
            return HypothesisTest(hypothesis, statistic, len(terms), method=name, note=name)
        return replace(self._test_zero(labels, hypothesis, "tau"), note=note)

    def test_no_spatial_dependence(self) -> HypothesisTest:
        """Wald test that every ``rho`` is zero."""
        lack = "rho (test_residual_dependence tests a fit without weights)"
        labels = [role.rho for role in self._facts.roles]
        return self._test_zero(labels, "No spatial dependence", lack)

    def test_no_correlated_effects(self) -> HypothesisTest:
        """Wald test that the Mundlak terms of all equations are zero."""
        equations = self._facts.equations.items()
        labels = [(block, name) for block, equation in equations for name in equation.means]
        return self._test_zero(labels, "No correlated effects", "Mundlak terms")

    @property
    def _reference(self) -> Reference:
        return Reference.of(self._estimate.details)

    def _table(self) -> pd.DataFrame:
        return intervals.tests(self._estimate).set_axis(label_index(self._estimate.labels))

    def _test_zero(self, labels: list[Label], hypothesis: str, lack: str) -> HypothesisTest:
        present = [x for x in labels if x in self._estimate.labels and x not in self._fixed]
        if not present:
            raise InputError(f"There is nothing to test: this {self.method} fit has no {lack}.")
        return wald.linear_test(self._estimate, present, hypothesis=hypothesis)


def from_base_levels(effects: FittedEffects) -> np.ndarray:
    """The values when an equation's first factor holds its intercept, and the others start at 0."""
    values = np.where(effects.certain != 0, np.copysign(np.inf, effects.certain), effects.values)
    blocks = np.array([level[0] for level in effects.levels])
    factors = np.array([level[1] for level in effects.levels])
    for block in dict.fromkeys(blocks):
        in_block = blocks == block
        first, *others = (in_block & (factors == name) for name in dict.fromkeys(factors[in_block]))
        for levels in others:
            base = values[levels & np.isfinite(values)][:1].sum()
            values = values + base * (1.0 * first - levels)
    return values


def label_index(labels: list[Label]) -> pd.MultiIndex:
    return _label_index(tuple(labels)).copy()


@functools.lru_cache(maxsize=16)  # a summary asks for it a dozen times
def _label_index(labels: tuple[Label, ...]) -> pd.MultiIndex:
    return ordered_index(labels, ["block", "term"])
