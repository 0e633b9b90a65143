"""What a law of the own noise must give to the posterior.

An outcome's *own noise* is the part of its error that selection's error does not explain. Given a
law's latent variables in a row, such as the t law's mixing variable λ, that noise is normal with a
*weight*, which is its precision over the average one. With the latent variables integrated out, a
law leaves the noise's variance as it is.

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

# From a factor on each row's weight, to the logs of some integrals of that row's density.
Masses = Callable[[Array | float], Array]


class Noise(NamedTuple):
    """The values of the errors' parameters and latent variables. Each is None if it is absent."""

    df: Array | None = None  # the t law's degrees of freedom
    mixing: Array | None = None  # (rows,) a law's latent variable, such as the t law's λ
    slopes: Array | None = None  # of the log variance, on its standardised, decorrelated terms
    phi: Array | None = None  # the AR(1) coefficient


@dataclass(frozen=True)
class ErrorLaw(ABC):
    """A law of the own noise. It holds no values, so it can be a static field of a pytree.

    Its methods read and set its own fields of a `Noise`, and leave the others alone.

    Attributes
    ----------
    name
        The value of the option ``tails`` that chooses it.
    is_mixture
        Whether it weights the rows, which makes its tails heavy.
    supports
        The range of each of its parameters, by label and in reported order. A label's term is the
        parameter's field in `Noise`.
    """

    name: ClassVar[str]
    is_mixture: ClassVar[bool]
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
    def add_log_density(self, total: Array, noise: Noise, squares: Array, n_outcomes: int) -> Array:
        """Add to ``total`` the parameters' log prior, and the log density of the rows' noise.

        The prior is a density on the scale of `moved`, so it includes that scale's Jacobian. The
        latent variables are integrated out. ``squares`` is (rows,), and is not multiplied by the
        law's weight. Terms that depend on neither it nor ``noise`` may be left out.
        """

    @abstractmethod
    def draw_latent(self, key: Array, noise: Noise, squares: Array, n_outcomes: int) -> Noise:
        """Draw each row's latent variables, given the parameters and the (rows,) ``squares``."""

    @abstractmethod
    def integrated(self, masses: Masses, noise: Noise, squares: Callable[[], Array]) -> Array:
        """Integrate each row's ``masses`` over the prior of its latent variables.

        ``masses`` takes a row's weight over its present one, and returns the logs of two integrals
        of that row's density, (2, rows). This method returns the log of the prior mean of each
        integral, up to a constant for each row. Only the pointwise likelihood needs it.
        ``squares`` returns each row's square times its present weight, and may guide a quadrature.
        """
