"""The search for the peaks of a likelihood in the errors' correlations.

The likelihood takes each correlation as an "angle", which is its atanh. Given the angles it has one
maximum, so a scan over one correlation finds every peak. Several correlations touch only through
selection's coefficients: each is scanned in turn, and the peaks are combined.

Throughout, ``free`` marks the parameters that may move, and ``places`` says where the angles lie
among the parameters. The loss is minus the mean log likelihood.

A *profile* holds the best fit at each scanned value of one angle, and its *tops* are the local
maxima of the likelihood along it. To *climb* is to maximise from a start. The *effects* are a fit's
fixed effects.
"""

import itertools
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from spsel.estimators.optimize import Objective, Optimum, maximize

# The scan, in atanh of the correlation; it ends at 0.999999. The slopes show what lies between.
GRID = np.array([0.25, 0.5, 0.75, 1, 1.3, 1.6, 2, 2.5, 3.25, 4.25, 5.5, 7.25])
ANGLES = np.concatenate([-GRID[::-1], [0], GRID])
EDGE = np.arctanh(0.9999)  # a correlation beyond this counts as ±1
_ROUNDING = 1e-9  # a smaller change in the loss may be rounding
_SAME_PEAK = 1e-3  # two peaks are one if none of their angles differ by more
_HOPELESS = 150.0  # a scan stops once the log-likelihood has fallen by this much
_FAR_BELOW = 32.0  # a fit this far below the best is rejected by 8 standard errors
_ROUGH = 1e-3  # the share of its fall to which such a fit is maximised
_PATIENCE = 4  # setbacks of such a fit, after which the scan stops
_BETWEEN = np.arange(8) / 8  # the shares of the way between two angles at which `curve` is given
_MOST_ROUNDS = 4  # of scanning several correlations in turn

Profile = dict[float, Optimum]  # the best fit at each angle, in rising order


class Survey(NamedTuple):
    """What a search for the likelihood's peaks has found."""

    independent: Optimum  # the best fit with the scanned correlations at 0
    profiles: list[Profile]  # for each correlation, with the others held
    peaks: list[Optimum]  # the best first


def basis(free: np.ndarray) -> np.ndarray:
    """Return the unit vectors of the ``free`` parameters as columns, as `maximize` takes them."""
    return np.eye(len(free))[:, free]


def without_angles(free: np.ndarray, places: Sequence[int]) -> np.ndarray:
    """Return the mask of the parameters that may move while the angles are held."""
    return free & ~np.isin(np.arange(len(free)), places)


def survey(objective: Objective, start: Optimum, free: np.ndarray, places: Sequence[int]) -> Survey:
    """Scan the correlations at these places, which are 0 at the ``start``, and climb every peak.

    Several correlations are scanned again through the highest peak, until that no longer changes.
    """
    free_but_angles = without_angles(free, places)
    independent = maximize(objective, start, basis(free_but_angles))
    if not (places and np.isfinite(independent.loss)):
        return Survey(independent, [], [independent])

    through = independent
    peaks: list[Optimum] = []
    for _ in range(_MOST_ROUNDS):
        profiles = [_scan(objective, through, free_but_angles, place) for place in places]
        # A start takes one top of each profile: their own angles, and the mean of all else.
        starts = []
        for tops in itertools.product(*map(partial(_tops, rows=objective.rows), profiles, places)):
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
    """Return the ``known`` peaks and the new ones that these starts lead to, the best first.

    An angle that starts beyond `EDGE` is held where it is.
    """
    peaks = list(known)
    at_edge = np.zeros(len(free), bool)
    for start in starts:
        at_edge[places] = np.abs(start.params[places]) > EDGE
        peak = maximize(objective, start, basis(free & ~at_edge))
        pairs_of_angles = (
            np.clip([other.params[places], peak.params[places]], -EDGE, EDGE) for other in peaks
        )
        if all(np.ptp(pair, axis=0).max(initial=0) > _SAME_PEAK for pair in pairs_of_angles):
            peaks.append(peak)
    return sorted(peaks, key=lambda peak: peak.loss)


def _scan(objective: Objective, through: Optimum, free: np.ndarray, place: int) -> Profile:
    """Return the best fit at each value of the angle at ``place``.

    The other correlations stay as they are in ``through``, and the scan goes outwards from there in
    both directions. If no fit succeeds, ``through`` stands for the angle 0. Here
    ``free`` must leave out all the angles.
    """
    axis = np.eye(len(free))[place]

    def walk(angles: np.ndarray) -> Iterator[tuple[float, Optimum]]:
        """Yield each angle with its fit, until a fit fails or the likelihood is hopelessly low."""
        last = through
        lowest_loss = through.loss
        for angle in angles.tolist():
            # Near ±1 the fits settle, as the correlation itself does. So the other parameters
            # follow their slopes over a distance that is measured in tanh(angle / 2).
            gap = angle - last.params[place]
            distance = np.tanh(angle / 2) - np.tanh(last.params[place] / 2)
            distance *= 2 * np.cosh(last.params[place] / 2) ** 2
            slopes = last.along_held(axis, free) - axis

            fall = last.loss - lowest_loss
            tolerance = objective.scan_tolerance
            patience = objective.patience
            if fall * objective.rows > _FAR_BELOW:
                patience = min(patience, _PATIENCE)
                tolerance = max(tolerance, _ROUGH * fall)

            # If that start fails, try again with the other parameters as they were.
            for step in (distance * slopes + gap * axis, gap * axis):
                fit = maximize(objective, last.moved(step), basis(free), tolerance, patience)
                if fit.decrement <= tolerance:
                    break
                if np.isfinite(patience):  # the fits further out would be harder still
                    return
            if not np.isfinite(fit.loss):
                return

            last = fit._replace(slopes=np.zeros(0), information=None)  # without its large arrays
            lowest_loss = min(lowest_loss, fit.loss)
            yield angle, last
            if (last.loss - lowest_loss) * objective.rows > _HOPELESS:
                return

    angles = ANGLES[np.abs(ANGLES) <= objective.reach]
    below = angles < through.params[place]
    downwards = list(walk(angles[below][::-1]))
    return dict([*reversed(downwards), *walk(angles[~below])]) or {0.0: through}


def curve(
    angles: np.ndarray, heights: np.ndarray, slopes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return a finer grid of angles, and the heights there by Hermite's cubics.

    ``heights`` and ``slopes`` are a function's values and derivatives at the rising ``angles``.
    """
    t = _BETWEEN[:, None]
    width = np.diff(angles)
    rise = np.diff(heights)
    bend = (1 - t) * (width * slopes[:-1] - rise) - t * (width * slopes[1:] - rise)
    fine_angles = angles[:-1] + t * width
    fine_heights = heights[:-1] + t * rise + t * (1 - t) * bend
    return np.append(fine_angles.T, angles[-1]), np.append(fine_heights.T, heights[-1])


def _tops(profile: Profile, place: int, rows: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return the parameters and the effects near each local maximum of a profile, as starts.

    A plateau that lasts to an end of the scan has its top at that end. A profile that is flat
    throughout has its top at the angle nearest to 0. A top at a correlation of ±1 is left out if
    it is far below the best, as climbing there is slow. ``rows`` scales the loss to a sum.
    """
    fits = list(profile.values())
    scanned = np.array([(angle, at.loss, at.gradient[place]) for angle, at in profile.items()]).T
    angles, loss = curve(*scanned)
    is_futile = (np.abs(angles) > EDGE) & ((loss - loss.min()) * rows > _FAR_BELOW)
    if np.ptp(loss) <= _ROUNDING:
        loss = np.abs(angles)
    loss = np.pad(loss - _ROUNDING * np.abs(angles), 1, constant_values=np.inf)
    is_top = (loss[:-2] > loss[1:-1]) & (loss[1:-1] <= loss[2:])

    tops = []
    for j in np.flatnonzero(is_top & ~is_futile):
        # Interpolate between the fits on either side. The last fit has none to its right.
        piece = j // len(_BETWEEN)
        t = _BETWEEN[j % len(_BETWEEN)]
        left = fits[piece]
        right = fits[piece + 1] if piece + 1 < len(fits) else left
        params = left.params + t * (right.params - left.params)
        effects = left.effects + t * (right.effects - left.effects)
        tops.append((params, effects))
    return tops
