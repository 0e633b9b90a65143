"""What a law of the own noise must give to the posterior.

An outcome's *own noise* is the part of its error that selection's error does not explain. Given a
law's latent variables in a row, such as the t law's mixing variable λ, that noise is normal with a
*weight*, which is its precision over the average one. A skewed law also gives it a mean, its
*offset*, in units of the noise's s.d. With the latent variables integrated out, a law leaves the
noise's mean at 0 and its variance as it is.

A row's *square* is the sum of the squares of its standardised own noise, over the outcomes. A
switching regression has an outcome for each state, so ``n_outcomes`` may be 2 or more. They share
the row's latent variables.

A *label* is the pair (equation, term) that names a parameter in a result. A NumPyro *site* is a
named random variable.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from jax import Array
from numpyro.distributions import Distribution

from spsel._utils.exceptions import SpselWarning

# From a factor on each row's weight and a change in its offset, which may be None, to the logs of
# some integrals of that row's density.
Masses = Callable[[Array | float, Array | None], Array]


class Noise(NamedTuple):
    """The values of the errors' parameters and latent variables. Each is None if it is absent."""

    df: Array | None = None  # the t law's degrees of freedom
    mixing: Array | None = None  # (rows,) a law's latent variable, such as the t law's λ
    slopes: Array | None = None  # of the log variance, on its standardised, decorrelated terms
    phi: Array | None = None  # the AR(1) coefficient
    skew: Array | None = None  # of a skewed law, between -1 and 1
    lift: Array | None = None  # (rows,) a skewed law's positive latent variable


class StandardNoise(NamedTuple):
    """Products of each row's own noise, after each outcome's is divided by its s.d. in that row.

    They are taken under the inverse of the outcomes' correlation matrix. With one outcome they are
    the noise's square, the noise itself, and 1. The law's own weight and offset are left in.
    """

    squares: Array  # (rows,) of the noise with itself
    sums: Array  # (rows,) of the noise with a vector of ones
    ones: Array  # of that vector with itself
    n_outcomes: int


@dataclass(frozen=True)
class ErrorLaw(ABC):
    """A law of the own noise. It holds no values, so it can be a static field of a pytree.

    Its methods read and set its own fields of a `Noise`, and leave the others alone.

    Attributes
    ----------
    name
        The value of the option ``tails`` that chooses it.
    is_mixture
        Whether it weights the rows unequally, which makes its tails heavy.
    is_skewed
        Whether it gives the rows offsets.
    supports
        The range of each of its parameters, by label and in reported order. A label's term is the
        parameter's field in `Noise`.
    """

    name: ClassVar[str]
    is_mixture: ClassVar[bool]
    is_skewed: ClassVar[bool] = False
    supports: ClassVar[dict[tuple[str, str], tuple[float, float]]]

    def reported(self, noise: Noise) -> list[Array]:
        """Return the values of the law's parameters, in the order of `supports`."""
        return [getattr(noise, term) for _, term in self.supports]

    def edge_warnings(self, sizes: Mapping[tuple[str, str], float]) -> list[SpselWarning]:
        """Return warnings on those of the law's parameters that near an end of their range.

        ``sizes`` holds the 90% posterior quantile of each free parameter's absolute value.
        Its keys are labels.
        """
        return []

    def offset(self, noise: Noise) -> Array | None:
        """Return each row's offset given its latent variables, or None if all are 0."""
        return None

    def offset_share(self, noise: Noise) -> Array | None:
        """Return the share of the noise's variance that is the offset's, or None without one."""
        return None

    def normal_scores(self, noise: Noise, normal_part: Array) -> Array:
        """Return a standard normal for each row that grows with its noise, for the checks.

        ``normal_part`` is the noise less its offset, standardised given the latent variables.
        """
        return normal_part

    @abstractmethod
    def weight(self, noise: Noise) -> Array | None:
        """Return each row's weight given its latent variables, or None if all are 1."""

    @abstractmethod
    def priors(self) -> dict[str, Distribution]:
        """Return the priors of the law's parameters, by the names of their NumPyro sites."""

    @abstractmethod
    def sampled(self, drawn: Mapping[str, Array], prefix: str, rows: int) -> Noise:
        """Sample the latent variables in a NumPyro model, and return them with the parameters.

        ``drawn`` holds the value of each of the `priors`. Sites' names start with ``prefix``.
        NUTS cannot move discrete variables, so a law that has them may raise an `InputError` here.
        The Gibbs sampler does not call this method.
        """

    @abstractmethod
    def start(self, uniform: Array, rows: int) -> Noise:
        """Return a Gibbs chain's starting values, from one uniform random number."""

    @abstractmethod
    def moved(self, noise: Noise, step: Array) -> Noise:
        """Move the parameters on an unbounded scale, by the last entries of ``step``, one each.

        A step of zeros must change nothing. The earlier entries are not the law's.
        """

    @abstractmethod
    def add_log_density(self, total: Array, noise: Noise, standard: StandardNoise) -> Array:
        """Add to ``total`` the parameters' log prior, and the log density of the rows' noise.

        The prior is a density on the scale of `moved`, so it includes that scale's Jacobian. The
        latent variables are integrated out. Terms that depend on neither ``standard`` nor
        ``noise`` may be left out.
        """

    @abstractmethod
    def draw_latent(self, key: Array, noise: Noise, standard: StandardNoise) -> Noise:
        """Draw each row's latent variables, given the parameters and the rows' noise."""

    @abstractmethod
    def integrated(self, masses: Masses, noise: Noise, squares: Callable[[], Array]) -> Array:
        """Integrate each row's ``masses`` over the prior of its latent variables.

        ``masses`` takes a row's weight over its present one and its offset less its present one. It
        returns the logs of two integrals of that row's density, (2, rows). This method returns the
        log of the prior mean of each, up to a constant for each row. Only leave-one-out needs it.
        ``squares`` returns each row's square times its present weight, and may guide a quadrature.
        """
