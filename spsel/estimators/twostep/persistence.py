"""How a unit's errors fade with time, for a simulation that must be as persistent as the data.

The fit takes all of a unit's periods to be equally alike, and so estimates their average
covariance. A simulation splits that into a unit effect, which lasts, and an AR(1) with the
coefficient phi, which passes. That model nests both. A gap is the time between two rows of a unit.

A *kind* of pair is one way in which two rows are related: as neighbours in one period or in two, as
two periods of one unit, or as members of one group.

A *regime* is an outcome equation, and its *own noise* is the part of its error that selection's
does not explain. ``valid`` holds the estimates, moved so that their covariance matrices are
positive semidefinite. ``linear`` holds the two-step's moments at their solution, and ``spells``
each row's unit and period.
"""

from typing import NamedTuple

import numpy as np

from spsel.estimators.twostep import moments
from spsel.estimators.twostep.linearisation import Linearisation
from spsel.estimators.twostep.moments import Moment
from spsel.estimators.twostep.pairs import Kind, Spells
from spsel.estimators.twostep.parameters import Parameters
from spsel.estimators.twostep.validity import explained_by_selection

# The values of phi that are tried. They go from the middle outwards, so that 0 wins if the data
# have one gap only and cannot tell.
_GRID = np.array(sorted(np.arange(-18, 20) / 20, key=abs))


class Persistence(NamedTuple):
    """The law of the errors of all equations over time. Selection is first in every array."""

    group: np.ndarray  # the covariance of the groups' effects
    lasting: np.ndarray  # that of the unit effects
    passing: np.ndarray  # that of the remaining errors, within one row
    phi: np.ndarray  # the AR(1) coefficient of selection's error, and of each outcome's own noise


def as_fitted(valid: Parameters) -> Persistence:
    """Return the law of the errors as the fit has it, with no serial correlation.

    Regimes whose covariances are not estimated share only what they share with selection.
    """
    group = np.array(valid.group_covariance(), float)
    lasting = np.array(valid.unit_covariance(), float)
    passing = valid.error_covariance() - lasting - group
    if valid.across is None:
        for matrix in (group, lasting, passing):
            matrix[:] = np.where(np.eye(len(matrix)), matrix, explained_by_selection(matrix))
    return Persistence(group, lasting, passing, np.zeros(len(lasting)))


def of_the_data(linear: Linearisation, valid: Parameters, spells: Spells) -> Persistence:
    """Return a law of the errors that fades with time as the data do.

    It keeps the variances and the average covariances of the parameters ``valid``.
    """
    fitted = as_fitted(valid)
    pairs = linear.equations.pairs
    ends = np.asarray(pairs.rows)[:, pairs.part(Kind.OWN_PERIODS)]
    if not ends.size:
        return fitted

    gap = np.ptp(spells.period[ends], axis=0)
    total = fitted.lasting + fitted.passing
    lasting = fitted.lasting.copy()

    of_selection = _Autocovariance(linear, moments.UNIT_INDICATORS, gap)
    phi = [of_selection.best_phi(total[0, 0])]
    # An AR(1) alone must not make a unit's periods more alike than they are on average.
    ar_average = min(of_selection.average(phi[0]), lasting[0, 0] / total[0, 0])
    lasting[0] = lasting[:, 0] = (lasting[0] - ar_average * total[0]) / (1 - ar_average)
    passing_with_selection = total[0] - lasting[0]

    for e in range(1, len(total)):
        of_outcome = _Autocovariance(linear, moments.OWN_PERIODS._replace(regime=e - 1), gap)
        shared = (
            passing_with_selection[e] ** 2 / passing_with_selection[0]
        )  # what fades as selection's error does
        phi.append(of_outcome.best_phi(total[e, e], shared, phi[0]))
        lasting[e, e] = of_outcome.lasting(lasting[e, e], total[e, e], shared, phi[0], phi[e])

    valid_passing = _semidefinite(total - lasting)
    return Persistence(fitted.group, _semidefinite(lasting), valid_passing, np.array(phi))


class _Autocovariance:
    """The covariance of a unit's errors at each gap, by one Newton step from the fit.

    ``moment`` is the one that estimates their average, and ``gap`` has an entry for each of its
    pairs.

    Attributes
    ----------
    gaps : the gaps on which the data have information
    shares : each gap's share of that information
    values : the covariance at each gap
    """

    def __init__(self, linear: Linearisation, moment: Moment, gap: np.ndarray) -> None:
        # Fixed effects take about as much from every pair, which leaves the fading as it is.
        point = linear.equations.without_losses(linear.point)
        direction = linear.along(moment.leaf(linear.places))
        slope = linear.equations.evaluate(point, direction)[1].on_host().terms[moment.key]

        precision = np.bincount(gap, -slope)
        self.gaps = np.flatnonzero(precision > 0)
        self.shares = precision[self.gaps] / max(precision[self.gaps].sum(), 1e-300)
        excess = np.bincount(gap, linear.value.terms[moment.key])
        self.values = moment.leaf(linear.parameters) + excess[self.gaps] / precision[self.gaps]

    def average(self, phi: float) -> float:
        """Return the correlation of an AR(1), averaged over a unit's pairs of periods."""
        return float(self.shares @ phi**self.gaps)

    def lasting(
        self, average: float, variance: float, shared: float, shared_phi: float, phi: float
    ) -> float:
        """Return the variance of the unit effect that gives this ``average`` covariance.

        Of the whole ``variance``, the part ``shared`` fades by ``shared_phi``. What that and the
        unit effect leave fades by ``phi``.
        """
        fading = shared * self.average(shared_phi) + (variance - shared) * self.average(phi)
        return (average - fading) / (1 - self.average(phi))

    def best_phi(self, variance: float, shared: float = 0.0, shared_phi: float = 0.0) -> float:
        """Return the phi of the grid that fits the covariances best, by weighted least squares.

        Of the whole ``variance``, the part ``shared`` is known to fade by ``shared_phi``.
        """

        def misfit(phi: float) -> float:
            """Return the weighted squared error of the covariances that this phi implies."""
            lasting = self.lasting(self.shares @ self.values, variance, shared, shared_phi, phi)
            fading = shared * shared_phi**self.gaps + (variance - lasting - shared) * phi**self.gaps
            return round(self.shares @ (self.values - lasting - fading) ** 2, 12)

        return float(min(_GRID, key=misfit))


def _semidefinite(matrix: np.ndarray) -> np.ndarray:
    """Return a positive semidefinite matrix near ``matrix``.

    Negative variances become 0, the other variances stay, and the correlations are made valid.
    """
    sd = np.sqrt(np.maximum(np.diag(matrix), 0))
    scale = np.outer(sd, sd)
    correlation = np.clip(matrix, -scale, scale) / np.maximum(scale, 1e-300)
    np.fill_diagonal(correlation, 1)
    values, vectors = np.linalg.eigh(correlation)
    root = vectors * np.sqrt(np.maximum(values, 0))
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    return scale * (root @ root.T)
