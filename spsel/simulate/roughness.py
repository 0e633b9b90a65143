"""Simulated errors that are heavy-tailed, skewed, unequal or serially correlated.

An outcome's own noise is the part of its error that the selection error does not explain.

Ideal errors are normal, of equal variance and independent over time, and rough ones are any others.
``data`` has a row for each unit and period, with their ids and the regressors.
"""

from collections.abc import Mapping, Sequence
from operator import itemgetter
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from spsel._utils.exceptions import InputError
from spsel.design.errors import Errors
from spsel.design.parameters import DF, PHI, SKEW
from spsel.design.roles import Label, Role
from spsel.panel.periods import check_clock, ticks_of
from spsel.simulate.simulation import INTERCEPT, TIME, UNIT


class Roughness(NamedTuple):
    """Departures from ideal errors, as `spsel.Errors` models them."""

    df: float | None = None  # the degrees of freedom of the own noise's t tails
    variance: Mapping[str, float] | None = None  # the slopes of its log variance, by regressor
    phi: float | None = None  # the AR(1) coefficient of all the idiosyncratic errors
    skew: float | None = None  # of the own noise, between -1 and 1

    def errors(self) -> Errors | None:
        """Return the option ``errors`` that the true model needs, or None for ideal errors."""
        if self == Roughness():
            return None
        return Errors(
            "normal" if self.df is None else "t",
            "~ " + " + ".join(self.variance) if self.variance else None,
            None if self.phi is None else "ar1",
            skewed=self.skew is not None,
        )

    def spread(self, data: pd.DataFrame) -> np.ndarray:
        """Return the variance of each row's own noise, up to a common factor."""
        slopes = pd.Series(self.variance or {}, dtype=float)
        if not (slopes.index.isin(data.columns).all() and np.isfinite(slopes).all()):
            raise InputError(f"variance must map regressors to finite slopes, not {self.variance}.")
        return np.exp(data[slopes.index].to_numpy(float) @ slopes.to_numpy())

    def apply(
        self,
        errors: np.ndarray,
        slopes: np.ndarray,
        noise_variances: np.ndarray,
        data: pd.DataFrame,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Make normal errors rough, in place, and return them.

        ``errors`` is (equations, rows) with selection first, and ``slopes`` holds the regression of
        each other equation's error on selection's. ``noise_variances`` holds what that leaves. This
        own noise is reshaped, keeping its mean variance, and then all the errors are made AR(1) if
        there is a ``phi``.
        """
        by_formula = self.spread(data) / self.spread(data).mean()
        spread = by_formula.copy()
        if self.df is not None:
            if not 2 < self.df < np.inf:
                raise InputError(f"df must be a finite number above 2, not {self.df}.")
            spread *= (self.df - 2) / rng.chisquare(self.df, len(data))
        own_noise = errors[1:] - np.outer(slopes, errors[0])
        errors[1:] += own_noise * (np.sqrt(spread) - 1)

        if self.skew is not None:
            folded = np.abs(rng.standard_normal(len(data))) * np.sqrt(spread)
            folded -= self._folded_mean() * np.sqrt(by_formula)
            normal = own_noise * np.sqrt(spread)
            mixed = self.skew * np.outer(np.sqrt(noise_variances), folded)
            mixed += np.sqrt(1 - self.skew**2) * normal
            errors[1:] += mixed / np.sqrt(1 - (self.skew * self._folded_mean()) ** 2) - normal

        if self.phi is not None:
            _make_persistent(errors, self.phi, data)
        return errors

    def _folded_mean(self) -> float:
        """Return the mean absolute value of a normal or t variable that has the variance 1."""
        if self.skew is not None and not abs(self.skew) < 1:
            raise InputError(f"skew must lie between -1 and 1, not {self.skew}.")
        if self.df is None:
            return np.sqrt(2 / np.pi)
        return 2 * np.sqrt(self.df - 2) / ((self.df - 1) * special.beta(self.df / 2, 0.5))

    def added_cov(self, error_cov: np.ndarray) -> np.ndarray:
        """Return what skewness adds to the errors' covariance, as the regimes share its source."""
        if self.skew is None:
            return 0 * error_cov
        explained = np.outer(error_cov[0], error_cov[0]) / (error_cov[0, 0] or 1)
        own_cov = error_cov - explained
        sd = np.sqrt(np.diag(own_cov).clip(0))
        normal_share = (1 - self.skew**2) / (1 - (self.skew * self._folded_mean()) ** 2)
        return (1 - normal_share) * (np.outer(sd, sd) - own_cov)

    def truth(
        self, data: pd.DataFrame, roles: Sequence[Role], noise_variances: np.ndarray
    ) -> dict[Label, float]:
        """Return the true parameters of the roughness, by their labels in ``params``.

        ``roles`` are the equations after selection, and ``noise_variances`` holds the mean variance
        of each one's own noise.
        """
        truth = {}
        if self.df is not None:
            truth[DF.label] = self.df
        if self.skew is not None:
            truth[SKEW.label] = self.skew
        if self.phi is not None:
            truth[PHI.label] = self.phi
        if self.variance:
            intercepts = np.log(noise_variances / self.spread(data).mean())
            terms = {
                INTERCEPT + role.suffix: intercept
                for role, intercept in zip(roles, intercepts, strict=True)
            }
            terms |= self.variance
            truth |= {("variance", term): value for term, value in terms.items()}
        return truth


def _make_persistent(errors: np.ndarray, phi: float, data: pd.DataFrame) -> None:
    """Turn independent (equations, rows) errors into an AR(1) within each unit, in place.

    The variance stays as it is. Across a gap of k periods, the correlation is ``phi ** k``.
    """
    if not abs(phi) < 1 or TIME not in data:
        raise InputError(f"phi must lie within ±1 and needs a panel. Got {phi}.")
    period, period_ids = pd.factorize(data[TIME])
    unit, unit_ids = pd.factorize(data[UNIT])
    ticks = ticks_of(period_ids, data[TIME].dtype)
    check_clock(ticks, period_ids, unit, period)

    # Each unit's latest errors, and the time at which it had them.
    latest = np.zeros((len(errors), len(unit_ids)))
    latest_time = np.full(len(unit_ids), -np.inf)
    in_time_order = sorted(enumerate(np.asarray(ticks)), key=itemgetter(1))
    for code, now in in_time_order:
        rows = period == code
        units = unit[rows]
        kept = phi ** (now - latest_time[units])
        latest[:, units] = kept * latest[:, units] + np.sqrt(1 - kept**2) * errors[:, rows]
        errors[:, rows] = latest[:, units]
        latest_time[units] = now
