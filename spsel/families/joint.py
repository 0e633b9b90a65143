"""What is seen of one row, in all its equations. Likelihoods and leave-one-out share it."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from spsel.families.base import Observation
from spsel.families.normal.draws import FAR
from spsel.families.normal.moments import log_density


def log_joint(
    observations: Sequence[Observation], mean: Sequence[Array], cov: Sequence[Sequence[Array]]
) -> Array:
    """Of selection, perhaps one outcome, then any exact regressors, which are jointly normal."""
    mean, cov, total = list(mean), [list(row) for row in cov], jnp.zeros(())
    while len(mean) > 2:  # condition on the last
        *row, variance = cov.pop()
        error = observations[len(row)].value - mean.pop()
        total += log_density(error / jnp.sqrt(variance)) - jnp.log(variance) / 2
        mean = [own + slope * error / variance for own, slope in zip(mean, row, strict=True)]
        cov = [[cov[i][j] - a * b / variance for j, b in enumerate(row)] for i, a in enumerate(row)]
    sd = [jnp.sqrt(row[e]) for e, row in enumerate(cov)]
    window = observations[0].window(mean[0], sd[0])
    window = window._replace(near=observations[0].where_seen(window.near, FAR))
    if len(mean) == 1:
        return window.log_probability()
    angle = window.sign * jnp.arctanh(cov[1][0] / (sd[0] * sd[1]))
    return total + window.log_probability(
        lambda index: observations[1].log_probability(mean[1], sd[1], index, angle)
    )
