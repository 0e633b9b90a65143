"""How often the warnings of lone clusters and of jumps fire on sound, simulated surveys."""

import argparse
import re
import warnings

import numpy as np
import pandas as pd

import spsel
from benchmarks.common import markdown

SMOOTH = "log(income) + I(age^2) + pmax(age - 40, 0) + ifelse(x > 0, x^2, 0) + bs(z, df=4)"
SPECIFICATIONS = {
    "slopes, clustered": ("x + age + income + sector + rare", "town"),
    "slopes, by row": ("x + age + income + sector + rare", None),
    "a dummy for every cluster": ("x + age + C(town)", "town"),
    "districts of five clusters": ("x + age + C(district)", "town"),
    "regressors of the cluster": ("x + altitude + coastal", "town"),
    "curves and kinks": (f"{SMOOTH} + kids", "town"),
}
ALARMS = {"Lone cluster": "rests on a single", "Jump": "jumps"}


def survey(seed: int, rows: int = 800, towns: int = 40) -> pd.DataFrame:
    """Towns differ in size, and income is skewed and rises with age."""
    rng = np.random.default_rng(seed)
    sizes = rng.lognormal(0, 0.5, towns)
    town = rng.choice(towns, rows, p=sizes / sizes.sum())
    (x, z, u, v), age = rng.normal(size=(4, rows)), rng.integers(20, 65, rows)
    s = 1 * (0.3 * x + z + u > 0)
    found = {"x": x, "z": z, "s": s, "y": s + x + v, "age": age, "town": town}
    return pd.DataFrame(found).assign(
        district=town // 5,
        income=rng.lognormal(age / 30, 1),
        sector=rng.choice(list("abcd"), rows, p=[0.1, 0.5, 0.37, 0.03]),
        rare=1 * (rng.random(rows) < 0.02),
        kids=rng.poisson(1, rows),
        altitude=rng.normal(size=towns)[town],
        coastal=1 * (town % 5 == 0),
    )


def said(terms: str, cluster: str | None, seed: int) -> str:
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = spsel.TreatmentSelection("s ~ x + z", f"y ~ {terms}", survey(seed))
        fit = model.fit("nlls", cluster=cluster, progress=False)
        fit.marginal_effects(
            [x for x in ("x", "z", "age", "income") if x in re.split(r"\W", terms)]
        )
    return " ".join(str(each.message) for each in caught)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=50)
    options, rows = parser.parse_args(), []
    for name, (terms, cluster) in SPECIFICATIONS.items():
        texts = [said(terms, cluster, seed) for seed in range(options.replications)]
        rows.append([name, len(texts), *(sum(a in t for t in texts) for a in ALARMS.values())])
    print(markdown(["Specification", "Fits", *ALARMS], rows), flush=True)


if __name__ == "__main__":
    main()
