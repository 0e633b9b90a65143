"""Intervals that invert the likelihood ratio."""

from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy import linalg, special

from spsel._utils.exceptions import IdentificationWarning, SpselWarning
from spsel.design.roles import Label
from spsel.estimators import peaks
from spsel.estimators.likelihood import Likelihood
from spsel.estimators.optimize import Optimum, maximize

_MOST_STEPS = 14  # each half as long again as the last


class Profiler:
    """``growth`` is what the fit multiplied each reported value by."""

    def __init__(self, model: Likelihood, survey: peaks.Survey, growth: np.ndarray) -> None:
        self.model, self.survey, self.best, self._growth = model, survey, survey.peaks[0], growth
        self._free, self._rows = peaks.basis(model.free), model.objective.rows
        scanned = [at for profile in survey.profiles for at in profile.values()]
        self._known = [*survey.peaks, *scanned]
        self._reported = cache(lambda j: model.reported(self._known[j]))

    def limits(
        self, labels: Sequence[Label], variances: np.ndarray, alpha: float
    ) -> tuple[np.ndarray, list[SpselWarning]]:
        """The ratio is scaled by each estimate's variance over the Hessian's (Kent 1982)."""
        places = [self.model.problem.labels.index(label) for label in labels]
        jacobian = self._reported(0)[1][places] * self._growth[places, None]
        plain = ((jacobian @ self.model.covariance(self._rows * self.best.hessian)) * jacobian).sum(
            1
        )
        found, alerts = [], list[SpselWarning]()
        for j, variance, own in zip(places, variances, plain, strict=True):
            if not variance > 0:
                found.append(np.full(2, self._reported(0)[0][j] if variance == 0 else np.nan))
                continue
            rise = special.chdtri(1, alpha) * variance / own / 2 / self._rows
            found.append(np.array([self._end(j, side, rise) for side in (-1, 1)]))
            for profile in self.survey.profiles:
                inside = [at.loss < self.best.loss + rise for at in profile.values()]
                if np.count_nonzero(np.diff([False, *inside, False])) > 2 and not alerts:
                    alerts.append(
                        IdentificationWarning(
                            "The values that the likelihood does not reject fall in pieces, about "
                            "separate peaks. Each profile interval spans them all; plot_profile("
                            "over='correlation') shows the gap."
                        )
                    )
        return np.array(found) * self._growth[places, None], alerts

    def _end(self, j: int, side: int, rise: float) -> float:
        """From the furthest fit that is known to be inside."""
        inside = [i for i, at in enumerate(self._known) if at.loss < self.best.loss + rise]
        start = max(inside, key=lambda i: side * self._reported(i)[0][j])
        at, (values, jacobian) = self._known[start], self._reported(start)
        for _ in range(8):  # one is enough unless the parameter mixes several of the likelihood's
            direction = side * jacobian[j] * self.model.free
            direction /= np.linalg.norm(direction)
            at, is_bounded = self._crossing(at, direction, rise)
            values, jacobian = self.model.reported(at)
            if not is_bounded:
                own = self.model.problem.design.system.parameters.get(self.model.problem.labels[j])
                return side * np.inf if own is None else own.support[side > 0]
            turned = side * jacobian[j] * self.model.free
            if direction @ turned > (1 - 1e-7) * np.linalg.norm(turned):
                break
        return float(values[j])

    def _crossing(self, start: Optimum, direction: np.ndarray, rise: float) -> tuple[Optimum, bool]:
        """Where the loss has risen that much, at the best fit for each ``direction @ params``."""
        from scipy.optimize import brentq  # slow to load

        others = self._free @ linalg.null_space((direction @ self._free)[None])
        met = {float(direction @ start.params): start}

        def excess(place: float) -> float:
            if place not in met:
                known, near = min(met.items(), key=lambda item: abs(item[0] - place))
                step = near.along(direction, self._free) * (place - known)
                if np.abs(step).max() > 1.5:  # the Hessian is nearly flat here, and no guide
                    step = direction * (place - known)
                met[place] = maximize(self.model.objective, near.moved(step), others, 1e-12)
            return float(np.sqrt(np.clip(met[place].loss - self.best.loss, 0, 9 * rise) / rise) - 1)

        here = next(iter(met))
        step = self.best.along(direction, self._free)
        length = min(0.6 * np.sqrt(2 * rise / abs(step @ self.best.hessian @ step)), 0.5)
        length *= -1 if excess(here) > 0 else 1
        for _ in range(_MOST_STEPS):
            if (
                np.abs(met[here].params[self.model.scanned] * direction[self.model.scanned]).max(
                    initial=0
                )
                > peaks.EDGE
            ):
                break
            if excess(here) * excess(here + length) <= 0:
                root = brentq(excess, here, here + length, xtol=1e-6 * abs(length))
                excess(root)
                return met[root], True
            here, length = here + length, 1.5 * length
        return met[here], False
