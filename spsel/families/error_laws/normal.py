"""Normal own noise. `ErrorLaw` describes the methods' arguments."""

from collections.abc import Callable, Mapping
from typing import ClassVar

from jax import Array
from numpyro.distributions import Distribution

from spsel.families.error_laws.base import ErrorLaw, Masses, Noise


class Normal(ErrorLaw):
    """The normal law, which has no parameters and no latent variables."""

    name = "normal"
    is_mixture = False
    supports: ClassVar = {}

    def weight(self, noise: Noise) -> None:
        return None

    def priors(self) -> dict[str, Distribution]:
        return {}

    def sampled(self, drawn: Mapping[str, Array], prefix: str, rows: int) -> Noise:
        return Noise()

    def start(self, uniform: Array, rows: int) -> Noise:
        return Noise()

    def moved(self, noise: Noise, step: Array) -> Noise:
        return noise

    def add_log_density(self, total: Array, noise: Noise, squares: Array, n_outcomes: int) -> Array:
        return total - squares.sum() / 2

    def draw_latent(self, key: Array, noise: Noise, squares: Array, n_outcomes: int) -> Noise:
        return noise

    def integrated(self, masses: Masses, noise: Noise, squares: Callable[[], Array]) -> Array:
        return masses(1.0)
