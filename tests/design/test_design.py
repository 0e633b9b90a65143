import operator
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from issued import warned
from scipy.linalg import block_diag
from scipy.optimize import linprog

from spsel._utils.exceptions import DataWarning, IdentificationWarning, InputError, WeightsWarning
from spsel.builder.rebuild import equation_on
from spsel.design.separation import separating
from spsel.models import build_design
from spsel.postestimation.fitted_table import align
from spsel.weights.weights import Weights

pytestmark = pytest.mark.filterwarnings("error")

N, YEARS = 40, [2001, 2002, 2003]
IDS = np.arange(1001, 1001 + N)


def make():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"id": np.tile(IDS, 3), "year": np.repeat(YEARS, N)})
    frame = frame.assign(x=rng.normal(size=3 * N), z=rng.normal(size=3 * N))
    frame = frame.assign(
        s=(frame.z + 2 * rng.normal(size=3 * N) > 0).astype(int),
        y=np.exp(rng.normal(size=3 * N)),
        kind=rng.choice(list("abc"), 3 * N),
        fixed=np.tile(rng.normal(size=N), 3),
    )
    raw = rng.random((N, N)) * (rng.random((N, N)) < 0.2) * (1 - np.eye(N))
    return frame, raw


DATA, RAW = make()
W = Weights.from_matrix(RAW, IDS)
OUT = DATA.s == 0


def build(data=DATA, selection="s ~ x + z", outcome="log(y) ~ x", kind="sample", **options):
    options = {"w": W, "unit": "id", "time": "year", **options}
    return build_design(kind, selection, outcome, data, **options)


def assert_same(design, expected):
    for name in (
        "system.selected",
        "system.observed",
        "system.response",
        "index.unit",
        "index.period",
    ):
        part = operator.attrgetter(name)
        np.testing.assert_array_equal(part(design), part(expected))
    for ours, theirs in (
        (design.selection, expected.selection),
        (design.system.outcome, expected.system.outcome),
    ):
        np.testing.assert_array_equal(ours.columns, theirs.columns)
        np.testing.assert_array_equal(ours.means, theirs.means)
        np.testing.assert_array_equal(ours.weights.toarray(), theirs.weights.toarray())
    assert design.alerts == ()


def warned_only(design, category, *causes):
    warned(design.alerts, category, *causes)
    assert len(design.alerts) == 1


def by_rows(matrix):
    sums = matrix.sum(axis=1, keepdims=True)
    return matrix / np.where(sums > 0, sums, 1)


def test_an_unbalanced_panel_with_changing_weights():
    data = DATA.sample(frac=0.85, random_state=0)
    raws = dict(zip(YEARS, [RAW, RAW.T, RAW**2], strict=True))
    w = {str(year): pd.DataFrame(raw, IDS, IDS) for year, raw in raws.items()}
    design = build(data, w=w, w_outcome=Weights.from_matrix(RAW, IDS, normalize=None))
    rows = data.sort_values(["year", "id"])
    present = {year: np.ix_(*[part.id - 1001] * 2) for year, part in rows.groupby("year")}
    expected = block_diag(*(by_rows(raws[year][present[year]]) for year in YEARS))
    unscaled = block_diag(*(RAW[present[year]] for year in YEARS))
    np.testing.assert_allclose(design.selection.weights.toarray(), expected)
    np.testing.assert_allclose(design.system.outcome.weights.toarray(), unscaled)
    assert design.selection.radius == 1
    assert design.system.outcome.radius == pytest.approx(np.abs(np.linalg.eigvals(unscaled)).max())
    means = rows.groupby("id")[["x", "z"]].transform("mean").to_numpy()
    np.testing.assert_allclose(design.selection.means, np.hstack([means, expected @ means]))
    np.testing.assert_allclose(design.system.response, np.log(rows.y) * rows.s)
    pd.testing.assert_frame_equal(design.source.data, rows)
    pd.testing.assert_frame_equal(data.iloc[design.source.position], rows)


SPELLINGS = st.sampled_from([int, float, str, "{:06d}".format, "{}.0".format, " {} ".format])


@given(st.permutations(range(3 * N)), st.permutations(range(N)), SPELLINGS, SPELLINGS)
def test_row_order_and_spelling_change_nothing(rows, units, in_data, in_weights):
    data = DATA.assign(id=DATA.id.map(in_data)).iloc[rows]
    w = Weights.from_matrix(RAW[np.ix_(units, units)], [in_weights(i) for i in IDS[units]])
    assert_same(build(data, w=w), build())


@given(st.permutations(range(N)))
def test_new_labels_only_permute_the_rows(labels):
    names = [f"firm {label}" for label in labels]
    design = build(DATA.assign(id=names * 3), w=Weights.from_matrix(RAW, names))
    back = np.argsort(design.source.position)
    expected = build().selection
    np.testing.assert_allclose(design.selection.means[back], expected.means)
    np.testing.assert_allclose(
        design.selection.weights[back][:, back].toarray(), expected.weights.toarray()
    )


@pytest.mark.parametrize(
    "change",
    [
        lambda d: d.set_index(["year", "id"]),
        lambda d: d.convert_dtypes(),
        lambda d: d.astype(object),
        lambda d: d.astype(
            {"id": "category", "year": "category", "s": "category", "kind": "category"}
        ),
        lambda d: pytest.importorskip("polars").DataFrame(d.to_dict("list")),
        lambda d: d.assign(s=d.s == 1),
        lambda d: d.assign(s=d.s.map({0: "No", 1: " yes"})),
        lambda d: d.assign(year=pd.to_datetime(d.year.astype(str), format="%Y")),
        lambda d: d.assign(year="wave " + d.year.astype(str)),
        lambda d: d.assign(y=d.y.mask(OUT)),
        lambda d: d.assign(y=d.y.mask(OUT, 0)),
        lambda d: d.assign(y=d.y.mask(OUT, -999)),
        lambda d: d.assign(y=d.y.astype(object).mask(OUT, "no job")),
        lambda d: d.assign(unused=np.nan).set_axis([0] * len(d)),
    ],
)
def test_other_forms_of_the_same_table(change):
    formulas = {"selection": "s ~ x + z + kind", "outcome": "log(y) ~ x + kind"}
    assert_same(build(change(DATA), **formulas), build(**formulas))


def test_a_two_level_index_is_a_panel():
    design = build(DATA.set_index(["id", "year"]), unit=None, time=None)
    assert (design.index.n_units, design.index.n_periods) == (N, 3)
    warned_only(design, DataWarning, "index", re.compile(r"'id'[^']* unit\b"))


def test_dates_match_their_text():
    data = DATA.assign(year=pd.to_datetime(DATA.year.astype(str), format="%Y"))
    assert_same(build(data, w={f"{year}-01-01": W for year in YEARS}), build())


def test_awkward_names_and_r_syntax():
    data = DATA.rename(columns={"s": "en activité", "x": "exp", "z": "no. of kids", "y": "log.w"})
    design = build(
        data, "`en activité` ~ I(exp^2 + 1) + sqrt(abs(`no. of kids`))", "log(log.w) ~ exp"
    )
    assert design.system.indicator == "en activité"
    expected = np.column_stack([DATA.x**2 + 1, np.sqrt(DATA.z.abs())])
    np.testing.assert_allclose(design.selection.columns[:, 1:], expected)


def test_small_integers_do_not_overflow():
    age = np.arange(3 * N, dtype=np.int8)
    design = build(DATA.assign(age=age), "s ~ z + I(age^2)", mundlak=False)
    assert design.selection.columns[-1, 2] == 119**2


@pytest.mark.parametrize(
    ("left", "right", "names"),
    [
        ("s", "x", ("x", "s")),
        ("s", "s + x + C(s)", ("s", "x")),
        ("word", "word * x", ("word", "x", "word:x")),
        ("I(s > 0)", "x + x:I(s>0)", ("x", "I(s > 0)", "x:I(s > 0)")),
    ],
)
def test_the_treatment_enters_once_and_has_no_mean(left, right, names):
    data = DATA.assign(word=DATA.s.map({0: "no", 1: "yes"}))
    design = build(data, f"{left} ~ x + z", f"y ~ {right}", "treatment")
    means = "mean(x)", "mean(z)", "W(mean(x))", "W(mean(z))"
    assert design.system.outcome.names == ("Intercept", *names, *means)
    np.testing.assert_array_equal(
        design.system.outcome.columns[:, names.index(design.system.indicator) + 1], DATA.s
    )
    assert design.system.outcome.weights is design.selection.weights


def test_which_columns_get_means():
    def means(data=DATA, **options):
        equation = build(
            data, "s ~ x + I(z^2) + fixed + C(year)", means="local", **options
        ).selection
        return equation.names[equation.columns.shape[1] :]

    assert means() == ("mean(x)", "mean(I(z ** 2))")
    assert means(mundlak=["I(z^2)"]) == ("mean(I(z ** 2))",)
    assert means(mundlak=False) == ()
    assert build(DATA[:N]).selection.means.shape == (N, 0)
    assert "mean(C(year)[T.2002])" in means(DATA.drop(index=range(N, N + 15)))


def test_a_mean_that_would_separate_gives_way():
    always = DATA.assign(s=DATA.s.mask(DATA.id == 1001, 1)).iloc[1:]
    design = build(always, "s ~ x + z + C(year)", means="local")
    assert design.selection.names[-2:] == ("mean(x)", "mean(z)")
    warned_only(design, IdentificationWarning, "mean(C(year)[T.2002])", "separation")


def test_rank_is_judged_in_any_units():
    design = build(DATA.assign(x=DATA.x * 1e12, z=DATA.z / 1e12), "s ~ x + z + year + I(year^2)")
    assert len(design.selection.names) == 9


@pytest.mark.parametrize("term", ["h", "center(h)", "poly(h, 2)", "bs(h, df=4)", "log(h)"])
def test_a_regressor_missing_only_when_unselected_drops_nothing(term):
    data = DATA.assign(h=np.exp(DATA.x).mask(OUT))
    design = build(data, outcome=f"y ~ {term}", mundlak=["z"])
    expected = build(
        data.assign(s=np.arange(3 * N) % 2)[~OUT], outcome=f"y ~ {term}", kind="treatment", w=None
    )
    np.testing.assert_allclose(
        design.system.outcome.columns[~OUT], expected.system.outcome.columns[:, :-1]
    )
    assert np.isfinite(design.system.outcome.columns).all()
    np.testing.assert_array_equal(design.system.outcome.known, ~OUT)
    assert design.alerts == ()


def test_means_of_partly_known_regressors():
    data = DATA.assign(hours=np.exp(DATA.x) * DATA.s)
    design = build(data, outcome="y ~ log(hours)")
    known = DATA.x.mask(OUT)
    expected = known.groupby(DATA.id).transform("mean")
    assert expected.isna().any()
    np.testing.assert_allclose(design.system.outcome.means[:, 0], expected.fillna(known.mean()))
    warned_only(design, DataWarning, "means", "log(hours)")


@pytest.mark.parametrize("dtype", [object, "category"])
def test_a_category_seen_only_among_the_unselected(dtype):
    data = DATA.assign(kind=DATA.kind.mask(OUT & (DATA.x > 0), "_idle").astype(dtype))
    design = build(data, outcome="y ~ kind", mundlak=False)
    assert design.system.outcome.names == ("Intercept", "kind[T.b]", "kind[T.c]")
    warned_only(design, DataWarning, "'_idle'", "unselected")
    with pytest.raises(InputError, match=r"separation: kind at 1 of its 4 levels \('_idle'"):
        build(data, "s ~ x + kind")


def test_an_indicator_may_be_whether_the_outcome_is_known():
    assert_same(build(DATA.assign(y=DATA.y.mask(OUT)), "I(y.notna()) ~ x + z"), build())


def test_incomplete_rows_are_dropped_with_one_warning():
    pairs = Weights.from_groups(DATA.assign(pair=(DATA.id - 1001) // 2), "id", "pair")
    data = DATA.assign(z=DATA.z.mask(DATA.index == 0), year=DATA.year.mask(DATA.index == 119))
    design = build(data, w=pairs)
    dropped, absent = design.alerts
    warned([absent], WeightsWarning, "1 isolate", 1039)  # whose partner's last row has no period
    warned([dropped], DataWarning, "dropped", 2, 120, "year: 1", "z: 1", "1 isolate", 1002)
    without = build(DATA[1:-1], w=pairs)
    warned_only(without, WeightsWarning, "2 isolates")
    assert_same(replace(without, alerts=()), design)
    with pytest.raises(InputError, match=r"missing in 2 rows .* index 0, 119"):
        build(data, missing="raise")


def test_weights_without_ids_match_a_cross_section_by_position():
    data = DATA[:N].iloc[::-1].assign(x=lambda d: d.x.mask(d.index == 5))
    design = build(data, w=RAW, unit=None, time=None)
    expected = by_rows(RAW[np.ix_(design.source.position, design.source.position)])
    np.testing.assert_allclose(design.selection.weights.toarray(), expected)
    assert design.source.position[:6].tolist() == [39, 38, 37, 36, 35, 33]


def test_units_on_one_side_only():
    warned_only(build(DATA[DATA.id != 1007]), WeightsWarning, "lack", "1 unit", 1007)
    i, j = np.nonzero(RAW[1:, 1:])
    w = Weights.from_edges({"focal": IDS[i + 1], "neighbor": IDS[j + 1]})
    design = build(w=w)
    warned_only(design, WeightsWarning, "edges", "1 unit", 1001)
    expected = by_rows(block_diag(0, RAW[1:, 1:] > 0))
    np.testing.assert_allclose(design.selection.weights.toarray()[:N, :N], expected)
    with pytest.raises(InputError, match="40 units of the data"):
        build(DATA.assign(id=DATA.id + 500), w=w)


@pytest.mark.parametrize("step", [-1, 1])
def test_an_edge_list_that_counts_from_another_start_is_refused(step):
    i, j = np.nonzero(RAW)
    w = Weights.from_edges({"focal": IDS[i] + step, "neighbor": IDS[j] + step})
    with pytest.raises(InputError, match="one side count from 0"):
        build(w=w)


@pytest.mark.parametrize("selection", ["s ~ x", "s ~ I(2 * x + 1)", "s ~ 1"])
def test_no_exclusion_restriction(selection):
    warned_only(build(selection=selection), IdentificationWarning, "exclusion")


def test_a_missing_code_in_selected_rows_is_flagged():
    data = DATA.assign(y=DATA.y.mask(DATA.x > 1, -999))
    warned_only(build(data, outcome="y ~ x"), DataWarning, "'y'", -999, "missing")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": DATA.assign(s=DATA.s + 1)}, "values are 1, 2"),
        ({"data": DATA.assign(s=DATA.kind)}, "values are 'a', 'b', 'c'"),
        ({"data": DATA.assign(s=1)}, "Everybody is selected"),
        ({"data": DATA.assign(s=False)}, "Nobody is selected"),
        ({"data": DATA.assign(z=np.nan)}, r"Every row has a missing value \(z: 120\)"),
        ({"data": DATA.assign(id=np.nan)}, r"Every row has a missing value \(id: 120\)"),
        ({"data": DATA.assign(y=2.0)}, "nothing to explain"),
        ({"data": DATA.assign(y=DATA.y * 0)}, r"log\(y\) is infinite or undefined"),
        ({"data": DATA.assign(z=DATA.z.mask(DATA.index == 7, np.inf))}, r"z is infinite.*index 7"),
        ({"data": DATA.assign(z=DATA.z.astype(str))}, "'z' holds numbers stored as text"),
        ({"data": DATA.assign(z=["1", "2", "?"] * N)}, r"text among its numbers \('\?'\)"),
        ({"data": pd.concat([DATA, DATA[3:4]])}, r"1 repeated row .* \(1004, 2001\)"),
        ({"data": pd.concat([DATA, DATA.x], axis=1)}, "several columns named 'x'"),
        ({"data": DATA[:3].assign(s=[0, 1, 1]), "w": None}, "too few rows: 3 for 3"),
        ({"data": DATA[:0]}, "0 rows"),
        ({"data": DATA.to_numpy()}, "pandas or Polars"),
        ({"time": None}, r"more than once: 1001.*time="),
        ({"unit": "ID"}, "Did you mean 'id'"),
        ({"selection": "s ~ x + z + I(x - z)"}, r"I\(x - z\) is collinear with x, z"),
        ({"outcome": "y ~ x + s"}, "among the selected rows, s is constant"),
        ({"outcome": "y ~ x + y"}, "its own regressors"),
        ({"selection": "s ~ x + I(s * y)"}, r"Perfect separation: I\(s \* y\) can tell"),
        ({"selection": "I(x > z) ~ x + z + fixed"}, "Perfect separation: x, z"),
        ({"selection": "s ~ x + log(kinds)"}, "Did you mean 'kind'"),
        ({"selection": "s ~ x + log(kind)"}, "Cannot evaluate"),
        ({"selection": "s ~ x + lead(s)"}, "lead"),
        ({"selection": "s ~ C(x):C(z)"}, "about 14,401 columns"),
        ({"selection": "s ~ x +"}, "Cannot read the selection formula"),
        ({"selection": "s ~ ."}, "a dot for all other columns"),
        ({"selection": "s ~ my var"}, "backticks"),
        ({"selection": "x + z"}, "a left and a right side"),
        ({"outcome": "y + z ~ x"}, "one variable on its left"),
        ({"mundlak": ["fixed"]}, "can have a mean are: x, z"),
        ({"missing": "ignore"}, "'drop' or 'raise'"),
        ({"w": RAW}, "a panel needs them"),
        ({"w": RAW, "data": DATA[:30]}, "40 units and no ids, but the data have 30 rows"),
        ({"w": Weights.from_matrix(RAW, IDS - 1)}, r"\(1040\) missing from w, which has 1000"),
        ({"w": {2001: W, 2002: W}}, "no weights for the periods 2003"),
        ({"w": {2001: W}, "data": DATA[:N], "time": None}, "the data have no period"),
        ({"w": dict.fromkeys(YEARS, pd.DataFrame(0 * RAW, IDS, IDS))}, "no links among"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(InputError, match=message):
        build(**options)


@given(st.integers(0, 10**6), st.sampled_from([8, 15, 30, 1500]))
def test_separation_agrees_with_one_full_linear_program(seed, n):
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(n), rng.normal(size=(n, 2)), np.arange(n) % (n // 2) == 1])
    selected = 3 * x[:, 1] + rng.normal(size=n) > 0
    signed = x * np.where(selected, 1, -1)[:, None]
    best = linprog(-signed.sum(axis=0), A_ub=-signed, b_ub=np.zeros(n), bounds=(-1, 1))
    involved, _ = separating(x * [1, 1e6, 1e-6, 1], selected)
    assert bool(len(involved)) == (-best.fun > 1e-6)


def test_columns_on_changed_data_keep_the_fitted_transforms():
    design = build(outcome="y ~ center(x) * s + kind", kind="treatment", mundlak=["center(x)"])
    changed = DATA.assign(x=DATA.x + 1, kind="b", id=DATA.id.astype(str)).sample(
        frac=1, random_state=0
    )
    columns, means = equation_on(
        design, design.system.outcome, align(design, changed), selected=True
    )
    x, one = DATA.x - DATA.x.mean() + 1, np.ones(3 * N)
    np.testing.assert_allclose(columns, np.column_stack([one, x, one, one, 0 * one, x]))
    np.testing.assert_allclose(means, design.system.outcome.means + 1)


def test_rebuilding_fills_unknown_values_as_the_fit_did():
    design = build(
        DATA.assign(h=DATA.z.mask(OUT), kind=DATA.kind.mask(OUT)), outcome="y ~ h + kind"
    )
    columns, means = equation_on(design, design.system.outcome, design.source.data)
    np.testing.assert_array_equal(columns, design.system.outcome.columns)
    np.testing.assert_array_equal(means, design.system.outcome.means)


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        (DATA[1:], r"lack 1 row of the fit \(units 1001\)"),
        (pd.concat([DATA, DATA[:1].assign(year=2004)]), "rows that the fit did not"),
        (DATA.assign(kind="d"), "no coefficient for: 'd'"),
        (DATA.assign(x=np.nan), "x is infinite or undefined"),
        (DATA.drop(columns="x"), "no column 'x'"),
    ],
)
def test_bad_changed_data(changed, message):
    design = build(outcome="y ~ x + kind")
    with pytest.raises(InputError, match=message):
        equation_on(design, design.system.outcome, align(design, changed))


def test_a_system_counts_its_places_and_parameters_from_its_selections():
    system = build().system
    first, outcome = system.equations
    second = replace(first, role=first.role._replace(block="second", suffix="_second"))
    wider = system.with_equations([first, outcome, second])
    assert wider.equations == (first, second, outcome)
    assert list(wider.outcome_places) == [2]
    assert wider.parameters["error", "tau"].equations == (2, 0)
    assert wider.parameters["error", "tau_second"].equations == (2, 1)
    with pytest.raises(ValueError, match="unpack"):
        _ = wider.sole_selection
