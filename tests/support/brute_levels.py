"""Data with small levels, and their likelihood on a plain grid, written apart from spsel's."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.flatten_util import ravel_pytree
from jax.scipy.stats import norm
from scipy import optimize


def levels(seed=0, count=160, size=3, correlation=0.5):
    """The effects go with the levels' means of x and z. The effect of s and the slope are 1."""
    rng = np.random.default_rng(seed)
    x, z, u, v = rng.normal(size=(4, count, size))
    level, a, b = rng.normal(size=(3, count, 1))
    x = x + 0.5 * level
    in_selection = 0.4 * x.mean(1, keepdims=True) + 0.7 * a
    in_outcome = 0.5 * z.mean(1, keepdims=True) - 0.3 * x.mean(1, keepdims=True) + 0.4 * a + 0.6 * b
    index = 0.5 * x + z + in_selection
    s = 1 * (index + u > 0)
    y = s + x + in_outcome + correlation * u + np.sqrt(1 - correlation**2) * v
    k, t = np.indices((count, size))
    columns = {"k": k, "t": t, "x": x, "z": z, "s": s, "y": y, "index": index}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


class Brute:
    """The maximum for ``s ~ x + z | k`` and ``y ~ x | k``, with balanced levels in order.

    ``kind`` is "probit", "sample" or "treatment". Without ``in_selection`` that equation has no
    bar, and its effect is a part of its error. Call it in double precision.
    """

    def __init__(self, data, kind, in_selection=True, nodes=20):
        self.kind = kind
        self.in_selection = in_selection
        self.columns = [data[name].to_numpy(float).reshape(data.k.nunique(), -1) for name in "xzsy"]
        points, weights = np.polynomial.hermite_e.hermegauss(nodes)
        log_weights = np.log(weights / weights.sum())
        self.a = points[:, None, None]
        self.b = points[None, :, None]
        self.log_weights = log_weights[:, None] + log_weights * (kind != "probit")
        if kind == "probit":
            self.log_weights = self.log_weights[:, :1]
        start = {
            "selection": np.array([0.5, 1]),
            "sd": 0.7,
            "means": np.zeros(1 + 2 * in_selection),
        }
        if kind != "probit":
            start |= {"outcome": np.ones(1 + (kind == "treatment")), "outcome_means": np.zeros(3)}
            start |= {"loadings": np.array([0.4, 0.6]), "log_sigma": 0.0, "angle": 0.5}
        flat, self.unravel = ravel_pytree(start)
        by_level = jax.vmap(self.log_likelihood, (None, 0))
        loss = jax.jit(jax.value_and_grad(lambda flat: -by_level(flat, self.columns).sum()))
        best = optimize.minimize(loss, flat, jac=True, options={"gtol": 1e-6})
        self.flat = best.x
        self.llf = -best.fun

    def effects(self, flat, level):
        """Of selection and of the outcome, on the grid."""
        p = self.unravel(flat)
        means = jnp.array([1, level[0].mean(), level[1].mean()])
        first = means[: len(p["means"])] @ p["means"] + p["sd"] * self.a
        if self.kind == "probit":
            return first, 0 * first
        second = means @ p["outcome_means"] + p["loadings"][0] * self.a + p["loadings"][1] * self.b
        return first, second

    def index(self, flat, level):
        slopes = self.unravel(flat)["selection"]
        return slopes[0] * level[0] + slopes[1] * level[1] + self.effects(flat, level)[0]

    def log_joint(self, flat, level):
        p = self.unravel(flat)
        x, _, s, y = level
        index = self.index(flat, level)
        rows = norm.logcdf((2 * s - 1) * index)
        if self.kind != "probit":
            mean = p["outcome"][0] * x + p["outcome"][1:].sum() * s + self.effects(flat, level)[1]
            error = (y - mean) / jnp.exp(p["log_sigma"])
            given = index * jnp.cosh(p["angle"]) + error * jnp.sinh(p["angle"])
            both = norm.logpdf(error) - p["log_sigma"] + norm.logcdf((2 * s - 1) * given)
            rows = jnp.where((s == 1) | (self.kind == "treatment"), both, rows)
        return rows.sum(-1) + self.log_weights

    def log_likelihood(self, flat, level):
        return jax.nn.logsumexp(self.log_joint(flat, level))

    def posterior_mean(self, function, flat):
        """By level, of a function of (flat, level) on the grid."""

        def one(level):
            shares = jnp.exp(self.log_joint(flat, level) - self.log_likelihood(flat, level))
            return (shares[..., None] * function(flat, level)).sum((0, 1))

        return jax.vmap(one)(self.columns)

    def reported(self, flat):
        """In the order of `labels`."""
        p = self.unravel(flat)
        share = 1.0 if self.in_selection else 1 / jnp.sqrt(1 + p["sd"] ** 2)
        if self.kind == "probit":
            return p["selection"]
        sigma = jnp.exp(p["log_sigma"])
        correlation = jnp.tanh(p["angle"])
        errors = jnp.array([share * sigma * correlation, sigma, correlation])
        return jnp.concatenate([share * p["selection"], p["outcome"], errors])

    @property
    def labels(self):
        labels = [("selection", "x"), ("selection", "z")]
        if self.kind == "probit":
            return labels
        labels += [("outcome", "x"), ("outcome", "s")][: 1 + (self.kind == "treatment")]
        return labels + [("error", term) for term in ("tau", "sigma", "correlation")]

    def derivatives(self):
        """Each level's score, and minus its Hessian."""
        score = jax.grad(self.log_likelihood)
        both = jax.jit(jax.vmap(lambda level: (score(self.flat, level), hessian(self.flat, level))))
        hessian = jax.jacfwd(score)
        scores, hessians = both(self.columns)
        return np.asarray(scores), -np.asarray(hessians)
