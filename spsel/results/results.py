"""`Results`, the class that every fit returns.

`Fit`, its base, has what needs only the estimates. This class adds predictions and effects, which
need the data, and figures, exports and saving. It hands the work to `postestimation` and `report`.

The *design* is the model's equations with their data, and its `Facts` describe it without the data.
A `Predictor` joins the estimate to the design, and a `Request` is all that it takes to fit again.
The *indicator* is the left side of selection, and a row's *state* is its value there. *Excluded*
regressors are those that only selection has, and the *correction* is what selection adds to the
outcome's mean. A parameter's *profile* is its likelihood ratio statistic at several values. A
*factor* is a column with a fixed effect or a dummy for each of its values, or *levels*.
"""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import replace
from functools import partial, wraps
from typing import TYPE_CHECKING, Any, Concatenate, ParamSpec, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from spsel._utils import devices
from spsel._utils.checks import check_alpha, check_count
from spsel._utils.exceptions import InputError
from spsel._utils.precision import double_precision
from spsel.design.description import Facts, describe
from spsel.design.design import Design
from spsel.design.roles import Label
from spsel.estimators.covariances.levels import LevelCovariance
from spsel.estimators.estimate import Estimate
from spsel.fitting import Request, saved_request
from spsel.io.frames import split
from spsel.io.writing import PathLike, deliver
from spsel.postestimation import (
    dependence,
    heterogeneity,
    instrumental,
    intervals,
    marginal_effects,
    overlap,
    policy,
    sensitivity,
    treatment_effects,
)
from spsel.postestimation.fit import ROBUST, Fit, label_index
from spsel.postestimation.likelihood_ratio import profiles_of
from spsel.postestimation.prediction import Predictor
from spsel.postestimation.wald import HypothesisTest
from spsel.report import (
    coefficient_plot,
    comparison_footer,
    effect_plots,
    export,
    interop,
    network_plot,
    plots,
    summary,
)
from spsel.report.compared_fits import Names
from spsel.report.effects_frame import presented
from spsel.report.sensitivity import Sensitivity, likelihood_profile
from spsel.report.typesetting import Table
from spsel.results import file_format, withholding
from spsel.results.file_format import FileOrigin

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DRAWS = 1000  # of a posterior, for predictions and effects
# What each row of `Results.identification` means, by the start of its name.
MEANINGS = {
    "excluded_f": "how strongly the excluded regressors move selection",
    "shape_share": "the share of the correction that rests on the normal shape alone",
    "correction_vif": "how nearly the outcome's regressors repeat the correction",
    "overidentification": "test that the excluded regressors agree: chi-squared, or F beside t",
    "instrument_f": "how strongly its instruments move the endogenous regressor",
}


P = ParamSpec("P")
R = TypeVar("R")


def _computing(
    method: Callable[Concatenate["Results", P], R],
) -> Callable[Concatenate["Results", P], R]:
    """Make a method run in double precision, on the kind of device that the fit ran on.

    A result that was saved where there was another kind runs on the CPU.
    """

    @wraps(method)
    def on_device(results: "Results", /, *args: P.args, **kwargs: P.kwargs) -> R:
        """Call the method on the fit's kind of device, if this machine has one."""
        fitted_on = results._estimate.settings.get("device")
        asked = fitted_on if fitted_on and devices.is_present(fitted_on) else None
        with devices.running_on(devices.choose(asked, sampled_rows=0)):
            return method(results, *args, **kwargs)

    return double_precision(on_device)


class Results(Fit):
    """The results of a fit, with one interface for every model and method.

    ``fit`` and `spsel.load` return these. Parameters are indexed by block (``"selection"``,
    ``"outcome"`` or a switching regression's ``"outcome_0"`` and ``"outcome_1"``, ``"spatial"``,
    ``"error"``) and term. A parameter that the method lacks is left out.

    Attributes
    ----------
    method : str
        The method that was fitted.

    Examples
    --------
    >>> res.method, res.nobs, res.converged
    ('ml', 753, True)
    >>> res.params["outcome"].round(2).to_dict()["educ"]
    0.11
    """

    def __init__(
        self,
        estimate: Estimate,
        design: Design | Facts,
        method: str,
        request: Request | None = None,
        origin: FileOrigin | None = None,
    ) -> None:
        """Wrap an estimate. Users get results from ``fit`` or `spsel.load` instead.

        ``design`` is only its `Facts` for a file that was loaded without its model. ``request`` is
        what was fitted, and ``origin`` describes the file that the result came from, if any.
        """
        facts = describe(design) if isinstance(design, Design) else design
        super().__init__(estimate, facts, method)
        self._design = design if isinstance(design, Design) else None
        self._predictors: dict[tuple[int, str], Predictor] = {}
        self._request = request
        self._origin = origin or FileOrigin()
        self._withheld = self._origin.withheld

    def summary(self, alpha: float = 0.05) -> Table:
        """Return a table of the estimates, counts, test of no selection, diagnostics and warnings.

        Where no coefficient is the treatment's effect, the average effects come first.
        Print it, or call its ``as_text()``, ``as_html()`` or ``as_latex()``.
        """
        return summary.summarize(self, self._facts, alpha)

    @_computing
    def conf_int(
        self, alpha: float = 0.05, method: str | None = None, terms: plots.TermNames = None
    ) -> pd.DataFrame:
        """Return intervals at level ``1 - alpha``, in the columns ``lower`` and ``upper``.

        Parameters
        ----------
        alpha : float
            The default, 0.05, gives 95% intervals.
        method : {"wald", "profile"}, optional
            The default is the interval that the summary and every other table show. That is
            Wald's, except for the parameters that ``"ml"`` profiles under a weak instrument.
            Wald intervals are built for a bounded parameter on a scale that keeps them within its
            range; a Bayesian fit gives equal-tailed posterior intervals instead. After ``"ml"``,
            profile intervals hold the values that the likelihood ratio does not reject. They stay
            right where the instrument is weak.
        terms : name or list of names, optional
            Single parameters, each named as in `wald_test`. The default is all.

        Examples
        --------
        >>> res.conf_int(method="profile", terms="correlation").columns.tolist()
        ['lower', 'upper']
        """
        check_alpha(alpha)
        labels = self._estimate.labels
        places = plots.positions(labels if terms is None else terms, labels)

        if method is None:
            limits = intervals.limits(self._estimate, self._facts, alpha)
        elif method == "wald":
            limits = intervals.wald_limits(self._estimate, self._facts, alpha)
        elif method == "profile" and self.method == "ml":
            profiled = self._with_profiles([labels[j] for j in places])
            limits = intervals.limits(profiled, self._facts, alpha)
        else:
            raise InputError(
                f"method must be 'wald', or after fit('ml') 'profile', or left out. Got "
                f"{method!r} after {self.method!r}."
            )
        return pd.DataFrame(limits, label_index(labels), ["lower", "upper"]).iloc[places]

    def _with_profiles(self, labels: list[Label]) -> Estimate:
        """Return the estimate with these parameters' profiles, fitting again if it lacks any."""
        from spsel.estimators.profiles import with_profiles  # slow to load

        if not self.converged:
            raise InputError(
                "The fit found no maximum, so there is no profile. Its warnings say why."
            )
        missing = [label for label in labels if label not in profiles_of(self._estimate)]
        if not missing:
            return self._estimate
        estimate = replace(self._estimate, profiler=self._again().estimate().profiler)
        return with_profiles(estimate, missing)

    @_computing
    def identification(self) -> pd.DataFrame:
        """Report how well the excluded regressors identify the correction.

        Returns
        -------
        DataFrame
            The ``statistic``, ``p_value`` and ``meaning`` of ``excluded_f``, ``shape_share`` and
            ``correction_vif``. With two excluded terms or more it adds ``overidentification``, for
            which it fits the model again; and an ``instrument_f`` for each endogenous regressor.

        Examples
        --------
        >>> res.identification().index.tolist()
        ['excluded_f', 'shape_share', 'correction_vif', 'overidentification']
        """
        statistics = dict(self._estimate.details.get("identification", {}))
        if not statistics:
            raise InputError(
                "This result has no correction for selection to judge: it has no outcome or no "
                "selection equation, it failed, or an earlier version saved it. Fit it again."
            )
        if self._design is not None and "selection" in self._blocks:
            test = sensitivity.overidentification(self._again(), self._estimate)
            if test:
                statistics["overidentification"] = test

        meanings = (
            next(meaning for start, meaning in MEANINGS.items() if name.startswith(start))
            for name in statistics
        )
        table = pd.DataFrame(
            [*statistics.values()], list(statistics), ["statistic", "p_value"], float
        )
        return table.assign(meaning=list(meanings))

    @_computing
    def instrumental(self, alpha: float = 0.05) -> pd.Series:
        """Estimate the treatment's effect by two-stage least squares, which needs no normality.

        The excluded regressors are the instruments. The rows, weights, controls, fixed effects and
        fixed coefficients are the fit's. The standard error is the jackknife's of the fit's
        clusters or groups, or else robust within units and between near ones.

        Returns
        -------
        Series
            ``estimate``, ``std_error``, and the Anderson-Rubin limits ``lower`` and ``upper``,
            which are right however weak the instruments are, and may be infinite.
            ``attrs["first_stage_f"]`` is the robust F of the linear first stage. `compare` and
            `plot_coefficients` take the result beside fits.

        Examples
        --------
        >>> treated.instrumental().index.tolist()
        ['estimate', 'std_error', 'lower', 'upper']
        """
        check_alpha(alpha)
        result = instrumental.two_stage(self._again().design, self._estimate, alpha)
        # This is what lets `compare` and `plot_coefficients` show the result beside fits.
        result.attrs["lone"] = comparison_footer.of_instrumental(self, result, alpha)
        return result

    @_computing
    def sensitivity(
        self,
        over: str = "correlation",
        values: ArrayLike | None = None,
        of: str | tuple[str, str] | None = None,
        *,
        alpha: float = 0.05,
        progress: bool | None = None,
    ) -> Sensitivity:
        """Show how an estimate changes with an assumption that the data can hardly test.

        The model is fitted again with the assumed quantity held at each of ``values``.

        Parameters
        ----------
        over : str
            The errors' ``"correlation"``, or in a switching regression one regime's, such as
            ``"correlation_1"``. The name of an excluded regressor varies its direct effect on the
            outcome instead.
        values : sequence of float, optional
            The default is 19 values: from -0.9 to 0.9 for a correlation.
        of : name, optional
            A term of the outcome, any parameter, or a row of `treatment_effects`. The default is
            the average treatment effect, or under sample selection the outcome's first slope.
        alpha : float
            The intervals are at level ``1 - alpha``.
        progress : bool, optional
            Whether to show progress.

        Returns
        -------
        Sensitivity
            With ``table``, ``breakdown`` and ``plot()``. Its text is a sentence.

        Examples
        --------
        >>> curve = res.sensitivity(of="educ")
        >>> len(curve.table), curve.breakdown
        (19, None)
        """
        check_alpha(alpha)
        self._require_whole()
        curve = sensitivity.curve(self._again(), self._estimate, over, values, of, alpha, progress)
        return Sensitivity(curve, alpha)

    @_computing
    def test_residual_dependence(
        self, w: object, *, replications: int = 999, seed: int = 0
    ) -> pd.DataFrame:
        """Test the residuals of a fit without weights for spatial dependence.

        Parameters
        ----------
        w : Weights
            The network to test along. Anything else that a model takes as ``w`` serves too.
        replications : int
            The number of wild bootstrap draws. The smallest p-value is ``2 / (replications + 1)``.
        seed : int
            The seed of the bootstrap.

        Returns
        -------
        DataFrame
            For each equation, Moran's I (``moran_i``), its mean (``expected``) and ``std_error``
            under independence between units, and a two-sided ``p_value``.
        """
        if "spatial" in self.params.index:
            raise InputError(
                "This fit has spatial errors already, or a lag. Use test_no_spatial_dependence(), "
                "or fit the model without weights."
            )
        return dependence.residual_test(self._predictor(), w, replications, seed)

    @_computing
    def predict(
        self, data: object = None, *, draws: int = DRAWS, scale: str = "formula"
    ) -> pd.DataFrame:
        """Predict the probability of selection and the outcome, for the fitted rows or others.

        Parameters
        ----------
        data : DataFrame, optional
            Without a network, any rows: what needs a missing value is NaN, and a unit's means
            and lags also use its fitted rows in other periods. With a network, the fitted units
            and periods, in any order, with changed regressors. Rows outside a subset may be
            changed too, and get no prediction.
        draws : int
            How many posterior draws a Bayesian fit averages over.
        scale : {"formula", "levels"}
            ``"levels"`` undoes a ``log`` on the outcome's left side, allowing for its variance.

        Returns
        -------
        DataFrame
            It has the data's index and order. Its columns are those of ``probability``,
            ``outcome``, ``outcome_selected``, ``outcome_unselected`` and ``linear`` that the fit
            has. ``outcome_selected`` and ``outcome_unselected`` condition on the row's own state.
            ``linear`` is the outcome's mean at the observed treatment with no correction, Stata's
            ``xb``; for a binary outcome it is the index, and the others are probabilities.

            A switching regression adds the potential outcomes ``outcome_0`` and ``outcome_1``, and
            ``counterfactual``: the outcome of the other regime, given the row's state. Sample
            selection adds ``outcome_or_zero``, which counts 0 for the unselected. An ordered left
            side has a column for each category, as in ``probability[2]``. With an ordered
            treatment, ``outcome_given_state`` conditions on the row's own level.

            Where neighbours' treatment is in the outcome, it is that of ``data``, or else as
            observed: it does not respond to changed regressors.
        """
        return self._predictor(draws, scale).predict(data)

    @_computing
    def residuals(self, *, draws: int = DRAWS) -> pd.DataFrame:
        """Return each row's residuals, under the data's index.

        ``selection`` is the indicator less its probability. ``outcome`` is the outcome less its
        expectation given the indicator, and NaN where it is not seen.
        """
        predictor = self._predictor(draws)
        return predictor.in_user_order(predictor.residuals())

    @_computing
    def marginal_effects(
        self,
        variables: marginal_effects.Variables = None,
        *,
        on: str | Iterable[str] | None = None,
        proportional: bool = False,
        alpha: float = 0.05,
        draws: int = DRAWS,
        scale: str = "formula",
    ) -> pd.DataFrame:
        """Return average marginal effects, with delta-method or posterior intervals.

        Parameters
        ----------
        variables : str, list or mapping, optional
            Columns of the data; by default all regressors but the unit and the period.
            Indicators and categories get discrete changes, and other variables derivatives. A
            mapping gives a variable two values to compare, as in ``{"age": (30, 40)}``.
        on : str or list, optional
            Columns of `predict`. The default is ``probability`` and ``outcome``.
        proportional : bool
            Take derivatives in the logarithm of each continuous variable: divided by 100, they
            are the effects of a rise by 1%.
        alpha : float
            The intervals are at level ``1 - alpha``.
        draws : int
            How many posterior draws a Bayesian fit uses.
        scale : {"formula", "levels"}
            As in `predict`.

        Returns
        -------
        DataFrame
            Indexed by ``on``, ``variable`` and ``effect``. For a change in every period,
            ``direct`` is the effect of a unit's own change, ``total`` that of everybody's, and
            ``spillover`` the difference. ``within`` changes one row, and holds the unit means,
            group means and first values fixed. A plain cross-section prints one of these. Where
            neighbours' treatment is in the outcome it stays as observed, and only a row's own
            responds; ``policy`` is then the total effect once their take-up responds too.
        """
        check_alpha(alpha)
        predictor = self._predictor(draws, scale)
        table = marginal_effects.average(predictor, variables, on, proportional, alpha)
        design = predictor.design
        has_means = design.index.is_panel or design.groups is not None
        has_one_effect = not (has_means or design.system.is_linked)
        return presented(table, self.warnings, has_one_effect)

    @_computing
    def treatment_effects(
        self,
        by: Hashable | None = None,
        *,
        alpha: float = 0.05,
        draws: int = DRAWS,
        scale: str = "formula",
    ) -> pd.DataFrame:
        """Return the treatment's average effects; for a binary outcome, on its probability.

        Parameters
        ----------
        by : str, optional
            A column to group the rows by, or ``"since"`` for the periods since adoption.
        alpha : float
            The intervals are at level ``1 - alpha``.
        draws : int
            How many posterior draws to use. An effect that is linear in the parameters uses all.
        scale : {"formula", "levels"}
            As in `predict`.

        Returns
        -------
        DataFrame
            The effect of a row's own treatment, with the others' as observed, on all rows
            (``ATE``), the treated (``ATT``) and the untreated (``ATU``). Where neighbours'
            treatment is in the outcome, ``total`` compares treating everybody with treating
            nobody, and ``spillover`` is that less ``ATE``. ``rows`` counts those averaged. A
            dynamic model adds ``long_run``. An ordered treatment has these for each ``contrast``,
            and an ordered outcome for each ``category``. Unless the effect is a sum of
            coefficients, ``extrapolated`` is the share of its weight outside the `overlap`.
        """
        check_alpha(alpha)
        check_count(draws, "draws", 2)
        if any(self._facts.indicator in name for _, name in self._withheld if ":" in name):
            self._require_whole()  # the effect differs between the levels that were left out
        predictor = partial(self._predictor, draws, scale)
        table = treatment_effects.average(self._estimate, self._data(), predictor, by, alpha, scale)
        return presented(table, self.warnings)

    @_computing
    def mte(
        self, p: ArrayLike | None = None, *, alpha: float = 0.05, draws: int = DRAWS
    ) -> pd.DataFrame:
        """Return the marginal treatment effect, averaged over the rows' regressors.

        Parameters
        ----------
        p : float or sequence of float, optional
            Quantiles of the unobserved resistance to treatment: at ``p``, a row is indifferent if
            its probability of treatment is ``p``. The default is 0.05, 0.10, ..., 0.95.
        alpha : float
            The intervals are at level ``1 - alpha``.
        draws : int
            How many posterior draws a Bayesian fit uses.

        Returns
        -------
        DataFrame
            Indexed by ``p``. It is flat for a `TreatmentSelection` with a continuous outcome.
            In a switching regression it may bend after a two-step with a ``degree`` above 1.
            Unless it is flat, ``extrapolated`` is 1 where ``p`` lies outside the `overlap`.
        """
        check_alpha(alpha)
        table = treatment_effects.marginal(self._data(), partial(self._predictor, draws), p, alpha)
        return presented(table, self.warnings)

    @_computing
    def overlap(self, *, draws: int = DRAWS) -> pd.Series:
        """Report the propensities that both states show, and how much each effect extrapolates.

        A row's propensity is its probability of selection. The data tell the marginal effect only
        at propensities that both states have. Elsewhere it follows from the model's shape.

        Returns
        -------
        Series
            ``lower`` and ``upper`` bound those propensities. Each state has five rows at or beyond
            either limit, or a quarter of its rows if that is fewer. For a treatment, ``ATE``,
            ``ATT`` and ``ATU`` are the shares of these effects' weights on `mte` that lie outside.
            ``attrs["rows_outside"]`` is the share of rows whose own propensity does.

        Examples
        --------
        >>> treated.overlap().index.tolist()
        ['lower', 'upper', 'ATE', 'ATT', 'ATU']
        """
        return overlap.table(self._predictor(draws))

    @_computing
    def policy_effect(
        self, changed: object, *, alpha: float = 0.05, draws: int = DRAWS, scale: str = "formula"
    ) -> pd.DataFrame:
        """Return the effect of a policy that changes who takes up the treatment.

        Parameters
        ----------
        changed : DataFrame
            The fitted table, with other values of some regressors of selection. The means of units
            and groups stay as they were fitted.
        alpha : float
            The intervals are at level ``1 - alpha``.
        draws : int
            How many posterior draws a Bayesian fit uses.
        scale : {"formula", "levels"}
            As in `predict`.

        Returns
        -------
        DataFrame
            ``take_up`` is the change in the share that is treated, ``outcome`` the change in the
            mean outcome, and ``per_entrant`` their ratio: the policy-relevant treatment effect.
            Where neighbours' treatment is in the outcome, it responds too. ``extrapolated`` is the
            share of the rows' moves in propensity that lies outside the `overlap`.
        """
        check_alpha(alpha)
        table = policy.effect(self._predictor(draws, scale), changed, alpha)
        return presented(table, self.warnings)

    @_computing
    def test_no_heterogeneity(self, kind: str = "unobserved") -> HypothesisTest:
        """Test that the treatment's effect in a switching regression is the same for all rows.

        Parameters
        ----------
        kind : {"unobserved", "observed"}
            The first tests that `mte` is flat, so that rows do not select on their gains. The
            second tests that the regimes have the same slopes. It does not compare fixed effects,
            and needs the same columns in all regimes.
        """
        if kind not in ("unobserved", "observed"):
            raise InputError(f"kind must be 'unobserved' or 'observed', not {kind!r}.")
        if self._facts.kind != "switching":
            raise InputError(
                "A test of heterogeneity compares the regimes of a SwitchingRegression. In a "
                "TreatmentSelection, test the treatment's interactions with wald_test()."
            )
        if kind == "observed":
            return heterogeneity.observed(self._estimate, self._facts)
        return heterogeneity.unobserved(self._estimate, self._predictor())

    def plot_coefficients(
        self, terms: plots.TermNames = None, *, alpha: float = 0.05, labels: Names | None = None
    ) -> "Figure":
        """Draw the estimates and their intervals.

        The arguments are as in `spsel.plot_coefficients`, which draws several fits together.
        """
        return coefficient_plot.draw({self.method: self}, terms, alpha, labels or {})

    def plot_treatment_effects(
        self, by: Hashable | None = None, *, alpha: float = 0.05
    ) -> "Figure":
        """Draw the rows of `treatment_effects`, with their intervals."""
        table = self.treatment_effects(by, alpha=alpha)
        return effect_plots.averages(table, self._data(), alpha, self.converged)

    @_computing
    def plot_mte(self, *, alpha: float = 0.05) -> "Figure":
        """Draw `mte` with pointwise intervals, above the propensities of both states.

        The figure is shaded outside their `overlap`, since the curve is extrapolated there.
        """
        table = self.mte(effect_plots.MARGINS, alpha=alpha)
        average = self.treatment_effects().loc["ATE", "estimate"]
        common = overlap.of(self._predictor())
        return effect_plots.margins(table, average, common, self._data(), alpha, self.converged)

    def plot_trace(self, terms: plots.TermNames = None) -> "Figure":
        """Draw each chain's trace and density, for the parameters in ``terms``.

        The default is all that were sampled. If they are more than 40, it leaves out the
        coefficients of selection and of the outcomes, except the treatment's.
        """
        return plots.trace(self._posterior(), terms, self._facts.indicator)

    def plot_profile(self, over: str | None = None) -> "Figure":
        """Draw the profile of the fit's criterion.

        After ``"ml"`` this is the log-likelihood over the ``"correlation"``; in a switching
        regression, ``over`` may name one regime's. Without ``over``, the two-step and ``"nlls"``
        draw the sum of squared residuals against ``rho_outcome``, with its estimates.
        """
        if over is None and self.method != "ml":
            return plots.profile(self)
        return likelihood_profile(self, over)

    @_computing
    def plot_residuals(self) -> "Figure":
        """Draw the outcome's residuals against normal quantiles, and their size against the fit.

        Each residual is its row's quantile, given the indicator, on the normal scale. So the points
        follow the line if the errors are normal with equal variances, however strong selection is.
        A model with ``errors`` is drawn against the same line.
        """
        from spsel.checks.residuals import Residuals

        design = self._data()
        self._require_whole()
        if design.system.outcome is None:
            raise InputError("A probit has no outcome to plot. Use plot_probabilities().")
        if not np.isfinite(self._estimate.values).all():
            raise InputError("The fit failed and has no estimates to use. Its warnings say why.")
        residuals = Residuals(self._estimate, design)
        seen = design.system.observed
        response = self._facts.equations[design.system.outcome.name].response
        return plots.residuals(residuals.normal(seen), residuals.fitted[seen], response)

    @_computing
    def plot_probabilities(self, by: Hashable | None = None) -> "Figure":
        """Draw the predicted probabilities of selection.

        The default is a histogram for each observed state. ``by`` names a column, and compares the
        probabilities in each of its groups with the share that is selected.
        """
        if "selection" not in self._estimate.blocks:
            raise InputError(f"A {self.method} fit has no selection equation, so no probabilities.")
        design = self._data()
        probability = self._predictor().probability()
        if by is None:
            return plots.overlap(probability, design.system.selected, design.system.indicator)
        groups = split(design.source.data, by, plots.MOST_GROUPS)
        return plots.by_group(probability, design.system.selected, by, groups)

    @_computing
    def plot_network(
        self,
        x: Hashable | None = None,
        y: Hashable | None = None,
        *,
        period: Hashable | None = None,
        equation: str = "selection",
        color: Hashable | None = None,
    ) -> "Figure":
        """Draw one period's links and units, as a map if their places are known.

        Parameters
        ----------
        x, y : str, optional
            Columns of coordinates. The default is the places that the weights were made from,
            else the data's geometry, else a layout by distance along the links.
        period : optional
            The period to draw. The default is the first.
        equation : {"selection", "outcome"}
            Whose weights to draw.
        color : str, optional
            ``"residual"`` (the outcome's, if there is one), ``"probability"``, ``"effect"`` (of
            a row's own treatment, given its state) or a column of numbers. The default shows who
            is selected.
        """
        design = self._data()
        shading = network_plot.shading(color, self._estimate, design, self._predictor)
        return network_plot.draw(design, x, y, period, equation, shading)

    def save(self, path: PathLike, effects: bool | None = None) -> None:
        """Write all but the data to a file (``.spsel`` by convention) that `spsel.load` reads.

        Parameters
        ----------
        path : str or path
        effects : bool, optional
            By default the file says nothing of single persons. It leaves out the labels and values
            of fixed effects whose factor has a level of under 10 rows, a term with ten or more
            dummies that small, and the rows and units that warnings name. The two-step and
            ``"ml"`` work those effects out again in ``load(path, model=model)``; a posterior then
            cannot predict. A pointwise log-likelihood is kept, if the fit was asked for one.
            ``True`` keeps everything. ``False`` also leaves out all other fixed effects, and the
            pointwise log-likelihood.
        """
        if not (effects is None or isinstance(effects, bool | np.bool_)):
            raise InputError(f"effects must be True, False or left out, not {effects!r}.")
        estimate = self._estimate
        facts = self._facts
        personal = self._personal_factors()

        withheld = list(self._withheld)
        if not effects:
            factors = personal + ([] if effects is None else withholding.absorbed_factors(facts))
            withheld += [(block, name) for block, name in factors if block in estimate.blocks]
            estimate = withholding.estimate_without(estimate, facts, withheld)
        if effects is not None and not effects:
            estimate = replace(estimate, log_likelihood=None)
        facts = withholding.facts_without(facts, withheld + ([] if effects else personal))

        origin = FileOrigin(self._origin.version, personal, tuple(dict.fromkeys(withheld)))
        file_format.write(path, estimate, facts, self.method, origin)

    def _personal_factors(self) -> list[Label]:
        """Return the factors whose small levels could tell of single persons."""
        if self._origin.personal is not None:
            return self._origin.personal
        if self._design is None:
            return withholding.personal_by_average(self._facts)
        return withholding.personal_factors(self._design, self._facts)

    def to_csv(self, path: PathLike | None = None, *, alpha: float = 0.05) -> str | None:
        """Write `tidy` as CSV, or return the text if there is no path."""
        return deliver(export.csv_text(self.tidy(alpha)), path)

    def to_json(self, path: PathLike | None = None, *, alpha: float = 0.05) -> str | None:
        """Write all but the draws as JSON, or return the text if there is no path."""
        return deliver(export.json_text(self, self._facts, alpha), path)

    def to_latex(self, path: PathLike | None = None, *, alpha: float = 0.05) -> str | None:
        """Write the summary as a LaTeX table, or return the text if there is no path."""
        return deliver(self.summary(alpha).as_latex() + "\n", path)

    def to_arviz(self, *, log_likelihood: bool = True) -> Any:
        """Return the draws as an ``InferenceData`` for ArviZ 0.x, or a ``DataTree`` for 1.x.

        A pointwise log-likelihood is kept for about 1,000 draws, and ArviZ needs the posterior at
        the same ones. ``log_likelihood=False`` leaves it out, and gives every draw.
        """
        return interop.to_arviz(self._posterior(), self, log_likelihood)

    def to_list(self) -> list[interop.TableColumn]:
        """Return the fit in the form that ``maketables.ETable`` reads, which calls this itself."""
        return [interop.TableColumn(self, self._facts)]

    def __getstate__(self) -> dict[str, object]:
        """Return what is pickled: all but the cached predictor and the request that was fitted."""
        return self.__dict__ | {"_predictors": {}, "_request": None}

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def _data(self) -> Design:
        """Return the design, or refuse if the result was loaded without its model."""
        if self._design is None:
            raise InputError(
                "This needs the data, which a saved file does not hold. Build the model again, "
                "and use spsel.load(path, model=model)."
            )
        return self._design

    def _predictor(self, draws: int = DRAWS, scale: str = "formula") -> Predictor:
        """Return a predictor. The last one is kept, as it holds the network's solves."""
        if (draws, scale) not in self._predictors:
            design = self._data()
            self._require_whole()
            predictor = Predictor(self._with_level_covariance(), design, draws, scale)
            self._predictors = {(draws, scale): predictor}
        return self._predictors[draws, scale]

    def _with_level_covariance(self) -> Estimate:
        """Return the estimate, able to give robust errors for its fixed effects if it needs them.

        A saved file does not hold those errors, so a loaded result fits again when they are used.
        """
        estimate = self._estimate
        is_complete = estimate.effects is None or estimate.of_levels is not None
        if is_complete or self.cov_type not in ROBUST or self._origin.version < 4:
            return estimate

        def fit_again() -> tuple:
            """Fit again, and return what the fixed effects' robust errors are computed from."""
            refitted = self._again().estimate().of_levels
            assert refitted is not None
            return refitted.source()

        return replace(estimate, of_levels=LevelCovariance(fit_again))

    def _again(self) -> Request:
        """Return the request that fits the same model once more."""
        return self._request or saved_request(self._data(), self.method, self._estimate.settings)

    def _posterior(self) -> pd.DataFrame:
        """Return the draws, or refuse if nothing was sampled."""
        if not self.sampled:
            raise InputError(
                'This fit has no draws. method="bayes" has them, and so has the first stage of a '
                "two-step with weights."
            )
        return self.draws
