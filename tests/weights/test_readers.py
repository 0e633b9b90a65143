import gzip
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from issued import warns
from scipy import io, sparse

from spsel._utils.exceptions import DataWarning, InputError, WeightsWarning
from spsel.io import tables
from spsel.io.tables import read_table
from spsel.weights.weights import Weights

pytestmark = pytest.mark.filterwarnings("error::spsel._utils.exceptions.SpselWarning")

TABLE = "id,año,log wage,town\n01,2001,1.5,Zürich\n02,2001,,Köln\n03,2002,-1234.25,São Paulo\n"
EXPECTED = {
    "id": ["01", "02", "03"],
    "año": [2001, 2001, 2002],
    "log wage": [1.5, np.nan, -1234.25],
    "town": ["Zürich", "Köln", "São Paulo"],
}
EDGES = "focal,neighbor,weight\nZürich,Köln,0.5\nKöln,Zürich,1.25\nKöln,Bern,2\n"


def european(text):
    return text.replace(",", ";").replace(".", ",")


FORMS = {
    "plain": str.encode,
    "mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace(",", "\t").encode("utf-16"),
    "unmarked utf-16": lambda text: text.encode("utf-16-be"),
    "windows lines": lambda text: text.replace("\n", "\r\n").encode(),
    "decimal commas": lambda text: european(text).encode(),
    "title": lambda text: ("Survey, first wave, of 2001, draft, v2\n\n" + text).encode(),
    "padded title": lambda text: european("Survey,,\n,,\n" + text).encode(),
    "blank rows": lambda text: text.replace("\n", "\n\n,,\n").encode(),
    "padding": lambda text: text.replace(",", " , ").replace("\n", "  \n ").encode(),
    "trailing delimiter": lambda text: text.replace("\n", ",\n").encode(),
    "stata missing": lambda text: text.replace(",,", ",.,").encode(),
    "r missing": lambda text: european(text.replace(",,", ",NA,")).encode(),
    "no-break spaces": lambda text: text.replace(" ", "\u00a0").encode(),
    "split accents": lambda text: text.replace("ü", "u\u0308").replace("ñ", "n\u0303").encode(),
}


def check_table(path, **options):
    table = read_table(path, labels=["id"], expected=["id", "town"], **options)
    pd.testing.assert_frame_equal(table, pd.DataFrame(EXPECTED), check_dtype=False)


def links(path, **options):
    w = Weights.read(path, normalize=None, **options)
    entries, ids = w.matrix.tocoo(), range(w.n) if w.ids is None else w.ids
    pairs = zip(entries.row, entries.col, entries.data, strict=True)
    return {(str(ids[i]), str(ids[j])): value for i, j, value in pairs}


@pytest.mark.parametrize("form", FORMS)
def test_text_files_read_alike(form, write):
    check_table(write(FORMS[form](TABLE)))
    assert links(write(FORMS[form](EDGES))) == {
        ("Zürich", "Köln"): 0.5,
        ("Köln", "Zürich"): 1.25,
        ("Köln", "Bern"): 2,
    }


def test_a_code_page_is_named_or_given(write):
    path = write(TABLE.encode("cp1252"))
    with warns(DataWarning, "UTF-8", "cp1252"):
        check_table(path)
    check_table(path, encoding="cp1252")


def test_compressed_text(write):
    check_table(write(gzip.compress(TABLE.encode()), "file.csv.gz"))


def test_excel_finds_its_sheet_and_header(tmp_path):
    pytest.importorskip("openpyxl")
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"a": [1.234], "b": ["0,5"]}).to_excel(book, sheet_name="other", index=False)
        pd.DataFrame(EXPECTED).to_excel(
            book, sheet_name="data", index=False, startrow=2, startcol=1
        )
        book.sheets["data"]["A1"] = "A title"
    check_table(path)
    assert read_table(path, sheet="other", decimal=",").iloc[0].tolist() == [1.234, 0.5]
    with pytest.raises(InputError, match="'other', 'data'"):
        read_table(path)


@given(
    arrays(float, (5, 5), elements=st.just(0.0) | st.floats(1e-3, 1e3)), st.permutations(range(5))
)
def test_weights_survive_a_round_trip(tmp_path_factory, matrix, order):
    folder = tmp_path_factory.mktemp("weights")
    np.fill_diagonal(matrix, 0)
    matrix[0, 1] = matrix[1, 0] = 0.5
    expected = {(str(i), str(j)): matrix[i, j] for i, j in np.argwhere(matrix)}
    rows = "".join(f"{i} {j} {value}\n" for (i, j), value in expected.items())
    (folder / "w.gwt").write_text("0 5 layer id\n" + rows)
    (folder / "edges.txt").write_text("from to weight\n" + rows)
    pd.DataFrame(matrix).iloc[order].to_csv(folder / "square.csv")
    np.savetxt(folder / "bare.txt", matrix)
    io.mmwrite(folder / "w.mtx", sparse.coo_array(matrix))
    sparse.save_npz(folder / "sparse.npz", sparse.csr_array(matrix))
    np.savez(folder / "dense.npz", w=matrix[np.ix_(order, order)], ids=order)
    for path in folder.iterdir():
        assert links(path, binary=False) == expected, path.name


@pytest.mark.parametrize(
    ("text", "a", "b"),
    [("1,2\n2,1\n", "1", "2"), ("NA ZA\nZA NA\n", "NA", "ZA"), ("x,y\n7,8\n8,7\n", "7", "8")],
)
def test_edge_lists_without_the_usual_header(text, a, b, write):
    assert links(write(text)) == {(a, b): 1, (b, a): 1}


def test_edge_list_columns_are_not_guessed(write):
    path = write("focal,neighbor,km,wave\n1,2,30,1\n2,1,30,1\n1,3,5,2\n")
    with warns(WeightsWarning, "ignored", re.compile("(?<!', )'km'(?!, ')")):
        w = Weights.read(path, time="wave", normalize=None)
    assert w.at(2).matrix.toarray()[0].tolist() == [0, 0, 1]
    with pytest.raises(InputError, match="needs the columns focal and neighbor"):
        Weights.read(write("a,b,km\n1,2,30\n2,1,30\n"))


def test_gal_and_gwt_agree_with_libpysal():
    libpysal = pytest.importorskip("libpysal")
    folder = Path(libpysal.examples.__file__).parent
    paths = [*folder.rglob("*.gal"), *folder.rglob("*.gwt")]
    assert len(paths) > 10
    for path in paths:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            file = libpysal.io.open(str(path))
            theirs, ours = file.read(), links(path)
            file.close()
        expected = {
            (str(i), str(j)): value
            for i in theirs.neighbors
            for j, value in theirs[i].items()
            if value and i != j
        }
        assert ours == expected, path.name


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("w.gal", "3\n1 1\n2\n2 1\n1\n", "announces 3 units but lists 2"),
        ("w.gal", "2\n1 2\n2\n2 1\n1\n", "Line 2 of w.gal gives unit 1 2 neighbours"),
        ("w.gal", "2\n1 1\n9\n2 1\n1\n", "no entry of their own: '9'"),
        ("w.gwt", "1 2 0.5\n2 1 0.5\n", "must start with the number of units"),
        ("w.gwt", "2\n1 2 0.5\n2 1\n", "Line 3"),
        ("w.mtx", "%%MatrixMarket matrix coordinate real general\n2 2 1\n1 2 1,5\n", "commas"),
        ("w.mtx", "%%MatrixMarket matrix array real general\n90000 90000\n", "8,100,000,000 links"),
    ],
)
def test_bad_weight_files(name, text, message, write):
    with pytest.raises(InputError, match=message):
        Weights.read(write(text, name))


def test_npz_files_load_no_pickle(tmp_path):
    np.savez(tmp_path / "w.npz", w=np.array([[0, 1], [1, 0]], dtype=object))
    with pytest.raises(InputError, match="allow_pickle=False"):
        Weights.read(tmp_path / "w.npz")


SQUARE = {("30", "10"): 1, ("30", "20"): 2, ("10", "30"): 3, ("20", "10"): 0.5}


@pytest.mark.parametrize(
    "text",
    [
        "3\n30 0 1 2\n10 3 0 0\n20 0 .5 0\n",  # Stata's spmatrix export
        '"","V1","V2","V3"\n"30",0,1,2\n"10",3,0,0\n"20",0,0.5,0\n',  # R's write.csv
        '"","X10","X20","X30"\n"30",1,2,0\n"10",0,0,3\n"20",0.5,0,0\n',  # of a data frame
        '"30" "10" "20"\n"30" 0 1 2\n"10" 3 0 0\n"20" 0 0.5 0\n',  # R's write.table
        "id;30;10;20\n30;;1;2\n10;3;;0\n20;0;0,5;\n",  # a spreadsheet with a blank diagonal
        "30,10,20\n0,1,2\n3,0,0\n0,0.5,0\n",
    ],
)
def test_matrices_as_other_programs_write_them(text, write):
    assert links(write(text)) == SQUARE


@pytest.mark.parametrize("header", ["", "V1,V2,V3,V4,V5\n"])
@pytest.mark.parametrize("diagonal", ["0", "", "NA"])
def test_a_matrix_without_ids_has_none(header, diagonal, write):
    cells = np.add.outer(range(5), range(5))
    text = "\n".join(",".join(row) for row in np.where(np.eye(5), diagonal, cells.astype(str)))
    w = Weights.read(write(header + text), normalize=None)
    assert w.ids is None
    np.testing.assert_array_equal(w.matrix.toarray(), cells * (1 - np.eye(5)))


def test_a_matrix_with_a_row_of_totals_is_refused(write):
    rows = [f"{name},1,1,1,1" for name in ["a", "b", "c", "d", "Total"]]
    with pytest.raises(InputError, match="a matrix must be square"):
        Weights.read(write("\n".join([",a,b,c,d", *rows])))


def test_distances_in_a_gwt_file_are_questioned(write):
    path = write("0 3 layer id\na b 0\nb a 0\na c 12.5\nc a 12.5\n", "w.gwt")
    with warns(WeightsWarning, "GeoDa", "distances"):
        assert links(path) == {("a", "c"): 12.5, ("c", "a"): 12.5}
    assert links(path, binary=True) == dict.fromkeys(map(tuple, ["ab", "ba", "ac", "ca"]), 1)
    assert links(write("3\na b .25\na c .75\nb a 1\n", "w.gwt"))["a", "c"] == 0.75


@given(st.lists(st.text("aé0_-", max_size=4), min_size=4, max_size=4, unique=True), st.randoms())
def test_ids_survive_a_round_trip(tmp_path_factory, endings, random):
    folder, ids = tmp_path_factory.mktemp("ids"), [f"u{ending}" for ending in endings]
    pairs = [(ids[i], ids[j]) for i, j in [(0, 1), (1, 0), (1, 2), (2, 0), (3, 2)]]
    random.shuffle(pairs)
    random.shuffle(ids)
    lists = {unit: [b for a, b in pairs if a == unit] for unit in ids}
    entries = "".join(f"{unit} {len(to)}\n{' '.join(to)}\n" for unit, to in lists.items())
    (folder / "w.gal").write_text("4\n" + entries, "utf-8")
    edges = pd.DataFrame(pairs, columns=["focal", "neighbor"])
    edges.to_csv(folder / "edges.csv", encoding="utf-16")
    edges.to_stata(folder / "edges.dta", version=118, write_index=False)
    for path in folder.iterdir():
        assert links(path) == dict.fromkeys(pairs, 1), path.name


LISTS = {
    "spaces": lambda unit, near: " ".join([unit, *near]),
    "counts": lambda unit, near: "\t".join([unit, str(len(near)), *near]),
    "colons": lambda unit, near: f"{unit}: {', '.join(near)}",
    "padded": lambda unit, near: ",".join([unit, *near, *["NA"] * (4 - len(near))]),
    "one cell": lambda unit, near: f'{unit},"[{", ".join(near)}]"',
    "with itself": lambda unit, near: ";".join([unit, unit, *near]),
}


@pytest.mark.parametrize("layout", LISTS)
@pytest.mark.parametrize("spell", [str, "{:05d}".format, "u{}".format])
def test_neighbour_lists(layout, spell, write):
    near = {1: [2, 3], 2: [1], 3: [1, 4, 5, 6], 4: [3], 5: [3, 6], 6: [3, 5], 7: []}
    near = {spell(unit): list(map(spell, each)) for unit, each in near.items()}
    path = write("\n".join(LISTS[layout](*entry) for entry in near.items()), "w.txt")
    assert links(path) == {(unit, j): 1 for unit, each in near.items() for j in each}
    assert Weights.read(path).n == 7


def test_three_numbers_a_line_may_be_two_neighbours(write):
    text = "".join(f"{i} {(i + 1) % 9} {(i - 1) % 9}\n" for i in range(9))
    ring = {(str(i), str((i + step) % 9)): 1 for i in range(9) for step in (1, -1)}
    with warns(WeightsWarning, "neighbour list", "header"):
        assert links(write(text)) == ring
    assert links(write("id first second\n" + text)) == ring
    assert links(write("focal neighbor weight\n" + text), symmetrize=False)["3", "4"] == 2


@pytest.mark.parametrize(
    "text",
    [
        '"A, X"\t01\t"A, X"\t01\n\t\t"B, X"\t02\n"B, X"\t02\t"A, X"\t01\n\t\t"B, X"\t02\n',
        "County Name|County GEOID|Neighbor Name|Neighbor GEOID\nA|01|A|01\nA|01|B|02\n"
        "B|02|A|01\nB|02|B|02\n",
    ],
)
def test_census_adjacency(text, write):
    assert links(write(text, "w.txt")) == {("01", "02"): 1, ("02", "01"): 1}


def test_matrix_market_numbers_are_read_whole(write):
    head = "%%MatrixMarket matrix coordinate real general\n2 2 2\n2 1 3\n1 2 "
    w = Weights.read(write(head + "2.5d-1\n", "w.mtx"), normalize=None)
    np.testing.assert_array_equal(w.matrix.toarray(), [[0, 0.25], [3, 0]])
    with pytest.raises(InputError, match="'1/4', which is not a number"):
        Weights.read(write(head + "1/4\n", "w.mtx"))


def test_ids_name_the_numbered_units_of_a_gal_file(write):
    path = write("3\n3 1\n1\n1 2\n2 3\n2 1\n1\n", "w.gal")
    assert set(links(path, ids=list("abc"))) == set(map(tuple, ["ab", "ba", "ac", "ca"]))
    assert Weights.read(path, ids=[1, 2, 3, 9]).summary()["isolates"] == 1
    with warns(WeightsWarning, "ids=", "order", "match_by="):
        Weights.read(path, ids=[2, 1, 3])


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("w.gal", "2\nOhio 1\nNew York\nNew York 1\nOhio\n", "hold spaces .line 4"),
        ("w.gwt", "2\nOhio New York 1\nNew York Ohio 1\n", "hold spaces .line 2"),
        ("w.gwt", "3\n1 2 1\n2 1 1\n2 3 1\n3 22 1\n", "names '22' only once"),
    ],
)
def test_a_bad_id_is_named_as_the_cause(name, text, cause, write):
    with pytest.raises(InputError, match=cause):
        Weights.read(write(text, name))


def test_packed_files_are_measured_unpacked(tmp_path, monkeypatch):
    pytest.importorskip("pyarrow")
    np.savez_compressed(tmp_path / "w.npz", np.zeros((600, 600)))
    pd.DataFrame({"a": np.zeros(101)}).to_parquet(tmp_path / "f.parquet")
    monkeypatch.setattr(tables, "MAX_BYTES", 10**6)
    monkeypatch.setattr(tables, "MAX_PARQUET_CELLS", 100)
    with pytest.raises(InputError, match="holds at least 2 MB"):
        Weights.read(tmp_path / "w.npz")
    with pytest.raises(InputError, match="101 rows of 1 columns, and the limit is 100 cells"):
        read_table(tmp_path / "f.parquet")
