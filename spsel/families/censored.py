"""An outcome that piles up at its limits, as in Tobin's model.

`Censored` is the user's option, and `Tobit` the observation that it leads to.

The *latent value* v is the outcome before it is clipped. A `LatentOutcome` is the normal law of
each row's v. Its *loading* is the covariance of v with selection's standardised error. A
``measure`` picks one of an outcome's predicted quantities, and this outcome has only one. An
`Interval` is an outcome whose v is known to lie between ``low`` and ``high``.
"""

from collections.abc import Callable, Hashable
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
from spsel.families.base import Observation
from spsel.families.exact import Exact
from spsel.families.interval import Interval
from spsel.families.normal.arrays import Rows
from spsel.families.normal.moments import RAREST, bivariate_cdf, log_density, normal_cdf
from spsel.families.normal.windows import ENDLESS, Window
from spsel.families.row_law import LatentOutcome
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
        stated = [limit for limit in (self.lower, self.upper) if limit is not None]
        is_number = [isinstance(limit, Real) and limit == limit for limit in stated]  # not NaN
        if not stated or sum(is_number) + len(self.columns) < len(stated):
            raise InputError(
                f"Censored needs a limit that is a number or a column's name, as in "
                f"Censored(lower=0), not {self}."
            )
        if is_number == [True, True] and not self.lower < self.upper:  # type: ignore[operator]
            raise InputError(f"In {self}, the lower limit must be below the upper.")

    @property
    def columns(self) -> list[Hashable]:
        """The names of the columns that hold limits."""
        return [limit for limit in (self.lower, self.upper) if isinstance(limit, str)]

    def limits(self, frame: pd.DataFrame) -> list[np.ndarray]:
        """Return each row's lower limit, and its upper one. A missing limit is infinite."""
        ends = []
        for limit, no_limit in (self.lower, -np.inf), (self.upper, np.inf):
            values = np.full(len(frame), np.nan)
            if limit is not None:
                is_column = isinstance(limit, str)
                values[:] = numbers(column(frame, limit), repr(limit)) if is_column else limit
            ends.append(np.where(np.isnan(values), no_limit, values))
        return ends


@pytree
class Tobit(Interval):
    """A censored outcome: y is the latent value v, clipped to its limits.

    To an estimator it is an `Interval`, open in the rows at a limit and exact in the others.
    """

    option: Censored = static()
    limits: Any = None  # (2, rows) the lower and the upper of each row that is to be predicted

    family = "censored"
    noun = "a censored outcome"

    @classmethod
    def read(cls, values: Any, name: str, labels: pd.Index, family: Any = None) -> Observation:
        """Read ``values``, a pair of the outcome and the table that holds any columns of limits.

        ``family`` is the user's `Censored`. Messages call the outcome ``name``, and its rows by
        their ``labels``. An outcome beyond its limits, or at one in every row, is refused.
        """
        recorded, frame = values
        outcome = Exact.read(recorded, name, labels).value
        lower, upper = family.limits(frame)
        at_lower = np.isclose(outcome, lower, rtol=_ROUNDING, atol=0)
        at_upper = np.isclose(outcome, upper, rtol=_ROUNDING, atol=0)

        too_low = (outcome < lower) & ~at_lower
        too_high = (outcome > upper) & ~at_upper
        outside = too_low | too_high | (lower >= upper)
        if outside.any():
            raise InputError(
                f"The {name} lies outside the limits of {family} in "
                f"{counted(int(outside.sum()), 'row')} (index {listing(labels[outside])}). Give "
                "the limits on the scale of the left side, or clip the outcome to them."
            )
        if (at_lower | at_upper).all():
            raise InputError(f"The {name} is at a limit in every row. Use family='probit'.")

        low = np.where(at_lower, -np.inf, outcome)
        high = np.where(at_upper, np.inf, outcome)
        return cls(outcome, None, low, high, family)

    def standardised(self, level: float, scale: float) -> Interval:  # type: ignore[override]
        """Return an `Interval` for (v - level) / scale. Only predictions need the limits."""
        return _HalfOpen(self.value, self.seen, self.low, self.high).standardised(level, scale)

    def on(self, frame: pd.DataFrame) -> Self:
        """Return a copy with the limits of the rows of ``frame``, a huge number standing for ∞."""
        return replace(self, limits=np.clip(self.option.limits(frame), -(ENDLESS**9), ENDLESS**9))

    def _clipping(self, latent: LatentOutcome, excess: Callable[[Array, float], Array]) -> Array:
        """Return what clipping at the limits adds to a mean of v.

        ``excess(h, side)`` is the mean of max(h + side × u, 0), for v's standardised error u. The
        ``side`` is -1 for the lower limit, and 1 for the upper.
        """
        sd = jnp.sqrt(latent.variance)
        total = jnp.zeros(())
        stated = self.option.lower, self.option.upper
        for side, limit, option in zip((-1.0, 1.0), self.limits, stated, strict=True):
            if option is not None:
                h = jnp.maximum(side * (latent.mean - limit) / sd, -2 * RAREST)
                total -= side * sd * excess(h, side)
        return total

    def expected(self, latent: LatentOutcome, measure: int) -> Array:
        """Return E[y], which is the mean of v, corrected by what the clipping removes."""
        return latent.mean + self._clipping(
            latent, lambda h, _: h * normal_cdf(h) + jnp.exp(log_density(h))
        )

    def beyond(self, latent: LatentOutcome, measure: int, index: Array) -> Array:
        """Return E[y] given that the standardised selection error exceeds -index."""
        clipped_index = jnp.clip(index, -RAREST, RAREST)

        def excess(h: Array, side: float) -> Array:
            h, k, r = jnp.broadcast_arrays(h, clipped_index, side * latent.correlation)
            root = jnp.sqrt(1 - r**2)
            edges = jnp.exp(log_density(h)) * normal_cdf((k - r * h) / root)
            edges += r * jnp.exp(log_density(k)) * normal_cdf((h - r * k) / root)
            return (h * bivariate_cdf(h, k, r) + edges) / normal_cdf(k)

        return Interval.beyond(self, latent, measure, index) + self._clipping(latent, excess)


@pytree
class _HalfOpen(Interval):
    """An `Interval` in which every row that is not exact has an open end."""

    def window(self, mean: Rows, sd: Rows = 1.0) -> Window:
        """Return the window without its far end, which halves the cost of a likelihood."""
        return super().window(mean, sd)._replace(far=None)
