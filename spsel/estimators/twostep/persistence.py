"""How a unit's errors fade with time, for a simulation that must be as persistent as the data.

The fit takes all of a unit's periods to be equally alike, and so estimates their average
covariance. A simulation splits that into a unit effect and an AR(1), which nests both.
"""

from typing import NamedTuple

import numpy as np

from spsel.estimators.twostep import moments
from spsel.estimators.twostep.linearisation import Linearisation
from spsel.estimators.twostep.moments import Moment
from spsel.estimators.twostep.pairs import Kind, Spells
from spsel.estimators.twostep.parameters import Parameters

# From the middle outwards, so that 0 wins if the data have one gap only and cannot tell.
_GRID = np.array(sorted(np.arange(-18, 20) / 20, key=abs))


class Persistence(NamedTuple):
    """The errors of all equations, with selection first."""

    group: np.ndarray  # the covariance of the groups' effects
    lasting: np.ndarray  # that of the unit effects
    passing: np.ndarray  # and of the rest, in one row
    phi: np.ndarray  # the AR(1) coefficient of selection's error, and of each outcome's own noise


def as_fitted(valid: Parameters) -> Persistence:
    """Regimes whose covariances are not estimated share only what they share with selection."""
    group = np.array(valid.group_covariance(), float)
    lasting = np.array(valid.unit_covariance(), float)
    passing = valid.error_covariance() - lasting - group
    for matrix in (group, lasting, passing) if valid.across is None else ():
        explained = np.outer(matrix[0], matrix[0]) / max(matrix[0, 0], 1e-14)
        matrix[:] = np.where(np.eye(len(matrix)), matrix, explained)
    return Persistence(group, lasting, passing, np.zeros(len(lasting)))


def of_the_data(linear: Linearisation, valid: Parameters, spells: Spells) -> Persistence:
    """With the fitted variances and average covariances, and the fading that the data show."""
    fitted = as_fitted(valid)
    pairs = linear.equations.pairs
    ends = np.asarray(pairs.rows)[:, pairs.part(Kind.OWN_PERIODS)]
    if not ends.size:
        return fitted
    gap = np.ptp(spells.period[ends], axis=0)
    total = fitted.lasting + fitted.passing
    lasting = fitted.lasting.copy()

    first = _Autocovariance(linear, moments.UNIT_INDICATORS, gap)
    phi = [first.best_phi(total[0, 0])]
    # An AR(1) alone must not make a unit's periods more alike than they are on average.
    left = min(first.average(phi[0]), lasting[0, 0] / total[0, 0])
    lasting[0] = lasting[:, 0] = (lasting[0] - left * total[0]) / (1 - left)
    passing = total[0] - lasting[0]
    for e in range(1, len(total)):
        own = _Autocovariance(linear, moments.OWN_PERIODS._replace(regime=e - 1), gap)
        shared = passing[e] ** 2 / passing[0]  # what fades as selection's error does
        phi.append(own.best_phi(total[e, e], shared, phi[0]))
        lasting[e, e] = own.lasting(lasting[e, e], total[e, e], shared, phi[0], phi[e])
    passing = _semidefinite(total - lasting)
    return Persistence(fitted.group, _semidefinite(lasting), passing, np.array(phi))


class _Autocovariance:
    """The covariance of a unit's errors at each gap, as one step from the fit would give it."""

    def __init__(self, linear: Linearisation, moment: Moment, gap: np.ndarray) -> None:
        # Fixed effects take about as much from every pair, which leaves the fading as it is.
        point = linear.equations.without_losses(linear.point)
        direction = linear.along(moment.leaf(linear.places))
        slope = linear.equations.evaluate(point, direction)[1].terms[moment.key]
        precision = np.bincount(gap, -slope)
        self.gaps = np.flatnonzero(precision > 0)
        self.shares = precision[self.gaps] / max(precision[self.gaps].sum(), 1e-300)
        excess = np.bincount(gap, linear.value.terms[moment.key])
        self.values = moment.leaf(linear.parameters) + excess[self.gaps] / precision[self.gaps]

    def average(self, phi: float) -> float:
        """The correlation of an AR(1), averaged over a unit's pairs of periods."""
        return float(self.shares @ phi**self.gaps)

    def lasting(
        self, average: float, variance: float, shared: float, shared_phi: float, phi: float
    ) -> float:
        """The variance of the unit effect that gives this ``average`` covariance."""
        fading = shared * self.average(shared_phi) + (variance - shared) * self.average(phi)
        return (average - fading) / (1 - self.average(phi))

    def best_phi(self, variance: float, shared: float = 0.0, shared_phi: float = 0.0) -> float:
        """By least squares. A part ``shared`` of the variance fades by ``shared_phi``."""

        def misfit(phi: float) -> float:
            lasting = self.lasting(self.shares @ self.values, variance, shared, shared_phi, phi)
            fading = shared * shared_phi**self.gaps + (variance - lasting - shared) * phi**self.gaps
            return round(self.shares @ (self.values - lasting - fading) ** 2, 12)

        return float(min(_GRID, key=misfit))


def _semidefinite(matrix: np.ndarray) -> np.ndarray:
    """With negative variances at 0, the other variances as they are, and valid correlations."""
    sd = np.sqrt(np.maximum(np.diag(matrix), 0))
    scale = np.outer(sd, sd)
    correlation = np.clip(matrix, -scale, scale) / np.maximum(scale, 1e-300)
    np.fill_diagonal(correlation, 1)
    values, vectors = np.linalg.eigh(correlation)
    root = vectors * np.sqrt(np.maximum(values, 0))
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    return scale * (root @ root.T)
