"""Profiles of a likelihood: how far it falls when one parameter is held at each of many values.

A fit keeps them as tables in its details, so that an interval at any level and a test of any value
need neither the data nor another fit.

To "trace" a parameter is to hold it at one value after another, and fit the others again at each.
The "loss" is minus the mean log likelihood, and a fit's "rise" is its loss above the least. A trace
goes on until the square root of the likelihood ratio statistic exceeds a bound, the "reach".

The *survey* is the search for the likelihood's peaks, with all the fits that it made. An *envelope*
approximates another parameter's profile from one trace: it is the least, over the trace, of the
rise plus a parabola in that parameter. A *label* is a reported parameter's (block, term), where the
block is usually its equation. Here tau is the covariance of an outcome's error with selection's.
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
from spsel.estimators.curved_constraint import maximize_on_surface
from spsel.estimators.envelopes import TracedFits
from spsel.estimators.estimate import Estimate
from spsel.estimators.likelihood import Likelihood
from spsel.estimators.optimize import FLAT, Optimum, maximize
from spsel.estimators.reference import Reference

# The "root" is the square root of the likelihood ratio statistic, and reads like a z-score.
_ROOT_STEP = 0.6  # between two points near the top; further out it is a share of the root
_LONGEST_STEP = 0.2  # in the likelihood's own parameters, whose scales are about 1
_MOST_POINTS = 60  # on each side of the estimate
_MOST_TURNS = 8  # of Newton's method, on the way to the value 0
_LARGEST_ANGLE = peaks.EDGE + 0.5  # the atanh of a correlation from which a fit may start
_TOLERANCE = 1e-5  # on the gain in the likelihood ratio statistic that a last Newton step promises

Table = dict[str, list[float]]  # one profile, in the columns "value", "statistic" and "slope"
Tables = dict[str, dict[str, Table]]  # by block and term


def with_profiles(estimate: Estimate, labels: Sequence[Label]) -> Estimate:
    """Return the estimate with the profiles of these parameters, each from fits that hold it."""
    return _with_tables(estimate, {label: [label] for label in labels})


def for_weak_instrument(
    estimate: Estimate, design: Design, only: Sequence[Label] | None = None
) -> Estimate:
    """Add the profiles of the outcomes' coefficients, taus and correlations, or ``only`` of some.

    With a weak instrument the likelihood is far from a parabola, and Wald intervals are too short.
    The treatment's coefficient, tau and the correlation are traced. The other coefficients'
    profiles follow from the correlation's trace, so that their number costs no further fits.
    """
    treatment = treatment_labels(design)
    sources = {label: [label] for label in treatment}
    for outcome in design.system.outcomes:
        tau = outcome.role.error("tau")
        correlation = outcome.role.error("correlation")
        sources[tau] = [tau]
        if correlation not in design.fixed:
            coefficients = [(outcome.name, name) for name in outcome.names]
            others = [label for label in coefficients if label not in treatment]
            sources[correlation] = [correlation, *others]
    if only is not None:
        sources = {
            traced: [label for label in labels if label in only]
            for traced, labels in sources.items()
        }
    return _with_tables(estimate, sources)


def treatment_labels(design: Design) -> list[Label]:
    """Return the labels of the treatment's own coefficients. Only a treatment model has any."""
    system = design.system
    return [
        (system.last.name, system.last.names[j])
        for term, places in system.last.recipe.spec.term_indices.items()
        if system.kind == "treatment" and str(term) == system.indicator
        for j in places
    ]


def _with_tables(estimate: Estimate, sources: dict[Label, list[Label]]) -> Estimate:
    """Return the estimate with further profiles in its details.

    ``sources`` gives, for each parameter to trace, those whose profiles its trace yields. A profile
    that the estimate has already is kept. A parameter without a positive variance gets none, and
    nor does any parameter of a fit that did not converge.
    """
    failed = any(isinstance(alert, ConvergenceWarning) for alert in estimate.alerts)
    if failed or estimate.profiler is None:
        return estimate
    profiler = estimate.profiler()
    critical = Reference.of(estimate.details).critical(0.001)
    reach = max(profiler.model.objective.profile_reach, critical)

    variances = dict(zip(estimate.labels, np.diag(estimate.cov), strict=True))
    known: Tables = estimate.details.get("likelihood_profiles", {})
    tables = {block: dict(terms) for block, terms in known.items()}
    for traced, labels in sources.items():
        wanted = {
            (block, term): variances[block, term]
            for block, term in labels
            if variances.get((block, term), 0) > 0 and term not in known.get(block, ())
        }
        if wanted:
            for (block, term), table in profiler.tables(traced, wanted, reach).items():
                tables.setdefault(block, {})[term] = table
    if not tables:
        return estimate
    return replace(estimate, details=estimate.details | {"likelihood_profiles": tables})


class Profiler:
    """The maker of a maximised likelihood's profiles.

    ``growth`` is what the fit multiplied each reported value by, for the degrees of freedom of its
    fixed effects.
    """

    def __init__(self, model: Likelihood, survey: peaks.Survey, growth: np.ndarray) -> None:
        self.model = model
        self.survey = survey
        self.best = survey.peaks[0]
        self.growth = growth

    @cached_property
    def surveyed(self) -> list[tuple[Optimum, np.ndarray]]:
        """The fits that the search for peaks has met, each with its reported values.

        They are the peaks, and the fits along each scan of a correlation.
        """
        scanned = [at for profile in self.survey.profiles for at in profile.values()]
        fits = [*self.survey.peaks, *scanned]
        return [(at, self.model.reported(at)[0] * self.growth) for at in fits]

    def tables(
        self, traced: Label, variances: dict[Label, float], reach: float
    ) -> dict[Label, Table]:
        """Trace one parameter, and return the profile of each parameter in ``variances``.

        ``variances`` holds the variances that the fit reports. The profiles of parameters other
        than the ``traced`` one are envelopes along its trace (see `envelopes`). They are left out
        if the trace has fewer than two sound points.

        A table has the likelihood ratio statistic and its slope at rising values, which hold the
        estimate and 0. The values go on until the statistic's root is beyond ``reach`` for good,
        or the parameter's range ends.
        """
        places = {label: self.model.problem.labels.index(label) for label in variances}
        # The ratio is divided by the estimate's variance over the Hessian's (Kent 1982), so that
        # it is chi-squared under a robust covariance too.
        jacobian = self.jacobian(self.best)[1]
        inverse_hessian = (jacobian @ self.model.covariance(self.best.hessian) * jacobian).sum(
            axis=1
        )
        scales = {label: 2 * inverse_hessian[j] / variances[label] for label, j in places.items()}

        trace = _Trace(self, traced, min(scales.values()))
        points = trace.points(reach)
        tables = {}
        if traced in places:
            del places[traced]
            tables[traced] = trace.table(points, scales[traced])
        ridge = trace.ridge(points) if places else None
        for label, j in places.items():
            if ridge is not None:
                tables[label] = ridge.table(j, scales[label], reach)
        return tables

    def jacobian(self, fit: Optimum) -> tuple[np.ndarray, np.ndarray]:
        """Return a fit's reported values, and their Jacobian in the likelihood's parameters.

        The columns of the parameters that are not free hold 0.
        """
        values, jacobian = self.model.reported(fit)
        return values * self.growth, self.growth[:, None] * jacobian * self.model.free


class _Point(NamedTuple):
    """The best fit among those in which the profiled parameter has this value."""

    fit: Optimum
    value: float
    gradient: np.ndarray  # of the value, in the free parameters of the likelihood

    @property
    def direction(self) -> np.ndarray:
        """The unit vector in the likelihood's parameters along which the value rises fastest."""
        return self.gradient / np.linalg.norm(self.gradient)

    def is_parallel(self, other: "_Point") -> bool:
        """Whether the value rises in the same direction at the other point, up to rounding."""
        return not np.abs(self.direction - other.direction).max() > 1e-12


class _Trace:
    """One parameter's profile, followed outwards from the maximum.

    ``scale`` turns a rise in the loss into the statistic that sets the steps and the reach.
    """

    def __init__(self, profiler: Profiler, label: Label, scale: float) -> None:
        model = profiler.model
        self._profiler = profiler
        self._model = model
        self._place = model.problem.labels.index(label)
        self._free = peaks.basis(model.free)
        parameter = model.problem.design.system.parameters.get(label)
        self._support = REAL if parameter is None else parameter.support
        self._top = self._point(profiler.best)
        self._scale = scale
        self._tolerance = _TOLERANCE / model.objective.rows

    def points(self, reach: float) -> list[_Point]:
        """Return the best fits at rising values of the parameter, with one at 0 if they span it."""
        points = [*self._walk(-1, reach), self._top, *self._walk(1, reach)]
        by_value = {point.value: point for point in points}
        if min(by_value) < 0 < max(by_value):
            nearest = min(points, key=lambda point: abs(point.value))
            by_value[0.0] = self._at_zero(nearest)._replace(value=0.0)
        return [by_value[value] for value in sorted(by_value)]

    def table(self, points: list[_Point], scale: float) -> Table:
        """Return the traced parameter's profile, whose statistic is ``scale`` times the rise."""
        return {
            "value": [point.value for point in points],
            "statistic": [float(scale * self._rise(point.fit)) for point in points],
            "slope": [float(scale * self._slope(point)) for point in points],
        }

    def ridge(self, points: list[_Point]) -> TracedFits | None:
        """Return how all reported values move along the trace, or None without two sound points.

        A point is sound if its loss is finite, and is a strict minimum in the other parameters.
        """
        rows = []
        for point in points:
            others = self._others(point)
            hessian = others.T @ point.fit.hessian @ others
            if not (np.isfinite(point.fit.loss) and np.linalg.eigvalsh(hessian)[0] > FLAT):
                continue

            # The step raises the traced value by 1, with the other parameters kept at their best.
            values, jacobian = self._profiler.jacobian(point.fit)
            step = point.gradient / (point.gradient @ point.gradient)
            step -= others @ np.linalg.solve(hessian, others.T @ point.fit.hessian @ step)
            # The widths are the values' entries in the inverse Hessian, with the traced one held.
            across = jacobian @ others
            widths = (across * np.linalg.solve(hessian, across.T).T).sum(axis=1)
            rise = self._rise(point.fit)
            rows.append((point.value, rise, self._slope(point), values, jacobian @ step, widths))
        return TracedFits(*map(np.array, zip(*rows, strict=True))) if len(rows) > 1 else None

    def _point(self, fit: Optimum) -> _Point:
        """Return a fit with the traced parameter's value and gradient there."""
        values, jacobian = self._profiler.jacobian(fit)
        return _Point(fit, float(values[self._place]), jacobian[self._place])

    def _others(self, point: _Point) -> np.ndarray:
        """Return a basis of the free directions that leave the traced parameter as it is."""
        return self._free @ linalg.null_space((point.direction @ self._free)[None])

    def _rise(self, fit: Optimum) -> float:
        """Return how far a fit's loss lies above that of the maximum."""
        return max(fit.loss - self._top.fit.loss, 0.0)

    def _root(self, fit: Optimum) -> float:
        """Return the square root of a fit's likelihood ratio statistic."""
        return float(np.sqrt(self._scale * self._rise(fit)))

    def _slope(self, point: _Point) -> float:
        """Return the derivative of the profiled loss in the traced parameter."""
        gradient = point.gradient
        return float(point.fit.gradient @ gradient / (gradient @ gradient))

    def _walk(self, side: int, reach: float) -> Iterator[_Point]:
        """Yield the points below the estimate (``side`` is -1) or above it, from the nearest on.

        The steps adapt so that each changes the statistic's root by about `_ROOT_STEP`, or further
        out by a share of the root. One that fails, or changes it by twice that, is halved.
        """
        point = self._top
        cheapest = point.fit.along(point.direction, self._free)
        std_error = np.sqrt(2 / (self._scale * abs(cheapest @ point.fit.hessian @ cheapest)))
        length = min(_ROOT_STEP * std_error, _LONGEST_STEP)
        for count in range(_MOST_POINTS):
            following = self._best_after(point, side * length)
            if not (np.isfinite(following.fit.loss) and side * (following.value - point.value) > 0):
                length /= 2
                continue

            # The stride is the change in the root, as a multiple of the change that was aimed at.
            root = self._root(point.fit)
            stride = abs(self._root(following.fit) - root) / max(_ROOT_STEP, 0.3 * root)
            if stride > 2:
                length /= 2
                continue

            point = following
            yield point
            if self._has_ended(point, side, reach):
                return
            # A profile that stays flat must still get to its end.
            longest = _LONGEST_STEP * max(1.0, 1.2 ** (count - 12))
            length = min(length / max(stride, 0.6), longest)

    def _has_ended(self, point: _Point, side: int, reach: float) -> bool:
        """Whether a walk to this ``side`` can stop at this point.

        It can at the end of the parameter's range. It can once the root is beyond ``reach``, if a
        correlation is too large for the objective. Otherwise it must also have passed 0, unless
        that is the range's end, and every surveyed fit further out must be beyond ``reach`` too.
        """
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
        """Return the surveyed fits further out on this side, each with its distance in value."""
        fits = self._profiler.surveyed
        distances = [(fit, side * (values[self._place] - point.value)) for fit, values in fits]
        return [(fit, distance) for fit, distance in distances if distance > 0]

    def _best_after(self, point: _Point, length: float) -> _Point:
        """Return the best fit that is one step of this signed ``length`` from the point.

        Where the likelihood rises again further out, another ridge may be higher than this one. So
        a second step is made back from the nearest better fit there, and the better one is taken.
        """
        following = self._step(point, length)
        further = self._beyond(following, int(np.sign(length)))
        higher = [(fit, distance) for fit, distance in further if fit.loss < following.fit.loss]
        if not higher:
            return following
        nearest, _ = min(higher, key=lambda fit_and_distance: fit_and_distance[1])
        start = self._point(nearest)
        rival = self._step(start, following.direction @ (following.fit.params - start.fit.params))
        return rival if rival.fit.loss < following.fit.loss - self._tolerance else following

    def _step(self, point: _Point, length: float) -> _Point:
        """Move this far in the direction of the value's gradient, and fit the other parameters.

        If the value's gradient turns on the way, the fits that share a value lie on a curve.
        """
        step = point.fit.along(point.direction, self._free) * length
        if np.abs(step).max() > 1.5:  # the Hessian is nearly flat here, and no guide
            step = point.direction * length
        # A correlation that has run on towards ±1 is brought back to where it can move again.
        angles = self._model.scanned
        reached = point.fit.params[angles] + step[angles]
        step[angles] += reached.clip(-_LARGEST_ANGLE, _LARGEST_ANGLE) - reached
        start = self._point(point.fit.moved(step))
        objective = self._model.objective
        others = self._others(start)
        if start.is_parallel(point):
            ended = self._point(maximize(objective, start.fit, others, self._tolerance))
            if ended.is_parallel(start):
                return ended

        def traced(fit: Optimum) -> tuple[float, np.ndarray]:
            _, value, gradient = self._point(fit)
            return value, gradient

        return self._point(
            maximize_on_surface(objective, start.fit, traced, others, self._tolerance)
        )

    def _at_zero(self, point: _Point) -> _Point:
        """Return the best fit at the value 0, by Newton's method from a point nearby.

        The p-value is read there.
        """
        for _ in range(_MOST_TURNS):
            length = -point.value / np.linalg.norm(point.gradient)
            if abs(length) < 1e-9:
                break
            point = self._step(point, length)
        return point
