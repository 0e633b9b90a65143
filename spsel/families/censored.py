"""An outcome that piles up at its limits, as in Tobin's model."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from spsel._utils.exceptions import InputError
from spsel._utils.messages import counted, listing
from spsel._utils.pytrees import pytree, static
from spsel.families.base import Latent, Observation
from spsel.families.exact import Exact
from spsel.families.interval import Interval
from spsel.families.normal.moments import RAREST, bivariate_cdf, log_density, normal_cdf
from spsel.families.normal.windows import ENDLESS
from spsel.io.frames import column, numbers

_ROUNDING = 1e-7  # a limit may have been stored in single precision


@dataclass(frozen=True)
class Censored:
    """The ``family`` of an outcome that is recorded as its limit whenever it would lie beyond it.

    Parameters
    ----------
    lower, upper : float or str, optional
        A number, or the name of a column with each row's limit, which may be missing where a row
        has none. Both are on the scale of the formula's left side.

    Examples
    --------
    >>> spsel.Censored(lower=0)
    Censored(lower=0, upper=None)
    """

    lower: float | str | None = None
    upper: float | str | None = None

    def __post_init__(self) -> None:
        given = [limit for limit in (self.lower, self.upper) if limit is not None]
        is_number = [isinstance(limit, Real) and limit == limit for limit in given]
        if not given or sum(is_number) + len(self.columns) < len(given):
            raise InputError(
                f"Censored needs a limit that is a number or a column's name, as in "
                f"Censored(lower=0), not {self}."
            )
        if is_number == [True, True] and not self.lower < self.upper:  # type: ignore[operator]
            raise InputError(f"In {self}, the lower limit must be below the upper.")

    @property
    def columns(self) -> list[Hashable]:
        return [limit for limit in (self.lower, self.upper) if isinstance(limit, str)]

    def limits(self, frame: pd.DataFrame) -> list[np.ndarray]:
        """Of each row; infinite where it has none."""
        found = []
        for limit, none in (self.lower, -np.inf), (self.upper, np.inf):
            values = np.full(len(frame), np.nan)
            if limit is not None:
                is_column = isinstance(limit, str)
                values[:] = numbers(column(frame, limit), repr(limit)) if is_column else limit
            found.append(np.where(np.isnan(values), none, values))
        return found


@pytree
class Tobit(Interval):
    """y is v, clipped to its limits."""

    option: Censored = static()
    limits: Any = None  # the lower and the upper of each row that is to be predicted

    family, noun = "censored", "a censored outcome"
    predicts_latent = False

    @classmethod
    def read(cls, values: Any, name: str, labels: pd.Index, family: Any = None) -> Observation:
        found, (lower, upper) = Exact.read(values[0], name, labels).value, family.limits(values[1])
        at_lower, at_upper = (np.isclose(found, x, _ROUNDING, 0) for x in (lower, upper))
        outside = (found < lower) & ~at_lower | (found > upper) & ~at_upper | (lower >= upper)
        if outside.any():
            raise InputError(
                f"The {name} lies outside the limits of {family} in "
                f"{counted(int(outside.sum()), 'row')} (index {listing(labels[outside])}). Give "
                "the limits on the scale of the left side, or clip the outcome to them."
            )
        if (at_lower | at_upper).all():
            raise InputError(f"The {name} is at a limit in every row. Use family='probit'.")
        ends = np.where(at_lower, -np.inf, found), np.where(at_upper, np.inf, found)
        return cls(found, None, *ends, family)

    def standardised(self, level: float, scale: float) -> Interval:  # type: ignore[override]
        return Interval(self.value, self.seen, self.low, self.high).standardised(level, scale)

    def on(self, frame: pd.DataFrame) -> Self:
        return replace(self, limits=np.clip(self.option.limits(frame), -(ENDLESS**9), ENDLESS**9))

    def expected(self, latent: Latent, measure: int) -> Array:
        return self.beyond(latent._replace(loading=0 * latent.loading), measure, jnp.zeros(()))

    def beyond(self, latent: Latent, measure: int, index: Array) -> Array:
        sd, z = jnp.sqrt(latent.variance), jnp.clip(index, -RAREST, RAREST)

        def excess(limit: Array, side: float) -> Array:
            """The mean of what lies beyond a limit."""
            h = jnp.maximum(side * (latent.mean - limit) / sd, -2 * RAREST)
            h, k, r = jnp.broadcast_arrays(h, z, side * latent.correlation)
            root = jnp.sqrt(1 - r**2)
            edges = jnp.exp(log_density(h)) * normal_cdf((k - r * h) / root)
            edges += r * jnp.exp(log_density(k)) * normal_cdf((h - r * k) / root)
            return sd * (h * bivariate_cdf(h, k, r) + edges) / normal_cdf(k)

        whole = Interval.beyond(self, latent, measure, index)
        return whole + excess(self.limits[0], -1.0) - excess(self.limits[1], 1.0)
