"""What a formula's columns are, against NumPy on doubles."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from issued import not_warned, warned

import spsel
from spsel._utils.exceptions import InputError
from spsel.io.doubtful_values import missing_codes
from spsel.models import build_design

pytestmark = pytest.mark.filterwarnings("error")

N = 300
RNG = np.random.default_rng(0)
x, z, noise = RNG.normal(size=(3, N))
age = RNG.integers(20, 65, N).astype(float)
s = 1.0 * (z + RNG.normal(size=N) > 0)
region = RNG.choice(["north", "south", "west"], N)
DATA = pd.DataFrame({"x": x, "z": z, "age": age.astype(int), "s": s.astype(int), "region": region})
DATA = DATA.assign(y=x + s + 0.02 * s * age + noise, old=age > 40, up=x > 0)
CODED = DATA.assign(
    status=DATA.s + 1,
    arm=np.where(s, "treated", "control"),
    word=np.where(s, "yes", "no"),
    took=s == 1,
    hours=s * age,
    **{"in plan": DATA.s},
)


def build(right="x", data=DATA, left="s", **options):
    return build_design("treatment", f"{left} ~ x + z", f"y ~ {right}", data, **options)


def column(term, data=DATA):
    design = build(term, data)
    assert design.alerts == ()
    return design.system.outcome.columns[:, 1]


def alerts_of(*args, **options):
    return build(*args, **options).alerts


ARITHMETIC = {
    "I(age^12)": age**12,
    "I(age^-1)": 1 / age,
    "I(30 - age)": 30 - age,
    "I(-age)": -age,
    "I(age * age * 1000)": 1000 * age**2,
    "np.power(age, 13)": age**13,
    "I(age.pow(13))": age**13,
    "log(age, 2)": np.log2(age),
    "I(age %% 7 + age %/% 7)": age % 7 + age // 7,
    "I(10 * age %/% 10)": 10 * (age // 10),
    "I(10 * age // 7)": 10 * age // 7,
    "I((10 * age) %/% 7)": 10 * age // 7,
    "I(x / age %/% 7 %% 11 * 3)": x / (age // 7 % 11) * 3,
    "I(x * age %% 7 %in% c(1, 2))": x * np.isin(age % 7, [1, 2]),
    "I(2 * -age %% 7)": 2 * (-age % 7),
    "I(age %% 7 if age %in% c(30, 31) else age %/% 7)": np.where(
        np.isin(age, [30, 31]), age % 7, age // 7
    ),
    "I(x * !age %in% c(30, 31))": x * ~np.isin(age, [30, 31]),
    "ifelse(!age > 30 & up, 2 * !age == 25, 1)": np.where(
        (age <= 30) & (x > 0), 2 * (age != 25), 1
    ),
    "I(old + up)": 1.0 * (age > 40) + (x > 0),
    "I(old - up)": 1.0 * (age > 40) - (x > 0),
    "I(-old)": -1.0 * (age > 40),
    "I(!old)": age <= 40,
    "I(~old)": age <= 40,
    "I(age > 30 & age < 50 | x > 1)": (age > 30) & (age < 50) | (x > 1),
    "I(30 < age < 50)": (age > 30) & (age < 50),
    "I(age %in% c(30, 31, 32))": np.isin(age, [30, 31, 32]),
    "ifelse(old == TRUE, age, 0)": age * (age > 40),
    "pmin(age, 40)": np.minimum(age, 40),
    "center(age)": age - age.mean(),
}


@pytest.mark.parametrize(
    "storage", ["int8", "uint8", "uint64", "float32", "Int8", "UInt16", "int8[pyarrow]", "polars"]
)
def test_arithmetic_is_that_of_real_numbers(storage):
    if storage == "polars":
        data = pytest.importorskip("polars").from_pandas(DATA.astype({"age": "uint8"}))
    else:
        flag = "bool[pyarrow]" if "[" in storage else "boolean" if storage[0].isupper() else bool
        data = DATA.astype({"age": storage, "old": flag})
    for term, expected in ARITHMETIC.items():
        np.testing.assert_allclose(column(term, data), expected, rtol=1e-12, err_msg=term)


def test_a_negation_that_reaches_over_arithmetic_is_rs_and_pointed_out():
    design = build("I(!old + !up)")
    np.testing.assert_array_equal(design.system.outcome.columns[:, 1], (age <= 40) & (x > 0))
    warned(design.alerts, spsel.SpecificationWarning, "brackets")


def test_integers_beyond_64_bits_and_their_products():
    data = DATA.assign(a=DATA.age.astype("uint64") * 2**57, b=DATA.age * 10**9)
    np.testing.assert_allclose(column("a", data), age * 2.0**57)
    np.testing.assert_allclose(
        build("a:b", data).system.outcome.columns[:, 2], age**2 * 2.0**57 * 1e9
    )


def test_columns_named_like_functions_and_keywords():
    data = DATA.assign(**{"exp": x, "log": age, "lambda": age})
    found = build("exp(exp) + log(log) + sqrt(lambda)", data).system.outcome.columns[:, 1:4]
    np.testing.assert_allclose(found.T, [np.exp(x), np.log(age), np.sqrt(age)])


def test_quoted_names_stay_apart():
    data = DATA.assign(**{"a b": x, "a-b": age, "m²": age})
    found = build("center(`a b`) + center(`a-b`) + log(`m²`)", data).system.outcome.columns[:, 1:4]
    np.testing.assert_allclose(found.T, [x - x.mean(), age - age.mean(), np.log(age)])


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("age + age^2", r"I\(age\^2\)"),
        ("age + age**2", r"I\(age\^2\)"),
        ("age * age", r"I\(age\^2\)"),
        ("x + (1 | region)", "groups="),
        ("i.region + c.age##c.age", r"C\(region\) \+ age \+ I\(age\^2\)"),
        ("L.x", "time-series"),
        ("x + x:offset(age)", "offset"),
        ("x + age / 100", r"I\("),
        ("x + 2 * age", r"I\("),
        ("x + age > 30", r"I\(x > 0\)"),
        ("I(age = 30)", "=="),
        ("C(region.map({'north': 'N', 'south': 'S'}))", "region is 'west'"),
        ("region.map({'north': 'N', 'south': 'S'})", "region is 'west'"),
        ("C(region, levels=['north', 'south'])", "region is 'west'"),
        ("ifelse(x > 0, region, '')", "blank"),
        ("x ~ age", "more than one ~"),
        ("x + C(age > 0)", "the one value"),
        ("x + I(y - x)", "fits exactly.* x, I"),
    ],
)
def test_a_habit_that_would_mislead_is_refused(right, message):
    with pytest.raises(InputError, match=message):
        build(right)


@pytest.mark.parametrize(
    ("right", "causes"),
    [("x - age", ("age", "remove")), ("age / x", ("ratio",)), ("x * (x + age)", ("I(x^2)",))],
)
def test_no_term_vanishes_in_silence(right, causes):
    warned(alerts_of(right), spsel.SpecificationWarning, *causes)


def test_a_list_of_formulas_is_named():
    with pytest.raises(InputError, match="is a list of 2"):
        spsel.TreatmentSelection("s ~ z", ["y ~ x", "y ~ age"], DATA)


def test_a_mean_that_was_asked_for_and_not_added():
    warned(alerts_of(mundlak=["x"]), spsel.SpecificationWarning, "mundlak", "unit=", "time=")
    panel = DATA.assign(id=np.arange(N) // 3, t=np.arange(N) % 3, age=np.repeat(age[:100], 3))
    warned(
        alerts_of("x + age", panel, unit="id", time="t", mundlak=["x", "age"]),
        spsel.SpecificationWarning,
        "mundlak",
        "age",
        "collinear",
    )


def test_only_the_variable_whose_gaps_are_handled_keeps_its_rows():
    data = DATA.assign(a=DATA.x.mask(DATA.index < 9), b=DATA.age.mask(DATA.index > N - 4))
    assert build("I(a.isna() | b > 40)", data).system.unrecorded.sum() == 3


def effects(left, right):
    fit = spsel.TreatmentSelection(f"{left} ~ x + z", f"y ~ {right}", CODED).fit("nlls")
    return fit.treatment_effects()["estimate"]


def by_least_squares(common, varying):
    """Separate coefficients for the treated, averaged over everyone, them and the others."""
    varying = np.column_stack([np.ones(N), *varying])
    matrix = np.column_stack([s[:, None] * varying, np.ones(N), *common])
    gaps = varying @ np.linalg.lstsq(matrix, DATA.y)[0][: varying.shape[1]]
    return [gaps.mean(), gaps[s == 1].mean(), gaps[s == 0].mean()]


@pytest.mark.parametrize(
    ("left", "right"),
    [
        ("s", "s * age"),
        ("s", "C(s):age"),
        ("s", "0 + C(s) + C(s):age"),
        ("s", "as.factor(s) / age"),
        ("s", "C(s == 1, Treatment(True)) * age"),
        ("s", "age + I(s * age)"),
        ("s", "Q('s') * age"),
        ("s", "I(1 - s) * age"),
        ("s", "I(s == 0):age + I(s == 1):age"),
        ("s", "age + center(s):age"),
        ("s", "age + np.where(s, age, 0)"),
        ("s", "log1p(s) * age"),
        ("s", "arm * age"),
        ("s", "age + took:age"),
        ("took", "age + I(~took * age)"),
        ("word", "age + I((word == 'yes') * age)"),
        ("`in plan`", "age + I(`in plan` * age)"),
        ("Q('in plan')", "`in plan` * age"),
        ("factor(s)", "s * age"),
        ("I(status == 2)", "status * age"),
        ("I(status - 1)", "C(status):age"),
        ("I(arm == 'treated')", "arm:age"),
        ("I(hours > 0)", "age + I((hours > 0) * age)"),
        ("I(hours > 0)", "I(hours == 0) * age"),
    ],
)
def test_every_spelling_of_an_interaction_has_the_same_effects(left, right):
    np.testing.assert_allclose(effects(left, right), by_least_squares([age], [age]), rtol=1e-6)


@pytest.mark.parametrize("right", ["s * region", "C(s):region", "region + I(s == 1):region"])
def test_an_interaction_with_categories(right):
    dummies = [region == "south", region == "west"]
    np.testing.assert_allclose(effects("s", right), by_least_squares(dummies, dummies), rtol=1e-6)


def test_a_term_that_hides_the_treatment_is_pointed_out():
    warned(alerts_of("x + hours", CODED), spsel.SpecificationWarning, "hours", "untreated")
    warned(
        alerts_of("hours", CODED, "I(hours > 0)"), spsel.SpecificationWarning, "hours", "defines"
    )


def test_no_spelling_of_the_treatment_has_a_mean():
    panel = CODED.assign(id=np.arange(N) // 3, t=np.arange(N) % 3)
    design = build("age + status:age", panel, "I(status == 2)", unit="id", time="t")
    means = [name for name in design.system.outcome.names if "mean" in name]
    assert means == ["mean(age)", "mean(x)", "mean(z)"]


@pytest.mark.parametrize("dtype", [object, "string", "category", "string[pyarrow]"])
@pytest.mark.parametrize("blank", ["", " \t", None])
def test_blank_is_missing(blank, dtype):
    design = build("region", DATA.assign(region=DATA.region.mask(x > 1, blank).astype(dtype)))
    assert design.system.unrecorded.sum() == (x > 1).sum()
    assert design.system.outcome.names == build("region").system.outcome.names


def test_the_base_is_the_first_label_unless_an_order_is_declared():
    pl = pytest.importorskip("polars")
    data = pl.from_pandas(DATA.sort_values("region", ascending=False))
    for dtype, first in (pl.Categorical, "south"), (pl.Enum(["south", "west", "north"]), "west"):
        names = build(
            "region", data.with_columns(pl.col("region").cast(dtype))
        ).system.outcome.names
        assert names[1] == f"region[T.{first}]"


@pytest.mark.parametrize("label", ["North", "north ", "nörth", "north.", "nroth", "nan", "N/A"])
def test_a_doubtful_label_is_pointed_out(label):
    warned(
        alerts_of("region", DATA.assign(region=DATA.region.mask(x > 2.4, label))),
        spsel.DataWarning,
        repr(label),
    )


@pytest.mark.parametrize(
    "labels",
    [
        ("A+", "A-", "A"),
        ("NA", "EU", "AS"),
        ("type 1", "type 2", "type 12"),
        ("Gambia", "Zambia", ""),
    ],
)
def test_distinct_labels_are_not(labels):
    data = DATA.assign(region=np.array(labels)[np.arange(N) % 3])
    not_warned(alerts_of("region", data), spsel.SpselWarning, "'region'")


def test_numbers_as_dozens_of_dummies():
    labelled = DATA.age.astype("category").cat.rename_categories({64: "64 or more"})
    for values in labelled, DATA.age.astype("category"):
        warned(
            alerts_of("age", DATA.assign(age=values)), spsel.DataWarning, "'age'", 45, "categories"
        )
        assert not alerts_of("C(age)", DATA.assign(age=values))
    warned(
        alerts_of("C(age)", DATA.assign(age=age / 7)), spsel.DataWarning, "'age'", 45, "categories"
    )


@pytest.mark.parametrize("code", [-1, -9, -99, 99, 998, 999.9, 9999999, -(2**31), 32767, 8.99e307])
def test_a_code_for_missing_in_a_regressor(code):
    coded = np.where(np.arange(N) < 3, code, age)
    assert missing_codes(coded) == [code]
    if code < 1e100:
        warned(alerts_of("age", DATA.assign(age=coded)), spsel.DataWarning, "'age'", code, "3 rows")


def test_codes_that_are_several_or_handled_or_unused():
    assert missing_codes(np.r_[age, -9, -8, -8, -7, 98, 99, 99]) == [-9, -8, -7, 98, 99]
    assert missing_codes(np.r_[0, np.round(np.exp(10 + x)), -9, -9, -9]) == [-9]
    assert not alerts_of("ifelse(age == -9, 40, age)", DATA.assign(age=np.where(x > 1, -9, age)))
    data = DATA.assign(age=np.where(s, age, -9))
    assert build_design("sample", "s ~ z", "y ~ age", data).alerts == ()


@given(st.sampled_from([-99, -9, -1, 9, 99, 999]), st.integers(2, 200), st.integers(1, 50))
def test_a_value_among_its_neighbours_is_no_code(end, length, repeats):
    values = end - np.sign(end) * np.arange(length, dtype=float)
    assert missing_codes(np.r_[values, [end] * repeats]) == []


def test_an_outcome_with_two_values():
    warned(
        alerts_of(data=DATA.assign(y=1 + (noise > 0))),
        spsel.SpecificationWarning,
        "two values",
        1,
        2,
    )
