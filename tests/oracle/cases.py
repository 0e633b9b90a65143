"""From features to a table, a spsel model with set parameters, and the same as a process."""

import itertools
import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

import spsel
from spsel.estimators.estimate import Estimate
from spsel.estimators.fitted_effects import FittedEffects
from spsel.fitting import read_request
from spsel.model.units import labels_of

from .features import Features
from .process import REGRESSOR, SELECTION, Label, Process

PERIODS = 4
LEVELS = 4  # of the fixed effects
MODELS = {
    "sample": spsel.SampleSelection,
    "treatment": spsel.TreatmentSelection,
    "switching": spsel.SwitchingRegression,
}
SETTINGS = {
    "rho_selection": 0.45,
    "rho_outcome": 0.35,
    "rho_outcome_0": 0.35,
    "rho_outcome_1": -0.3,
    "rho_outcome_2": 0.2,
    "rho_e": 0.25,
    "cut_1": -0.4,
    "cut_2": 0.6,
    "lag(y)": 0.3,
    "W(s)": 0.5,
    "W(s == 2)": 0.5,
    "s": 0.5,
    "z": 0.5,
    "h": 0.6,
}
# The loadings of each equation's error on two common factors, which give its correlations.
LOADINGS = {
    SELECTION: (0.9, 0.0),
    "outcome": (0.6, 0.55),
    "outcome_0": (-0.45, 0.6),
    "outcome_1": (0.6, 0.55),
    "outcome_2": (0.3, -0.5),
    REGRESSOR: (0.35, 0.7),
}
SIGMAS = {"outcome": 0.7, "outcome_0": 0.6, "outcome_1": 0.75, "outcome_2": 0.5, REGRESSOR: 0.9}
SHARES = {"unit": 0.25, "group": 0.2}  # of the errors' covariance


class Case:
    """A model with these features, on about so many rows. No link leaves its district."""

    def __init__(
        self, features: Features, rows: int = 192, districts: int = 1, **options: Any
    ) -> None:
        self.options = options  # of the model, in place of those that the features give
        self.features = features
        self.is_panel = features.means != "none"
        self.units = rows // PERIODS if self.is_panel else rows
        self.districts = districts

    @cached_property
    def data(self) -> pd.DataFrame:
        """Shuffled rows. A panel lacks some in its last period. The left sides are noise."""
        features = self.features
        rng = np.random.default_rng(0)
        keys = itertools.product(range(self.units), range(PERIODS if self.is_panel else 1))
        data = pd.DataFrame(keys, columns=["unit", "period"])
        unit = data["unit"].to_numpy()
        size = len(data)
        data["district"] = unit * self.districts // self.units
        data["group"] = unit * max(self.districts, 12) // self.units
        for name in ("x", "z", "h", REGRESSOR):
            shared = rng.uniform(-0.8, 0.8, self.units)[data["group"]]
            data[name] = 0.3 + shared + rng.uniform(-1, 1, size)
        data["d"] = rng.integers(2, size=size)
        data["k"] = rng.integers(LEVELS, size=size)
        data["weight"] = np.exp(data["x"] * data["d"]) if self.districts == 1 else 0.5 + data["d"]
        data["s"] = rng.integers(2 + features.doses, size=size)
        if features.absorbing:
            # Time since adoption is unknown for a unit that enters treated.
            adoption = rng.integers(features.kind == "treatment", PERIODS + 2, self.units)
            data["s"] = 1 * (data["period"] >= adoption[unit])
        data = self.with_outcome(data, rng.normal(0.2, 0.8, size), rng)
        data["q"] = rng.uniform(-0.4, 0.4, size)
        data["chosen"] = unit % 3 != 1
        data["inside"] = data["chosen"] & ((unit % 5 > 0) | (data["period"] != 2))
        has_left = (data["period"] == PERIODS - 1) & (unit % 8 == 3)
        return data[~has_left].sample(frac=1, random_state=0)

    def with_outcome(
        self, data: pd.DataFrame, latent: np.ndarray, rng: np.random.Generator
    ) -> pd.DataFrame:
        """The table with what it would record of this latent outcome."""
        family = "log" if self.features.levels else self.features.family
        recorded = {
            "log": np.exp(latent),
            "probit": latent > 0,
            "ordered": np.digitize(latent, [SETTINGS["cut_1"], SETTINGS["cut_2"]]),
            "poisson": rng.poisson(np.exp(latent)),
            "censored": np.maximum(latent, 0),
        }.get(family, latent)
        is_seen = (data["s"] == 1) | (self.features.kind != "sample")
        y = np.where(is_seen, recorded, np.nan)
        return data.assign(y=y, low=np.floor(y), high=np.floor(y) + 1)

    @cached_property
    def edges(self) -> dict[str, pd.DataFrame]:
        """By side, directed links of unequal weight. Without W() the outcome has its own."""
        if self.features.network == "none":
            return {}
        rng = np.random.default_rng(1)
        size = self.units // self.districts
        focal = np.repeat(np.arange(self.units), 3)

        def links(steps: list[int]) -> pd.DataFrame:
            neighbor = focal // size * size + (focal + np.tile(steps, self.units)) % size
            weight = rng.uniform(0.5, 2, len(focal))
            return pd.DataFrame({"focal": focal, "neighbor": neighbor, "weight": weight})

        first = links([-1, 1, 3])
        has_own = self.features.neighbours == "none"
        return {SELECTION: first, "outcome": links([-2, 1, 2]) if has_own else first}

    @cached_property
    def formulas(self) -> list[str]:
        features = self.features
        left = "log(y)" if features.levels else "y"
        is_treatment = features.kind == "treatment"
        has_past = features.dynamic and features.kind != "sample"
        selection = {
            "x + z + d": True,
            "W(x)": features.neighbours != "none",
            "lag(z)": features.lag,
            "lag(s)": features.dynamic and not features.absorbing,
            "offset(q)": features.offset and features.kind == "probit",
        }
        outcome = {
            "x + I(x^2) + d": True,
            "s + s:x": is_treatment,
            "W(x)": features.neighbours != "none",
            "W(s == 2)" if features.doses else "W(s)": features.neighbours == "s",
            "lag(x)": features.lag,
            "lag(s)": features.dynamic and not features.absorbing,
            f"lag({left})": has_past and features.family != "interval",
            "s:C(since(s))": features.absorbing and is_treatment and features.by,
            "pmax(since(s), 0)": features.absorbing and is_treatment and not features.by,
            REGRESSOR: features.endogenous,
            "offset(q)": features.offset,
        }
        lefts = "s", "interval(low, high)" if features.family == "interval" else left
        return [
            f"{name} ~ {' + '.join(itertools.compress(terms, terms.values()))}"
            + " | k" * (features.effects and not (features.by_period and name == "s"))
            for name, terms in zip(lefts, (selection, outcome), strict=True)
        ]

    def model(self, data: pd.DataFrame) -> Any:
        features = self.features
        networks = {
            side: spsel.Weights.from_edges(edges, weight="weight", symmetrize=False)
            for side, edges in self.edges.items()
        }
        options: dict[str, Any] = {
            "w": networks.get(SELECTION),
            "unit": "unit",
            "time": "period" if self.is_panel else None,
            "means": "spread" if features.means == "spread" else "both",
            "dependence": "lag" if features.network == "lag" else "error",
            "sample_weights": "weight" if features.weights else None,
            "groups": "group" if features.groups else None,
            "unit_effects": "local" if features.local else None,
            "absorbing": features.absorbing,
        } | self.options
        choice = "ordered" if features.doses else "probit"
        with warnings.catch_warnings(action="ignore", category=spsel.SpselWarning):
            if features.kind == "probit":
                return spsel.SpatialProbit(self.formulas[0], data, family=choice, **options)
            families = {"censored": spsel.Censored(lower=0), "interval": None}
            return MODELS[features.kind](
                *self.formulas,
                data,
                w_outcome=networks.get("outcome") if features.neighbours == "none" else None,
                family=families.get(features.family, features.family),
                selection_family=choice,
                endogenous=f"{REGRESSOR} ~ h" if features.endogenous else None,
                **options,
            )

    @property
    def method(self) -> str:
        features = self.features
        if features.method != "point":
            return features.method
        is_linear = features.family in ("gaussian", "none") and not features.endogenous
        if features.dynamic or features.absorbing:
            return "ml"
        return "twostep" if is_linear or features.by_period else "ml"

    @property
    def fix(self) -> dict[Label, float]:
        if not self.features.fix:
            return {}
        if self.method != "nlls":
            return {(SELECTION, "z"): 0.4}
        return {("outcome_1" if self.features.kind == "switching" else "outcome", "x"): 0.3}

    def design(self, data: pd.DataFrame) -> Any:
        """spsel refuses here if the method cannot fit the model."""
        options = {"fix": self.fix, "by_period": self.features.by_period}
        return read_request(self.model(data).design, self.method, 0, options).design

    @cached_property
    def fitted_design(self) -> Any:
        return self.design(self.data)

    @cached_property
    def points(self) -> list[dict[Label, float]]:
        """The parameters: one set, or the two draws of a posterior."""
        labels = labels_of(self.fitted_design)
        if self.method == "nlls":
            others = (SELECTION, "error", REGRESSOR)
            labels = [x for x in labels if x[0] not in others and x[1] != "rho_selection"]
            labels = [x for x in labels if x[1] != f"rho_{REGRESSOR}"]
        if self.features.by_period:
            labels = [x for x in labels if x[0] != REGRESSOR]
        rng = np.random.default_rng(2)
        errors = _error_parameters({term for block, term in labels if block == "error"})
        values = {}
        for block, term in labels:
            drawn = rng.choice([-1, 1]) * rng.uniform(0.15, 0.3) / (1 + ("**" in term))
            values[block, term] = errors[term] if block == "error" else SETTINGS.get(term, drawn)
        held = self.fix | {label: 1.0 for label in labels if label[1] == "offset(q)"}
        if self.features.by_period:
            return [self._in_each_period(values, held)]
        if self.method != "bayes":
            return [values | held]
        other = {label: x * (1 if label[0] == "error" else 0.8) for label, x in values.items()}
        return [values | held, other | held]

    @property
    def periods(self) -> list[str]:
        """Those that have their own probit."""
        return self.fitted_design.index.period_names if self.features.by_period else []

    def _in_each_period(
        self, values: dict[Label, float], held: dict[Label, float]
    ) -> dict[Label, float]:
        """The outcomes' coefficients, and each period's own of selection and own taus."""
        rng = np.random.default_rng(4)
        point = {}
        for (block, term), value in (values | held).items():
            if block == SELECTION or term.startswith("tau"):
                for period in self.periods:
                    factor = 1.0 if (block, term) in held else rng.uniform(-0.5, 1.3)
                    point[block, f"{term}[{period}]"] = factor * value
            elif block != "error":
                point[block, term] = value
        return point

    @cached_property
    def fixed_effects(self) -> dict[str, np.ndarray]:
        """By block, the effect of each level of k."""
        blocks = dict.fromkeys(block for block, _ in self.points[0])
        blocks = [block for block in blocks if block not in ("spatial", "error")]
        if self.features.by_period:
            blocks.remove(SELECTION)
        rng = np.random.default_rng(3)
        effects = {block: rng.permutation(np.linspace(-0.35, 0.4, LEVELS)) for block in blocks}
        return effects if self.features.effects else {}

    def results(self, design: Any = None) -> spsel.Results:
        """As if a fit had found the `points`, and had left no doubt about the fixed effects."""
        labels = list(self.points[0])
        points = np.array([list(point.values()) for point in self.points])
        is_free = np.array([label not in self.fitted_design.fixed for label in labels])
        settings = {"seed": 0, "fix": [[*label, value] for label, value in self.fix.items()]}
        cov = np.diag(1e-12 * is_free)
        estimate = Estimate(labels, points.mean(axis=0), cov, "hessian", settings=settings)
        if self.periods:
            estimate = replace(estimate, details={"periods": self.periods})
        if self.method == "bayes":
            estimate = replace(
                estimate,
                cov=np.cov(points.T),
                cov_type="posterior",
                draws=points[None][..., is_free],
                draw_labels=list(itertools.compress(labels, is_free)),
            )
        if self.fixed_effects:
            estimate = replace(estimate, effects=self._fitted_effects(len(labels)))
        return spsel.Results(estimate, design or self.fitted_design, self.method)

    def _fitted_effects(self, n_labels: int) -> FittedEffects:
        levels = [(block, "k", level) for block in self.fixed_effects for level in range(LEVELS)]
        values = np.concatenate(list(self.fixed_effects.values()))
        effects = FittedEffects(levels, values, np.zeros(len(levels)))
        if self.method == "bayes":
            return effects._replace(draws=np.array([values, values]), at=np.arange(2))
        information = 1e12 * sparse.eye_array(len(levels), format="csr")
        return effects._replace(slopes=np.zeros((len(levels), n_labels)), information=information)

    def process(self, params: Mapping[Label, float]) -> Process:
        features = self.features
        return Process(
            self.data,
            params,
            features.kind,
            family="log" if features.levels else features.family,
            links={side: between_rows(self.data, edges) for side, edges in self.edges.items()},
            lagged=(SELECTION, "outcome") if features.network == "lag" else (),
            means=features.means,
            unit_effects="local" if features.local else "spread",
            absorbing=features.absorbing,
            fixed_effects=self.fixed_effects,
            weight="weight" if features.weights else None,
            subset=self.options.get("subset"),
        )

    @property
    def scale(self) -> dict[str, str]:
        return {"scale": "levels" if self.features.levels else "formula"}

    @property
    def by(self) -> str | None:
        if not self.features.by:
            return None
        return "since" if "since(" in self.formulas[1] else "d"

    @property
    def changes(self) -> dict[str, tuple[float, float] | None]:
        """The variables of the marginal effects, each with the two values to compare, if any."""
        names = ["x", "z", REGRESSOR][: 2 + self.features.endogenous]
        if self.method == "nlls":
            names.remove("z")
        if self.features.change == "discrete":
            return dict.fromkeys(names, (-0.25, 0.75)) | {"d": (0, 1)}
        return dict.fromkeys(names)


def between_rows(data: pd.DataFrame, edges: pd.DataFrame) -> sparse.csr_array:
    """The links between units, as links between their rows of one period."""
    rows = pd.DataFrame({"unit": data["unit"], "period": data.get("period", 0)})
    rows["row"] = np.arange(len(rows))
    pairs = edges.merge(rows, left_on="focal", right_on="unit")
    pairs = pairs.merge(rows, left_on=["neighbor", "period"], right_on=["unit", "period"])
    return sparse.csr_array((pairs["weight"], (pairs["row_x"], pairs["row_y"])), (len(rows),) * 2)


def _error_parameters(terms: set[str]) -> dict[str, float]:
    """Values, by name, for all that the errors of any model can have. The model has these terms."""
    endings = {block: block.removeprefix("outcome") for block in SIGMAS} | {REGRESSOR: "_e"}
    sd = {block: SIGMAS[block] if f"sigma{x}" in terms else 1.0 for block, x in endings.items()}
    sd[SELECTION] = 1.0
    values = {f"sigma{ending}": sd[block] for block, ending in endings.items()}
    for level, share in SHARES.items():
        values |= {f"{level}_var_{block}": share * sd[block] ** 2 for block in LOADINGS}
    for first, second in itertools.combinations(LOADINGS, 2):
        correlation = float(np.dot(LOADINGS[first], LOADINGS[second]))
        cov = correlation * sd[first] * sd[second]
        if second == REGRESSOR:
            names = [f"_{second}_{first}"]
        elif first == SELECTION:
            names = [endings[second]]
        else:
            names = [f"_regimes{endings[first]}{endings[second]}"]
            names += ["_regimes"] * (names == ["_regimes_0_1"])
        for name in names:
            values |= {f"tau{name}": cov, f"correlation{name}": correlation}
            values |= {f"{level}_cov{name}": share * cov for level, share in SHARES.items()}
    return values
