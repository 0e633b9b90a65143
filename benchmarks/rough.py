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

import argparse
import functools
import sys
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import signal, spatial

import spsel
import spsel.montecarlo
from benchmarks.common import RUNS, Clock, markdown, replicated, run_study, study_options
from spsel.estimators.error_findings import posterior_level
from spsel.simulate import Simulation

KINDS = ("clean", "serial", "local_means", "local_effects", "heavy", "unequal")
UNITS, PERIODS, NEIGHBOURS, RHO = 200, 8, 6, 0.5
UNIT_SHARE, CORRELATION, FURTHER_NOISE = 0.4, 0.5, 0.8
SELECTION = {"Intercept": 0.0, "x": 0.5, "z": 0.7, "mean(x)": 0.3, "mean(z)": 0.3}
OUTCOME = {"Intercept": 0.0, "s": 1.0, "x": 1.0, "mean(x)": 1.0}
EFFECT = ("outcome", "s")
JUDGED = {"Effect": EFFECT, "Slope": ("outcome", "x"), "ρ": ("spatial", "rho_outcome")}
ADDITIONS = ("serial", "tails", "variance", "effects")  # by the check that calls for each

SHORT = {"chains": 2, "warmup": 60, "draws": 440, "progress": False}  # about 200 effective draws
LONG = SHORT | {"draws": 1500}


def default_posteriors(cells: dict[str, Simulation], seed: int) -> dict[tuple[str, str], object]:
    """Each kind's fit, and a Series that marks what the fit added to the law of its errors."""
    outputs: dict[tuple[str, str], object] = {}
    for kind, simulation in cells.items():
        fit = simulation.model(unit_effects=None).fit("bayes", seed=seed, **SHORT)
        added = added_by(fit)
        outputs[kind, "bayes"] = fit
        outputs[kind, "added"] = pd.Series({("added", x): float(x in added) for x in ADDITIONS})
    return outputs


def added_by(fit: spsel.Results) -> set[str]:
    return {addition["check"] for addition in fit.details.get("widened", [])}


# By name, the options of the model and of its fit, or a function that fits.
ESTIMATORS: dict[str, dict | Callable] = {
    "twostep": {"method": "twostep"},
    "bayes": default_posteriors,
    "bayes-ideal": {"method": "bayes", "errors": spsel.Errors(), **SHORT},
}


def autoregress(shocks: np.ndarray, phi: float) -> np.ndarray:
    """A stationary AR(1) along the last axis, with the variance of the shocks."""
    weights = np.where(np.arange(shocks.shape[-1]) > 0, np.sqrt(1 - phi**2), 1.0)
    return signal.lfilter([1.0], [1.0, -phi], shocks * weights)


@functools.cache
def network(units: int = UNITS) -> tuple[spsel.Weights, np.ndarray]:
    """The weights and (I − ρ W)⁻¹. One network serves all data sets, so programs compile once."""
    places = np.random.default_rng(0).random((units, 2))
    ranks = spatial.distance_matrix(places, places).argsort(1).argsort(1)
    links = (ranks > 0) & (ranks <= NEIGHBOURS)
    edges = pd.DataFrame(np.argwhere(links), columns=["focal", "neighbor"])
    return spsel.Weights.from_edges(edges), np.linalg.inv(np.eye(units) - RHO * links / NEIGHBOURS)


def panel(kind: str, seed: int, strength: float = 1.0, units: int = UNITS) -> Simulation:
    """A panel whose model has the default options. Each kind has a random stream of its own.

    A ``strength`` below 1 weakens serial correlation, heavy tails and unequal noise. The truth of
    the parameters that describe the errors is that of full strength.
    """
    rng, (w, inverse) = np.random.default_rng([seed, KINDS.index(kind)]), network(units)
    shape = units, PERIODS

    def pair(*size: int) -> np.ndarray:
        cov = [[1, CORRELATION], [CORRELATION, 1]]
        return np.moveaxis(rng.multivariate_normal([0, 0], cov, size, method="cholesky"), -1, 0)

    lasting, passing = rng.normal(size=(2, units, 1)), rng.normal(size=(2, *shape))
    x, z = 0.6 * lasting + 0.8 * autoregress(passing, 0.7)
    effects, errors = np.sqrt(UNIT_SHARE) * pair(units, 1), np.sqrt(1 - UNIT_SHARE) * pair(*shape)
    if kind == "serial":
        errors = autoregress(errors, 0.8 * strength)
    elif kind == "heavy":
        half_df = 2.0 / strength
        errors *= np.sqrt((half_df - 1) / rng.gamma(half_df, size=shape))  # the variance stays
    elif kind == "unequal":
        errors[1] += strength * FURTHER_NOISE * x * rng.normal(size=shape)

    def latent(coef: dict[str, float], effect: np.ndarray, error: np.ndarray) -> np.ndarray:
        terms = {"x": x, "z": z}.items()
        direct = sum(coef.get(name, 0) * column for name, column in terms)
        means = sum(coef.get(f"mean({name})", 0) * v.mean(1, keepdims=True) for name, v in terms)
        local = {"local_means": means, "local_effects": effect}.get(kind, 0)
        return direct + local + inverse @ (means + effect + error - local)

    propensity = latent(SELECTION, effects[0], errors[0]).ravel()
    s = (propensity > 0).astype(int)
    y = OUTCOME["s"] * s + latent(OUTCOME, effects[1], errors[1]).ravel()
    unit, period = np.indices(shape).reshape(2, -1)
    data = pd.DataFrame({"id": unit, "t": period, "x": x.ravel(), "z": z.ravel(), "s": s, "y": y})
    hidden = pd.DataFrame({"selection": propensity, "outcome": y})
    formulas = "s ~ x + z", "y ~ x"
    layout = w, None, "id", "t"
    return Simulation(
        data, truth(kind), hidden, "treatment", *formulas, *layout, means="both", mundlak=True
    )


def truth(kind: str) -> pd.Series:
    """The parameters of the process. Under ``unequal``, sigma² is the mean variance."""
    sigma = np.sqrt(1 + FURTHER_NOISE**2 * (kind == "unequal"))
    passed_on = 0.0 if kind == "local_means" else RHO

    def with_every_mean(coef: dict[str, float]) -> dict[str, float]:
        means = {name: coef.get(name, 0.0) for name in ("mean(x)", "mean(z)")}
        return coef | means | {f"W({name})": passed_on * x for name, x in means.items()}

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
        }
        | {"serial": {"phi": 0.8}, "heavy": {"df": 4.0}}.get(kind, {}),
    }
    return pd.concat({name: pd.Series(v) for name, v in blocks.items()}, names=["block", "term"])


def panels(seed: int) -> dict[str, Simulation]:
    return {kind: panel(kind, seed) for kind in KINDS}


def panel_model(kind: str, strength: float, seed: int, **options: Any) -> Any:
    return panel(kind, seed, strength).model(**{"unit_effects": None, **options})


def cross_section_model(spread: float, seed: int, **options: Any) -> Any:
    """1,500 rows without a network. The own noise's s.d. is proportional to exp(spread x)."""
    x, z, shared, noise = np.random.default_rng([seed, len(KINDS)]).normal(size=(4, 1500))
    s = (0.5 * x + 0.6 * z + shared > 0).astype(int)
    y = s + x + CORRELATION * shared + np.sqrt(1 - CORRELATION**2) * np.exp(spread * x) * noise
    data = pd.DataFrame({"x": x, "z": z, "s": s, "y": y})
    return spsel.TreatmentSelection("s ~ x + z", "y ~ x", data, **options)


def coverage(options: argparse.Namespace) -> str:
    def study(name: str) -> spsel.montecarlo.Study:
        return run_study(f"rough-{name}", panels, {name: ESTIMATORS[name]}, options)

    if not options.report:
        # In rounds, so that a run that is cut short has done as much of each estimator.
        total = options.replications
        step = 10 * options.workers**2
        for options.replications in (*range(step, total, step), total):
            for name in options.estimators:
                study(name)
        options.report = True
    begun = [name for name in options.estimators if (RUNS / f"rough-{name}.jsonl").exists()]
    rows = [row for name in begun for row in coverage_rows(name, study(name))]
    table = markdown(["Estimator", "Kind", *JUDGED, "Added", "Warned", "Fits / failed"], rows)
    return f"Coverage in % (bias, s.e. / s.d.)\n\n{table}"


def coverage_rows(name: str, study: spsel.montecarlo.Study) -> list[list[str]]:
    rows = []
    summary = study.summary()
    for kind, fits in study.fits.query("estimator == @name").groupby("cell"):
        judged = summary.xs((kind, name), level=["cell", "estimator"]).reindex([*JUDGED.values()])
        cells = [
            f"{100 * row.coverage:.1f} ({row.bias:+.3f}, {row.se_ratio:.2f})"
            for row in judged.itertuples()
        ]
        marks = study.records.query("estimator == 'added' and cell == @kind")
        shares = marks.groupby("term")["estimate"].mean()
        added = ", ".join(f"{check} {share:.0%}" for check, share in shares.items() if share)
        warned = np.mean(["SpecificationWarning" in kinds for kinds in fits["warnings"]])
        counts = f"{len(fits)} / {fits['error'].notna().sum()}"
        rows.append([name, kind, *cells, added, f"{warned:.1%}", counts])
    return rows


def resumed(name: str, work: Callable[[int], list[float]], options: argparse.Namespace) -> Any:
    """The rows of a study. Under ``--report`` they are those that have been run."""
    count = sys.maxsize if options.report else options.replications
    return replicated(name, work, count, options.report)


SOUND = {
    "panel": functools.partial(panel_model, "clean", 1.0),
    "cross-section": functools.partial(cross_section_model, 0.0),
}


@functools.cache
def compile_for(name: str) -> None:
    SOUND[name](0, errors=spsel.Errors()).fit("bayes", progress=False)


def side_by_side(name: str, seed: int) -> list[float]:
    """CPU seconds with the ideal law and with an open one, and whether that was widened.

    The sampler's options are the defaults. Compilation is left out, and the order alternates.
    """

    def timed(errors: spsel.Errors | None) -> tuple[float, bool]:
        model = SOUND[name](seed, errors=errors)
        clock = Clock()
        fit = model.fit("bayes", seed=seed, progress=False)
        return clock.read()["cpu"], bool(added_by(fit))

    compile_for(name)
    laws = [spsel.Errors(), None]
    runs = {errors: timed(errors) for errors in (laws[::-1] if seed % 2 else laws)}
    seconds, is_widened = runs[None]
    if is_widened:
        seconds = timed(None)[0]  # now that the wider law has been compiled
    return [runs[spsel.Errors()][0], seconds, is_widened]


def cost(options: argparse.Namespace) -> str:
    rows = []
    for name in SOUND:
        runs = resumed(f"rough-cost-{name}", functools.partial(side_by_side, name), options)
        if not len(runs):
            continue
        ideal, default, widened = runs.T
        ratios = default.sum() / ideal.sum(), np.median(default / ideal), (default / ideal).max()
        counts = f"{widened.sum():.0f} of {len(runs)}"
        rows.append([name, f"{ideal.mean():.2f}", *(f"{x:.3f}" for x in ratios), counts])
    header = ["Data", "Seconds, ideal", "Ratio of the totals", "Median", "Largest", "Widened"]
    return f"CPU time of the default, over that with errors=Errors()\n\n{markdown(header, rows)}"


class Borderline(NamedTuple):
    """A fault that is about as strong as its check can detect."""

    model: Callable[..., Any]  # of a seed and the model's options
    check: str
    remedy: dict[str, object]  # the options that a failure of the check would add


_VARIANCE = {"errors": spsel.Errors(variance="~ x + I(x**2)", shrink=True)}
BORDERLINE = {
    "serial": Borderline(
        functools.partial(panel_model, "serial", 0.17),
        "serial",
        {"errors": spsel.Errors(serial="ar1")},
    ),
    "heavy": Borderline(
        functools.partial(panel_model, "heavy", 0.35), "tails", {"errors": spsel.Errors(tails="t")}
    ),
    "unequal": Borderline(functools.partial(panel_model, "unequal", 0.4), "variance", _VARIANCE),
    "unequal-cross-section": Borderline(
        functools.partial(cross_section_model, 0.09), "variance", _VARIANCE
    ),
    "local_effects": Borderline(
        functools.partial(panel_model, "local_effects", 1.0),
        "effects",
        {"errors": spsel.Errors(), "unit_effects": "local"},
    ),
}
NEAR = 5  # a p-value within this factor of the check's level is borderline


def under_both_laws(fault: Borderline, seed: int) -> list[float]:
    """The effect's mean and s.d. under the ideal and the wider law; NaN unless it is borderline."""
    ideal = fault.model(seed, errors=spsel.Errors())
    p_value = ideal.fit("bayes", seed=seed, **SHORT).check().loc[fault.check, "p_value"]
    if not 1 / NEAR < p_value / posterior_level(fault.check) < NEAR:
        return [p_value, *[np.nan] * 4]
    wider = fault.model(seed, **fault.remedy)
    fits = [model.fit("bayes", seed=seed, **LONG) for model in (ideal, wider)]
    return [p_value, *(x for fit in fits for x in (fit.params[EFFECT], fit.bse[EFFECT]))]


def borderline(options: argparse.Namespace) -> str:
    rows = []
    for name, fault in BORDERLINE.items():
        work = functools.partial(under_both_laws, fault)
        runs = resumed(f"rough-borderline-{name}", work, options).reshape(-1, 5)
        near = runs[np.isfinite(runs[:, 1])]
        if not len(near):
            continue
        _, ideal, ideal_sd, wider, wider_sd = near.T
        moves = np.abs(wider - ideal) / wider_sd
        figures = np.median(moves), moves.max(), np.median(wider_sd / ideal_sd)
        rows.append([name, f"{len(near)} of {len(runs)}", *(f"{x:.2f}" for x in figures)])
    header = ["Fault", "Borderline", "Median move", "Largest", "Wider s.d. / ideal s.d."]
    return f"How far the effect moves, in posterior s.d.\n\n{markdown(header, rows)}"


STUDIES = {"coverage": coverage, "cost": cost, "borderline": borderline}


def main() -> None:
    parser = study_options(__doc__, 300)
    parser.add_argument("--study", choices=STUDIES, default="coverage")
    parser.add_argument("--estimators", nargs="+", choices=ESTIMATORS, default=list(ESTIMATORS))
    options = parser.parse_args()
    warnings.simplefilter("ignore", spsel.ConvergenceWarning)
    if options.study != "coverage":
        warnings.simplefilter("ignore", spsel.SpselWarning)
    print(STUDIES[options.study](options))


if __name__ == "__main__":
    main()
