"""An absorbing treatment that some units have already when the panel begins."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from sampler_variants import VARIANTS, design_of
from scipy import optimize, special, stats

import spsel
from spsel.bayes.discrepancy import Completion
from spsel.bayes.entry_law import EntryLaw
from spsel.bayes.entry_row_law import EntryRowLaw
from spsel.bayes.factors import Factors
from spsel.bayes.posterior import build_posterior
from spsel.design.entry import with_entry_rows
from spsel.families.error_laws import Noise

KEPT = {"unit": "id", "time": "t", "absorbing": True, "mundlak": False}


def panel(n_units=400, n_periods=6, unseen=2, serial=0.0, barred=0):
    """Adoption began ``unseen`` periods before the data. Each error's unit share is a half.

    Units with an odd id cannot adopt in the first ``barred`` periods.
    """
    rng = np.random.default_rng(0)
    x, z, u, v = rng.normal(size=(4, n_units, n_periods + unseen))
    a, b = rng.normal(size=(2, n_units, 1))
    for t in range(1, n_periods + unseen):
        for error in (u, v):
            error[:, t] = serial * error[:, t - 1] + np.sqrt(1 - serial**2) * error[:, t]
    unit, t = np.indices(x.shape)
    adopts = (0.4 * x + z + (a + u) / np.sqrt(2) > 1.5) & ((unit % 2 == 0) | (t >= barred))
    s = np.maximum.accumulate(1 * adopts, axis=1)
    y = x + s + (0.5 * (a + u) + 0.866 * (b + v)) / np.sqrt(2)
    columns = {"id": unit, "t": t, "x": x, "z": z, "s": s, "y": y}
    return pd.DataFrame({name: values[:, unseen:].ravel() for name, values in columns.items()})


DATA = panel()


def model(selection="s ~ x + z", outcome="y ~ x", data=DATA, **options):
    return spsel.TreatmentSelection(selection, outcome, data, **KEPT | options)


def on_grid(params, entry):
    """Return the penalised log likelihood. ``entry`` has 3 coefficients, a loading and an angle."""
    error = params["error"]
    shared = error[["unit_var_selection", "unit_cov", "unit_cov", "unit_var_outcome"]]
    shared = shared.to_numpy().reshape(2, 2)
    own = np.array([[1, error["tau"]], [error["tau"], error["sigma"] ** 2]]) - shared
    sd = np.sqrt(np.diag(own))
    points, weights = special.roots_hermitenorm(24)
    z = np.reshape(np.meshgrid(points, points), (2, -1))
    effects = np.linalg.cholesky(shared) @ z

    table = DATA.assign(Intercept=1.0)
    hazard, outcome = (
        (table[params[block].index] @ params[block]).to_numpy()[:, None]
        for block in ("selection", "outcome")
    )
    s, y, t = (table[[name]].to_numpy() for name in "syt")
    on_entry = table[["Intercept", "x", "z"]].to_numpy() @ entry[:3, None] + entry[3] * z[0]
    index = np.where(t == t.min(), on_entry, (hazard + effects[0]) / sd[0])
    r = np.where(t == t.min(), np.tanh(entry[4]), own[0, 1] / sd.prod())
    residual = (y - outcome - effects[1]) / sd[1]
    choice = special.log_ndtr((2 * s - 1) * (index + r * residual) / np.sqrt(1 - r**2))
    is_choice = DATA.groupby("id")[["s"]].shift(fill_value=0).to_numpy() == 0
    rows = is_choice * choice - residual**2 / 2 - np.log(sd[1] * np.sqrt(2 * np.pi))
    by_unit = rows.reshape(DATA["id"].nunique(), -1, z.shape[1]).sum(axis=1)
    mass = np.outer(weights, weights).ravel() / weights.sum() ** 2
    return special.logsumexp(by_unit, axis=1, b=mass).sum() - np.log1p(entry[3:] ** 2).sum()


@pytest.fixture(scope="module")
def fitted():
    return model().fit(draws=8, warmup=0)  # the default passes over the sampler's options


@pytest.mark.slow
def test_the_default_maximises_heckmans_likelihood_on_a_grid(fitted):
    assert (fitted.method, fitted.settings["pooled"]) == ("ml", False)
    start = fitted.params.drop(("error", "correlation"))
    best = optimize.minimize(lambda entry: -on_grid(start, entry), [-1, 0.3, 1, 1, 0], tol=1e-3)
    assert fitted.llf == pytest.approx(-best.fun, abs=0.01)
    steps = 1e-5 * np.eye(len(start))
    score = [(on_grid(start + h, best.x) - on_grid(start - h, best.x)) / 2e-5 for h in steps]
    cov = fitted.cov_params().loc[start.index, start.index].to_numpy()
    assert np.sqrt(score @ cov @ score) < 0.1  # standard errors

    with pytest.raises(spsel.InputError, match="does not use draws"):
        model().fit("ml", draws=8)
    with pytest.raises(spsel.InputError, match=r"not consistent.*without pooled="):
        model().fit(pooled=True)


@pytest.mark.slow
def test_a_first_row_has_no_hazard_in_any_table_and_a_saved_fit_agrees(fitted, tmp_path):
    has_hazard = (DATA.groupby("id")["s"].shift() == 0).to_numpy()
    fitted.save(tmp_path / "fit.spsel")
    loaded = spsel.load(tmp_path / "fit.spsel", model())
    for data in (None, DATA, DATA.eval("id = id + 1000")):
        predicted = loaded.predict(data)
        np.testing.assert_array_equal(predicted["probability"].notna(), has_hazard)
        np.testing.assert_allclose(predicted, fitted.predict())
    assert "entry" not in str(fitted.summary()) + str(spsel.compare([fitted]))


@pytest.mark.slow
def test_fixed_effects_of_the_periods_equal_their_dummies():
    absorbed = model("s ~ x + z | t", "y ~ x | t").fit()
    dummies = model("s ~ x + z + C(t)", "y ~ x + C(t)").fit()
    assert absorbed.llf == pytest.approx(dummies.llf, abs=0.01)
    np.testing.assert_allclose(absorbed.predict(), dummies.predict(), atol=0.01)


def test_if_nobody_enters_treated_the_first_period_is_ordinary_unless_it_separates():
    data = DATA[DATA.groupby("id")["s"].transform("first") == 0]
    at_risk = data.groupby("id")["s"].shift(fill_value=0) == 0
    for formula, rows in [("s ~ x", at_risk), ("s ~ x + C(t)", at_risk & (data["t"] > 2))]:
        design = model(formula, data=data).design
        assert design.past.entry is None and design.selection.seen.sum() == rows.sum()


@pytest.mark.slow
def test_a_group_of_which_none_could_enter_treated_is_not_taken_for_keener():
    data = panel(3000, 5, unseen=3, barred=4).eval("odd = id % 2")
    res = model("s ~ x + z + odd", "y ~ x + odd", data).fit()
    truth = {("selection", "odd"): 0, ("outcome", "odd"): 0, ("selection", "Intercept"): -1.5}
    for label, value in truth.items():
        assert abs(res.params[label] - value) < 3 * res.bse[label], label


def test_the_entry_equation_has_the_time_of_entry_and_leaves_out_the_rows_that_are_certain():
    def seen_on_entry(formula, data):
        design = with_entry_rows(model(formula, data=data).design)
        is_seen = design.selection.seen & design.past.entry
        return design.selection.regressors[is_seen], design.source.data[is_seen]

    columns, rows = seen_on_entry("s ~ x | t", DATA.query("t >= 2 + id % 3"))
    cohorts = pd.get_dummies(rows["t"], dtype=float).to_numpy()
    assert cohorts.shape == (400, 3)
    np.testing.assert_allclose(columns @ np.linalg.lstsq(columns, cohorts)[0], cohorts, atol=1e-9)

    _, rows = seen_on_entry("s ~ x + odd", panel(barred=3).eval("odd = id % 2"))
    assert sorted(rows["id"]) == list(range(0, 400, 2))
    by_rule = DATA.assign(z=DATA["z"] + 20 * DATA["s"] * (DATA["t"] == 2))
    assert with_entry_rows(model(data=by_rule).design).past.entry is None


@pytest.mark.slow
def test_units_that_were_not_fitted_have_a_hazard_after_the_row_in_which_they_would_enter():
    res = model("s ~ x + z + lag(x)", subset="id < 300").fit()
    has_hazard = (DATA.groupby("id")["s"].shift() == 0) & (DATA["t"] > 3)
    for data in (DATA.query("id >= 300"), DATA.eval("id = id + 1000")):
        predicted = res.predict(data)["probability"]
        np.testing.assert_array_equal(predicted.notna(), has_hazard[data.index])


def test_a_late_start_enters_in_the_first_fitted_row_and_old_files_keep_their_model():
    design = model("s ~ x + lag(z)").design
    assert (design.source.data["t"][design.past.entry] == 3).all()
    assert design.past.entry.sum() == 400 and "first(s)" not in design.system.last.names
    old = model().design.probing(as_in_old_files=True)
    assert old.past.entry is None and "first(s)" in old.system.last.names


@pytest.mark.slow
def test_serial_errors_send_the_default_on_to_the_posterior(tmp_path):
    data = panel(serial=0.6)
    res = model(data=data).fit(chains=2, draws=600, warmup=200)
    assert res.method == "bayes" and "AR(1) errors, as" in str(res.summary())
    for label, value in {("outcome", "s"): 1, ("error", "phi"): 0.6, ("selection", "z"): 1}.items():
        assert abs(res.params[label] - value) < 4 * res.bse[label], label
    res.save(tmp_path / "fit.spsel")
    assert spsel.load(tmp_path / "fit.spsel", model(data=data)).params.equals(res.params)
    with pytest.raises(spsel.InputError, match=r"serially.*cluster.*fit\('ml'\)"):
        model(data=data.eval("village = id % 40")).fit(cluster="village")


@pytest.mark.slow
def test_the_law_of_entry_rows_and_its_terms_for_leave_one_out_equal_a_dense_normal():
    errors = spsel.Errors(variance="~ x1", serial="ar1")
    design = design_of(replace(VARIANTS["entry, all errors, gaps"], errors=errors))
    with jax.enable_x64(True):
        posterior, problem = build_posterior(design, spsel.JointPrior())
        noise = Noise(slopes=jnp.array([0.5]), phi=jnp.array(0.4))
        law = EntryLaw(posterior.panel, posterior.structure, noise)
        entry = replace(posterior.entry, log_scale=jnp.array(0.3), slopes=(jnp.array(-0.6),))
        error, unit = jnp.array([[[0.8, 0], [0.4, 0.7]], [[0.6, 0], [-0.2, 0.5]]])
        factors = Factors.of(*([root[0, :1], root[1]] for root in (error, unit)))
        factors = factors._replace(entry=entry)
        n = posterior.n_rows
        xi = jnp.asarray(np.random.default_rng(0).normal(size=(2, n)))
        value = law.likelihood(xi)(factors)
        draw = Completion(None, None, factors, noise, None, xi)
        _, slope, precision = EntryRowLaw(posterior, draw).own()
        weight, marks, error, unit, xi = jax.device_get((law.weight, law.marks, error, unit, xi))

    period = design.index.period[problem.layout.order]
    same = problem.unit[:, None] == problem.unit
    by_time = np.argsort(period, kind="stable")
    correlation = (0.4 ** np.abs(period[:, None] - period) * same)[np.ix_(by_time, by_time)]
    back = np.argsort(by_time)
    persisting = np.linalg.cholesky(correlation)[np.ix_(back, back)]
    root = np.block([[a * persisting, b * persisting / np.sqrt(weight)] for a, b in error])
    root[:n] = np.where(marks[:, None], np.exp(0.3) * (root[:n] - 0.6 * root[n:]), root[:n])
    cov = root @ root.T + np.kron(unit @ unit.T, same)

    dense = stats.multivariate_normal(cov=cov).logpdf(xi.ravel()) + n * np.log(2 * np.pi)
    assert value == pytest.approx(dense)
    inverse = np.linalg.inv(cov)
    np.testing.assert_allclose(np.ravel(slope), inverse @ xi.ravel(), atol=1e-9)
    np.testing.assert_allclose(precision, np.einsum("erfr->efr", inverse.reshape(2, n, 2, n)))
