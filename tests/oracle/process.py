"""A model as a way to make data: indices, errors, and what is recorded of their sum."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from .terms import Columns, Layout, Table, as_table

Label = tuple[str, str]
SELECTION = "selection"
REGRESSOR = "e"  # the name of the endogenous regressor, and so of its block


@dataclass(frozen=True, eq=False)
class Process:
    """A model at one value of its parameters. Its indicator is s, and its outcome y.

    Errors are normal. A parameter that is left out is 0, but a standard deviation is 1. One
    whose name ends in a period, as tau[2] does, holds in that period alone.
    """

    data: pd.DataFrame  # with the rows that only give lags and first values
    params: Mapping[Label, float]
    kind: str
    family: str = "gaussian"  # or probit, ordered, poisson, censored, interval, or log for log(y)
    lower: float = 0.0  # where a censored outcome piles up
    links: Mapping[str, sparse.csr_array] = field(default_factory=dict)  # selection's; outcome's
    lagged: tuple[str, ...] = ()  # those of these two that have a spatial lag
    means: str = "both"
    unit_effects: str = "spread"
    absorbing: bool = False
    fixed_effects: Mapping[str, np.ndarray] = field(default_factory=dict)  # by block, for each k
    weight: str | None = None
    columns: type[Columns] = Columns
    subset: str | None = None  # a column that marks the rows to predict; all are in the network

    @cached_property
    def in_periods(self) -> dict[int, "Process"]:
        """If parameters differ by period, the process that has each period's in all of them."""
        common = {}
        by_period: dict[int, dict[Label, float]] = {}
        for (block, term), value in self.params.items():
            if dated := re.fullmatch(r"(.+)\[(\d+)\]", term):
                by_period.setdefault(int(dated[2]), {})[block, dated[1]] = value
            else:
                common[block, term] = value
        return {t: replace(self, params=common | own) for t, own in by_period.items()}

    def _in_own_period(self, by_period: list[np.ndarray]) -> np.ndarray:
        """Each row from the array of its period, or 0 if that has none."""
        arrays = zip(self.in_periods, by_period, strict=True)
        return sum((x.T * (self.layout.period == period)).T for period, x in arrays)

    @cached_property
    def coefficients(self) -> dict[str, dict[str, float]]:
        blocks: dict[str, dict[str, float]] = {}
        for (block, term), value in self.params.items():
            if block not in ("spatial", "error") and not term.startswith("cut_"):
                blocks.setdefault(block, {})[term] = value
        return blocks

    @cached_property
    def _linked(self) -> np.ndarray:
        """The rows that are in the network: all that have the past which the model needs."""
        rows = np.ones(len(self.data), bool)
        if any("lag(" in term for _, term in self.params):
            return Layout(self.data, rows, rows).previous >= 0
        return rows

    @cached_property
    def layout(self) -> Layout:
        kept = self._linked & (self.data[self.subset].to_numpy() if self.subset else True)
        errors_spread = any(block == "spatial" for block, _ in self.params)
        return Layout(self.data, kept, self._linked if errors_spread else kept)

    @cached_property
    def table(self) -> Table:
        return as_table(self.data)

    @cached_property
    def state(self) -> np.ndarray:
        return self.data["s"].to_numpy(int)

    @cached_property
    def states(self) -> range:
        return range(self.state.max() + 1)

    @cached_property
    def arms(self) -> list[str]:
        """The outcome's block in each state."""
        if self.kind == "switching":
            return [f"outcome_{state}" for state in self.states]
        return [] if self.kind == "probit" else ["outcome"] * len(self.states)

    @cached_property
    def chooses(self) -> np.ndarray:
        """The rows whose state the selection equation decides."""
        layout = self.layout
        if SELECTION not in self.coefficients:
            return np.zeros_like(layout.kept)
        if not self.absorbing:
            return layout.kept
        was_treated = layout.lag(self.table["s"])[:, 0] + self.state[layout.first] > 0
        # If units enter treated, a model without first values takes their first rows as given.
        is_first = layout.kept & (layout.period == layout.period[layout.kept].min())
        has_first_values = any(term.startswith("first(") for _, term in self.params)
        has_entry = self.state[layout.first].any() or (is_first & was_treated).any()
        return layout.kept & ~was_treated & ~(is_first & (has_entry and not has_first_values))

    def cuts(self, block: str) -> list[float]:
        """The first is 0 where an intercept or fixed effects take its place."""
        later = [
            x
            for (owner, term), x in self.params.items()
            if (owner, term[:4]) == (block, "cut_") and term != "cut_1"
        ]
        return [self.params.get((block, "cut_1"), 0.0), *later]

    def has_lag(self, block: str) -> bool:
        return _side(block) in self.lagged

    @cached_property
    def _networks(self) -> dict[str, sparse.csr_array]:
        """The links among the linked rows, with each row's sum made 1."""
        networks = {}
        for side, links in self.links.items():
            among_linked = links.toarray() * np.outer(self._linked, self._linked)
            sums = among_linked.sum(axis=1, keepdims=True)
            networks[side] = sparse.csr_array(among_linked / np.where(sums > 0, sums, 1))
        return networks

    @cached_property
    def spreading(self) -> dict[str, np.ndarray]:
        """By block, the matrix whose column j is what a shock to row j does to every row."""
        matrices = {}
        for block in self.coefficients:
            if rho := self.params.get(("spatial", f"rho_{block}")):
                links = self._networks[_side(block)].toarray()
                matrices[block] = np.linalg.inv(np.eye(len(links)) - rho * links)
        return matrices

    def index(self, block: str, changed: Table, holds_summaries: bool = False) -> np.ndarray:
        """A latent value less its error, by row.

        If the table has several versions, it has one for each row, and a row is read in its own.
        """
        if self.in_periods and block == SELECTION:
            processes = self.in_periods.values()
            return self._in_own_period(
                [x.index(block, changed, holds_summaries) for x in processes]
            )
        terms = self.coefficients[block]
        links = self._networks.get(_side(block))
        columns = self.columns(self.layout, links, terms, self.table, changed, holds_summaries)
        size = len(self.data)
        parts = [(term, value * columns.column(term)) for term, value in terms.items()]
        if block in self.fixed_effects:
            parts.append(("", self.fixed_effects[block][columns.column("k").astype(int)]))
        total = np.zeros(size)
        for term, values in parts:
            values = np.broadcast_to(values, (size, size))
            if block in self.spreading and self._spreads(block, term):
                total += np.einsum("ij,ji->i", self.spreading[block], values)
            else:
                total += values.diagonal()
        return total

    def _spreads(self, block: str, term: str) -> bool:
        start = {"both": "W(mean(", "spread": "mean("}.get(self.means)
        return self.has_lag(block) or bool(start and term.startswith(start))

    def _covariances(self, blocks: list[str]) -> dict[str, np.ndarray]:
        """Of the parts of the errors that belong to a row, to a unit and to a group."""
        errors = {term: value for (block, term), value in self.params.items() if block == "error"}
        sd = {block: errors.get("sigma" + _ending(block), 1.0) for block in blocks}

        def whole(a: str, b: str) -> float:
            if a == b:
                return sd[a] ** 2
            if a == REGRESSOR:
                return errors.get(f"correlation_{a}_{b}", 0.0) * sd[a] * sd[b]
            if a == SELECTION:
                return errors.get("tau" + _ending(b), 0.0)
            # No prediction or effect rests on how two regimes' errors go together.
            return whole(SELECTION, a) * whole(SELECTION, b)

        def part(level: str, a: str, b: str) -> float:
            if a == b:
                return errors.get(f"{level}_var_{a}", 0.0)
            if a == REGRESSOR:
                return errors.get(f"{level}_cov_{a}_{b}", 0.0)
            if a == SELECTION:
                return errors.get(f"{level}_cov{_ending(b)}", 0.0)
            shared = part(level, SELECTION, a) * part(level, SELECTION, b)
            return shared and shared / part(level, SELECTION, SELECTION)

        pairs = [[sorted([a, b], key=blocks.index) for b in blocks] for a in blocks]
        covariances = {
            level: np.array([[part(level, *pair) for pair in row] for row in pairs])
            for level in ("unit", "group")
        }
        total = np.array([[whole(*pair) for pair in row] for row in pairs])
        covariances["row"] = total - covariances["unit"] - covariances["group"]
        return {level: cov for level, cov in covariances.items() if cov.any()}

    @cached_property
    def loadings(self) -> dict[str, np.ndarray]:
        """By block, the matrix that turns independent standard normals into the rows' errors."""
        if self.in_periods:
            by_period = [process.loadings for process in self.in_periods.values()]
            return {
                block: self._in_own_period([x[block] for x in by_period]) for block in by_period[0]
            }
        order = dict.fromkeys([REGRESSOR, SELECTION, *self.arms])
        blocks = [block for block in order if block in self.coefficients]
        size = len(self.data)
        codes = {"row": np.arange(size), "unit": self.layout.unit, "group": self.layout.group}
        pieces: dict[str, list[np.ndarray]] = {block: [] for block in blocks}
        for level, cov in self._covariances(blocks).items():
            members = np.eye(codes[level].max() + 1)[codes[level]]
            for block, root in zip(blocks, np.linalg.cholesky(cov), strict=True):
                reach = members
                spreads = {"unit": self.unit_effects == "spread", "group": self.has_lag(block)}
                if block in self.spreading and spreads.get(level, True):
                    reach = self.spreading[block] @ members
                pieces[block].append(np.kron(root, reach))
        return {block: np.hstack(parts) for block, parts in pieces.items()}

    def errors(self, rng: np.random.Generator, draws: int) -> dict[str, np.ndarray]:
        """By block, (draws, kept rows)."""
        width = next(iter(self.loadings.values())).shape[1]
        normals = rng.standard_normal((draws, width), np.float32)
        kept = self.layout.kept
        return {block: normals @ np.float32(x[kept].T) for block, x in self.loadings.items()}

    def given_residuals(self, errors: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The errors of rows whose endogenous regressor has the residual that the table shows.

        Each draw keeps the part of its errors that is unrelated to the regressor's.
        """
        if REGRESSOR not in errors:
            return errors
        kept = self.layout.kept
        residuals = self.data[REGRESSOR].to_numpy() - self.index(REGRESSOR, self.table)
        gaps = np.float32(residuals[kept]) - errors[REGRESSOR]
        regressor = self.loadings[REGRESSOR][kept]
        moved = {}
        for block, values in errors.items():
            slopes = (self.loadings[block][kept] * regressor).sum(1) / (regressor**2).sum(1)
            moved[block] = values + np.float32(slopes) * gaps
        return moved

    def choice(self, latent: np.ndarray) -> np.ndarray:
        return _category(latent, self.cuts(SELECTION))

    def recorded(self, block: str, latent: np.ndarray) -> dict[str, np.ndarray]:
        """What a latent outcome shows, by the ending of its columns' names. A count is its rate."""
        if self.family == "ordered":
            category = _category(latent, self.cuts(block))
            return {f"[{j}]": np.float32(category == j) for j in range(len(self.cuts(block)) + 1)}
        if self.family == "probit":
            return {"": np.float32(latent > 0)}
        if self.family in ("poisson", "log"):
            return {"": np.exp(latent)}
        return {"": np.maximum(latent, self.lower) if self.family == "censored" else latent}


def _category(latent: np.ndarray, cuts: list[float]) -> np.ndarray:
    return sum((latent > float(cut)).view(np.int8) for cut in cuts)


def _side(block: str) -> str:
    return SELECTION if block == SELECTION else "outcome"


def _ending(block: str) -> str:
    """Of the names of a block's terms among the errors' parameters."""
    return block.removeprefix("outcome") if block.startswith("outcome") else f"_{block}"
