"""Two-stage least squares of the treatment's effect, which needs no normality.

The instruments are the regressors of selection that the outcome excludes. The interval is Anderson
and Rubin's. It holds each effect a for which the instruments look uncorrelated with y - a s, where
y is the outcome and s the treatment. A mix is the pair of weights on y and on s in such a
combination: any multiple of (1, -a), so that (0, 1) stands for an infinite effect.

The *controls* are the outcome's exogenous regressors. A `Partialling` takes them and the fixed
effects out of any columns by least squares. A `Reference` is the law that a test refers to: normal,
or Student's t with ``df`` degrees of freedom. A *state* is a value of the treatment, and a
switching regression has an outcome equation for each.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from spsel._utils.exceptions import IdentificationWarning, InputError, SpecificationWarning
from spsel._utils.messages import counted, short
from spsel.checks import identification
from spsel.checks.partialling import Partialling, robust_sampling
from spsel.design.design import Design
from spsel.design.effects import FixedEffects
from spsel.design.system import Equation
from spsel.estimators.clusters import counted_rows
from spsel.estimators.covariances.cluster_sums import clustered
from spsel.estimators.estimate import Estimate
from spsel.estimators.fitted_effects import inflation
from spsel.estimators.matrices import invert
from spsel.estimators.reference import Reference

_POINTS = 2001  # around the circle of all effects, of which infinity is one


def two_stage(design: Design, fitted: Estimate, alpha: float) -> pd.Series:
    """Return the 2SLS estimate, its standard error and the Anderson-Rubin limits.

    The clusters and the kind of covariance follow the ``fitted`` model. The result's ``attrs`` hold
    the first stage's F, the Anderson-Rubin p-value of no effect, and that kind's name.
    """
    _check(design)
    design, kind = robust_sampling(design, fitted)
    system = design.system
    response, controls = _response_and_controls(design)
    partialling = Partialling(design, _pooled(design), controls, design.sampling.row_weight)
    excluded = system.sole_selection.regressors[:, identification.excluded_places(design)]
    instruments = partialling.basis(excluded)
    sides = partialling.residuals(np.column_stack([response, system.state]))
    outcome, treatment = sides.T

    predicted = instruments @ (instruments.T @ treatment)
    if not predicted.any():
        raise InputError(
            "The outcome's regressors and fixed effects leave nothing of the excluded regressors "
            "or of the treatment, so there is no instrument. Use wider fixed effects, or add an "
            "excluded regressor that varies within them."
        )
    estimate = predicted @ outcome / (predicted @ treatment)

    name = "local average effect" if system.kind == "switching" else system.indicator
    errors = outcome - estimate * treatment
    label = system.last.name, name
    computed = partialling.covariance(kind, predicted[:, None], treatment[:, None], errors, label)
    test = _AndersonRubin(partialling, instruments, sides, Reference.of(computed.details))
    for alert in computed.alerts:
        warnings.warn(alert, stacklevel=4)

    # The scale only spreads the search for the limits, and must exist where the error does not.
    scale = np.linalg.norm(predicted * errors) / (predicted @ treatment)
    limits = _hull(lambda mix: alpha - test.p_value(mix), estimate, scale)
    row = [estimate, np.sqrt(computed.matrix.item()), *limits]
    result = pd.Series(row, ["estimate", "std_error", "lower", "upper"], name=name)
    result.attrs["first_stage_f"] = partialling.f_test(kind, instruments, treatment)[0]
    no_effect = np.array([1.0, 0.0])
    result.attrs["p_value"] = test.p_value(no_effect)
    result.attrs["cov_type"] = kind.name
    return result


def _pooled(design: Design) -> Equation:
    """Return one outcome equation for all states, with the fixed effects of every outcome.

    It is seen in the rows that show an outcome and have the regressors of all the outcomes.
    """
    system = design.system
    groupings = {
        grouping.columns: grouping
        for outcome in system.outcomes
        for grouping in outcome.effects.groupings
    }
    rows = np.logical_and.reduce([system.observed, *(outcome.known for outcome in system.outcomes)])
    no_open_ends = np.zeros((2, len(rows)), bool)
    effects = FixedEffects.of([*groupings.values()], rows, no_open_ends)
    observation = replace(system.last.observation, seen=rows)
    return replace(system.last, effects=effects, observation=observation)


def _response_and_controls(design: Design) -> tuple[np.ndarray, np.ndarray]:
    """Return the outcome less its terms of known coefficient, and its other exogenous columns.

    A coefficient is known if the user holds it at a value. The results are (rows,) and (rows,
    controls), and the second has the columns of every outcome equation.
    """
    system = design.system
    known = identification.known_slopes(design)
    known.pop(system.indicator, None)  # its coefficient is what is asked for
    last = system.last
    response = system.response - last.regressors @ [known.get(name, 0.0) for name in last.names]
    controls = [
        outcome.regressors[:, outcome.exogenous & ~np.isin(outcome.names, list(known))]
        for outcome in system.outcomes
    ]
    return response, np.hstack(controls)


class _AndersonRubin:
    """The test that the instruments are uncorrelated with a mix of outcome and treatment.

    The variance is that of the same mix, so the hypothesis is imposed on it. ``sides`` holds the
    outcome and the treatment, (rows, 2). The controls are already out of it and the instruments.
    """

    def __init__(
        self,
        partialling: Partialling,
        instruments: np.ndarray,
        sides: np.ndarray,
        reference: Reference,
    ) -> None:
        self._reference = reference
        self._count = count = instruments.shape[1]
        self._sums = sides.T @ instruments  # (2, instruments)

        order = partialling.problem.layout.order
        terms = (sides[:, :, None] * instruments[:, None]).reshape(len(order), -1)[order]
        meat, _ = clustered(terms, partialling.problem, counted_rows([partialling.equation])[order])
        for_dummies = inflation(partialling.design, partialling.equation, True)
        self._meat = meat.reshape(2, count, 2, count) * for_dummies

        clusters = partialling.design.sampling.clusters
        if clusters is not None and count >= len(np.unique(clusters[instruments.any(axis=1)])):
            raise InputError(
                f"instrumental() needs more clusters than its {counted(count, 'instrument')}. "
                "Use fewer excluded regressors, or name a finer cluster."
            )

    def p_value(self, mix: np.ndarray) -> float:
        """Return the p-value of the hypothesis that the effect is ``-mix[1] / mix[0]``."""
        sums = mix @ self._sums
        statistic = sums @ invert(np.einsum("a,aibj,b->ij", mix, self._meat, mix)) @ sums
        if self._reference.df is None:
            return self._reference.joint_p_value(statistic, self._count)
        # Hotelling's test, which takes the clusters' sums about their own mean.
        share = statistic / self._reference.df
        df = self._reference.df + 1 - self._count
        statistic = df * share / (1 - share) if share < 1 else np.inf
        return Reference(df).joint_p_value(statistic, self._count)


def _hull(excess: Callable[[np.ndarray], float], estimate: float, scale: float) -> np.ndarray:
    """Return the least and the greatest effect whose mix has no positive ``excess``.

    ``excess`` takes a mix, and is positive if the test rejects its effect. The search is over
    angles, for the effects ``estimate + scale * tan(angle)``. The limits are NaN if every effect is
    rejected, and infinite if an infinite effect is not. It warns if the set is empty or falls in
    pieces.
    """
    from scipy.optimize import brentq  # slow to load

    def excess_at(angle: float) -> float:
        """Return the ``excess`` of the effect at this angle."""
        mix = np.array([np.cos(angle), -estimate * np.cos(angle) - scale * np.sin(angle)])
        return excess(mix)

    angles = np.linspace(-np.pi / 2, np.pi / 2, _POINTS)
    inside = np.flatnonzero([excess_at(angle) <= 0 for angle in angles])
    if not len(inside):
        message = (
            "The Anderson-Rubin set is empty: the excluded regressors disagree about the effect, "
            "so one of them may belong in the outcome, or the effect differs among those they move."
        )
        warnings.warn(message, SpecificationWarning, stacklevel=5)
        return np.full(2, np.nan)

    gaps = np.flatnonzero(np.diff(inside) > 1)
    if len(gaps):
        low, high = estimate + scale * np.tan(angles[inside[gaps[0] : gaps[0] + 2]])
        message = (
            f"The Anderson-Rubin set falls in pieces: it rejects effects from about "
            f"{short(low)} to {short(high)}. Its limits span all the pieces."
        )
        warnings.warn(message, IdentificationWarning, stacklevel=5)

    if inside[0] == 0:
        return np.array([-np.inf, np.inf])
    ends = [brentq(excess_at, *angles[j : j + 2]) for j in (inside[0] - 1, inside[-1])]
    return estimate + scale * np.tan(ends)


def _check(design: Design) -> None:
    """Refuse a model that 2SLS cannot serve, and warn if the effect differs between rows.

    2SLS then gives a local effect: the average among those whose choice the instruments move.
    """
    system = design.system
    need = identification.unmet_by_instrumenting(design)
    if need:
        advice = " For this model, fit with a correction and use sensitivity()."
        if system.kind == "sample":
            advice += " For a randomised regressor there is spsel.lee_bounds."
        raise InputError(f"instrumental() needs {need}.{advice if system.outcomes else ''}")

    known = identification.known_slopes(design).keys() - {system.indicator}
    moving = ~system.last.exogenous & ~np.isin(system.last.names, list(known))
    if system.kind == "switching" or moving.sum() > 1:
        message = (
            "The effect differs between rows in this model, so two-stage least squares gives a "
            "local one: the average among those whose choice the excluded regressors move."
        )
        warnings.warn(message, IdentificationWarning, stacklevel=5)
