"""The models: a thin front to the design, the estimators and the results."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np

from spsel._utils.checks import check_count
from spsel._utils.exceptions import InputError
from spsel._utils.precision import double_precision
from spsel._utils.progress import stage
from spsel.design.build import build_design
from spsel.design.design import Design
from spsel.design.errors import Errors
from spsel.design.roles import Kind
from spsel.design.sampling import read_clusters
from spsel.design.system import Dependence, Family, Means
from spsel.estimators.estimate import Estimate, Settings
from spsel.estimators.methods import TWOSTEP, check_options, check_support, choose_method
from spsel.results.results import Results


class _SelectionModel:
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
        mundlak: bool | Sequence[str] = True,
        means: Means = "spread",
        dependence: Dependence | Sequence[Dependence] = "error",
        family: Family | None = None,
        errors: Errors | None = None,
        missing: str = "drop",
        sample_weights: str | None = None,
    ) -> None:
        """Check the data, and build the design.

        Parameters
        ----------
        selection, outcome : str
            Formulas, such as ``"export ~ log(size) + tariff"``. A formula is run as Python code.
            ``W(x)`` is the neighbours' weighted x.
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
        mundlak : bool or list of str
            Which terms also enter by their unit means, in a panel.
        means : {"spread", "local"}
            Whether the unit means spread over the network as the errors do, or act on their own
            unit only.
        dependence : {"error", "lag"}, or a pair for selection and outcome
            Whether the errors depend on the neighbours' errors, or the latent propensity and the
            outcome on the neighbours' own. Under a lag every regressor spreads.
        family : {"gaussian", "probit"}, optional
            Of the outcome. The default is Gaussian, with a warning if it has only two values.
        errors : Errors, optional
            Heavy tails, unequal variances or serial correlation, for ``"bayes"``.
        missing : {"drop", "raise"}
            What to do with incomplete rows.
        sample_weights : str, optional
            A column of sampling weights, as Stata's ``pweight``. They weigh the fit and its
            average effects, and make the covariance robust. A weight of 0 drops the row. Not with
            a network, nor for ``"bayes"``.
        """
        self.design = build_design(
            self._kind,
            selection,
            outcome,
            data,
            w=w,
            w_outcome=w_outcome,
            unit=unit,
            time=time,
            mundlak=mundlak,
            means=means,
            dependence=dependence,
            family=family,
            errors=errors,
            missing=missing,
            sample_weights=sample_weights,
        )
        _issue(self.design.alerts)

    def fit(
        self,
        method: str | None = None,
        *,
        seed: int = 0,
        progress: bool | None = None,
        **options: Any,
    ) -> Results:
        """Estimate the model.

        Parameters
        ----------
        method : {"twostep", "bayes", "ml", "nlls"}
            Ding and Egger's two steps; the joint posterior; maximum likelihood (without weights);
            or the outcome equation with no correction, as a baseline. The default is
            ``"twostep"`` where that is valid: without ``errors``, a binary outcome or the
            neighbours' treatment. Otherwise it is ``"ml"`` where that exists, and else ``"bayes"``.
        seed : int
            The same seed gives the same result.
        progress : bool, optional
            Whether to show a bar. By default, on a terminal or in a notebook.
        sampler : {"gibbs", "nuts"}
            For ``"twostep"`` with weights, and ``"bayes"``, as are the next two entries.
        draws, warmup, chains : int, optional
            Kept and discarded draws for each chain, and the number of chains (4). Without
            ``draws``, they run until each R-hat is below 1.01 and each effective size, of the mean
            and of the tails, is 400.
        prior : Prior for ``"twostep"``, JointPrior for ``"bayes"``, optional
            The default is weak, whatever the units of the data.
        cov_type : str, optional
            ``"twostep"``: ``"murphy-topel"`` (default), ``"robust"`` or ``"latent"``.
            ``"ml"``: ``"hessian"``, ``"robust"`` or ``"opg"``.
            ``"nlls"``: ``"robust"`` or ``"classical"``.
        cluster : str, optional
            For all but ``"bayes"``: a column whose groups are independent. The covariance is then
            ``"robust"``, times G / (G - 1). With a network, the groups replace its kernel.
        rho_from : {"auto", "mean", "residuals"}
            For ``"twostep"``: what identifies ``rho_outcome``. ``"auto"`` takes a weighted mean
            of the two, in which the mean's weight falls with its noise and with their disagreement.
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
        return _fit(self.design, method, seed, progress, options)


class SampleSelection(_SelectionModel):
    """An outcome that is seen only where the selection indicator is 1."""

    _kind = "sample"


class TreatmentSelection(_SelectionModel):
    """An outcome that is always seen, and shifted by a treatment that units choose.

    The indicator enters the outcome equation once, whether or not its formula names it.
    """

    _kind = "treatment"


class SwitchingRegression(_SelectionModel):
    """An outcome that follows one equation among the untreated, and another among the treated.

    ``outcome`` is one formula for both regimes, or a pair: (untreated, treated).
    """

    _kind = "switching"


class SpatialProbit:
    """The selection equation alone: a probit whose errors are correlated over a network.

    The arguments are those of `SampleSelection`, with one formula.
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        w: Any = None,
        unit: str | None = None,
        time: str | None = None,
        mundlak: bool | Sequence[str] = True,
        means: Means = "spread",
        dependence: Dependence = "error",
        missing: str = "drop",
        sample_weights: str | None = None,
    ) -> None:
        self.design = build_design(
            "probit",
            formula,
            None,
            data,
            w=w,
            unit=unit,
            time=time,
            mundlak=mundlak,
            means=means,
            dependence=dependence,
            missing=missing,
            sample_weights=sample_weights,
        )
        _issue(self.design.alerts)

    def fit(self, *, seed: int = 0, progress: bool | None = None, **options: Any) -> Results:
        """Sample the posterior, or without weights maximise the likelihood.

        The options are ``sampler``, ``draws``, ``warmup``, ``chains``, ``prior``, ``cov_type``,
        ``cluster`` and ``log_likelihood``, as in `SampleSelection.fit`. In a panel, standard errors
        allow for unit effects.
        """
        return _fit(self.design, "twostep", seed, progress, options)


def _issue(alerts: Sequence[Warning], depth: int = 3) -> None:
    for alert in alerts:
        warnings.warn(alert, stacklevel=depth)


@double_precision
def _fit(
    design: Design, asked: str | None, seed: int, progress: bool | None, options: dict[str, Any]
) -> Results:
    check_count(seed, "seed", 0)
    options = {name: value for name, value in options.items() if value is not None}
    method = choose_method(design, asked)
    check_support(method, design)
    given, cluster = list(options), options.pop("cluster", None)
    if cluster is not None:
        used = np.ones(design.index.n_rows, bool) if method.corrects else design.system.observed
        codes = read_clusters(design.source.data, cluster, used)
        sampling = dataclasses.replace(design.sampling, clusters=codes, clusters_column=cluster)
        design = dataclasses.replace(design, sampling=sampling)
        check_support(method, design)
    check_options(method, design, given)
    if cluster is not None or design.sampling.is_weighted:
        options["cov_type"] = _robust(options.get("cov_type"), cluster is not None)
    with stage("fitting", progress=progress):
        estimate = _checked(design, method.name, int(seed), progress, options)
    _issue(estimate.alerts, 5)
    settings, alerts = Settings(seed=int(seed)) | estimate.settings, design.alerts + estimate.alerts
    if asked is None and method is not TWOSTEP:
        settings["method"] = "default"
    if design.means == "local":
        settings["means"] = "local"
    if design.errors is not None:
        settings["errors"] = repr(design.errors)
    if design.sampling.is_weighted:
        settings["sample_weights"] = str(design.sampling.weights_column)
    if design.sampling.clusters is not None:
        settings["cluster"] = str(cluster)
        estimate.details["clusters"] = int(design.sampling.clusters.max()) + 1
    estimate = dataclasses.replace(estimate, settings=settings, alerts=alerts)
    return Results(estimate, design, method.name)


def _robust(cov_type: object, clustered: bool) -> str:
    if cov_type not in (None, "robust"):
        raise InputError(
            f"{'cluster=' if clustered else 'sample_weights='} needs cov_type='robust', not "
            f"{cov_type!r}. Leave cov_type out."
        )
    return "robust"


def _checked(
    design: Design, method: str, seed: int, progress: bool | None, options: dict[str, Any]
) -> Estimate:
    """The estimate, with the checks of its errors. Each estimator is slow to import."""
    if method == "bayes":
        from spsel.estimators.posterior import fit_bayes

        return fit_bayes(design, seed=seed, progress=progress, **options)
    from spsel.estimators.leverage import without_unseen_errors
    from spsel.estimators.residual_checks import checked

    run: Callable[..., Estimate]
    if method == "twostep":
        from spsel.estimators.twostep.fit import fit_twostep

        run = functools.partial(fit_twostep, design, seed=seed, progress=progress)
    else:
        from spsel.estimators import ml, nlls

        run = functools.partial(ml.fit_ml if method == "ml" else nlls.fit_nlls, design)
    maximised = design.system.outcome is None and design.system.selection.weights is None
    pointwise = maximised and options.pop("log_likelihood", False)
    robust = options | {"cov_type": "robust"}
    estimate = checked(run(**options), design, method, lambda: run(**robust))
    estimate = without_unseen_errors(estimate, design)
    if not pointwise:
        return estimate
    from spsel.estimators.posterior import with_log_likelihood

    return with_log_likelihood(estimate, design, seed, progress)
