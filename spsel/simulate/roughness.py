"""Simulated errors that are heavy-tailed, unequal or serially correlated."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from spsel._utils.exceptions import InputError
from spsel.design.errors import Errors
from spsel.design.parameters import DF, PHI
from spsel.design.roles import Label, Role
from spsel.panel.periods import check_clock, clock
from spsel.simulate.simulation import INTERCEPT, TIME, UNIT


class Roughness(NamedTuple):
    """Departures from ideal errors, as `spsel.Errors` models them."""

    df: float | None = None
    variance: Mapping[str, float] | None = None
    phi: float | None = None

    def errors(self) -> Errors | None:
        if self == Roughness():
            return None
        return Errors(
            "normal" if self.df is None else "t",
            "~ " + " + ".join(self.variance) if self.variance else None,
            None if self.phi is None else "ar1",
        )

    def spread(self, data: pd.DataFrame) -> np.ndarray:
        """Each row's variance, up to a factor."""
        slopes = pd.Series(self.variance or {}, dtype=float)
        if not (slopes.index.isin(data.columns).all() and np.isfinite(slopes).all()):
            raise InputError(f"variance must map regressors to finite slopes, not {self.variance}.")
        return np.exp(data[slopes.index].to_numpy(float) @ slopes.to_numpy())

    def apply(
        self, errors: np.ndarray, slopes: np.ndarray, data: pd.DataFrame, rng: np.random.Generator
    ) -> np.ndarray:
        """Rescale the outcome's own noise, keeping its mean variance; then let errors persist."""
        spread = self.spread(data) / self.spread(data).mean()
        if self.df is not None:
            if not 2 < self.df < np.inf:
                raise InputError(f"df must be a finite number above 2, not {self.df}.")
            spread *= (self.df - 2) / rng.chisquare(self.df, len(data))
        errors[1:] += (errors[1:] - np.outer(slopes, errors[0])) * (np.sqrt(spread) - 1)
        if self.phi is None:
            return errors
        if not abs(self.phi) < 1 or TIME not in data:
            raise InputError(f"phi must lie within ±1 and needs a panel. Got {self.phi}.")
        (period, periods), (unit, ids) = (pd.factorize(data[key]) for key in (TIME, UNIT))
        check_clock(ticks := clock(periods, data[TIME].dtype), periods, unit, period)
        last, when = np.zeros((len(errors), len(ids))), np.full(len(ids), -np.inf)
        for t, now in sorted(enumerate(np.asarray(ticks)), key=lambda pair: pair[1]):
            here = unit[rows := period == t]
            kept = self.phi ** (now - when[here])
            last[:, here] = kept * last[:, here] + np.sqrt(1 - kept**2) * errors[:, rows]
            errors[:, rows], when[here] = last[:, here], now
        return errors

    def truth(
        self, data: pd.DataFrame, roles: Sequence[Role], own: np.ndarray
    ) -> dict[Label, float]:
        found = {
            label: x for label, x in ((DF.label, self.df), (PHI.label, self.phi)) if x is not None
        }
        if self.variance:
            levels = zip(roles, np.log(own / self.spread(data).mean()), strict=True)
            terms = {INTERCEPT + role.suffix: x for role, x in levels}
            terms |= self.variance
            found |= {("variance", term): value for term, value in terms.items()}
        return found
