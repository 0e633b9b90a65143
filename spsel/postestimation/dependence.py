"""A test for spatial dependence left in the residuals of a fit without weights.

It is Moran's I with a wild bootstrap. Flipping the signs of whole units keeps each row's variance
and each unit's dependence over time, and breaks only the dependence between units.

A *left side* is what an equation explains, and its ``block`` is "selection" or "outcome". ``theta``
is the flat vector of the fit's parameters. The *design* is the model's data as arrays, with the
rows in an order of its own.
"""

import warnings

import numpy as np
import pandas as pd
from scipy import sparse

from spsel._utils.checks import check_count
from spsel._utils.exceptions import ApproximationWarning, InputError
from spsel.builder.matching import match
from spsel.checks.ambiguous_matching import about_matching
from spsel.design.design import Design
from spsel.design.effects import Projector
from spsel.panel.rows import identify
from spsel.postestimation import expectations, programs
from spsel.postestimation.prediction import Predictor
from spsel.weights.groups import Links, subset

MOST_ENTRIES = 2_000_000  # of bootstrap residuals held at once
# Fitting shifts Moran's I. The bootstrap finds that shift only roughly, so it must stay small.
LARGEST_SHIFT = 3  # standard errors


def residual_test(predictor: Predictor, w: object, replications: int, seed: int) -> pd.DataFrame:
    """Test the residuals of each left side for dependence on the network ``w``.

    The table has a row for selection and one for the outcome, as far as they were fitted. Its
    columns are what `_moran` returns.
    """
    design = predictor.design
    check_count(replications, "replications", 19)
    check_count(seed, "seed", 0)
    weights = _matched(design, w)

    # The fixed effects end theta. They are projected out as dummies, and need no derivatives.
    theta = predictor.thetas.mean(axis=0)
    free, held = np.split(theta, [len(theta) - predictor.uncertain.n_effects])
    tests = {}
    for block, residuals in predictor.residuals().items():
        seen = residuals.notna().to_numpy()
        gradient = _gradient_of_expectation(predictor, block, free, held)
        effects = _effects_projector(design, block, seen)
        tests[block] = _moran(
            residuals.to_numpy()[seen],
            effects,
            _orthonormal(effects.residuals(gradient[seen])),
            subset(weights, np.flatnonzero(seen)),
            design.index.unit[seen],
            replications,
            np.random.default_rng(seed),
        )
        _, expected, error, _ = tests[block]
        if abs(expected) > LARGEST_SHIFT * error:
            warnings.warn(
                f"The {block} equation's regressors absorb most of what neighbours share, as "
                "dummies for the network's own groups do, so its p-value is unreliable. Test a "
                "fit without those terms.",
                ApproximationWarning,
                stacklevel=4,
            )
    names = ["moran_i", "expected", "std_error", "p_value"]
    return pd.DataFrame(list(tests.values()), pd.Index(tests, name="equation"), names)


def _gradient_of_expectation(
    predictor: Predictor, block: str, free: np.ndarray, held: np.ndarray
) -> np.ndarray:
    """Return the derivatives of a left side's expectation in the ``free`` part of theta.

    The result is (rows, free). ``held`` is the remaining end of theta.

    An ordered left side's expectation is the sum of its categories' probabilities times 1, 2, and
    so on.
    """
    on = tuple(predictor.behind_residuals[block])
    flat = programs.jacobian(free, held, predictor.setting, static=(expectations.responses, on))
    by_response = np.reshape(flat, (len(on), predictor.design.index.n_rows, -1))
    return np.tensordot(np.arange(1, len(on) + 1), by_response, 1)


def _effects_projector(design: Design, block: str, seen: np.ndarray) -> Projector:
    """Return the projector that takes a left side's fixed effects out of its ``seen`` rows."""
    equations = design.system.selections if block == "selection" else design.system.outcomes
    dummies = sparse.hstack(
        [
            sparse.diags_array(1.0 * equation.seen) @ equation.effects.dummies
            for equation in equations
        ]
    )
    return Projector(dummies.tocsr()[seen], np.ones(seen.sum()))


def _matched(design: Design, w: object) -> Links:
    """Return the user's weights ``w`` as a matrix on the design's rows, in the design's order."""
    # They are matched to the whole table, which also has the rows outside a subset.
    source = design.source
    assert source.table is not None
    rows, _ = identify(source.table, source.unit_column, source.time_column)
    weights = match(w, "w", rows, np.isin(rows.position, source.position))
    if weights.matrix is None:
        raise InputError("The test needs weights, such as spsel.Weights.from_groups(...).")
    for alert in about_matching(weights):
        warnings.warn(alert, stacklevel=5)
    return weights.matrix


def _orthonormal(gradient: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis of the directions in which estimation moves the residuals.

    Those are the columns of ``gradient``, (rows, parameters), which may be zero or collinear.
    """
    length = np.linalg.norm(gradient, axis=0)
    normalised = gradient[:, length > 0] / length[length > 0]
    vectors, singular_values, _ = np.linalg.svd(normalised, full_matrices=False)
    return vectors[:, singular_values > 1e-8]


def _moran(
    residuals: np.ndarray,
    effects: Projector,
    basis: np.ndarray,
    weights: Links,
    unit: np.ndarray,
    replications: int,
    rng: np.random.Generator,
) -> tuple[float, float, float, float]:
    """Return Moran's I, its bootstrap mean and standard deviation, and a two-sided p-value.

    The ``residuals`` and each bootstrap sample are first projected off the fixed ``effects`` and
    the orthonormal ``basis``. ``unit`` holds each row's unit, whose rows all flip together.
    """
    if not weights.nnz:
        raise InputError("No two rows with an outcome are neighbours, so there is nothing to test.")
    scale = len(residuals) / weights.sum()

    def project(errors: np.ndarray) -> np.ndarray:
        """Return the columns of ``errors`` less their fit on the effects and the basis."""
        # This removes the estimation error to first order, whichever estimator made it.
        return effects.residuals(errors) - basis @ (basis.T @ errors)

    def statistic(errors: np.ndarray) -> np.ndarray:
        """Return Moran's I of each column of ``errors``, (rows, samples)."""
        return scale * (errors * (weights @ errors)).sum(axis=0) / (errors**2).sum(axis=0)

    errors = project(residuals[:, None])
    observed = statistic(errors)[0]

    batch = max(MOST_ENTRIES // len(errors), 1)
    simulated = np.empty(replications)
    for start in range(0, replications, batch):
        shape = unit.max() + 1, min(batch, replications - start)
        signs = np.where(rng.random(shape) < 0.5, -1.0, 1.0)[unit]
        simulated[start : start + batch] = statistic(project(signs * errors))

    tail = 1 + min((simulated >= observed).sum(), (simulated <= observed).sum())
    pvalue = min(2 * tail / (replications + 1), 1.0)
    return observed, simulated.mean(), simulated.std(ddof=1), pvalue
