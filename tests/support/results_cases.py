"""Results with chosen parameters on real designs, and the model's expectations by dense algebra."""

import dataclasses
import functools
import itertools
import re

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

import spsel
from spsel.bayes.samplers import diagnostics
from spsel.design.roles import SELECTION as FIRST
from spsel.estimators.estimate import Estimate

SELECTION = "s ~ log(size) + x + I(x^2) + d + sector"
OUTCOMES = {"sample": "y ~ log(size) + x:d", "treatment": "y ~ log(size) + x:d + s:x"}
OUTCOMES["switching"] = OUTCOMES["sample"]
MODELS = {
    "sample": spsel.SampleSelection,
    "treatment": spsel.TreatmentSelection,
    "switching": spsel.SwitchingRegression,
}


@functools.cache
def panel():
    """A shuffled, unbalanced panel, and for each equation directed links that change each year."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame([(f"f{i}", t) for i in range(30) for t in (2001, 2002, 2003)])
    data = data.set_axis(["unit", "time"], axis=1).sample(80, random_state=0)
    data = data.set_axis([f"row {j}" for j in range(80)]).assign(
        size=rng.lognormal(size=80),
        x=rng.normal(size=80),
        d=rng.integers(2, size=80),
        s=rng.integers(2, size=80),
        y=rng.normal(size=80),
        sector=data["unit"].map(lambda unit: "abc"[int(unit[1:]) % 3]).to_numpy(),
    )
    pairs = data.merge(data, on="time").query("unit_x != unit_y")
    pairs = pairs.assign(focal=pairs["unit_x"], neighbor=pairs["unit_y"])
    pairs["weight"] = rng.uniform(0.5, 2, len(pairs))
    # Unit f0 names nobody, so its row of the weights is empty.
    pairs = pairs.query("focal != 'f0'").groupby(["time", "focal"])
    return data, [pairs.sample(3, random_state=seed) for seed in (1, 2)]


def model(kind="treatment", spatial=True, **changes):
    data, edges = panel()
    w, w_outcome = (
        spsel.Weights.from_edges(frame, weight="weight", time="time") if spatial else None
        for frame in edges
    )
    shared = {"data": data, "unit": "unit", "time": "time", "w": w}
    if kind == "probit":
        return spsel.SpatialProbit(**{"formula": SELECTION, **shared, **changes})
    formulas = {"selection": SELECTION, "outcome": OUTCOMES[kind], "w_outcome": w_outcome}
    return MODELS[kind](**{**formulas, **shared, **changes})


def estimate(design, method="twostep", **changes):
    """Arbitrary values for the parameters that the method would report."""
    rng, values = np.random.default_rng(1), {}
    first = None if method == "nlls" else design.selection
    for equation in filter(None, (first, *design.system.outcomes)):
        for name in equation.names:
            values[equation.name, name] = rng.normal(0, 0.4)
    if first and first.weights is not None:
        values[FIRST.rho] = 0.6
    for equation, rho in zip(design.system.outcomes, (-0.4 if first else 0.7, 0.5), strict=False):
        if equation.weights is not None:
            values["spatial", f"rho_{equation.name}"] = rho
    for equation, tau in zip(design.system.outcomes if first else (), (0.5, -0.3), strict=False):
        ending = equation.name.removeprefix("outcome")
        values["error", "tau" + ending] = tau
        if equation.observation.has_scale:
            values["error", "sigma" + ending] = 1.2
    labels, centre = list(values), np.array(list(values.values()))
    root = rng.normal(0, 0.02, (len(labels), len(labels) + 5))
    made = Estimate(labels, centre, root @ root.T, "murphy-topel", settings={"seed": 0})
    if method == "bayes":
        draws = centre + rng.uniform(-0.35, 0.35, (2, 6, len(labels)))
        pooled = draws.reshape(12, -1)
        table = diagnostics.summarize(draws, labels)
        made = Estimate(labels, pooled.mean(0), np.cov(pooled.T), "posterior", draws, labels, table)
    return dataclasses.replace(made, **changes)


def results(fitted, method="twostep", **changes):
    return spsel.Results(estimate(fitted.design, method, **changes), fitted.design, method)


def dense_weights(data, edges, normalize=True):
    """The weights between the rows of ``data``."""
    keys = zip(data["unit"], data["time"], strict=True)
    place, matrix = {key: j for j, key in enumerate(keys)}, np.zeros((len(data), len(data)))
    for edge in edges.itertuples():
        matrix[place[edge.focal, edge.time], place[edge.neighbor, edge.time]] = edge.weight
    return matrix / np.maximum(matrix.sum(axis=1, keepdims=True), 1e-300) if normalize else matrix


class Dense:
    """The model's formulas in the rows' own order, sharing no code with the package.

    ``lagged`` names the blocks with a lag, and ``binary`` says that the outcome is a probit.
    With ``means="spread"`` the terms mean(x) spread. Otherwise only W(mean(x)) does.
    """

    def __init__(self, params, data=None, weights=None, lagged=(), binary=False, means="both"):
        self.means_spread = means == "spread"
        if data is None:
            data, edges = panel()
            weights = [dense_weights(data, frame) for frame in edges]
        self.params, self.lagged, self.binary = dict(params), lagged, binary
        self.values = {name: data[name].to_numpy() for name in data}
        self.unit = pd.factorize(data["unit"])[0]
        switching = any(block == "outcome_0" for block, _ in self.params)
        self.arms = ["outcome_0", "outcome_1"] if switching else ["outcome"] * 2
        self.weights = {"selection": weights[0]} | dict.fromkeys(self.arms, weights[1])
        self.inverse = {
            block: np.linalg.inv(np.eye(len(data)) - rho * w) if rho else np.eye(len(data))
            for block, w in self.weights.items()
            for rho in [self.params.get(("spatial", f"rho_{block}"))]
        }
        self.sd = {block: np.sqrt((r * r).sum(axis=1)) for block, r in self.inverse.items()}
        self.loading = {
            block: self.params.get(("error", block.replace("outcome", "tau")), 0)
            * (self.inverse[block] * self.inverse["selection"]).sum(axis=1)
            / self.sd["selection"]
            for block in self.arms
        }
        self.spills = "outcome" in lagged or any("W(s" in term for _, term in self.params)

    def index(self, block, now, lasting):
        direct, spread = np.zeros((2, len(self.unit)))
        w = self.weights[block]
        for (owner, term), coefficient in self.params.items():
            if owner == block and term.startswith("mean("):
                target = spread if self.means_spread else direct
                target += coefficient * self.unit_mean(block, term[5:-1], lasting)
            elif owner == block and term.startswith("W(mean("):
                spread += coefficient * w @ self.unit_mean(block, term[7:-2], lasting)
            elif (owner, term) == (block, "row_sum"):
                is_local_too = (block, "W(1)") in self.params and not self.means_spread
                spread += coefficient * (w @ w if is_local_too else w).sum(axis=1)
            elif owner == block:
                direct += coefficient * _column(term, now, w)
        if block in self.lagged:
            direct = self.inverse[block] @ direct
        return direct + self.inverse[block] @ spread

    def unit_mean(self, block, term, lasting):
        """That of another equation's regressor stays as it was fitted."""
        if (block, term) not in self.params:
            block = next(owner for owner, name in self.params if name == term)
            lasting = self.values
        totals = np.bincount(self.unit, _column(term, lasting, self.weights[block]))
        return (totals / np.bincount(self.unit))[self.unit]

    def means(self, now, lasting, rows=None):
        """The outcome's index in these rows, when each alone is untreated and treated."""
        everyone, found = np.ones(len(self.unit), bool), np.zeros((2, len(self.unit)))
        masks = (
            np.eye(len(self.unit), dtype=bool)[rows].reshape(-1, len(self.unit))
            if self.spills
            else [everyone]
        )
        for mask, state in itertools.product(masks, (0, 1)):
            changed = now | {"s": np.where(mask, state, now["s"])}
            found[state, mask] = self.index(self.arms[state], changed, lasting)[mask]
        return found

    def z(self, now, lasting):
        return self.index("selection", now, lasting) / self.sd["selection"]

    def expected(self, state, mean):
        return ndtr(mean / self.sd[self.arms[state]]) if self.binary else mean

    def at_error(self, state, mean, error):
        """Given the standardised selection error."""
        sd, loading = self.sd[self.arms[state]], self.loading[self.arms[state]]
        mean = mean + loading * error
        return ndtr(mean / np.sqrt(sd**2 - loading**2)) if self.binary else mean

    def given(self, state, mean, z, sign):
        """That, integrated over the errors which give the row this sign."""
        nodes, weights = _QUADRATURE
        length = sign * z + 9
        error = sign * (9 - length * (nodes[:, None] + 1) / 2)
        mass = weights[:, None] * np.exp(-(error**2) / 2)
        return (mass * self.at_error(state, mean, error)).sum(axis=0) / mass.sum(axis=0)

    def predict(self, changes=None, move_means=True, rows=None):
        now = self.values | (changes or {})
        lasting, sign = now if move_means else self.values, 2 * now["s"] - 1
        z, (off, on) = self.z(now, lasting), self.means(now, lasting, rows)
        corrected = any(block == "selection" for block, _ in self.params)
        p = ndtr(z) if corrected else self.values["s"]
        selected, unselected = self.given(1, on, z, 1), self.given(0, off, z, -1)
        found = {
            "probability": p,
            "outcome": p * selected + (1 - p) * unselected,
            "outcome_selected": selected,
            "outcome_unselected": unselected,
            "linear": np.where(sign > 0, on, off),
        }
        if self.arms[0] == self.arms[1] and ("outcome", "s") not in self.params:
            found["outcome_or_zero"] = p * selected
        return (
            found
            | {
                "outcome_0": self.expected(0, off),
                "outcome_1": self.expected(1, on),
                "counterfactual": np.where(
                    sign > 0, self.given(0, off, z, 1), self.given(1, on, z, -1)
                ),
            }
            if self.arms[0] != self.arms[1]
            else found
        )

    def effects(self, variable, low, high, on):
        """Direct, spillover, total and within effects, (on, 4), changing one unit at a time."""

        def gap(rows, move_means=True):
            start, end = (
                self.predict(
                    {variable: np.where(rows, to, self.values[variable])}, move_means, rows
                )
                for to in (low, high)
            )
            return np.array([(end[name] - start[name])[rows].sum() for name in on]) / len(rows)

        everyone, units = self.unit >= 0, [self.unit == unit for unit in np.unique(self.unit)]
        direct, total = sum(map(gap, units)), gap(everyone)
        linked = self.lagged or any("W(" in term for _, term in self.params)
        within = sum(gap(rows, False) for rows in (units if linked else [everyone]))
        return np.column_stack([direct, total - direct, total, within])

    def slopes(self, variable, on, proportional=False):
        x = self.values[variable]
        step = 1e-5 * (x if proportional else 1)
        return self.effects(variable, x - step, x + step, on) / 2e-5

    def treatment_effects(self):
        """Each row's effects, NaN where it is not among those averaged."""
        values, treated = self.values, self.values["s"] == 1
        z, (off, on), sign = self.z(values, values), self.means(values, values), 2 * treated - 1
        given = self.given(1, on, z, sign) - self.given(0, off, z, sign)
        nobody, everybody = (
            self.expected(s, self.index(self.arms[s], values | {"s": 0 * z + s}, values))
            for s in (0, 1)
        )
        direct, total = self.expected(1, on) - self.expected(0, off), everybody - nobody
        found = {
            "ATE": direct,
            "ATT": np.where(treated, given, np.nan),
            "ATU": np.where(treated, np.nan, given),
        }
        return pd.DataFrame(
            found | {"spillover": total - direct, "total": total} if self.spills else found
        )

    def mte(self, p):
        (off, on), errors = self.means(self.values, self.values), -ndtri(p)[:, None]
        return (self.at_error(1, on, errors) - self.at_error(0, off, errors)).mean(axis=1)


_QUADRATURE = np.polynomial.legendre.leggauss(48)


@functools.cache
def _code(term):
    text = re.sub(r"(\w+)\[T\.(\w+)\]", r"(\1 == '\2')", term).replace(":", "*")
    return compile(text.replace("Intercept", "1"), term, "eval")


def _column(term, values, w):
    functions = {"log": np.log, "I": lambda x: x, "W": lambda x: w @ (x + np.zeros(len(w)))}
    return 1.0 * eval(_code(term), functions, values)
