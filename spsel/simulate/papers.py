"""The Monte Carlo designs of Ding and Egger (2018) and of Doğan and Taşpınar (2016).

In the data, ``s`` is the selection indicator and ``y`` the outcome. The errors are normal, of equal
variance and independent over time, unless ``df``, ``skew``, ``variance`` or ``phi`` is given.
``df`` gives t tails to the outcome's own noise, which is the part of its error that selection's
does not explain, and ``skew`` makes it skewed. ``variance`` maps regressors to their slopes in that
noise's log variance. ``phi`` makes both idiosyncratic errors AR(1) with that coefficient.
"""

from collections.abc import Mapping
from functools import lru_cache

import numpy as np
import pandas as pd
from scipy import sparse

from spsel._utils.checks import check_count
from spsel._utils.exceptions import InputError
from spsel.design.roles import Kind
from spsel.simulate.process import NETWORK_STREAM, REGRESSOR_STREAM, TrueEquation, generate, stream
from spsel.simulate.roughness import Roughness
from spsel.simulate.simulation import TIME, UNIT, Simulation
from spsel.weights.weights import Weights


def ding_egger(
    n_units: int = 250,
    n_periods: int = 3,
    *,
    kind: Kind = "sample",
    rho_selection: float = 0.5,
    rho_outcome: float = 0.5,
    correlation: float = 0.5,
    df: float | None = None,
    skew: float | None = None,
    variance: Mapping[str, float] | None = None,
    phi: float | None = None,
    seed: int = 0,
    regressor_seed: int | None = None,
) -> Simulation:
    """Simulate the panel of Ding and Egger (2018), section 4.1.

    Units stand on a ring and are linked to the five before and the five behind. Selection depends
    on ``x1``, ``x2`` and their unit means, the outcome on ``x1`` and its mean. There are no
    intercepts. Under one seed, the regressors and ``s`` are the same whatever ``kind``,
    ``rho_outcome`` and ``correlation`` are, so such data sets can share one fit of selection.

    Parameters
    ----------
    n_units : int
        At least 11.
    n_periods : int
        With 1, the data are a cross-section and the unit means are left out.
    kind : {"sample", "treatment", "probit"}
    rho_selection, rho_outcome : float
        The spatial parameters, ρ^A and ρ^B.
    correlation : float
        Between the two unit effects, and between the two idiosyncratic errors. It is 0 in panel j
        of the paper's results.
    df, skew, variance, phi : optional
        Heavy tails, skewness, unequal variances and serial correlation, as in `on_weights`.
    seed : int
    regressor_seed : int, optional
        Give it to hold the regressors fixed while ``seed`` changes.

    Returns
    -------
    Simulation

    Examples
    --------
    >>> spsel.simulate.ding_egger(250, 3, kind="treatment").data.shape
    (750, 6)
    """
    check_count(n_units, "n_units", 11)
    check_count(n_periods, "n_periods", 1)
    if not abs(correlation) <= 1:
        raise InputError(f"correlation must lie within ±1, not {correlation}.")

    w, links = _ring(n_units, n_periods)
    rng = stream(seed if regressor_seed is None else regressor_seed, REGRESSOR_STREAM)
    x1, x2 = rng.standard_normal((2, n_units * n_periods))
    period, unit = np.divmod(np.arange(n_units * n_periods), n_units)
    data = pd.DataFrame({UNIT: unit, TIME: period, "x1": x1, "x2": x2})

    selection = {"x1": 1.0, "x2": 1.0}
    outcome = {"x1": 1.0, "s": 1.0} if kind == "treatment" else {"x1": 1.0}
    if n_periods > 1:
        selection |= {"mean(x1)": 1.0, "mean(x2)": 1.0}
        outcome |= {"mean(x1)": 3.0}
    else:
        del data[TIME]

    cov = [[1.0, correlation], [correlation, 1.0]]
    equations = (
        TrueEquation(selection, rho_selection, links),
        TrueEquation(outcome, rho_outcome, links),
    )
    rough = Roughness(df, variance, phi, skew)
    return generate(
        data, kind, *equations, error_cov=cov, unit_cov=cov, seed=seed, w=w, rough=rough
    )


def dogan_taspinar(
    n_groups: int = 30,
    *,
    rho_selection: float = 0.4,
    rho_outcome: float = 0.4,
    tau: float = 0.3,
    df: float | None = None,
    skew: float | None = None,
    variance: Mapping[str, float] | None = None,
    seed: int = 0,
    network_seed: int | None = None,
    regressor_seed: int | None = None,
) -> Simulation:
    """Simulate the cross-section of Doğan and Taşpınar (2016), section 4, a quarter unselected.

    Groups have 10 to 15 members. Each member is linked to the next one to four. If these run past
    the end of the group, only those that wrap to its start are linked, as the paper prints it.

    Parameters
    ----------
    n_groups : int
    rho_selection, rho_outcome : float
        The paper's λ and ρ, which are both 0.1 or both 0.4.
    tau : float
        The errors' covariance, σ₁₂. Their variances are 1 and 1.2.
    df, skew, variance : optional
        Heavy tails, skewness and unequal variances, as in `on_weights`.
    seed : int
    network_seed, regressor_seed : int, optional
        Give them to hold the network or the regressors fixed while ``seed`` changes. A fixed
        network fixes the number of rows, so that a study compiles once.

    Returns
    -------
    Simulation

    Examples
    --------
    >>> spsel.simulate.dogan_taspinar(tau=0.3).truth["error", "tau"].item()
    0.3
    """
    check_count(n_groups, "n_groups", 1)
    if not tau**2 <= 1.2:
        raise InputError(f"tau must lie within ±√1.2, the product of the errors' s.d., not {tau}.")

    network_rng = stream(seed if network_seed is None else network_seed, NETWORK_STREAM)
    group, links = _groups(n_groups, network_rng)
    n = len(group)
    rng = stream(seed if regressor_seed is None else regressor_seed, REGRESSOR_STREAM)
    data = pd.DataFrame(
        {UNIT: np.arange(n), "group": group, "x1": rng.random(n), "x2": rng.standard_normal(n)}
    )
    return generate(
        data,
        "sample",
        TrueEquation({"Intercept": -0.2, "x1": 2.0}, rho_selection, links),
        TrueEquation({"Intercept": 0.4, "x2": 1.2}, rho_outcome, links),
        error_cov=[[1.0, tau], [tau, 1.2]],
        unit_cov=np.zeros((2, 2)),
        rough=Roughness(df, variance, skew=skew),
        seed=seed,
        w=Weights.from_matrix(links, ids=np.arange(n), symmetrize=False),
    )


@lru_cache(maxsize=2)
def _ring(n_units: int, n_periods: int) -> tuple[Weights, sparse.csr_array]:
    """Return the weights of a ring with ten neighbours each, and their matrix over all periods."""
    focal = np.repeat(np.arange(n_units), 10)
    neighbor = (focal + np.tile([-5, -4, -3, -2, -1, 1, 2, 3, 4, 5], n_units)) % n_units
    ring = sparse.csr_array((np.full(len(focal), 0.1), (focal, neighbor)))
    w = Weights.from_matrix(ring, ids=np.arange(n_units))
    return w, sparse.block_diag([ring] * n_periods, format="csr")


def _groups(n_groups: int, rng: np.random.Generator) -> tuple[np.ndarray, sparse.csr_array]:
    """Draw Doğan and Taşpınar's network. Return each unit's group, and the row-normalised links."""
    sizes = rng.integers(10, 16, n_groups)
    group = np.repeat(np.arange(n_groups), sizes)
    group_end = np.cumsum(sizes)[group]
    n = len(group)

    # Each unit names a run of units, from the next one or, if it wraps, from its group's start.
    last = np.arange(n) + rng.integers(1, 5, n)
    wraps = last >= group_end
    first = np.where(wraps, group_end - sizes[group], np.arange(n) + 1)
    degree = np.where(wraps, last - sizes[group], last) - first + 1
    focal, step = np.nonzero(np.arange(4) < degree[:, None])
    links = sparse.csr_array((1 / degree[focal], (focal, first[focal] + step)), shape=(n, n))
    return group, links
