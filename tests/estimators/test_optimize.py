import numpy as np
import pytest
from jax import lax

from spsel.estimators.optimize import LinearIndex, Objective, maximize


@pytest.mark.usefixtures("x64")
def test_a_search_gives_up_where_the_slope_promises_what_the_value_never_shows():
    """A count's quadrature does so near a correlation of 1."""

    def density(indices, _):
        promised = -((indices[0] - 0.01) ** 2) / 2
        return promised - lax.stop_gradient(promised + 0.0005 * indices[0])

    objective = Objective(density, [LinearIndex(np.ones((5, 1)))], (), np.ones(5))
    found = maximize(objective, objective.start(np.zeros(1), np.zeros(0)), np.eye(1))
    assert found.steps == 1 and not found.converged
