"""The joint-distribution test at reduced size. `benchmarks.bayes_exactness` has every variant."""

import jax
import pytest
from joint_distribution import Case, z_scores
from sampler_variants import VARIANTS

from spsel.algebra.filters import FILTERS
from spsel.algebra.filters.dense import DenseFilter, WideFilter
from spsel.bayes.samplers import gibbs
from spsel.families import OBSERVATIONS

LIMIT = 4.5  # standard errors: an exact sampler's 1,000 statistics pass it with probability 0.993
QUICK = ["cross-section, sample", "unbalanced panel, sample"]
ALGORITHMS = [f"Algorithm {j}" for j in range(1, 6)]
SLOW = [
    "binary, treatment, lag",
    "long panel, treatment",
    "all errors, gaps, sample",
    "skewed, switching, all errors, gaps",
    "several cycles, sample",
    "hubs, panel",
    "groups, panel, t",
    "dense, treatment",
    "probit, lag",
    "ordered, sample",
    "censored, switching",
    "interval, sample, panel",
    "count, treatment, panel",
    "endogenous, sample",
    "random effects, doses, lag",
    "entry, fixed effects",
    "entry, probit, lag",
    "fixed correlation, panel",
]


def largest(name):
    return z_scores(VARIANTS[name], chains=500, rounds=12).abs().max(skipna=False)


@pytest.mark.parametrize(
    "name", QUICK + [pytest.param(x, marks=pytest.mark.slow) for x in SLOW + ALGORITHMS]
)
def test_sampler_is_exact(name):
    assert largest(name) < LIMIT


@pytest.mark.slow
def test_those_variants_hold_every_observation_filter_block_and_kind():
    with jax.enable_x64(True):
        cases = [Case(VARIANTS[name]) for name in QUICK + SLOW]
    parts = [each.observation for case in cases for each in case.equations]
    parts += [side.operator for case in cases for side in case.sampler.posterior.sides]
    parts += [block for case in cases for block in case.sampler.blocks]
    # A device uses one of the two dense filters, and test_sweep.py holds their draws equal.
    kinds = {*map(type, parts)}
    assert kinds & {DenseFilter, WideFilter}
    kinds |= {DenseFilter, WideFilter}
    assert kinds >= {*OBSERVATIONS, *FILTERS, *gibbs.SHARED, *gibbs.BY_EQUATION}
    assert {case.design.system.kind for case in cases} == {
        "probit",
        "sample",
        "treatment",
        "switching",
    }
    assert any(case.sampler.posterior.n_rows > case.design.index.n_rows for case in cases)


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", range(1, 6))
def test_printed_imputation_is_rejected(algorithm):
    assert largest(f"Algorithm {algorithm}, marginal") > 2 * LIMIT
