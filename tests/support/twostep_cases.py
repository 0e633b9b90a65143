"""Fits and checks that several test files of the two-step estimator share."""

import contextlib
import functools
import re
from unittest import mock

import dense
import jax
import numpy as np
import pandas as pd

from spsel._utils.compiling import Program
from spsel.estimators.twostep.covariances import choose_covariance
from spsel.estimators.twostep.first_stage import fit_first_stage
from spsel.estimators.twostep.fit import TwoStep
from spsel.estimators.twostep.parameters import Parameters
from spsel.model.problem import build_problem
from spsel.results.results import Results

panel_of = functools.cache(dense.unbalanced_panel)


@functools.cache
def first_stage():
    """Of the unbalanced panel, of either kind: the fit, then its mean and covariance."""
    design = panel_of("sample").model().design
    first = fit_first_stage(build_problem(design), seed=0)
    values, slopes = Parameters(first.selection, ()).reported(build_problem(design, count=1).units)
    size = len(first.cov)
    values, slopes = values[:size], slopes[:size, :size]
    return first, values, slopes @ first.cov @ slopes.T


def two_step(panel, rho_from):
    return TwoStep(build_problem(panel.model().design), first_stage()[0], rho_from)


def result_of(fit, cov_type="murphy-topel"):
    design = fit.problem.design
    return Results(fit.estimate(choose_covariance(design, cov_type)), design, "twostep")


@functools.cache
def fitted(kind, rho_from):
    return result_of(two_step(panel_of(kind), rho_from))


def two_regimes(seed=0, correlations=(0.5, -0.4), excluded=1.0):
    """A cross-section with a binary outcome b, sample weights w and clusters g."""
    rng = np.random.default_rng(seed)
    x, z, a, *own = rng.standard_normal((5, 600))
    s = 0.2 + 0.7 * x + excluded * z + a > 0
    errors = [r * a + np.sqrt(1 - r**2) * e for r, e in zip(correlations, own, strict=True)]
    y = np.where(s, 0.4 + 0.5 * x + errors[1], -0.3 + 0.8 * x + errors[0])
    columns = {"x": x, "z": z, "s": 1 * s, "y": y, "b": 1 * (y > 0)}
    return pd.DataFrame(columns | {"w": rng.uniform(0.5, 2, 600), "g": np.arange(600) % 60})


def kinds_of(result):
    return {type(alert) for alert in result.warnings}


@contextlib.contextmanager
def recorded_programs():
    """Collects each compiled program that runs, with its first arguments."""
    programs, call = {}, Program.__call__

    def record(program, *args):
        if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(args)):
            programs.setdefault(program, args)
        return call(program, *args)

    with mock.patch.object(Program, "__call__", record):
        yield programs


def assert_lowers_for_cuda(programs):
    """Returns the names of the programs."""
    with jax.enable_x64(True):
        for program, args in programs.items():
            text = jax.export.export(program.jitted, platforms=["cuda"])(*args).mlir_module()
            targets = np.unique(re.findall(r"custom_call @([\w.]+)", text))
            assert not any(re.search("callback|lapack", target) for target in targets)
    return {program.__name__ for program in programs}
