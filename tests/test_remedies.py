"""The advice of errors and warnings works: each remedy that a message offers is run here.

A case provokes a message, checks that it holds the advice, and then follows that advice. What
follows must raise nothing, and must not give the message again.
"""

import re
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from issued import matching, warned, warns

import spsel
from spsel import Weights

ROWS = 300
PANEL = {"unit": "id", "time": "t"}


def people():
    """A cross-section, which is also a panel of 75 units. The instrument ``faint`` is weak."""
    rng = np.random.default_rng(0)
    x, z, q, faint, a, b = rng.normal(size=(6, ROWS))
    s = 1 * (0.5 * x + z + a > 0)
    y = s + x + 0.3 * a + b
    rows = np.arange(ROWS)
    data = pd.DataFrame({"x": x, "z": z, "q": q, "faint": faint, "s": s, "y": y})
    data = data.assign(id=rows // 4, t=rows % 4, g=rows // 20, k=rows % 3, w=np.exp(q / 3))
    return data.assign(
        level=np.sin(data["g"]),
        price=q + b / 2,
        wage=np.exp(y),
        b=1 * (y > 0.5),
        dose=s + 1 * (0.5 * x + z + a > 1),
        region=np.array(["north", "south", "west"])[data["k"]],
        day=pd.Timestamp("2020-01-01") + pd.to_timedelta(data["k"], "D"),
        mood=np.array(["low", "fair", "high"])[np.digitize(y, [0, 1])],
        adopted=data.groupby("id")["s"].cummax() * (data["t"] > 0),
        lon=rng.uniform(5, 15, ROWS),
        lat=rng.uniform(45, 55, ROWS),
    )


DATA = people()
EDGES = pd.DataFrame({"focal": DATA.index, "neighbor": np.roll(DATA.index, 1)})
RING = Weights.from_edges(EDGES, symmetrize=True)
MATRIX = np.roll(np.eye(75), 1, 0) + np.roll(np.eye(75), -1, 0)
DISTANCES = np.abs(np.subtract.outer(*[DATA["x"].to_numpy()[:30]] * 2))
GAPPY = DATA.assign(x=DATA["x"].mask(DATA.index < 3))


def model(outcome="y ~ x", selection="s ~ x + z", data=DATA, kind=None, **options):
    return (kind or spsel.TreatmentSelection)(selection, outcome, data, **options)


panel = partial(model, **PANEL)
sample = partial(model, kind=spsel.SampleSelection)
switching = partial(model, kind=spsel.SwitchingRegression)


def without_exclusion():
    """No remedy removes this model's warning."""
    with warns(spsel.IdentificationWarning, "exclusion"):
        return sample(selection="s ~ x")


def complaints(call):
    """The warnings that a call gives, and its refusal if it ends in one."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            call()
        except spsel.InputError as error:
            return [*(alert.message for alert in caught), error]
    return [alert.message for alert in caught]


def message_with(advice, call):
    """The message that holds the advice, which is a text, or a warning's class and causes."""
    if isinstance(advice, tuple):
        return warned(complaints(call), *advice)
    texts = [str(complaint) for complaint in complaints(call)]
    advising = [text for text in texts if advice in text]
    assert advising, texts
    return advising[0]


def follow(remedy, message):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = remedy()
    assert message not in [str(alert.message) for alert in caught]
    if isinstance(result, spsel.Results):
        assert np.isfinite(result.params).all()
        assert result.bse.gt(0).any()
    return result


class Case(NamedTuple):
    advice: str | tuple
    fault: Callable[[], object]
    remedies: tuple[Callable[[], object], ...]


def case(advice, fault, *remedies, slow=False):
    marks = [pytest.mark.slow] * slow
    name = " ".join(advice[1:]) if isinstance(advice, tuple) else advice
    return pytest.param(Case(advice, fault, remedies), id=name, marks=marks)


def respelled(advice, wrong, *right, build=model):
    """Advice on an outcome formula. Each of ``right`` is a formula that follows it."""
    return case(advice, partial(build, wrong), *(partial(build, formula) for formula in right))


FORMULAS = [
    respelled("as in offset(a * b)", "y ~ offset(x):q", "y ~ offset(x * q)"),
    respelled("x + offset(log(years))", "y ~ x + offset(w, q)", "y ~ x + offset(log(w))"),
    respelled(
        "cr(x, df=4, constraints='center')", "y ~ ns(x, 4)", "y ~ cr(x, df=4, constraints='center')"
    ),
    respelled("C(a):C(b)", "y ~ interaction(k, t)", "y ~ C(k):C(t)"),
    respelled("ifelse(condition, a, b)", "y ~ cond(x > 0, x, q)", "y ~ ifelse(x > 0, x, q)"),
    respelled("I(x %in% c(1, 2))", "y ~ inlist(t, 1, 2)", "y ~ I(t %in% c(1, 2))"),
    respelled("I(low <= x <= high)", "y ~ inrange(x, 0, 1)", "y ~ I(0 <= x <= 1)"),
    case(
        "is.na(x)",
        lambda: model("y ~ missing(x)", "s ~ z", GAPPY),
        lambda: model("y ~ is.na(x)", "s ~ z", GAPPY),
    ),
    respelled("center(x)", "y ~ I(x - mean(x))", "y ~ center(x)"),
    respelled("scale(x)", "y ~ I(x / sd(x))", "y ~ scale(x)"),
    respelled("write C(x)", "y ~ i(k)", "y ~ C(k)"),
    respelled("C(k, Treatment(1)) * x", "y ~ ib1.k##c.x", "y ~ C(k, Treatment(1)) * x"),
    respelled("x + I(x^2)", "y ~ c.x##c.x", "y ~ x + I(x^2)"),
    respelled(
        "lag(x), lead(x) or diff(x)",
        "y ~ L.x",
        "y ~ lag(x)",
        "y ~ lead(x)",
        "y ~ diff(x)",
        build=panel,
    ),
    respelled(
        "c(1, 2, 3), or write 1 <= x <= 3",
        "y ~ I(t %in% 1:3)",
        "y ~ I(t %in% c(1, 2, 3))",
        "y ~ I(1 <= t <= 3)",
    ),
    respelled("write ==", "y ~ I(k = 1)", "y ~ I(k == 1)"),
    respelled("(!a) * b, or !(a * b)", "y ~ I(!b * k)", "y ~ I((!b) * k)", "y ~ I(!(b * k))"),
    respelled("I(x^2)", "y ~ x^2", "y ~ I(x^2)"),
    respelled("For the square, write I(x^2)", "y ~ x:x", "y ~ I(x^2)"),
    respelled(
        (spsel.SpecificationWarning, "I(a - b)", "I(-a)"), "y ~ x - q", "y ~ I(x - q)", "y ~ I(-q)"
    ),
    respelled((spsel.SpecificationWarning, "ratio", "I("), "y ~ x/w", "y ~ I(x/w)"),
    respelled("I(y - q) ~ ...", "y - q ~ x", "I(y - q) ~ x"),
    respelled(
        "(x == 1) | (x == 2), or x %in% c(1, 2)", "y ~ I(t == 1 | 2)", "y ~ I((t == 1) | (t == 2))"
    ),
    respelled("np.tanh(x)", "y ~ squash(x)", "y ~ np.tanh(x)"),
    respelled("C(day)", "y ~ day", "y ~ C(day)"),
    respelled("'| firm + year' or '| state^year'", "y ~ x | k * t", "y ~ x | k + t", "y ~ x | k^t"),
    respelled("W(x1) + W(x2)", "y ~ W(x, q)", "y ~ W(x) + W(q)", build=partial(model, w=RING)),
    respelled(
        "W(region == 'north')",
        "y ~ W(region)",
        "y ~ W(region == 'north')",
        build=partial(model, w=RING),
    ),
    case(
        "pass groups='g', for fixed effects write '... | g'",
        lambda: model("y ~ x + (1 | g)"),
        lambda: model(groups="g").fit(),
        lambda: model("y ~ x | g").fit(),
    ),
    case(
        "write 'y ~ s * (x1 + x2)', or use SwitchingRegression",
        lambda: model(["y ~ x", "y ~ q"]),
        lambda: model("y ~ s * (x + q)").fit(),
        lambda: switching(["y ~ x", "y ~ q"]).fit(),
    ),
    case(
        "data.groupby(unit)[name].cumsum()",
        lambda: panel("y ~ cumsum(x)"),
        lambda: panel("y ~ total", data=DATA.assign(total=DATA.groupby("id")["x"].cumsum())),
    ),
    case(
        "as in 'I(x == 2) ~ ...'",
        lambda: model(selection="dose ~ x + z"),
        lambda: model(selection="I(dose == 2) ~ x + z"),
        lambda: model(selection="dose ~ x + z", selection_family="ordered"),
    ),
]

ORDERED_MOOD = DATA.assign(mood=pd.Categorical(DATA["mood"], ["low", "fair", "high"], ordered=True))
MODELS = [
    case(
        "missing='drop'",
        lambda: model(data=GAPPY, missing="raise"),
        lambda: model(data=GAPPY, missing="drop"),
    ),
    case("name the period column (time=)", lambda: model(unit="id"), panel),
    case("(unit= and time=)", lambda: model("y ~ lag(x)"), lambda: panel("y ~ lag(x)")),
    case(
        (spsel.DataWarning, "index", "unit=", "time="),
        lambda: model(data=DATA.set_index(["id", "t"])),
        lambda: panel(data=DATA.set_index(["id", "t"])),
    ),
    case(
        "in a cross-section, use groups=",
        lambda: model(unit_effects="local"),
        lambda: model(groups="g"),
    ),
    case("write fixed effects: '... | k'", lambda: model(groups="k"), lambda: model("y ~ x | k")),
    case(
        "use unit_effects='local'", lambda: panel(groups="id"), lambda: panel(unit_effects="local")
    ),
    case(
        "use wider effects or groups=",
        lambda: model("y ~ x + level | g"),
        lambda: model("y ~ x + level", groups="g").fit(),
    ),
    case(
        "Fixed effects, written '... | column'",
        lambda: model(
            selection="s ~ x + z + C(k)", data=DATA.assign(s=DATA["s"] | (DATA["k"] == 2))
        ),
        lambda: model(
            selection="s ~ x + z | k", data=DATA.assign(s=DATA["s"] | (DATA["k"] == 2))
        ).fit(),
    ),
    case(
        (spsel.SpecificationWarning, "adopted", "absorbing=True"),
        lambda: panel(selection="adopted ~ x + z"),
        lambda: panel(selection="adopted ~ x + z", absorbing=True),
    ),
    case(
        "It needs absorbing=True, and the indicator inside: since(adopted)",
        lambda: panel("y ~ x + since(adopted)", "adopted ~ x + z"),
        lambda: panel("y ~ x + C(since(adopted))", "adopted ~ x + z", absorbing=True),
    ),
    case(
        "lag(s) can stay",
        lambda: sample("y ~ x + lag(y)", **PANEL),
        lambda: sample("y ~ x + lag(s)", **PANEL),
    ),
    case("Give the model w=", lambda: model("y ~ x + W(x)"), lambda: model("y ~ x + W(x)", w=RING)),
    case(
        "dependence=('error', 'lag')",
        lambda: model("y ~ x + W(y)", w=RING),
        lambda: model(w=RING, dependence=("error", "lag")),
    ),
    case(
        "dependence=('lag', 'error')",
        lambda: model(selection="s ~ x + z + W(s)", w=RING),
        lambda: model(w=RING, dependence=("lag", "error")),
    ),
    case(
        "sample_weights=; to link the members of groups, use Weights.from_groups",
        lambda: model(w=DATA["w"]),
        lambda: model(sample_weights="w"),
        lambda: model(w=Weights.from_groups(DATA, None, "g")),
    ),
    case(
        "without the network, cluster=",
        lambda: model(w=RING, sample_weights="w"),
        lambda: model(sample_weights="w").fit(cluster="g"),
    ),
    case(
        (spsel.SpecificationWarning, "family='probit'", "family='gaussian'"),
        lambda: model("b ~ x"),
        lambda: model("b ~ x", family="probit"),
        lambda: model("b ~ x", family="gaussian"),
    ),
    case(
        "pd.Categorical(x, [lowest, ...], ordered=True)",
        lambda: model("mood ~ x", family="ordered"),
        lambda: model("mood ~ x", data=ORDERED_MOOD, family="ordered"),
    ),
    case(
        "family=spsel.Censored(lower=0)",
        lambda: model("pmax(y, 0) ~ x", family="poisson"),
        lambda: model("pmax(y, 0) ~ x", family=spsel.Censored(lower=0)),
    ),
    case(
        "Errors(tails='t')",
        lambda: model(errors="t"),
        lambda: model(errors=spsel.Errors(tails="t")),
    ),
    case(
        "only serial='ar1' goes with",
        lambda: panel("b ~ x", family="probit", errors=spsel.Errors(tails="t")),
        lambda: panel("b ~ x", family="probit", errors=spsel.Errors(serial="ar1")),
    ),
    case(
        "Leave them out, and use method='twostep'",
        lambda: model("y ~ x + price", endogenous="price ~ q", errors=spsel.Errors(tails="t")),
        lambda: model("y ~ x + price", endogenous="price ~ q").fit("twostep"),
    ),
    case(
        (spsel.IdentificationWarning, "exclusion", "sensitivity()", "spsel.lee_bounds"),
        lambda: sample(selection="s ~ x"),
        lambda: without_exclusion().fit().sensitivity(values=[0.2]),
        lambda: spsel.lee_bounds("y ~ I(q > 0)", DATA, "s"),
    ),
]

WEIGHTS = [
    case(
        (spsel.WeightsWarning, "symmetrize=True", "--symmetrize", "symmetrize=False"),
        lambda: Weights.from_edges(EDGES[1:]),
        lambda: Weights.from_edges(EDGES[1:], symmetrize=True),
        lambda: Weights.from_edges(EDGES[1:], symmetrize=False),
    ),
    case(
        "Weights.from_matrix(matrix, ids=...)",
        lambda: panel(w=Weights.from_matrix(MATRIX)),
        lambda: panel(w=Weights.from_matrix(MATRIX, ids=range(75))),
    ),
    case(
        (spsel.WeightsWarning, "edges", "ids="),
        lambda: model(w=Weights.from_edges(EDGES[5:], symmetrize=True)),
        lambda: model(w=Weights.from_edges(EDGES[5:], ids=DATA.index, symmetrize=True)),
    ),
    case(
        (spsel.WeightsWarning, "binary=True", "--binary", "binary=False"),
        lambda: Weights.from_matrix(DISTANCES),
        lambda: Weights.from_matrix(DISTANCES, binary=True),
        lambda: Weights.from_matrix(DISTANCES, binary=False),
    ),
    case(
        "k= (the nearest), band= (within a distance) or power=",
        lambda: Weights.from_coordinates(DATA, "x", "q"),
        lambda: Weights.from_coordinates(DATA, "x", "q", k=3),
        lambda: Weights.from_coordinates(DATA, "x", "q", band=1.0),
        lambda: Weights.from_coordinates(DATA, "x", "q", power=1),
    ),
    case(
        "use metric='euclidean'",
        lambda: Weights.from_coordinates(
            DATA.eval("x = 1e5 * x"), "q", "x", k=3, metric="haversine"
        ),
        lambda: Weights.from_coordinates(
            DATA.eval("x = 1e5 * x"), "q", "x", k=3, metric="euclidean"
        ),
    ),
    case(
        "Use power=0",
        lambda: Weights.from_coordinates(DATA, "k", "t", k=30, power=1),
        lambda: Weights.from_coordinates(DATA, "k", "t", k=30, power=0),
    ),
]

ORDERED_PROBIT = partial(spsel.SpatialProbit, "dose ~ x + z", DATA, w=RING, family="ordered")
FITS = [
    case(
        "no clustered form. Leave cluster= out",
        lambda: ORDERED_PROBIT().fit(cluster="g"),
        lambda: ORDERED_PROBIT().fit(draws=50, warmup=50),
        slow=True,
    ),
    case(
        "as in fix={'correlation': 0.3}",
        lambda: model().fit(fix=0.3),
        lambda: model().fit(fix={"correlation": 0.3}),
    ),
    case(
        "('outcome', 'x')",
        lambda: model().fit(fix={"x": 1}),
        lambda: model().fit(fix={("outcome", "x"): 1}),
    ),
    case(
        "write [outcome]x",
        lambda: model().fit().wald_test("x = 1"),
        lambda: model().fit().wald_test("[outcome]x = 1"),
    ),
    case(
        "Name the clusters, or use cov_type='robust'",
        lambda: model().fit(cov_type="jackknife"),
        lambda: model().fit(cov_type="jackknife", cluster="g"),
        lambda: model().fit(cov_type="robust"),
    ),
    case(
        "cluster= needs cov_type='jackknife' or 'robust'",
        lambda: model().fit(cluster="g", cov_type="murphy-topel"),
        lambda: model().fit(cluster="g", cov_type="jackknife"),
        lambda: model().fit(cluster="g", cov_type="robust"),
    ),
    case(
        (spsel.IdentificationWarning, "clusters", "cov_type='jackknife'"),
        lambda: model().fit(cluster="g", cov_type="robust"),
        lambda: model().fit(cluster="g", cov_type="jackknife"),
    ),
    case(
        "cov_type='jackknife', the default with clusters",
        lambda: model().fit(cluster="g", cov_type="robust").instrumental(),
        lambda: model().fit(cluster="g", cov_type="jackknife").instrumental(),
    ),
    case(
        (spsel.SpecificationWarning, "constant", "units", "cluster="),
        lambda: panel().fit(cluster="t"),
        lambda: panel().fit(cluster="g"),
        lambda: panel().fit(),
    ),
    case(
        (spsel.SpecificationWarning, 'cov_type="robust"', "unit effects"),
        lambda: panel().fit("ml", cov_type="hessian"),
        lambda: panel().fit("ml", cov_type="robust"),
    ),
    case(
        "allow for such errors by cov_type='robust' or cluster=",
        lambda: model(errors=spsel.Errors(tails="t")).fit("twostep"),
        lambda: model().fit("twostep", cov_type="robust"),
        lambda: model().fit("twostep", cluster="g"),
    ),
    case(
        "Use method='twostep' or method='ml', or leave cluster= out",
        lambda: model().fit("bayes", cluster="g"),
        lambda: model().fit("twostep", cluster="g"),
        lambda: model().fit("ml", cluster="g"),
    ),
    case(
        "fix={'correlation': 0}",
        lambda: model("b ~ x", family="probit").fit("nlls"),
        lambda: model("b ~ x", family="probit").fit("ml", fix={"correlation": 0}),
        slow=True,
    ),
    case(
        "correlation_0 and correlation_1",
        lambda: switching("b ~ x", family="probit").fit("nlls"),
        lambda: switching("b ~ x", family="probit").fit(
            "ml", fix={"correlation_0": 0, "correlation_1": 0}
        ),
        slow=True,
    ),
    case(
        "Add the instruments' squares or products",
        lambda: model("y ~ x + price + I(price^2) + I(price^3)", endogenous="price ~ q").fit(),
        lambda: model(
            "y ~ x + price + I(price^2) + I(price^3)", endogenous="price ~ q + I(q^2) + I(q^3)"
        ).fit(),
    ),
    case(
        (spsel.SpecificationWarning, "fit('twostep', cov_type='robust')"),
        lambda: model("I(y + 0.5 * faint^3) ~ x").fit("ml"),
        lambda: model("I(y + 0.5 * faint^3) ~ x").fit("twostep", cov_type="robust"),
    ),
    case(
        (spsel.SpecificationWarning, "errors=spsel.Errors(tails='t')", "fit('ml')"),
        lambda: model("I(y + 0.5 * faint^3) ~ x").fit("ml"),
        lambda: model("I(y + 0.5 * faint^3) ~ x", errors=spsel.Errors(tails="t")).fit("ml"),
        slow=True,
    ),
    case(
        "Use fit('bayes', log_likelihood=True)",
        lambda: model().fit().loo(),
        lambda: model().fit("bayes", log_likelihood=True).loo(),
        slow=True,
    ),
    case(
        "Use method='twostep' or method='bayes', or build the model without weights",
        lambda: model(w=RING).fit("ml"),
        lambda: model(w=RING).fit("twostep"),
        lambda: model(w=RING).fit("bayes", draws=100),
        slow=True,
    ),
]

AFTER_THE_FIT = [
    case(
        "'y ~ x | firm + year'",
        lambda: model().fit().fixed_effects(),
        lambda: model("y ~ x | k + t").fit().fixed_effects(),
    ),
    case(
        "treatment_effects() gives its effect",
        lambda: model().fit().marginal_effects("s"),
        lambda: model().fit().treatment_effects(),
    ),
    case(
        "use marginal_effects()",
        lambda: sample().fit().treatment_effects(),
        lambda: sample().fit().marginal_effects("x"),
    ),
    case(
        "p=[0.25, 0.5, 0.75]",
        lambda: model().fit().mte([25, 50]),
        lambda: model().fit().mte(p=[0.25, 0.5, 0.75]),
    ),
    case(
        "Write log() in the formula",
        lambda: model().fit().predict(scale="levels"),
        lambda: model("log(wage) ~ x").fit().predict(scale="levels"),
    ),
    case(
        "Fit without fix=",
        lambda: model().fit(fix={"correlation": 0.2}).test_no_selection(),
        lambda: model().fit().test_no_selection(),
    ),
    case(
        "after fit('ml') 'profile'",
        lambda: model().fit().conf_int(method="profile"),
        lambda: model().fit("ml").conf_int(method="profile", terms="tau"),
    ),
    case(
        "use sensitivity().plot()",
        lambda: model().fit().plot_profile(over="correlation"),
        lambda: model().fit().sensitivity(values=[0, 0.2]).plot(),
    ),
    case(
        "'correlation_0', 'correlation_1', 'z'",
        lambda: switching().fit().sensitivity(),
        lambda: switching().fit().sensitivity("correlation_0", [0.2]),
        lambda: switching().fit().sensitivity("z", [0.1]),
    ),
    case(
        "fit with a correction and use sensitivity(). For a randomised regressor",
        lambda: sample().fit("nlls").instrumental(),
        lambda: sample().fit().sensitivity(values=[0.2]),
    ),
    case(
        "spsel.Weights.from_groups(...)",
        lambda: model().fit().test_residual_dependence(None),
        lambda: (
            model()
            .fit()
            .test_residual_dependence(Weights.from_groups(DATA, None, "g"), replications=39)
        ),
    ),
    case(
        "Give controls in by=",
        lambda: spsel.lee_bounds("y ~ b + k", DATA, "s"),
        lambda: spsel.lee_bounds("y ~ b", DATA, "s", by="k"),
    ),
    case(
        "a condition such as 'hours > 0'",
        lambda: spsel.lee_bounds("y ~ b", DATA, DATA["z"] > 0),
        lambda: spsel.lee_bounds("y ~ b", DATA, "z > 0"),
    ),
]


@pytest.mark.parametrize("given", [*FORMULAS, *MODELS, *WEIGHTS, *FITS, *AFTER_THE_FIT])
def test_the_advice_works(given):
    message = message_with(given.advice, given.fault)
    for remedy in given.remedies:
        follow(remedy, message)


@pytest.mark.parametrize(
    "build",
    [
        model,
        sample,
        switching,
        partial(model, "y ~ x + price", endogenous="price ~ q"),
        partial(panel, "y ~ x | id"),
    ],
    ids=["treatment", "sample", "switching", "endogenous", "unit effects"],
)
@pytest.mark.filterwarnings("ignore::spsel.SpselWarning")
def test_each_call_that_a_weak_instrument_suggests_runs(build):
    res = build(selection="s ~ x + faint").fit()
    [message] = matching(res.warnings, spsel.IdentificationWarning, "shape", "normal")
    [over] = re.findall(r"sensitivity\((?:'(\w+)')?\)", message)
    curve = res.sensitivity(over or "correlation", [0.1])
    assert np.isfinite(curve.table["estimate"]).all()
    is_refused = any("instrumental() needs" in str(text) for text in complaints(res.instrumental))
    assert ("instrumental()" in message) != is_refused


@pytest.mark.filterwarnings("ignore::spsel.SpselWarning")
def test_a_saved_file_gives_what_it_lacks_in_both_ways(tmp_path):
    fitted = model("y ~ x | id")
    res = fitted.fit()
    path = tmp_path / "fit.spsel"
    res.save(path)
    for name in "fixed_effects", "predict", "instrumental":
        message = message_with("spsel.load(path, model=model)", getattr(spsel.load(path), name))
        result = follow(getattr(spsel.load(path, model=fitted), name), message)
        np.testing.assert_allclose(result, getattr(res, name)(), atol=1e-6)
