"""The joint posterior through ``fit``: Gibbs against NUTS, units, compilation and warnings."""

import dataclasses
import functools

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from issued import warns
from posterior_cases import POINTS, SHORT, assert_same_posterior
from scipy import stats
from twostep_cases import assert_lowers_for_cuda, kinds_of, recorded_programs

import spsel
from spsel.bayes.samplers.diagnostics import effective_size

pytestmark = pytest.mark.filterwarnings(
    "ignore::spsel.ConvergenceWarning", "ignore::spsel.IdentificationWarning"
)

W = spsel.Weights.from_coordinates(POINTS, "east", "north", k=3)
BINARY = spsel.Weights.from_coordinates(POINTS, "east", "north", k=3, normalize=None)
PANEL = spsel.simulate.on_weights(W, 3, seed=0)


@pytest.fixture(scope="module")
def gibbs():
    with recorded_programs() as programs:
        return PANEL.model().fit("bayes"), programs


def test_default_fit_converges_near_the_truth(gibbs):
    fit, _ = gibbs
    assert fit.converged and not fit.warnings
    assert list(fit.params.index) == list(PANEL.truth.index)
    assert ((fit.params - PANEL.truth) / fit.bse).abs().max() < 4
    np.testing.assert_allclose(fit.cov_params(), fit.draws.cov())
    assert fit.settings["draws"] * 4 == len(fit.draws)


@pytest.mark.slow
def test_nuts_agrees_with_gibbs():
    prior = spsel.JointPrior(
        spsel.Prior(rho=(4, 2)),
        spsel.Prior(mean={"x1": 0.5}, sd={"x1": 0.2}, rho=(2, 5)),
        sigma_scale=0.5,
        error_correlation=(2, 4),
        unit_correlation=(5, 3),
        unit_share_selection=(3, 6),
        unit_share_outcome=(6, 2),
    )
    fit = functools.partial(PANEL.model().fit, "bayes", prior=prior, log_likelihood=True)
    fits = fit(sampler="nuts", chains=2, warmup=300, draws=1500), fit(draws=4000)
    assert_same_posterior(*fits)
    densities = [np.exp(each._estimate.log_likelihood.astype(float)) for each in fits]
    error = np.sqrt(sum(x.var(axis=(0, 1)) / effective_size(x) for x in densities))
    gaps = np.subtract(*(x.mean(axis=(0, 1)) for x in densities))
    np.testing.assert_array_less(np.abs(gaps), 4.5 * error)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"family": "probit"}, {"kind": "switching"}], ids=str)
def test_nuts_agrees_with_gibbs_in_the_wider_family(options):
    ring = spsel.simulate.ding_egger(150, 1).w
    inside = spsel.Prior(rho=(5, 5))  # with a rho or a correlation near ±1, NUTS needs far longer
    prior = spsel.JointPrior(inside, inside, error_correlation=(3, 3))
    fit = functools.partial(
        spsel.simulate.on_weights(ring, **options).model().fit, "bayes", prior=prior
    )
    assert_same_posterior(fit(sampler="nuts", chains=2, warmup=300, draws=1500), fit(draws=3000))


def test_nothing_depends_on_the_units_of_the_data():
    data = PANEL.data.assign(y=1e6 * PANEL.data["y"] - 3e8, x1=PANEL.data["x1"] / 1e4 + 7)
    plain = PANEL.model().fit("bayes", **SHORT).draws
    changed = PANEL.model(data=data).fit("bayes", **SHORT).draws
    powers = {"tau": 1, "sigma": 1, "unit_cov": 1, "unit_var_outcome": 2}
    for (block, term), values in plain.items():
        expected = values * 1e4 ** ("x1" in term)
        if term == "Intercept":
            level = plain[block, "mean(x1)"] / (1 - plain["spatial", f"rho_{block}"])
            expected = values - 7e4 * (plain[block, "x1"] + level) - 300 * (block == "outcome")
        expected *= 1e6 ** powers.get(term, int(block == "outcome"))
        np.testing.assert_allclose(changed[block, term], expected, atol=1e-4 * expected.std())


def test_weights_that_are_not_normalised_rescale_rho_and_nothing_else():
    plain = PANEL.model().fit("bayes", **SHORT).draws
    changed = PANEL.model(w=BINARY).fit("bayes", **SHORT).draws
    factors = np.where(plain.columns.get_level_values(0) == "spatial", 3, 1)
    np.testing.assert_allclose(changed * factors, plain, atol=1e-5)


def test_order_of_rows_does_not_matter_but_the_seed_does():
    plain = PANEL.model().fit("bayes", **SHORT).draws
    shuffled = PANEL.model(data=PANEL.data.sample(frac=1, random_state=0))
    np.testing.assert_allclose(shuffled.fit("bayes", **SHORT).draws, plain, atol=1e-6)
    assert (shuffled.fit("bayes", seed=1, **SHORT).draws != plain).any().all()


def test_second_fit_of_the_same_shape_compiles_nothing(gibbs, caplog):
    other = spsel.simulate.on_weights(W, 3, seed=1).model()
    with jax.log_compiles():
        other.fit("bayes", seed=5, prior=spsel.JointPrior(sigma_scale=2), **SHORT)
    assert "Compiling" not in caplog.text


def test_sampler_lowers_for_cuda_without_callbacks(gibbs):
    assert {"chunk", "start"} <= assert_lowers_for_cuda(gibbs[1])


def test_short_chains_say_that_they_did_not_converge():
    with warns(spsel.ConvergenceWarning, "chains", "converged"):
        fit = PANEL.model().fit("bayes", **SHORT)
    assert not fit.converged and "NOT CONVERGED" in str(fit.summary())


def test_rho_at_its_boundary_warns():
    with warns(spsel.BoundaryWarning, "rho_outcome", "edge"):
        spsel.simulate.on_weights(W, 3, rho_outcome=0.998).model().fit("bayes", draws=400)


@pytest.mark.slow
def test_correlation_at_its_boundary_warns():
    model = spsel.simulate.dogan_taspinar(tau=1.095).model()
    with warns(spsel.BoundaryWarning, "correlation", "±1"):
        model.fit("bayes", algorithm=4, prior=spsel.JointPrior(wishart_scale=0.01), draws=2000)


def test_local_means_that_pull_rho_down_are_pointed_out():
    strong = {"Intercept": 1.0, "x1": 1.0, "mean(x1)": 12.0}
    local = spsel.simulate.on_weights(W, 3, outcome=strong, rho_outcome=0.7, means="local")
    with warns(spsel.SpecificationWarning, "means='both'"):
        fit = local.model(means="spread").fit("bayes", draws=400)
    assert fit.conf_int().loc[("spatial", "rho_outcome"), "upper"] < 0.7


GROUPS = spsel.simulate.dogan_taspinar(tau=0.8)


@pytest.mark.slow
def test_algorithms_agree_where_their_priors_do_and_the_printed_step_loses_tau(caplog):
    model = GROUPS.model()
    second = model.fit("bayes", algorithm=2, prior="paper", draws=3000)
    same = dataclasses.replace(
        spsel.JointPrior.paper(1), wishart_df=2, wishart_scale=np.diag([1 / 0.7, 2])
    )
    with jax.log_compiles():
        first = model.fit("bayes", algorithm=1, prior=same, draws=3000, seed=1)
    assert "Compiling" not in caplog.text
    assert_same_posterior(first, second)
    assert abs(second.params["error", "tau"] - 0.8) < 3 * second.bse["error", "tau"]

    with warns(spsel.SpecificationWarning, "imputation='marginal'", "correlation"):
        printed = model.fit("bayes", imputation="marginal", draws=1000)
    assert printed.settings["algorithm"] == 1
    assert printed.conf_int().loc[("error", "tau"), "upper"] < second.params["error", "tau"] / 2


@pytest.mark.parametrize("algorithm", range(1, 6))
def test_default_prior_of_an_algorithm_does_not_depend_on_units(algorithm):
    plain, changed = (
        GROUPS.model(data=GROUPS.data.assign(y=factor * GROUPS.data["y"]))
        .fit("bayes", algorithm=algorithm, **SHORT)
        .draws["error"]
        for factor in (1, 1e-3)
    )
    np.testing.assert_allclose(changed * [1e3, 1e3, 1], plain, atol=1e-6)


def test_full_covariance_of_the_coefficients_binds_the_two_equations():
    cov = 100 * np.eye(4)
    cov[1, 3] = cov[3, 1] = 100 - 1e-4  # both slopes are the same, to a standard deviation of 0.014
    prior = spsel.JointPrior(coef_cov=cov)
    draws = GROUPS.model().fit("bayes", algorithm=3, prior=prior, draws=1000).draws
    assert (draws["selection", "x1"] - draws["outcome", "x2"]).std() == pytest.approx(
        0.014, rel=0.1
    )


@pytest.mark.slow
def test_own_numpyro_model_reweights_the_default_posterior():
    simulation = spsel.simulate.ding_egger(150, 1, kind="treatment", rho_selection=0, rho_outcome=0)
    data = simulation.data.assign(y=100 * simulation.data["y"])
    model = simulation.model(w=None, data=data)

    def own(data):
        params = spsel.joint_model(
            data, sigma=dist.LogNormal(np.log(130), 0.1), error_correlation=dist.Uniform(0.2, 2)
        )
        centre = numpyro.sample("centre", dist.Normal(70, 18))
        numpyro.factor("effect", dist.Normal(centre, 24).log_prob(params["outcome", "s"]))

    changed = model.fit("bayes", prior=own, chains=1, warmup=200, draws=1200)
    default = model.fit("bayes", draws=3000)
    draws = default.draws
    sigma = draws["error", "sigma"]
    weights = stats.lognorm.pdf(sigma, 0.1, scale=130)
    weights /= stats.halfnorm.pdf(sigma, scale=2.5 * data["y"].std(ddof=0))
    weights *= stats.norm.pdf(draws["outcome", "s"], 70, 30)
    weights *= (draws["error", "correlation"] > 0.2).to_numpy()
    assert_same_posterior(changed, default, weights)
    with pytest.raises(AssertionError):
        assert_same_posterior(changed, default)

    centre = changed.diagnostics.loc["extra", "centre"]
    expected = 70 + 0.36 * (changed.params["outcome", "s"] - 70)
    assert abs(centre["mean"] - expected) < 4.5 * centre["mcse"]
    assert (changed.settings["sampler"], changed.settings["prior"]) == ("nuts", "own")
    assert "sigma" in str(changed.summary())
    assert np.isfinite(changed.predict(draws=2)).all(axis=None)

    ml = model.fit("ml")  # weak priors leave the posterior near the likelihood
    assert ((default.params - ml.params) / ml.bse).abs().max() < 0.6
    assert not kinds_of(default)


def calls(**priors):
    return lambda data: spsel.joint_model(data, **priors)


@pytest.mark.parametrize(
    ("simulation", "options", "message"),
    [
        (GROUPS, {"sampler": "hmc"}, "'gibbs' or 'nuts'"),
        (GROUPS, {"imputation": "joint"}, "'exact' or 'marginal'"),
        (GROUPS, {"algorithm": 0}, "algorithm must be one of"),
        (GROUPS, {"algorithm": True}, "algorithm must be one of"),
        (GROUPS, {"algorithm": 2, "sampler": "nuts"}, "belongs to the Gibbs"),
        (GROUPS, {"imputation": "marginal", "sampler": "nuts"}, "belongs to the Gibbs"),
        (PANEL, {"algorithm": 2}, "for cross-sections"),
        (PANEL, {"imputation": "marginal"}, "for cross-sections"),
        (GROUPS, {"prior": "paper"}, "choose one with algorithm"),
        (GROUPS, {"prior": spsel.Prior()}, r"JointPrior\(selection="),
        (GROUPS, {"prior": spsel.JointPrior}, "must be a spsel.JointPrior"),
        (GROUPS, {"prior": spsel.JointPrior(selection=3)}, "each be a spsel.Prior"),
        (GROUPS, {"prior": spsel.JointPrior.paper(2)}, "tau_mean.* would ignore"),
        (GROUPS, {"prior": spsel.JointPrior(unit_correlation=(2, 2))}, "cross-section would"),
        (GROUPS, {"prior": spsel.JointPrior(sigma_scale=1), "algorithm": 4}, "Algorithm 4 would"),
        (GROUPS, {"prior": spsel.JointPrior(sigma_scale=-1)}, "finite number above 0"),
        (GROUPS, {"prior": spsel.JointPrior(error_correlation=2)}, "a pair"),
        (GROUPS, {"prior": spsel.JointPrior(coef_cov=np.ones((4, 4)))}, "positive definite 4 by 4"),
        (GROUPS, {"prior": spsel.JointPrior(spsel.Prior(sd=1), coef_cov=1)}, "not both"),
        (GROUPS, {"prior": spsel.JointPrior(outcome=spsel.Prior(sd={"x1": 1}))}, "the terms are"),
        (
            GROUPS,
            {"prior": spsel.JointPrior(wishart_scale=[[2, 1], [1, 2]]), "algorithm": 4},
            "diagonal",
        ),
        (GROUPS, {"prior": calls(), "sampler": "gibbs"}, "needs sampler='nuts'"),
        (GROUPS, {"prior": lambda data: None}, "must call spsel.joint_model"),
        (GROUPS, {"prior": lambda data: spsel.joint_model(GROUPS.data)}, "not a DataFrame"),
        (GROUPS, {"prior": calls(tau=dist.Normal())}, "no prior named tau"),
        (GROUPS, {"prior": calls(sigma=2.0)}, "continuous NumPyro distribution"),
    ],
)
def test_bad_options_name_the_way_out(simulation, options, message):
    with pytest.raises(spsel.InputError, match=message):
        simulation.model().fit("bayes", **options)


def test_prior_on_rho_needs_weights():
    prior = spsel.JointPrior(outcome=spsel.Prior(rho=(2, 2)))
    with pytest.raises(spsel.InputError, match="without weights"):
        GROUPS.model(w=None).fit("bayes", prior=prior)
