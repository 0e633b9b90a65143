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

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import pandas as pd

import spsel
from benchmarks import rough
from benchmarks.common import markdown, panel, replicated, study_options
from spsel import simulate
from spsel._utils.precision import double_precision
from spsel.estimators.twostep import covariances
from spsel.estimators.twostep.first_stage import fit_first_stage
from spsel.estimators.twostep.fit import TwoStep, problem_for
from spsel.fitting import read_request

JUDGED = "Effect", "Slope", "ρ of selection", "ρ of the outcome"
KINDS = "treatment", "sample"
NOISE = 0.05
ROUGH_UNITS = 125


class Case(NamedTuple):
    """One data set of a treatment model, whose outcome ``y`` holds the effect of ``s``."""

    data: pd.DataFrame
    selection: str
    outcome: str
    options: dict[str, Any]  # of the model
    rhos: tuple[float, float] = 0.5, 0.5
    slope: str = "x1"
    effect: str = "s"
    cluster: str | None = None

    def model(self, kind: str, **options: Any) -> Any:
        if kind == "treatment":
            return spsel.TreatmentSelection(*self[1:3], self.data, **self.options | options)
        hidden = (self.data["y"] - self.data["s"]).where(self.data["s"] > 0)
        data = self.data.assign(y=hidden)
        return spsel.SampleSelection(*self[1:3], data, **self.options | options)

    def truth(self) -> dict[tuple[str, str], float]:
        labels = [("outcome", self.effect), ("outcome", self.slope)]
        labels += [("spatial", "rho_selection"), ("spatial", "rho_outcome")]
        return dict(zip(labels, (1.0, 1.0, *self.rhos), strict=True))


def of_panel(simulation: simulate.Simulation, **options: Any) -> Case:
    layout = {"w": simulation.w, "unit": simulation.unit, "time": simulation.time}
    return Case(simulation.data, "s ~ x1 + x2", "y ~ x1", layout | options)


def paper(name: str, seed: int) -> Case:
    options = panel(name)
    case = of_panel(simulate.ding_egger(250, kind="treatment", seed=seed, **options))
    return case._replace(rhos=(options["rho_selection"], options["rho_outcome"]))


def with_instrument(seed: int) -> Case:
    case = paper("e", 10_000 + seed)
    lasting = case.data.groupby("unit")["x2"].transform("mean")
    return case._replace(data=case.data.assign(y=case.data["y"] + lasting))


def rough_kind(kind: str, seed: int) -> Case:
    case = of_panel(rough.panel(kind, seed, units=ROUGH_UNITS))
    return case._replace(selection="s ~ x + z", outcome="y ~ x", slope="x")


def clusters(seed: int) -> Case:
    """The slope that is judged belongs to a regressor of the clusters."""
    rng = np.random.default_rng([1, seed])
    cluster = rng.choice(10, 750, p=np.arange(1, 11) / 55)
    policy, first_shock, second_shock = rng.normal(size=(3, 10))[:, cluster]
    x1, x2, first, second = rng.normal(size=(4, 750))
    error = np.sqrt(0.9) * first + np.sqrt(0.1) * first_shock
    s = 1 * (0.5 * x1 + x2 + error > 0)
    y = s + x1 + policy + 0.5 * error + second + 0.5 * second_shock
    data = pd.DataFrame({"x1": x1, "x2": x2, "policy": policy, "s": s, "y": y, "g": cluster})
    return Case(data, "s ~ x1 + x2", "y ~ x1 + policy", {}, slope="policy", cluster="g")


@functools.cache
def village_network() -> spsel.Weights:
    places = pd.DataFrame(np.random.default_rng(0).random((250, 2)), columns=["east", "north"])
    places["east"] += 10 * (places.index // 25)
    return spsel.Weights.from_coordinates(places, "east", "north", k=6)


def villages(seed: int) -> Case:
    case = of_panel(simulate.on_weights(village_network(), 3, kind="treatment", seed=seed))
    return case._replace(data=case.data.assign(g=case.data["unit"] // 25), cluster="g")


def unit_effects(seed: int) -> Case:
    return rough_kind("serial", seed)._replace(outcome="y ~ x | id")


def regions(seed: int) -> Case:
    case = paper("e", seed)
    region = case.data["unit"] % 10
    data = case.data.assign(region=region, y=case.data["y"] + np.sin(region))
    return case._replace(data=data, selection="s ~ x1 + x2 | region", outcome="y ~ x1 | region")


def on_ring(seed: int, **options: Any) -> simulate.Simulation:
    ring = simulate.ding_egger(250).w
    return simulate.on_weights(ring, 3, kind="treatment", seed=seed, **options)


def ordered(seed: int) -> Case:
    case = of_panel(on_ring(seed, selection_family="ordered"), selection_family="ordered")
    return case._replace(effect="s[T.1]")


def endogenous(seed: int) -> Case:
    simulation = on_ring(seed, endogenous=True)
    case = of_panel(simulation, endogenous=simulation.endogenous)
    slope = simulation.truth["outcome", "e"]
    data = case.data.assign(y=case.data["y"] + (1 - slope) * case.data["e"])
    return case._replace(data=data, outcome="y ~ x1 + e", slope="e")


def groups(seed: int) -> Case:
    return of_panel(on_ring(seed, groups=25), groups="group")


DESIGNS: dict[str, Callable[[int], Case]] = {
    "e": functools.partial(paper, "e"),
    "i": functools.partial(paper, "i"),
    "instrument": with_instrument,
    **{kind: functools.partial(rough_kind, kind) for kind in rough.KINDS},
    "clusters": clusters,
    "villages": villages,
    "unit-effects": unit_effects,
    "regions": regions,
    "ordered": ordered,
    "endogenous": endogenous,
    "groups": groups,
}


@double_precision
def judged(name: str, seed: int) -> list[float]:
    """For each kind and parameter: the estimate's error, its standard error, and 1 if covered."""
    case = DESIGNS[name](seed)
    truth = pd.Series(case.truth())
    memory: dict = {}
    numbers = []
    for kind in KINDS:
        if kind == "sample" and "selection_family" in case.options:  # only a treatment has doses
            return numbers + [np.nan] * len(numbers)
        request = read_request(case.model(kind).design, "twostep", seed, {"cluster": case.cluster})
        with mock.patch.object(covariances, "NOISE_TARGET", NOISE):
            fit = spsel.Results(request.estimate(memory=memory), request.design, "twostep")
        lower, upper = fit.conf_int().reindex(truth.index).to_numpy().T
        error = fit.params.reindex(truth.index) - truth
        covered = ((lower <= truth) & (truth <= upper)).where(error.notna())
        numbers += [*error, *fit.bse.reindex(truth.index), *covered]
    return numbers


@double_precision
def by_the_paper(name: str, seed: int) -> list[float]:
    """The errors of Ding and Egger's estimator of a treatment model, without its covariance."""
    case = DESIGNS[name](seed)
    problem = problem_for(case.model("treatment", mundlak="own", means="spread").design)
    fit = TwoStep(problem, fit_first_stage(problem, seed=seed), "mean")
    values = dict(zip(problem.labels, fit.stages.values, strict=True))
    return [values[label] - value for label, value in case.truth().items()]


def rows_of(name: str, work: Callable, count: int, report: bool) -> np.ndarray:
    """Those that have been run, after running any that are missing."""
    file = f"coverage-{work.__name__}-{name}"
    return replicated(file, functools.partial(work, name), count, report)


def described(errors: np.ndarray, ses: np.ndarray, covered: np.ndarray) -> str:
    """Coverage, bias, and the median standard error over the spread. Empty without estimates."""
    if not np.isfinite(errors).all():
        return ""
    ratio = np.nanmedian(ses) / errors.std()
    return f"{100 * covered.mean():.1f} ({errors.mean():+.3f}, {ratio:.2f})"


def report(names: list[str], count: int) -> str:
    coverage = []
    precision = []
    for name in names:
        rows = rows_of(name, judged, count, True).reshape(-1, len(KINDS), 3, len(JUDGED))
        for kind, own in zip(KINDS, rows.swapaxes(0, 1), strict=True) if len(rows) else ():
            errors, ses, covered = own.transpose(1, 2, 0)
            cells = list(map(described, errors, ses, covered))
            coverage += [[name, kind, *cells, len(own)]] * any(cells)
        theirs = rows_of(name, by_the_paper, len(rows), True)
        if len(theirs):
            both = rows[: len(theirs), 0, 0], theirs
            ours, paper_rmse = (np.sqrt((errors**2).mean(0)) for errors in both)
            cells = [
                f"{a:.3f} / {b:.3f} = {a / b:.2f}" for a, b in zip(ours, paper_rmse, strict=True)
            ]
            precision.append([name, *cells, len(theirs)])
    return (
        "Coverage in % (bias, s.e. / s.d.)\n\n"
        + markdown(["Design", "Selection", *JUDGED, "Data sets"], coverage)
        + "\nRMSE of the default over that of Ding and Egger's estimator\n\n"
        + markdown(["Design", *JUDGED, "Data sets"], precision)
    )


def main() -> None:
    parser = study_options(__doc__, 300)
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    options = parser.parse_args()
    total = options.replications
    # In rounds, so that a run that is cut short has done as much of each design.
    for count in () if options.report else (*range(25, total, 25), total):
        for name in options.designs:
            with warnings.catch_warnings(action="ignore", category=spsel.SpselWarning):
                rows_of(name, judged, count, False)
                if name in ("e", "i"):
                    rows_of(name, by_the_paper, count, False)
    print(report(options.designs, total))


if __name__ == "__main__":
    main()
