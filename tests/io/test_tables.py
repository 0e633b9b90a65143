"""Data tables from text, Excel and Stata files."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from issued import warns

from spsel._utils.exceptions import DataWarning, InputError
from spsel.io import tables
from spsel.io.tables import read_table

pytestmark = pytest.mark.filterwarnings("error::spsel._utils.exceptions.SpselWarning")


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("a;b\n1,234;1\n", {}, 1.234),
        ("a;b\n1.234;0,5\n", {}, 1234),
        ("a;b\n1.234;0.5\n", {}, 1.234),
        ("a;b\n1.234;1\n", {"decimal": "."}, 1.234),
        ("a;b\n1.234,5;1\n", {}, 1234.5),
        ('a,b\n"1,234",0.5\n', {}, 1234),
        ('"a" "b"\n"1" 2.5 3\n"2" 4 5\n', {}, 2.5),
        ("a,b\n.a,1\n2,1\n", {}, np.nan),
    ],
)
def test_numbers(text, options, expected, write):
    np.testing.assert_equal(read_table(write(text), **options)["a"][0], expected)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("f.csv", "a;b\n1.234;1\n", "1.234, where the mark may set off decimals or thousands"),
        ("f.csv", 'a,b\n1.234,"1,2"\n', "decimals or thousands"),
        ("f.csv", "a,b\n1,2,5\n3,4\n5,6\n7,8\n", "more fields than its header: '1', '2', '5'"),
        ("f.csv", "a,b\n" + "1,2\n" * 200 + "1,2,3,4,5\n", "line 202"),
        ("f.csv", "é,ü\nñ,".encode() + b"\xe9\n", "mostly UTF-8, but line 2"),
        ("f.csv", "\n\n", "is empty"),
        ("f.rds", b"\x1f\x8b\x08\x00\xff\xfe" + bytes(range(200)), "is not text"),
        ("f.dta", "a,b\n1,2\n", "Cannot read f.dta"),
    ],
)
def test_bad_tables(name, content, message, write):
    with pytest.raises(InputError, match=message):
        read_table(write(content, name))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("text", ["a,b\n€5,±2\n", "id,age\n0,≤25\n1,≥65\n2,26–64\n"])
def test_unicode_is_read_however_little_it_looks_like_prose(text, encoding, write):
    assert tables.read_text(write(text.encode(encoding)), None) == text


@pytest.mark.parametrize("town", ["Zürich", "Logroño", "São Paulo", "Sète", "Tromsø"])
def test_a_few_accents_are_read_as_windows_1252(town, write):
    text = f"id,wage,town\n1,10.5,{town}\n2,9.25,Bern\n3,11.0,Paris\n"
    with warns(DataWarning, "UTF-8", "cp1252"):
        assert read_table(write(text.encode("cp1252")))["town"][0] == town


def test_a_file_too_large_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(tables.MAX_BYTES + 1)
    with pytest.raises(InputError, match="limit for its format is 1,000 MB"):
        read_table(tmp_path / "huge.csv")


def test_stata_labels_stay_numbers(tmp_path):
    frame = pd.DataFrame({"union": np.int8([0, 1]), "name": ["", "x"]})
    frame.to_stata(tmp_path / "f.dta", value_labels={"union": {0: "out", 1: "member"}})
    table = read_table(tmp_path / "f.dta")
    assert table["union"].tolist() == [0, 1]
    assert table["name"].isna().tolist() == [True, False]


@given(
    arrays(
        float, (4, 2), elements=st.floats(allow_infinity=False, allow_nan=False) | st.just(np.nan)
    ),
    st.sampled_from([(",", "."), ("\t", "."), (";", ","), ("|", ".")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_numbers_survive_a_round_trip(tmp_path_factory, values, marks, encoding):
    path = tmp_path_factory.mktemp("table") / "f.csv"
    frame = pd.DataFrame(values, columns=["é", "b c"]).assign(row=range(4), one=1)
    frame.to_csv(path, index=False, sep=marks[0], decimal=marks[1], encoding=encoding)
    np.testing.assert_array_equal(read_table(path)[["é", "b c"]], values)


@pytest.mark.quick  # pandas 2 and 3 read dates differently
def test_stata_years_are_numbers_and_days_are_dates(tmp_path):
    days = pd.to_datetime(["2001-01-01", "2002-01-01"])
    frame = pd.DataFrame({"year": days, "day": days})
    frame.to_stata(tmp_path / "f.dta", convert_dates={"year": "ty", "day": "td"})
    table = read_table(tmp_path / "f.dta")
    assert (table["year"].tolist(), table["day"].tolist()) == ([2001, 2002], list(days))


def test_stata_years_with_gaps_are_numbers(tmp_path):
    frame = pd.DataFrame({"year": pd.to_datetime(["2001-01-01", None]), "note": ["", ""]})
    frame.to_stata(tmp_path / "f.dta", convert_dates={"year": "ty"})
    table = read_table(tmp_path / "f.dta")
    np.testing.assert_array_equal(table["year"], [2001, np.nan])
    assert table["note"].isna().all()


def test_a_wide_table_is_read(write):
    header = ",".join(f"a_rather_long_name_{i}" for i in range(8000))
    path = write(header + "\n" + "\n".join([",".join(map(str, range(8000)))] * 2))
    table = read_table(path, needed="a_rather_long_name_7999".__eq__)
    assert table.shape == (2, 8000)
    assert table.iloc[:, -1].tolist() == [7999, 7999]


def test_a_table_too_wide_is_refused(write):
    with pytest.raises(InputError, match="60,001 columns, and the limit is 50,000"):
        read_table(write("1," * 60_000))


def test_parquet_with_a_type_that_only_polars_has(tmp_path):
    pl = pytest.importorskip("polars")
    table = pl.DataFrame({"x": [0.5, 1.5], "k": pl.Series([1, 2**100], dtype=pl.Int128)})
    table.write_parquet(tmp_path / "wide.parquet")
    assert read_table(tmp_path / "wide.parquet").to_dict("list") == {
        "x": [0.5, 1.5],
        "k": [1, 2**100],
    }
