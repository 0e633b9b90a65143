"""The table and the figure of a paper: which rows, which names, and what may stand beside fits."""

from dataclasses import replace

import numpy as np
import pytest
from twostep_cases import two_regimes

import spsel

pytestmark = pytest.mark.filterwarnings("ignore::spsel.IdentificationWarning")

DATA = two_regimes().eval("area = g % 3").eval("T = s")


def model(outcome="y ~ x", selection="s ~ x + z"):
    return spsel.TreatmentSelection(selection, outcome, DATA)


def foot(table):
    return {name: cells for name, *cells in table.sections[-1][1]}


def test_a_table_keeps_drops_and_renames():
    table = spsel.compare([model().fit()], drop="Intercept", labels={"x": "Size"}).as_text()
    assert "Size" in table and "Intercept" not in table


def test_a_table_names_the_dummies_that_it_leaves_out_and_nothing_else():
    data = two_regimes().eval("area = g % 3")
    res = spsel.SampleSelection("s ~ poly(x, 2) + z + C(area)", "y ~ x + C(area)", data).fit()
    foot = dict(spsel.compare([res], keep="^x$").sections[-1][1])
    assert {row: x for row, x in foot.items() if "dummies" in row} == {"C(area) dummies": "yes"}


def test_a_table_keeps_the_effects_that_were_asked_for_and_writes_small_numbers_out():
    data = two_regimes().eval("y = 1000 * y")
    res = spsel.TreatmentSelection("s ~ x + z", "y ~ x", data).fit(fix={"correlation": 0})
    text = spsel.compare(
        [res], blocks=["effects", "selection", "error"], keep=["z", "tau"], decimals=0
    ).as_text()
    assert "ATE" in text and "e-0" not in text and text.count("(fixed)") == 1
    assert f"({res.bse['selection', 'z']:.3f})" in text
    assert "normal shape" not in res.summary().as_text()


def test_a_variable_named_t_is_not_every_dummy_and_a_category_takes_its_label():
    res = model("y ~ x + C(area)", "T ~ x + z").fit()

    def names(keep):
        table = spsel.compare([res], blocks="outcome", keep=keep, labels={"area": "Area"})
        return [row[0] for row in table.sections[0][1][::2]]

    assert names("T") == ["T"]
    assert names("area") == ["Area: 1", "Area: 2"]
    assert names(r"T\.2") == names("C(area)[T.2]") == ["Area: 2"]


def test_the_foot_has_one_row_for_a_category_and_can_be_renamed():
    outcomes = "y ~ x | area", "y ~ x + C(area)", "y ~ 1"
    fits = [model(each).fit(cluster="g") for each in outcomes]
    names = {"area": "Area", "g": "School", "Covariance": None, "Observations": "Pupils"}
    table = spsel.compare(fits, blocks="outcome", keep="^s$", labels=names, notes="Made up.")
    rows = foot(table)
    assert list(rows)[:3] == ["Area effects", "Other controls", "Pupils"]
    assert rows["Area effects"] == ["outcome", "outcome", "no"]
    assert rows["Other controls"] == ["yes", "yes", "no"]
    assert rows["Clustered by"] == ["School"] * 3 and "Covariance" not in rows
    assert table.notes[-1] == "Made up."


def test_notes_and_a_label_stay_text():
    table = spsel.compare([model().fit()], notes=[r"5% \input{x}"])
    assert r"5\% \textbackslash{}input\{x\}" in table.as_latex()
    assert "\\caption{}\n\\label{tab:main_1}" in table.as_latex("tab:main_1")
    with pytest.raises(spsel.InputError, match="A label may hold"):
        table.as_latex(r"a}\input{x")


def test_two_stage_least_squares_stands_beside_its_fit():
    res = model("y ~ x | area").fit(cluster="g")
    iv = res.instrumental()
    table = spsel.compare({"fit": res, "IV": iv}, blocks="outcome", keep="^s$")
    values, errors = (row[2].strip("* ") for row in table.sections[0][1])
    assert (values, errors) == (f"{iv['estimate']:.3f}", f"({iv['std_error']:.3f})")
    stars = sum(abs(iv["estimate"]) / iv["std_error"] > z for z in (1.645, 1.960, 2.576))
    assert table.sections[0][1][0][2].count("*") == stars
    assert foot(table)["Excluded F"][1] == f"{iv.attrs['first_stage_f']:.1f}"
    assert foot(table)["area effects"] == ["outcome", "yes"]
    assert f"95% interval runs from {iv['lower']:.3f} to {iv['upper']:.3f}" in table.notes[-1]
    figure = spsel.plot_coefficients([res, iv], "s", labels={"s": "Treated"})
    assert list(figure.axes[0].lines[2].get_xdata()) == [iv["lower"], iv["upper"]]
    assert figure.axes[0].get_title() == "Treated"


def test_what_would_mislead_beside_a_fit_is_refused():
    res = model().fit()
    iv = res.instrumental()
    with pytest.raises(spsel.InputError, match="just as fit"):
        spsel.compare([res, 100 * iv])
    with pytest.raises(spsel.InputError, match="the same alpha"):
        spsel.plot_coefficients([res, iv], alpha=0.1)
    with pytest.raises(spsel.InputError, match="predicts nothing"):
        spsel.rank([res, iv])


@pytest.mark.parametrize("terms", [None, ("outcome", "offer")])
def test_bounds_stand_beside_a_fit(terms):
    data = DATA.eval("offer = 1 * (z > 0)")
    res = spsel.SampleSelection("s ~ x + offer", "y ~ x + offer", data).fit()
    bounds = spsel.lee_bounds("y ~ offer", data, selected="s")
    table = spsel.compare([res, bounds], blocks="outcome", keep="offer")
    assert table.sections[0][1][0][2].strip() == f"[{bounds.lower:.3f}, {bounds.upper:.3f}]"
    assert f"{{[}}$-${-bounds.lower:.3f}, " in table.as_latex()
    assert foot(table)["Selected"] == [f"{data['s'].sum():,}"] * 2
    lines = spsel.plot_coefficients([res, bounds], terms, alpha=0.1).axes[0].lines
    thin, thick = [np.asarray(x.get_xdata()) for x in lines if x.get_color() == "C1"][:2]
    expected = np.array([*bounds.conf_int(0.1), bounds.lower, bounds.upper])
    np.testing.assert_allclose(np.append(thin, thick) / thin[0], expected / expected[0])


def test_a_correlation_beyond_one_gets_no_stars():
    res = model().fit()
    estimate, place = res._estimate, res.params.index.get_loc(("error", "correlation"))

    def cell(value):
        values = np.where(np.arange(len(res.params)) == place, value, estimate.values)
        changed = spsel.Results(replace(estimate, values=values), model().design, "twostep")
        return spsel.compare([changed], keep="^correlation").sections[0][1][0][1].strip()

    assert (cell(-0.9), cell(-1.2)) == ("-0.900***", "-1.200")
