"""The one results class."""

from collections.abc import Hashable, Iterable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from spsel._utils.checks import check_alpha, check_count
from spsel._utils.exceptions import InputError
from spsel._utils.precision import double_precision
from spsel.design.design import Design
from spsel.design.facts import Facts, describe
from spsel.estimators.estimate import Estimate
from spsel.io.frames import split
from spsel.io.writing import PathLike, deliver
from spsel.postestimation import dependence, marginal_effects, treatment_effects
from spsel.postestimation.fit import Fit
from spsel.postestimation.prediction import Predictor
from spsel.report import (
    coefficient_plot,
    effect_plots,
    export,
    interop,
    network_plot,
    plots,
    summary,
)
from spsel.report.typesetting import Table
from spsel.results import file_format

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DRAWS = 1000  # of a posterior, for predictions and effects


class Results(Fit):
    """The results of a fit, with one interface for every model and method.

    ``fit`` and `spsel.load` return these. Parameters are indexed by block (``"selection"``,
    ``"outcome"`` or a switching regression's ``"outcome_0"`` and ``"outcome_1"``, ``"spatial"``,
    ``"error"``) and term. One that the method lacks is left out.

    Attributes
    ----------
    method : str
        The method that was fitted.
    """

    def __init__(self, estimate: Estimate, design: Design | Facts, method: str) -> None:
        facts = describe(design) if isinstance(design, Design) else design
        super().__init__(estimate, facts, method)
        self._design = design if isinstance(design, Design) else None
        self._predictors: dict[int, Predictor] = {}

    def summary(self, alpha: float = 0.05) -> Table:
        """The estimates, counts, test of no selection, diagnostics and warnings.

        Where no coefficient is the treatment's effect, the average effects come first.
        Print it, or call its ``as_text()``, ``as_html()`` or ``as_latex()``.
        """
        return summary.summarize(self, self._facts, alpha)

    @double_precision
    def test_residual_dependence(
        self, w: object, *, replications: int = 999, seed: int = 0
    ) -> pd.DataFrame:
        """Test the residuals of a fit without weights for spatial dependence.

        Parameters
        ----------
        w : Weights
            Or anything else that a model takes as ``w``.
        replications : int
            Of the wild bootstrap. The smallest p-value is ``2 / (replications + 1)``.
        seed : int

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

    @double_precision
    def predict(self, data: object = None, *, draws: int = DRAWS) -> pd.DataFrame:
        """The probability of selection and the expected outcome, for the fitted rows or others.

        Parameters
        ----------
        data : DataFrame, optional
            Without a network, any rows: what needs a missing value is NaN, and a unit's means
            also use its fitted rows in other periods. With a network, the fitted units and
            periods, in any order, with changed regressors.
        draws : int
            How many posterior draws a Bayesian fit averages over.

        Returns
        -------
        DataFrame
            Under the data's index and in its order, those that the fit has of ``probability``,
            ``outcome``, ``outcome_selected``, ``outcome_unselected`` and ``linear``. The two
            in the middle are given the row's own state. ``linear`` is the outcome's mean at the
            observed treatment with no correction, Stata's ``xb``; for a binary outcome it is the
            index, and the others are probabilities. A switching regression adds the potential
            outcomes ``outcome_0`` and ``outcome_1``, and ``counterfactual``: that of the other
            regime, given the row's state. Where neighbours' treatment is in the outcome, it is
            that of ``data``, or else as observed: it does not respond to changed regressors.
        """
        return self._predictor(draws).predict(data)

    @double_precision
    def residuals(self, *, draws: int = DRAWS) -> pd.DataFrame:
        """Residuals under the data's index.

        ``selection`` is the indicator less its probability. ``outcome`` is the outcome less its
        expectation given the indicator, and NaN where it is not seen.
        """
        predictor = self._predictor(draws)
        return predictor.in_user_order(predictor.residuals())

    @double_precision
    def marginal_effects(
        self,
        variables: marginal_effects.Variables = None,
        *,
        on: str | Iterable[str] | None = None,
        proportional: bool = False,
        alpha: float = 0.05,
        draws: int = DRAWS,
    ) -> pd.DataFrame:
        """Average marginal effects, with delta-method or posterior intervals.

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
        draws : int
            How many posterior draws a Bayesian fit uses.

        Returns
        -------
        DataFrame
            Indexed by ``on``, ``variable`` and ``effect``. For a change in every period,
            ``direct`` is the effect of a unit's own change, ``total`` that of everybody's, and
            ``spillover`` the difference. ``within`` holds the unit means fixed. Where neighbours'
            treatment is in the outcome it stays as observed, and only a row's own responds.
        """
        check_alpha(alpha)
        return marginal_effects.average(self._predictor(draws), variables, on, proportional, alpha)

    @double_precision
    def treatment_effects(
        self, by: Hashable | None = None, *, alpha: float = 0.05, draws: int = DRAWS
    ) -> pd.DataFrame:
        """Average effects of the treatment; for a binary outcome, on its probability.

        Parameters
        ----------
        by : str, optional
            A column to group the rows by.
        alpha : float
        draws : int
            How many posterior draws to use. An effect that is linear in the parameters uses all.

        Returns
        -------
        DataFrame
            The effect of a row's own treatment, with the others' as observed, on all rows
            (``ATE``), the treated (``ATT``) and the untreated (``ATU``). Where neighbours'
            treatment is in the outcome, ``total`` compares treating everybody with treating
            nobody, and ``spillover`` is that less ``ATE``. ``rows`` counts those averaged.
        """
        check_alpha(alpha)
        check_count(draws, "draws", 2)
        predictor = partial(self._predictor, draws)
        return treatment_effects.average(self._estimate, self._data(), predictor, by, alpha)

    @double_precision
    def mte(
        self, p: ArrayLike | None = None, *, alpha: float = 0.05, draws: int = DRAWS
    ) -> pd.DataFrame:
        """The marginal treatment effect, averaged over the rows' regressors.

        Parameters
        ----------
        p : float or sequence of float, optional
            Quantiles of the unobserved resistance to treatment: at ``p``, a row is indifferent if
            its probability of treatment is ``p``. The default is 0.05, 0.10, ..., 0.95.
        alpha : float
        draws : int
            How many posterior draws a Bayesian fit uses.

        Returns
        -------
        DataFrame
            Indexed by ``p``. It is flat for a `TreatmentSelection` with a continuous outcome.
        """
        check_alpha(alpha)
        return treatment_effects.marginal(self._data(), partial(self._predictor, draws), p, alpha)

    def plot_coefficients(self, terms: plots.Terms = None, *, alpha: float = 0.05) -> "Figure":
        """Estimates and intervals. `spsel.plot_coefficients` draws several fits."""
        return coefficient_plot.draw({self.method: self}, terms, alpha)

    def plot_treatment_effects(
        self, by: Hashable | None = None, *, alpha: float = 0.05
    ) -> "Figure":
        """The rows of `treatment_effects`, with their intervals."""
        table = self.treatment_effects(by, alpha=alpha)
        return effect_plots.averages(table, self._data(), alpha, self.converged)

    @double_precision
    def plot_mte(self, *, alpha: float = 0.05) -> "Figure":
        """`mte` with pointwise intervals, shaded where the states' probabilities don't overlap."""
        table = self.mte(effect_plots.MARGINS, alpha=alpha)
        average = self.treatment_effects().loc["ATE", "estimate"]
        probability = self._predictor().expectations()["probability"].to_numpy()
        return effect_plots.margins(
            table, average, probability, self._data(), alpha, self.converged
        )

    def plot_trace(self, terms: plots.Terms = None) -> "Figure":
        """Each chain's trace and density, for the named parameters or all that were sampled.

        Of more than 40, the default leaves out the coefficients but for the treatment's.
        """
        return plots.trace(self._posterior(), terms, self._facts.indicator)

    def plot_profile(self) -> "Figure":
        """The sum of squared residuals against ``rho_outcome``, with its estimates."""
        return plots.profile(self)

    @double_precision
    def plot_residuals(self) -> "Figure":
        """The outcome's residuals against normal quantiles, and their size against the fit.

        Each is its row's quantile, given the indicator, on the normal scale. So the points follow
        the line if the errors are normal and equal, however strong selection is. A model with
        ``errors`` is drawn against the same line.
        """
        from spsel.estimators.residuals import Residuals

        design = self._data()
        if design.system.outcome is None:
            raise InputError("A probit has no outcome to plot. Use plot_probabilities().")
        if not np.isfinite(self._estimate.values).all():
            raise InputError("The fit failed and has no estimates to use. Its warnings say why.")
        found, seen = Residuals(self._estimate, design), design.system.observed
        response = design.system.outcome.formula.partition("~")[0].strip()
        return plots.residuals(found.normal(seen), found.fitted[seen], response)

    @double_precision
    def plot_probabilities(self, by: Hashable | None = None) -> "Figure":
        """Predicted probabilities of selection, by the state observed or by a column's values."""
        if "selection" not in self.params.index:
            raise InputError(f"A {self.method} fit has no selection equation, so no probabilities.")
        design = self._data()
        probability = self._predictor().expectations()["probability"].to_numpy()
        if by is None:
            return plots.overlap(probability, design.system.selected, design.system.indicator)
        groups = split(design.source.data, by, plots.MOST_GROUPS)
        return plots.by_group(probability, design.system.selected, by, groups)

    @double_precision
    def plot_network(
        self,
        x: Hashable | None = None,
        y: Hashable | None = None,
        *,
        period: Hashable | None = None,
        equation: str = "selection",
        color: Hashable | None = None,
    ) -> "Figure":
        """One period's links and units, as a map if their places are known.

        Parameters
        ----------
        x, y : str, optional
            Columns of coordinates. The default is the places that the weights were made from,
            else the data's geometry, else a layout by distance along the links.
        period : optional
            The default is the first.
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

    def save(self, path: PathLike) -> None:
        """Write all but the data to a file (``.spsel`` by convention) that `spsel.load` reads."""
        file_format.write(path, self._estimate, self._facts, self.method)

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
        """The draws as an ``InferenceData`` for ArviZ 0.x, or a ``DataTree`` for 1.x.

        A pointwise log-likelihood is kept for about 1,000 draws, and ArviZ needs the posterior at
        the same ones. ``log_likelihood=False`` leaves it out, and gives every draw.
        """
        return interop.to_arviz(self._posterior(), self, log_likelihood)

    def to_list(self) -> list[interop.TableColumn]:
        """The hook by which ``maketables.ETable`` reads a fit."""
        return [interop.TableColumn(self, self._facts)]

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_predictors": {}}

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def _data(self) -> Design:
        if self._design is None:
            raise InputError(
                "This needs the data, which a saved file does not hold. Build the model again, "
                "and use spsel.load(path, model=model)."
            )
        return self._design

    def _predictor(self, draws: int = DRAWS) -> Predictor:
        """The last one is kept, as it holds the network's solves."""
        if draws not in self._predictors:
            self._predictors = {draws: Predictor(self._estimate, self._data(), draws)}
        return self._predictors[draws]

    def _posterior(self) -> pd.DataFrame:
        if not self.sampled:
            raise InputError(
                'This fit has no draws. method="bayes" has them, and so has the first stage of a '
                "two-step with weights."
            )
        return self.draws
