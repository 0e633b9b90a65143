"""The two-step whose control is the selection error's mean, given every indicator of a level."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from brute_levels import Brute, levels
from issued import not_warned
from jax.scipy.stats import norm

import spsel
from spsel.estimators.methods import choose_method

DATA = levels()
BOTH = "s ~ x + z | k", "y ~ x | k"

pytestmark = [
    pytest.mark.usefixtures("x64"),
    pytest.mark.filterwarnings("ignore::spsel.WeightsWarning"),
]


@functools.cache
def probit():
    return Brute(DATA, "probit")


def equations_of_a_level(peer, is_treatment, is_absorbed, first, second, level):
    """The probit's scores, and the equations of the slopes, tau and sigma.

    By Tweedie's formula the errors' mean and covariance are derivatives of the log likelihood.
    """
    x, _, s, y = level

    def log_likelihood(shift):
        rows = norm.logcdf((2 * s - 1) * (peer.index(first, level) + shift))
        return jax.nn.logsumexp(rows.sum(-1) + peer.log_weights)

    control = jax.grad(log_likelihood)(0 * x)
    taken = -jax.hessian(log_likelihood)(0 * x)
    seen = jnp.ones_like(s) if is_treatment else s
    within = jnp.diag(seen) - is_absorbed * jnp.outer(seen, seen) / jnp.maximum(seen.sum(), 1)
    columns = [1 + 0 * x] * (not is_absorbed) + [s] * is_treatment + [x, control]
    columns = within @ jnp.column_stack(columns)
    *_, tau, sigma = second
    residuals = within @ y - columns @ second[:-1]
    excess = residuals @ residuals - sigma**2 * within.trace() + tau**2 * (within @ taken).trace()
    of_mean = jax.lax.stop_gradient(columns).T @ residuals
    return jnp.hstack([jax.grad(peer.log_likelihood)(first, level), of_mean, excess])


@pytest.mark.parametrize(
    ("kind", "outcome"),
    [
        (spsel.TreatmentSelection, "y ~ x | k"),
        (spsel.SampleSelection, "y ~ x | k"),
        (spsel.SampleSelection, "y ~ x"),
    ],
)
@pytest.mark.slow
def test_the_estimates_solve_equations_that_are_written_apart(kind, outcome):
    peer = probit()
    res = kind(BOTH[0], outcome, DATA).fit()
    is_treatment = kind is spsel.TreatmentSelection
    is_absorbed = "|" in outcome
    terms = ["Intercept"] * (not is_absorbed) + ["s"] * is_treatment + ["x"]
    labels = [*(("outcome", term) for term in terms), ("error", "tau"), ("error", "sigma")]
    size = len(peer.flat)

    def by_level(both):
        of_one = functools.partial(equations_of_a_level, peer, is_treatment, is_absorbed)
        values = jax.vmap(of_one, (None, None, 0))(both[:size], both[size:], peer.columns)
        return values.sum(0), values

    at = np.append(peer.flat, res.params[labels])
    jacobian, values = jax.jit(jax.jacfwd(by_level, has_aux=True))(at)
    moves = np.linalg.solve(jacobian, values.T)[size:]
    errors = np.sqrt((moves**2).sum(axis=1))
    assert res.method == "twostep"
    not_warned(res.warnings, spsel.IdentificationWarning, "level", "inflate")
    np.testing.assert_allclose(res.params["selection"], peer.reported(peer.flat), atol=2e-4)
    np.testing.assert_array_less(np.abs(moves.sum(axis=1)), 0.005 * errors)
    np.testing.assert_allclose(res.bse[labels[:-1]], errors[:-1], rtol=0.01)
    # spsel spreads the lost degrees of freedom evenly over the rows, and not by level.
    assert res.bse[labels[-1]] == pytest.approx(errors[-1], rel=0.05)


@pytest.mark.slow
def test_the_jackknife_is_near_the_refits_with_another_factor_as_dummies():
    data = levels(count=400).eval("town = k % 8")
    formulas = "s ~ x + z | k + t", "y ~ x | k + t"
    res = spsel.TreatmentSelection(*formulas, data).fit(cluster="town")
    refits = [
        spsel.TreatmentSelection(*formulas, data[data.town != left]).fit().params
        for left in range(8)
    ]
    errors = np.sqrt(((pd.DataFrame(refits) - res.params) ** 2).sum() * 7 / 8)
    np.testing.assert_allclose(res.bse, errors, rtol=0.1)  # one Newton step is not a refit


@pytest.mark.slow
def test_what_follows_the_first_stage_is_what_follows_the_probit(tmp_path):
    model = spsel.TreatmentSelection(*BOTH, DATA)
    model.fit().save(tmp_path / "fit.spsel")
    res = spsel.load(tmp_path / "fit.spsel", model)
    alone = spsel.SpatialProbit(BOTH[0], DATA).fit(cov_type="robust")
    np.testing.assert_allclose(res.fixed_effects()["selection"], alone.fixed_effects(), atol=1e-6)
    np.testing.assert_allclose(res.predict()["probability"], alone.predict()["probability"], 1e-5)
    first, second = (x.marginal_effects("z").loc["probability", "z", "total"] for x in (res, alone))
    assert first["std_error"] == pytest.approx(second["std_error"], rel=1e-3)
    assert abs(res.residuals()["outcome"].groupby(DATA.k).mean()).max() < 0.02


@pytest.mark.slow
def test_ordered_selection_with_weights_by_level_is_as_if_levels_were_repeated():
    data = DATA.assign(
        s=DATA.s + (DATA.s * DATA["index"] + np.cos(DATA.index) > 1.2), weight=1 + DATA.k % 2
    )
    twice = pd.concat([data, data.query("weight == 2").eval("k = k + 1000")], ignore_index=True)
    options = {"selection_family": "ordered"}
    weighted = spsel.TreatmentSelection(*BOTH, data, sample_weights="weight", **options).fit()
    repeated = spsel.TreatmentSelection(*BOTH, twice, **options).fit()
    np.testing.assert_allclose(weighted.params, repeated.params, atol=1e-3)


def test_on_a_network_small_levels_of_a_probit_make_the_posterior_the_default():
    def default(*formulas):
        model = spsel.TreatmentSelection(*formulas, DATA, w=np.roll(np.eye(len(DATA)), 1, 0))
        return choose_method(model.design, None).name

    assert default(*BOTH) == "bayes"
    assert default("s ~ x + z | t", BOTH[1]) == "twostep"
    model = spsel.TreatmentSelection(*BOTH, DATA, w_outcome=np.roll(np.eye(len(DATA)), 1, 0))
    with pytest.raises(spsel.InputError, match=r"so few rows.*method='bayes'"):
        model.fit("twostep")


def test_two_factors_with_small_levels_make_the_posterior_the_default():
    data = levels(count=60, size=8)
    data["firm"] = np.random.default_rng(0).permutation(data.k)
    model = spsel.TreatmentSelection("s ~ x + z | k + firm", BOTH[1], data)
    assert choose_method(model.design, None).name == "bayes"
