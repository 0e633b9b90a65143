"""Auxiliary linear regressions on a fit's rows, with its weights, fixed effects and clusters.

They serve the checks of identification, and two-stage least squares. The "controls" are regressors
whose slopes are of no interest. They are partialled out of the other columns first, as in the
Frisch-Waugh-Lovell theorem. A "way" is one clustering of the rows, and a fit has up to two. An
equation's "informative" rows are those where its left side is seen and no fixed effect is infinite.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from spsel.design import sampling
from spsel.design.design import Design
from spsel.design.effects import Projector
from spsel.design.roles import Label
from spsel.design.system import Equation
from spsel.estimators.clusters import counted_rows
from spsel.estimators.covariances.base import Computed, Covariance, LinearisedFit, choose
from spsel.estimators.covariances.jackknife import Jackknife
from spsel.estimators.covariances.sandwich import Sandwich
from spsel.estimators.covariances.stacked import Columns, Slopes, Stacked, Terms
from spsel.estimators.estimate import Estimate
from spsel.estimators.fitted_effects import inflation
from spsel.estimators.matrices import invert
from spsel.estimators.reference import Reference
from spsel.model.problem import Problem, layout_of

_TOLERANCE = 1e-8  # a column of which a smaller share is left counts as explained
_REACH = 0.5  # the size of rho that a covariance assumes, as a regression has no rho of its own


def robust_sampling(design: Design, estimate: Estimate) -> tuple[Design, Covariance]:
    """Return the design with a regression's clusters, and the covariance that it should take.

    If the fit has groups with random effects and no clusters, the groups become the clusters.
    Clusters get the jackknife, unless the ``estimate`` has the sandwich.
    """
    if design.groups is not None and not design.sampling.clusterings:
        all_rows = np.ones(design.index.n_rows, bool)
        clusterings = sampling.read_clusters(design.source.data, design.groups.columns[0], all_rows)
        design = replace(design, sampling=replace(design.sampling, clusterings=clusterings))
    asked = Sandwich.name if estimate.cov_type == Sandwich.name else None
    return design, choose([Jackknife(), Sandwich()], asked, design)


def _one_way_each(fit: LinearisedFit) -> Iterator[LinearisedFit]:
    """Yield the regression once for each of its clusterings, with that clustering alone."""
    design = fit.problem.design
    for way in design.sampling.clusterings:
        one_way = replace(design, sampling=replace(design.sampling, clusterings=(way,)))
        yield fit._replace(problem=fit.problem._replace(design=one_way))


class Partialling:
    """A projection that takes a constant, fixed effects and controls out of other columns.

    The fixed effects are those of the ``equation``, ``controls`` is (rows, k), and ``weight`` holds
    each row's weight. Every column has all the design's rows. Results are multiplied by the root of
    each row's weight, and are 0 outside the equation's informative rows, so that plain sums of
    products are weighted ones.
    """

    def __init__(
        self, design: Design, equation: Equation, controls: np.ndarray, weight: np.ndarray
    ) -> None:
        self.design = design
        self.equation = equation
        self._weight = weight * equation.effects.informative
        self._root = np.sqrt(self._weight)[:, None]
        self._constant = self._root / np.linalg.norm(self._root)
        self._controls = np.zeros((len(weight), 0))  # none yet, while `basis` finds theirs
        self._controls = self.basis(controls)

    @cached_property
    def problem(self) -> Problem:
        """The design and its layout, which is all that a covariance reads of a `Problem`."""
        return Problem(self.design, layout_of(self.design), (), None, ())  # type: ignore[arg-type]

    @cached_property
    def _projector(self) -> Projector:
        """The weighted projection on the dummies. With weights of 1 it is the equation's own."""
        effects = self.equation.effects
        if (self._weight == effects.informative).all():
            return effects.projector
        return Projector(effects.dummies, self._weight)

    def _centred(self, columns: np.ndarray) -> np.ndarray:
        """Return the columns less their weighted means.

        They are shifted by one row first, so that a constant column becomes exactly 0.
        """
        shifted = np.where(self._root > 0, columns - columns[self._weight.argmax()], 0.0)
        return shifted - np.average(shifted, 0, self._weight)

    def residuals(self, columns: np.ndarray) -> np.ndarray:
        """Return the (rows, k) columns net of the constant, the fixed effects and the controls.

        The result is scaled by the roots of the weights. A column that is wholly explained becomes
        exactly 0.
        """
        remainder = self._centred(columns)
        length = np.linalg.norm(self._root * remainder, axis=0)
        if self.equation.effects:
            remainder = self._projector.residuals(remainder)
        remainder = self._root * remainder
        remainder -= self._controls @ (self._controls.T @ remainder)
        return remainder * (np.linalg.norm(remainder, axis=0) > _TOLERANCE * length)

    def basis(self, columns: np.ndarray) -> np.ndarray:
        """Return orthonormal columns that span the `residuals` of these."""
        remainder = self.residuals(columns)
        length = np.linalg.norm(remainder, axis=0)
        remainder = remainder[:, length > 0] / length[length > 0]
        if not remainder.size:
            return remainder
        basis, triangle, _ = linalg.qr(remainder, mode="economic", pivoting=True)
        return self._root.astype(bool) * basis[:, np.abs(np.diag(triangle)) > _TOLERANCE]

    def covariance(
        self,
        kind: Covariance,
        instruments: np.ndarray,
        regressors: np.ndarray,
        errors: np.ndarray,
        label: Label,
    ) -> Computed:
        """Return the covariance of the regressors' slopes, with one instrument for each.

        ``kind`` is the sandwich or the jackknife. The instruments and the regressors, both (rows,
        k), and the regression's errors, (rows,), are all `residuals`. The controls and the effects
        are unknowns too, which a jackknife estimates again without each cluster. If it cannot do
        without one, the matrix is NaN. With two ways, a jackknife gives whichever of the two-way
        and the one-way matrices has the largest determinant. ``label`` names the slopes in a
        warning.
        """
        order = self.problem.layout.order
        effects = self.equation.effects
        others = self._controls if effects else np.hstack([self._controls, self._constant])
        count = regressors.shape[1]
        places = np.arange(count + others.shape[1])
        levels = None
        if effects:
            levels = sparse.csr_array(sparse.diags_array(self._root[:, 0]) @ effects.dummies)[order]

        # The normal equations: the instruments on the left, and the regressors on the right.
        left = Columns(places, np.hstack([instruments, others])[order], levels)
        right = Columns(places, np.hstack([regressors, others])[order], levels)
        rows = np.arange(len(order))[None]
        terms = Terms(rows, left.scaled(errors[order]), inflation(self.design, self.equation, True))
        stacked = Stacked(
            free=np.ones(len(places), bool),
            n_levels=effects.dummies.shape[1],
            terms=(terms,),
            slopes=(Slopes(rows, left, right),),
        )

        problem = self.problem._replace(labels=(label,) * count)
        to_user = np.eye(count, len(places))
        fit = LinearisedFit(problem, stacked, to_user, counted_rows([self.equation]), _REACH)
        computed = kind.of(fit)
        if computed.details.get("without_jackknife"):
            return computed._replace(matrix=np.nan * computed.matrix)
        if isinstance(kind, Jackknife) and len(self.design.sampling.clusterings) > 1:
            # V₁ + V₂ - V₁₂ can be 0 or less, so it gives way to a one-way covariance that is wider.
            matrices = [computed.matrix, *(kind.of(way).matrix for way in _one_way_each(fit))]
            widest = max(matrices, key=lambda matrix: np.linalg.slogdet(matrix)[1])
            return computed._replace(matrix=widest)
        return computed

    def f_test(self, kind: Covariance, basis: np.ndarray, values: np.ndarray) -> list[float]:
        """Return the robust F statistic and its p-value, for a regression of ``values`` on a basis.

        ``values`` come from `residuals`, and ``basis`` from `basis`. An empty basis gives NaN.
        """
        count = basis.shape[1]
        if not count:
            return [np.nan, np.nan]
        slopes = basis.T @ values
        label = self.equation.name, "the instruments"
        computed = self.covariance(kind, basis, basis, values - basis @ slopes, label)
        statistic = float(slopes @ invert(computed.matrix) @ slopes)
        return [statistic / count, Reference.of(computed.details).joint_p_value(statistic, count)]
