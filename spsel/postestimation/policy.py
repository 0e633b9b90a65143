"""The effect of a policy that changes who takes up a treatment (Heckman and Vytlacil 2005).

The policy is a table in which regressors of selection have other values. *Take-up* is the mean
probability of treatment, and an *entrant* is a row that the policy draws into treatment. A
*scenario* holds all the equations' regressors, and a `Contrast` holds those before and after a
change. ``theta`` and the `Setting` are the parameters and the data as `expectations` takes them.
"""

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from spsel._utils.exceptions import InputError, SpecificationWarning, SpselWarning
from spsel._utils.messages import listing
from spsel.formulas.points import FormulaInputs
from spsel.postestimation import marginal_effects, overlap, programs
from spsel.postestimation.expectations import Response, Scenario, Setting, stacked
from spsel.postestimation.fitted_table import are_equal
from spsel.postestimation.marginal_effects import Contrast
from spsel.postestimation.prediction import Predictor

ROWS = ("take_up", "outcome", "per_entrant")
_OUTCOME = Response("outcome")
_TOTAL = marginal_effects.EFFECTS.index("total")


def effect(predictor: Predictor, changed: object, alpha: float) -> pd.DataFrame:
    """Return the table of a policy's effects, with the share of each that is extrapolated."""
    _check_model(predictor)
    frame = predictor.changed_frame(changed)
    moved = [name for name in frame if not are_equal(frame[name], predictor.frame[name]).all()]
    selection, *outcomes = predictor.formulas.values()
    in_selection = [name for name in moved if name in selection.reads]
    if not in_selection:
        raise InputError(
            "The table changes no regressor of selection, so nobody's treatment changes. Change "
            "one, as in data.assign(distance=data['distance'] / 2)."
        )

    alerts: list[SpselWarning] = []
    averaged = predictor.averaged(_OUTCOME, alerts)
    if not predictor.known(_OUTCOME, frame)[averaged].all():
        raise InputError(
            "The table moves some rows to fixed effects that the fit does not identify. Leave "
            "those rows at their levels."
        )
    direct = [name for name in moved if any(name in each.variables for each in outcomes)]
    if direct:
        message = (
            f"The table changes {listing(direct)}, which the outcome holds too. The rows outcome "
            "and per_entrant include that direct effect, so per_entrant is not the treatment's "
            "effect on the entrants. For that, change only excluded regressors."
        )
        alerts.append(SpecificationWarning(message))

    # A contrast has three views. A policy changes all rows at once, and so is the same in each.
    start = stacked(*[predictor.setting.scenario] * 3)
    end = stacked(*[predictor.with_fitted_means(FormulaInputs(frame))] * 3)
    contrast = Contrast("policy", "", start, end, (predictor.frame, frame))
    neighbours = marginal_effects.neighbours_take_up(predictor, in_selection[0], contrast)
    weight = averaged * predictor.design.sampling.row_weight
    arrays = start, end, neighbours, weight / weight.sum()
    means = None
    if len(predictor.thetas) > 1 and not predictor.uncertain.has_draws:
        means = programs.mean_of_draws(
            predictor.thetas, predictor.setting, *arrays, None, static=(_effects,)
        )
    of = [*moved, predictor.design.system.indicator]
    table = predictor.with_intervals((_effects,), alpha, *arrays, means, of=of)

    common = overlap.of(predictor)
    before = common.propensity[averaged]
    after = before + marginal_effects.rise_in_take_up(predictor, contrast)[averaged]
    moving = weight[averaged] @ np.abs(after - before)
    if not moving > 0:
        raise InputError(
            f"The change in {listing(in_selection)} moves no row's probability of treatment. A "
            "policy holds the means of units and groups, and first values, as they were fitted."
        )
    share = weight[averaged] @ common.outside(before, after) / moving
    table = table.assign(extrapolated=[np.nan, share, share])
    return predictor.warned(table.set_axis(pd.Index(ROWS, name="effect")), alerts)


def _check_model(predictor: Predictor) -> None:
    """Refuse a fit in which a policy has no single take-up and no single outcome."""
    design = predictor.design
    is_treatment = design.system.kind in ("treatment", "switching")
    if not (is_treatment and {"probability", "outcome"} <= set(predictor.responses)):
        raise InputError(
            "policy_effect() needs a binary treatment, an outcome that is not ordered, and a "
            "method that fits selection. Compare predict(changed) with predict() instead."
        )
    if design.past.absorbing or design.past.own_lags:
        raise InputError(
            "In a dynamic or absorbing model a policy also changes later periods' lags and "
            "choices, which policy_effect() does not follow. marginal_effects() gives the effects "
            "within a period."
        )


def _effects(
    theta: Array,
    setting: Setting,
    start: Scenario,
    end: Scenario,
    neighbours: tuple[Scenario, Scenario, Array] | None,
    shares: Array,
    means: Array | None,
) -> Array:
    """Return the `ROWS`, with the rows of the data weighted by ``shares``.

    ``neighbours`` says how the neighbours' take-up responds, if their treatment is in the outcome.

    Where the fit integrated effects out, the result is averaged over their nodes, and ``means`` is
    that average. The last row is then the tangent to the ratio of the means, since its own mean and
    slopes are that ratio's, which those of each node's ratio are not.
    """
    on = Response("probability", 1), _OUTCOME
    of_take_up, of_outcome = marginal_effects.average_effects(
        theta, setting, start, end, neighbours, jnp.stack([shares, shares]), on
    )
    take_up = of_take_up[_TOTAL]
    outcome = of_outcome[_TOTAL if neighbours is None else -1]
    if means is None:
        return jnp.stack([take_up, outcome, outcome / take_up])
    ratio = means[1] / means[0]
    return jnp.stack([take_up, outcome, ratio + (outcome - ratio * take_up) / means[0]])
