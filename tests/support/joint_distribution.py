"""Geweke's (2004) joint-distribution test of the Gibbs samplers.

The sampler is built as `fit` builds it, with the same padding.

Many independent chains start from the prior. Each then alternates between simulating the data
from its parameters, with dense NumPy algebra in the user's units, and steps of the sampler. An
exact sampler leaves the joint distribution as it is. So its parameters are distributed as fresh
draws from the prior, and its errors as those just simulated. Each chain gives one mean difference,
and the chains are independent, so a z-score needs no correction for autocorrelation.
"""

import os
from contextlib import ExitStack
from dataclasses import replace
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np
import pandas as pd
from sampler_variants import BANDS, design_of
from scipy import stats

import spsel
from spsel._utils.batching import as_key, batched, key_data
from spsel._utils.sizes import pad
from spsel.algebra.filters import dense
from spsel.algebra.logdet import RHO_MAX
from spsel.bayes.factors import Entry, Factors
from spsel.bayes.noise import Noise
from spsel.bayes.posterior import build_posterior
from spsel.bayes.prior import ENTRY_SD
from spsel.bayes.samplers import gibbs
from spsel.bayes.samplers.blocks import coefficients
from spsel.bayes.samplers.regression import build_regressors
from spsel.bayes.samplers.state import TUNING, ChainState
from spsel.design.entry import with_entry_rows
from spsel.design.roles import Part
from spsel.estimators.posterior import gibbs_sampler
from spsel.families.error_laws.skewed import SKEW_MAX
from spsel.families.normal.windows import ENDLESS
from spsel.families.poisson import Poisson

STEPS = 2  # of the sampler on each simulated data set
MEANS, SDS, RHO_SHAPES = (0.2, -0.3), (0.6, 0.8), ((4, 3), (5, 2.5))
DEFAULT = {"sigma_scale": 1.5, "error_correlation": (5, 2)}
PANEL = {"unit_correlation": (2, 3), "unit_share_selection": (4, 2), "unit_share_outcome": (2, 3)}
WISHART = {"wishart_df": 6, "wishart_scale": [[3.0, 2.0], [2.0, 5.0]]}
CONDITIONAL = {"tau_mean": 0.6, "tau_spread": 0.4, "residual_shape": 3, "residual_scale": 2}
EXCESS_DF, VARIANCE_SD, CUT_SD, LOADING_SD = (3.0, 1.0), 0.7, 1.2, 0.7
# In place of the entry equation's number of coefficients, with which only the posterior is proper.
ENTRY_POWER = 2
# The default priors are too wide for these few rows to show a fault.
NARROWER = {
    "families.error_laws.student.EXCESS_DF": EXCESS_DF,
    "bayes.noise.VARIANCE_SD": VARIANCE_SD,
    "bayes.prior.LOADING_SD": LOADING_SD,
    "bayes.prior._SIGMA_SCALE": 1.0,
    "bayes.prior.Prior": lambda: spsel.Prior(MEANS[1], SDS[1], RHO_SHAPES[1]),  # of a regressor
    "bayes.levels._DIFFUSE_SD": 0.5,
    "bayes.levels.INDEX_SD": 0.4,
    "algebra.logdet.within_span": lambda *_: np.zeros(65),  # which is for diffuse effects only
    "bayes.samplers.blocks.covariance.CUT_SD": CUT_SD,
    "bayes.samplers.blocks.cuts.CUT_SD": CUT_SD,
}
DIAGONAL = {"wishart_df": 4, "wishart_scale": [[2.0, 0], [0, 3.0]]}
ERRORS = {1: WISHART, 2: CONDITIONAL, 3: CONDITIONAL, 4: DIAGONAL, 5: WISHART}


class Draw(NamedTuple):
    """In the user's units and the device's order, with a first axis of chains."""

    coefs: list  # of each equation
    rho: np.ndarray  # (equations,)
    error_cov: np.ndarray  # (equations, equations)
    unit_cov: np.ndarray
    effects: np.ndarray | None = None  # (equations, units)
    latent: np.ndarray | None = None  # (equations, rows)
    noise: Noise = Noise()  # the variance's slopes are those of the device's columns
    cuts: list = ()  # of each equation, above the first
    roots: list = ()  # of each component's covariance
    levels: list = ()  # the effects of each grouping, (equations, levels)
    entry: np.ndarray | None = None  # (equations,) the entry rows' log scale, then their slopes


def z_scores(variant, chains, rounds, seed=0):
    """For each statistic, the z-score of the sampler's draws against direct simulation."""
    with jax.enable_x64(True), ExitStack() as stack:
        # A stored program's key does not show a patch.
        stack.enter_context(mock.patch.dict(os.environ, SPSEL_CACHE_DIR=""))
        for name, value in NARROWER.items():
            stack.enter_context(mock.patch(f"spsel.{name}", value))
        case, rng = Case(variant), np.random.default_rng(seed)
        draw, change = case.from_prior(rng, chains), 0
        for j in range(rounds):
            before = case.simulate(rng, draw)
            draw = case.advance(key_data(seed, j, chains), before, rng)
            parameters = case.parameters(draw) - case.parameters(case.from_prior(rng, chains))
            change += parameters.join(case.errors(draw) - case.errors(before))
    change = change.loc[:, ~(change.abs() < 1e-9).all()]  # what is fixed
    return change.mean(skipna=False) / change.sem()


def _advance(item, sampler):
    words, state, seen = item
    sides = tuple(
        side._replace(**own) for side, own in zip(sampler.posterior.sides, seen, strict=True)
    )
    posterior = sampler.posterior._replace(sides=sides)
    sampler = sampler._replace(posterior=posterior, regressors=build_regressors(posterior))
    keys, state = jax.random.split(as_key(words), STEPS), sampler.refitted(state)
    state = gibbs.started(state, sampler)._replace(strides=state.strides)
    if state.metric is not None:
        state = state._replace(metric=state.metric._replace(step=2 * state.metric.step))
    return jax.lax.scan(lambda state, key: gibbs.step(key, state, sampler), state, keys)[0]


def _rows(roots):
    """From (chains, k, k) to the nested entries of a triangle."""
    return tuple(tuple(row[: e + 1]) for e, row in enumerate(roots.transpose(1, 2, 0)))


def _stacked(triangle, n):
    found = np.zeros((n, len(triangle), len(triangle)))
    for e, row in enumerate(triangle):
        found[:, e, : e + 1] = np.transpose(row)
    return found


class Case:
    def __init__(self, variant):
        given_design = design_of(variant)
        self.variant, self.design = variant, (design := with_entry_rows(given_design))
        self.equations, self.each = design.system.equations, range(len(design.system.equations))
        self.panel = design.has_unit_effects and design.unit_effects == "spread"
        shapes = RHO_SHAPES if variant.spatial else [(1, 1)] * 2
        errors = ERRORS.get(variant.algorithm, DEFAULT | PANEL if self.panel else DEFAULT)
        is_scaled = design.system.last.observation.has_scale
        errors = {k: x for k, x in errors.items() if is_scaled or k != "sigma_scale"}
        prior = spsel.JointPrior(*map(spsel.Prior, MEANS, SDS, shapes), **errors)
        with (
            mock.patch.object(coefficients, "cycles", return_value=variant.cycles),
            mock.patch.object(dense, "_SMALLEST_BLOCK", 8 if variant.network == "dense" else 128),
        ):
            posterior, problem = build_posterior(given_design, prior)
            given = posterior, problem, prior, variant.algorithm, variant.marginal
            self.sampler, units = gibbs_sampler(*given)
        if self.sampler.cycles is not None:
            self.sampler = self.sampler._replace(cycles=np.array(2))
        self.scales, self.real = problem.units.scales, [scale.real for scale in units.scales]
        self.size = np.array([scale.response for scale in self.scales])
        self.levels, self.components = jax.device_get(posterior.levels), posterior.components
        order, self.unit, rows = problem.layout.order, problem.unit, design.index.n_rows
        self.period, self.variance = design.index.period[order], posterior.structure.variance
        self.earlier = (self.unit[:, None] == self.unit) & (self.period[:, None] > self.period)
        self.entering = None if design.past.entry is None else design.past.entry[order]
        self.columns = [e.regressors[order] for e in self.equations]
        pairs = zip(self.equations, problem.projections, strict=True)
        self.projected = [(e.effects.dummies @ own)[order] for e, own in pairs]
        self.weights = [
            np.zeros((rows, rows)) if e.weights is None else e.weights.toarray()[order][:, order]
            for e in self.equations
        ]

    def from_prior(self, rng, n):
        roles, fixed = [min(e, 1) for e in self.each], self.design.fixed
        rho = np.stack([2 * rng.beta(*RHO_SHAPES[j], n) - 1 for j in roles], 1)
        rho *= RHO_MAX * self.variant.spatial
        coefs, cuts = [], []
        for e, equation in enumerate(self.equations):
            coefs.append(rng.normal(MEANS[roles[e]], SDS[roles[e]], (n, len(equation.names))))
            coefs[e][:, 0] *= not equation.effects
            for j, name in enumerate(equation.names):
                if (equation.name, name) in fixed:
                    coefs[e][:, j] = fixed[equation.name, name].fixed
            if equation.role.rho in fixed:
                rho[:, e] = fixed[equation.role.rho].fixed
            cuts.append(np.sort(abs(rng.normal(0, CUT_SD, (n, equation.observation.n_cuts)))))
        if self.variant.algorithm is not None:
            cov = _paper_prior(rng, n, self.variant.algorithm)
            return Draw(coefs, rho, cov, 0 * cov, cuts=cuts)
        entry = None
        if self.entering is None:
            error, unit, *roots = self._covariances(rng, n)
        else:
            entry, error, unit, *roots = self._with_entry(rng, n)
        levels = [self._effects_from_prior(rng, own, roots, n) for own in self.levels]
        noise = self._noise_from_prior(rng, n)
        return Draw(coefs, rho, error, unit, None, None, noise, cuts, roots, levels, entry)

    def _with_entry(self, rng, count):
        """The entry rows' numbers and `_covariances`, resampled by their prior's last factor."""
        error, unit, *roots = self._covariances(rng, 100 * count)
        sd = np.sqrt(np.diagonal(error + unit, axis1=1, axis2=2))
        entry = rng.normal(0, ENTRY_SD, sd.shape) * sd[:, :1] / sd
        row = self._entry_row(entry)
        variance = 1 - error[:, 0, 0] + np.einsum("ce,cef,cf->c", row, error, row)
        weight = variance ** (-ENTRY_POWER / 2)
        chosen = rng.choice(len(weight), count, p=weight / weight.sum())
        return [x[chosen] for x in (entry, error, unit, *roots)]

    @staticmethod
    def _entry_row(entry):
        """What each equation's ordinary error adds to selection's in an entry row."""
        return np.exp(entry[:, :1]) * np.column_stack([np.ones(len(entry)), entry[:, 1:]])

    def _covariances(self, rng, count):
        """Of ε and μ, and the components' factors. A fixed correlation rejects some draws."""
        n, parts = 4 * count, [e.role.part for e in self.equations]
        is_own = [part is not Part.REGRESSOR for part in parts]
        has_scale = [e.observation.has_scale for e in self.equations]
        sd = abs(rng.normal(size=(n, len(parts)))) * np.where(
            is_own, DEFAULT["sigma_scale"], self.size
        )
        sd = np.where(has_scale, sd, 1.0)
        names = (f"unit_share_{part.name.lower()}" for part in parts)
        shares = np.stack([rng.beta(*PANEL.get(name, (1, 1)), n) for name in names], 1) * self.panel

        def covariance(share, shapes):
            """From partial correlations, which are uniform but for an outcome's with selection."""
            root = np.zeros((n, len(parts), len(parts)))
            for e in self.each:
                root[:, e, e] = sd[:, e] * np.sqrt(share[:, e])
                for j in range(e):
                    r = 2 * rng.beta(*(shapes if is_own[e] and not j else (1, 1)), n) - 1
                    root[:, e, j], root[:, e, e] = (
                        root[:, e, e] * r,
                        root[:, e, e] * np.sqrt(1 - r**2),
                    )
            return root @ root.mT

        error = covariance(1 - shares, DEFAULT["error_correlation"])
        unit, roots, total = covariance(shares, PANEL["unit_correlation"]), [], sd**2
        for each in self.components:
            own = list(each.equations)
            root = rng.normal(0, LOADING_SD, (n, len(own), len(own)))
            roots.append(sd[:, own, None] * (np.tril(root, -1) + abs(root) * np.eye(len(own))))
            total[:, own] += (roots[-1] ** 2).sum(2) * (each.level != "fixed")
        if (r := self.variant.fix.get("correlation")) is not None:
            error[:, 0, 1] = error[:, 1, 0] = r * sd[:, 1] - unit[:, 0, 1]
        by = np.where(has_scale, 1.0, total**-0.5)
        found = [cov * by[:, None] * by[..., None] for cov in (error, unit)]
        found += [
            x * by[:, each.equations, None] for x, each in zip(roots, self.components, strict=True)
        ]
        return [x[np.linalg.det(error) > 0][:count] for x in found]

    def _effects_from_prior(self, rng, own, roots, n):
        z, size = rng.normal(size=(n, *own.shape)), self.size[list(own.equations), None]
        if own.component is None:
            return size * own.wide * z
        diffuse = z @ own.basis @ own.basis.T
        return roots[own.component] @ (z - diffuse) + size * own.wide * diffuse

    def _noise_from_prior(self, rng, n):
        errors, noise = self.variant.errors or spsel.Errors(), Noise()
        if errors.tails == "t":
            shape, rate = EXCESS_DF
            noise = noise._replace(df=2 + rng.gamma(shape, 1 / rate, n))
        if errors.skewed:
            noise = noise._replace(skew=rng.uniform(-SKEW_MAX, SKEW_MAX, n))
        if errors.variance:
            noise = noise._replace(slopes=rng.normal(0, VARIANCE_SD, (n, self.variance.shape[1])))
        return noise._replace(phi=rng.uniform(-RHO_MAX, RHO_MAX, n)) if errors.serial else noise

    def _colouring(self, draw):
        """The own noise's s.d. and mean by row, and the matrix that makes innovations persist."""
        df = draw.noise.df
        slopes = draw.noise.slopes
        phi = draw.noise.phi
        rows = len(self.unit)
        spread = np.ones((len(draw.rho), rows))
        if slopes is not None:
            spread = np.exp(slopes @ np.asarray(self.variance).T)
            spread /= spread.mean(1, keepdims=True)
        mean = 0 * spread
        if df is not None:
            spread = spread / draw.noise.mixing
        variance = 1.0 if df is None else (df / (df - 2))[:, None]
        if draw.noise.skew is not None:
            skew, law = draw.noise.skew[:, None], stats.norm if df is None else stats.t(df[:, None])
            centre = 2 * law.pdf(0) * (1.0 if df is None else (df / (df - 1))[:, None])
            variance = variance - (skew * centre) ** 2
            size = np.sqrt(spread * (1.0 if df is None else draw.noise.mixing) / variance)
            mean = size * skew * (draw.noise.lift - centre)
            spread = spread * (1 - skew**2)
        sd = np.sqrt(spread / variance)
        if phi is None:
            return sd, mean, np.eye(rows)
        distance = np.abs(self.period[:, None] - self.period)
        correlation = phi[:, None, None] ** distance * (self.unit[:, None] == self.unit)
        by_time = np.argsort(self.period, kind="stable")
        root, back = np.linalg.cholesky(correlation[:, by_time][:, :, by_time]), np.argsort(by_time)
        return sd, mean, root[:, back][:, :, back]

    def _noise_sds(self, draw):
        """Of each equation's own noise, (chains, equations, 1)."""
        return np.linalg.norm(np.linalg.cholesky(draw.error_cov)[..., 1:], axis=2, keepdims=True)

    def _category(self, draw, e):
        cuts = np.pad(draw.cuts[e], ((0, 0), (1, 0)))
        return (draw.latent[:, e, :, None] > cuts[:, None]).sum(2)

    def _state(self, draw):
        """Each row's, and whether it was a choice."""
        state = self._category(draw, 0)
        is_kept = (state @ self.earlier.T > 0) & self.design.past.absorbing
        return np.maximum(state, is_kept), ~is_kept

    def _columns(self, draw, e):
        state, names = self._state(draw)[0], self.equations[e].names
        columns = np.tile(self.columns[e], (len(state), 1, 1))
        drawn = {"s": state, "s[T.1]": state == 1, "s[T.2]": state == 2, "e": draw.latent[:, -1]}
        for name in drawn.keys() & names:
            columns[..., names.index(name)] = drawn[name]
        return columns - self.projected[e]

    def _parts(self, draw, e):
        """What acts on its own row, and what enters behind the spatial filter."""
        terms, k = self._columns(draw, e) * draw.coefs[e][:, None], self.equations[e].n_local
        parts = [terms[..., :k].sum(2), terms[..., k:].sum(2) + draw.effects[:, e, self.unit]]
        for own, c in zip(self.levels, draw.levels, strict=True):
            for j in np.flatnonzero(np.equal(own.equations, e)):
                parts[own.spreads[j]] += own.member[j] * c[:, j, own.codes]
                if own.anchor is not None:
                    level, lagged = self.size[e] * own.anchor[:, own.codes]
                    parts[1] += level - draw.rho[:, [e]] * lagged
        return parts

    def simulate(self, rng, draw):
        n, rows, count = len(draw.rho), len(self.unit), len(self.each)
        if (df := draw.noise.df) is not None:
            mixing = rng.chisquare(df[:, None], (n, rows)) / df[:, None]
            draw = draw._replace(noise=draw.noise._replace(mixing=mixing))
        if draw.noise.skew is not None:
            lift = abs(rng.standard_normal((n, rows))) / np.sqrt(1.0 if df is None else mixing)
            draw = draw._replace(noise=draw.noise._replace(lift=lift))
        white, (sd, mean, persisting) = rng.standard_normal((n, count, rows)), self._colouring(draw)
        white[:, 1:] *= sd[:, None]
        errors = np.linalg.cholesky(draw.error_cov) @ white + self._noise_sds(draw) * mean[:, None]
        errors = errors @ persisting.mT
        if draw.entry is not None:
            mixed = np.einsum("ce,cer->cr", self._entry_row(draw.entry), errors)
            errors[:, 0] = np.where(self.entering, mixed, errors[:, 0])
        root = np.linalg.cholesky(draw.unit_cov) if self.panel else draw.unit_cov
        effects = root @ rng.standard_normal((n, count, self.unit.max() + 1))
        draw = draw._replace(effects=effects, latent=np.zeros((n, count, rows)))
        for e in sorted(self.each, key=lambda e: self.equations[e].role.part is not Part.REGRESSOR):
            direct, spread = self._parts(draw, e)
            system = np.eye(rows) - draw.rho[:, e, None, None] * self.weights[e]
            shocks = (spread + errors[:, e])[..., None]
            draw.latent[:, e] = direct + np.linalg.solve(system, shocks)[..., 0]
        return draw

    def _recorded(self, draw, e, rng):
        """The fields of an equation's observation, in the device's units."""
        v, family = draw.latent[:, e], self.equations[e].observation.family
        if family in ("probit", "ordered"):
            return {"value": self._category(draw, e)}
        if family == "poisson":
            return {"value": rng.poisson(np.exp(np.minimum(v, 40))), "shift": 0 * v}
        found = {"value": v}
        if family == "censored":
            low, high = self.variant.family.lower, self.variant.family.upper
            v = np.clip(v, low, high)
            found = {"low": np.where(v > low, v, -np.inf), "high": np.where(v < high, v, np.inf)}
            found["value"] = v
        if family == "interval":
            place = np.searchsorted(BANDS, v)
            found = {"low": BANDS[place - 1], "high": BANDS[place]}
            found["value"] = np.clip([*found.values()], BANDS[1], BANDS[-2]).mean(0)
        return {k: np.clip(x / self.size[e], -ENDLESS, ENDLESS) for k, x in found.items()}

    def _shown(self, draw, e, rng):
        """The fields of an equation's `Side` that the simulated data change, padded as it is."""
        equation, side = self.equations[e], self.sampler.posterior.sides[e]
        (state, is_choice), regime = self._state(draw), equation.role.state
        seen = is_choice if e == 0 else (state == regime) | (regime is None)
        fields = {name: 1.0 * x * seen for name, x in self._recorded(draw, e, rng).items()}
        fields |= {} if side.observation.seen is None else {"seen": seen}
        n, rows = len(state), len(side.local)
        shown = {
            "observation": replace(
                side.observation, **{k: pad(x, n, rows) for k, x in fields.items()}
            )
        }
        if equation.role.part is Part.OUTCOME:
            columns = np.zeros((n, rows, side.size))
            columns[:, : len(self.unit), self.real[e]] = (
                self._columns(draw, e) @ self.scales[e].matrix / self.size[e]
            )
            parts = np.split(columns, [side.local.shape[1]], -1)
            shown |= dict(zip(("local", "spread"), parts, strict=True))
        return shown

    def _to_device(self, draw, rng):
        n, size, real, count = len(draw.rho), self.size, np.hstack(self.real), len(self.each)
        coef = rng.normal(size=(n, len(real)))  # that of a zero column is standard normal
        pairs = zip(self.scales, draw.coefs, strict=True)
        coef[:, real] = np.hstack([np.linalg.solve(scale.matrix, x.T).T for scale, x in pairs])
        roots = (_rows(np.linalg.cholesky(x)) if x.any() else () for x in draw[2:4])
        components = [
            replace(x, root=_rows(own)) for x, own in zip(self.components, draw.roots, strict=True)
        ]
        latent = draw.latent / size[:, None]
        lagged = np.einsum("cer,eqr->ceq", latent, self.weights)
        rows = self.sampler.posterior.n_rows
        pairs = zip(self.levels, draw.levels, strict=True)
        factors = Factors.of(*roots, components)
        if draw.entry is not None:
            log_scale, *slopes = draw.entry.T
            factors = factors._replace(entry=Entry(log_scale, tuple(slopes), ENTRY_POWER))
        return ChainState(
            coef,
            draw.rho,
            factors.scaled(1 / size),
            *(tuple(pad(x[:, e], n, rows) for e in self.each) for x in (latent, lagged)),
            (),
            tuple(draw.effects[:, e] / size[e] for e in self.each if self.panel),
            np.full(n, TUNING),
            draw.noise,
            rng.choice([-0.4, 0.4], (n, max(count * (count - 1) // 2, 1))),
            tuple(c / size[list(own.equations), None] for own, c in pairs),
            tuple(draw.cuts) if np.hstack(draw.cuts).size else (),
        )

    def advance(self, words, draw, rng):
        """To the device's units, through the sampler, and back."""
        size, n = self.size, len(words)
        shown = [self._shown(draw, e, rng) for e in self.each]
        item = words, self._to_device(draw, rng), shown
        state = jax.device_get(batched(_advance, n)(item, self.sampler))
        factors, coefs = state.factors.scaled(size), state.coef[:, np.hstack(self.real)]
        coefs = np.split(coefs, np.cumsum([own.sum() for own in self.real[:-1]], dtype=int), axis=1)
        error, unit = (_stacked(x, n) for x in (factors.error, factors.unit))
        pairs = zip(self.levels, state.levels, strict=True)
        found = Draw(
            [coef @ scale.matrix.T for coef, scale in zip(coefs, self.scales, strict=True)],
            state.rho,
            error @ error.mT,
            unit @ unit.mT if self.panel else draw.unit_cov,
            np.stack(state.effects, 1) * size[:, None] if self.panel else draw.effects,
            np.stack(state.latent, 1)[..., : len(self.unit)] * size[:, None],
            state.noise,
            state.cuts or draw.cuts,
            [_stacked(each.root, n) for each in factors.components],
            [c * size[list(own.equations), None] for own, c in pairs],
            factors.entry and np.stack(jax.tree.leaves(factors.entry), 1),
        )
        for e, equation in enumerate(self.equations):
            if not isinstance(equation.observation, Poisson):
                both = jax.tree.leaves(self._shown(found, e, rng)), jax.tree.leaves(shown[e])
                for after, before in zip(*both, strict=True):
                    np.testing.assert_allclose(after, before, 1e-9, 1e-9)
            if not equation.observation.has_scale:
                np.testing.assert_allclose(state.factors.variances()[e], 1)
        return found

    def parameters(self, draw):
        covs = {"error": draw.error_cov} | ({"unit": draw.unit_cov} if self.panel else {})
        values = {f"coefficient {j}": x for j, x in enumerate(np.hstack(draw.coefs).T)}
        values |= {f"cut {j}": x for j, x in enumerate(np.hstack(draw.cuts).T)}
        values |= {f"rho {e}": draw.rho[:, e] for e in self.each}
        covs |= {f"component {t}": root @ root.mT for t, root in enumerate(draw.roots)}
        for name, cov in covs.items():
            for e in range(cov.shape[1]):
                for j in range(e):
                    size = np.sqrt(cov[:, j, j] * cov[:, e, e])
                    values[f"{name} correlation {j}{e}"] = cov[:, j, e] / size
                values[f"{name} log variance {e}"] = np.log(cov[:, e, e])
        for t, c in enumerate(draw.levels):
            values |= {
                f"effects {t}, mean": c.mean((1, 2)),
                f"effects {t}, one": np.tanh(c[:, -1, 1]),
            }
        if self.panel:
            values["unit share"] = draw.unit_cov[:, 0, 0]
        if draw.entry is not None:
            values |= {f"entry {j}": np.tanh(x) for j, x in enumerate(draw.entry.T)}
        df, _, slopes, phi, skew, _ = draw.noise
        values |= {} if skew is None else {"skew": skew}
        values |= {} if df is None else {"log excess df": np.log(df - 2)}
        values |= {} if slopes is None else {f"variance {j}": x for j, x in enumerate(slopes.T)}
        values |= {} if phi is None else {"phi": phi, "phi × share": phi * draw.unit_cov[:, 0, 0]}
        return pd.DataFrame(values | {f"{name}, squared": x**2 for name, x in values.items()})

    def errors(self, draw):
        """Moments of the whitened errors and effects."""
        errors, values = np.empty_like(draw.latent), {}
        for e in self.each:
            direct, spread = self._parts(draw, e)
            rest = draw.latent[:, e] - direct
            errors[:, e] = rest - draw.rho[:, [e]] * (rest @ self.weights[e].T) - spread
        if draw.entry is not None:
            row = self._entry_row(draw.entry)
            ordinary = (errors[:, 0] - np.einsum("ce,cer->cr", row[:, 1:], errors[:, 1:])) / row[
                :, :1
            ]
            errors[:, 0] = np.where(self.entering, ordinary, errors[:, 0])
        sd, mean, persisting = self._colouring(draw)
        innovations = np.linalg.solve(persisting, errors.mT).mT
        innovations -= self._noise_sds(draw) * mean[:, None]
        white = np.linalg.solve(np.linalg.cholesky(draw.error_cov), innovations)
        series = {f"ε{e}": white[:, e] / (sd if e else 1) for e in self.each}
        if (df := draw.noise.df) is not None:
            series["λ1"] = stats.chi2.cdf(draw.noise.mixing * df[:, None], df[:, None]) - 0.5
            values["λ × ε1²"] = (series["λ1"] * series["ε1"] ** 2).mean(1)
        if draw.noise.skew is not None:
            series["u1"] = draw.noise.lift * np.sqrt(1.0 if df is None else draw.noise.mixing)
            values["skew × u × ε1"] = draw.noise.skew * (series["u1"] * series["ε1"]).mean(1)
        if draw.noise.phi is not None:
            for name in ("ε0", "ε1"):
                products = series[name] * (series[name] @ self.earlier.T)
                values[f"{name} × its past"] = products.mean(1)
        if self.panel:
            effects = np.linalg.solve(np.linalg.cholesky(draw.unit_cov), draw.effects)
            series |= {f"μ{e}": effects[:, e, self.unit] for e in self.each}
        for t, (own, c) in enumerate(zip(self.levels, draw.levels, strict=True)):
            if own.component is not None:
                z = np.linalg.solve(draw.roots[own.component], c - c @ own.basis @ own.basis.T)
                series |= {f"c{e} of {t}": z[:, j, own.codes] for j, e in enumerate(own.equations)}
        for name, x in series.items():
            e = int(name[1])
            others = {"1": 1, "x": self.columns[e][:, 1]}
            others |= {} if draw.entry is None else {"itself on entry": x * self.entering}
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
