"""spsel's answers beside the oracle's, with tolerances in Monte Carlo standard errors."""

import warnings
import zlib
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import stats

import spsel

from .cases import Case
from .process import REGRESSOR
from .terms import Columns
from .what_if import BATCHES, Answers, Oracle

DRAWS = 4800  # of the errors, for each model
FALSE_ALARMS = 1e-4  # the chance that a table of right numbers fails
ROUNDING = 2e-5  # the oracle works in single precision
MARGINS = (0.2, 0.5, 0.75)


def questions(case: Case) -> list[str]:
    """Those that the manual lets this model answer."""
    features = case.features
    names = ["predict", "predict_changed", "marginal_effects"]
    if features.kind in ("treatment", "switching"):
        names.append("treatment_effects")
        has_one_effect = not features.doses and features.family != "ordered"
        names += ["mte"] * (has_one_effect and case.method != "nlls")
    return names


def changed(data: pd.DataFrame) -> pd.DataFrame:
    """Some rows of some units have other regressors, and another level of the fixed effects."""
    is_chosen = (data["unit"] + data["period"]) % 3 == 0
    return data.assign(
        x=data["x"] - 0.8 * is_chosen,
        z=data["z"] + 0.6 * (data["group"] < 6),
        q=data["q"] + 0.3 * is_chosen,
        k=data["k"].where(~is_chosen, 1),
    )


class Reported:
    """spsel's answers, each a Series under the oracle's keys."""

    def __init__(self, case: Case, results: spsel.Results, on_every_column: bool = True) -> None:
        self.case = case
        self.results = results
        self.on_every_column = on_every_column
        self._answers: dict[str, pd.Series] = {}

    def answer(self, question: str) -> pd.Series:
        if question not in self._answers:
            with warnings.catch_warnings(action="ignore", category=spsel.SpselWarning):
                self._answers[question] = getattr(self, question)()
        return self._answers[question]

    @cached_property
    def _predicted(self) -> pd.DataFrame:
        return self.results.predict(**self.case.scale)

    def predict(self) -> pd.Series:
        return _cells(self._predicted)

    def predict_changed(self) -> pd.Series:
        after = self.results.predict(changed(self.case.data), **self.case.scale)
        return _cells(after - self._predicted)

    def marginal_effects(self) -> pd.Series:
        return self.marginal_table(self.on)["estimate"]

    @property
    def on(self) -> list[str]:
        """The columns of the marginal effects. Each costs time, so a few may stand for all.

        Those few are the first, the index, and one that differs from model to model.
        """
        names = list(self._predicted)
        others = [name for name in names[1:] if name != "linear"]
        if self.on_every_column or not others:
            return names
        drawn = others[zlib.crc32(str(self.case.features).encode()) % len(others)]
        return [name for name in names if name in (names[0], "linear", drawn)]

    def marginal_table(self, on: list[str] | None = None) -> pd.DataFrame:
        case = self.case
        is_proportional = case.features.change == "percent"
        changes = {name: None if name == "d" else ends for name, ends in case.changes.items()}
        return self.results.marginal_effects(
            changes, on=on, proportional=is_proportional, **case.scale
        )

    def treatment_effects(self) -> pd.Series:
        return self.results.treatment_effects(self.case.by, **self.case.scale)["estimate"]

    def mte(self) -> pd.Series:
        return self.results.mte(MARGINS)["estimate"]


def _cells(table: pd.DataFrame) -> pd.Series:
    """Each column's rows, and then its mean, which can be held to a much finer tolerance."""
    return pd.concat([table, table.mean().to_frame("mean").T]).unstack()


class Simulated:
    """The oracle's answers. A posterior's are the means over its draws."""

    def __init__(self, case: Case, columns: type[Columns] = Columns) -> None:
        self.case = case
        processes = [replace(case.process(point), columns=columns) for point in case.points]
        draws = DRAWS // len(processes)
        self.oracles = [Oracle(process, draws, seed) for seed, process in enumerate(processes)]

    def answer(self, question: str) -> pd.DataFrame:
        ask: Callable[[Oracle], Answers] = getattr(self, question)
        by_point = [ask(oracle) for oracle in self.oracles]
        batches = np.mean([list(answers.values()) for answers in by_point], axis=0)
        table = pd.DataFrame({"oracle": batches.mean(axis=1)}, _flat_index(list(by_point[0])))
        table["mcse"] = batches.std(axis=1, ddof=1) / np.sqrt(BATCHES)
        if question.startswith("predict"):
            table["mcse"] += [
                self._one_draw.get(row, 0) * (x != "linear") for x, row in table.index
            ]
        return table

    @cached_property
    def _one_draw(self) -> dict[Hashable, float]:
        """By row, how far one draw can move a mean over its rarest state.

        A standard error says nothing of an event that happened in no draw, so it has this floor.
        """
        oracle = self.oracles[0]
        shares = [x.mean(axis=0) for name, x in oracle.predict().items() if "probability" in name]
        shares += [1 - share for share in shares] or [np.ones(len(oracle.state))]
        rarest = np.nan_to_num(np.min(shares, axis=0), nan=1.0)
        return dict(zip(self._rows, 1 / np.maximum(DRAWS * rarest, 1), strict=True))

    @property
    def _rows(self) -> pd.Index:
        return self.case.data.index[self.oracles[0].kept]

    def _cells(self, columns: Answers) -> Answers:
        cells = {}
        for name, values in columns.items():
            cells |= {(name, row): x for row, x in zip(self._rows, values.T, strict=True)}
            cells[name, "mean"] = np.nanmean(values, axis=1)
        return cells

    def predict(self, oracle: Oracle) -> Answers:
        return self._cells(oracle.predict())

    def predict_changed(self, oracle: Oracle) -> Answers:
        after = oracle.predict(changed(self.case.data))
        return self._cells({name: after[name] - x for name, x in oracle.predict().items()})

    def marginal_effects(self, oracle: Oracle) -> Answers:
        is_proportional = self.case.features.change == "percent"
        answers: Answers = {}
        for variable, ends in self.case.changes.items():
            answers |= oracle.marginal_effects(variable, ends, is_proportional)
        return answers

    def treatment_effects(self, oracle: Oracle) -> Answers:
        return oracle.treatment_effects(self.case.by)

    def mte(self, oracle: Oracle) -> Answers:
        # A linear one is on the formula's scale, and is not given a regressor's residuals.
        if self.case.features.family in ("gaussian", "interval"):
            process = replace(oracle.process, family="gaussian")
            seed = self.oracles.index(oracle)
            oracle = Oracle(process, DRAWS // len(self.oracles), seed, knows_residuals=False)
        return oracle.mte(MARGINS)


def _flat_index(keys: list[Hashable]) -> pd.Index:
    return pd.Index(keys, tupleize_cols=False, dtype=object)


def compare(question: str, reported: Reported, simulated: Simulated) -> pd.DataFrame:
    """Both sides' numbers. One that a single side has is wrong, unless spsel need not report it."""
    values = reported.answer(question).to_dict()
    table = simulated.answer(question)
    keys = list(table.index)
    if question == "marginal_effects":
        on = {key[0] for key in values}
        keys = [key for key in keys if key[0] in on and is_reported(reported.case, *key)]
    if question == "treatment_effects":
        keys = [key for key in keys if is_reported(reported.case, *np.atleast_1d(key))]
    keys = list(dict.fromkeys([*keys, *values]))
    table = table.reindex(_flat_index(keys))
    table["spsel"] = [values.get(key, np.nan) for key in keys]
    table = table.dropna(subset=["oracle", "spsel"], how="all")
    limit = stats.t.isf(FALSE_ALARMS / (2 * len(table)), BATCHES - 1)
    table["tolerance"] = limit * table["mcse"] + ROUNDING
    table["is_wrong"] = ~((table["spsel"] - table["oracle"]).abs() <= table["tolerance"])
    return table


def is_reported(case: Case, *key: Hashable) -> bool:
    """Whether spsel must have an effect that the oracle can work out."""
    features = case.features
    is_linear = features.family in ("gaussian", "interval") and not features.levels
    is_one_sum = is_linear and features.kind == "treatment" and features.network != "lag"
    if "policy" in key:
        return key[0] != "probability" and key[1] != REGRESSOR
    if "long_run" in key:
        is_plain = is_one_sum and features.neighbours != "s" and not features.doses
        return is_plain and features.dynamic
    if case.by == "since":  # all these rows are treated
        return ("ATE" if is_one_sum else "ATT") not in key
    # After adoption a row's state is no choice to condition on.
    return is_one_sum or not features.absorbing or {"ATT", "ATU"}.isdisjoint(key)
