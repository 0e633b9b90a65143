"""The two-step with a probit and a tau for each period.

It is the estimator of Wooldridge (1995), and with endogenous regressors that of Semykina and
Wooldridge (2010). Each period's probit gives its rows a control, the inverse Mills ratio. The
outcomes are then fitted to all periods at once, with a column of controls for each period, whose
coefficient is that period's tau. The probits' scores are stacked under the regressions' equations,
so that a covariance allows for both steps.

Here tau is the covariance of an outcome's error with selection's. In a `Stacked`, the *terms* are
what rows or pairs of rows add to the estimating equations, and the *slopes* are what they add to
minus the equations' Jacobian. The *device* is where JAX computes. There the rows have another
order, and the data are rescaled.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import linalg

from spsel.design.design import Design
from spsel.design.roles import in_period
from spsel.estimators.covariances.base import choose
from spsel.estimators.covariances.jackknife import Jackknife
from spsel.estimators.covariances.sandwich import Sandwich
from spsel.estimators.covariances.score_test import ResidualSlope, ScoreTest, Tested
from spsel.estimators.covariances.stacked import Columns, Slopes, Stacked, Terms
from spsel.estimators.estimate import Details, Estimate, Settings
from spsel.estimators.nlls import LeastSquares, problem_of_outcomes
from spsel.estimators.period_probits import PeriodProbit, fit_probits, separation_alerts
from spsel.model.problem import Problem


def fit_by_period(design: Design, *, cov_type: str | None = None, **_: object) -> Estimate:
    """Fit a probit in each period, and then the outcomes with a tau for each period.

    A probit's coefficient that is not finite, as its term predicts some rows for certain, gets a
    variance of NaN. The computed one is kept in the details, under "unbounded_variances".
    """
    covariance = choose([Jackknife(), Sandwich()], cov_type, design)
    probits = fit_probits(design)
    fit = CorrectedByPeriod(problem_of_outcomes(design), probits)
    estimate = fit.estimate(covariance)

    # A coefficient that is not finite has no standard error, but effects need a number for it.
    cov = estimate.cov.copy()
    details = Details(periods=design.index.period_names, next_term=fit.next_term().by_sandwich(fit))
    for probit in probits:
        for block, term in probit.labels(probit.unbounded):
            j = estimate.labels.index((block, term))
            of_block = details.setdefault("unbounded_variances", {}).setdefault(block, {})
            of_block[term] = float(cov[j, j])
            cov[j, j] = np.nan
    return replace(
        estimate,
        cov=cov,
        details=estimate.details | details,
        settings=estimate.settings | Settings(by_period=True),
        alerts=(*separation_alerts(probits), *estimate.alerts),
    )


class CorrectedByPeriod(LeastSquares):
    """The outcomes' regressions on the controls of the periods' ``probits``.

    The probits' parameters follow the regressions' own among the unknowns. The labelled values are
    the probits' coefficients, then the outcomes', and then the taus.
    """

    def __init__(self, problem: Problem, probits: list[PeriodProbit]) -> None:
        self._probits = probits
        self._device_row = np.argsort(problem.layout.order)  # of each of the design's rows
        controls = np.zeros((len(problem.sides[0].local), len(probits)))
        for t, probit in enumerate(probits):
            controls[self._device_row[probit.rows], t] = probit.control
        super().__init__(problem, controls)
        self.counted = np.ones(problem.design.index.n_rows, bool)  # each enters a probit

        tau_labels = []
        tau_slopes = []
        flat = self.parameters.flat()
        for part, places in zip(self.parts, self.parameters.places().regimes, strict=True):
            tau = part.outcome.equation.role.error("tau")
            tau_labels += [in_period(tau, probit.period) for probit in probits]
            tau_slopes.append(part.outcome.scale.response * np.eye(len(flat))[places.tau])
        to_taus = np.vstack(tau_slopes)

        probit_labels = [label for probit in probits for label in probit.labels(probit.terms)]
        self.problem = problem._replace(labels=(*probit_labels, *problem.labels, *tau_labels))
        self.values = np.hstack(
            [*(probit.values for probit in probits), self.values, to_taus @ flat]
        )
        to_user = linalg.block_diag(
            np.vstack([self.to_user, to_taus]), *(probit.to_user for probit in probits)
        )
        self.to_user = np.roll(to_user, len(probit_labels), axis=0)  # the probits' labels lead

    @cached_property
    def _indices(self) -> list[Columns]:
        """For each probit, the slopes of its rows' index in its parameters."""
        widths = [probit.columns.shape[1] for probit in self._probits]
        starts = len(self.parameters.flat()) + np.cumsum([0, *widths[:-1]])
        return [
            Columns(start + np.arange(width), probit.columns)
            for start, width, probit in zip(starts, widths, self._probits, strict=True)
        ]

    def next_term(self) -> ScoreTest:
        """Return the test of a second Hermite term, with one coefficient for all periods."""
        term = np.zeros((len(self.problem.sides[0].local), 1))
        slopes = []
        for t, (probit, index) in enumerate(zip(self._probits, self._indices, strict=True)):
            rows = self._device_row[probit.rows]
            term[rows, 0] = probit.control_slope + probit.control**2  # P''/P, from P'/P
            for e, part in enumerate(self.parts):
                slopes.append(ResidualSlope(e, -part.tau[t] * probit.control_slope, index, rows))

        parts = []
        regressions = self.normal_equations()
        for e, part in enumerate(self.parts):
            column = part.outcome.weight * part.outcome.net(term)[:, 0]
            parts.append(Tested(column, part.residuals, regressions.terms[e].inflation))
            slopes.append(ResidualSlope(e, -1.0, regressions.slopes[e].right))
        return ScoreTest(parts, slopes)

    @cached_property
    def stacked(self) -> Stacked:
        """The normal equations of the regressions, and the scores of the probits."""
        regressions = self.normal_equations()
        terms = list(regressions.terms)
        slopes = list(regressions.slopes)
        n_unknowns = len(regressions.free)
        for t, (probit, index) in enumerate(zip(self._probits, self._indices, strict=True)):
            rows = self._device_row[probit.rows]
            n_unknowns += len(index.places)
            in_control = index.scaled(probit.control_slope)
            terms.append(Terms(rows[None], index.scaled(probit.weight * probit.control)))
            slopes.append(Slopes(rows[None], index.scaled(-probit.weight), in_control))

            # The probit moves an outcome's mean through the control.
            for part, of_part in zip(self.parts, regressions.slopes, strict=True):
                in_mean = of_part.left.taken(rows).scaled(np.full(len(rows), part.tau[t]))
                slopes.append(Slopes(rows[None], in_mean, in_control))

        free = np.append(regressions.free, np.ones(n_unknowns - len(regressions.free), bool))
        return Stacked(free, regressions.n_levels, tuple(terms), tuple(slopes))
