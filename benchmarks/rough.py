"""Coverage of 95% intervals on treatment panels that each break one of the model's assumptions.

200 units on a square, each linked to its 6 nearest, are seen for 8 periods. The kinds:

clean          the model holds
serial         both errors are AR(1), with a coefficient of 0.8
local_means    the unit means act on their own unit only
local_effects  the unit effects act on their own unit only
heavy          both errors are t with 4 degrees of freedom
unequal        the outcome has further noise, with a standard deviation of 0.8 |x|

There are three studies. Each resumes from ``runs/``, and ``--report`` prints what has been run.

coverage    of the default two-step, of the default posterior and of one that keeps the ideal law
cost        of leaving the law of the errors open on sound data, and how often it is widened there
borderline  how far the effect moves with the law, where a check's p-value is near its level
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import signal, spatial

import spsel
from benchmarks import harness
from benchmarks.common import Clock
from spsel.estimators.error_findings import posterior_level
from spsel.simulate import Simulation

KINDS = ("clean", "serial", "local_means", "local_effects", "heavy", "unequal")
UNITS = 200
PERIODS = 8
NEIGHBOURS = 6
RHO = 0.5
UNIT_SHARE = 0.4  # of the errors' variance
CORRELATION = 0.5
FURTHER_NOISE = 0.8
SELECTION = {"Intercept": 0.0, "x": 0.5, "z": 0.7, "mean(x)": 0.3, "mean(z)": 0.3}
OUTCOME = {"Intercept": 0.0, "s": 1.0, "x": 1.0, "mean(x)": 1.0}

EFFECT = ("outcome", "s")
JUDGED = {"Effect": EFFECT, "Slope": ("outcome", "x"), "ρ": ("spatial", "rho_outcome")}
CHECKS = ("serial", "tails", "variance", "effects")  # a failure of each widens the errors' law
NEAR = 5  # a p-value within this factor of the check's level is borderline

REPLICATIONS = 300
SHORT = {"chains": 2, "warmup": 60, "draws": 440, "progress": False}  # about 200 effective draws
LONG = SHORT | {"draws": 1500}


# The data.


def autoregress(shocks: np.ndarray, phi: float) -> np.ndarray:
    """Return a stationary AR(1) along the last axis, with the variance of the shocks."""
    weights = np.where(np.arange(shocks.shape[-1]) > 0, np.sqrt(1 - phi**2), 1.0)
    return signal.lfilter([1.0], [1.0, -phi], shocks * weights)


@cache
def network(units: int = UNITS) -> tuple[spsel.Weights, np.ndarray]:
    """Return the weights and (I − ρ W)⁻¹. One network serves all data sets, to compile once."""
    places = np.random.default_rng(0).random((units, 2))
    ranks = spatial.distance_matrix(places, places).argsort(1).argsort(1)
    links = (ranks > 0) & (ranks <= NEIGHBOURS)
    edges = pd.DataFrame(np.argwhere(links), columns=["focal", "neighbor"])
    return spsel.Weights.from_edges(edges), np.linalg.inv(np.eye(units) - RHO * links / NEIGHBOURS)


def panel(kind: str, seed: int, strength: float = 1.0, units: int = UNITS) -> Simulation:
    """Simulate a panel whose model has the default options. Each kind has its own random stream.

    A ``strength`` below 1 weakens serial correlation, heavy tails and unequal noise. The truth of
    the parameters that describe the errors is that of full strength.
    """
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    w, inverse = network(units)
    shape = (units, PERIODS)

    def correlated_pair(*size: int) -> np.ndarray:
        cov = [[1, CORRELATION], [CORRELATION, 1]]
        return np.moveaxis(rng.multivariate_normal([0, 0], cov, size, method="cholesky"), -1, 0)

    lasting = rng.normal(size=(2, units, 1))
    passing = rng.normal(size=(2, *shape))
    x, z = 0.6 * lasting + 0.8 * autoregress(passing, 0.7)
    selection_effect, outcome_effect = np.sqrt(UNIT_SHARE) * correlated_pair(units, 1)
    errors = np.sqrt(1 - UNIT_SHARE) * correlated_pair(*shape)
    if kind == "serial":
        errors = autoregress(errors, 0.8 * strength)
    elif kind == "heavy":
        half_df = 2.0 / strength
        errors *= np.sqrt((half_df - 1) / rng.gamma(half_df, size=shape))  # the variance stays
    selection_error, outcome_error = errors
    if kind == "unequal":
        outcome_error += strength * FURTHER_NOISE * x * rng.normal(size=shape)

    def latent(coef: dict[str, float], effect: np.ndarray, error: np.ndarray) -> np.ndarray:
        regressors = {"x": x, "z": z}
        direct = sum(coef.get(name, 0) * column for name, column in regressors.items())
        means = sum(
            coef.get(f"mean({name})", 0) * column.mean(axis=1, keepdims=True)
            for name, column in regressors.items()
        )
        local = {"local_means": means, "local_effects": effect}.get(kind, 0)
        return direct + local + inverse @ (means + effect + error - local)

    propensity = latent(SELECTION, selection_effect, selection_error).ravel()
    s = (propensity > 0).astype(int)
    y = OUTCOME["s"] * s + latent(OUTCOME, outcome_effect, outcome_error).ravel()
    unit, period = np.indices(shape).reshape(2, -1)
    data = pd.DataFrame({"id": unit, "t": period, "x": x.ravel(), "z": z.ravel(), "s": s, "y": y})
    return Simulation(
        data=data,
        truth=truth(kind),
        latent=pd.DataFrame({"selection": propensity, "outcome": y}),
        kind="treatment",
        selection="s ~ x + z",
        outcome="y ~ x",
        w=w,
        w_outcome=None,
        unit="id",
        time="t",
        means="both",
        mundlak=True,
    )


def truth(kind: str) -> pd.Series:
    """Return the parameters of the process. Under ``unequal``, sigma² is the mean variance."""
    sigma = np.sqrt(1 + FURTHER_NOISE**2 * (kind == "unequal"))
    passed_on = 0.0 if kind == "local_means" else RHO

    def with_every_mean(coef: dict[str, float]) -> dict[str, float]:
        means = {name: coef.get(name, 0.0) for name in ("mean(x)", "mean(z)")}
        return coef | means | {f"W({name})": passed_on * value for name, value in means.items()}

    blocks = {
        "selection": with_every_mean(SELECTION),
        "outcome": with_every_mean(OUTCOME),
        "spatial": {"rho_selection": RHO, "rho_outcome": RHO},
        "error": {
            "tau": CORRELATION,
            "sigma": sigma,
            "correlation": CORRELATION / sigma,
            "unit_var_selection": UNIT_SHARE,
            "unit_cov": UNIT_SHARE * CORRELATION,
            "unit_var_outcome": UNIT_SHARE,
            **{"serial": {"phi": 0.8}, "heavy": {"df": 4.0}}.get(kind, {}),
        },
    }
    series = {block: pd.Series(values) for block, values in blocks.items()}
    return pd.concat(series, names=["block", "term"])


def panels(seed: int) -> dict[str, Simulation]:
    """Simulate a panel of each kind."""
    return {kind: panel(kind, seed) for kind in KINDS}


def panel_model(kind: str, strength: float, seed: int, **options: Any) -> Any:
    """Return the model of a new panel. Unless told, its fit decides whether effects spread."""
    return panel(kind, seed, strength).model(**{"unit_effects": None, **options})


def cross_section_model(spread: float, seed: int, **options: Any) -> Any:
    """Return a model of 1,500 unlinked rows, whose noise has an s.d. that goes as exp(spread x)."""
    x, z, shared, noise = np.random.default_rng([seed, len(KINDS)]).normal(size=(4, 1500))
    s = (0.5 * x + 0.6 * z + shared > 0).astype(int)
    y = s + x + CORRELATION * shared + np.sqrt(1 - CORRELATION**2) * np.exp(spread * x) * noise
    data = pd.DataFrame({"x": x, "z": z, "s": s, "y": y})
    return spsel.TreatmentSelection("s ~ x + z", "y ~ x", data, **options)


# The study of coverage.


def widened_for(fit: spsel.Results) -> set[str]:
    """Return the checks whose failure made a fit widen the law of its errors."""
    return {addition["check"] for addition in fit.details.get("widened", [])}


def default_posteriors(cells: dict[str, Simulation], seed: int) -> dict[tuple[str, str], object]:
    """Return each kind's fit, and a Series that marks what it added to the law of its errors."""
    outputs: dict[tuple[str, str], object] = {}
    for kind, simulation in cells.items():
        fit = simulation.model(unit_effects=None).fit("bayes", seed=seed, **SHORT)
        marks = {("added", check): float(check in widened_for(fit)) for check in CHECKS}
        outputs[kind, "bayes"] = fit
        outputs[kind, "added"] = pd.Series(marks)
    return outputs


# By name, the options of the model and of its fit, or a function that fits.
ESTIMATORS: dict[str, dict | Callable] = {
    "twostep": {"method": "twostep"},
    "bayes": default_posteriors,
    "bayes-ideal": {"method": "bayes", "errors": spsel.Errors(), **SHORT},
}


def coverage_cell(parameter: pd.Series) -> str:
    """Write the coverage, the bias and the s.e. over the s.d. from a row of a study's summary."""
    coverage = harness.coverage_of(parameter)
    return f"{coverage} ({parameter['bias']:+.3f}, {parameter['se_ratio']:.2f})"


def coverage_rows(studies: dict[str, spsel.montecarlo.Study]) -> harness.Rows:
    """Yield a row for each estimator and kind of panel."""
    for name, study in studies.items():
        summary = study.summary()
        marks = study.records[study.records["estimator"] == "added"]
        for kind, fits in study.fits[study.fits["estimator"] == name].groupby("cell"):
            judged = summary.xs((kind, name), level=["cell", "estimator"])
            judged = judged.reindex(list(JUDGED.values())).set_axis(list(JUDGED))
            added = marks[marks["cell"] == kind].groupby("term")["estimate"].mean()
            warned = ["SpecificationWarning" in categories for categories in fits["warnings"]]
            yield {
                "Estimator": name,
                "Kind": kind,
                **{heading: coverage_cell(parameter) for heading, parameter in judged.iterrows()},
                "Added": ", ".join(
                    f"{check} {share:.0%}" for check, share in added.items() if share
                ),
                "Warned": harness.Rate.of(warned),
                "Fits / failed": f"{len(fits)} / {harness.failed(fits)}",
            }


# The study of cost.

SOUND = {
    "panel": partial(panel_model, "clean", 1.0),
    "cross-section": partial(cross_section_model, 0.0),
}


@cache
def compile_for(name: str) -> None:
    """Compile the sampler of a sound model, once in each process."""
    SOUND[name](0, errors=spsel.Errors()).fit("bayes", progress=False)


def side_by_side(name: str, seed: int) -> dict[str, float]:
    """Return the CPU seconds with the ideal law and an open one, and whether that was widened.

    The sampler's options are the defaults. Compilation is left out, and the order alternates.
    """

    def timed_fit(errors: spsel.Errors | None) -> tuple[float, bool]:
        model = SOUND[name](seed, errors=errors)
        clock = Clock()
        fit = model.fit("bayes", seed=seed, progress=False)
        return clock.read()["cpu"], bool(widened_for(fit))

    compile_for(name)
    laws = {"ideal": spsel.Errors(), "open": None}
    order = ("open", "ideal") if seed % 2 else ("ideal", "open")
    runs = {law: timed_fit(laws[law]) for law in order}
    ideal_seconds, _ = runs["ideal"]
    open_seconds, is_widened = runs["open"]
    if is_widened:
        open_seconds, _ = timed_fit(None)  # now that the wider law has been compiled
    return {"ideal": ideal_seconds, "open": open_seconds, "widened": is_widened}


def cost_rows(results: dict[str, pd.DataFrame]) -> harness.Rows:
    """Yield a row for each kind of sound data."""
    for name, trials in results.items():
        ratios = trials["open"] / trials["ideal"]
        yield {
            "Data": name,
            "Seconds, ideal": f"{trials['ideal'].mean():.2f}",
            "Ratio of the totals": f"{trials['open'].sum() / trials['ideal'].sum():.3f}",
            "Median": f"{ratios.median():.3f}",
            "Largest": f"{ratios.max():.3f}",
            "Widened": f"{trials['widened'].sum():.0f} of {len(trials)}",
        }


# The study of borderline faults.


class Borderline(NamedTuple):
    """A fault that is about as strong as its check can detect."""

    model: Callable[..., Any]  # of a seed and the model's options
    check: str
    remedy: dict[str, object]  # the options that a failure of the check would add


WITH_VARIANCE = {"errors": spsel.Errors(variance="~ x + I(x**2)", shrink=True)}
BORDERLINE = {
    "serial": Borderline(
        partial(panel_model, "serial", 0.17), "serial", {"errors": spsel.Errors(serial="ar1")}
    ),
    "heavy": Borderline(
        partial(panel_model, "heavy", 0.35), "tails", {"errors": spsel.Errors(tails="t")}
    ),
    "unequal": Borderline(partial(panel_model, "unequal", 0.4), "variance", WITH_VARIANCE),
    "unequal-cross-section": Borderline(
        partial(cross_section_model, 0.09), "variance", WITH_VARIANCE
    ),
    "local_effects": Borderline(
        partial(panel_model, "local_effects", 1.0),
        "effects",
        {"errors": spsel.Errors(), "unit_effects": "local"},
    ),
}


def under_both_laws(fault: Borderline, seed: int) -> dict[str, float]:
    """Return the check's p-value, and if it is borderline the effect's posterior under each law."""
    model = fault.model(seed, errors=spsel.Errors())
    p_value = model.fit("bayes", seed=seed, **SHORT).check().loc[fault.check, "p_value"]
    if not 1 / NEAR < p_value / posterior_level(fault.check) < NEAR:
        return {"p_value": p_value}
    ideal = model.fit("bayes", seed=seed, **LONG)
    wider = fault.model(seed, **fault.remedy).fit("bayes", seed=seed, **LONG)
    return {
        "p_value": p_value,
        "ideal mean": ideal.params[EFFECT],
        "ideal s.d.": ideal.bse[EFFECT],
        "wider mean": wider.params[EFFECT],
        "wider s.d.": wider.bse[EFFECT],
    }


def borderline_rows(results: dict[str, pd.DataFrame]) -> harness.Rows:
    """Yield a row for each fault that was borderline in some data set."""
    for name, trials in results.items():
        if "ideal mean" not in trials:
            continue
        near = trials.dropna(subset="ideal mean")
        moves = (near["wider mean"] - near["ideal mean"]).abs() / near["wider s.d."]
        widening = near["wider s.d."] / near["ideal s.d."]
        yield {
            "Fault": name,
            "Borderline": f"{len(near)} of {len(trials)}",
            "Median move": f"{moves.median():.2f}",
            "Largest": f"{moves.max():.2f}",
            "Wider s.d. / ideal s.d.": f"{widening.median():.2f}",
        }


STUDIES = {
    "coverage": harness.Coverage(
        name="rough",
        cases={name: harness.Design(panels, {name: fit}) for name, fit in ESTIMATORS.items()},
        replications=REPLICATIONS,
        round_size=10,
        tables={"Coverage in % (bias, s.e. / s.d.)": coverage_rows},
    ),
    "cost": harness.Rates(
        name="rough-cost",
        cases={name: partial(side_by_side, name) for name in SOUND},
        replications=REPLICATIONS,
        tables={"CPU time of the default, over that with errors=Errors()": cost_rows},
    ),
    "borderline": harness.Rates(
        name="rough-borderline",
        cases={name: partial(under_both_laws, fault) for name, fault in BORDERLINE.items()},
        replications=REPLICATIONS,
        tables={"How far the effect moves, in posterior s.d.": borderline_rows},
    ),
}


def main() -> None:
    parser = harness.parser(__doc__, *STUDIES.values(), aliases=["--estimators"])
    parser.add_argument("--study", choices=STUDIES, default="coverage")
    options = parser.parse_args()
    harness.publish(STUDIES[options.study], options)


if __name__ == "__main__":
    main()
