"""The one place where an equation's regressors are built again, for a table that was changed.

Each step repeats one of the builder's with what that had learnt: the treatment's state, the
neighbours' values, the formula's columns, and the means. A point, or `FormulaInputs`, holds a
``frame`` of variables. It may also have a motion, which is the speed, or rate of change in each
row, of every variable that changes. Such a point goes through the same steps and gives the
regressors' derivatives.

A state is a value of the treatment, coded from 0. A control is a regressor that the model added: a
group mean, or a unit's first value in a dynamic model.

The design is the model's arrays, with rows by period and then by unit. An equation's ``recipe``
holds its spec, which is formulaic's record of the terms with their learnt transforms and
categories, and as ``lags`` the x of each ``W(x)``. A factor is one variable or expression of a
formula. A level is a category, of a factor or of a fixed effect. ``since(s)`` counts the periods
since a unit adopted a treatment for good, and is negative before that.

A row is seen if the equation's left side is observed in it. It is placed if the fit identifies the
constant part of its prediction: the sum of its fixed effects, and what its sum of weights adds. It
is known if it is placed and all its columns can be computed.
"""

from collections.abc import Callable, Iterable, Mapping
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.parser.types import Factor, Term

from spsel._utils.exceptions import InputError
from spsel._utils.messages import counted, listing
from spsel.builder.controls import group_mean_name
from spsel.design.design import Design
from spsel.design.effects import FixedEffects, Projector
from spsel.design.mundlak import unit_means
from spsel.design.neighbour_terms import inner_values
from spsel.design.system import Equation
from spsel.formulas import columns, parsing
from spsel.formulas.parsing import Shift
from spsel.formulas.points import FormulaInputs
from spsel.io.frames import check_finite

_NEVER = -1.0  # since(s) of a unit that never adopts


class CountedRows(NamedTuple):
    """Masks of the rows that enter their unit's means and their group's. By default all do."""

    in_unit: np.ndarray | np.bool_ = np.True_
    in_group: np.ndarray | np.bool_ = np.True_


class Rebuilder:
    """A builder of one equation's regressors from frames of plain columns in the design's order.

    If the design holds other rows than the fit's, ``fitted`` is the rebuilder of the fit's own, and
    ``counted`` says which rows enter the means.

    Attributes
    ----------
    variables : the columns that a frame needs; the indicator is as observed unless it has that too
    reads : those, and every variable that they are made from
    states : the values of a row's own treatment that the equation has columns for, or only None
    absorbed : the columns whose levels have fixed effects
    controls : the place of each control among the equation's columns, by its name
    group_means : the places of the group means that follow the equation's own columns
    group_sources : the places of those columns
    is_mean : for each regressor, whether it is a unit mean, a group mean or a first value
    """

    def __init__(
        self,
        design: Design,
        equation: Equation,
        fitted: "Rebuilder | None" = None,
        counted: CountedRows | None = None,
    ) -> None:
        self.design = design
        self.equation = equation
        self.recipe = recipe = equation.recipe
        self._fitted = fitted or self
        self._counted = counted or CountedRows()

        system = design.system
        self.absorbed = [
            str(name) for grouping in equation.effects.groupings for name in grouping.columns
        ]
        needed = dict.fromkeys([*recipe.variables, *self.absorbed])
        self.variables = [name for name in needed if name != system.indicator]
        self.reads = self.sources(needed)
        shifts = design.past.shifts
        # The variables since(s), which count the periods since a unit adopted the treatment.
        self._timed = [
            name for name in needed if name in shifts and shifts[name].rule.is_event_time
        ]

        self.states: tuple[int | None, ...] = (None,)
        if system.kind == "treatment" and equation.name == system.last.name:
            self.states = tuple(range(len(system.levels)))
        elif system.kind == "switching" and (system.indicator in needed or self._timed):
            self.states = (equation.role.state,)
        self._sort_controls()

    def _sort_controls(self) -> None:
        """Find the controls among the columns, and decide which follow a change in the data.

        A control follows if it is made from one of this equation's regressors. One that is made
        from another equation's is held at its fitted values.
        """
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
        first_values = [Shift("first", factor, 1).text for factor in parsing.factors(spec.terms)]
        following = {*pooled, *first_values}
        self._held = [j for name, j in self.controls.items() if name not in following]

        width = len(spec.column_names)
        self.is_mean = np.zeros(len(self.equation.names), bool)
        self.is_mean[list(self.controls.values())] = True
        self.is_mean[width : width + self.equation.means.shape[1]] = True

    def sources(self, names: Iterable[str]) -> set[str]:
        """Return these variables, and all that they are made from by W(), lag() and the like."""
        reached = set(names)
        for name in list(reached):
            shift = self.design.past.shifts.get(name)
            inner = self.recipe.lags.get(name)
            if not inner and shift:
                inner = shift.inner
            if inner:
                reached |= self.sources(parsing.variables([inner]))
        return reached

    def in_state(self, point: FormulaInputs, state: int | np.ndarray | None) -> FormulaInputs:
        """Return the point with every row's treatment set to ``state``, one value or one a row.

        None keeps the frame's treatment, or else takes the observed one. ``since(s)`` is made to
        agree: a row that is treated has adopted by now, and one that is not has yet to. A state
        that is given does not move, so the treatment leaves the motion. The point is returned as it
        is if the equation reads neither the treatment nor ``since(s)``.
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

    def with_lags(self, point: FormulaInputs) -> FormulaInputs:
        """Return the point with a variable for each of the formula's ``W(x)`` terms."""
        for name in self.recipe.lags:
            point = point.set(name, self._lag(name, point))
        return point

    def _lag(self, name: str, point: FormulaInputs) -> np.ndarray:
        """Return the term ``W(x)`` that has this name, as (rows, 1), or (rows, 2) with its speed.

        Rows outside ``subset=`` may be neighbours without being in the design. What they add is as
        it was fitted, unless the point has a variable that holds it.
        """
        assert self.equation.neighbours is not None
        lagged = self.equation.neighbours.links @ self.inner(name, point)
        outside = self.equation.neighbours.outside
        if outside is None:
            return lagged
        if outside.variable(name) in point.frame:
            return lagged + point.get(outside.variable(name))
        lagged[:, 0] += outside.fitted[name]
        return lagged

    def inner(self, name: str, point: FormulaInputs) -> np.ndarray:
        """Return the x of the term ``W(x)`` that has this name, in the form of `FormulaInputs.get`.

        That is (rows, 1), or (rows, 2) with its speed if the point has a motion.
        """
        inner = self.recipe.lags[name]
        values = inner_values(name, inner, point.frame)[:, None]
        if point.motion is None:
            return values
        if point.motion.keys().isdisjoint(parsing.variables([inner])):
            return np.hstack([values, 0 * values])
        return np.hstack([values, point.slopes(self._inner_specs[name])])

    def matrix(self, point: FormulaInputs) -> np.ndarray:
        """Return the formula's columns in any rows, with NaN where one is unknown.

        If the point has a motion, return their derivatives instead.
        """
        if point.motion is None:
            return columns.evaluate(self.recipe.spec, point.frame)[0]
        return point.slopes(self.recipe.spec)

    def own_matrix(
        self, point: FormulaInputs, before: FormulaInputs, state: int | np.ndarray | None
    ) -> np.ndarray:
        """Return the formula's columns in the design's rows, each in its own treatment ``state``.

        ``point`` is already in that state, and ``before`` is the point as it was before. Columns
        that are not finite in a `known` row are refused. In an event study, the dummies of the
        periods before adoption describe a unit's own path, and no effect of the treatment. So a row
        that is made to adopt early keeps the values that it had in them.
        """

        def untreated_matrix(since: Mapping[str, object]) -> np.ndarray:
            """Return the columns without treatment, at these values of ``since(s)``."""
            return self.matrix(self.in_state(point._replace(frame=point.frame.assign(**since)), 0))

        matrix = self.matrix(point)
        if self._timed and self.design.system.kind == "treatment" and np.any(state):
            if_waiting = untreated_matrix({name: before.frame[name] for name in self._timed})
            if_never_adopting = untreated_matrix(dict.fromkeys(self._timed, _NEVER))
            is_treated = np.asarray(state).reshape(-1, 1)
            matrix = matrix + np.where(is_treated, if_waiting - if_never_adopting, 0.0)
        self.check(matrix[self.known], point, np.flatnonzero(self.known))
        return matrix

    def regressors(self, matrix: np.ndarray, point: FormulaInputs) -> np.ndarray:
        """Return all the regressors, from the formula's columns ``matrix`` at this point.

        They are the columns, filled in as they were for the fit, then their means and the row sums.
        In the place of the equation's own ``W(mean(x))`` stands ``mean(x)``, to which the caller
        applies W. If the point has a motion, ``matrix`` and the result are derivatives. Means and
        controls that come from another equation's regressors keep their fitted values.
        """
        equation = self.equation
        level = float(point.motion is None)  # a constant has no derivative
        filled = np.where(np.isfinite(matrix), matrix, level * self.recipe.fill)
        filled[:, self._held] = level * equation.columns[:, self._held]
        if len(self.group_means):
            filled[:, self.group_means] = self._by_group(matrix) + level * self._group_gaps()

        # The means that come from other equations stay as they were fitted.
        sources = equation.mean_sources
        means = level * equation.means
        own_means = _means(
            matrix[:, self.recipe.mean_of], self.design.index.unit, self._counted.in_unit
        )
        means[:, sources >= 0] = own_means[:, sources[sources >= 0]]
        sums = [] if equation.row_sum is None else [level * equation.row_sum]
        return np.column_stack([filled, means, *sums])

    def _by_group(self, matrix: np.ndarray) -> np.ndarray:
        """Return each row's group mean of the columns ``group_sources``, over the rows counted."""
        assert self.design.groups is not None
        values = matrix[:, self.group_sources]
        return _means(values, self.design.groups.codes, self._counted.in_group)

    def _group_gaps(self) -> np.ndarray:
        """Return what must be added to `_by_group` to give the fit's group means, for each row.

        It is (rows, group means): the fit's stored means less `_by_group` of the fit's own data.
        The two differ where the stored means counted rows in which this equation's column is
        unknown.
        """
        fitted = self._fitted
        assert self.design.groups is not None and fitted.design.groups is not None
        codes = self.design.groups.codes
        fitted_codes = fitted.design.groups.codes
        gaps = np.zeros((max(codes.max(), fitted_codes.max()) + 1, len(self.group_means)))
        gaps[fitted_codes] = fitted.equation.columns[:, self.group_means]
        gaps[fitted_codes] -= fitted._by_group(fitted.observed_matrix)
        return gaps[codes]

    def levels(self, frame: pd.DataFrame) -> FixedEffects:
        """Return the equation's fixed effects, with each row at the levels that the frame gives it.

        The result says which levels the rows have, and holds no estimates. Under a spatial lag, a
        level that has no effect is refused.
        """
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
        """A mask of the design's own rows that are placed, as `placed_on` finds them."""
        return self.placed_on(self.frame)

    def placed_on(self, frame: pd.DataFrame) -> np.ndarray:
        """Return a mask of the frame's rows for which the fit identifies the prediction's constant.

        Each of a row's fixed effects must occur in a row that is seen. With several, a chain of
        seen rows must connect them. And its sum of weights must be one that the fit can allow for,
        which an isolate's is not if no isolate was seen.
        """
        effects = self.levels(frame)
        placed = effects.known & ~(self.equation.unplaced & self.equation.effects.known)
        if len(effects.groupings) > 1:
            placed &= np.abs(effects.dummies @ self._fitted._unidentified).max(axis=1) < 1e-3
        return placed

    @cached_property
    def _unidentified(self) -> np.ndarray:
        """Two random changes in the effects, (levels, 2), that move no row that is seen.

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
        """Return the rows of a changed frame for which the equation has a value."""
        return np.isfinite(self.evaluate(frame)[0]).all(axis=1) & self.placed_on(frame)

    def evaluate(self, frame: pd.DataFrame) -> tuple[np.ndarray, columns.LevelsByFactor]:
        """Return the columns in the first of the `states`, and the levels without a coefficient.

        The ``W(x)`` terms read the frame's treatment, or else the observed one. A column is NaN
        where it is unknown, and the levels are listed by their factor.
        """
        around = self.with_lags(self.in_state(FormulaInputs(frame), None))
        return columns.evaluate(self.recipe.spec, self.in_state(around, self.states[0]).frame)

    def check(self, matrix: np.ndarray, point: FormulaInputs, rows: np.ndarray) -> None:
        """Refuse columns that cannot be computed in these rows of the design.

        ``matrix`` holds the columns at ``point``, or their derivatives if it has a motion, already
        cut to the positions ``rows``.
        """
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
        """Refuse a missing value in a row where the fit knew the columns, or in any x of ``W(x)``.

        A network needs every row. ``labels`` names the frame's rows in the message.
        """
        absent = columns.absent(frame, parsing.factors(self.recipe.spec.terms))
        gaps = {name: rows & self.equation.known for name, rows in absent.items()}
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
        """The `variables` in the design's own rows."""
        return columns.gather(self.design.source.data, self.variables)

    @cached_property
    def _observed(self) -> pd.DataFrame:
        """The design's own rows, with the observed treatment and a column for each ``W(x)``."""
        return self.with_lags(self.in_state(FormulaInputs(self.frame), None)).frame

    @cached_property
    def observed_matrix(self) -> np.ndarray:
        """The formula's columns on the data as observed, with NaN where one is unknown."""
        return self.matrix(FormulaInputs(self._observed))

    @cached_property
    def _inner_specs(self) -> dict[str, ModelSpec]:
        """For each ``W(x)`` whose x reads a variable, the spec by which x is differentiated."""
        return {
            name: spec_of(inner, self._observed)
            for name, inner in self.recipe.lags.items()
            if parsing.variables([inner])
        }

    @cached_property
    def _across_rows(self) -> dict[str, str]:
        """For each variable, any term that reads it and takes a row's value from other rows."""
        spec = self.recipe.spec
        is_steady = by_row(lambda part: columns.evaluate(spec, part)[0], self._observed)
        variables_by_term = {
            str(term): parsing.variables(term.factors)
            for term, places in spec.term_indices.items()
            if not is_steady[places].all()
        }
        for name, inner in self.recipe.lags.items():
            if not by_row(partial(inner_values, name, inner), self._observed):
                variables_by_term[name] = [name]
        return {
            name: term for term, names in variables_by_term.items() for name in self.sources(names)
        }


def spec_of(factor: Factor, frame: pd.DataFrame) -> ModelSpec:
    """Return the spec of one factor, with its transforms learnt from the frame's complete rows."""
    complete = ~columns.any_of(columns.absent(frame, [factor]), len(frame))
    return columns.learn(SimpleFormula([Term([factor])]), frame, complete)[0]


def by_row(evaluate: Callable[[pd.DataFrame], np.ndarray], frame: pd.DataFrame) -> np.ndarray:
    """Return, for each column that ``evaluate`` gives, whether its values ignore the other rows.

    They do if they stay the same when the frame is evaluated in two parts.
    """
    cut = len(frame) // 3
    parts = [evaluate(part.reset_index(drop=True)) for part in (frame[:cut], frame[cut:])]
    is_same = np.isclose(evaluate(frame), np.concatenate(parts), rtol=1e-10, atol=0, equal_nan=True)
    return is_same.all(axis=0)


def across_rows_error(term: str, variable: str) -> InputError:
    """Return the error that ``variable`` cannot be changed, because ``term`` reads other rows."""
    return InputError(
        f"{term} takes its value in one row from other rows, so a change in {variable} "
        "or in the rows would also change what its coefficient means. Use center() or "
        "scale(), or make the term a column of the data, and fit again."
    )


def check_levels(unseen: columns.LevelsByFactor) -> None:
    """Refuse any levels of a category that the fit never saw, given by their expression."""
    for expression, levels in unseen.items():
        if levels:
            raise InputError(
                f"{expression} has levels that the fit has no coefficient for: {listing(levels)}. "
                "Use the levels of the fitted data."
            )


def _means(values: np.ndarray, codes: np.ndarray, is_counted: np.ndarray | np.bool_) -> np.ndarray:
    """Return each row's means of the columns, over the counted rows that share its code."""
    return unit_means(np.where(np.reshape(is_counted, (-1, 1)), values, np.nan), codes)


def variables_in_state(
    design: Design, equation: Equation, state: int | np.ndarray | None = None
) -> pd.DataFrame:
    """Return the variables that a formula reads, with each ``W(x)``, in a given ``state``.

    That is one state, one for every row, or by default as observed.
    """
    rebuilder = Rebuilder(design, equation)
    return rebuilder.with_lags(rebuilder.in_state(FormulaInputs(rebuilder.frame), state)).frame


def equation_on(
    design: Design,
    equation: Equation,
    data: pd.DataFrame,
    selected: int | np.ndarray | None = None,
    neighbours: int | np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return an equation's columns and its unit means on ``data``, which is in the design's order.

    A row's own treatment is ``selected``, and inside W() it is ``neighbours``. Each is one state,
    one for every row, or by default as observed.
    """
    rebuilder = Rebuilder(design, equation)
    start = FormulaInputs(columns.gather(data, rebuilder.variables))
    around = rebuilder.with_lags(rebuilder.in_state(start, neighbours))
    # Keep the W(x) terms, but undo what the neighbours' state did to a row's own since(s).
    restored = around._replace(frame=around.frame.assign(**start.frame))
    point = rebuilder.in_state(restored, design.system.state if selected is None else selected)
    regressors = rebuilder.regressors(rebuilder.own_matrix(point, start, selected), point)

    ends = np.cumsum([equation.columns.shape[1], equation.means.shape[1]])
    matrix, means, _ = np.split(regressors, ends, axis=1)
    if equation.weights is not None:
        means[:, equation.lagged_means] = equation.weights @ means[:, equation.lagged_means]
    return matrix, means
