"""The joint-distribution test of every Gibbs variant, at full size."""

import argparse
import json
import sys
from pathlib import Path

import pandas as pd
from scipy import stats

from benchmarks.common import RUNS, markdown


def main() -> None:
    # The test suite runs the same code at a smaller size.
    sys.path.insert(0, str(Path(__file__).parents[1] / "tests/support"))
    from joint_distribution import z_scores
    from sampler_variants import VARIANTS

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--chains", type=int, default=1000)
    parser.add_argument("--rounds", type=int, default=50)
    parser.add_argument("--variants", nargs="+", choices=VARIANTS, default=VARIANTS, metavar="NAME")
    options = parser.parse_args()
    RUNS.mkdir(exist_ok=True)
    path = RUNS / f"bayes-exactness-{options.chains}-{options.rounds}.json"
    done = json.loads(path.read_text()) if path.exists() else {}
    rows = []
    for seed, (name, variant) in enumerate(VARIANTS.items(), start=100):
        if name not in options.variants:
            continue
        if name not in done:
            done[name] = z_scores(variant, options.chains, options.rounds, seed).to_dict()
            path.with_suffix(".new").write_text(json.dumps(done))
            path.with_suffix(".new").replace(path)
        z = pd.Series(done[name])
        largest = z.abs().max(skipna=False)
        p = min(1, 2 * len(z) * stats.norm.sf(largest))
        shown = f"{p:.2f}" if p >= 0.005 else f"{p:.0e}" if p > 1e-15 else "< 1e-15"
        rows.append([name, len(z), f"{(z**2).mean() ** 0.5:.2f}", f"{largest:.1f}", shown])
    print(markdown(["Sampler", "Statistics", "RMS z", "Largest absolute z", "Bonferroni p"], rows))


if __name__ == "__main__":
    main()
