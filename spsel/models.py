"""The models: a thin front to the design, the estimators and the results."""

import functools
import inspect
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Literal

from spsel import fitting
from spsel._utils import devices
from spsel._utils.exceptions import InputError
from spsel._utils.precision import double_precision
from spsel._utils.progress import stage
from spsel.builder.build import build
from spsel.builder.specification import Options
from spsel.checks import before_fit
from spsel.design.design import Design
from spsel.design.errors import Errors
from spsel.design.roles import Kind
from spsel.design.system import Dependence, Family, Means, UnitEffects
from spsel.estimators.estimate import Estimate
from spsel.io.frames import as_frame
from spsel.results.results import Results


class _SelectionModel:
    """What the models with an outcome share. They differ only in their ``_kind``."""

    _kind: ClassVar[Kind]

    def __init__(
        self,
        selection: str,
        outcome: str | Sequence[str],
        data: Any,
        *,
        w: Any = None,
        w_outcome: Any = None,
        unit: str | None = None,
        time: str | None = None,
        mundlak: bool | Literal["own"] | Sequence[str] = True,
        means: Means = "both",
        dependence: Dependence | Sequence[Dependence | None] | None = "error",
        family: Family | None = None,
        errors: Errors | None = None,
        missing: str = "drop",
        sample_weights: str | None = None,
        groups: str | None = None,
        unit_effects: UnitEffects | None = None,
        absorbing: bool = False,
        selection_family: Literal["probit", "ordered"] = "probit",
        endogenous: str | Sequence[str] | None = None,
        subset: Any = None,
    ) -> None:
        """Check the data, and build the design.

        Parameters
        ----------
        selection, outcome : str
            Formulas, such as ``"export ~ log(size) + tariff"``. A formula is run as Python code.
            ``W(x)`` is the neighbours' weighted x, and ``lag(x)``, ``lead(x)`` and ``diff(x)`` read
            a unit's other periods. Fixed effects follow a bar, as in ``"y ~ x | firm + year"``. An
            outcome may be ``interval(low, high)``. The coefficient of ``offset(x)`` is 1.
        data : pandas or Polars DataFrame
            One row for each unit and period.
        w : Weights, libpysal W or Graph, matrix, or mapping from period to one of them, optional
            The network. Without it the model is Heckman's, or in a panel Wooldridge's.
        w_outcome : optional
            The outcome equation's network, if it differs from ``w``.
        unit : str, optional
            The column of ids that match rows to the weights. By default, the frame's index.
        time : str, optional
            The column of periods. Without it the data are a cross-section.
        mundlak : bool, "own" or list of str
            Which unit means enter, in a panel. With ``True`` every equation has the mean of every
            exogenous regressor of the model, so an excluded regressor works by its changes within
            units. With ``"own"`` an equation has the means of its own regressors only. A list
            names the terms that get a mean, in the equations that hold them.
        means : {"both", "spread", "local"}
            How the unit means act on a network. With ``"spread"`` they spread as the errors do,
            and with ``"local"`` they act on their own unit only. ``"both"`` holds either case: it
            has the local term ``mean(x)``, and the term ``W(mean(x))``, which spreads.
        dependence : {"error", "lag", None}, or a pair for selection and outcome
            Whether the errors depend on the neighbours' errors, or the latent propensity and the
            outcome on the neighbours' own. Under a lag every regressor spreads. With ``None``
            nothing spreads, and the network serves only ``W(x)`` and the robust covariance.
        family : {"gaussian", "probit", "ordered", "poisson"} or Censored, optional
            Of the outcome. The default is Gaussian, with a warning if it has only a few values, or
            piles up at one end.
        errors : Errors, optional
            Heavy tails, skewness, unequal variances or serial correlation, for ``"bayes"``. By
            default that method adds those that its checks call for. Errors that are given are
            fitted as they are, so ``Errors()`` is the ideal law. ``"ml"`` takes all but the last.
        missing : {"drop", "raise"}
            What to do with incomplete rows. One that lacks only the outcome, or a regressor of the
            outcome, is dropped from that equation and still counts for selection.
        sample_weights : str, optional
            A column of sampling weights, as Stata's ``pweight``. They weigh the fit and its
            average effects, and make the covariance robust. A weight of 0 drops the row. Not with
            a network, nor for ``"bayes"``.
        groups : str, optional
            A column of villages, schools or firms. Each gets a random effect, and every equation
            gets the groups' means of the regressors. It suits groups too small for fixed effects.
        unit_effects : {"spread", "local"}, optional
            Whether a panel's unit effects spread over the network as the errors do. By default
            they spread, unless ``errors`` is unset too and a check of ``"bayes"`` finds them local.
        absorbing : bool
            Whether a unit that is treated stays so. Selection is then the hazard of adoption.
            If some units enter the panel treated, all first rows get an equation of their own.
        selection_family : {"probit", "ordered"}
            With ``"ordered"``, the treatment has several doses.
        endogenous : str or list of str, optional
            For each continuous regressor that is endogenous, a formula with its instruments, such
            as ``"educ ~ motheduc + fatheduc"``. The outcome's exogenous regressors are added.
        subset : str or column of booleans, optional
            The rows to fit: a condition such as ``"round == 2"``, or a column. The other rows
            still supply ``W(x)`` and ``lag(x)``, and need no left side. If errors spread, they
            spread through those rows too, and the method is ``"bayes"``.
        """
        options = options_of(_SelectionModel, locals())
        self.design = build_design(self._kind, selection, outcome, data, **options)
        _issue(self.design.alerts)

    def fit(
        self,
        method: str | None = None,
        *,
        seed: int = 0,
        progress: bool | None = None,
        device: Literal["cpu", "gpu"] | None = None,
        **options: Any,
    ) -> Results:
        """Estimate the model.

        Parameters
        ----------
        method : {"twostep", "bayes", "ml", "nlls"}
            Ding and Egger's two steps; the joint posterior; maximum likelihood (without weights);
            or the outcome equation with no correction, as a baseline, which under ``endogenous`` is
            two-stage least squares. The default is the first of ``"twostep"``, ``"ml"`` and
            ``"bayes"`` that is valid for the model.
        seed : int
            The same seed gives the same result.
        progress : bool, optional
            Whether to show a bar. By default, on a terminal or in a notebook.
        device : {"cpu", "gpu"}, optional
            Where the fit runs, and its predictions and effects. By default that is a GPU only if
            the fit samples many rows or chains, since it takes longer to compile for one.
        sampler : {"gibbs", "nuts"}
            For ``"twostep"`` with weights, and ``"bayes"``, as are the next two entries.
        draws, warmup, chains : int, optional
            Kept and discarded draws for each chain, and the number of chains (4). Without
            ``draws``, they run until each R-hat is below 1.01 and each effective size, of the mean
            and of the tails, is 400. The sampler tunes itself for 100 steps, so keep ``warmup``
            at that or more for results that you publish. On a GPU, ``chains=256`` is quicker for
            a posterior that mixes slowly.
        prior : Prior for ``"twostep"``, JointPrior for ``"bayes"``, optional
            The default is weak, whatever the units of the data.
        cov_type : str, optional
            ``"twostep"``: ``"murphy-topel"`` (the default on a network), ``"robust"`` (the default
            without one) or ``"latent"``.
            ``"ml"``: ``"hessian"``, ``"robust"`` or ``"opg"``.
            ``"nlls"``: ``"robust"`` or ``"classical"``.
        cluster : str or pair of str, optional
            For all but ``"bayes"``: a column whose groups are independent, or a list of two for
            two-way clusters. The covariance is then the ``"jackknife"``, with t quantiles, or on
            request ``"robust"``. With a network, the groups should hold whole neighbourhoods.
        fix : mapping, optional
            Values at which to hold coefficients, rhos or correlations, by the names that
            `Results.wald_test` takes: ``fix={"correlation": 0.3}``.
        rho_from : {"auto", "mean", "residuals"}
            For ``"twostep"``: what identifies ``rho_outcome``. ``"auto"`` takes it from the
            residuals within units, and under a lag from the mean too. ``"mean"`` is Ding and
            Egger's least squares, and ``"residuals"`` takes the unit effects to spread.
        degree : int
            For ``"twostep"``: the number of terms in the correction, from 1 to 4. With more than
            one, the outcome's error may be a curve in selection's, so the two need not be jointly
            normal. The terms' coefficients are ``tau``, ``tau2`` and so on.
        basis : {"normal", "uniform"}
            For ``"twostep"``: whether that curve is a polynomial in selection's normal error, or,
            without weights, in its quantile, as in the separate approach of Stata's ``mtefe``.
        by_period : bool
            For ``"twostep"`` without weights: fit a probit and a ``tau`` for each period, as
            Wooldridge (1995) and Semykina and Wooldridge (2010) do. Their terms end in the period,
            as in ``tau[1980]``.
        pooled : bool, optional
            For ``"ml"``: ``False`` integrates the random effects of a panel's units, or of
            ``groups``, out of the likelihood. That is the default for a dynamic or absorbing model.
            Any other is pooled by default.
        algorithm : {1, 2, 3, 4, 5}, optional
            For ``"bayes"``: one of Doğan and Taşpınar's samplers instead of the default.
        imputation : {"exact", "marginal"}
            For ``"bayes"``: ``"marginal"`` is the paper's printed step, which is biased.
        log_likelihood : bool
            For ``"bayes"``: keep the pointwise log-likelihood, for `Results.loo` and `spsel.rank`.

        Returns
        -------
        Results
        """
        return _fit(self.design, method, seed, progress, device, options)


class SampleSelection(_SelectionModel):
    """An outcome that is seen only where the selection indicator is 1.

    Examples
    --------
    >>> model = spsel.SampleSelection("lfp ~ educ + age + kids5", "log(wage) ~ educ", women)
    >>> model.fit().params["outcome", "educ"].round(2).item()
    0.11
    """

    _kind = "sample"


class TreatmentSelection(_SelectionModel):
    """An outcome that is always seen, and shifted by a treatment that units choose.

    The indicator enters the outcome equation once, whether or not its formula names it.

    Examples
    --------
    >>> sim = spsel.simulate.ding_egger(500, 1, kind="treatment")
    >>> model = spsel.TreatmentSelection("s ~ x1 + x2", "y ~ x1", sim.data)
    >>> model.fit().treatment_effects().index.tolist()
    ['ATE', 'ATT', 'ATU']
    """

    _kind = "treatment"


class SwitchingRegression(_SelectionModel):
    """An outcome that follows one equation among the untreated, and another among the treated.

    ``outcome`` is one formula for both regimes, or a pair: (untreated, treated). With an ordered
    treatment it is one formula, or one for each level.

    Examples
    --------
    >>> sim = spsel.simulate.ding_egger(500, 1, kind="treatment")
    >>> res = spsel.SwitchingRegression("s ~ x1 + x2", "y ~ x1", sim.data).fit()
    >>> res.params["outcome_1"].index.tolist()
    ['Intercept', 'x1']
    """

    _kind = "switching"


class SpatialProbit:
    """The selection equation alone: a probit whose errors are correlated over a network.

    The arguments are those of `SampleSelection`, with one formula. ``family`` may be
    ``"ordered"``.

    Examples
    --------
    >>> spsel.SpatialProbit("lfp ~ educ + kids5", women).fit().params.index.levels[0].tolist()
    ['selection']
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        w: Any = None,
        unit: str | None = None,
        time: str | None = None,
        mundlak: bool | Literal["own"] | Sequence[str] = True,
        means: Means = "both",
        dependence: Dependence | None = "error",
        missing: str = "drop",
        sample_weights: str | None = None,
        family: Literal["probit", "ordered"] | None = None,
        groups: str | None = None,
        unit_effects: UnitEffects | None = None,
        absorbing: bool = False,
        subset: Any = None,
    ) -> None:
        if family not in (None, "probit", "ordered"):
            raise InputError(f"A SpatialProbit's family is 'probit' or 'ordered', not {family!r}.")
        options = options_of(SpatialProbit, locals())
        options["selection_family"] = options.pop("family") or "probit"
        self.design = build_design("probit", formula, None, data, **options)
        _issue(self.design.alerts)

    def fit(
        self,
        *,
        seed: int = 0,
        progress: bool | None = None,
        device: Literal["cpu", "gpu"] | None = None,
        **options: Any,
    ) -> Results:
        """Sample the posterior, or without weights maximise the likelihood.

        The options are ``sampler``, ``draws``, ``warmup``, ``chains``, ``prior``, ``cov_type``,
        ``cluster``, ``fix``, ``pooled`` and ``log_likelihood``, as in `SampleSelection.fit`. A
        panel is pooled, with standard errors that allow for unit effects. Where pooling is not
        valid, as with a lag of the indicator, the likelihood integrates those effects out. If
        errors spread, or a ``prior`` is given, a posterior holds them: ``method`` is ``"bayes"``.
        """
        return _fit(self.design, None, seed, progress, device, options)


# The models that have an outcome, by their kind.
MODELS: dict[Kind, type] = {
    "sample": SampleSelection,
    "treatment": TreatmentSelection,
    "switching": SwitchingRegression,
}


def options_of(model: type, values: Mapping[str, Any]) -> dict[str, Any]:
    """Return those of the ``values`` that a model's class takes as options, by their names.

    Its options are its keyword-only arguments. Code that hands them on picks them with this
    function, so that only the signatures and the builder's `Options` list them.
    """
    return {
        name: values[name]
        for name, parameter in inspect.signature(model).parameters.items()
        if parameter.kind is parameter.KEYWORD_ONLY and name in values
    }


def build_design(kind: Kind, selection: str, outcome: object, data: Any, **keywords: Any) -> Design:
    """Build a model's design and check it. Its ``alerts`` hold the warnings, each message once.

    ``selection`` and ``outcome`` are the formulas, and ``outcome`` is None for a probit. The
    ``keywords`` are the fields of `Options`.
    """
    data = as_frame(data)
    built = build(kind, selection, outcome, data, Options(**keywords))
    build_again = functools.partial(
        build_design, kind, selection, outcome, data.copy(False), **keywords
    )
    return replace(built.design, alerts=before_fit.findings(built), probing=build_again)


def _issue(alerts: Sequence[Warning], depth: int = 3) -> None:
    """Issue warnings so that they point at the user's own line, ``depth`` frames up."""
    for alert in alerts:
        warnings.warn(alert, stacklevel=depth)


@double_precision
def _fit(
    design: Design,
    asked: str | None,
    seed: int,
    progress: bool | None,
    device: str | None,
    options: dict[str, Any],
) -> Results:
    """Fit a model by the method that was ``asked`` for, or by its default, and warn."""

    def run(request: fitting.Request) -> Estimate:
        """Fit on the device that suits the request."""
        platform = devices.choose(device, request.sampled_rows)
        with stage("fitting", progress=progress), devices.running_on(platform):
            estimate = fitting.fit(request, progress)
        estimate.settings["device"] = platform
        return estimate

    request = fitting.read_request(design, asked, seed, options)
    estimate = run(request)
    is_default = asked is None and options.get("pooled") is None
    if is_default and (
        successor := fitting.in_place_of_default(design, request, estimate, options)
    ):
        request = successor
        estimate = run(request)
    request = request._replace(design=estimate.widened or request.design)
    _issue(estimate.alerts, 5)
    if is_default and request.method.name != "twostep":
        estimate.settings["method"] = "default"
    estimate = replace(estimate, alerts=design.alerts + estimate.alerts)
    return Results(estimate, request.design, request.method.name, request)
