"""Coverage of the default two-step's 95% intervals, under sample and treatment selection.

Each data set is fitted as a treatment model, and again with the outcome of the untreated hidden.
The two fits share their first stage. The effect and the slope are 1. The designs:

e, i           Ding and Egger's panels of 250 units by 3 periods, beside their own estimator
instrument     panel e, with unit effects that go with the unit mean of the excluded regressor
clean, ...     the kinds of `benchmarks.rough`, on 125 units by 8 periods
clusters       10 unequal clusters that share shocks, with no network, and cluster=
villages       10 villages of 25 units by 3 periods, linked within villages, and cluster=
unit-effects   the serial kind, with fixed effects for the units in the outcome
regions        panel e, with fixed effects for 10 regions in both equations
ordered        three doses of a treatment, on panel e's network
endogenous     an endogenous regressor, on that network
groups         25 groups with random effects, on that network

To save time the simulated covariance stops at a noise of 5%, where a fit goes on to 3%.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import pandas as pd

import spsel
from benchmarks import harness, rough
from benchmarks.designs import PAPER_PANELS, places
from spsel import simulate
from spsel._utils.precision import double_precision
from spsel.estimators.twostep import covariances
from spsel.estimators.twostep.first_stage import fit_first_stage
from spsel.estimators.twostep.fit import TwoStep, problem_for
from spsel.fitting import read_request

JUDGED = ("Effect", "Slope", "ρ of selection", "ρ of the outcome")
KINDS = ("treatment", "sample")
BESIDE_THE_PAPER = ("e", "i")  # the designs that Ding and Egger's estimator fits too
NOISE = 0.05
ROUGH_UNITS = 125


class Case(NamedTuple):
    """One data set of a treatment model, whose outcome ``y`` holds the effect of ``s``."""

    data: pd.DataFrame
    selection: str
    outcome: str
    options: dict[str, Any]  # of the model
    rho_selection: float = 0.5
    rho_outcome: float = 0.5
    slope: str = "x1"
    effect: str = "s"
    cluster: str | None = None

    def model(self, kind: str, **more_options: Any) -> Any:
        """Return the treatment model, or the sample selection that hides the untreated."""
        options = self.options | more_options
        if kind == "treatment":
            return spsel.TreatmentSelection(self.selection, self.outcome, self.data, **options)
        seen = (self.data["y"] - self.data["s"]).where(self.data["s"] > 0)
        data = self.data.assign(y=seen)
        return spsel.SampleSelection(self.selection, self.outcome, data, **options)

    def truth(self) -> dict[tuple[str, str], float]:
        """Return the true values of the parameters that are judged, in the order of JUDGED."""
        return {
            ("outcome", self.effect): 1.0,
            ("outcome", self.slope): 1.0,
            ("spatial", "rho_selection"): self.rho_selection,
            ("spatial", "rho_outcome"): self.rho_outcome,
        }


def panel_case(simulation: simulate.Simulation, **options: Any) -> Case:
    """Return the case of a simulated panel, with further ``options`` for its model."""
    layout = {"w": simulation.w, "unit": simulation.unit, "time": simulation.time}
    return Case(simulation.data, "s ~ x1 + x2", "y ~ x1", layout | options)


def paper_panel(name: str, seed: int) -> Case:
    """Simulate one of Ding and Egger's panels."""
    panel = PAPER_PANELS[name]
    case = panel_case(simulate.ding_egger(250, kind="treatment", seed=seed, **panel))
    return case._replace(rho_selection=panel["rho_selection"], rho_outcome=panel["rho_outcome"])


def with_instrument(seed: int) -> Case:
    """Simulate panel e, and add the excluded regressor's unit mean to the outcome."""
    case = paper_panel("e", 10_000 + seed)
    unit_mean = case.data.groupby("unit")["x2"].transform("mean")
    return case._replace(data=case.data.assign(y=case.data["y"] + unit_mean))


def rough_panel(kind: str, seed: int) -> Case:
    """Simulate a panel that breaks one of the model's assumptions."""
    case = panel_case(rough.panel(kind, seed, units=ROUGH_UNITS))
    return case._replace(selection="s ~ x + z", outcome="y ~ x", slope="x")


def clusters(seed: int) -> Case:
    """Simulate unequal clusters. The slope that is judged belongs to a regressor of theirs."""
    rng = np.random.default_rng([1, seed])
    cluster = rng.choice(10, 750, p=np.arange(1, 11) / 55)
    policy, selection_shock, outcome_shock = rng.normal(size=(3, 10))[:, cluster]
    x1, x2, selection_noise, outcome_noise = rng.normal(size=(4, 750))
    error = np.sqrt(0.9) * selection_noise + np.sqrt(0.1) * selection_shock
    s = 1 * (0.5 * x1 + x2 + error > 0)
    y = s + x1 + policy + 0.5 * error + outcome_noise + 0.5 * outcome_shock
    data = pd.DataFrame({"x1": x1, "x2": x2, "policy": policy, "s": s, "y": y, "g": cluster})
    return Case(data, "s ~ x1 + x2", "y ~ x1 + policy", {}, slope="policy", cluster="g")


@cache
def village_network() -> spsel.Weights:
    """Link units to their 6 nearest, in villages of 25 that lie too far apart to be linked."""
    points = places(250)
    points["east"] += 10 * (points.index // 25)
    return spsel.Weights.from_coordinates(points, "east", "north", k=6)


def villages(seed: int) -> Case:
    """Simulate a panel of villages, which are also its clusters."""
    case = panel_case(simulate.on_weights(village_network(), 3, kind="treatment", seed=seed))
    return case._replace(data=case.data.assign(g=case.data["unit"] // 25), cluster="g")


def unit_effects(seed: int) -> Case:
    """Simulate serial errors, for a model with the units' fixed effects in its outcome."""
    return rough_panel("serial", seed)._replace(outcome="y ~ x | id")


def regions(seed: int) -> Case:
    """Simulate panel e with an effect of each region on the outcome."""
    case = paper_panel("e", seed)
    region = case.data["unit"] % 10
    data = case.data.assign(region=region, y=case.data["y"] + np.sin(region))
    return case._replace(data=data, selection="s ~ x1 + x2 | region", outcome="y ~ x1 | region")


def on_ring(seed: int, **options: Any) -> simulate.Simulation:
    """Simulate a treatment model of 3 periods on Ding and Egger's ring of 250 units."""
    ring = simulate.ding_egger(250).w
    return simulate.on_weights(ring, 3, kind="treatment", seed=seed, **options)


def ordered(seed: int) -> Case:
    """Simulate a treatment with doses. The effect that is judged is the first dose's."""
    case = panel_case(on_ring(seed, selection_family="ordered"), selection_family="ordered")
    return case._replace(effect="s[T.1]")


def endogenous(seed: int) -> Case:
    """Simulate an endogenous regressor, whose slope is made 1 and is the one that is judged."""
    simulation = on_ring(seed, endogenous=True)
    case = panel_case(simulation, endogenous=simulation.endogenous)
    slope = simulation.truth["outcome", "e"]
    data = case.data.assign(y=case.data["y"] + (1 - slope) * case.data["e"])
    return case._replace(data=data, outcome="y ~ x1 + e", slope="e")


def groups(seed: int) -> Case:
    """Simulate groups with random effects."""
    return panel_case(on_ring(seed, groups=25), groups="group")


DESIGNS: dict[str, Callable[[int], Case]] = {
    "e": partial(paper_panel, "e"),
    "i": partial(paper_panel, "i"),
    "instrument": with_instrument,
    **{kind: partial(rough_panel, kind) for kind in rough.KINDS},
    "clusters": clusters,
    "villages": villages,
    "unit-effects": unit_effects,
    "regions": regions,
    "ordered": ordered,
    "endogenous": endogenous,
    "groups": groups,
}


@double_precision
def trial(name: str, seed: int) -> dict[str, float]:
    """Fit one data set in each way, and return numbers named as in "sample: Slope: covered"."""
    case = DESIGNS[name](seed)
    has_doses = "selection_family" in case.options  # only a treatment can have them
    first_stages: dict = {}
    numbers = {}
    for kind in ("treatment",) if has_doses else KINDS:
        numbers |= judge_default(case, kind, seed, first_stages)
    if name in BESIDE_THE_PAPER:
        numbers |= judge_paper(case, seed)
    return numbers


def judge_default(case: Case, kind: str, seed: int, first_stages: dict) -> dict[str, float]:
    """Return each parameter's error and standard error, and whether its interval covers.

    The fit takes its first stage from ``first_stages`` if it is there, and otherwise adds it.
    """
    request = read_request(case.model(kind).design, "twostep", seed, {"cluster": case.cluster})
    with mock.patch.object(covariances, "NOISE_TARGET", NOISE):
        fit = spsel.Results(request.estimate(memory=first_stages), request.design, "twostep")

    intervals = fit.conf_int()
    numbers = {}
    for heading, (label, truth) in zip(JUDGED, case.truth().items(), strict=True):
        if label in fit.params.index:
            lower, upper = intervals.loc[label]
            numbers[f"{kind}: {heading}: error"] = fit.params[label] - truth
            numbers[f"{kind}: {heading}: se"] = fit.bse[label]
            numbers[f"{kind}: {heading}: covered"] = lower <= truth <= upper
    return numbers


def judge_paper(case: Case, seed: int) -> dict[str, float]:
    """Return the errors of Ding and Egger's estimator of the treatment model."""
    problem = problem_for(case.model("treatment", mundlak="own", means="spread").design)
    fit = TwoStep(problem, fit_first_stage(problem, seed=seed), "mean")
    estimates = dict(zip(problem.labels, fit.stages.values, strict=True))
    return {
        f"paper: {heading}: error": estimates[label] - truth
        for heading, (label, truth) in zip(JUDGED, case.truth().items(), strict=True)
    }


def coverage_cell(trials: pd.DataFrame, parameter: str) -> str:
    """Write a coverage, bias and median s.e. over the spread, if every trial has an estimate."""
    errors = trials.get(f"{parameter}: error")
    if errors is None or not np.isfinite(errors).all():
        return ""
    coverage = harness.Rate.of(trials[f"{parameter}: covered"])
    ratio = trials[f"{parameter}: se"].median() / errors.to_numpy().std()
    return f"{coverage} ({errors.mean():+.3f}, {ratio:.2f})"


def coverage_rows(results: dict[str, pd.DataFrame]) -> harness.Rows:
    """Yield a row for each design and kind of selection."""
    for name, trials in results.items():
        for kind in KINDS:
            cells = {heading: coverage_cell(trials, f"{kind}: {heading}") for heading in JUDGED}
            if any(cells.values()):
                yield {"Design": name, "Selection": kind, **cells, "Data sets": len(trials)}


def precision_rows(results: dict[str, pd.DataFrame]) -> harness.Rows:
    """Yield the RMSE of both estimators for each design that has them both."""
    for name, trials in results.items():
        if name not in BESIDE_THE_PAPER:
            continue
        rmse = np.sqrt((trials**2).mean(skipna=False))
        cells = {}
        for heading in JUDGED:
            default = rmse[f"treatment: {heading}: error"]
            paper = rmse[f"paper: {heading}: error"]
            cells[heading] = f"{default:.3f} / {paper:.3f} = {default / paper:.2f}"
        yield {"Design": name, **cells, "Data sets": len(trials)}


STUDY = harness.Rates(
    name="coverage",
    cases={name: partial(trial, name) for name in DESIGNS},
    replications=300,
    round_size=25,
    tables={
        "Coverage in % (bias, s.e. / s.d.)": coverage_rows,
        "RMSE of the default over that of Ding and Egger's estimator": precision_rows,
    },
)

if __name__ == "__main__":
    harness.main(__doc__, STUDY, aliases=["--designs"])
