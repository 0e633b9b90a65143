"""A user's function of the parameters, with its uncertainty.

A parameter's *profile* is a table of its likelihood ratio statistic at several values, which some
fits keep. ``facts`` describes the model, and gives each parameter's range. In shapes, p counts the
parameters and q the function's values.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from spsel._utils.exceptions import InputError
from spsel.design.description import Facts
from spsel.design.fixing import position_of
from spsel.design.roles import Label
from spsel.estimators.estimate import Estimate
from spsel.estimators.reference import Reference
from spsel.postestimation import intervals
from spsel.postestimation.likelihood_ratio import profiles_of

Flat = Callable[[Any], jax.Array]  # from the parameters (p,) to the function's values (q,)


@dataclass(frozen=True)
class _ByName:
    """What the user's function receives: the parameters, to be looked up by name."""

    labels: list[Label]
    values: Any

    def __getitem__(self, name: Any) -> Any:
        return self.values[position_of(name, self.labels)]


def table(
    function: Callable[[Any], Any], estimate: Estimate, facts: Facts, alpha: float
) -> pd.DataFrame:
    """Return a table of estimates, tests and intervals for each of the function's values.

    ``function`` takes the parameters by name, and returns a number, an array or a dict of those. A
    posterior evaluates it at every draw. The columns are those of `Fit.tidy`, and the intervals
    have the level ``1 - alpha``. Call it in double precision.
    """
    names: list[str] = []

    def flat(parameters: jax.Array) -> jax.Array:
        """Return the function's values as one vector, and record their ``names``."""
        result = function(_ByName(estimate.labels, parameters))
        named = result if isinstance(result, Mapping) else {"derived": result}
        parts = {name: jnp.asarray(part, float).ravel() for name, part in named.items()}
        names[:] = [
            f"{name}[{j}]" if len(part) > 1 else f"{name}"
            for name, part in parts.items()
            for j in range(len(part))
        ]
        return jnp.concatenate(list(parts.values()))

    try:
        values = np.asarray(jax.vmap(flat)(jax.device_put(estimate.points())))
        if len(values) > 1:
            rows = intervals.by_draws(values, alpha)
        else:
            rows = _about_one_estimate(flat, values[0], estimate, facts, alpha)
    except jax.errors.JAXTypeError as error:
        raise InputError(
            "The function must be written with jax.numpy, as in jnp.exp and jnp.where, and not "
            "with NumPy, math or if."
        ) from error
    return pd.concat([pd.DataFrame({"block": "derived", "term": names}), rows], axis=1)


def _about_one_estimate(
    flat: Flat, values: np.ndarray, estimate: Estimate, facts: Facts, alpha: float
) -> pd.DataFrame:
    """Return the table of the function's ``values``, (q,), for a fit that is no posterior.

    It comes from the delta method, with two exceptions. A multiple of one parameter takes that
    parameter's interval, rescaled. A monotone function of one parameter that has a profile takes
    its interval and its test from that profile.
    """
    jacobian = np.asarray(jax.jacfwd(flat)(estimate.values))
    rows = intervals.by_delta_method(values, jacobian, estimate.cov, alpha, estimate=estimate)
    limits = intervals.limits(estimate, facts, alpha)
    reference = Reference.of(estimate.details)

    for j in np.flatnonzero(jacobian.any(axis=0)).tolist():
        for row in np.flatnonzero(intervals.multiples(values, jacobian, estimate, j)).tolist():
            rows.loc[row, ["lower", "upper"]] = np.sort(jacobian[row, j] * limits[j])

    for label, profile in profiles_of(estimate).items():
        j = estimate.labels.index(label)
        curved = intervals.moved_only_by(jacobian, estimate, j)
        curved &= ~intervals.multiples(values, jacobian, estimate, j)
        # A likelihood ratio is the same however its parameter is written.
        for row in np.flatnonzero(curved).tolist():
            along = _along(flat, estimate.values, j, row)
            is_monotone = (np.diff(along(profile.values)) * jacobian[row, j] >= 0).all()
            if is_monotone:
                statistic = profile.statistic(_nearest_zero(along, profile.values))
                root = np.sign(values[row]) * np.sqrt(statistic)
                rows.loc[row, ["statistic", "p_value"]] = [root, reference.p_value(root)]
                rows.loc[row, ["lower", "upper"]] = np.sort(along(limits[j]))
    return rows


def _along(flat: Flat, point: np.ndarray, j: int, row: int) -> Callable[[np.ndarray], np.ndarray]:
    """Return the ``row``-th value of ``flat`` as a function of the j-th parameter alone.

    That function takes an array of values. The other parameters stay at ``point``.
    """

    def along(values: np.ndarray) -> np.ndarray:
        points = np.tile(point, (len(values), 1))
        points[:, j] = values
        return np.asarray(jax.vmap(flat)(points))[:, row]

    return along


def _nearest_zero(along: Callable[[np.ndarray], np.ndarray], grid: np.ndarray) -> float:
    """Return where a monotone function is 0, or else the grid's end at which it comes nearest."""
    from scipy.optimize import brentq  # slow to load

    ends = grid[[0, -1]]
    heights = along(ends)
    if not heights.min() < 0 < heights.max():
        return float(ends[np.abs(heights).argmin()])
    return float(brentq(lambda value: along(np.array([value])).item(), *ends))
