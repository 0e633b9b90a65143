"""An equation's columns on changed data, in each state of the treatment."""

from collections.abc import Callable, Collection, Iterable, Iterator
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.parser.types import Term

from spsel._utils.exceptions import InputError
from spsel.design import columns, formulas
from spsel.design.design import Design
from spsel.design.lags import inner_values
from spsel.design.rebuild import equation_on, means_on, variables_on
from spsel.design.system import Equation
from spsel.io.frames import check_finite
from spsel.postestimation.expansion import Path
from spsel.postestimation.points import Point
from spsel.postestimation.reach import Reach


class Columns(NamedTuple):
    """`expectations.Regressors`, before the network acts on them. For a derivative, their slopes.

    Every unit mean counts among the m columns that are not local, even one that does not spread,
    so that an effect can hold it. The equation's own ``W(mean(x))`` is there as ``mean(x)``.
    """

    local: np.ndarray  # (states, rows, k)
    spread: np.ndarray  # (rows, m)
    own: np.ndarray  # (states, rows, m)
    near: np.ndarray  # (states, pairs, c) what a departure adds in other rows, along Reach.pairs


class FittedFormula:
    """The formula of one equation. Frames hold plain columns, with rows in the design's order.

    If the design holds other rows than the fit's, ``fitted`` is the formula on the fit's own.
    """

    def __init__(
        self, design: Design, equation: Equation, fitted: "FittedFormula | None" = None
    ) -> None:
        self.design, self.equation, self._fitted = design, equation, fitted
        self.recipe, self.known = equation.recipe, equation.known
        self.variables = [name for name in self.recipe.variables if name != design.system.indicator]
        system = design.system
        self.states: tuple[int | None, ...] = (None,)
        if system.kind == "treatment" and equation is system.outcome:
            self.states = tuple(range(len(system.levels)))
        elif system.kind == "switching" and system.indicator in self.recipe.variables:
            self.states = (equation.role.state,)
        width, mean_of = equation.columns.shape[1], self.recipe.mean_of
        self._n_local = 0 if equation.lag else width
        places = np.arange(self._n_local, len(equation.names))
        self.is_mean = (places >= width) & (places < width + equation.means.shape[1])
        lagged = np.zeros(width, bool)
        for term, indices in self.recipe.spec.term_indices.items():
            lagged[indices] = not self.recipe.lags.keys().isdisjoint(
                formulas.variables(term.factors)
            )
        self._near_columns = np.flatnonzero(lagged & equation.lag)
        self._near_means = mean_of[lagged[mean_of]]
        # For each regressor, its place among those that others' W() terms move, or -1.
        is_near = np.concatenate([lagged & equation.lag, lagged[mean_of]])
        near = np.where(is_near, np.cumsum(is_near) - 1, -1)
        of_means = np.append(near[width:], -1)[equation.mean_sources]
        near = np.append(near[:width], of_means)[self._n_local :]
        self._near = near[near >= 0]
        self.echoed = np.flatnonzero(near >= 0)
        self.paths = np.where(places < equation.n_local, Path.LOCAL, Path.SPREAD)
        self.paths[np.flatnonzero(self.is_mean)[equation.lagged_means]] = Path.LAGGED

    @cached_property
    def reach(self) -> Reach:
        depths: dict[str, int] = {}
        for name, inner in self.recipe.lags.items():
            depths[name] = 1 + max(
                (depths.get(x, 0) for x in formulas.variables([inner])), default=0
            )
        depth = max(depths.values(), default=0)
        # No row is its own neighbour, so a simple lag that acts locally never comes back.
        depth *= depth > 1 or len(self.echoed) > 0
        return Reach(self.design, self.equation.weights, depth, len(self._near_means) > 0)

    def on(self, frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """The columns, (states, rows, k), and the unit means, (rows, m), of checked data."""
        parts = [equation_on(self.design, self.equation, frame, state) for state in self.states]
        return np.stack([matrix for matrix, _ in parts]), parts[0][1]

    def columns(self, around: Point, own: Point | None = None) -> Columns:
        """Each unit in turn takes its ``own`` data, and each row each state, among ``around``.

        The treatment around is as observed, unless the frame holds the indicator.
        """
        if self.states != (None,):
            self.check_changeable(self.design.system.indicator)
        around = self._with_lags(self._in_state(around, None))
        matrix = self._matrix(around)
        rest = self._regressors(matrix, around)[:, self._n_local :]
        found, near = [], []
        for state in self.states:
            same = own is None and state is None
            moved, changes = self._depart(self._in_state(own or around, state), around)
            found.append(self._regressors(matrix if same else self._matrix(moved), moved))
            near.append(changes)
        local, spread = np.split(np.stack(found), [self._n_local], axis=-1)
        return Columns(local, rest, spread - rest, np.stack(near))

    def known_on(self, frame: pd.DataFrame) -> np.ndarray:
        """The rows whose columns can all be computed."""
        values = variables_on(self.design, self.equation, frame, self.states[0])
        found = np.isfinite(columns.evaluate(self.recipe.spec, values)[0]).all(axis=1)
        return found & ~self.equation.unplaced

    def check_changeable(self, variable: str) -> None:
        """Refuse a variable in a term like ``I(x - x.mean())``, which would undo the change."""
        if term := (self._fitted or self)._across_rows.get(variable):
            raise InputError(
                f"{term} takes its value in one row from other rows, so a change in {variable} "
                "or in the rows would also change what its coefficient means. Use center() or "
                "scale(), or make the term a column of the data, and fit again."
            )

    def variables_in(self, names: Collection[str]) -> set[str]:
        """The data's columns behind these coefficients."""
        behind_means = np.append(self.recipe.mean_of, -1)[self.equation.mean_sources]
        column_of = [*range(self.equation.columns.shape[1]), *behind_means]
        used = {j for j, name in zip(column_of, self.equation.names, strict=False) if name in names}
        terms = [term for term, own in self.recipe.spec.term_indices.items() if used & set(own)]
        return set(self._sources(formulas.variables(formulas.factors(terms))))

    def _in_state(self, point: Point, state: int | None) -> Point:
        name = self.design.system.indicator
        if name not in self.recipe.variables or (state is None and name in point.frame):
            return point
        system, motion = self.design.system, point.motion
        values = system.coded(system.state if state is None else np.full(len(point.frame), state))
        motion = motion and {other: speed for other, speed in motion.items() if other != name}
        return point._replace(frame=point.frame.assign(**{name: values}), motion=motion)

    def _with_lags(self, point: Point) -> Point:
        for name in self.recipe.lags:
            point = point.set(name, self.equation.weights @ self._inner(name, point))
        return point

    def _inner(self, name: str, point: Point) -> np.ndarray:
        """What a lag averages, in the form of `Point.get`."""
        inner = self.recipe.lags[name]
        values = inner_values(name, inner, point.frame)[:, None]
        if point.motion is None:
            return values
        if point.motion.keys().isdisjoint(formulas.variables([inner])):
            return np.hstack([values, 0 * values])
        return np.hstack([values, point.slopes(self._inner_specs[name])])

    def _depart(self, own: Point, around: Point) -> tuple[Point, np.ndarray]:
        """A row's data with the lags that it then meets, and what changes in the other rows."""
        reach, rows = self.reach, self.design.index.n_rows
        before = after = around.take(reach.target)
        for name, inner in self.recipe.lags.items():
            shift = np.zeros((rows + len(reach.target), around.get(name).shape[1]))
            if len(reach.target):
                shift[:rows] = self._inner(name, own) - self._inner(name, around)
                if not self.recipe.lags.keys().isdisjoint(formulas.variables([inner])):
                    shift[rows:] = self._inner(name, after) - self._inner(name, before)
                shift = reach.lag(shift)
            own = own.set(name, around.get(name) + shift[:rows])
            if shift[rows:].any():
                after = after.set(name, before.get(name) + shift[rows:])
        if after is before or not len(self.echoed):
            return own, np.zeros((reach.pairs.shape[1], len(self.echoed)))
        change = self._matrix(after) - self._matrix(before)
        self._check(change[self.known[reach.target]], own, reach.target[self.known[reach.target]])
        change = np.where(np.isfinite(change), change, 0.0)
        shares = change[:, self._near_means] / self._counts[reach.target]
        return own, reach.on_pairs(change[:, self._near_columns], shares)[:, self._near]

    def _matrix(self, point: Point) -> np.ndarray:
        spec = self.recipe.spec
        return (
            columns.evaluate(spec, point.frame)[0] if point.motion is None else point.slopes(spec)
        )

    def _regressors(self, matrix: np.ndarray, point: Point) -> np.ndarray:
        """The columns, filled in as they were for the fit, then their means and the row sums."""
        self._check(matrix[self.known], point, np.flatnonzero(self.known))
        level, sums = float(point.motion is None), self.equation.row_sum
        filled = np.where(np.isfinite(matrix), matrix, level * self.recipe.fill)
        means = means_on(self.design, self.equation, matrix, level * self.equation.means)
        return np.column_stack([filled, means, *([] if sums is None else [level * sums])])

    def _check(self, matrix: np.ndarray, point: Point, rows: np.ndarray) -> None:
        if point.motion is None:
            names = self.recipe.spec.column_names
            check_finite(matrix, names, self.design.source.data.index[rows])
        elif not np.isfinite(matrix).all():
            variable = next(iter(point.motion))
            raise InputError(
                f"The {self.equation.name} formula has no finite derivative in {variable} in some "
                f"rows, as a square root has none at 0. Compare two values: "
                f"{{{variable!r}: (0, 1)}}."
            )

    @cached_property
    def _observed(self) -> pd.DataFrame:
        return variables_on(self.design, self.equation, self.design.source.data)

    @cached_property
    def _counts(self) -> np.ndarray:
        """For each row, how many values lie behind its unit's means of the W() terms."""
        matrix = columns.evaluate(self.recipe.spec, self._observed)[0][:, self._near_means]
        counts = np.zeros((self.design.index.n_units, matrix.shape[1]))
        np.add.at(counts, self.design.index.unit, np.isfinite(matrix))
        return np.maximum(counts, 1)[self.design.index.unit]

    @cached_property
    def _inner_specs(self) -> dict[str, ModelSpec]:
        used = np.ones(self.design.index.n_rows, bool)
        return {
            name: columns.learn(SimpleFormula([Term([inner])]), self._observed, used)[0]
            for name, inner in self.recipe.lags.items()
            if formulas.variables([inner])
        }

    @cached_property
    def _across_rows(self) -> dict[str, str]:
        """By variable, a term that gives other values when the rows are taken in two parts."""
        spec, frame = self.recipe.spec, self._observed
        cut = len(frame) // 3

        def same(evaluate: Callable[[pd.DataFrame], np.ndarray]) -> np.ndarray:
            parts = [evaluate(part.reset_index(drop=True)) for part in (frame[:cut], frame[cut:])]
            return np.isclose(evaluate(frame), np.concatenate(parts), 1e-10, 0, True).all(axis=0)

        steady = same(lambda part: columns.evaluate(spec, part)[0])
        moving = {
            str(term): formulas.variables(term.factors)
            for term, indices in spec.term_indices.items()
            if not steady[indices].all()
        } | {
            name: [name]
            for name, inner in self.recipe.lags.items()
            if not same(partial(inner_values, name, inner))
        }
        return {name: term for term, names in moving.items() for name in self._sources(names)}

    def _sources(self, names: Iterable[str]) -> Iterator[str]:
        """The data's columns behind some variables, of which any may be a lag."""
        for name in names:
            if name in self.recipe.lags:
                yield from self._sources(formulas.variables([self.recipe.lags[name]]))
            else:
                yield name
