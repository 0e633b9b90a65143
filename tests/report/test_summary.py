"""Summaries, Wald tests, comparisons and exports."""

import csv
import io
import json
import re
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pytest
import results_cases as cases
from hypothesis import given
from hypothesis import strategies as st

import spsel
from spsel import InputError
from spsel.report.typesetting import NEEDS_T1, Table, number

DATA = cases.panel()[0]
NASTY = "=<b>R&D</b> 5% $x_1^2$ #{~}\\"


@pytest.fixture(scope="module")
def nasty():
    """A fit with markup in the name of a column, and in a warning."""
    name = NASTY.rstrip("\\")
    fitted = cases.model(
        spatial=False, outcome=f"y ~ `{name}`", data=DATA.assign(**{name: DATA["x"]})
    )
    return cases.results(fitted, alerts=(spsel.DataWarning(NASTY),))


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = set(), []
        self.feed(html)
        self.close()

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text.append(data)


def row(text, term, section=""):
    lines = text[text.index(section) :].splitlines()
    return next(line.split()[1:] for line in lines if line.split()[:1] == [term])


@pytest.mark.parametrize(
    ("kind", "spatial", "method", "title"),
    [
        ("sample", True, "twostep", "Sample selection model: spatial two-step (Ding-Egger)"),
        ("treatment", False, "twostep", "Treatment selection model: two-step (Wooldridge)"),
        ("sample", False, "ml", "Sample selection model: maximum likelihood"),
        (
            "sample",
            True,
            "nlls",
            "Sample selection model: least squares, not corrected for selection",
        ),
        ("treatment", True, "bayes", "Treatment selection model: Bayesian, spatial errors"),
        ("probit", True, "twostep", "Probit model: pooled posterior means, spatial errors"),
        ("probit", False, "twostep", "Probit model: maximum likelihood"),
    ],
)
def test_the_title_names_the_estimator(kind, spatial, method, title):
    assert repr(cases.results(cases.model(kind, spatial), method)).splitlines()[0] == title


@pytest.mark.quick
def test_the_summary_shows_the_estimates_and_counts(fit):
    text = str(fit.summary(alpha=0.1))
    expected = fit.tidy(0.1).set_index(["block", "term"]).loc["outcome", "s"]
    value, error, z, _, lower, upper = row(text, "s", "Outcome equation")
    np.testing.assert_allclose(
        np.array([value, error, lower, upper], float), expected.iloc[[0, 1, 4, 5]], atol=5e-5
    )
    assert float(z) == pytest.approx(expected["estimate"] / expected["std_error"], abs=0.005)
    treated = DATA["s"].sum()
    for part in (f"80 ({treated} treated, {80 - treated} not)", "30 units, 3 periods, unbalanced"):
        assert part in text
    assert all(
        part in text for part in ("[5%", "95%]", "Murphy-Topel", str(fit.test_no_selection()))
    )
    assert len(row(text, "sigma")) == 4  # no z test at the edge of its range


@pytest.mark.parametrize(
    ("outcome", "first"),
    [
        ("y ~ size + sector + x", ["s", "Intercept", "size"]),
        ("y ~ size + x + x:s + s", ["s", "x:s", "Intercept"]),
        ("y ~ size + I(s * x) + s", ["s", "I(s * x)", "Intercept"]),
        ("y ~ kind + `s per head` + I(kind == 's'):x", ["s", "Intercept"]),
    ],
)
def test_the_treatment_comes_first_in_its_block(outcome, first):
    data = DATA.assign(kind=np.where(DATA["d"], "s", "a"), **{"s per head": DATA["size"] ** 2})
    res = cases.results(cases.model(spatial=False, outcome=outcome, data=data))
    shown = [row[0] for row in dict(res.summary().sections)["Outcome equation"]]
    terms = list(res.params["outcome"].index)
    assert terms[0] == "Intercept"
    assert shown == first + [term for term in terms if term not in first]


@given(
    st.lists(st.text("ab_.", min_size=1, max_size=90), min_size=1, max_size=20),
    st.sampled_from(["{}", "log({})", "`a {}-b`", 'Q("a {}")']),
    st.sampled_from(["+", " + "]),
)
def test_a_formula_never_wraps_within_a_name(names, spelling, plus):
    terms = [spelling.format(name) for name in names]
    text = Table("", ["", "coef"], [], [f"Outcome:      y ~ {plus.join(terms)}"]).as_text()
    lines = text[text.index("~") + 1 : text.index("\n--")].splitlines()
    assert [term.strip() for line in lines for term in line.split("+") if term.strip()] == terms
    assert max(map(len, terms)) > 70 or max(map(len, text.splitlines())) <= 78


@pytest.mark.parametrize(
    ("details", "settings", "words"),
    [
        ({"rho_from": "mean"}, {"rho_from": "auto"}, "is from the mean."),
        ({}, {"rho_from": "residuals"}, "is from the residuals."),
        ({"rho_from": "residuals", "rho_from_reason": "bound"}, {}, "residuals, as the mean's"),
        ({"rho_from": "residuals", "rho_from_reason": "weak"}, {}, "barely identifies"),
        ({"rho_from": "residuals", "rho_from_reason": "disagreement"}, {}, "disagrees"),
        ({"rho_from": "residuals", "rho_from_reason": "local"}, {}, "local means"),
        (
            {"rho_mean_weight": 0.25, "rho_outcome_mean": 0.4},
            {"rho_from": "auto"},
            "weight of 25% on the mean's",
        ),
        ({"rho_from": "mean and residuals"}, {}, "both the regressors' effects and the errors"),
        ({"projected": ["unit_cov"]}, {}, "without a standard error: unit_cov"),
        ({}, {"means": "local"}, "Unit means: local"),
    ],
)
def test_the_summary_says_what_spreads_and_where_rho_came_from(fit, details, settings, words):
    res = cases.results(cases.model(), details=details, settings=settings)
    assert words in " ".join(repr(res).split()) and words not in " ".join(repr(fit).split())


def test_a_posterior_shows_its_diagnostics():
    res = cases.results(cases.model(), "bayes")
    table = res.diagnostics.assign(ess=74721.0, ess_tail=812.7, r_hat=1.001, r_hat_rank=1.004)
    text = repr(cases.results(cases.model(), "bayes", diagnostics=table))
    assert row(text, "tau")[2:4] == ["812", "1.004"]
    assert "2 chains of 6 draws, smallest ESS 812, largest R-hat 1.004" in text
    older = table.drop(columns=["ess_tail", "r_hat_rank"])
    text = repr(cases.results(cases.model(), "bayes", diagnostics=older))
    assert row(text, "tau")[2:4] == ["74721", "1.001"] and "for the mean only" in text


def test_a_fit_without_draws_has_the_same_diagnostic_columns(fit):
    assert list(fit.diagnostics) == list(cases.results(cases.model(), "bayes").diagnostics)


def test_a_failed_fit_says_so_everywhere(fit):
    alerts = spsel.ConvergenceWarning("It stalled."), spsel.BoundaryWarning("At the edge.")
    res = cases.results(cases.model(), cov=fit.cov_params().to_numpy() * np.nan, alerts=alerts)
    assert not res.converged and not json.loads(res.to_json())["converged"]
    for text in (repr(res), res._repr_html_(), res.to_latex()):
        assert (
            "NOT CONVERGED" in text and "It stalled." in text and "no valid standard error" in text
        )
    table = str(spsel.compare({"good": fit, "bad": res}))
    assert "NOT CONVERGED: bad." in table and "bad: an estimate is at" in table
    with pytest.raises(InputError, match="no valid covariance for tau"):
        res.test_no_selection()


def test_compare_lines_up_fits_with_different_terms(fit):
    baseline = cases.results(cases.model(), "nlls")
    table = spsel.compare([baseline, fit], decimals=2)
    assert table.header == ["", "nlls", "twostep"]
    cells = {section: np.char.strip(rows).tolist() for section, rows in table.sections}
    assert cells["Errors"] == [
        ["tau", "", "0.50***"],
        ["", "", f"({fit.bse['error', 'tau']:.2f})"],
        ["sigma", "", "1.20"],
        ["", "", f"({fit.bse['error', 'sigma']:.2f})"],
    ]
    assert cells["Spatial dependence"][0] == ["rho_outcome", "0.70***", "-0.40***"]
    text = str(spsel.compare([fit, fit], blocks="outcome", stars=False))
    assert "(2) twostep" in text and "Selection" not in text and "*" not in text.replace(" ** ", "")


@pytest.mark.parametrize(
    "options", [{"results": []}, {"results": [1]}, {"blocks": "wage"}, {"decimals": -1}]
)
def test_compare_refuses(fit, options):
    with pytest.raises(InputError):
        spsel.compare(**{"results": [fit], **options})


def test_names_stay_text_in_html(nasty):
    for table in (nasty, spsel.compare({NASTY: nasty}, title=NASTY)):
        page = Page(table._repr_html_())
        assert "b" not in page.tags and NASTY.rstrip("\\") in page.text
        assert any(NASTY in text for text in page.text)


def test_names_stay_text_in_latex(nasty):
    escaped = (
        r"=\textless{}b\textgreater{}R\&D\textless{}/b\textgreater{} 5\% "
        r"\$x\_1\textasciicircum{}2\$ \#\{\textasciitilde{}\}"
    )
    assert f"\n{escaped} & " in nasty.to_latex()
    latex = spsel.compare({NASTY: nasty}, title=NASTY).as_latex()
    assert rf"\caption{{{escaped}\textbackslash{{}}}}" in latex
    assert rf" & {escaped}\textbackslash{{}} \\" in latex


def test_signs_and_greek_letters_become_latex():
    latex = Table("", ["", "b"], [("", [["Δ CO₂ ≥ 5--9", "1"]])]).as_latex()
    assert r"\ensuremath{\Delta} CO\textsubscript{2} \ensuremath{\geq} 5-{}-9 & 1" in latex


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
@pytest.mark.parametrize("leave_out", [set(), NEEDS_T1], ids=["T1", "OT1"])
def test_any_character_compiles(tmp_path, leave_out):
    codes = [*range(0x500), *range(0x1E00, 0x2300), 0x4E2D, 0xFB01, 0xFEFF, 0x1F600]
    names = [name for name in map(chr, codes) if name not in leave_out]
    tables = [
        Table(name, ["", name], [(name, [[name, "1"]])], [name]).as_latex() + r"\clearpage"
        for name in ("".join(names[j : j + 40]) for j in range(0, len(names), 40))
    ]
    start = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "t.tex").write_text("\n".join([start, *tables, r"\end{document}"]), "utf-8")
    command = ["pdflatex", "-draftmode", "-interaction=nonstopmode", "t.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True)
    assert done.returncode == 0, re.findall(rb"\n!.*", done.stdout)
    assert b"Missing character" not in (tmp_path / "t.log").read_bytes()


@given(st.text("ab \n\\&%$#_{}~^<>[]*-'\"", max_size=12))
def test_no_name_changes_a_tables_structure(name):
    def structure(name):
        table = Table("t" + name, ["", name], [("h" + name, [[name, "1"]])], [name], [name])
        harmless = r"\\rlap\{\$\^\{[* ]+\}\$\}|\$-\$|\\text[a-z]+\{\}|\{[]\[*]\}|\\[&%$#_{}]"
        harmless += r"""|\\texttt\{\\symbol\{34\}\}|(?<=[-'])\{\}"""
        latex = re.sub(harmless, "", table.as_latex())
        return re.findall(r"\\[a-z]+|[\n\\&%$#_{}~^\[\]]", latex), Page(table.as_html()).tags

    assert structure(name) == structure("a")


@pytest.mark.parametrize(
    ("value", "text"),
    [(0, "0.0000"), (-1.23456, "-1.2346"), (3e-7, "3.00e-07"), (2e9, "2.00e+09"), (np.nan, "n/a")],
)
def test_numbers_keep_their_digits(value, text):
    assert number(value) == text


def test_csv_holds_every_digit_and_no_spreadsheet_formula(fit, nasty, tmp_path):
    fit.to_csv(tmp_path / "fit.csv")
    header, *lines = csv.reader((tmp_path / "fit.csv").read_text().splitlines())
    assert header == list(fit.tidy())
    assert [[*line[:2], *map(float, line[2:])] for line in lines] == fit.tidy().to_numpy().tolist()
    terms = [line["term"] for line in csv.DictReader(io.StringIO(nasty.to_csv()))]
    assert "'" + NASTY.rstrip("\\") in terms


def test_json_is_standard():
    res = cases.results(cases.model(), "bayes", details={"gap": np.nan, "grid": [np.inf, 1.0]})
    content = json.loads(res.to_json(), parse_constant=pytest.fail)
    assert content["details"] == {"gap": None, "grid": [None, 1.0]}
    assert [line["estimate"] for line in content["params"]] == res.params.tolist()
    assert [line["ess"] for line in content["diagnostics"]] == res.diagnostics["ess"].tolist()
    assert content["cov"] == res.cov_params().to_numpy().tolist()


def test_results_cannot_be_changed_through_their_tables():
    res = cases.results(cases.model(), "bayes")
    before = res.to_json()
    for table in (res.params, res.cov_params(), res.draws, res.diagnostics):
        table.iloc[0] = 99.0
    res.settings["seed"] = 1
    assert res.to_json() == before
