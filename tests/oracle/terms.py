"""The column that a parameter's name stands for, worked out from a table."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

# Each variable is (rows, versions): several versions of the table are worked out at once.
# A variable that is the same in all of them has one column.
Table = Mapping[str, np.ndarray]

LEFT_SIDES = ("s", "y", "log(y)")
SUMMARIES = ("mean", "group_mean", "first")


def as_table(data: pd.DataFrame) -> Table:
    return {name: data[[name]].to_numpy(float) for name in data.select_dtypes("number")}


def averaging(codes: np.ndarray, kept: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
    """A matrix that gives each level's mean over its kept rows, and each row's level."""
    levels = pd.factorize(codes)[0]
    counts = np.maximum(np.bincount(levels, kept), 1)
    return sparse.csr_array((kept / counts[levels], (levels, np.arange(len(levels))))), levels


class Layout:
    """Which rows belong together. The table has the columns unit and period, and perhaps group.

    The ``kept`` rows are predicted, and the ``averaged`` ones enter the means.
    """

    def __init__(self, data: pd.DataFrame, kept: np.ndarray, averaged: np.ndarray) -> None:
        self.kept = kept
        self.unit = pd.factorize(data["unit"])[0]
        self.period = data["period"].to_numpy() if "period" in data else 0 * self.unit
        self.group = pd.factorize(data["group"])[0] if "group" in data else 0 * self.unit
        keys = pd.MultiIndex.from_arrays([self.unit, self.period])
        self.previous = keys.get_indexer(list(zip(self.unit, self.period - 1, strict=True)))
        self.first = keys.get_indexer([(unit, self.period.min()) for unit in self.unit])
        self.averages = {
            "mean": averaging(self.unit, averaged),
            "group_mean": averaging(self.group, averaged),
        }

    def summary(self, name: str, values: np.ndarray) -> np.ndarray:
        if name == "first":
            return values[self.first]
        matrix, levels = self.averages[name]
        return (matrix @ values)[levels]

    def lag(self, values: np.ndarray) -> np.ndarray:
        """0 in the rows that have no earlier one, which are not kept."""
        return values[self.previous] * (self.previous >= 0)[:, None]

    def since(self, state: np.ndarray) -> np.ndarray:
        """The number of earlier periods in which a treated row's unit was treated, or else -1."""
        count = state
        for _ in range(np.ptp(self.period)):
            count = state + self.lag(count)
        return count - 1


def factors_of(term: str) -> list[str]:
    """Split an interaction at the colons that stand outside brackets."""
    depth = np.cumsum([(letter == "(") - (letter == ")") for letter in term])
    cuts = [j for j, letter in enumerate(term) if letter == ":" and not depth[j]]
    return [term[a + 1 : b] for a, b in zip([-1, *cuts], [*cuts, len(term)], strict=True)]


@dataclass(frozen=True)
class Columns:
    """One equation's columns in a changed table."""

    layout: Layout
    links: sparse.csr_array | None
    terms: Collection[str]  # all of this equation's
    fitted: Table
    changed: Table
    holds_summaries: bool = False  # whether means and first values stay as fitted

    def as_fitted(self, term: str) -> np.ndarray:
        return replace(self, changed=self.fitted).column(term)

    def column(self, term: str) -> np.ndarray:
        if term in self.changed:
            return self.changed[term]
        if term == "Intercept":
            return np.ones((len(self.layout.unit), 1))
        if ":" in term and len(factors := factors_of(term)) > 1:
            return self.product(factors)
        if dummy := re.fullmatch(r"(.+)\[T\.([\d.]+)\]", term):
            return 1.0 * (self.column(dummy[1]) == float(dummy[2]))
        if power := re.fullmatch(r"I\((\w+) \*\* (\d)\)", term):
            return self.column(power[1]) ** int(power[2])
        if condition := re.fullmatch(r"(\w+) == (\d)", term):
            return 1.0 * (self.column(condition[1]) == int(condition[2]))
        if floor := re.fullmatch(r"pmax\((.+), 0\)", term):
            return np.maximum(self.column(floor[1]), 0)
        if call := re.fullmatch(r"(\w+)\((.+)\)", term):
            return self.call(call[1], call[2])
        raise ValueError(f"The oracle cannot read the term {term}.")

    def product(self, factors: list[str]) -> np.ndarray:
        values = self.column(factors[0])
        for factor in factors[1:]:
            values = values * self.column(factor)
        return values

    def call(self, function: str, argument: str) -> np.ndarray:
        read = self.as_fitted if self.is_held(function, argument) else self.column
        values = read(argument)
        if function in SUMMARIES:
            return self.layout.summary(function, values)
        if function == "W":
            return self.links @ values
        if function == "lag":
            return self.layout.lag(values)
        if function == "since":
            return self.layout.since(values)
        if function == "log":
            return np.log(values)
        if function in ("C", "I", "offset"):
            return values
        raise ValueError(f"The oracle cannot read {function}().")

    def is_held(self, function: str, argument: str) -> bool:
        """The past of a left side stays as observed, and so does a summary that is a control."""
        if argument in LEFT_SIDES:
            return function in ("lag", "first")
        return function in SUMMARIES and (self.holds_summaries or argument not in self.terms)
