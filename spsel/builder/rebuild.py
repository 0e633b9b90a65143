"""The one place where an equation's regressors are built again, for a table that was changed.

Each step repeats one of the builder's with what that had learnt: the treatment's state, the
neighbours' values, the formula's columns, and the means. A `Point` that has a motion goes through
the same steps, and gives the regressors' derivatives.
"""

from collections.abc import Callable, Iterable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.parser.types import Factor, Term

from spsel._utils.exceptions import InputError
from spsel._utils.messages import counted, listing
from spsel.builder import history
from spsel.design.design import Design
from spsel.design.effects import FixedEffects, Projector
from spsel.design.mundlak import unit_means
from spsel.design.neighbour_terms import inner_values
from spsel.design.system import Equation
from spsel.formulas import columns, parsing
from spsel.formulas.points import Point
from spsel.io.frames import check_finite

_NEVER = -1.0  # since(s) of a unit that never adopts


class Counted(NamedTuple):
    """Which rows enter their unit's means, and which their group's."""

    in_unit: np.ndarray | np.bool_ = np.True_
    in_group: np.ndarray | np.bool_ = np.True_


class Rebuilder:
    """Builds one equation's regressors from frames of plain columns in the design's order.

    If the design holds other rows than the fit's, ``fitted`` is the rebuilder of the fit's own.

    Attributes
    ----------
    variables : the columns that a frame needs; the indicator is as observed unless it has that too
    reads : those, and every variable that they are made from
    states : the values of a row's own treatment that the equation has columns for, or only None
    group_means : the places of the group means that follow the equation's own columns
    group_sources : the places of those columns
    is_mean : for each regressor, whether it is a unit mean, a group mean or a first value
    """

    def __init__(
        self,
        design: Design,
        equation: Equation,
        fitted: "Rebuilder | None" = None,
        counted: Counted | None = None,
    ) -> None:
        self.design = design
        self.equation = equation
        self.recipe = recipe = equation.recipe
        self._fitted = fitted or self
        self._counted = counted or Counted()
        system = design.system
        self.absorbed = [str(name) for x in equation.effects.groupings for name in x.columns]
        needed = dict.fromkeys([*recipe.variables, *self.absorbed])
        self.variables = [name for name in needed if name != system.indicator]
        self.reads = self.sources(needed)
        shifts = design.past.shifts
        self._timed = [x for x in needed if x in shifts and shifts[x].kind == "since"]
        self.states: tuple[int | None, ...] = (None,)
        if system.kind == "treatment" and equation.name == system.last.name:
            self.states = tuple(range(len(system.levels)))
        elif system.kind == "switching" and (system.indicator in needed or self._timed):
            self.states = (equation.role.state,)
        self._sort_controls()

    def _sort_controls(self) -> None:
        """A control follows the equation's own regressor. One of another equation's is held."""
        spec = self.recipe.spec
        self.controls = {
            term.factors[0].expr: places[0]
            for term, places in spec.term_indices.items()
            if len(term.factors) == 1
            and term.factors[0].eval_method is Factor.EvalMethod.LOOKUP
            and term.factors[0].expr in {*self.design.controls, *self.design.past.initial}
        }
        sources = {group_mean_name(name): j for j, name in enumerate(spec.column_names)}
        pooled = [name for name in self.controls if name in sources]
        self.group_means = np.array([self.controls[name] for name in pooled], int)
        self.group_sources = np.array([sources[name] for name in pooled], int)
        following = {*pooled, *map(history.initial_name, parsing.factors(spec.terms))}
        self._held = [j for name, j in self.controls.items() if name not in following]
        width = len(spec.column_names)
        self.is_mean = np.zeros(len(self.equation.names), bool)
        self.is_mean[list(self.controls.values())] = True
        self.is_mean[width : width + self.equation.means.shape[1]] = True

    def sources(self, names: Iterable[str]) -> set[str]:
        """These variables, and all that they are made from by W(), lag() and the like."""
        reached = set(names)
        for name in list(reached):
            shift = self.design.past.shifts.get(name)
            if inner := self.recipe.lags.get(name) or (shift and shift.inner):
                reached |= self.sources(parsing.variables([inner]))
        return reached

    def in_state(self, point: Point, state: int | np.ndarray | None) -> Point:
        """With every row's treatment set. None keeps the frame's, or else the observed one.

        A row that is set to be treated has adopted by now, and one that is not has yet to.
        """
        system = self.design.system
        name = system.indicator
        if name not in self.recipe.variables and not self._timed:
            return point
        frame = point.frame
        if state is not None or name not in frame:
            states = np.broadcast_to(system.state if state is None else state, len(frame))
            frame = frame.assign(**{name: system.coded(states)})
        for timed in self._timed:
            since = frame[timed].to_numpy(float)
            is_treated = frame[name].to_numpy() > 0
            since = np.where(is_treated, np.maximum(since, 0), np.minimum(since, _NEVER))
            frame = frame.assign(**{timed: since})
        motion = point.motion
        if motion and state is not None:
            motion = {other: speed for other, speed in motion.items() if other != name}
        return point._replace(frame=frame, motion=motion)

    def with_lags(self, point: Point) -> Point:
        """With each W(x) as a variable."""
        for name in self.recipe.lags:
            point = point.set(name, self.equation.weights @ self.inner(name, point))
        return point

    def inner(self, name: str, point: Point) -> np.ndarray:
        """What a W() term averages, in the form of `Point.get`."""
        inner = self.recipe.lags[name]
        values = inner_values(name, inner, point.frame)[:, None]
        if point.motion is None:
            return values
        if point.motion.keys().isdisjoint(parsing.variables([inner])):
            return np.hstack([values, 0 * values])
        return np.hstack([values, point.slopes(self._inner_specs[name])])

    def matrix(self, point: Point) -> np.ndarray:
        """The formula's columns in any rows, with NaN where one is unknown."""
        if point.motion is None:
            return columns.evaluate(self.recipe.spec, point.frame)[0]
        return point.slopes(self.recipe.spec)

    def own_matrix(self, point: Point, before: Point, state: int | np.ndarray | None) -> np.ndarray:
        """The checked columns of the design's rows, which were ``before`` they were set in a state.

        What the periods before adoption add is a unit's own path, and no effect of the treatment.
        So a row that is made to adopt early keeps it.
        """
        matrix = self.matrix(point)
        if self._timed and self.design.system.kind == "treatment" and np.any(state):
            waiting = {name: before.frame[name] for name in self._timed}
            never = dict.fromkeys(self._timed, _NEVER)
            ahead, base = (
                self.matrix(self.in_state(point._replace(frame=point.frame.assign(**since)), 0))
                for since in (waiting, never)
            )
            matrix = matrix + np.where(np.asarray(state).reshape(-1, 1), ahead - base, 0.0)
        self.check(matrix[self.known], point, np.flatnonzero(self.known))
        return matrix

    def regressors(self, matrix: np.ndarray, point: Point) -> np.ndarray:
        """The columns, filled in as they were for the fit, then their means and the row sums.

        The equation's own ``W(mean(x))`` is there as ``mean(x)``.
        """
        equation = self.equation
        level = float(point.motion is None)  # a constant has no derivative
        filled = np.where(np.isfinite(matrix), matrix, level * self.recipe.fill)
        filled[:, self._held] = level * equation.columns[:, self._held]
        if len(self.group_means):
            filled[:, self.group_means] = self._by_group(matrix) + level * self._group_gaps()
        sources = equation.mean_sources
        means = level * equation.means
        own = _means(matrix[:, self.recipe.mean_of], self.design.index.unit, self._counted.in_unit)
        means[:, sources >= 0] = own[:, sources[sources >= 0]]
        sums = [] if equation.row_sum is None else [level * equation.row_sum]
        return np.column_stack([filled, means, *sums])

    def _by_group(self, matrix: np.ndarray) -> np.ndarray:
        assert self.design.groups is not None
        values = matrix[:, self.group_sources]
        return _means(values, self.design.groups.codes, self._counted.in_group)

    def _group_gaps(self) -> np.ndarray:
        """What the fit's group means had from rows in which this equation's column is unknown."""
        fitted = self._fitted
        assert self.design.groups is not None and fitted.design.groups is not None
        codes = self.design.groups.codes
        known = fitted.design.groups.codes
        gaps = np.zeros((max(codes.max(), known.max()) + 1, len(self.group_means)))
        gaps[known] = fitted.equation.columns[:, self.group_means]
        gaps[known] -= fitted._by_group(fitted.observed_matrix)
        return gaps[codes]

    def levels(self, frame: pd.DataFrame) -> FixedEffects:
        """The fixed effects at the levels that the frame gives."""
        if all(frame[name].equals(self.frame[name]) for name in self.absorbed):
            return self.equation.effects
        effects = self.equation.effects.on(frame)
        if self.equation.lag and not effects.known[self.equation.effects.known].all():
            raise InputError(
                f"The {self.equation.name} equation has no fixed effect for some of these levels "
                f"of {listing(self.absorbed)}, and under a lag every row's effect reaches its "
                "neighbours. Use the levels of the fitted data."
            )
        return effects

    @cached_property
    def placed(self) -> np.ndarray:
        """`placed_on` the design's own rows."""
        return self.placed_on(self.frame)

    def placed_on(self, frame: pd.DataFrame) -> np.ndarray:
        """The rows whose level the fit identifies, given their fixed effects and their weights."""
        effects = self.levels(frame)
        placed = effects.known & ~(self.equation.unplaced & self.equation.effects.known)
        if len(effects.groupings) > 1:
            placed &= np.abs(effects.dummies @ self._fitted._unidentified).max(axis=1) < 1e-3
        return placed

    @cached_property
    def _unidentified(self) -> np.ndarray:
        """(levels, 2): changes in the effects that leave every row that is seen as it is.

        They move the sum of a row's effects if no chain of seen rows connects its levels.
        """
        effects = self.equation.effects
        changes = np.random.default_rng(0).normal(size=(effects.dummies.shape[1], 2))
        projector = Projector(effects.dummies, effects.seen)
        return changes - projector.coefficients(effects.dummies @ changes)

    @cached_property
    def known(self) -> np.ndarray:
        """The design's rows for which the equation has a value."""
        if self._timed and self.design.system.kind == "switching":
            return self.known_on(self.frame)
        return self.equation.known & self.placed

    def known_on(self, frame: pd.DataFrame) -> np.ndarray:
        """The rows of a changed frame for which the equation has a value."""
        return np.isfinite(self.evaluate(frame)[0]).all(axis=1) & self.placed_on(frame)

    def evaluate(self, frame: pd.DataFrame) -> tuple[np.ndarray, columns.Levels]:
        """The columns in the first of the `states`, and the levels that have no coefficient."""
        around = self.with_lags(self.in_state(Point(frame), None))
        return columns.evaluate(self.recipe.spec, self.in_state(around, self.states[0]).frame)

    def check(self, matrix: np.ndarray, point: Point, rows: np.ndarray) -> None:
        """Refuse columns that cannot be computed in these rows of the design."""
        if np.isfinite(matrix).all():
            return
        if point.motion is None:
            check_levels(columns.evaluate(self.recipe.spec, point.frame)[1])
            check_finite(matrix, self.recipe.spec.column_names, self.design.source.data.index[rows])
        variable = next(iter(point.motion or {}))
        raise InputError(
            f"The {self.equation.name} formula has no finite derivative in {variable} in some "
            f"rows, as a square root has none at 0. Compare two values: {{{variable!r}: (0, 1)}}."
        )

    def check_complete(self, frame: pd.DataFrame, labels: pd.Index) -> None:
        """Refuse a missing value that the fitted data had, in a model with a network."""
        own = columns.absent(frame, parsing.factors(self.recipe.spec.terms))
        gaps = {name: rows & self.equation.known for name, rows in own.items()}
        for name, rows in (gaps | columns.absent(frame, self.recipe.lags.values())).items():
            if rows.any():
                raise InputError(
                    f"{name} is missing in {counted(int(rows.sum()), 'row')} (index "
                    f"{listing(labels[rows])}). Units depend on their neighbours, so no row can be "
                    "left out. Fill it in, for example with its fitted values."
                )

    def check_changeable(self, variable: str) -> None:
        """Refuse a variable in a term like ``I(x - x.mean())``, which would undo the change."""
        if term := self._fitted._across_rows.get(variable):
            raise across_rows_error(term, variable)

    @cached_property
    def frame(self) -> pd.DataFrame:
        """The design's own rows."""
        return columns.gather(self.design.source.data, self.variables)

    @cached_property
    def _observed(self) -> pd.DataFrame:
        return self.with_lags(self.in_state(Point(self.frame), None)).frame

    @cached_property
    def observed_matrix(self) -> np.ndarray:
        return self.matrix(Point(self._observed))

    @cached_property
    def _inner_specs(self) -> dict[str, ModelSpec]:
        return {
            name: spec_of(inner, self._observed)
            for name, inner in self.recipe.lags.items()
            if parsing.variables([inner])
        }

    @cached_property
    def _across_rows(self) -> dict[str, str]:
        """By variable, a term that gives other values when the rows are taken in two parts."""
        spec = self.recipe.spec
        is_steady = by_row(lambda part: columns.evaluate(spec, part)[0], self._observed)
        moving = {
            str(term): parsing.variables(term.factors)
            for term, places in spec.term_indices.items()
            if not is_steady[places].all()
        }
        for name, inner in self.recipe.lags.items():
            if not by_row(partial(inner_values, name, inner), self._observed):
                moving[name] = [name]
        return {name: term for term, names in moving.items() for name in self.sources(names)}


def group_mean_name(column: str) -> str:
    return f"group_mean({column})"


def spec_of(factor: Factor, frame: pd.DataFrame) -> ModelSpec:
    """Of one factor alone, with its transforms learnt from the frame's complete rows."""
    complete = ~columns.any_of(columns.absent(frame, [factor]), len(frame))
    return columns.learn(SimpleFormula([Term([factor])]), frame, complete)[0]


def by_row(evaluate: Callable[[pd.DataFrame], np.ndarray], frame: pd.DataFrame) -> np.ndarray:
    """For each column that a function gives, whether its values ignore the other rows."""
    cut = len(frame) // 3
    parts = [evaluate(part.reset_index(drop=True)) for part in (frame[:cut], frame[cut:])]
    return np.isclose(evaluate(frame), np.concatenate(parts), 1e-10, 0, True).all(axis=0)


def across_rows_error(term: str, variable: str) -> InputError:
    return InputError(
        f"{term} takes its value in one row from other rows, so a change in {variable} "
        "or in the rows would also change what its coefficient means. Use center() or "
        "scale(), or make the term a column of the data, and fit again."
    )


def check_levels(unseen: columns.Levels) -> None:
    for expression, levels in unseen.items():
        if levels:
            raise InputError(
                f"{expression} has levels that the fit has no coefficient for: {listing(levels)}. "
                "Use the levels of the fitted data."
            )


def _means(values: np.ndarray, codes: np.ndarray, counts: np.ndarray | np.bool_) -> np.ndarray:
    return unit_means(np.where(np.reshape(counts, (-1, 1)), values, np.nan), codes)


def variables_in_state(
    design: Design, equation: Equation, state: int | np.ndarray | None = None
) -> pd.DataFrame:
    """What a formula reads, with each W(x) as a variable, if all the rows are in these states."""
    rebuilder = Rebuilder(design, equation)
    return rebuilder.with_lags(rebuilder.in_state(Point(rebuilder.frame), state)).frame


def equation_on(
    design: Design,
    equation: Equation,
    data: pd.DataFrame,
    selected: int | np.ndarray | None = None,
    neighbours: int | np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """An equation's columns and its unit means on ``data``, whose rows are in the design's order.

    A row's own treatment is ``selected``, and inside W() it is ``neighbours``. Each is one state,
    one for every row, or by default as observed.
    """
    rebuilder = Rebuilder(design, equation)
    given = Point(columns.gather(data, rebuilder.variables))
    around = rebuilder.with_lags(rebuilder.in_state(given, neighbours))
    as_given = around._replace(frame=around.frame.assign(**given.frame))
    own = rebuilder.in_state(as_given, design.system.state if selected is None else selected)
    regressors = rebuilder.regressors(rebuilder.own_matrix(own, given, selected), own)
    ends = np.cumsum([equation.columns.shape[1], equation.means.shape[1]])
    matrix, means, _ = np.split(regressors, ends, axis=1)
    if equation.weights is not None:
        means[:, equation.lagged_means] = equation.weights @ means[:, equation.lagged_means]
    return matrix, means
