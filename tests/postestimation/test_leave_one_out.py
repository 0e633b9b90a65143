"""Smoothing, standard errors and rankings, on made-up pointwise terms."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
import results_cases as cases
from issued import not_warned, warns

import spsel
from spsel import ApproximationWarning, InputError, rank

pytestmark = pytest.mark.filterwarnings(r"ignore:\s*ArviZ is undergoing:FutureWarning")

DATA = cases.panel()[0]


@pytest.fixture(autouse=True)
def _no_unexpected_doubt(recwarn):
    yield
    not_warned(recwarn, ApproximationWarning, "Pareto k")


def scored(model, centre, spread=0.2, draws=400):
    """A result whose terms are normal, with means and s.d. in the order of the model's data."""
    design = model.design
    terms = centre + spread * np.random.default_rng(0).normal(size=(2, draws, design.index.n_rows))
    kept = terms[..., design.source.position].astype(np.float32)
    return cases.results(model, "bayes", log_likelihood=kept, settings={"warmup": 3})


def test_the_smoothing_is_that_of_arviz():
    import arviz

    spread = np.linspace(0.05, 4, len(DATA))
    fit = scored(cases.model(), -np.arange(len(DATA)), spread)
    with warns(ApproximationWarning, "Pareto k", re.compile(r"index 'row 7\d'")):
        found = fit.loo()
    object.__setattr__(fit._estimate, "draws", np.repeat(fit._estimate.draws[:, :1], 800, axis=1))
    container = fit.to_arviz()
    assert list(container.log_likelihood["draw"][:2]) == [1, 3]
    assert list(container.log_likelihood["row"]) == list(found.pointwise.index) == list(DATA.index)
    with warnings.catch_warnings(action="ignore"):
        expected = arviz.loo(container, pointwise=True, reff=1.0)
    old = arviz.__version__.startswith("0.")
    # Their versions differ a little in the length of the tail.
    close = {"atol": 1e-8} if old else {"atol": 0.1}
    np.testing.assert_allclose(found.pareto_k, expected.pareto_k, **close)
    terms = expected.loo_i if old else expected.elpd_i
    np.testing.assert_allclose(found.pointwise["elpd"], terms, **close)
    assert found.p_loo == pytest.approx(
        expected.p_loo if old else expected.p, 1e-8 if old else 0.01
    )


def test_arviz_finds_thinned_independent_draws_fully_efficient():
    import arviz

    fit = scored(cases.model(), 0.0)
    draws = np.random.default_rng(1).normal(size=(2, 3200, len(fit.params)))
    object.__setattr__(fit._estimate, "draws", draws)
    container = fit.to_arviz()
    kept = container.log_likelihood["draw"].to_numpy()
    assert list(container.posterior["draw"]) == list(kept)
    tau = fit.draws["error", "tau"].to_numpy().reshape(2, -1)
    np.testing.assert_array_equal(container.posterior["tau"], tau[:, kept])
    np.testing.assert_array_equal(fit.to_arviz(log_likelihood=False).posterior["tau"], tau)
    # With the whole posterior the efficiency is 8, the tail a third as long, and k off by 0.3.
    found, expected = (arviz.loo(container, pointwise=True, reff=reff) for reff in (None, 1.0))
    assert np.abs(found.pareto_k - expected.pareto_k).mean() < 0.04


def test_rows_that_are_all_but_certain_raise_no_alarm():
    fit = scored(cases.model(), 0.0, 3.0)
    terms = fit._estimate.log_likelihood
    terms[:] = -np.exp(terms - 25)
    terms[..., :5] = 0
    found = fit.loo()
    assert found.pareto_k.max() > 1 and not found.pointwise["doubtful"].any()
    assert abs(found.elpd) < 1e-4


def villages(group, rows=120, **changes):
    """Two periods of units, each linked to the others of its group."""
    rng, unit = np.random.default_rng(0), np.arange(rows)
    data = pd.DataFrame({"id": np.tile(unit, 2), "t": np.repeat([1, 2], rows)})
    data = data.assign(x=rng.normal(size=2 * rows), s=rng.integers(2, size=2 * rows))
    w = group and spsel.Weights.from_groups(data.assign(g=group(data["id"])), unit="id", group="g")
    return spsel.SpatialProbit("s ~ x", data, unit="id", time="t", w=w, **changes)


def clustered(terms, cluster):
    sums = pd.Series(terms - terms.mean()).groupby(cluster).sum()
    return np.sqrt((sums**2).sum() * len(sums) / (len(sums) - 1))


def test_standard_errors_are_clustered_by_the_union_of_both_networks():
    unit, centres = np.tile(np.arange(120), 2), np.random.default_rng(1).normal(size=(3, 240))
    centres -= [[2], [1], [3]]
    # The first two networks together link blocks of four.
    groups = {"near": lambda i: i // 2, "far": lambda i: i // 4 * 2 + i % 2, "none": None}
    pairs = zip(groups.items(), centres, strict=True)
    fits = {name: scored(villages(group), centre, 0, 20) for (name, group), centre in pairs}
    table = rank(fits)
    assert list(table.index) == ["far", "near", "none"]
    expected = [
        [centres[1].sum(), 0, 0],
        [centres[0].sum(), (gap := centres[0] - centres[1]).sum(), clustered(gap, unit // 4)],
        [
            centres[2].sum(),
            (gap := centres[2] - centres[1]).sum(),
            clustered(gap, groups["far"](unit)),
        ],
    ]
    np.testing.assert_allclose(table[["elpd", "difference", "std_error"]], expected, rtol=1e-6)
    assert fits["near"].loo().std_error == pytest.approx(clustered(centres[0], unit // 2))
    assert fits["none"].loo().std_error == pytest.approx(clustered(centres[2], unit))


def test_a_network_that_links_everyone_says_so():
    centre = np.random.default_rng(0).normal(size=240)
    with warns(ApproximationWarning, "network", "standard error"):
        found = scored(villages(lambda i: i % 2), centre, 0, 20).loo()
    assert found.std_error == pytest.approx(clustered(centre, np.tile(np.arange(120), 2)))


def test_a_ranking_warns_only_where_the_doubt_could_change_it():
    model, spread = cases.model(), np.full(len(DATA), 1.9)
    doubtful = scored(model, -1.0, spread)
    with warnings.catch_warnings(action="ignore"):
        elpd = doubtful.loo().elpd
    assert rank({"a": doubtful, "b": scored(model, -9.0)}).loc["a", "doubtful"] > 0
    with warns(ApproximationWarning, "Pareto k", "'a'"):
        rank({"a": doubtful, "b": scored(model, elpd / len(DATA) - 0.05)})


def test_the_order_of_the_data_does_not_matter():
    centre = np.random.default_rng(0).normal(size=len(DATA))
    reverse = scored(cases.model("switching", data=DATA[::-1]), centre[::-1] - 1, 0, 20)
    table = rank({"a": scored(cases.model(), centre, 0, 20), "b": reverse})
    np.testing.assert_allclose(table.loc["b", ["difference", "std_error"]], [-80, 0], atol=1e-5)


@pytest.mark.filterwarnings("ignore::spsel.DataWarning")
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"data": DATA[1:]}, "80 and 79 rows"),
        ({"kind": "sample"}, "they see 80 and"),
        ({"outcome": "I(2 * y) ~ x"}, "outcomes, units or periods differ"),
    ],
)
def test_fits_of_other_data_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        rank([scored(cases.model(), -1), scored(cases.model(**changes), -1)])


def test_a_density_is_not_ranked_against_a_probability():
    data = DATA.assign(y=1 * (DATA["y"] > 0))
    models = (cases.model(data=data, family=family) for family in ("gaussian", "probit"))
    with pytest.raises(InputError, match="same family"):
        rank([scored(model, -1) for model in models])


def test_fits_without_enough_terms_are_refused(fit):
    with pytest.raises(InputError, match="log_likelihood=True"):
        fit.loo()
    with pytest.raises(InputError, match="'b' has no pointwise"):
        rank({"a": scored(cases.model(), -1), "b": fit})
    with pytest.raises(InputError, match="16 draws, too few"):
        scored(cases.model(), -1, draws=8).loo()
    with pytest.raises(InputError, match="not finite"):
        scored(cases.model(), np.nan).loo()


def test_saved_fits_are_ranked_with_their_models(tmp_path):
    model, rng = villages(lambda i: i // 2), np.random.default_rng(0)
    fit, rival = (scored(model, rng.normal(size=240), draws=20) for _ in range(2))
    fit.save(path := tmp_path / "fit.spsel")
    assert rank([spsel.load(path, model), rival]).equals(rank([fit, rival]))
    bare = spsel.load(path).loo()
    assert bare.elpd == pytest.approx(fit.loo().elpd) and "model=model" in repr(bare)
    with pytest.raises(InputError, match="model=model"):
        rank([spsel.load(path), rival])
