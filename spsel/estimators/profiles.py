"""Profiles of a likelihood: how far it falls when one parameter is held at each of many values.

A fit keeps them as tables in its details, so that an interval at any level and a test of any value
need neither the data nor another fit.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from spsel._utils.exceptions import ConvergenceWarning
from spsel.design.design import Design
from spsel.design.parameters import REAL
from spsel.design.roles import Label
from spsel.estimators import peaks
from spsel.estimators.estimate import Estimate
from spsel.estimators.likelihood import Likelihood
from spsel.estimators.optimize import Optimum, maximize
from spsel.estimators.reference import Reference

# The "root" is the square root of the likelihood ratio statistic, and reads like a z-score.
_ROOT_STEP = 0.6  # between two points near the top; further out it is a share of the root
_LONGEST_STEP = 0.2  # in the likelihood's own parameters, whose scales are about 1
_MOST_POINTS = 60  # on each side of the estimate
_MOST_TURNS = 8  # of a constraint that is not linear in the likelihood's parameters
_TOLERANCE = 1e-11  # on the Newton decrement

Tables = dict[str, dict[str, dict[str, list[float]]]]  # by block, term and column


def with_profiles(
    estimate: Estimate, design: Design, labels: Sequence[Label] | None = None
) -> Estimate:
    """Add the profiles of these parameters, by default those that a weak instrument harms most.

    With a weak instrument the likelihood is far from a parabola, and Wald intervals are too short.
    """
    failed = any(isinstance(alert, ConvergenceWarning) for alert in estimate.alerts)
    if failed or estimate.profiler is None:
        return estimate
    reach = max(
        estimate.profiler().model.objective.profile_reach,
        Reference.of(estimate.details).critical(0.001),
    )
    earlier = estimate.details.get("likelihood_profiles", {})
    tables: Tables = {block: dict(terms) for block, terms in earlier.items()}
    for label in _main_labels(design) if labels is None else labels:
        if label not in estimate.labels or label[1] in tables.get(label[0], {}):
            continue
        place = estimate.labels.index(label)
        variance = estimate.cov[place, place]
        if variance > 0:
            block, term = label
            tables.setdefault(block, {})[term] = estimate.profiler().table(label, variance, reach)
    if not tables:
        return estimate
    return replace(estimate, details=estimate.details | {"likelihood_profiles": tables})


def _main_labels(design: Design) -> Iterator[Label]:
    """The treatment's own coefficients, and each outcome's tau and correlation with selection."""
    system = design.system
    for term, places in system.last.recipe.spec.term_indices.items():
        if system.kind == "treatment" and str(term) == system.indicator:
            yield from ((system.last.name, system.last.names[j]) for j in places)
    for outcome in system.outcomes:
        yield outcome.role.error("tau")
        yield outcome.role.error("correlation")


class Profiler:
    """Profiles of a maximised likelihood. ``growth`` is what the fit multiplied each value by."""

    def __init__(self, model: Likelihood, survey: peaks.Survey, growth: np.ndarray) -> None:
        self.model = model
        self.survey = survey
        self.best = survey.peaks[0]
        self.growth = growth

    @cached_property
    def surveyed(self) -> list[tuple[Optimum, np.ndarray]]:
        """The fits that the search for peaks has met, each with its reported values."""
        scanned = [at for profile in self.survey.profiles for at in profile.values()]
        fits = [*self.survey.peaks, *scanned]
        return [(at, self.model.reported(at)[0] * self.growth) for at in fits]

    def table(self, label: Label, variance: float, reach: float) -> dict[str, list[float]]:
        """The likelihood ratio statistic and its slope, at rising values of one parameter.

        The values hold the estimate and 0. They go on until the statistic's root is beyond
        ``reach`` for good, or the parameter's range ends.
        """
        return _Trace(self, label, variance).table(reach)


class _Point(NamedTuple):
    """The best fit among those in which the profiled parameter has this value."""

    fit: Optimum
    value: float
    gradient: np.ndarray  # of the value, in the free parameters of the likelihood

    @property
    def direction(self) -> np.ndarray:
        return self.gradient / np.linalg.norm(self.gradient)


class _Trace:
    """One parameter's profile, followed outwards from the maximum."""

    def __init__(self, profiler: Profiler, label: Label, variance: float) -> None:
        model = profiler.model
        self._profiler = profiler
        self._model = model
        self._place = model.problem.labels.index(label)
        self._free = peaks.basis(model.free)
        parameter = model.problem.design.system.parameters.get(label)
        self._support = REAL if parameter is None else parameter.support
        self._top = self._point(profiler.best)
        # The ratio is divided by the estimate's variance over the Hessian's (Kent 1982), so that
        # it is chi-squared under a robust covariance too.
        gradient = self._top.gradient
        self._scale = 2 * gradient @ model.covariance(profiler.best.hessian) @ gradient / variance

    def table(self, reach: float) -> dict[str, list[float]]:
        points = [*self._walk(-1, reach), self._top, *self._walk(1, reach)]
        by_value = {point.value: point for point in points}
        if min(by_value) < 0 < max(by_value):
            by_value[0.0] = self._at_zero(min(points, key=lambda point: abs(point.value)))
        values = sorted(by_value)
        return {
            "value": values,
            "statistic": [self._root(by_value[value].fit) ** 2 for value in values],
            "slope": [self._slope(by_value[value]) for value in values],
        }

    def _point(self, fit: Optimum) -> _Point:
        values, jacobian = self._model.reported(fit)
        growth = self._profiler.growth[self._place]
        gradient = growth * jacobian[self._place] * self._model.free
        return _Point(fit, float(growth * values[self._place]), gradient)

    def _root(self, fit: Optimum) -> float:
        return float(np.sqrt(self._scale * max(fit.loss - self._top.fit.loss, 0.0)))

    def _slope(self, point: _Point) -> float:
        gradient = point.gradient
        return float(self._scale * point.fit.gradient @ gradient / (gradient @ gradient))

    def _walk(self, side: int, reach: float) -> Iterator[_Point]:
        """The points below the estimate (``side`` is -1) or above it, from the nearest on."""
        point = self._top
        cheapest = point.fit.along(point.direction, self._free)
        spread = np.sqrt(2 / (self._scale * abs(cheapest @ point.fit.hessian @ cheapest)))
        length = min(_ROOT_STEP * spread, _LONGEST_STEP)
        for count in range(_MOST_POINTS):
            following = self._best_after(point, side * length)
            if not (np.isfinite(following.fit.loss) and side * (following.value - point.value) > 0):
                length /= 2
                continue
            root = self._root(point.fit)
            rise = abs(self._root(following.fit) - root) / max(_ROOT_STEP, 0.3 * root)
            if rise > 2:
                length /= 2
                continue
            point = following
            yield point
            if self._has_ended(point, side, reach):
                return
            # A profile that stays flat must still get to its end.
            longest = _LONGEST_STEP * max(1.0, 1.2 ** (count - 12))
            length = min(length / max(rise, 0.6), longest)

    def _has_ended(self, point: _Point, side: int, reach: float) -> bool:
        bound = self._support[side > 0]
        if abs(point.value - bound) < 1 - np.tanh(peaks.EDGE):
            return True
        angle = np.abs(point.fit.params[self._model.scanned]).max(initial=0)
        if angle > self._model.objective.reach and self._root(point.fit) > reach:
            return True
        passes_zero = side * point.value > 0 or bound == 0
        roots = [self._root(fit) for fit, _ in self._beyond(point, side)]
        return passes_zero and min([self._root(point.fit), *roots]) > reach

    def _beyond(self, point: _Point, side: int) -> list[tuple[Optimum, float]]:
        """The surveyed fits that lie further out, each with its distance."""
        fits = self._profiler.surveyed
        distances = [(fit, side * (values[self._place] - point.value)) for fit, values in fits]
        return [(fit, distance) for fit, distance in distances if distance > 0]

    def _best_after(self, point: _Point, length: float) -> _Point:
        """A step from this point. Where the likelihood rises again, another ridge may be higher."""
        following = self._step(point, length)
        further = self._beyond(following, int(np.sign(length)))
        higher = [pair for pair in further if pair[0].loss < following.fit.loss]
        if not higher:
            return following
        start = self._point(min(higher, key=lambda pair: pair[1])[0])
        rival = self._step(start, following.direction @ (following.fit.params - start.fit.params))
        return rival if rival.fit.loss < following.fit.loss - _TOLERANCE else following

    def _step(self, point: _Point, length: float) -> _Point:
        """Move this far in the direction of the value's gradient, and fit the rest again."""
        step = point.fit.along(point.direction, self._free) * length
        if np.abs(step).max() > 1.5:  # the Hessian is nearly flat here, and no guide
            step = point.direction * length
        point = self._point(point.fit.moved(step))
        for _ in range(_MOST_TURNS):
            direction = point.direction
            others = self._free @ linalg.null_space((direction @ self._free)[None])
            point = self._point(maximize(self._model.objective, point.fit, others, _TOLERANCE))
            if not direction @ point.direction < 1 - 1e-6:
                break
        return point

    def _at_zero(self, point: _Point) -> _Point:
        """Newton's method from a point nearby, since the p-value is read at 0."""
        for _ in range(_MOST_TURNS):
            length = -point.value / np.linalg.norm(point.gradient)
            if abs(length) < 1e-9:
                break
            point = self._step(point, length)
        return point
