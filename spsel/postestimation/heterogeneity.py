"""Tests that a treatment's effect is the same for all rows of a switching regression.

The effect has an *observed* part, which the regressors explain, and an *unobserved* one, which goes
with selection's error and makes the marginal treatment effect slope or bend. A *regime* is the
outcome's equation in one state of the treatment. ``theta`` and the `Setting` are the parameters and
the data as `expectations` takes them.
"""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from spsel._utils.exceptions import InputError
from spsel._utils.messages import listing
from spsel.design.description import Facts
from spsel.estimators.estimate import Estimate
from spsel.postestimation import programs, wald
from spsel.postestimation.expectations import Response, Setting, rows_of
from spsel.postestimation.prediction import Predictor
from spsel.postestimation.wald import HypothesisTest

_CONSTANTS = ("Intercept", "row_sum")  # the columns that are no slopes


def observed(estimate: Estimate, facts: Facts) -> HypothesisTest:
    """Test that each term but the intercept has one coefficient in all regimes.

    Fixed effects are not compared. Regimes with different columns are refused: where one lacks a
    level of a category, that level's coefficient is unknown, and the others may have another base.
    """
    slopes = {
        role.block: [name for name in facts.equations[role.block].names if name not in _CONSTANTS]
        for role in facts.outcomes
    }
    first, *later = slopes
    names = dict.fromkeys(name for of_regime in slopes.values() for name in of_regime)
    for block, of_regime in slopes.items():
        if lacking := [name for name in names if name not in of_regime]:
            raise InputError(
                f"The regimes' slopes cannot all be compared, as {block} has none for "
                f"{listing(lacking)}. Give the regimes the same terms, and merge any level that "
                "one state lacks with another. To compare some slopes only, use wald_test()."
            )

    variances = dict(zip(estimate.labels, np.diag(estimate.cov), strict=True))
    restrictions = []
    for name in names:
        for block in later:
            signs = {(block, name): 1.0, (first, name): -1.0}
            if any(variances.get(label, 0) != 0 for label in signs):  # else both are fixed
                restrictions.append(signs)
    if not restrictions:
        raise InputError("There is nothing to test: the regimes have no free slope.")
    hypothesis = "No observed heterogeneity (equal slopes in the regimes)"
    return wald.linear_test(estimate, restrictions, hypothesis=hypothesis)


def unobserved(estimate: Estimate, predictor: Predictor) -> HypothesisTest:
    """Test that the correction's terms have the same average coefficients in all regimes.

    Without a network those are the taus. On one, each is scaled by how its regime's errors spread.
    """
    if "selection" not in predictor.formulas:
        raise InputError("This fit has no selection equation to test. Use another method.")
    uncertain = predictor.uncertain
    theta = predictor.thetas.mean(axis=0)
    free, held = np.split(theta, [len(theta) - uncertain.n_effects])
    weight = predictor.averaged(Response("outcome"), []) * predictor.design.sampling.row_weight
    arrays = predictor.setting, weight / weight.mean()  # the rows that the MTE averages over
    gaps = np.asarray(programs.mean_of_draws(theta[None], *arrays, static=(_gaps,)))
    slopes = np.asarray(programs.jacobian(free, held, *arrays, static=(_gaps,)))

    places = uncertain.places.flat()[: len(free)]
    is_labelled = places < len(estimate.labels)
    jacobian = np.zeros((len(gaps), len(estimate.labels)))
    jacobian[:, places[is_labelled]] = slopes[:, is_labelled]
    # The delta method's test is that of the linear restrictions which touch the gaps.
    target = jacobian @ np.nan_to_num(estimate.values) - gaps
    hypothesis = "No unobserved heterogeneity (a flat MTE)"
    test = wald.linear_test(estimate, jacobian, target, hypothesis)
    is_latent = predictor.observation.predicts_latent
    return test if is_latent else replace(test, note="in the latent outcome")


def _gaps(theta: Array, setting: Setting, weight: Array) -> Array:
    """Return each later regime's average coefficients of the terms, less those of the first."""
    rows = rows_of(theta, setting._replace(endogenous=()))
    by_regime = rows.curves or [arm.loading[None] for arm in rows.arms]
    means = jnp.stack([(terms * weight).mean(-1).ravel() for terms in by_regime])
    return means[1:] - means[0]
