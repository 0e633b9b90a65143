"""An equation's regressors when each unit in turn departs from the data around it.

A unit departs when it alone takes other data, while all the other units keep theirs. That changes
its own columns and means. It also changes the ``W()`` terms of its neighbours and the means of its
group, from where part of the change comes back to it. A state is a value of a row's own treatment.
A `FormulaInputs` that has a motion gives the derivatives of all this in place of the values. A
motion says how fast each variable moves in each row.

A `FormulaInputs`, or *point*, is a table of variables (``frame``) at which the formula is
evaluated. The *indicator* is the treatment's column. A regressor is *local* if it acts on its own
row only, and *spreads* if R = (I - rho W)⁻¹ carries it over the network W. An equation has a *lag*
if its left side has a spatial lag, whereas ``recipe.lags`` are its ``W()`` terms. A *pair* is a
*source* row that departs and a *target* row whose ``W()`` terms then move. A *place* is a position
among columns or effects.
"""

from collections.abc import Collection
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from spsel.builder.rebuild import CountedRows, Rebuilder
from spsel.design.design import Design
from spsel.design.system import Equation
from spsel.formulas import parsing
from spsel.formulas.points import FormulaInputs
from spsel.postestimation.affected_rows import AffectedRows
from spsel.postestimation.expansion import Path


class DepartureColumns(NamedTuple):
    """The parts of `expectations.Regressors`, before the network acts on them.

    Of the regressors, k act on their own row only and m do not, and c of those m hold a W() term.
    A lag here is a spatial lag of the left side, under which every regressor spreads.

    For a derivative they hold slopes. Every unit mean counts among the m columns that are not
    local, even one that does not spread. The equation's own ``W(mean(x))`` is there as ``mean(x)``.
    """

    local: np.ndarray  # (states, rows, k) the columns that act on their own row, once it departs
    spread: np.ndarray  # (rows, m) the other columns, with no departure
    added: np.ndarray  # (states, rows, m) what a departure adds to those in the row itself
    near: np.ndarray  # (states, pairs, c) what a departure adds in other rows, at affected pairs
    levels: np.ndarray  # (2, groupings, rows) of the fixed effects: around a row, and its own
    # Under a lag, by a group mean's place: what a row's unit adds to it in each group.
    in_groups: dict[int, sparse.csr_array]


class FittedFormula(Rebuilder):
    """Builds an equation's regressors from changed data, with each change's reach to other units.

    The base class evaluates the formula and takes the means. Its ``states`` are the values of a
    row's own treatment that the equation has columns for, or only None. If the ``design`` holds
    other rows than the fit's, ``fitted`` is the builder for the fit's own, and ``counted`` says
    which rows enter the means.

    Attributes
    ----------
    n_local : how many regressors act on their own row only
    paths : how each of the others reaches the index: as x, R x or R W x, for R = (I - rho W)⁻¹
    echoed : the places among those of the regressors that hold a W() term
    """

    def __init__(
        self,
        design: Design,
        equation: Equation,
        fitted: Rebuilder | None = None,
        counted: CountedRows | None = None,
    ) -> None:
        super().__init__(design, equation, fitted, counted)
        width = equation.columns.shape[1]
        mean_of = self.recipe.mean_of
        self.n_local = 0 if equation.lag else width

        has_w_term = np.zeros(width, bool)
        for term, indices in self.recipe.spec.term_indices.items():
            variables = parsing.variables(term.factors)
            has_w_term[indices] = not self.recipe.lags.keys().isdisjoint(variables)

        # What a departure changes in nearby rows and can come back: under a lag the columns that
        # hold a W() term, and in any case those columns' unit means.
        self._near_columns = np.flatnonzero(has_w_term & equation.lag)
        self._near_means = mean_of[has_w_term[mean_of]]
        is_near = np.concatenate([has_w_term & equation.lag, has_w_term[mean_of]])

        # For each regressor that is not local, its place among those columns and means, or -1.
        near_place = np.where(is_near, np.cumsum(is_near) - 1, -1)
        of_means = np.append(near_place[width:], -1)[equation.mean_sources]
        of_regressors = np.append(near_place[:width], of_means)[self.n_local :]
        self._near = of_regressors[of_regressors >= 0]
        self.echoed = np.flatnonzero(of_regressors >= 0)
        self._comes_back = bool(len(self.echoed) or has_w_term[self.group_sources].any())

        paths = np.where(np.arange(len(equation.names)) < equation.n_local, Path.LOCAL, Path.SPREAD)
        paths[width:][equation.lagged_means] = Path.LAGGED
        self.paths = paths[self.n_local :]

    @cached_property
    def reach(self) -> AffectedRows:
        """The pairs of rows by which a departure can come back to the row that made it."""
        depths: dict[str, int] = {}  # of each W() term: 1 for W(x), 2 for W(W(x)), and so on
        for name, inner in self.recipe.lags.items():
            inner_depths = (depths.get(variable, 0) for variable in parsing.variables([inner]))
            depths[name] = 1 + max(inner_depths, default=0)
        depth = max(depths.values(), default=0)
        # No row is its own neighbour, so a simple lag that acts locally never comes back.
        if depth == 1 and not self._comes_back:
            depth = 0
        links = self.equation.neighbours.links if self.equation.neighbours else None
        return AffectedRows(self.design, links, depth, len(self._near_means) > 0)

    def columns(
        self, around: FormulaInputs, departure: FormulaInputs | None = None
    ) -> DepartureColumns:
        """Build the regressors when each unit in turn takes the ``departure``'s data.

        The other units keep the data ``around``, as all do if there is no departure. Each row is
        also set in each of the `states`. The treatment around it is as observed, unless the frame
        holds the indicator.
        """
        if self.states != (None,):
            self.check_changeable(self.design.system.indicator)
        unit_data = departure or around
        levels = np.stack([self._codes(around), self._codes(unit_data)])
        around = self.with_lags(self.in_state(around, None))
        matrix = self.own_matrix(around, around, None)
        at_rest = self.regressors(matrix, around)

        by_state = []
        near = []
        in_groups = {}
        for state in self.states:
            moved, in_others = self._depart(self.in_state(unit_data, state), around)
            is_same = departure is None and state is None
            moved_matrix = matrix if is_same else self.own_matrix(moved, unit_data, state)
            regressors = self.regressors(moved_matrix, moved)

            # A group's means move by what the one unit adds, and not as if all its units departed.
            regressors[:, self.group_means] = at_rest[:, self.group_means]
            if departure is not None:
                for place, source in zip(self.group_means, self.group_sources, strict=True):
                    added = self._in_groups(source, moved_matrix - matrix, in_others)
                    if self.equation.lag:
                        in_groups[int(place)] = added
                    else:
                        regressors[:, place] += (added * self.design.groups.dummies).sum(axis=1)  # type: ignore[union-attr]
            by_state.append(regressors)
            near.append(self._along_pairs(in_others))

        local, spread = np.split(np.stack(by_state), [self.n_local], axis=-1)
        spread_at_rest = at_rest[:, self.n_local :]
        return DepartureColumns(
            local, spread_at_rest, spread - spread_at_rest, np.stack(near), levels, in_groups
        )

    def variables_in(self, names: Collection[str]) -> set[str]:
        """Return the variables behind the coefficients of these names.

        A unit mean or a group mean leads to the variables of the column that it is the mean of.

        The variables are the columns of the data that those coefficients' terms read, at any depth.
        """
        behind = np.arange(self.equation.columns.shape[1])
        behind[self.group_means] = self.group_sources
        column_of = [*behind, *np.append(self.recipe.mean_of, -1)[self.equation.mean_sources]]
        used = {j for j, name in zip(column_of, self.equation.names, strict=False) if name in names}
        terms = [
            term for term, places in self.recipe.spec.term_indices.items() if used & set(places)
        ]
        return self.sources(parsing.variables(parsing.factors(terms)))

    def _codes(self, point: FormulaInputs) -> np.ndarray:
        """Return each row's places among the equation's fixed effects, (groupings, rows).

        The place is -1 for a level that has no effect. For a derivative all are 0, as levels do not
        move.
        """
        codes = np.zeros((len(self.equation.effects.groupings), len(point.frame)))
        if point.motion is not None:
            return codes
        start = 0
        for j, grouping in enumerate(self.levels(point.frame).groupings):
            codes[j] = np.where(grouping.codes < 0, -1, start + grouping.codes)
            start += len(grouping.labels)
        return codes

    def _depart(
        self, departure: FormulaInputs, around: FormulaInputs
    ) -> tuple[FormulaInputs, np.ndarray]:
        """Follow each row's ``departure`` from the data ``around`` through the W() terms.

        It returns the departure with the W() terms that the row then meets, and the change in the
        formula's columns at the target of each pair in `reach`, (pairs, columns).
        """
        reach = self.reach
        n_rows = self.design.index.n_rows
        before = after = around.take(reach.target)  # each target's data, as its source departs
        for name, inner in self.recipe.lags.items():
            # The change in each row itself, and then that at each target.
            shift = np.zeros((n_rows + len(reach.target), around.get(name).shape[1]))
            if len(reach.target):
                shift[:n_rows] = self.inner(name, departure) - self.inner(name, around)
                is_nested = not self.recipe.lags.keys().isdisjoint(parsing.variables([inner]))
                if is_nested:
                    shift[n_rows:] = self.inner(name, after) - self.inner(name, before)
                shift = reach.lag(shift)
            departure = departure.set(name, around.get(name) + shift[:n_rows])
            if shift[n_rows:].any():
                after = after.set(name, before.get(name) + shift[n_rows:])

        if after is before or not self._comes_back:
            return departure, np.zeros((len(reach.target), self.equation.columns.shape[1]))
        change = self.matrix(after) - self.matrix(before)
        is_known = self.known[reach.target]
        self.check(change[is_known], departure, reach.target[is_known])
        return departure, np.where(np.isfinite(change), change, 0.0)

    def _along_pairs(self, in_others: np.ndarray) -> np.ndarray:
        """Return the `echoed` regressors' changes along `AffectedRows.pairs`, (entries, echoed).

        ``in_others`` is the change in the formula's columns at each target, as `_depart` gives it.
        """
        reach = self.reach
        if not (len(self.echoed) and in_others.any()):
            return np.zeros((reach.pairs.shape[1], len(self.echoed)))
        counts = self._counts(self._near_means, self.design.index.unit)
        shares = in_others[:, self._near_means] / counts[reach.target]
        return reach.on_pairs(in_others[:, self._near_columns], shares)[:, self._near]

    def _in_groups(
        self, source: int, in_row: np.ndarray, in_others: np.ndarray
    ) -> sparse.csr_array:
        """Return what each row's unit adds to each group's mean of one column, (rows, groups).

        ``source`` is that column's place. ``in_row`` is the change in the columns of the row that
        departs, and ``in_others`` is the change at the targets of `reach`.
        """
        assert self.design.groups is not None
        group = self.design.groups.codes
        unit = self.design.index.unit
        rows = np.arange(len(unit))
        target = np.append(rows, self.reach.target)
        change = np.append(in_row[:, source], in_others[:, source])
        known_change = np.where(np.isfinite(change), change, 0.0)
        shares = known_change / self._counts([source], group)[target, 0]
        places = unit[np.append(rows, self.reach.source)], group[target]
        shape = self.design.index.n_units, len(self.design.groups.labels)
        return sparse.csr_array((shares, places), shape)[unit]

    def _counts(self, places: Collection[int], codes: np.ndarray) -> np.ndarray:
        """Return how many values lie behind each row's means of the columns at these ``places``.

        ``codes`` holds each row's unit or group. The counts are (rows, places), and at least 1.
        """
        counts = np.zeros((codes.max() + 1, len(places)))
        np.add.at(counts, codes, np.isfinite(self.observed_matrix[:, list(places)]))
        return np.maximum(counts, 1)[codes]
