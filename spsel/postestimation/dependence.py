"""A test for spatial dependence left in the residuals of a fit without weights.

It is Moran's I with a wild bootstrap. Flipping the signs of whole units keeps each row's variance
and each unit's dependence over time, and breaks only the dependence between units.
"""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from spsel._utils.checks import check_count
from spsel._utils.exceptions import ApproximationWarning, InputError, SpselWarning
from spsel.builder.matching import match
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
    design = predictor.design
    check_count(replications, "replications", 19)
    check_count(seed, "seed", 0)
    weights = _matched(design, w)
    theta, tests = predictor.thetas.mean(axis=0), {}
    parts = np.split(theta, [len(theta) - predictor.uncertain.n_effects])
    for block, residuals in predictor.residuals().items():
        seen, on = residuals.notna().to_numpy(), tuple(predictor.behind_residuals[block])
        flat = programs.jacobian(*parts, predictor.setting, static=(expectations.responses, on))
        gradient = np.tensordot(
            np.arange(1, len(on) + 1), np.reshape(flat, (len(on), len(seen), -1)), 1
        )
        own = [design.system.selection] if block == "selection" else design.system.outcomes
        dummies = sparse.hstack([sparse.diags_array(1.0 * x.seen) @ x.effects.dummies for x in own])
        effects = Projector(dummies.tocsr()[seen], np.ones(seen.sum()))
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


def _matched(design: Design, w: object) -> Links:
    """The weights on the design's rows."""
    rows, _ = identify(design.source.data, design.source.unit_column, design.source.time_column)
    # Weights without ids go by position in the user's table, which design.source.data has lost.
    order = rows.position
    rows = replace(
        rows,
        position=design.source.position[order],
        n_given=design.index.n_rows + design.source.n_dropped,
    )
    alerts: list[SpselWarning] = []
    matrix = match(w, "w", rows, np.ones(design.index.n_rows, dtype=bool), alerts).matrix
    if matrix is None:
        raise InputError("The test needs weights, such as spsel.Weights.from_groups(...).")
    for alert in alerts:
        warnings.warn(alert, stacklevel=5)
    back = np.argsort(order)
    return subset(matrix, back)


def _orthonormal(gradient: np.ndarray) -> np.ndarray:
    """A basis of the directions in which estimation moves the residuals."""
    size = np.linalg.norm(gradient, axis=0)
    vectors, values, _ = np.linalg.svd(gradient[:, size > 0] / size[size > 0], full_matrices=False)
    return vectors[:, values > 1e-8]


def _moran(
    residuals: np.ndarray,
    effects: Projector,
    basis: np.ndarray,
    weights: Links,
    unit: np.ndarray,
    replications: int,
    rng: np.random.Generator,
) -> tuple[float, float, float, float]:
    if not weights.nnz:
        raise InputError("No two rows with an outcome are neighbours, so there is nothing to test.")
    scale = len(residuals) / weights.sum()

    def project(errors: np.ndarray) -> np.ndarray:
        # This removes the estimation error to first order, whichever estimator made it.
        return effects.residuals(errors) - basis @ (basis.T @ errors)

    def statistic(errors: np.ndarray) -> np.ndarray:
        return scale * (errors * (weights @ errors)).sum(axis=0) / (errors**2).sum(axis=0)

    errors = project(residuals[:, None])
    observed, batch = statistic(errors)[0], max(MOST_ENTRIES // len(errors), 1)
    simulated = np.empty(replications)
    for start in range(0, replications, batch):
        shape = unit.max() + 1, min(batch, replications - start)
        signs = np.where(rng.random(shape) < 0.5, -1.0, 1.0)[unit]
        simulated[start : start + batch] = statistic(project(signs * errors))
    tail = 1 + min((simulated >= observed).sum(), (simulated <= observed).sum())
    pvalue = min(2 * tail / (replications + 1), 1.0)
    return observed, simulated.mean(), simulated.std(ddof=1), pvalue
