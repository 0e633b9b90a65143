"""Coverage of the two-step of degree 2, the size of its test of normality, and its cost.

Each data set is a switching regression with 500 units, without a network, or on 25 rings with four
neighbours a unit and every rho at 0.5. The regimes' errors are linear in selection's, convex in it,
or U-shaped. The true effects come from dense matrices. The three shapes of a seed share their
selection, and so one first stage.

The cases that start with "size" fit degree 1 to other designs whose errors are linear.
"""

import time
from functools import partial

import numpy as np
import pandas as pd
from scipy import special, stats

import spsel
from benchmarks import harness
from spsel import fitting
from spsel._utils.precision import double_precision

UNITS = 500
RING = sum(np.roll(np.eye(20), step, 1) for step in (-2, -1, 1, 2)) / 4
LINKS = np.kron(np.eye(UNITS // len(RING)), RING)
WEIGHTS = spsel.Weights.from_matrix(LINKS)
SELECTION = {"Intercept": 0.25, "x1": 0.7, "x2": 1.0}
REGIMES = {"Intercept": 1.0, "x1": 1.0}, {"Intercept": 2.0, "x1": 1.5}
# Each regime's tau, and then its tau2.
SHAPES = {
    "linear": ((0.3, 0.7), (0.0, 0.0)),
    "convex": ((0.3, 0.7), (0.05, 0.2)),
    "U-shaped": ((0.0, 0.0), (0.15, 0.5)),
}
MARGINS = np.array([0.3, 0.5, 0.7])


def simulated(shape: str, rho: float, seed: int) -> spsel.simulate.Simulation:
    """Simulate a data set whose own noise has the variance 0.5, and half of that is shared."""
    taus, tau2 = SHAPES[shape]
    loadings = np.array([1.0, *taus])
    error_cov = np.outer(loadings, loadings)
    error_cov[1:, 1:] += [[0.5, 0.25], [0.25, 0.5]]
    return spsel.simulate.on_weights(
        WEIGHTS,
        kind="switching",
        rho_selection=rho,
        rho_outcome=rho,
        selection=SELECTION,
        outcome=REGIMES,
        error_cov=error_cov,
        tau2=tau2,
        seed=seed,
    )


def model_of(sim: spsel.simulate.Simulation, rho: float) -> spsel.SwitchingRegression:
    """Return the true model, which has no network if rho is 0."""
    return sim.model() if rho else sim.model(w=None)


def true_effects(sim: spsel.simulate.Simulation, shape: str, rho: float) -> np.ndarray:
    """Return the ATT, and then the MTE at the `MARGINS`."""
    inverse = np.linalg.inv(np.eye(UNITS) - rho * LINKS)
    sd = np.linalg.norm(inverse, axis=1)
    linear, square = (
        (treated - untreated) * (inverse * (inverse / sd[:, None]) ** k).sum(1)
        for k, (untreated, treated) in enumerate(SHAPES[shape], 1)
    )
    data = sim.data.assign(Intercept=1.0)
    index = sum(data[term] * value for term, value in SELECTION.items()).to_numpy() / sd
    gain = sum(data[term] * (REGIMES[1][term] - REGIMES[0][term]) for term in REGIMES[0])

    on_treated = gain + (linear - square * index) * stats.norm.pdf(index) / special.ndtr(index)
    error = -special.ndtri(MARGINS)
    at_margins = gain.mean() + linear.mean() * error + square.mean() * (error**2 - 1)
    return np.append(on_treated[data["s"] == 1].mean(), at_margins)


@double_precision
def fitted(model: spsel.SwitchingRegression, degree: int, memory: dict) -> spsel.Results:
    """Fit the two-step with its checks, taking the first stage from ``memory`` if it is there."""
    request = fitting.read_request(model.design, "twostep", 0, {"degree": degree})
    estimate = fitting.fit(request._replace(options={**request.options, "memory": memory}), False)
    return spsel.Results(estimate, request.design, "twostep")


def trial(rho: float, seed: int) -> dict[str, bool]:
    """Say which intervals of degree 2 cover, and which tests of the next term reject."""
    memory: dict = {}
    events = {}
    for shape in SHAPES:
        sim = simulated(shape, rho, seed)
        model = model_of(sim, rho)
        is_curved = shape != "linear"
        fit = fitted(model, 1 + is_curved, memory)
        p_value = fit.check().loc["normality", "p_value"]
        events[f"{shape}: next term rejected at 5%"] = p_value < 0.05
        events[f"{shape}: at 1%"] = p_value < 0.01
        if not is_curved:
            continue

        labels = [("outcome_1", "Intercept"), ("outcome_1", "x1"), ("spatial", "rho_outcome_1")]
        labels = labels if rho else labels[:2]
        names = [*(term for _, term in labels), "ATT", *(f"MTE({p})" for p in MARGINS)]
        truth = np.append(sim.truth[labels], true_effects(sim, shape, rho))
        tables = fit.conf_int().loc[labels], fit.treatment_effects().loc[["ATT"]], fit.mte(MARGINS)
        lower, upper = np.vstack([table[["lower", "upper"]] for table in tables]).T
        covers = (lower <= truth) & (truth <= upper)
        events |= {f"{shape}: {name}": value for name, value in zip(names, covers, strict=True)}

        if not rho:  # what goes wrong without the second term
            linear = fitted(model, 1, memory)
            low, high = linear.conf_int().loc[labels[0]]
            events[f"{shape}: Intercept at degree 1"] = low <= truth[0] <= high
            events[f"{shape}: found at 5%"] = linear.check().loc["normality", "p_value"] < 0.05
    return events


def size_trial(design: str, seed: int) -> dict[str, bool]:
    """Say whether the test rejects a treatment model of 1,000 rows, with its error linear."""
    rng = np.random.default_rng([seed, 1])
    x, z, error, noise = rng.standard_normal((4, 1000))
    group = np.arange(1000) // (4 if design.startswith("panel") else 50)
    if design.startswith("panel") or design == "20 clusters":
        shared = rng.standard_normal((2, group.max() + 1))[:, group]
        error, noise = np.sqrt(0.6) * np.array([error, noise]) + np.sqrt(0.4) * shared
    if design == "skewed, unequal noise":
        noise = (rng.exponential(size=1000) - 1) * np.exp(0.3 * x)
    s = np.searchsorted([0, 1] if design == "doses" else [0], 0.25 + 0.7 * x + z + error)
    y = x + s + 0.6 * error + 0.7 * noise
    data = pd.DataFrame({"x": x, "z": z, "s": s, "y": y, "g": group, "t": np.arange(1000) % 4})

    options = {"unit": "g", "time": "t"} if design.startswith("panel") else {}
    if design == "doses":
        options["selection_family"] = "ordered"
    outcome = "y ~ x | g" if design == "panel, fixed effects" else "y ~ x"
    model = spsel.TreatmentSelection("s ~ x + z", outcome, data, **options)
    fit = model.fit(cluster="g" if design == "20 clusters" else None)
    p_value = fit.check().loc["normality", "p_value"]
    return {"Rejected at 5%": p_value < 0.05, "At 1%": p_value < 0.01}


def size_on_rings(seed: int) -> dict[str, bool]:
    """Say whether the test rejects on the rings. It is the linear case of `trial` alone."""
    rho = NETWORKS["rings"]
    p_value = (
        model_of(simulated("linear", rho, seed), rho).fit().check().loc["normality", "p_value"]
    )
    return {"Rejected at 5%": p_value < 0.05, "At 1%": p_value < 0.01}


def cost(rho: float) -> harness.Figures:
    """Return the median CPU seconds of a whole fit of each degree, once both are compiled."""
    seconds: dict[int, list[float]] = {1: [], 2: []}
    for seed in range(6):
        model = model_of(simulated("convex", rho, seed), rho)
        for degree, times in seconds.items():
            start = time.process_time()
            model.fit(degree=degree)
            times.append(time.process_time() - start)
    first, second = (float(np.median(times[1:])) for times in seconds.values())
    return {"degree 1": first, "degree 2": second, "ratio": second / first}


def rate_rows(results: dict) -> harness.Rows:
    """Yield each event's rate without a network and with one."""
    for event in dict.fromkeys(name for trials in results.values() for name in trials):
        rates = {case: harness.Rate.of(trials.get(event, [])) for case, trials in results.items()}
        yield {"Event": event, **rates}


NETWORKS = {"no network": 0.0, "rings": 0.5}
COVERAGE = harness.Rates(
    name="series",
    cases={name: partial(trial, rho) for name, rho in NETWORKS.items()},
    replications=300,
    tables={"Rates in %, with Monte Carlo errors": rate_rows},
)
DESIGNS = ("skewed, unequal noise", "doses", "20 clusters", "panel", "panel, fixed effects")
SIZE = harness.Rates(
    name="series",
    cases={f"size, {design}": partial(size_trial, design) for design in DESIGNS}
    | {"size, rings": size_on_rings},
    replications=300,
)
COST = harness.Once(
    name="series-cost",
    cases={f"cost, {name}": partial(cost, rho) for name, rho in NETWORKS.items()},
)

if __name__ == "__main__":
    harness.main(__doc__, COVERAGE, SIZE, COST)
