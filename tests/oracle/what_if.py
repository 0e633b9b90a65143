"""Predictions and effects as averages over simulated errors.

Every answer is an array whose first axis holds independent batches of draws. Their mean is the
value, and their spread gives its Monte Carlo standard error.
"""

import itertools
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from .process import SELECTION, Process
from .terms import Table, as_table

BATCHES = 40
STEP = 0.1  # to each side, for a derivative. It is exact for a square, and else right to about 0.1%
WINDOW = 0.025  # the share of the draws, to each side of a margin, that count as being at it

Answers = dict[Hashable, np.ndarray]


class Indices(NamedTuple):
    """The latent values less their errors, over the kept rows, and perhaps by batch."""

    selection: np.ndarray | None
    arms: list[np.ndarray]  # the outcome's, when the row itself is in each state


def summary(answers: Answers) -> pd.DataFrame:
    """The values of some averages, and their Monte Carlo standard errors."""
    batches = pd.DataFrame(list(answers.values()), pd.Index(list(answers), tupleize_cols=False))
    return pd.DataFrame({"value": batches.mean(axis=1), "mcse": batches.sem(axis=1)})


class Oracle:
    """Draws a model's errors once, and answers every question with those same errors."""

    def __init__(
        self, process: Process, draws: int = 4000, seed: int = 0, knows_residuals: bool = True
    ) -> None:
        self.process = process
        self.kept = process.layout.kept
        errors = process.errors(np.random.default_rng(seed), draws)
        self.whole_errors = _in_batches(errors)
        self.errors = _in_batches(process.given_residuals(errors) if knows_residuals else errors)
        self.state = process.state[self.kept]
        self.chooses = process.chooses[self.kept]
        weight = process.data[process.weight] if process.weight else np.ones(len(self.kept))
        self.weight = np.asarray(weight)[self.kept]
        self._simulated: dict[bytes, Answers] = {}

    @property
    def spills(self) -> bool:
        """Whether a row's treatment moves the outcomes of others."""
        process = self.process
        has_term = any(term.startswith("W(s") for _, term in process.params)
        return has_term or (process.kind == "treatment" and process.has_lag("outcome"))

    def predict(self, data: pd.DataFrame | None = None) -> Answers:
        """Each column, (batches, kept rows), for the fitted table or for a changed one."""
        table = self.process.table if data is None else as_table(data)
        return self._columns(self._indices(table))

    def marginal_effects(
        self, variable: str, values: Sequence[float] | None = None, proportional: bool = False
    ) -> Answers:
        """By column of `predict`, variable and effect: between two values, or else a derivative."""
        now = self.process.table[variable]
        step = STEP * (now if proportional else 1.0)
        ends = values or (now - step, now + step)
        distance = 1.0 if values else 2 * STEP
        unit = self.process.layout.unit
        changed_rows = {
            "within": np.eye(len(unit), dtype=bool),
            "direct": unit[:, None] == unit,
            "total": True,
        }
        tables = {
            effect: [{**self.process.table, variable: np.where(rows, end, now)} for end in ends]
            for effect, rows in changed_rows.items()
        }
        columns = {
            effect: [self._columns(self._indices(table, effect == "within")) for table in pair]
            for effect, pair in tables.items()
        }
        if self.spills and "probability" in columns["total"][0] and self.chooses.all():
            before, after = columns["total"]
            rise = after["probability"] - before["probability"]
            shifts = (0 * rise, rise) if values else (-rise / 2, rise / 2)
            columns["policy"] = list(map(self._with_take_up, tables["total"], shifts))
        answers = {}
        for effect, (before, after) in columns.items():
            for name in before:
                answers[name, variable, effect] = self._average(after[name] - before[name])
        for name in columns["total"][0]:
            spillover = answers[name, variable, "total"] - answers[name, variable, "direct"]
            answers[name, variable, "spillover"] = spillover
        return {key: change / distance for key, change in answers.items()}

    def treatment_effects(self, by: str | None = None) -> Answers:
        """By group, contrast, effect and category, as far as there are several."""
        groups = self._groups(by)
        answers = {}
        for (contrast, effect, category), gains in self._gains():
            for group, rows in groups.items():
                if np.isfinite(gains[0, rows]).any():
                    key = tuple(x for x in (group, contrast, effect, category) if x is not None)
                    answers[key if key[1:] else effect] = self._average(gains, rows)
        is_dynamic = any(block == "outcome" and "lag(" in x for block, x in self.process.params)
        if by is None and is_dynamic and self.process.family in ("gaussian", "interval"):
            answers["long_run"] = np.full(BATCHES, self._settled(1) - self._settled(0))
        return answers

    def mte(self, margins: Sequence[float]) -> Answers:
        """The gain among the draws that would just be treated at each probability."""
        untreated, treated = (outcome[""] for outcome in self._outcomes(self._indices()))
        gains = (treated - untreated).reshape(BATCHES, -1, 1)
        ranked = np.sort(-self.whole_errors[SELECTION].reshape(-1, len(self.state)), axis=0)
        resistance = -self.errors[SELECTION]
        answers = {}
        for p in margins:
            low, high = (ranked[round(end * len(ranked))] for end in (p - WINDOW, p + WINDOW))
            at_margin = np.float32(((resistance >= low) & (resistance < high)) * self.weight)
            answers[p] = _mean_where(gains, at_margin.reshape(gains.shape))[:, 0]
        return answers

    def _treating(self, state: int, table: Table, everybody: bool = False) -> Table:
        """A version for each row, in which that row, or its whole period, is in this state."""
        layout = self.process.layout
        later = layout.period[:, None] - layout.period
        rows = later == 0
        if self.process.absorbing:  # nobody gives the treatment up
            rows = later >= 0 if state else later <= 0
        if not everybody:
            rows = rows & (layout.unit[:, None] == layout.unit)
        return {**table, "s": np.where(rows, state, table["s"])}

    def _indices(
        self, table: Table | None = None, holds_summaries: bool = False, everybody: bool = False
    ) -> Indices:
        process = self.process
        table = table or process.table
        selection = None
        if SELECTION in process.coefficients:
            selection = process.index(SELECTION, table, holds_summaries)[self.kept]
        arms = [
            process.index(block, self._treating(state, table, everybody), holds_summaries)
            for state, block in enumerate(process.arms)
        ]
        return Indices(selection, [arm[self.kept] for arm in arms])

    def _with_take_up(self, table: Table, rise: np.ndarray) -> Answers:
        """The columns when the neighbours' treatment rises by so much, (batches, kept rows)."""
        by_batch = []
        for batch in rise:
            take_up = table["s"].copy()
            take_up[self.kept, 0] += batch
            by_batch.append(self._indices({**table, "s": take_up}))
        arms = np.array([indices.arms for indices in by_batch]).swapaxes(0, 1)
        return self._columns(Indices(by_batch[0].selection, list(arms)))

    def _latent(self, block: str, index: np.ndarray) -> np.ndarray:
        return np.float32(index)[..., None, :] + self.errors[block]

    def _outcomes(self, indices: Indices) -> list[dict[str, np.ndarray]]:
        """What every draw would record in each state."""
        pairs = zip(self.process.arms, indices.arms, strict=True)
        return [self.process.recorded(block, self._latent(block, index)) for block, index in pairs]

    def _choices(self, indices: Indices) -> list[np.ndarray] | None:
        """For each state, 1 in the draws that choose it. None if the model has no selection."""
        if indices.selection is None:
            return None
        choice = self.process.choice(self._latent(SELECTION, indices.selection))
        return [np.float32(choice == state) for state in self.process.states]

    def _columns(self, indices: Indices) -> Answers:
        parts = [x for x in (indices.selection, *indices.arms) if x is not None]
        key = b"".join(np.float32(part).tobytes() for part in parts)
        if key not in self._simulated:
            self._simulated[key] = dict(self._simulate(indices))
        return self._simulated[key]

    def _simulate(self, indices: Indices) -> Iterator[tuple[str, np.ndarray]]:
        """The columns of a prediction."""
        states = self.process.states
        is_binary = len(states) == 2
        choices = self._choices(indices)
        if_chosen = np.where(self.chooses | (choices is None), 1.0, np.nan)
        for state in states[is_binary:] if choices else ():
            name = "probability" if is_binary else f"probability[{state}]"
            yield name, _mean_where(choices[state]) * if_chosen
        if not indices.arms:
            return
        yield "linear", np.choose(self.state, indices.arms) * np.ones((BATCHES, 1))
        outcomes = self._outcomes(indices)
        conditions = choices or [None] * len(states)
        for ending in outcomes[0]:
            values = [outcome[ending] for outcome in outcomes]
            potential = [_mean_where(y) for y in values]
            realised = np.choose(self.state, potential)
            if choices:
                chosen = sum(map(_mean_of_product, values, choices))
                realised = np.where(self.chooses, chosen, realised)
            yield f"outcome{ending}", realised
            given = [_mean_where(values[j], conditions[j]) * if_chosen for j in states]
            if is_binary:
                yield f"outcome_unselected{ending}", given[0]
                yield f"outcome_selected{ending}", given[1]
            else:
                yield f"outcome_given_state{ending}", np.choose(self.state, given)
            if self.process.kind == "sample" and choices:
                yield f"outcome_or_zero{ending}", _mean_of_product(values[1], choices[1])
            if self.process.kind == "switching" or not is_binary:
                yield from ((f"outcome_{j}{ending}", potential[j]) for j in states)
            if self.process.kind == "switching" and is_binary:
                other = [_mean_where(values[1 - j], conditions[j]) for j in states]
                yield f"counterfactual{ending}", np.choose(self.state, other) * if_chosen

    def _gains(self) -> Iterator[tuple[tuple[str | None, str, str | None], np.ndarray]]:
        """Each row's treatment effects. They are NaN in the rows that an average leaves out."""
        indices = self._indices()
        alone = self._outcomes(indices)
        together = self._outcomes(self._indices(everybody=True)) if self.spills else None
        choices = self._choices(indices)
        for low, high in itertools.combinations(self.process.states, 2):
            contrast = f"{high} vs {low}" if len(alone) > 2 else None
            for ending in alone[0]:
                category = ending[1:-1] or None
                gain = alone[high][ending] - alone[low][ending]
                effects = {"ATE": _mean_where(gain)}
                for name, state in ("ATT", high), ("ATU", low):
                    given = _mean_where(gain, choices and choices[state])
                    # A row that is in this state in no draw keeps its plain effect.
                    is_drawn = choices[state].any(axis=(0, 1)) if choices else False
                    given = np.where(self.chooses & is_drawn, given, effects["ATE"])
                    effects[name] = np.where(self.state == state, given, np.nan)
                if together:
                    effects["total"] = _mean_where(together[high][ending] - together[low][ending])
                    effects["spillover"] = effects["total"] - effects["ATE"]
                yield from (((contrast, name, category), x) for name, x in effects.items())

    def _groups(self, by: str | None) -> Mapping[Hashable, np.ndarray]:
        if by is None:
            return {None: np.ones(len(self.state), bool)}
        table = self.process.table
        values = (self.process.layout.since(table["s"]) if by == "since" else table[by])[self.kept]
        return {int(value): values[:, 0] == value for value in np.unique(values) if value >= 0}

    def _settled(self, state: int) -> float:
        """The mean outcome after many periods in one state, each with the last one's outcome."""
        lasting = np.full((len(self.kept), 1), float(state))
        table = {**self.process.table, "s": lasting, "lag(s)": lasting}
        outcome = 0 * lasting
        for _ in range(40):
            outcome = self.process.index("outcome", {**table, "lag(y)": outcome})[:, None]
        return np.average(outcome[self.kept, 0], weights=self.weight)

    def _average(self, values: np.ndarray, rows: np.ndarray | bool = True) -> np.ndarray:
        rows = rows & ~np.isnan(values[0])
        return np.average(values[:, rows], axis=1, weights=self.weight[rows])


def _in_batches(errors: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {block: x.reshape(BATCHES, -1, x.shape[-1]) for block, x in errors.items()}


def _mean_of_product(values: np.ndarray, mask: np.ndarray) -> np.ndarray:
    return np.einsum("bdr,bdr->br", values, mask).astype(float) / values.shape[1]


def _mean_where(values: np.ndarray, mask: np.ndarray | None = None) -> np.ndarray:
    """The mean over the draws that a mask weighs, from (batches, draws, rows) to (batches, rows).

    A batch may have no such draw. So the mean is taken over all batches, and each batch is given
    its share of that mean's error.
    """
    if mask is None:
        return values.mean(axis=1).astype(float)
    sums = _mean_of_product(values, mask)
    shares = mask.mean(axis=1).astype(float)
    share = np.maximum(shares.mean(axis=0), 1e-300)
    mean = sums.mean(axis=0) / share
    return mean + (sums - mean * shares) / share
