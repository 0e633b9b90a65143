"""Geweke's (2004) joint-distribution test of the Gibbs samplers.

Many independent chains start from the prior. Each then alternates between simulating the data
from its parameters, with dense NumPy algebra in the user's units, and steps of the sampler. An
exact sampler leaves the joint distribution as it is. So its parameters are distributed as fresh
draws from the prior, and its errors as those just simulated. Each chain gives one mean difference,
and the chains are independent, so a z-score needs no correction for autocorrelation.
"""

from dataclasses import dataclass
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np
import pandas as pd
from scipy import stats

import spsel
from spsel._utils.batching import as_key, batched, key_data
from spsel.algebra.logdet import RHO_MAX
from spsel.mcmc import gibbs, paper
from spsel.mcmc.blocks import coefficients
from spsel.mcmc.regression import build_regressors
from spsel.mcmc.state import TUNING, State
from spsel.model.errors import Noise
from spsel.model.factors import Factors
from spsel.model.posterior import build_posterior
from spsel.model.prior_options import wishart_prior
from spsel.simulate.simulation import MODELS

STEPS = 2  # of the sampler on each simulated data set
MEANS, SDS, RHO_SHAPES = (0.2, -0.3), (0.6, 0.8), ((4, 3), (5, 2.5))
DEFAULT = {"sigma_scale": 1.5, "error_correlation": (5, 2)}
PANEL = {"unit_correlation": (2, 3), "unit_share_selection": (4, 2), "unit_share_outcome": (2, 3)}
WISHART = {"wishart_df": 6, "wishart_scale": [[3.0, 2.0], [2.0, 5.0]]}
CONDITIONAL = {"tau_mean": 0.6, "tau_spread": 0.4, "residual_shape": 3, "residual_scale": 2}
NOISE = {"EXCESS_DF": (3.0, 1.0), "VARIANCE_SD": 0.7}
DIAGONAL = {"wishart_df": 4, "wishart_scale": [[2.0, 0], [0, 3.0]]}
ERRORS = {1: WISHART, 2: CONDITIONAL, 3: CONDITIONAL, 4: DIAGONAL, 5: WISHART}


@dataclass(frozen=True)
class Variant:
    kind: str = "sample"
    units: int = 16
    periods: int = 1
    changing: bool = False  # units enter and exit, and the network is new in each period
    spatial: bool = True
    algorithm: int | None = None
    marginal: bool = False
    errors: spsel.Errors | None = None
    family: str | None = None
    dependence: str | tuple = "error"
    network: str = "uneven"  # or "hubs", or "groups"
    cycles: int = 1  # for each draw of rho, as a model with many coefficients has


ALL_ERRORS = spsel.Errors("t", "~ x1 + x2", "ar1")
VARIANTS = {
    "cross-section, sample": Variant(),
    "cross-section, treatment": Variant("treatment"),
    "panel, sample": Variant(units=8, periods=3),
    "panel, treatment": Variant("treatment", 8, 3),
    "long panel, sample": Variant(units=5, periods=8),
    "long panel, treatment": Variant("treatment", 5, 8),
    "unbalanced panel, sample": Variant(units=8, periods=4, changing=True),
    "unbalanced long panel, treatment": Variant("treatment", 5, 11, changing=True),
    "unbalanced panel, no weights": Variant(units=8, periods=4, changing=True, spatial=False),
    "t and variance, sample": Variant(errors=spsel.Errors("t", "~ x2")),
    "many variance terms": Variant(
        "treatment", 40, errors=spsel.Errors(variance="~ poly(x1, 3) + poly(x2, 2)")
    ),
    "t, panel": Variant("treatment", 8, 3, errors=spsel.Errors("t")),
    "variance, panel": Variant(units=8, periods=3, errors=spsel.Errors(variance="~ x1")),
    "AR(1), treatment": Variant("treatment", 6, 5, errors=spsel.Errors(serial="ar1")),
    "all errors, gaps, sample": Variant(units=7, periods=5, changing=True, errors=ALL_ERRORS),
    "all errors, gaps, no weights": Variant("treatment", 7, 5, True, False, errors=ALL_ERRORS),
    **{f"Algorithm {j}": Variant(algorithm=j) for j in ERRORS},
    "Algorithm 3, treatment": Variant("treatment", algorithm=3),
    **{f"Algorithm {j}, marginal": Variant(algorithm=j, marginal=True) for j in ERRORS},
    "switching": Variant("switching", 24),
    "switching, lag, panel": Variant("switching", 10, 3, dependence="lag"),
    "switching, all errors, gaps": Variant("switching", 9, 5, True, errors=ALL_ERRORS),
    "binary, sample": Variant(units=30, family="probit"),
    "binary, treatment, lag": Variant("treatment", 30, family="probit", dependence="lag"),
    "binary, switching, gaps": Variant("switching", 12, 4, True, family="probit"),
    "binary, AR(1), sample": Variant(
        units=10, periods=4, errors=spsel.Errors(serial="ar1"), family="probit"
    ),
    "lag, long panel, treatment": Variant("treatment", 5, 8, dependence="lag"),
    "outcome lag, sample": Variant(dependence=("error", "lag")),
    "hubs, panel": Variant(units=24, periods=2, network="hubs"),
    "hubs, unbalanced panel": Variant(units=30, periods=3, changing=True, network="hubs"),
    "groups, panel, t": Variant(units=10, periods=3, errors=spsel.Errors("t"), network="groups"),
    "groups, unbalanced panel": Variant(units=10, periods=3, changing=True, network="groups"),
    "several cycles, sample": Variant(cycles=2),
}


class Draw(NamedTuple):
    """In the user's units and the device's order, with a first axis of chains."""

    coefs: list  # of each equation
    rho: np.ndarray  # (equations,)
    error_cov: np.ndarray  # (equations, equations)
    unit_cov: np.ndarray
    effects: np.ndarray | None = None  # (equations, units)
    latent: np.ndarray | None = None  # (equations, rows)
    noise: Noise = Noise()  # the variance's slopes are those of the device's columns


def z_scores(variant, chains, rounds, seed=0):
    """For each statistic, the z-score of the sampler's draws against direct simulation."""
    # The default prior of df gives tails too thin for these few rows to show a fault.
    with jax.enable_x64(True), mock.patch.multiple("spsel.model.prior", **NOISE):
        case, rng = Case(variant), np.random.default_rng(seed)
        draw, change = case.from_prior(rng, chains), 0
        for j in range(rounds):
            before = case.simulate(rng, draw)
            draw = case.advance(key_data(seed, j, chains), before)
            parameters = case.parameters(draw) - case.parameters(case.from_prior(rng, chains))
            change += parameters.join(case.errors(draw) - case.errors(before))
    return change.mean(skipna=False) / change.sem()


def _design(variant):
    """Directed networks of uneven degree, different in the two equations."""
    rng, frames, networks = np.random.default_rng(1), [], ({}, {})
    for period in range(variant.periods):
        if period == 0 or variant.changing:
            ids = rng.permutation(variant.units)[: variant.units - variant.changing * (period % 3)]
            links = [_links(rng, ids, variant.network) for _ in networks]
        frames.append(pd.DataFrame({"unit": ids, "period": period}))
        for network, weights in zip(networks, links, strict=True):
            network[period] = weights
    data = pd.concat(frames, ignore_index=True)
    data[["x1", "x2", "y"]] = rng.normal([0.3, -0.2, 1], [1, 1, 2], (len(data), 3))
    data["s"] = rng.permutation(len(data)) % 3 > 0
    w = [(n if variant.changing else n[0]) if variant.spatial else None for n in networks]
    if variant.family:
        data["y"] = data.groupby("s")["x2"].rank() % 2
    time = "period" if variant.periods > 1 else None
    options = {"w": w[0], "w_outcome": w[1], "unit": "unit", "time": time, "errors": variant.errors}
    options |= {"family": variant.family, "dependence": variant.dependence}
    with mock.patch.multiple("spsel.weights.groups", FEW_LINKS=0, FEW_NEIGHBOURS=0):
        return MODELS[variant.kind]("s ~ x1", "y ~ x2", data, **options).design


def _links(rng, ids, network):
    if network == "groups":
        members = pd.DataFrame({"unit": ids, "group": rng.permutation(len(ids)) ** 2 % 6})
        return spsel.Weights.from_groups(members, "unit", "group")
    links = np.roll(np.eye(len(ids)), 1, axis=1) + (rng.random((len(ids),) * 2) < 1.2 / len(ids))
    if network == "hubs":  # units 0 and 1 name nearly all the others, unequally
        links = np.where(ids[:, None] < 2, rng.exponential(size=links.shape), links)
    np.fill_diagonal(links, 0)
    return spsel.Weights.from_matrix(links, ids=ids, symmetrize=False)


def _advance(item, sampler):
    words, state, seen = item
    sides = tuple(
        side._replace(**own) for side, own in zip(sampler.posterior.sides, seen, strict=True)
    )
    posterior = sampler.posterior._replace(sides=sides)
    sampler = sampler._replace(posterior=posterior, regressors=build_regressors(posterior))
    keys, state = jax.random.split(as_key(words), STEPS), sampler.refitted(state)
    return jax.lax.scan(lambda state, key: gibbs.step(key, state, sampler), state, keys)[0]


class Case:
    def __init__(self, variant):
        self.variant, self.panel = variant, variant.periods > 1
        design = _design(variant)
        shapes = RHO_SHAPES if variant.spatial else [(1, 1)] * 2
        errors = ERRORS.get(variant.algorithm, DEFAULT | PANEL if self.panel else DEFAULT)
        errors = {k: x for k, x in errors.items() if not (variant.family and k == "sigma_scale")}
        prior = spsel.JointPrior(*map(spsel.Prior, MEANS, SDS, shapes), **errors)
        posterior, problem = build_posterior(design, prior)
        self.scales = problem.units.scales
        if variant.algorithm is None:
            with mock.patch.object(coefficients, "cycles", return_value=variant.cycles):
                self.sampler = gibbs.build_sampler(posterior, problem)
            if self.sampler.cycles is not None:
                self.sampler = self.sampler._replace(cycles=np.array(2))
        else:
            wishart = wishart_prior(prior, self.scales[1].response, variant.algorithm)
            self.sampler = paper.build_sampler(
                posterior, variant.algorithm, *wishart, variant.marginal
            )
        order, self.equations = problem.layout.order, design.equations
        self.unit, rows, self.each = problem.unit, design.n_rows, range(len(self.equations))
        self.period, self.variance = design.period[order], posterior.structure.variance
        self.columns = [e.columns[order] for e in self.equations]
        self.means = [e.means[order] for e in self.equations]
        self.weights = [
            np.zeros((rows, rows)) if e.weights is None else e.weights.toarray()[order][:, order]
            for e in self.equations
        ]

    def from_prior(self, rng, n):
        roles, count = [min(e, 1) for e in self.each], len(self.each)
        sizes = zip(roles, (len(e.names) for e in self.equations), strict=True)
        coefs = [rng.normal(MEANS[j], SDS[j], (n, k)) for j, k in sizes]
        rho = np.stack([2 * rng.beta(*RHO_SHAPES[j], n) - 1 for j in roles], 1)
        rho *= RHO_MAX * self.variant.spatial
        if self.variant.algorithm is not None:
            cov = _paper_prior(rng, n, self.variant.algorithm)
            return Draw(coefs, rho, cov, 0 * cov)
        sds = [
            np.ones(n)
            if not e.observation.has_scale
            else np.abs(rng.normal(0, DEFAULT["sigma_scale"], n))
            for e in self.equations
        ]
        names = "unit_share_selection", "unit_share_outcome"
        shares = np.stack([rng.beta(*PANEL[names[j]], n) for j in roles], 1) * self.panel

        def covariance(share, shapes):
            matrix = np.tile(np.eye(count), (n, 1, 1))
            matrix[:, 0, 1:] = matrix[:, 1:, 0] = r = 2 * rng.beta(*shapes, (n, count - 1)) - 1
            if count > 2:  # the regimes' correlation given selection is uniform
                partial = rng.uniform(-1, 1, n) * np.sqrt((1 - r**2).prod(1))
                matrix[:, 1, 2] = matrix[:, 2, 1] = r.prod(1) + partial
            sd = np.stack(sds, 1) * np.sqrt(share)
            return matrix * sd[:, None] * sd[..., None]

        error = covariance(1 - shares, DEFAULT["error_correlation"])
        unit = covariance(shares, PANEL["unit_correlation"])
        return Draw(coefs, rho, error, unit, noise=self._noise_from_prior(rng, n))

    def _noise_from_prior(self, rng, n):
        errors, noise = self.variant.errors or spsel.Errors(), Noise()
        if errors.tails == "t":
            shape, rate = NOISE["EXCESS_DF"]
            noise = noise._replace(df=2 + rng.gamma(shape, 1 / rate, n))
        if errors.variance:
            noise = noise._replace(
                slopes=rng.normal(0, NOISE["VARIANCE_SD"], (n, self.variance.shape[1]))
            )
        return noise._replace(phi=rng.uniform(-RHO_MAX, RHO_MAX, n)) if errors.serial else noise

    def _colouring(self, draw):
        """The own noise's s.d. by row, and the matrix that makes innovations persist."""
        (df, mixing, slopes, phi), rows = draw.noise, len(self.unit)
        spread = np.ones((len(draw.rho), rows))
        if slopes is not None:
            spread = np.exp(slopes @ np.asarray(self.variance).T)
            spread /= spread.mean(1, keepdims=True)
        if df is not None:
            spread *= (1 - 2 / df[:, None]) / mixing
        if phi is None:
            return np.sqrt(spread), np.eye(rows)
        distance = np.abs(self.period[:, None] - self.period)
        correlation = phi[:, None, None] ** distance * (self.unit[:, None] == self.unit)
        by_time = np.argsort(self.period, kind="stable")
        root, back = np.linalg.cholesky(correlation[:, by_time][:, :, by_time]), np.argsort(by_time)
        return np.sqrt(spread), root[:, back][:, :, back]

    def _columns(self, e, selected):
        columns = np.tile(self.columns[e], (len(selected), 1, 1))
        if "s" in self.equations[e].names:
            columns[..., self.equations[e].names.index("s")] = selected
        return columns

    def _parts(self, draw, e, selected):
        """X β, and what enters behind the spatial filter: X̄ δ + μ, and under a lag X β too."""
        beta, delta = np.split(draw.coefs[e], [self.columns[e].shape[1]], axis=1)
        direct = np.einsum("crk,ck->cr", self._columns(e, selected), beta)
        spread = delta @ self.means[e].T + draw.effects[:, e, self.unit]
        return (0 * direct, direct + spread) if self.equations[e].lag else (direct, spread)

    def simulate(self, rng, draw):
        n, rows, count = len(draw.rho), len(self.unit), len(self.each)
        if (df := draw.noise.df) is not None:
            mixing = rng.chisquare(df[:, None], (n, rows)) / df[:, None]
            draw = draw._replace(noise=draw.noise._replace(mixing=mixing))
        white, (sd, persisting) = rng.standard_normal((n, count, rows)), self._colouring(draw)
        white[:, 1:] *= sd[:, None]
        errors = np.linalg.cholesky(draw.error_cov) @ white @ persisting.mT
        root = np.linalg.cholesky(draw.unit_cov) if self.panel else draw.unit_cov
        draw = draw._replace(effects=root @ rng.standard_normal((n, count, self.unit.max() + 1)))
        latent = np.zeros((n, count, rows))
        for e in self.each:
            direct, spread = self._parts(draw, e, latent[:, 0] > 0)
            system = np.eye(rows) - draw.rho[:, e, None, None] * self.weights[e]
            shocks = (spread + errors[:, e])[..., None]
            latent[:, e] = direct + np.linalg.solve(system, shocks)[..., 0]
        return draw._replace(latent=latent)

    def _shown(self, e, latent):
        """The fields of an equation's `Side` that the simulated data change."""
        equation, scale, selected = self.equations[e], self.scales[e], latent[0] > 0
        seen = ~selected if equation.name == "outcome_0" else selected | equation.seen.all()
        observation = self.sampler.posterior.sides[e].observation
        value = latent[e] if observation.is_linear else 1.0 * (latent[e] > 0)
        shown = {"observation": type(observation)(value * seen, None if seen.all() else seen)}
        if "s" in equation.names:
            means = np.tile(self.means[e], (len(selected), 1, 1))
            columns = np.concatenate([self._columns(e, selected), means], -1)
            parts = np.split(columns @ scale.matrix / scale.response, [equation.n_local], -1)
            shown |= dict(zip(("local", "spread"), parts, strict=True))
        return shown

    def advance(self, words, draw):
        """To the device's units, through the sampler, and back."""
        scale, n = np.array([each.response for each in self.scales]), len(words)
        to_user = [each.matrix for each in self.scales]
        factors = (
            [list(row[: e + 1]) for e, row in enumerate(np.linalg.cholesky(cov).transpose(1, 2, 0))]
            if cov.any()
            else []
            for cov in (draw.error_cov, draw.unit_cov)
        )
        latent = tuple(draw.latent[:, e] / scale[e] for e in self.each)
        state = State(
            np.hstack([np.linalg.solve(to_user[e], draw.coefs[e].T).T for e in self.each]),
            draw.rho,
            Factors.of(*factors).scaled(1 / scale),
            latent,
            tuple(latent[e] @ self.weights[e].T for e in self.each),
            (),
            tuple(draw.effects[:, e] / scale[e] for e in self.each if self.panel),
            np.full(n, TUNING),
            draw.noise,
            np.random.default_rng(words[0]).choice([-0.4, 0.4], (n, 2 * len(scale) - 3)),
            accepted=np.zeros((n, len(self.sampler.blocks))),
        )
        shown = [self._shown(e, latent) for e in self.each]
        state = jax.device_get(batched(_advance, n)((words, state, shown), self.sampler))

        for e, before in enumerate(shown):
            jax.tree.map(np.testing.assert_array_equal, self._shown(e, state.latent), before)
        error, unit = (
            np.array([np.broadcast_arrays(*row, np.zeros(n))[:-1] for row in cov]).transpose(
                2, 0, 1
            )
            for cov in state.factors.covariances()
        )
        for e in (e for e in self.each if not self.equations[e].observation.has_scale):
            np.testing.assert_allclose(error[:, e, e] + unit[:, e, e], 1)
        coefs = np.split(state.coef, np.cumsum([len(matrix) for matrix in to_user[:-1]]), axis=1)
        return Draw(
            [coef @ matrix.T for coef, matrix in zip(coefs, to_user, strict=True)],
            state.rho,
            error * np.outer(scale, scale),
            unit * np.outer(scale, scale),
            np.stack(state.effects, 1) * scale[:, None] if self.panel else draw.effects,
            np.stack(state.latent, 1) * scale[:, None],
            state.noise,
        )

    def parameters(self, draw):
        covs = {"error": draw.error_cov} | ({"unit": draw.unit_cov} if self.panel else {})
        values = {f"coefficient {j}": x for j, x in enumerate(np.hstack(draw.coefs).T)}
        values |= {f"rho {e}": draw.rho[:, e] for e in self.each if self.variant.spatial}
        for name, cov in covs.items():
            for e in self.each[1:]:
                for j in range(e):
                    size = np.sqrt(cov[:, j, j] * cov[:, e, e])
                    values[f"{name} correlation {j}{e}"] = cov[:, j, e] / size
                if self.panel or self.equations[e].observation.has_scale:
                    values[f"{name} log variance {e}"] = np.log(cov[:, e, e])
        if self.panel:
            values["unit share"] = draw.unit_cov[:, 0, 0]
        df, _, slopes, phi = draw.noise
        values |= {} if df is None else {"log excess df": np.log(df - 2)}
        values |= {} if slopes is None else {f"variance {j}": x for j, x in enumerate(slopes.T)}
        values |= {} if phi is None else {"phi": phi, "phi × share": phi * draw.unit_cov[:, 0, 0]}
        return pd.DataFrame(values | {f"{name}, squared": x**2 for name, x in values.items()})

    def errors(self, draw):
        """Moments of the whitened errors and unit effects."""
        errors, values = np.empty_like(draw.latent), {}
        for e in self.each:
            direct, spread = self._parts(draw, e, draw.latent[:, 0] > 0)
            rest = draw.latent[:, e] - direct
            errors[:, e] = rest - draw.rho[:, [e]] * (rest @ self.weights[e].T) - spread
        sd, persisting = self._colouring(draw)
        innovations = np.linalg.solve(persisting, errors.mT).mT
        white = np.linalg.solve(np.linalg.cholesky(draw.error_cov), innovations)
        series = {f"ε{e}": white[:, e] / (sd if e else 1) for e in self.each}
        if (df := draw.noise.df) is not None:
            series["λ1"] = stats.chi2.cdf(draw.noise.mixing * df[:, None], df[:, None]) - 0.5
            values["λ × ε1²"] = (series["λ1"] * series["ε1"] ** 2).mean(1)
        if draw.noise.phi is not None:
            later = (self.unit[:, None] == self.unit) & (self.period[:, None] > self.period)
            for name in ("ε0", "ε1"):
                products = series[name] * (series[name] @ later.T)
                values[f"{name} × its past"] = products.mean(1)
        if self.panel:
            effects = np.linalg.solve(np.linalg.cholesky(draw.unit_cov), draw.effects)
            series |= {f"μ{e}": effects[:, e, self.unit] for e in self.each}
        for name, x in series.items():
            e = int(name[1])
            others = {"1": 1, "x": self.columns[e][:, -1]}
            others |= {other: y for other, y in series.items() if other >= name}
            others |= {"its lag": x @ self.weights[e].T} if self.variant.spatial else {}
            values |= {f"{name} × {other}": (x * y).mean(1) for other, y in others.items()}
        return pd.DataFrame(values)


def _matrix(first, both, second):
    return np.stack([first, both, both, second], 1).reshape(-1, 2, 2)


def _paper_prior(rng, n, algorithm):
    """Each prior by its definition in the paper, with SciPy's inverse Wishart."""
    given = ERRORS[algorithm]
    if algorithm in (2, 3):
        rest = given["residual_scale"] / rng.gamma(given["residual_shape"], size=n)
        tau = rng.normal(given["tau_mean"], np.sqrt(given["tau_spread"] * rest))
        return _matrix(np.ones(n), tau, tau**2 + rest)
    free = stats.invwishart(given["wishart_df"], given["wishart_scale"]).rvs(n, rng)
    first, both, second = free[:, 0, 0], free[:, 0, 1], free[:, 1, 1]
    if algorithm == 1:  # the slope and the residual variance are independent of the corner
        return _matrix(np.ones(n), both / first, second - both**2 / first + (both / first) ** 2)
    if algorithm == 4:
        return _matrix(np.ones(n), both / np.sqrt(first), second)
    return free / first[:, None, None]
