"""The errors of simulated data sets, before they spread over the network. Drawn on the host."""

from typing import NamedTuple

import numpy as np

from spsel.estimators.twostep.pairs import Spells
from spsel.estimators.twostep.parameters import Regime
from spsel.estimators.twostep.persistence import Persistence
from spsel.model.problem import Problem

_WIDEST = 0.95  # the most that the unit effects are taken to spread by


class Shocks(NamedTuple):
    """Each is (equations, rows, draws), with selection first."""

    common: np.ndarray  # the unit effects, and the part that goes with selection's error
    own: np.ndarray  # each outcome's own noise, with variance 1; 0 for selection
    group: np.ndarray  # the groups' effects, which do not spread


class ShockLaw:
    """Normal errors with a given `Persistence`.

    Attributes
    ----------
    own_variance : (equations,) of the own noise, as it is in an average row
    """

    def __init__(self, law: Persistence, regimes: tuple[Regime, ...], problem: Problem) -> None:
        self._phi = law.phi
        self._spells = spells = Spells(problem)
        self._layout = problem.layout
        groups = problem.design.groups
        self._group = 0 * spells.unit if groups is None else groups.codes[problem.layout.order]
        self._group_root = lower_root(law.group)
        self._unit_root = lower_root(law.lasting)
        passing = lower_root(law.passing)
        self._shared = passing[:, 0]
        own = passing[1:, 1:]
        self.own_variance = np.append(0.0, (own**2).sum(1))
        own[~own.any(1)] = np.eye(len(own))[~own.any(1)]
        self._own_root = own / np.linalg.norm(own, axis=1, keepdims=True)
        self._further_spread = [0.0, *map(_further_spread, regimes)]
        by_rank = np.argsort(spells.rank, kind="stable")
        self._later_rows = np.split(by_rank, np.cumsum(np.bincount(spells.rank))[:-1])[1:]

    def draw(self, rng: np.random.Generator, draws: int) -> Shocks:
        unit = self._spells.unit
        count = len(self._phi)
        effects = np.tensordot(
            self._unit_root, rng.standard_normal((count, unit.max() + 1, draws)), 1
        )
        common = effects[:, unit]
        for e, further in enumerate(self._further_spread):
            if further:
                by_site = common[e].reshape(len(self._layout.site_unit), -1)
                common[e] += further * (self._layout.matrices[e] @ by_site).reshape(
                    len(unit), draws
                )
        noise = rng.standard_normal((count, len(unit), draws))
        noise[1:] = np.tensordot(self._own_root, noise[1:], 1)
        self._let_persist(noise)
        common += self._shared[:, None, None] * noise[0]
        noise[0] = 0
        by_group = rng.standard_normal((count, self._group.max() + 1, draws))
        return Shocks(common, noise, np.tensordot(self._group_root, by_group, 1)[:, self._group])

    def _let_persist(self, noise: np.ndarray) -> None:
        """Turn independent noise into a stationary AR(1) within each unit."""
        period = self._spells.period
        for rows in self._later_rows if self._phi.any() else ():
            before = self._spells.shifted(rows, -1)
            kept = (self._phi[:, None] ** (period[rows] - period[before]))[..., None]
            noise[:, rows] = kept * noise[:, before] + np.sqrt(1 - kept**2) * noise[:, rows]


def _further_spread(regime: Regime) -> float:
    """The c for which R (μ + c W μ) has the fitted covariance of the unit effects.

    It is exact both if they spread as the other errors do, and if they do not spread at all.
    """
    if regime.unit_variance <= 0:
        return 0.0
    rho = regime.rho_errors
    widest = max(_WIDEST, abs(rho))
    return float(np.clip(rho + regime.unit_spread / regime.unit_variance, -widest, widest) - rho)


def lower_root(cov: np.ndarray) -> np.ndarray:
    """Cholesky's factor of a matrix that may be singular."""
    root = np.zeros_like(cov)
    for j in range(len(cov)):
        left = cov[j:, j] - root[j:] @ root[j]
        root[j, j] = sd = np.sqrt(max(left[0], 0))
        root[j + 1 :, j] = left[1:] / sd if sd > 1e-7 else 0.0
    return root
