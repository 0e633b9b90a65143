"""The peaks of a likelihood, some of whose parameters are atanh of the errors' correlations.

Given those it has one maximum, so a scan over one correlation finds every peak. Several touch only
through selection's coefficients: each is scanned in turn, and the peaks are combined.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from spsel.estimators.optimize import Objective, Optimum, maximize

# The scan, in atanh of the correlation; it ends at 0.999999. The slopes show what lies between.
GRID = np.array([0.25, 0.5, 0.75, 1, 1.3, 1.6, 2, 2.5, 3.25, 4.25, 5.5, 7.25])
ANGLES = np.concatenate([-GRID[::-1], [0], GRID])
EDGE = np.arctanh(0.9999)  # a correlation beyond this counts as ±1
_LEVEL = 1e-9  # a smaller change in the loss may be rounding
_HOPELESS = 150.0  # a scan stops once the log-likelihood has fallen by this much
_BETWEEN = np.arange(8) / 8
_MOST_ROUNDS = 4

Profile = dict[float, Optimum]  # by angle, in order


class Survey(NamedTuple):
    independent: Optimum  # with no correlation
    profiles: list[Profile]  # for each correlation, with the others held
    peaks: list[Optimum]  # the best first


def basis(free: np.ndarray) -> np.ndarray:
    return np.eye(len(free))[:, free]


def survey(objective: Objective, start: Optimum, free: np.ndarray, places: Sequence[int]) -> Survey:
    """For the correlations at these places, which are 0 at the ``start``."""
    given = free & ~np.isin(np.arange(len(free)), places)
    through = independent = maximize(objective, start, basis(given))
    if not (places and np.isfinite(independent.loss)):
        return Survey(independent, [], [independent])
    peaks: list[Optimum] = []
    for _ in range(_MOST_ROUNDS):
        profiles = [_scan(objective, through, given, place) for place in places]
        starts = []
        for tops in itertools.product(*map(_tops, profiles, places)):
            params, effects = (np.mean(part, axis=0) for part in zip(*tops, strict=True))
            params[places] = [top[place] for (top, _), place in zip(tops, places, strict=True)]
            starts.append(objective.start(params, effects))
        peaks = climbed(objective, starts, free, places, peaks)
        if len(places) == 1 or peaks[0] is through:
            break
        through = peaks[0]
    return Survey(independent, profiles, peaks)


def climbed(
    objective: Objective,
    starts: Sequence[Optimum],
    free: np.ndarray,
    places: Sequence[int],
    known: Sequence[Optimum] = (),
) -> list[Optimum]:
    """The distinct peaks that these lead to, the best first."""
    peaks, at_edge = list(known), np.zeros(len(free), bool)
    for start in starts:
        at_edge[places] = np.abs(start.params[places]) > EDGE
        peak = maximize(objective, start, basis(free & ~at_edge))
        angles = (np.clip([x.params[places], peak.params[places]], -EDGE, EDGE) for x in peaks)
        if all(np.ptp(both, axis=0).max(initial=0) > 1e-3 for both in angles):
            peaks.append(peak)
    return sorted(peaks, key=lambda peak: peak.loss)


def _scan(objective: Objective, through: Optimum, free: np.ndarray, place: int) -> Profile:
    """The best fit at each angle, with the other correlations as they are in ``through``."""
    own = np.eye(len(free))[place]

    def walk(angles: np.ndarray) -> Iterator[tuple[float, Optimum]]:
        last, lowest = through, through.loss
        for angle in angles.tolist():
            # Near ±1 the fits settle, as the correlation itself does.
            gap = angle - last.params[place]
            reach = np.tanh(angle / 2) - np.tanh(last.params[place] / 2)
            reach *= 2 * np.cosh(last.params[place] / 2) ** 2
            step = last.along_held(own, free) - own
            for ahead in (reach * step + gap * own, gap * own):
                found = maximize(
                    objective, last.moved(ahead), basis(free), objective.scan_tolerance
                )
                if found.decrement <= objective.scan_tolerance:
                    break
                if np.isfinite(objective.patience):  # a quadrature fails here, and further out
                    return
            if not np.isfinite(found.loss):
                return
            last, lowest = (
                found._replace(slopes=np.zeros(0), information=None),
                min(lowest, found.loss),
            )
            yield angle, last
            if (last.loss - lowest) * objective.rows > _HOPELESS:
                return

    angles = ANGLES[np.abs(ANGLES) <= objective.reach]
    below = angles < through.params[place]
    downwards = list(walk(angles[below][::-1]))
    return dict([*reversed(downwards), *walk(angles[~below])]) or {0.0: through}


def curve(
    angles: np.ndarray, heights: np.ndarray, slopes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Finer angles, and the heights there by Hermite's cubics."""
    t, width = _BETWEEN[:, None], np.diff(angles)
    rise = np.diff(heights)
    bend = (1 - t) * (width * slopes[:-1] - rise) - t * (width * slopes[1:] - rise)
    fine = angles[:-1] + t * width, heights[:-1] + t * rise + t * (1 - t) * bend
    return np.append(fine[0].T, angles[-1]), np.append(fine[1].T, heights[-1])


def _tops(profile: Profile, place: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Starts near the local maxima. A plateau that lasts to an end has its own at that end."""
    points = list(profile.values())
    given = np.array([(angle, at.loss, at.gradient[place]) for angle, at in profile.items()]).T
    angles, loss = curve(*given)
    if np.ptp(loss) <= _LEVEL:
        loss = np.abs(angles)
    loss = np.pad(loss - _LEVEL * np.abs(angles), 1, constant_values=np.inf)
    found = []
    for j in np.flatnonzero((loss[:-2] > loss[1:-1]) & (loss[1:-1] <= loss[2:])):
        (left, *right), t = points[j // len(_BETWEEN) :][:2], _BETWEEN[j % len(_BETWEEN)]
        ends = zip(left[:2], (right or [left])[0][:2], strict=True)
        params, effects = (a + t * (b - a) for a, b in ends)
        found.append((params, effects))
    return found
