"""An equation's regressors when each unit in turn departs from the data around it."""

from collections.abc import Collection
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from spsel.builder.rebuild import Counted, Rebuilder
from spsel.design.design import Design
from spsel.design.system import Equation
from spsel.formulas import parsing
from spsel.formulas.points import Point
from spsel.postestimation.affected_rows import Reach
from spsel.postestimation.expansion import Path


class Columns(NamedTuple):
    """`expectations.Regressors`, before the network acts on them. For a derivative, their slopes.

    Every unit mean counts among the m columns that are not local, even one that does not spread.
    The equation's own ``W(mean(x))`` is there as ``mean(x)``.
    """

    local: np.ndarray  # (states, rows, k)
    spread: np.ndarray  # (rows, m)
    own: np.ndarray  # (states, rows, m)
    near: np.ndarray  # (states, pairs, c) what a departure adds in other rows, along Reach.pairs
    levels: np.ndarray  # (2, groupings, rows) of the fixed effects: around a row, and its own
    # Under a lag, by a group mean's place: what a row's unit adds to it in each group.
    in_groups: dict[int, sparse.csr_array]


class FittedFormula(Rebuilder):
    """A rebuilder that also follows one unit's change to its neighbours and its group.

    Attributes
    ----------
    n_local : how many regressors act on their own row only
    paths : the `Path` of each of the others
    echoed : the places among those of the regressors that hold a W() term
    """

    def __init__(
        self,
        design: Design,
        equation: Equation,
        fitted: Rebuilder | None = None,
        counted: Counted | None = None,
    ) -> None:
        super().__init__(design, equation, fitted, counted)
        width = equation.columns.shape[1]
        mean_of = self.recipe.mean_of
        self.n_local = 0 if equation.lag else width
        lagged = np.zeros(width, bool)
        for term, indices in self.recipe.spec.term_indices.items():
            lagged[indices] = not self.recipe.lags.keys().isdisjoint(
                parsing.variables(term.factors)
            )
        self._near_columns = np.flatnonzero(lagged & equation.lag)
        self._near_means = mean_of[lagged[mean_of]]
        # For each regressor, its place among those that others' W() terms move, or -1.
        is_near = np.concatenate([lagged & equation.lag, lagged[mean_of]])
        near = np.where(is_near, np.cumsum(is_near) - 1, -1)
        of_means = np.append(near[width:], -1)[equation.mean_sources]
        near = np.append(near[:width], of_means)[self.n_local :]
        self._near = near[near >= 0]
        self.echoed = np.flatnonzero(near >= 0)
        self._comes_back = bool(len(self.echoed) or lagged[self.group_sources].any())
        paths = np.where(np.arange(len(equation.names)) < equation.n_local, Path.LOCAL, Path.SPREAD)
        paths[width:][equation.lagged_means] = Path.LAGGED
        self.paths = paths[self.n_local :]

    @cached_property
    def reach(self) -> Reach:
        depths: dict[str, int] = {}
        for name, inner in self.recipe.lags.items():
            depths[name] = 1 + max(
                (depths.get(x, 0) for x in parsing.variables([inner])), default=0
            )
        depth = max(depths.values(), default=0)
        # No row is its own neighbour, so a simple lag that acts locally never comes back.
        depth *= depth > 1 or self._comes_back
        return Reach(self.design, self.equation.weights, depth, len(self._near_means) > 0)

    def columns(self, around: Point, own: Point | None = None) -> Columns:
        """Each unit in turn takes its ``own`` data, and each row each state, among ``around``.

        The treatment around is as observed, unless the frame holds the indicator.
        """
        if self.states != (None,):
            self.check_changeable(self.design.system.indicator)
        given = own or around
        levels = np.stack([self._codes(around), self._codes(given)])
        around = self.with_lags(self.in_state(around, None))
        matrix = self.own_matrix(around, around, None)
        at_rest = self.regressors(matrix, around)
        by_state = []
        near = []
        in_groups = {}
        for state in self.states:
            moved, in_others = self._depart(self.in_state(given, state), around)
            is_same = own is None and state is None
            own_matrix = matrix if is_same else self.own_matrix(moved, given, state)
            regressors = self.regressors(own_matrix, moved)
            regressors[:, self.group_means] = at_rest[:, self.group_means]
            for place, source in zip(self.group_means, self.group_sources, strict=True):
                if own is None:
                    break
                added = self._in_groups(source, own_matrix - matrix, in_others)
                if self.equation.lag:
                    in_groups[int(place)] = added
                else:
                    regressors[:, place] += (added * self.design.groups.dummies).sum(axis=1)  # type: ignore[union-attr]
            by_state.append(regressors)
            near.append(self._along_pairs(in_others))
        local, spread = np.split(np.stack(by_state), [self.n_local], axis=-1)
        rest = at_rest[:, self.n_local :]
        return Columns(local, rest, spread - rest, np.stack(near), levels, in_groups)

    def variables_in(self, names: Collection[str]) -> set[str]:
        """The variables behind these coefficients."""
        behind = np.arange(self.equation.columns.shape[1])
        behind[self.group_means] = self.group_sources
        column_of = [*behind, *np.append(self.recipe.mean_of, -1)[self.equation.mean_sources]]
        used = {j for j, name in zip(column_of, self.equation.names, strict=False) if name in names}
        terms = [term for term, own in self.recipe.spec.term_indices.items() if used & set(own)]
        return self.sources(parsing.variables(parsing.factors(terms)))

    def _codes(self, point: Point) -> np.ndarray:
        """Each row's places among the equation's effects, and -1 for a level that has none."""
        codes = np.zeros((len(self.equation.effects.groupings), len(point.frame)))
        if point.motion is not None:
            return codes
        start = 0
        for j, grouping in enumerate(self.levels(point.frame).groupings):
            codes[j] = np.where(grouping.codes < 0, -1, start + grouping.codes)
            start += len(grouping.labels)
        return codes

    def _depart(self, own: Point, around: Point) -> tuple[Point, np.ndarray]:
        """A row's data with the W() terms that it then meets, and how others' columns change."""
        reach = self.reach
        rows = self.design.index.n_rows
        before = after = around.take(reach.target)
        for name, inner in self.recipe.lags.items():
            shift = np.zeros((rows + len(reach.target), around.get(name).shape[1]))
            if len(reach.target):
                shift[:rows] = self.inner(name, own) - self.inner(name, around)
                if not self.recipe.lags.keys().isdisjoint(parsing.variables([inner])):
                    shift[rows:] = self.inner(name, after) - self.inner(name, before)
                shift = reach.lag(shift)
            own = own.set(name, around.get(name) + shift[:rows])
            if shift[rows:].any():
                after = after.set(name, before.get(name) + shift[rows:])
        if after is before or not self._comes_back:
            return own, np.zeros((len(reach.target), self.equation.columns.shape[1]))
        change = self.matrix(after) - self.matrix(before)
        is_known = self.known[reach.target]
        self.check(change[is_known], own, reach.target[is_known])
        return own, np.where(np.isfinite(change), change, 0.0)

    def _along_pairs(self, in_others: np.ndarray) -> np.ndarray:
        reach = self.reach
        if not (len(self.echoed) and in_others.any()):
            return np.zeros((reach.pairs.shape[1], len(self.echoed)))
        counts = self._counts(self._near_means, self.design.index.unit)
        shares = in_others[:, self._near_means] / counts[reach.target]
        return reach.on_pairs(in_others[:, self._near_columns], shares)[:, self._near]

    def _in_groups(
        self, source: int, in_own: np.ndarray, in_others: np.ndarray
    ) -> sparse.csr_array:
        """(rows, groups): what a row's unit adds to each group's mean of a column."""
        assert self.design.groups is not None
        group = self.design.groups.codes
        unit = self.design.index.unit
        rows = np.arange(len(unit))
        target = np.append(rows, self.reach.target)
        change = np.append(in_own[:, source], in_others[:, source])
        shares = (
            np.where(np.isfinite(change), change, 0.0) / self._counts([source], group)[target, 0]
        )
        places = unit[np.append(rows, self.reach.source)], group[target]
        shape = self.design.index.n_units, len(self.design.groups.labels)
        return sparse.csr_array((shares, places), shape)[unit]

    def _counts(self, places: Collection[int], codes: np.ndarray) -> np.ndarray:
        """For each row, how many values lie behind its unit's or group's means of some columns."""
        counts = np.zeros((codes.max() + 1, len(places)))
        np.add.at(counts, codes, np.isfinite(self.observed_matrix[:, list(places)]))
        return np.maximum(counts, 1)[codes]
