"""The terms of a correction for selection: how an outcome's error depends on selection's.

With e for selection's standardised error, an outcome's error is Σ τ_k t_k(e) plus noise of any
law (Lee 1982; Newey 2009). A `Series` is the list of the terms t_k, each of which has mean zero.
A row's indicator confines e to a `Window`, so the row's correction is Σ τ_k E[t_k(e) | window].

Everything here computes in NumPy for NumPy arrays, and in JAX otherwise.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from math import comb, factorial
from typing import Any, ClassVar

import jax

from spsel._utils.checks import check_count
from spsel._utils.exceptions import InputError
from spsel.families.normal.arrays import Rows, log_cdf, namespace
from spsel.families.normal.windows import Window

MOST_TERMS = 4  # each further one multiplies the standard errors, and the time to compile


@dataclass(frozen=True)
class Series(ABC):
    """The first ``degree`` terms of one basis. It holds no array, and is a constant to JAX."""

    degree: int

    basis: ClassVar[str]  # the name by which a user asks for it
    has_covariance: ClassVar[bool]  # whether τ_1 is the covariance of the two errors

    @property
    def names(self) -> list[str]:
        """The names of the terms' coefficients: tau, tau2, tau3 and so on."""
        return ["tau", *(f"tau{k}" for k in range(2, self.degree + 1))]

    @property
    def is_linear(self) -> bool:
        """Whether the outcome's error is linear in selection's, as under joint normality."""
        return self.has_covariance and self.degree == 1

    @property
    def options(self) -> dict[str, Any]:
        """The options of ``fit`` that ask for this series. The default has none."""
        return {} if self.is_linear else {"degree": self.degree, "basis": self.basis}

    def __str__(self) -> str:
        """Return the options as a user writes them."""
        basis = "" if self.has_covariance else f", basis={self.basis!r}"
        return f"degree={self.degree}{basis}"

    @abstractmethod
    def at(self, error: Rows, count: int | None = None) -> list[Rows]:
        """Return the first ``count`` terms, by default ``degree``, where e equals ``error``."""

    def means(self, window: Window, count: int | None = None) -> Rows:
        """Return the means of the first ``count`` terms within a window, on a new first axis."""
        xp = namespace(window.near)
        return window.average(
            lambda index: xp.stack(self._beyond(window.sign, index, count or self.degree))
        )

    @abstractmethod
    def _beyond(self, sign: Rows, index: Rows, count: int) -> list[Rows]:
        """Return the means of the first ``count`` terms, given that sign × e > -index."""

    @abstractmethod
    def remainder(self, a: int, b: int) -> list[tuple[int, float]]:
        """Return t_a t_b less t_(a+b) and a constant, as orders m with the multipliers of t_m."""


@jax.tree_util.register_static
class Hermite(Series):
    """Hermite's polynomials in e, which are e, e² - 1, e³ - 3e and so on.

    The k-th has the mean (∂ᵏP/∂zᵏ) / P within a window, where P is the window's probability and z
    is selection's standardised index. The first of those means is the inverse Mills ratio.
    """

    basis = "normal"
    has_covariance = True

    def at(self, error: Rows, count: int | None = None) -> list[Rows]:
        """Return the first ``count`` polynomials at ``error``."""
        return _hermite(error, count or self.degree)[1:]

    def _beyond(self, sign: Rows, index: Rows, count: int) -> list[Rows]:
        """Return He_(k-1) at the window's end, times the inverse Mills ratio, for each k."""
        mills = Window(sign, index).mean()
        return [polynomial * mills for polynomial in _hermite(-sign * index, count - 1)]

    def remainder(self, a: int, b: int) -> list[tuple[int, float]]:
        """Return the lower polynomials in a product of two. Their orders fall in steps of 2."""
        steps = (r for r in range(1, min(a, b) + 1) if 2 * r < a + b)
        return [(a + b - 2 * r, factorial(r) * comb(a, r) * comb(b, r)) for r in steps]


@jax.tree_util.register_static
class Powers(Series):
    """The powers uᵏ - 1 / (k + 1) of u = Φ(-e), a row's resistance to selection.

    The resistance is uniform, and a row is selected if it is below the row's propensity (Brinch,
    Mogstad and Wiswall 2017).
    """

    basis = "uniform"
    has_covariance = False

    def at(self, error: Rows, count: int | None = None) -> list[Rows]:
        """Return the first ``count`` centred powers of the resistance that goes with ``error``."""
        resistance = namespace(error).exp(log_cdf(-error))
        return [resistance**k - 1 / (k + 1) for k in range(1, (count or self.degree) + 1)]

    def _beyond(self, sign: Rows, index: Rows, count: int) -> list[Rows]:
        """Return the centred powers' means over the resistances from 0, or else up to 1."""
        xp = namespace(index)
        edge = xp.exp(log_cdf(sign * index))
        low = xp.where(sign > 0, 0.0, edge)
        high = xp.where(sign > 0, edge, 1.0)
        return [
            (sum(low**j * high ** (k - j) for j in range(k + 1)) - 1) / (k + 1)
            for k in range(1, count + 1)
        ]

    def remainder(self, a: int, b: int) -> list[tuple[int, float]]:
        """Return each of the two terms, times minus the constant of the other."""
        return [(a, -1 / (b + 1)), (b, -1 / (a + 1))]


def _hermite(x: Rows, order: int) -> list[Rows]:
    """Return Hermite's polynomials at x, from order 0 up to ``order``."""
    polynomials = [1.0, x]
    for k in range(1, order):
        polynomials.append(x * polynomials[k] - k * polynomials[k - 1])
    return polynomials[: order + 1]


BASES: Mapping[str, type[Series]] = {kind.basis: kind for kind in (Hermite, Powers)}
LINEAR = Hermite(1)  # Heckman's correction


def series_in(options: Mapping[str, Any]) -> Series:
    """Return the series that ``degree`` and ``basis`` name, among a fit's options or settings."""
    degree = options.get("degree", LINEAR.degree)
    basis = options.get("basis", LINEAR.basis)
    check_count(degree, "degree", 1)
    if degree > MOST_TERMS:
        raise InputError(f"degree must be at most {MOST_TERMS}, not {degree}.")
    if not (isinstance(basis, str) and basis in BASES):
        raise InputError(f"basis must be one of {tuple(BASES)}, not {basis!r}.")
    return BASES[basis](int(degree))
