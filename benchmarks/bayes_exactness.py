"""Geweke's joint-distribution test of every Gibbs variant, at full size."""

import sys
from functools import partial
from typing import Any

import pandas as pd
from scipy import stats

from benchmarks import harness
from benchmarks.common import TESTS

# The test suite runs the same code at a smaller size.
sys.path.insert(0, str(TESTS / "support"))
from joint_distribution import z_scores
from sampler_variants import VARIANTS

CHAINS = 1000
ROUNDS = 50
FIRST_SEED = 100


def scores(variant: Any, chains: int, rounds: int, seed: int) -> harness.Figures:
    """Return the z-score of each statistic of one variant against its prior."""
    return z_scores(variant, chains, rounds, seed).to_dict()


def p_value_text(p_value: float) -> str:
    """Write a p-value with as many digits as it needs."""
    if p_value >= 0.005:
        return f"{p_value:.2f}"
    return f"{p_value:.0e}" if p_value > 1e-15 else "< 1e-15"


def rows(results: dict[str, harness.Figures]) -> harness.Rows:
    """Yield for each variant the size of its z-scores, and a test of the largest."""
    for name, by_statistic in results.items():
        z = pd.Series(by_statistic)
        largest = z.abs().max(skipna=False)
        p_value = min(1, 2 * len(z) * stats.norm.sf(largest))
        yield {
            "Sampler": name,
            "Statistics": len(z),
            "RMS z": f"{(z**2).mean() ** 0.5:.2f}",
            "Largest absolute z": f"{largest:.1f}",
            "Bonferroni p": p_value_text(p_value),
        }


def study(chains: int = CHAINS, rounds: int = ROUNDS) -> harness.Once:
    """Declare the test at one size. A variant's seed comes from its place in the list."""
    cases = {
        name: partial(scores, variant, chains, rounds, seed)
        for seed, (name, variant) in enumerate(VARIANTS.items(), start=FIRST_SEED)
    }
    return harness.Once(
        name=f"bayes-exactness-{chains}-{rounds}",
        cases=cases,
        tables={"The joint-distribution test": rows},
    )


def main() -> None:
    parser = harness.parser(__doc__, study(), aliases=["--variants"])
    parser.add_argument("--chains", type=int, default=CHAINS)
    parser.add_argument("--rounds", type=int, default=ROUNDS)
    options = parser.parse_args()
    harness.publish(study(options.chains, options.rounds), options)


if __name__ == "__main__":
    main()
