"""The errors of simulated data sets, before they spread over the network by R = (I - rho W)⁻¹.

They are drawn on the host. An outcome's own noise is the part of its error that selection's error
does not explain, and μ is a unit effect.

A `Persistence` holds the covariances across equations of the groups' effects, of the unit effects
(``lasting``) and of the remaining errors (``passing``), with the AR(1) coefficients of those. A
`Regime` holds one outcome's parameters. Its unit effects have the covariance ``unit_variance`` R R'
+ ``unit_spread`` (R R' - I) / rho.
"""

from typing import NamedTuple

import numpy as np

from spsel.estimators.twostep.pairs import Spells
from spsel.estimators.twostep.parameters import Regime
from spsel.estimators.twostep.persistence import Persistence
from spsel.model.problem import Problem

_WIDEST = 0.95  # the most that the unit effects are taken to spread by


class Shocks(NamedTuple):
    """The three parts of the errors. Each is (equations, rows, draws), with selection first."""

    common: np.ndarray  # the unit effects, and the part that goes with selection's error
    own_noise: np.ndarray  # of each outcome, with variance 1; 0 for selection
    group: np.ndarray  # the groups' effects, which do not spread


class ShockLaw:
    """The law of normal errors with a given `Persistence`, from which `Shocks` are drawn.

    Attributes
    ----------
    own_variance : (equations,) the variance of the own noise in an average row; 0 for selection
    """

    def __init__(self, law: Persistence, regimes: tuple[Regime, ...], problem: Problem) -> None:
        spells = Spells(problem)
        self._phi = law.phi
        self._spells = spells
        self._layout = problem.layout
        groups = problem.design.groups
        self._group = 0 * spells.unit if groups is None else groups.codes[problem.layout.order]
        self._group_root = lower_root(law.group)
        self._unit_root = lower_root(law.lasting)

        # The root's first column goes with selection's error, and the others are own noise.
        passing_root = lower_root(law.passing)
        self._shared = passing_root[:, 0]
        noise_root = passing_root[1:, 1:]
        self.own_variance = np.append(0.0, (noise_root**2).sum(1))
        has_no_noise = ~noise_root.any(1)
        noise_root[has_no_noise] = np.eye(len(noise_root))[has_no_noise]
        self._own_root = noise_root / np.linalg.norm(noise_root, axis=1, keepdims=True)

        self._further_spread = [0.0, *map(_further_spread, regimes)]
        # All units' second rows, then all their third rows, and so on.
        by_rank = np.argsort(spells.rank, kind="stable")
        self._later_rows = np.split(by_rank, np.cumsum(np.bincount(spells.rank))[:-1])[1:]

    def draw(self, rng: np.random.Generator, draws: int) -> Shocks:
        """Return the shocks of ``draws`` independent data sets."""
        unit = self._spells.unit
        n_equations = len(self._phi)

        by_unit = rng.standard_normal((n_equations, unit.max() + 1, draws))
        common = np.tensordot(self._unit_root, by_unit, 1)[:, unit]
        for e, further in enumerate(self._further_spread):
            if further:
                by_site = common[e].reshape(len(self._layout.site_unit), -1)
                lagged = self._layout.matrices[e] @ by_site
                common[e] += further * lagged.reshape(len(unit), draws)

        noise = rng.standard_normal((n_equations, len(unit), draws))
        noise[1:] = np.tensordot(self._own_root, noise[1:], 1)
        self._let_persist(noise)
        common += self._shared[:, None, None] * noise[0]
        noise[0] = 0

        by_group = rng.standard_normal((n_equations, self._group.max() + 1, draws))
        group_effects = np.tensordot(self._group_root, by_group, 1)
        return Shocks(common, noise, group_effects[:, self._group])

    def _let_persist(self, noise: np.ndarray) -> None:
        """Turn independent ``noise`` into a stationary AR(1) within each unit, in place."""
        if not self._phi.any():
            return
        period = self._spells.period
        for rows in self._later_rows:
            before = self._spells.shifted(rows, -1)
            kept = (self._phi[:, None] ** (period[rows] - period[before]))[..., None]
            noise[:, rows] = kept * noise[:, before] + np.sqrt(1 - kept**2) * noise[:, rows]


def _further_spread(regime: Regime) -> float:
    """Return the c for which R (μ + c W μ) has the fitted covariance of the unit effects.

    It is exact both if they spread as the other errors do, and if they do not spread at all.
    """
    if regime.unit_variance <= 0:
        return 0.0
    rho = regime.rho_errors
    widest = max(_WIDEST, abs(rho))
    return float(np.clip(rho + regime.unit_spread / regime.unit_variance, -widest, widest) - rho)


def lower_root(cov: np.ndarray) -> np.ndarray:
    """Return the lower Cholesky factor of a matrix that may be singular."""
    root = np.zeros_like(cov)
    for j in range(len(cov)):
        remainder = cov[j:, j] - root[j:] @ root[j]
        sd = np.sqrt(max(remainder[0], 0))
        root[j, j] = sd
        root[j + 1 :, j] = remainder[1:] / sd if sd > 1e-7 else 0.0
    return root
