"""Every cell of the manual's table: a method fits, or its error names one that does."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import spsel
from spsel.simulate.simulation import MODELS

METHODS = ("twostep", "bayes", "ml", "nlls")
GROUPS = pd.DataFrame({"unit": range(240), "group": np.arange(240) // 4})
W = spsel.Weights.from_groups(GROUPS, "unit", "group")
NO_NETWORK = {"rho_selection": 0, "rho_outcome": 0}


def outcome(term):
    """Each row has as many terms, so that rows share their programs where they can."""
    return {"outcome": {"Intercept": 0.0, "x1": 0.7, term: 0.5}}


# By row, the options of the simulator.
ROWS = {
    "no network": NO_NETWORK,
    "a network, with `W(x)` or a lag in selection": {"dependence": ("lag", "error")}
    | outcome("W(x1)"),
    "a lag in the outcome": {"dependence": ("error", "lag")},
    "`W(s)`": {"dependence": ("lag", "error")} | outcome("W(s)"),
    '`family="probit"`': NO_NETWORK | {"family": "probit"},
    "`errors=`": NO_NETWORK | {"df": 5},
}


def cells():
    page = Path(__file__).parents[2] / "docs/choosing.md"
    if not page.exists():  # beside an installed wheel
        return
    table = re.search(r"^\| With \|.*?\n\n", page.read_text("utf-8"), re.S | re.M)[0]
    header, _, *rows = (line.strip("| ").split(" | ") for line in table.strip().splitlines())
    kinds = {f"`{model.__name__}`": kind for kind, model in MODELS.items()}
    assert [row[0] for row in rows] == list(ROWS) and header[1:] == list(kinds)
    for row, *listed in rows:
        for name, cell in zip(header[1:], listed, strict=True):
            yield row, kinds[name], cell.split(", ")


def built(row, kind):
    sim = spsel.simulate.on_weights(W, kind=kind, **ROWS[row])
    return sim.truth, sim.model(w=None) if "rho_outcome" in ROWS[row] else sim.model()


@pytest.mark.parametrize(("row", "kind", "listed"), list(cells()))
def test_any_other_method_names_a_listed_one(row, kind, listed):
    _, model = built(row, kind)
    for method in set(METHODS) - set(listed):
        with pytest.raises(spsel.InputError, match="|".join(f"['\"]{x}['\"]" for x in listed)):
            model.fit(method)


@pytest.mark.slow
@pytest.mark.parametrize(("row", "kind", "listed"), list(cells()))
def test_each_listed_method_fits_and_reports(row, kind, listed, tmp_path):
    truth, model = built(row, kind)
    for method in listed:
        short = {"chains": 1, "warmup": 50, "draws": 100} if method == "bayes" else {}
        fit = model.fit(None if method == listed[0] else method, **short)
        assert fit.method == method and fit.params.index.isin(truth.index).all()
        errors = ((fit.params - truth) / fit.bse).xs("x1", level="term").dropna()
        assert len(errors) and (method == "nlls" or errors.abs().max() < 4.5)
        fit.save(tmp_path / "fit.spsel")
        assert str(spsel.load(tmp_path / "fit.spsel", model).summary()) == str(fit.summary())
        assert np.isfinite(fit.predict(draws=20)).all(axis=None)
