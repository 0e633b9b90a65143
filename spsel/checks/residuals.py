"""The outcome's residuals at a fit's estimates, on a scale where the model makes them N(0, 1).

On a network an error is R ξ, with R = (I - rho W)⁻¹. To "spread" a column is to multiply it by R.
An equation's local regressors act on their own row, and its spread ones pass through R. The
diagonals of products of two such R come from "probes", which are vectors of signs. A "site" is a
row of the operator that applies R, and stands for one row of the data in each of the `Layout`'s
"layers", which are periods with the same network. A "side" is the number of an equation: 0 for
selection, and 1 for the outcome. Every rho here is the user's times the weights' spectral radius.

A row's indicator confines its standardised selection error e to an interval, its `Window`. tau is
the covariance of selection's ξ with the outcome's, and sigma is the s.d. of the outcome's. A
switching regression has an outcome equation, or "regime", for each value of the indicator. A
"level" of fixed effects is a group of rows with one effect. Effects that are "integrated" were
treated as random by the fit.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike
from scipy import special

from spsel._utils.exceptions import InputError
from spsel._utils.sizes import pad
from spsel.algebra.layout import Layout
from spsel.algebra.probes import choose_probes, row_products
from spsel.checks.fitted_noise import FittedNoise
from spsel.design.design import Design
from spsel.design.roles import Label
from spsel.design.system import Equation
from spsel.estimators.estimate import Details, Estimate
from spsel.estimators.padding import block_width
from spsel.estimators.twostep.geometry import Field, spread
from spsel.families.normal.windows import ENDLESS, Window
from spsel.families.row_law import LatentOutcome, normal_score
from spsel.families.series import series_in
from spsel.model.problem import layout_of

_EDGE = 0.99  # the largest size of a row's correlation with selection
_TOLERANCE = 1e-6  # of a solve with I - rho W


def has_law(estimate: Estimate) -> bool:
    """Return whether the fit's correction is that of jointly normal errors with one covariance."""
    return series_in(estimate.settings).is_linear and not estimate.periods


class _ByRow(NamedTuple):
    """What the fit says of each row's error. Every array has a last axis of rows."""

    expected: np.ndarray  # the outcome's expectation, given the indicator
    size: np.ndarray  # the factor by which the network scales the error's s.d.
    window: Window  # of selection's error
    correlation: np.ndarray  # of the two errors
    ends: np.ndarray  # (2, rows) the standardised error's bounds; equal if it is seen exactly


class Residuals:
    """The outcome's residuals at an estimate, in the design's order.

    Make and use it in double precision.

    Attributes
    ----------
    fitted : (rows,) the outcome's expectation, given the row's indicator
    """

    def __init__(self, estimate: Estimate, design: Design) -> None:
        outcomes = design.system.outcomes
        if not design.system.last.observation.shows_errors:
            noun = design.system.last.observation.noun.capitalize()
            raise InputError(f"{noun} has no residuals to draw. Use plot_probabilities().")
        if not has_law(estimate):
            option = "by_period=True" if estimate.periods else series_in(estimate.settings)
            raise InputError(
                f"{option} assumes no law for the outcome's errors, so there is none to draw "
                "them against. Use residuals(), or fit without it."
            )
        self._layout = layout_of(design).padded if design.system.is_spatial else None
        self._design = design
        # Each row is in the regime whose outcome it shows.
        self._regime = design.system.state * (len(outcomes) > 1)

        self._integrated = estimate.details.get("integrated", {})
        # A likelihood's integrated effects are conditioned on the outcomes, so a draw stands in.
        if estimate.effects is not None and estimate.llf is not None:
            estimate = replace(estimate, effects=estimate.effects.drawn(np.random.default_rng(0)))
        self._effects = effects_by_block(estimate)
        # In a dynamic model, too, only the errors given the random effects follow a simple law.
        self._random = estimate.draw_effects and estimate.draw_effects()

        regimes_details = estimate.details.get("regimes", [estimate.details] * len(outcomes))
        value = dict(zip(estimate.labels, estimate.values.tolist(), strict=True))
        by_regime = [
            self._outcome(value, e, details)
            for e, details in zip(design.system.outcome_places, regimes_details, strict=True)
        ]
        self._rhos = [rho for rho, _ in by_regime]
        self._by_row: _ByRow = jax.tree.map(
            lambda *in_regimes: np.choose(self._regime, in_regimes),
            *(by_row for _, by_row in by_regime),
        )
        self.fitted = self._by_row.expected

    def _outcome(self, value: dict[Label, float], e: int, details: Details) -> tuple[float, _ByRow]:
        """Return the errors' rho in equation ``e``, and the rows' arrays if all were in its regime.

        ``value`` holds the estimates by label, and ``details`` what the fit recorded of this
        regime. If the fit has no tau or sigma, the residuals are scaled by their root mean square
        and are taken to be independent of selection.
        """
        design = self._design
        selection = design.system.sole_selection
        outcome = design.system.equations[e]
        equations = selection, outcome
        tau = value.get(outcome.role.error("tau"))
        sigma = value.get(outcome.role.error("sigma"))
        selection_variance = 1.0
        if self._random is not None and tau is not None and sigma is not None:
            level = "unit" if design.groups is None else "group"
            selection_variance -= value["error", f"{level}_var_{selection.name}"]
            tau -= value[outcome.role.error(f"{level}_cov")]
            sigma = np.sqrt(sigma**2 - value["error", f"{level}_var_{outcome.name}"])
        rho_selection = value.get(selection.role.rho, 0.0) * selection.radius
        rho_mean = value.get(outcome.role.rho, 0.0) * outcome.radius
        # A two-step may give the outcome's errors another rho than its mean.
        rho_errors = details.get("rho_outcome_residuals", np.nan) * outcome.radius
        rho_errors = rho_mean if np.isnan(rho_errors) else rho_errors
        reach = max(abs(rho_selection), abs(rho_mean), abs(rho_errors))
        field = functools.cache(self._fields(equations, tau is not None, reach))

        def mean(side: int, rho: float) -> np.ndarray:
            """Return the mean of a side's latent value, with its fixed effects."""
            equation = equations[side]
            # A file from before the row sums were a term lacks theirs.
            coef = np.array([value.get((equation.name, name), 0.0) for name in equation.names])
            effects = self._effects.get(equation.name, equation.effects.certain)
            offset = equation.effects.dummies @ effects
            if equation.lag and equation.effects:
                offset = self._spread(offset[None], [rho], side)[0, 0]
            if self._random is not None:
                offset = offset + self._random[(0, e)[side]]
            _, spread_columns = field(side, rho)
            return np.hstack([equation.local, spread_columns]) @ coef + offset

        def diagonal(left: tuple[int, float], right: tuple[int, float]) -> np.ndarray:
            """Return the diagonal of R_left R_right', where each is given by a side and a rho."""
            if self._layout is None:
                return np.ones(design.index.n_rows)
            left_probes, _ = field(*left)
            right_probes, _ = field(*right)
            by_site = np.asarray(row_products(left_probes, right_probes))
            return np.repeat(by_site, self._layout.layers)[np.argsort(self._layout.order)]

        fitted = mean(1, rho_mean)
        u = outcome.observation.value - fitted
        seen = outcome.seen
        if tau is None or sigma is None:  # the fit has no correction, and no model of its errors
            rho_errors = 0.0 if outcome.weights is None else _rough_rho(outcome, u * seen)
            u = u / np.sqrt(np.mean(u[seen] ** 2))
            zero = np.zeros(len(u))
            return rho_errors, _ByRow(
                fitted, 1 + zero, Window(1 + zero, zero), zero, np.array([u, u])
            )

        of_selection = 0, rho_selection
        of_errors = 1, rho_errors
        selection_sd = np.sqrt(selection_variance * diagonal(of_selection, of_selection))
        size = np.sqrt(diagonal(of_errors, of_errors))
        cuts = [value.get(label, 0.0) for label in selection.cuts] or [0.0]
        window = selection.observation.window_among(cuts, mean(*of_selection), selection_sd)
        # The covariance of the outcome's error with the standardised selection error.
        loading = tau * diagonal((1, rho_mean), of_selection) / selection_sd * selection.seen
        sd = sigma * size
        latent = LatentOutcome(fitted, sd**2, loading)

        correlation = np.clip(latent.correlation, -_EDGE, _EDGE)
        ends = np.clip((outcome.observation.ends() - fitted) / sd, -ENDLESS, ENDLESS)
        return rho_errors, _ByRow(latent.mean_within(window), size, window, correlation, ends)

    def _fields(
        self, equations: tuple[Equation, Equation], probed: bool, reach: float
    ) -> Callable[[int, float], tuple[ArrayLike, np.ndarray]]:
        """Return a function from a side and a rho to R times the probes and the spread columns.

        The probes are (sites, probes), and the columns are in the design's order. The probes suit
        any rho up to ``reach`` in size, and are zeros unless ``probed`` is set. The solves have the
        shapes that the two-step compiled.
        """
        layout = self._layout
        if layout is None:
            return lambda side, _: (np.ones(0), equations[side].spread)
        signs: jax.Array | np.ndarray
        if probed:
            signs = choose_probes(layout, reach, some_links=True).signs
        else:
            signs = np.zeros((layout.operators[0].n_sites, 1))
        blocks = [equation.spread[layout.order] for equation in equations]
        padded = (
            pad(block, layout.device_rows, block_width(block.shape[1], len(block)))
            for block in blocks
        )
        sources = [Field(*jax.device_put((signs, columns))) for columns in padded]

        def at(side: int, rho: float) -> tuple[ArrayLike, np.ndarray]:
            solved = spread(layout.operators[side], float(rho), _TOLERANCE, sources[side])
            columns = np.asarray(solved.columns)
            return solved.probes, columns[np.argsort(layout.order), : blocks[side].shape[1]]

        return at

    def normal(self, rows: np.ndarray, noise: FittedNoise | None = None) -> np.ndarray:
        """Return the quantile residuals (Dunn and Smyth 1996) of the rows in this mask.

        Each is Φ⁻¹ of the error's distribution function given the row's indicator, which undoes
        the skew and the smaller variance that selection causes. An error that is known only to
        lie between two bounds, as under censoring, gets a random quantile between theirs. The
        outcome's own noise is taken as normal, unless ``noise`` gives its law.
        """
        lower_end, upper_end = self._by_row.ends
        scores = np.zeros(len(rows))
        scores[rows] = self._score(lower_end[rows], rows, noise)
        bounded = rows & (lower_end < upper_end)
        if bounded.any():
            upper_scores = self._score(upper_end[bounded], bounded, noise)
            low, high = special.ndtr([scores[bounded], upper_scores])
            level = np.random.default_rng(0).uniform(low, np.maximum(low, high))
            scores[bounded] = special.ndtri(np.clip(level, 1e-15, 1 - 1e-15))
        return scores[rows]

    def _score(self, errors: np.ndarray, rows: np.ndarray, noise: FittedNoise | None) -> np.ndarray:
        """Return Φ⁻¹ of the distribution function of standardised ``errors``, given the indicator.

        ``errors`` has an entry for each row that the mask ``rows`` marks.
        """
        window = jax.tree.map(lambda values: values[rows], self._by_row.window)
        own_tail = None if noise is None else functools.partial(noise.log_tail, rows)
        return normal_score(errors, self._by_row.correlation[rows], window, own_tail)

    def as_fitted(self, noise: np.ndarray) -> np.ndarray:
        """Make (draws, rows) of noise as dependent as the network and effects leave residuals.

        The noise is spread at the errors' rho, loses its projection on the dummies of any fixed
        effects that are not integrated, and is divided by the factor by which R scales each row's
        s.d.
        """
        if any(self._rhos):
            by_regime = self._spread(noise, self._rhos, 1)
            noise = by_regime[self._regime, :, np.arange(noise.shape[1])].T
        for outcome in self._design.system.outcomes:
            if outcome.effects and outcome.name not in self._integrated:
                within_levels = outcome.effects.projector.residuals(noise.T).T
                noise = np.where(outcome.seen, within_levels, noise)
        return noise / self._by_row.size

    def _spread(self, values: np.ndarray, rhos: list[float], side: int) -> np.ndarray:
        """Return R times each draw of (draws, rows) at each rho, as (rhos, draws, rows)."""
        assert self._layout is not None
        return np.array([spread_over(self._layout, side, rho, values.T).T for rho in rhos])


def spread_over(layout: Layout, side: int, rho: float, columns: np.ndarray) -> np.ndarray:
    """Return R times columns that are in the design's order, for the weights of equation ``side``.

    ``columns`` and the result are (rows, k). ``rho`` is the user's times the spectral radius.
    """
    no_columns = np.zeros((layout.device_rows, 0))
    source = Field._make((pad(columns[layout.order], len(no_columns)), no_columns))
    solved = spread(layout.operators[side], float(rho), _TOLERANCE, source)[0]
    return np.asarray(solved)[np.argsort(layout.order)]


def effects_by_block(estimate: Estimate) -> dict[str, np.ndarray]:
    """Return each equation's fixed effects by its name, with 0 for a level that has no estimate."""
    if estimate.effects is None:
        return {}
    blocks = np.array([level[0] for level in estimate.effects.levels])
    values = estimate.effects.values
    return {block: np.nan_to_num(values[blocks == block]) for block in set(blocks.tolist())}


def _rough_rho(outcome: Equation, u: np.ndarray) -> float:
    """Return a rough rho of the errors ``u``, from their regression on their neighbours'.

    That slope is about 2 rho / (1 + rho²). ``u`` must be 0 in the rows where the outcome is unseen.
    """
    lag = (outcome.weights @ u / outcome.radius) * outcome.seen
    slope = np.clip(lag @ u / max(lag @ lag, 1e-300), -0.99, 0.99)
    return float(slope / (1 + np.sqrt(1 - slope**2)))
