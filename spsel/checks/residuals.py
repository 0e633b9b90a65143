"""The outcome's residuals at a fit's estimates, on a scale where the model makes them N(0, 1)."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace

import jax
import numpy as np
from scipy import special

from spsel._utils.exceptions import InputError
from spsel._utils.sizes import pad
from spsel.algebra.layout import Layout
from spsel.algebra.probes import choose_probes
from spsel.design.design import Design
from spsel.design.roles import Label
from spsel.design.system import Equation
from spsel.estimators.estimate import Details, Estimate
from spsel.estimators.padding import block_width
from spsel.estimators.twostep.geometry import Field, spread
from spsel.families import Interval
from spsel.families.normal.windows import ENDLESS
from spsel.model.problem import layout_of

_EDGE = 0.99  # of a row's correlation with selection
_TOLERANCE = 1e-6


class Residuals:
    """In the design's order. Call it in double precision.

    Attributes
    ----------
    fitted : the outcome's expectation, given the row's indicator
    """

    def __init__(self, estimate: Estimate, design: Design) -> None:
        outcomes = design.system.outcomes
        if not design.system.last.observation.shows_errors:
            noun = design.system.last.observation.noun.capitalize()
            raise InputError(f"{noun} has no residuals to draw. Use plot_probabilities().")
        spatial = design.system.is_spatial
        self._layout, self._design = layout_of(design).padded if spatial else None, design
        # Each row is in the regime whose outcome it shows.
        self._regime = design.system.state * (len(outcomes) > 1)
        self._integrated = estimate.details.get("integrated", {})
        if estimate.effects is not None and estimate.llf is not None:  # it conditioned on outcomes
            estimate = replace(estimate, effects=estimate.effects.drawn(np.random.default_rng(0)))
        self._effects = effects_by_block(estimate)
        by_regime = estimate.details.get("regimes", [estimate.details] * len(outcomes))
        value = dict(zip(estimate.labels, estimate.values.tolist(), strict=True))
        found = [self._outcome(value, e, own) for e, own in enumerate(by_regime, 1)]
        self._rhos = [rho for rho, _ in found]
        chosen = np.choose(self._regime, [arrays for _, arrays in found])
        self.fitted, self._size, self._index, self._far, self._r = chosen[:5]
        self._ends = chosen[5:]  # of the standardised error; alike where the outcome is exact

    def _outcome(
        self, value: dict[Label, float], e: int, details: Details
    ) -> tuple[float, np.ndarray]:
        """The errors' rho in equation ``e``, and the rows' arrays if all were in that regime."""
        design = self._design
        first, outcome = equations = design.system.selection, design.system.equations[e]
        tau, sigma = (value.get(outcome.role.error(name)) for name in ("tau", "sigma"))
        rho_first = value.get(first.role.rho, 0.0) * first.radius
        rho_mean = value.get(outcome.role.rho, 0.0) * outcome.radius
        rho = details.get("rho_outcome_residuals", np.nan) * outcome.radius
        rho = rho_mean if np.isnan(rho) else rho
        reach = max(abs(rho_first), abs(rho))
        at = functools.cache(self._fields(equations, tau is not None, reach))

        def mean(side: int, rho: float) -> np.ndarray:
            equation = equations[side]
            # A file from before the row sums were a term lacks theirs.
            coef = np.array([value.get((equation.name, name), 0.0) for name in equation.names])
            offset = equation.effects.dummies @ self._effects.get(
                equation.name, equation.effects.certain
            )
            if equation.lag and equation.effects:
                offset = self._spread(offset[None], [rho], side)[0, 0]
            return np.hstack([equation.local, at(side, rho)[1]]) @ coef + offset

        def diagonal(left: tuple[int, float], right: tuple[int, float]) -> np.ndarray:
            if self._layout is None:
                return np.ones(design.index.n_rows)
            by_site = np.einsum("sp,sp->s", at(*left)[0], at(*right)[0])
            return np.repeat(by_site, self._layout.layers)[np.argsort(self._layout.order)]

        fitted = mean(1, rho_mean)
        u, seen = outcome.observation.value - fitted, outcome.seen
        if tau is None or sigma is None:
            rho = 0.0 if outcome.weights is None else _rough_rho(outcome, u * seen)
            u, zero = u / np.sqrt(np.mean(u[seen] ** 2)), np.zeros(len(u))
            return rho, np.stack([fitted, 1 + zero, zero, zero - ENDLESS, zero, u, u])
        a, b = (0, rho_first), (1, rho)
        sd, size = np.sqrt(diagonal(a, a)), np.sqrt(diagonal(b, b))
        cuts = [value.get(label, 0.0) for label in first.cuts] or [0.0]
        sign, near, far = window_of(design.system.state, mean(*a), cuts, sd)
        loading = sign * tau * diagonal((1, rho_mean), a) / sd * first.seen
        r = np.clip(loading / (sigma * size), -_EDGE, _EDGE)
        own = outcome.observation
        ends = [own.low, own.high] if isinstance(own, Interval) else [own.value] * 2
        errors = np.clip((np.array(ends) - fitted) / (sigma * size), -ENDLESS, ENDLESS)
        return rho, np.vstack([fitted + loading * hazard(near, far), size, near, far, r, errors])

    def _fields(
        self, equations: tuple[Equation, Equation], probed: bool, reach: float
    ) -> Callable[[int, float], tuple[np.ndarray, np.ndarray]]:
        """R times the probes and the spread columns, in the shapes that the two-step compiled."""
        if (layout := self._layout) is None:
            return lambda side, _: (np.ones(0), equations[side].spread)
        signs = (
            choose_probes(layout, reach, some_links=True).signs
            if probed
            else np.zeros((layout.operators[0].n_sites, 1))
        )
        blocks = [equation.spread[layout.order] for equation in equations]
        wide = (pad(x, layout.device_rows, block_width(x.shape[1], len(x))) for x in blocks)
        sources = [Field(*jax.device_put((signs, columns))) for columns in wide]

        def at(side: int, rho: float) -> tuple[np.ndarray, np.ndarray]:
            solved = spread(layout.operators[side], float(rho), _TOLERANCE, sources[side])
            probes, columns = jax.device_get(solved)
            return probes, columns[np.argsort(layout.order), : blocks[side].shape[1]]

        return at

    def normal(self, rows: np.ndarray) -> np.ndarray:
        """These rows' quantile residuals (Dunn and Smyth 1996).

        Selection skews an error and narrows it. Its quantile given the indicator shows neither.
        One that is only bounded gets a random quantile between those of its ends.
        """
        found, bounded = np.zeros(len(rows)), rows & (self._ends[0] < self._ends[1])
        found[rows] = self._score(self._ends[0, rows], rows)
        if bounded.any():
            low, high = special.ndtr([found[bounded], self._score(self._ends[1, bounded], bounded)])
            level = np.random.default_rng(0).uniform(low, np.maximum(low, high))
            found[bounded] = special.ndtri(np.clip(level, 1e-15, 1 - 1e-15))
        return found[rows]

    def _score(self, u: np.ndarray, rows: np.ndarray) -> np.ndarray:
        index, far, r = (x[rows] for x in (self._index, self._far, self._r))
        if not r.any():
            return u
        side, root = np.where(u < r * hazard(index, far), 1.0, -1.0), np.sqrt(1 - r**2)
        nodes = np.linspace(-6, 6, 1 + int(np.ceil(12 / root.min())))
        weights, chance = special.log_softmax(-(nodes**2) / 2), special.log_ndtr(index)
        beyond = special.log_ndtr(far)
        tail = np.full(len(u), -np.inf)  # the nearer one, averaged over the selection error
        for node, weight in zip(nodes, weights, strict=True):
            level = np.logaddexp(chance + special.log_ndtr(node), beyond + special.log_ndtr(-node))
            error = -special.ndtri_exp(level)
            tail = np.logaddexp(tail, weight + special.log_ndtr(side * (u - r * error) / root))
        return side * special.ndtri_exp(tail)

    def as_fitted(self, noise: np.ndarray) -> np.ndarray:
        """Make (draws, rows) of noise as dependent as the network and effects leave residuals."""
        if any(self._rhos):
            noise = self._spread(noise, self._rhos, 1)[self._regime, :, np.arange(noise.shape[1])].T
        for outcome in self._design.system.outcomes:
            if outcome.effects and outcome.name not in self._integrated:
                noise = np.where(
                    outcome.seen, outcome.effects.projector.residuals(noise.T).T, noise
                )
        return noise / self._size

    def _spread(self, values: np.ndarray, rhos: list[float], side: int) -> np.ndarray:
        """R times each row of (draws, rows), at each rho."""
        assert self._layout is not None
        return np.array([spread_over(self._layout, side, rho, values.T).T for rho in rhos])


def spread_over(layout: Layout, side: int, rho: float, columns: np.ndarray) -> np.ndarray:
    """R times columns that are in the design's order. ``rho`` is times the spectral radius."""
    nothing = np.zeros((layout.device_rows, 0))
    source = Field._make((pad(columns[layout.order], len(nothing)), nothing))
    solved = spread(layout.operators[side], float(rho), _TOLERANCE, source)[0]
    return np.asarray(solved)[np.argsort(layout.order)]


def effects_by_block(estimate: Estimate) -> dict[str, np.ndarray]:
    """With 0 for a level that has none."""
    if estimate.effects is None:
        return {}
    blocks, values = (
        np.array([level[0] for level in estimate.effects.levels]),
        estimate.effects.values,
    )
    return {block: np.nan_to_num(values[blocks == block]) for block in set(blocks.tolist())}


def window_of(
    state: np.ndarray, index: np.ndarray, cuts: Sequence[float], sd: np.ndarray | float = 1.0
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`Window.between` for each row's selection error, on the host."""
    ends = np.array([-ENDLESS, *cuts, ENDLESS])
    low, high = (ends[state] - index) / sd, (ends[state + 1] - index) / sd
    up = low + high > 0
    return (
        np.where(up, 1.0, -1.0),
        np.where(up, -low, high),
        np.maximum(np.where(up, -high, low), -1e4),
    )


def hazard(near: np.ndarray, far: np.ndarray) -> np.ndarray:
    """The mean of a standard normal between -near and -far."""
    whole = special.log_ndtr(near)
    heights = np.exp(-(near**2) / 2 - whole) - np.exp(-(far**2) / 2 - whole)
    return heights / np.sqrt(2 * np.pi) / -np.expm1(special.log_ndtr(far) - whole)


def _rough_rho(outcome: Equation, u: np.ndarray) -> float:
    """The slope of errors on their neighbours' is about 2 rho / (1 + rho²)."""
    lag = (outcome.weights @ u / outcome.radius) * outcome.seen
    slope = np.clip(lag @ u / max(lag @ lag, 1e-300), -0.99, 0.99)
    return float(slope / (1 + np.sqrt(1 - slope**2)))
