"""The probability of what is seen of one row, in all its equations.

The likelihoods and leave-one-out share it.

Each equation has a normal *latent value*, and an `Observation` that holds what the data show of it.
Selection's *window* is the interval, from its ``near`` end on, in which the data put its
standardised error.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from spsel.families.base import Observation
from spsel.families.normal.draws import FAR
from spsel.families.normal.moments import log_density


def log_joint(
    observations: Sequence[Observation], mean: Sequence[Array], cov: Sequence[Sequence[Array]]
) -> Array:
    """Return each row's log probability of its data in equations that are jointly normal.

    The equations are selection, perhaps one outcome, and then any regressors that are seen exactly.
    ``mean[e]`` is the mean of equation e's latent value, and ``cov[e][f]`` its covariance with f's.
    """
    mean = list(mean)
    cov = [list(row) for row in cov]
    of_regressors = jnp.zeros(())

    # Take the density of the last regressor, and condition the other equations on its error.
    while len(mean) > 2:
        *with_last, variance = cov.pop()
        error = observations[len(with_last)].value - mean.pop()
        of_regressors += log_density(error / jnp.sqrt(variance)) - jnp.log(variance) / 2
        mean = [
            centre + covariance * error / variance
            for centre, covariance in zip(mean, with_last, strict=True)
        ]
        cov = [
            [cov[i][j] - a * b / variance for j, b in enumerate(with_last)]
            for i, a in enumerate(with_last)
        ]

    sd = [jnp.sqrt(row[e]) for e, row in enumerate(cov)]
    window = observations[0].window(mean[0], sd[0])
    # Where selection is not seen, its window holds nearly every error.
    window = window._replace(near=observations[0].where_seen(window.near, FAR))
    if len(mean) == 1:
        return window.log_probability()

    angle = window.sign * jnp.arctanh(cov[1][0] / (sd[0] * sd[1]))
    return of_regressors + window.log_probability(
        lambda index: observations[1].log_probability(mean[1], sd[1], index, angle)
    )
