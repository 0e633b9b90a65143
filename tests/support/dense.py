"""The two-step estimator in dense NumPy algebra. It shares no code with the package."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import linalg, optimize, sparse, special, stats

import spsel

SELECTION = "s ~ x1 + x2"
# Both have three columns and one mean, so that they share compiled programs.
OUTCOME = {"sample": "y ~ x1 + fixed", "treatment": "y ~ x1 + s"}
AS_IN_THE_PAPER = {"mundlak": "own", "means": "spread"}


def inverse(matrix, rho):
    return np.linalg.inv(np.eye(len(matrix)) - rho * matrix)


def row_normalised(matrix):
    sums = matrix.sum(1, keepdims=True)
    return matrix / np.where(sums > 0, sums, 1)


def mills(z, s):
    q = 2.0 * s - 1
    return q * np.exp(stats.norm.logpdf(z) - special.log_ndtr(q * z))


def differences(function, at, step=1e-5):
    """The Jacobian by central differences, with the parameters along the last axis."""
    steps = step * np.eye(len(at))
    return np.stack([function(at + h) - function(at - h) for h in steps], -1) / (2 * step)


def nearest_valid(total, unit):
    """Keep the unit effects' share of the variance in every direction within [0, 0.995]."""
    total, unit = (np.array([c[:2], c[1:]]) for c in (total, unit))
    root = linalg.sqrtm(total)
    shares, axes = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, unit).T))
    return (root @ axes @ np.diag(shares.clip(0, 0.995)) @ axes.T @ root)[np.triu_indices(2)]


def bivariate_cdf(h, k, r):
    """By Owen's (1956) T function."""
    root = np.sqrt(1 - r**2)
    owen = special.owens_t(h, (k / h - r) / root) + special.owens_t(k, (h / k - r) / root)
    return (special.ndtr(h) + special.ndtr(k)) / 2 - owen - 0.5 * (h * k < 0)


def pair_probability(z, s, r):
    """P, ∇P / P and ∇²P / P in z, for z and s of shape (2, pairs)."""
    q = 2.0 * s - 1
    h, c = q * z, q[0] * q[1] * r
    p = bivariate_cdf(*h, c)
    slope = stats.norm.pdf(h) * special.ndtr((h[::-1] - c * h) / np.sqrt(1 - c**2))
    form = (h[0] ** 2 - 2 * c * h[0] * h[1] + h[1] ** 2) / (1 - c**2)
    joint = np.exp(-form / 2) / (2 * np.pi * np.sqrt(1 - c**2))
    own, cross = -h * slope - c * joint, q[0] * q[1] * joint
    return p, q * slope / p, np.array([[own[0], cross], [cross, own[1]]]) / p


@dataclass(frozen=True)
class Panel:
    """Rows sorted by period and unit, with block-diagonal weights ``w`` and ``m``.

    ``first`` is (beta, delta, rho_A) and ``second`` is (gamma, delta_B, tau, rho_B).
    """

    kind: str
    frame: pd.DataFrame
    w: np.ndarray
    m: np.ndarray
    weights: tuple  # the same two networks, as a user would give them

    def model(self, **options):
        cls = spsel.SampleSelection if self.kind == "sample" else spsel.TreatmentSelection
        given = {"w": self.weights[0], "w_outcome": self.weights[1], "time": "period"} | options
        return cls(
            SELECTION, OUTCOME[self.kind], self.frame, unit="unit", **AS_IN_THE_PAPER | given
        )

    @cached_property
    def s(self):
        return self.frame["s"].to_numpy()

    @cached_property
    def y(self):
        return self.frame["y"].to_numpy()

    @cached_property
    def x(self):
        return np.column_stack([np.ones(len(self.frame)), self.frame[["x1", "x2"]]])

    @cached_property
    def x_bar(self):
        """The spread columns of selection. Isolates make the row sums one of them."""
        means = self.frame.groupby("unit")[["x1", "x2"]].transform("mean")
        return np.column_stack([means, self.w.sum(1)])

    @cached_property
    def z_bar(self):
        return np.column_stack([self.x_bar[:, 0], self.m.sum(1)])

    @cached_property
    def same_unit(self):
        return np.equal.outer(*[self.frame["unit"].to_numpy()] * 2)

    def seen(self, s):
        return (s == 1) | (self.kind == "treatment")

    def index(self, first):
        return self.x @ first[:3] + inverse(self.w, first[-1]) @ self.x_bar @ first[3:-1]

    def z_and_psi(self, first, rho):
        r_a = inverse(self.w, first[-1])
        sd = np.sqrt(np.diag(r_a @ r_a.T))
        return self.index(first) / sd, np.diag(inverse(self.m, rho) @ r_a.T) / sd

    def regressors(self, first, rho, s):
        z, psi = self.z_and_psi(first, rho)
        third = s if self.kind == "treatment" else self.frame["fixed"]
        spread = inverse(self.m, rho) @ self.z_bar
        return np.column_stack([self.x[:, :2], third, spread, psi * mills(z, s)])

    def mean(self, first, second, s):
        return self.regressors(first, second[-1], s) @ second[:-1]

    def least_squares(self, first, rho, corrected=True):
        """``second`` and the sum of squares at this rho."""
        seen = self.seen(self.s)
        columns = self.regressors(first, rho, self.s)[seen, : None if corrected else -1]
        coef, ssr, *_ = np.linalg.lstsq(columns, self.y[seen], rcond=None)
        return np.append(coef, rho), ssr[0]

    def minimise(self, first, corrected=True):
        def ssr(rho):
            return self.least_squares(first, rho, corrected)[1]

        grid = np.linspace(-0.98, 0.98, 50)
        best = grid[np.argmin([ssr(rho) for rho in grid])]
        rho = optimize.brentq(lambda r: ssr(r + 1e-5) - ssr(r - 1e-5), best - 0.04, best + 0.04)
        return self.least_squares(first, rho, corrected)[0]

    def error(self, first, second):
        return self.y - self.regressors(first, second[-1], self.s)[:, :-1] @ second[:-2]

    def variance(self, first, second, rho_error):
        """Var(xi_B) from eq. 13."""
        z, psi = self.z_and_psi(first, second[-1])
        ratio, seen = mills(z, self.s), self.seen(self.s)
        squares = (self.y - self.mean(first, second, self.s)) ** 2
        lost = (second[-2] * psi) ** 2 * ratio * (ratio + z)
        return (squares + lost)[seen].sum() / (inverse(self.m, rho_error) ** 2)[seen].sum()

    def pair_expectations(self, first, rho_error, total, unit, pairs):
        """A function of the indicators of ``pairs``, (2, n), giving P, E[u] and E[u_1 u_2].

        ``total`` and ``unit`` are the (AA, AB, BB) entries of the covariances of xi and of mu.
        """
        r_a, r_b = inverse(self.w, first[-1]), inverse(self.m, rho_error)
        eye = np.eye(len(r_a))
        aa, ab, bb = (
            left @ (u * self.same_unit + (t - u) * eye) @ right.T
            for left, right, t, u in zip((r_a, r_b, r_b), (r_a, r_a, r_b), total, unit, strict=True)
        )
        sd, (i, j) = np.sqrt(np.diag(aa)), pairs
        z = (self.index(first) / sd)[pairs]
        k = np.array([[ab[row, other] / sd[other] for other in pairs] for row in pairs])

        def given(s):
            p, gradient, hessian = pair_probability(z, s, aa[i, j] / (sd[i] * sd[j]))
            product = bb[i, j] + np.einsum("ap,abp,bp->p", k[0], hessian, k[1])
            return p, np.einsum("jap,ap->jp", k, gradient), product

        return given

    @cached_property
    def neighbours(self):
        links = np.triu(self.m + self.m.T, 1)
        return np.array(np.nonzero(links)), links[links != 0]

    def neighbour_moment(self, first, second, rho_error):
        pairs, weight = self.neighbours
        total = 1, second[-2], self.variance(first, second, rho_error)
        given = self.pair_expectations(first, rho_error, total, (0, 0, 0), pairs)
        excess = self.error(first, second)[pairs].prod(0) - given(self.s[pairs])[2]
        return (weight * excess)[self.seen(self.s)[pairs].all(0)].sum()

    def unit_effects(self, first, second, rho_error):
        """Pairwise likelihood, least squares of u on its expectation, and the product moment."""
        pairs = np.array(np.nonzero(np.triu(self.same_unit, 1)))
        total = 1, second[-2], self.variance(first, second, rho_error)
        u, seen = self.error(first, second)[pairs], self.seen(self.s)[pairs]

        def at(*unit):
            return self.pair_expectations(first, rho_error, total, unit, pairs)(self.s[pairs])

        def score(a):
            return np.log(at(a + 1e-5, 0, 0)[0] / at(a - 1e-5, 0, 0)[0]).sum()

        a = optimize.brentq(score, 0.0, 0.85, xtol=1e-9)
        base, slope = at(a, 0, 0)[1], at(a, 1, 0)[1] - at(a, 0, 0)[1]
        ab = (slope * (u - base))[seen].sum() / (slope**2)[seen].sum()
        base, slope = at(a, ab, 0)[2], at(a, ab, 1)[2] - at(a, ab, 0)[2]
        return a, ab, (u.prod(0) - base)[seen.all(0)].sum() / slope[seen.all(0)].sum()

    def within_units(self, first, rho):
        """The default's mean, its Var(xi_B), Var(mu_B), and what neighbours' products have left.

        The outcome's unit effects have the covariance a I + b (R R' - I) / rho.
        """
        second = self.least_squares(first, rho)[0]
        selection, shared, _ = self.unit_effects(first, second, rho)
        u, seen = self.error(first, second), self.seen(self.s)
        eye, r = np.eye(len(u)), inverse(self.m, rho)
        parts = r @ r.T, self.same_unit, (r @ self.same_unit @ r.T - self.same_unit) / rho
        links, others = self.m + self.m.T, self.same_unit - eye
        squares = self.variance(first, second, rho) * np.diag(parts[0])[seen].sum()
        sums, slopes = [squares], [[np.diag(part)[seen].sum() for part in parts]]
        for weights in (others, links @ others, links):
            weights = weights * np.outer(seen, seen)
            pairs = np.array(np.nonzero(weights))
            no_variance = (1, second[-2], 0), (selection, shared, 0)
            selected = self.pair_expectations(first, rho, *no_variance, pairs)(self.s[pairs])[2]
            sums.append(weights[*pairs] @ (u[pairs].prod(0) - selected))
            slopes.append([(weights * part).sum() for part in parts])
        passing, a, _ = solved = np.linalg.solve(slopes[:3], sums[:3])
        return second, passing + a, a, sums[3] - slopes[3] @ solved

    def draw_errors(self, rng, draws, total, unit):
        """(2, rows, draws) of xi_A and xi_B."""
        total, unit = (np.array([c[:2], c[1:]]) for c in (total, unit))
        codes = self.frame["unit"].to_numpy()
        mu = rng.multivariate_normal([0, 0], unit, (draws, codes.max() + 1))[:, codes]
        return (mu + rng.multivariate_normal([0, 0], total - unit, (draws, len(codes)))).T

    def period_scores(self, first, latent, rng, dropped=4, averaged=6):
        """(periods, parameters, draws): the complete-data score, averaged over Gibbs sweeps."""
        a = np.eye(len(self.w)) - first[-1] * self.w
        precision, index = a.T @ a, self.index(first)[:, None]
        near = [np.flatnonzero(row) for row in precision]
        sign, u = np.sign(latent), latent - index
        period = pd.get_dummies(self.frame["period"]).to_numpy(float).T
        regressors = np.hstack([a @ self.x, self.x_bar])
        trace = np.diag(inverse(self.w, first[-1]) @ self.w)[:, None]
        spread = index - (self.x @ first[:3])[:, None]
        xi = in_rho = 0
        for count in range(dropped + averaged):
            for i, others in enumerate(near):
                sd = precision[i, i] ** -0.5
                centre = u[i] - precision[i, others] @ u[others] * sd**2
                mass = special.ndtr(sign[i] * (centre + index[i]) / sd)
                u[i] = centre - sign[i] * sd * special.ndtri(mass * rng.random(len(mass)))
            if count >= dropped:
                now = sparse.csr_array(a) @ u
                xi = xi + now / averaged
                in_rho = (
                    in_rho + (now * (sparse.csr_array(self.w) @ (u + spread)) - trace) / averaged
                )
        linear = (period[:, None, :] * regressors.T) @ xi
        return np.concatenate([linear, (period @ in_rho)[:, None]], axis=1)


def _network(rng, place, count):
    """Directed links of unequal weight to the nearest units, and a unit that names nobody."""
    distance = np.linalg.norm(place[:, None] - place, axis=2)
    links = np.zeros_like(distance)
    nearest = distance.argsort(1)[:, 1 : count + 1]
    np.put_along_axis(links, nearest, rng.uniform(0.3, 1, nearest.shape), 1)
    links[rng.integers(len(links))] = 0
    return links


TRUE_FIRST = np.array([0.2, 0.7, 0.7, 0.4, 0.4, 0.0, 0.5])
TRUE_SECOND = np.array([1.0, 1.0, 1.0, 2.0, 0.0, 0.7, 0.4])
TRUE_TOTAL, TRUE_UNIT = (1.0, 0.7, 1.5), (0.45, 0.3, 0.7)


def unbalanced_panel(kind, units=90, periods=4):
    """Entry, exit and gaps, on two networks that change every period."""
    rng = np.random.default_rng(0)
    place, fixed = rng.random((units, 2)), rng.standard_normal(units)
    frames, blocks, weights = [], ([], []), ({}, {})
    for period in range(periods):
        here = np.flatnonzero(rng.random(units) < 0.8)
        frames.append(pd.DataFrame({"unit": here, "period": period, "fixed": fixed[here]}))
        for side, count in enumerate((4, 3)):
            links = _network(rng, place + 0.03 * rng.standard_normal(place.shape), count)
            weights[side][period] = spsel.Weights.from_matrix(links, ids=np.arange(units))
            blocks[side].append(row_normalised(links[np.ix_(here, here)]))
    frame = pd.concat(frames, ignore_index=True)
    frame["x1"], frame["x2"] = rng.standard_normal((2, len(frame)))
    return simulate(Panel(kind, frame, *(linalg.block_diag(*b) for b in blocks), weights), rng)


def simulate(panel, rng, second=TRUE_SECOND, rho_error=0.4):
    """New indicators and outcomes for the same regressors and networks."""
    xi = panel.draw_errors(rng, 1, TRUE_TOTAL, TRUE_UNIT)[..., 0]
    s = (panel.index(TRUE_FIRST) + inverse(panel.w, TRUE_FIRST[-1]) @ xi[0] > 0).astype(int)
    y = panel.regressors(TRUE_FIRST, second[-1], s)[:, :-1] @ second[:-2]
    y += inverse(panel.m, rho_error) @ xi[1]
    return replace(panel, frame=panel.frame.assign(s=s, y=np.where(panel.seen(s), y, np.nan)))
