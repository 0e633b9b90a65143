"""The pointwise terms, against conditioning the dense covariance of all latent values."""

import jax
import numpy as np
import pandas as pd
import pytest
import results_cases as cases
from scipy import linalg, special, stats

import spsel
from spsel._utils.compiling import Program
from spsel.bayes.discrepancy import Completion
from spsel.bayes.factors import Factors
from spsel.bayes.noise import Noise
from spsel.bayes.pointwise import build_pointwise, log_terms
from spsel.bayes.posterior import build_posterior
from spsel.model.problem import Side

pytestmark = pytest.mark.filterwarnings("ignore::spsel.WeightsWarning")

DATA, EDGES = cases.panel()
DATA = DATA.assign(y=40 * DATA["y"] + 300, b=1 * (DATA["y"] > 0))
W, OTHER = (spsel.Weights.from_edges(edges, weight="weight", time="time") for edges in EDGES)
PANEL = {"data": DATA, "unit": "unit", "time": "time", "w": W, "w_outcome": OTHER}
POINTS = pd.DataFrame(np.random.default_rng(0).random((20, 2)), columns=["east", "north"])
BALANCED = spsel.simulate.on_weights(
    spsel.Weights.from_coordinates(POINTS, "east", "north", k=3, normalize=None),
    3,
    kind="treatment",
    family="probit",
    rho_selection=0.1,
    rho_outcome=0.1,
)
MODELS = {
    "lagged probit": lambda: spsel.SpatialProbit(
        "s ~ x", DATA, unit="unit", time="time", w=W, dependence="lag"
    ),
    "sample, in a cross-section": lambda: spsel.SampleSelection(
        "s ~ x + d", "y ~ x", DATA.query("time == 2002"), unit="unit", time="time", w_outcome=W
    ),
    "switching, with all errors": lambda: spsel.SwitchingRegression(
        "s ~ x + d", "y ~ x", **PANEL, errors=spsel.Errors("t", "~ x", "ar1")
    ),
    "the neighbours' treatment": lambda: spsel.TreatmentSelection(
        "s ~ x + d", "y ~ x + W(s) + s:W(s)", **PANEL, errors=spsel.Errors(variance="~ s + x")
    ),
    "skewed, with a variance that the treatment moves": lambda: spsel.TreatmentSelection(
        "s ~ x + d", "y ~ x", **PANEL, errors=spsel.Errors("normal", "~ s + x", "ar1", skewed=True)
    ),
    "skewed t, switching": lambda: spsel.SwitchingRegression(
        "s ~ x + d", "y ~ x", DATA.query("time == 2002"), errors=spsel.Errors("t", skewed=True)
    ),
    "a lagged binary outcome, balanced": lambda: BALANCED.model(
        dependence=("error", "lag"), errors=spsel.Errors(serial="ar1"), mundlak=False
    ),
}


def some_draw(posterior, rng):
    """Arbitrary parameters, and latent values that agree with what is seen."""
    count, rows, allowed = len(posterior.sides), posterior.n_rows, posterior.structure
    heavy, variance, serial = allowed.heavy, allowed.variance, allowed.serial

    def triangle():
        return [[*rng.uniform(-0.6, 0.6, e), rng.uniform(0.6, 0.9)] for e in range(count)]

    factors = Factors.of(triangle(), triangle() if posterior.panel.n_units else [])
    factors = factors if count > 1 else factors._replace(sd=1.0)
    noise = Noise(
        *((3.0, rng.gamma(1.5, 1 / 1.5, rows)) if heavy else (None, None)),
        None if variance is None else rng.uniform(0.3, 0.6, variance.shape[1]),
        None if serial is None else 0.6,
    )
    if allowed.law.is_skewed:
        noise = noise._replace(skew=-0.8, lift=abs(rng.normal(size=rows)))
    latent = []
    for side in posterior.sides:
        free = rng.normal(size=rows)
        own = side.observation
        seen = own.value if own.is_linear else np.asarray(own.sign) * np.abs(free)
        latent.append(np.asarray(own.where_seen(seen, free)))
    rho = [
        0.0 if own is None else x
        for own, x in zip(posterior.prior.rho, (0.7, 0.6, -0.5), strict=False)
    ]
    coef = rng.normal(0, 0.3, len(posterior.prior.mean))
    return Completion(coef, np.array(rho), factors, noise, latent, None)


@Program
def terms_at(draw, data, units):
    posterior = data.posterior
    parameters = posterior.parameters(*draw[:4])
    xi = list(map(Side.innovations, posterior.sides, draw.latent, parameters.coefs, draw.rho))
    return log_terms(draw._replace(xi=jax.numpy.stack(xi)), data), units(parameters), parameters


class Dense:
    """The normal law of all latent values in the user's units, from the model's definition."""

    def __init__(self, design, params, cov, unit_cov):
        self.design, self.params, self.n = design, params, design.index.n_rows
        self.error, self.unit = cov - unit_cov, unit_cov
        self.inverses = [
            np.eye(self.n)
            if e.weights is None
            else np.linalg.inv(np.eye(self.n) - params["spatial", f"rho_{e.name}"] * e.weights)
            for e in design.system.equations
        ]
        same, phi = (
            design.index.unit[:, None] == design.index.unit,
            params.get(("error", "phi"), 0.0),
        )
        apart = design.index.period[:, None] - design.index.period
        gap = np.where(same & (apart > 0), apart, np.inf).min(1)
        fresh = np.sqrt(1 - phi ** (2 * gap))
        carried = np.where(same & (apart >= 0), phi ** np.abs(apart), 0) * fresh
        self.effects, self.shocks = (
            [inverse @ part for inverse in self.inverses]
            for part in (np.eye(design.index.n_units)[design.index.unit], carried)
        )

        self.skew, df = params.get(("error", "skew"), 0.0), params.get(("error", "df"))
        self.centre = 2 * (stats.norm if df is None else stats.t(df)).expect(lb=0)
        self.variance = (1 if df is None else df / (df - 2)) - (self.skew * self.centre) ** 2
        self.shared = np.outer(self.error[0], self.error[0]) / self.error[0, 0]
        self.sds = np.sqrt(np.diag(self.error - self.shared).clip(0))

    def spread(self, s):
        if (terms := self.design.variance) is None:
            return np.ones(self.n) / self.variance
        slopes = [self.params["variance", name] for name in terms.names]
        columns = np.where(np.array(terms.names) == "s", s[:, None], terms.columns)
        return np.exp(columns @ slopes) / np.exp(terms.columns @ slopes).mean() / self.variance

    def mean(self, s, lift):
        parts = []
        for e, inverse in zip(self.design.system.equations, self.inverses, strict=True):
            columns = dict(zip(e.names, e.regressors.T, strict=True))
            if "s" in columns:
                made = {"s": s, "W(s)": e.weights @ s, "s:W(s)": s * (e.weights @ s)}
                columns = {name: made.get(name, old) for name, old in columns.items()}
            parts.append(0)
            for name, column in columns.items():
                spread = e.lag or name.startswith(("W(mean(", "row_sum"))
                parts[-1] += self.params[e.name, name] * (inverse @ column if spread else column)
        offset = self.skew * (lift - self.centre) * np.sqrt(self.spread(s))
        return np.concatenate(
            [
                x + sd * shocks @ offset
                for x, sd, shocks in zip(parts, self.sds, self.shocks, strict=True)
            ]
        )

    def cov(self, s, mixing):
        shared, spread = self.shared, self.spread(s) / mixing
        # The part of the noise that is not normal is common to the regimes.
        inflation = self.variance + (self.skew * self.centre) ** 2
        of_lift = self.skew**2 * (inflation - self.centre**2) * np.outer(self.sds, self.sds)
        normal = (self.variance * (self.error - shared) - of_lift) / inflation

        def block(e, f):
            by_row = shared[e, f] + normal[e, f] * spread
            lasting = self.unit[e, f] * self.effects[e] @ self.effects[f].T
            return lasting + (self.shocks[e] * by_row) @ self.shocks[f].T

        return np.block([[block(e, f) for f in range(len(shared))] for e in range(len(shared))])

    def joint(self, latent, lift, s, cov, row, with_outcome):
        """log p(the other rows' latent values, this row's state, and perhaps its outcome)."""
        signs, given = {row: 2 * s[row] - 1}, np.arange(len(latent)) % self.n != row
        for e, equation in enumerate(self.design.system.outcomes if with_outcome else (), 1):
            if equation.seen[row] and not equation.observation.is_linear:
                signs[e * self.n + row] = 2 * equation.observation.value[row] - 1
            elif equation.seen[row]:
                given[e * self.n + row] = True
        mean, own, sign = self.mean(s, lift), list(signs), np.array(list(signs.values()))
        root = np.linalg.cholesky(cov[given][:, given])
        white = linalg.solve_triangular(root, np.c_[latent - mean, cov[:, own]][given], lower=True)
        gap, cross = white[:, 0], white[:, 1:]
        density = stats.norm.logpdf(gap).sum() - np.log(np.diag(root)).sum()
        left = (cov[own][:, own] - cross.T @ cross) * np.outer(sign, sign)
        return density + stats.multivariate_normal.logcdf(
            sign * (mean[own] + gap @ cross), cov=left
        )

    def term(self, latent, mixing, lift, row):
        s, df = self.design.system.selected * 1.0, self.params.get(("error", "df"))
        flipped, logs = np.where(np.arange(self.n) == row, 1 - s, s), []
        for at in [0.0] if df is None else np.arange(-12, 3, 0.5):
            own = np.where(np.arange(self.n) == row, np.exp(at), mixing)
            cov, prior = self.cov(s, own), 0 if df is None else df / 2 * (at - np.exp(at))
            states = (
                (s, cov, row, True),
                (s, cov, row, False),
                (flipped, self.cov(flipped, own), row, False),
            )
            nodes, weights = special.roots_legendre(32 if self.skew else 1)
            for size, weight in zip(4 * (1 + nodes), weights, strict=True):
                lifts = np.where(np.arange(self.n) == row, size * np.exp(-at / 2), lift)
                by_state = [self.joint(latent, lifts, *state) for state in states]
                logs.append(prior + np.log(weight) - size**2 / 2 + np.array(by_state))
        seen, *both = special.logsumexp(logs, axis=0)
        return seen - np.logaddexp(*both)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow
def test_the_terms_are_the_dense_conditionals(name, x64):
    design = MODELS[name]().design
    posterior, problem = build_posterior(design, spsel.JointPrior())
    draw, place = some_draw(posterior, np.random.default_rng(0)), np.argsort(problem.layout.order)
    data = build_pointwise(posterior, problem)
    terms, values, parameters = jax.device_get(terms_at(draw, data, problem.units))

    scales = problem.units.scales
    size = np.outer(*[[scale.response for scale in scales]] * 2)
    params = dict(zip(problem.labels, values, strict=True))
    dense = Dense(design, params, parameters.cov * size, parameters.unit_cov * size)
    pairs = zip(draw.latent, scales, strict=True)
    latent = np.concatenate([v[place] * own.response + own.centring.response for v, own in pairs])
    heavy = draw.noise.mixing is not None
    mixing = draw.noise.mixing[place] if heavy else np.ones(design.index.n_rows)
    # With t tails the reference is slow: a unit's first, middle and last rows, in both regimes.
    rows = [5, 40, 41, 75] if heavy or dense.skew else range(0, design.index.n_rows, 3)
    if heavy and dense.skew:
        rows = [design.system.selected.argmin(), design.system.selected.argmax()]
    lift = draw.noise.lift[place] if dense.skew else 0 * mixing
    assert len(set(design.system.selected[rows])) == 2
    expected = [dense.term(latent, mixing, lift, row) for row in rows]
    np.testing.assert_allclose(
        terms[place][rows], expected, atol=1e-5 if heavy or dense.skew else 1e-8
    )


@pytest.mark.parametrize(
    "changes",
    [
        {"outcome": "y ~ x + W(W(s))"},
        {"outcome": "y ~ x", "errors": spsel.Errors(variance="~ s:x")},
    ],
)
def test_a_flip_that_cannot_be_followed_is_refused(changes):
    with pytest.raises(spsel.InputError, match="Rank the models without it"):
        spsel.TreatmentSelection("s ~ x + d", **PANEL, **changes).fit("bayes", log_likelihood=True)
