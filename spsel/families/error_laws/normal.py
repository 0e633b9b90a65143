"""Normal own noise, which adds nothing for a sampler to start, move or draw.

An outcome's *own noise* is the part of its error that selection's error does not explain. A row's
*weight* is its noise's precision over the average one. ``squares`` holds each row's sum of squared
standardised own noise, over its ``n_outcomes`` outcomes. A `Noise` holds the values of a law's
parameters and latent variables.
"""

from collections.abc import Callable, Mapping
from typing import ClassVar

from jax import Array
from numpyro.distributions import Distribution

from spsel.families.error_laws.base import ErrorLaw, Masses, Noise, StandardNoise


class Normal(ErrorLaw):
    """The normal law, which has no parameters and no latent variables."""

    name = "normal"
    is_mixture = False
    supports: ClassVar = {}

    def weight(self, noise: Noise) -> None:
        """Return None, which means that every row has the weight 1."""
        return None

    def priors(self) -> dict[str, Distribution]:
        return {}

    def sampled(self, drawn: Mapping[str, Array], prefix: str, rows: int) -> Noise:
        return Noise()

    def start(self, uniform: Array, rows: int) -> Noise:
        return Noise()

    def moved(self, noise: Noise, step: Array) -> Noise:
        return noise

    def add_log_density(self, total: Array, noise: Noise, standard: StandardNoise) -> Array:
        """Add the log density of the rows' noise to ``total``, up to a constant."""
        return total - standard.squares.sum() / 2

    def draw_latent(self, key: Array, noise: Noise, standard: StandardNoise) -> Noise:
        return noise

    def integrated(self, masses: Masses, noise: Noise, squares: Callable[[], Array]) -> Array:
        """Return ``masses`` at the factor 1, as there is no latent variable to integrate out.

        ``masses`` maps a factor on each row's weight to the logs of integrals of its density.
        """
        return masses(1.0, None)
