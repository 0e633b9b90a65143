"""Maximum likelihood where the own noise has t tails, a skew or a variance formula.

An outcome's *own noise* is the part of its error that selection's error does not explain. The
likelihood moves ``df`` and ``skew`` through sines of their *coordinates*, so that a maximum at the
end of a range is an ordinary peak. A *profile* holds the likelihood ratio statistic of a parameter
at many values. The *loss* is minus the mean log likelihood.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from spsel._utils.exceptions import BoundaryWarning, SpselWarning
from spsel._utils.precision import double_precision
from spsel.design.design import Design
from spsel.design.parameters import DF, SKEW
from spsel.design.roles import Label
from spsel.estimators import peaks
from spsel.estimators.covariances.base import Covariance
from spsel.estimators.estimate import Details, Estimate
from spsel.estimators.likelihood import Likelihood
from spsel.estimators.ml import Maximum, Peak, choose_covariance
from spsel.estimators.noise_likelihood import DF_RANGE, NoiseLikelihood
from spsel.estimators.optimize import Optimum, maximize
from spsel.estimators.profiles import Table
from spsel.families.error_laws.skewed import SKEW_MAX
from spsel.model.problem import Problem

_AT_END = 1 - 1e-8  # a coordinate whose sine is larger is at the end of its range
_SYMMETRIC = 1e-7  # the coordinate that stands for a skew of 0, where derivatives are infinite
_LAST = np.pi / 2 - 0.03  # the coordinate at which a profile of the skew ends
_ROOT_STEP = 0.7  # between two points near the top, in the root of the statistic
_GROWTH = 1.4  # of each further step
_LONGEST_STEP = 0.3


@double_precision
def fit_with_noise(
    design: Design, *, cov_type: str | None = None, memory: dict | None = None, **_: object
) -> Estimate:
    """Maximise the likelihood of a cross-section, or a panel's pooled one, under its ``errors``.

    Fits that share a ``memory`` start from the peaks of the last, and make no profiles.
    """
    kind = choose_covariance(design, cov_type, design.index.is_panel)
    maximum = NoiseMaximum(design, memory)
    estimate = maximum.result(kind, memory is None)
    return maximum.with_skew_profile(estimate) if memory is None else estimate


class NoiseMaximum(Maximum):
    """The peaks of the likelihood under a wider law of the own noise."""

    model: NoiseLikelihood

    def _likelihood(self, problem: Problem) -> Likelihood:
        return NoiseLikelihood(super()._likelihood(problem).problem)

    def _correlations(self, at: Optimum) -> np.ndarray:
        """Return the correlations at a peak as they are reported, which is for an average row."""
        values = dict(zip(self.problem.labels, self.model.reported(at)[0], strict=True))
        outcomes = self.design.system.outcomes
        return np.array([values[outcome.role.error("correlation")] for outcome in outcomes])

    def _at_ends(self) -> dict[Label, float]:
        """Return those of df and the skew that are at an end of their range, with their values."""
        places = self.model.noise_places
        return {
            label: self.values[self.problem.labels.index(label)]
            for label, place in ((DF.label, places.df), (SKEW.label, places.skew))
            if place is not None and np.abs(np.sin(self.best.params[place])).item() > _AT_END
        }

    def _cautions(self, kind: Covariance) -> tuple[SpselWarning, ...]:
        """Return the usual cautions, and one for each parameter at an end of its range."""
        alerts = list(super()._cautions(kind))
        for label, value in self._at_ends().items():
            if label == SKEW.label:
                meaning = (
                    "The noise is at least as skewed as this law can be, so the other estimates "
                    "may be biased. Transform the outcome, or use the two-step without errors=."
                )
            elif np.isclose(value, DF_RANGE[0]):
                meaning = (
                    "The noise may have no variance, and then sigma and the correlation mean "
                    "nothing: read tau instead, and look for outliers."
                )
            else:
                meaning = "The tails are no heavier than normal ones, so leave tails='t' out."
            alerts.append(
                BoundaryWarning(
                    f"The likelihood is highest where {label[1]} is {value:g}, the end of its "
                    f"range, so that has no standard error. {meaning}"
                )
            )
        return tuple(alerts)

    def _details(self, tops: list[Peak], mean_weight: float) -> Details:
        """Return the details, less the scan if a variance formula made it another's."""
        details = super()._details(tops, mean_weight)
        if self.design.variance is not None:
            details.pop("correlation_profile", None)
        return details

    def disputed(self, cov: np.ndarray) -> list[Label]:
        """Return the parameters that a rival peak disputes, but for those that follow a sine."""
        return [label for label in super().disputed(cov) if label not in (DF.label, SKEW.label)]

    def estimate(self, kind: Covariance) -> Estimate:
        """Return the estimate at the highest peak, with NaN for a variance at an end of a range."""
        estimate = super().estimate(kind)
        at_ends = [estimate.labels.index(label) for label in self._at_ends()]
        cov = estimate.cov.copy()
        cov[at_ends] = cov[:, at_ends] = np.nan
        return replace(estimate, cov=cov)

    def with_skew_profile(self, estimate: Estimate) -> Estimate:
        """Return the estimate with a profile of any skew, which gives its interval and p-value.

        The likelihood is flat in the skew near 0, so a z test would find one in half of all
        symmetric samples.
        """
        places = self.model.noise_places.skew
        if places is None:
            return estimate
        place = places.item()
        j = estimate.labels.index(SKEW.label)
        if not estimate.cov[j, j] > 0:
            return estimate

        # As in other profiles, the ratio is scaled to be chi-squared under a robust covariance too.
        by_hessian = self.model.covariance(self.best.hessian)[place, place]
        variance = estimate.cov[j, j] / self.jacobian[j, place] ** 2  # of the coordinate
        scale = 2 * by_hessian / variance
        first_step = min(_ROOT_STEP * np.sqrt(variance), _LONGEST_STEP)
        below, above = (list(self._walk(place, side * first_step, scale)) for side in (-1, 1))

        fits = [*below, self.best, *above]
        coordinates = np.array([fit.params[place] for fit in fits])
        sines = np.sin(coordinates)
        values = np.where(np.abs(sines) < 2 * _SYMMETRIC, 0.0, SKEW_MAX * np.cbrt(sines))
        losses = np.array([fit.loss for fit in fits])
        slopes = np.array([fit.gradient[place] for fit in fits])
        slopes *= 3 * np.cbrt(sines) ** 2 / (SKEW_MAX * np.cos(coordinates))
        order = np.unique(values, return_index=True)[1]
        table: Table = {
            "value": values[order].tolist(),
            "statistic": (scale * (losses - self.best.loss).clip(0))[order].tolist(),
            "slope": (scale * slopes)[order].tolist(),
        }
        tables = dict(estimate.details.get("likelihood_profiles", {}))
        block, term = SKEW.label
        tables[block] = tables.get(block, {}) | {term: table}
        return replace(estimate, details=estimate.details | {"likelihood_profiles": tables})

    def _walk(self, place: int, step: float, scale: float) -> Iterator[Optimum]:
        """Yield the best fits as the skew's coordinate leaves the peak by growing steps.

        The walk has a fit at a skew of 0 if it gets there. It ends at the end of the range, or once
        it is past 0 and the statistic, which is ``scale`` times the loss's rise, is large.
        """
        objective = self.model.objective
        others = self.model.free & (np.arange(len(self.model.free)) != place)
        fit = self.best
        # The sine repeats itself, so the walk goes by the coordinate's principal value.
        direction = np.sign(np.cos(fit.params[place]))
        here = np.arcsin(np.sin(fit.params[place]))
        while np.sign(step) * here < _LAST:
            there = np.clip(here + step, -_LAST, _LAST)
            if here * there < 0 and abs(here) > 2 * _SYMMETRIC:
                there = np.copysign(_SYMMETRIC, there)
            change = np.eye(len(others))[place] * direction * (there - here)
            if abs(here) > 2 * _SYMMETRIC:
                change = fit.along_held(change, others)
            fit = maximize(
                objective, fit.moved(change), peaks.basis(others), objective.scan_tolerance
            )
            if not np.isfinite(fit.loss):
                return
            yield fit
            is_far = scale * (fit.loss - self.best.loss) > objective.profile_reach**2
            if is_far and step * there > 0:
                return
            here = there
            step = np.clip(_GROWTH * step, -_LONGEST_STEP, _LONGEST_STEP)
