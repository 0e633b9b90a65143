"""The table that a model was built from, with changes, and with its lags made again.

A shift is a variable that is made from a unit's other periods, such as a lag, a difference or a
first value. It reads the unit's other rows, also those that the fit dropped or that the user leaves
out of a prediction. So every change is made to the whole table.

A control is a column that the model added, and that is constant within a unit or a group. A left
side is the indicator or the outcome. A `FormulaInputs`'s motion says how fast its variables move,
for a derivative.

A `FormulaInputs`, or *point*, is a table of variables with such a motion or none. The *design* is
the model as it was built, on the rows that the fit kept, in an order of its own. The *indicator* is
the left side of selection, and a row's *state* is its value there, counted from 0. A treatment is
*absorbing* if a unit that adopts it stays treated. A *factor* is one expression in a formula, and a
shift's ``inner`` is the factor that it shifts. A shift *mixes values* if it computes with them, as
a difference does, and does not merely copy one.

If a model is fitted to a subset, the rows *outside* it still enter their neighbours' ``W()`` terms.
An *outside part* is what they add to one such term, and counts as a variable here.
"""

import contextlib
from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.parser.types import Factor

from spsel._utils.exceptions import InputError
from spsel._utils.messages import counted, listing
from spsel.builder import history, left_sides, rebuild
from spsel.design.design import Design
from spsel.families import Binary
from spsel.formulas import columns, parsing, syntax, time_terms
from spsel.formulas.parsing import Shift
from spsel.formulas.points import FormulaInputs
from spsel.io.frames import as_frame, column, column_names, plain
from spsel.panel.rows import Rows, identify
from spsel.panel.timeline import Timeline
from spsel.postestimation.outside_rows import outside_parts
from spsel.weights.ids import locate

# The names of working columns, which no user's table has.
UNIT = "__spsel_unit__"
TIME = "__spsel_time__"
_EARLY = "__spsel_early__"  # 1 in the rows that `Past.early` marks
_VALUES = "__spsel_values__"


class Merged(NamedTuple):
    """The rows that a user gave, followed by the fitted table's other rows if they may matter."""

    frame: pd.DataFrame  # plain columns, with every shift made again
    origin: np.ndarray  # each row's position in the fitted table, or -1 for a new row
    unit: np.ndarray  # the design's codes, higher ones for new units, and -1 if it is unknown


class FittedTable:
    """The user's whole table, cut down to some ``variables`` and the columns they are made from.

    The variables may be shifts.

    Attributes
    ----------
    shifts : the shifts among those columns, inner ones first
    outside : by name, the `OutsidePart` of each W() term, where a subset leaves rows outside
    frame : every row of the user's table in its order, as plain columns. If a unit's past matters,
        it also has the columns `UNIT` and `TIME`.
    """

    def __init__(self, design: Design, variables: Iterable[str]) -> None:
        assert design.source.table is not None
        self.design = design
        self._table = table = design.source.table
        self._all_shifts = {**design.past.shifts, **design.past.initial}
        self.outside = {part.name: part for part in outside_parts(design)}
        self._lefts = [design.system.sole_selection.recipe.left, design.system.last.recipe.left]

        # If treatment is for good, the indicator is needed to tell which rows still have a choice.
        behind_indicator = parsing.variables(self._lefts[:1]) if design.past.absorbing else []
        names = self.sources([*variables, *behind_indicator])
        self.shifts = {name: shift for name, shift in self._all_shifts.items() if name in names}

        self.frame = columns.gather(table, [name for name in names if name in column_names(table)])
        for name in names:
            if name in design.controls:
                self.frame[name] = self._control_on(name, table)
        self._has_past = bool(self.shifts or design.past.absorbing)
        if self._has_past:
            self.frame[UNIT] = pd.Series(self._unit).mask(self._unit < 0)
            self.frame[TIME] = column(table, design.source.time_column)
            self.frame[_EARLY] = 0.0 if design.past.early is None else 1.0 * design.past.early
        self._specs: dict[str, ModelSpec] = {}

    def sources(self, names: Iterable[str]) -> list[str]:
        """Return these variables, followed by all that the shifts among them read, at any depth.

        An outside part leads in the same way to the variables of its ``W()`` term.
        """
        reached = list(names)
        for name in reached:  # the loop also visits the names that it appends
            if name in self._all_shifts:
                reached += parsing.variables([self._all_shifts[name].inner])
            elif name in self.outside:
                reached += self.outside[name].reads
        return list(dict.fromkeys(reached))

    def reads_a_left_side(self, name: str) -> bool:
        """Return whether a variable is a shift of a left side, or of a term that holds one."""
        read = set(self.sources([name]))
        return name in self.shifts and any(self._columns_of(left) <= read for left in self._lefts)

    def _columns_of(self, factor: Factor) -> set[str]:
        """Return the user's columns, other than shifts, that a factor is made from."""
        read = set(self.sources(parsing.variables([factor])))
        return read.intersection(column_names(self._table)) - set(self._all_shifts)

    def regressors_behind(self, name: str) -> list[str]:
        """Return the variables that a marginal effect should change in place of this one.

        A shift gives way to the columns that it is made from. But a left side's past is a regressor
        of its own, unless it is the time since adoption.
        """
        if name not in self.shifts:
            return [name]
        of_lefts = set().union(*map(self._columns_of, self._lefts))
        read = [
            source
            for source in self.sources([name])
            if source in self.frame and source not in self.shifts
        ]
        if not self.reads_a_left_side(name):
            return read
        itself = [] if self.shifts[name].rule.is_event_time else [name]
        return itself + [source for source in read if source not in of_lefts]

    def copies(self, variable: str) -> set[str]:
        """Return a variable, and the shifts that hold its values as they are, such as its lags."""
        names = {variable}
        for name, shift in self.shifts.items():
            if (
                not shift.rule.mixes_values
                and syntax.name_of(parsing.tree_of(shift.inner)) in names
            ):
                names.add(name)
        return names

    def changed(
        self, point: FormulaInputs, variable: str, in_own_row: bool = False
    ) -> FormulaInputs:
        """Carry a change in one ``variable`` to its shifts, and return the design's rows of that.

        ``point`` is the whole `frame` with other values, or with a motion, of that variable.
        ``in_own_row`` shows each row its own change only, with its unit's other periods as they
        were. That moves only the shifts that read their own row, such as a difference.
        """
        self.check_changeable(variable)
        moved = {variable}
        lefts = [left.expr for left in self._lefts]
        for name, shift in self.shifts.items():
            if shift.inner.expr in lefts or moved.isdisjoint(parsing.variables([shift.inner])):
                continue
            own_weight = self._own_weight(name) if in_own_row else 1.0
            if not np.any(own_weight):
                continue
            moved.add(name)
            if point.motion is not None:  # a shift is linear: it shifts the derivative too
                speed = own_weight * point.slopes(self._spec(name))[:, 0]
                if not in_own_row:
                    speed = self._shift_of(speed, point.frame, shift).to_numpy()
                speed = np.where(np.isnan(speed), 0.0, speed)
                point = point._replace(motion=point.motion | {name: speed})
            elif in_own_row:
                new = columns.evaluate(self._spec(name), point.frame)[0]
                old = columns.evaluate(self._spec(name), self.frame)[0]
                point = point.set(
                    name, point.get(name) + np.nan_to_num(own_weight * (new - old).T).T
                )
            else:
                point = point._replace(frame=self._with_shift(point.frame, name))
        in_design = point.take(self.design.source.position)
        for name, part in self.outside.items():
            if not moved.isdisjoint(part.reads):
                self._check_apart(part.outside.position, variable)
                in_design = in_design.set(name, part.at(point))
        return in_design

    def _check_apart(self, outside: np.ndarray, variable: str) -> None:
        """Refuse an effect that would come back to a unit from its own rows ``outside`` the subset.

        Such a row moves its neighbours' W() terms, and so the group means of those.

        ``outside`` holds the positions of the outside rows in the table, and ``variable`` is named
        in the message. Only a model with groups is refused.
        """
        design = self.design
        if design.groups is not None and (self._unit[outside] < design.index.n_units).any():
            raise InputError(
                f"Some units have rows both in the subset and outside it, so with groups= a unit's "
                f"own effect of {variable} cannot be told from its spillover. Choose whole units "
                "or whole periods as the subset, or compare two calls of predict()."
            )

    def from_outside(self, merged: Merged) -> dict[str, np.ndarray]:
        """Return, by name, what the rows outside the subset add to each ``W()`` term.

        The values are for the design's rows, (rows,), with the variables as the ``merged`` table
        has them.
        """
        if not self.outside:
            return {}
        is_fitted = merged.origin >= 0
        in_order = merged.frame[is_fitted].take(np.argsort(merged.origin[is_fitted]))
        whole = FormulaInputs(in_order.reset_index(drop=True))
        return {name: part.at(whole)[:, 0] for name, part in self.outside.items()}

    def _own_weight(self, name: str) -> np.ndarray | float:
        """Return the weight that a row's own value has in the shift ``name``.

        It is the shift's derivative in the same row's value, by row of `frame`: 1 for a difference,
        for example. It is a plain 0 for a shift that only copies a value, such as a lag.
        """
        shift = self.shifts[name]
        if not shift.rule.mixes_values:
            return 0.0
        values = columns.evaluate(self._spec(name), self.frame)[0]
        line = Timeline.of(self.frame, UNIT, TIME, name)
        return shift.rule.own_weight(~np.isnan(values).any(axis=1), line, shift.steps)

    def check_changeable(self, variable: str) -> None:
        """Refuse a variable in a shift like ``lag(x - x.mean())``, which would undo the change."""
        for name in self._across_rows:
            if variable in self.sources([name])[1:]:
                raise rebuild.across_rows_error(name, variable)

    @cached_property
    def _across_rows(self) -> list[str]:
        """The shifts whose inner expression takes its value in one row from other rows."""

        def is_by_row(spec: ModelSpec) -> bool:
            """Return whether the expression's value in a row depends on that row alone."""
            by_column = rebuild.by_row(lambda part: columns.evaluate(spec, part)[0], self.frame)
            return bool(by_column.all())

        computed = [name for name in self.shifts if self._is_computed(name)]
        return [name for name in computed if not is_by_row(self._spec(name))]

    def _is_computed(self, name: str) -> bool:
        """Return whether a shift holds an expression in regressors, and not a plain column."""
        is_plain = syntax.name_of(parsing.tree_of(self.shifts[name].inner)) is not None
        return not (is_plain or self.reads_a_left_side(name))

    def _spec(self, name: str) -> ModelSpec:
        """Return what evaluates a shift's inner expression, as learnt from the fitted table."""
        if name not in self._specs:
            self._specs[name] = rebuild.spec_of(self.shifts[name].inner, self.frame)
        return self._specs[name]

    def _with_shift(
        self, frame: pd.DataFrame, name: str, kept: np.ndarray | np.bool_ = np.False_
    ) -> pd.DataFrame:
        """Return the frame with the shift ``name`` made again from its other columns.

        The ``kept`` rows, and those whose past is unknown, keep any value that they have.
        """
        shift = self.shifts[name]
        if self._is_computed(name) and self._spec(name).transform_state:  # as in lag(center(x))
            made = self._shift_of(columns.evaluate(self._spec(name), frame)[0][:, 0], frame, shift)
        else:
            system = self.design.system
            binary = {
                equation.recipe.left.expr: equation.recipe.left
                for equation in (system.sole_selection, system.last)
                if isinstance(equation.observation, Binary)
            }
            unread = self._unread(frame, shift)
            made = plain(
                time_terms.with_shifts(frame, {name: shift}, UNIT, TIME, binary, unread)[name]
            )
        stays = (kept | made.isna().to_numpy()) & frame[name].notna().to_numpy()
        return frame.assign(**{name: overlaid(made, frame[name], stays)})

    def _unread(self, frame: pd.DataFrame, shift: Shift) -> np.ndarray | None:
        """Return the rows that are too early for a first value, or None for any other shift."""
        past = self.design.past
        if past.early is None or shift.text not in past.initial:
            return None
        return frame[_EARLY].to_numpy(float) == 1

    def _shift_of(self, values: np.ndarray, frame: pd.DataFrame, shift: Shift) -> pd.Series:
        """Apply a shift to ``values``, (rows,), by the units and periods of the frame."""
        keyed = frame[[UNIT, TIME]].assign(**{_VALUES: values})
        lookup = Shift(shift.kind, Factor(_VALUES, eval_method="lookup"), shift.steps)
        unread = self._unread(frame, shift)
        shifts = {shift.text: lookup}
        return time_terms.with_shifts(keyed, shifts, UNIT, TIME, {}, unread)[shift.text]

    def merged(self, data: pd.DataFrame, origin: np.ndarray) -> Merged:
        """Return the table in which ``data`` replace the rows at their ``origin``, or are new rows.

        ``origin`` is as `origins` gives it. A column that the data lack stays as fitted. Shifts are
        made again, except in the rows where the data give one a value other than the fitted one.
        """
        design = self.design
        # A control is never read from the data, unless it is a shift.
        supplied = set(column_names(data)) - (set(design.controls) - set(self.shifts))
        before = self.frame.reindex(origin).reset_index(drop=True)
        rows = before.assign(
            **columns.gather(data, [name for name in self.frame if name in supplied])
        )
        unit = self._units_in(data)
        for name in self.frame:
            if name in design.controls and name not in supplied:
                rows[name] = self._control_on(name, data)
            elif name in self.shifts and name not in supplied:
                rows[name] = before[name].mask(np.ones(len(data), bool))

        # Rows that do not say their unit and period must bring all their shifts with them.
        is_placed = self._has_past and (unit >= 0).any()
        if self._has_past and not is_placed and not supplied.issuperset(self.shifts):
            lacking = next(name for name in self.shifts if name not in supplied)
            self.require_keys(data, f"{lacking} needs")
        if is_placed:
            rows[UNIT] = pd.Series(unit).mask(unit < 0)
            rows[TIME] = self._periods_in(data)

        # The other fitted rows matter only through means, shifts and the rows outside a subset.
        others = np.setdiff1d(np.arange(len(self.frame)), origin)
        if not (
            design.index.is_panel or design.groups is not None or self._has_past or self.outside
        ):
            others = others[:0]
        frame = pd.DataFrame(
            {name: joined(rows[name], self.frame[name].take(others)) for name in self.frame}
        )
        frame = frame.reindex(range(len(data) + len(others)))  # it may have no columns
        origin = np.append(origin, others)

        if is_placed:
            self._check_steps(frame, origin)
            frame[_EARLY] = self._early_in(frame)
            for name in self.shifts:
                kept = np.zeros(len(frame), bool)
                if name in supplied:
                    kept[: len(data)] = ~are_equal(rows[name], before[name])
                is_initial_condition = name in design.controls and self.reads_a_left_side(name)
                frame = self._with_shift(frame, name, kept | is_initial_condition)
        return Merged(frame, origin, np.append(unit, self._unit[others]))

    def _early_in(self, frame: pd.DataFrame) -> np.ndarray:
        """Return `_EARLY` for a merged table, whose units that were not fitted start late too.

        They lose the first periods that the formulas' lags cost every fitted unit.
        """
        past = self.design.past
        early = frame[_EARLY].to_numpy(float)
        if past.early is None:
            return early

        def age_in(table: pd.DataFrame) -> np.ndarray:
            """Return each row's distance in time from its unit's first row."""
            line = Timeline.of(table, UNIT, TIME, "The model's past")
            return line.tick - line.earliest(line.unit >= 0)

        shifted = (Factor(name, eval_method="lookup") for name in past.shifts)
        reach = -min([0, *(min(time_terms.periods_read(of, past.shifts)) for of in shifted)])
        if past.initial:
            n_early = reach - max(shift.steps for shift in past.own_lags.values())
        else:
            n_early = reach + (past.entry is not None)
        n_units = self.design.index.n_units
        in_model = ~past.early & (self._unit >= 0) & (self._unit < n_units)
        n_early = min(n_early, age_in(self.frame)[in_model].min())
        is_new = frame[UNIT].to_numpy(float) >= n_units
        return np.where(is_new, age_in(frame) < n_early, early)

    def at_risk(self, frame: pd.DataFrame) -> np.ndarray:
        """Mark the rows of a merged table whose state is a choice.

        That is every row, unless the treatment is absorbing: after adoption there is no choice. If
        units may enter treated, there is none in a unit's first row either.
        """
        state = states_in(self.design, frame) if self.design.past.absorbing else None
        if state is None or frame[UNIT].isna().any():
            return np.ones(len(frame), bool)
        line = Timeline.of(frame, UNIT, TIME, "absorbing=True")
        first_known = line.earliest(~np.isnan(state))
        at_risk = history.at_risk(line, state, self.design.system.indicator, frame.index)
        at_risk &= frame[_EARLY].to_numpy(float) != 1
        if self.design.past.entry is not None:
            at_risk &= line.tick > first_known
        return at_risk | np.isinf(first_known)  # nothing is known of such a unit

    def _control_on(self, name: str, data: pd.DataFrame) -> np.ndarray:
        """Return a control's fitted value for each row's unit or group, and NaN for a new one."""
        grouping = self.design.controls[name]
        by_level = np.full(len(grouping.labels) + 1, np.nan)
        by_level[grouping.codes] = self.design.source.data[name]
        if name in self.shifts:
            self.require_keys(data, f"{name} needs")
        return by_level[grouping.on(data).codes]

    def require_keys(self, data: pd.DataFrame, what: str) -> None:
        """Refuse data that do not say which unit and period a row is.

        ``what`` opens the message, as in ``"The unit means need"``.
        """
        try:
            identify(data, self.design.source.unit_column, self.design.source.time_column)
        except InputError as error:
            raise InputError(f"{what} each row's unit and period. {error}") from None

    @cached_property
    def _rows(self) -> Rows:
        """The units and periods of the whole fitted table."""
        source = self.design.source
        return identify(self._table, source.unit_column, source.time_column)[0]

    @cached_property
    def _unit(self) -> np.ndarray:
        """The unit of each row of the fitted table, in the design's codes, or -1 if it is unknown.

        A unit that has no row in the design counts as new, and gets a higher code.
        """
        rows = self._rows
        in_table = np.full(len(self._table), -1)
        in_table[rows.position] = rows.unit
        codes = self.design.index.n_units + np.arange(len(rows.units))
        codes[in_table[self.design.source.position]] = self.design.index.unit
        return np.append(codes, -1)[in_table]

    def _units_in(self, data: pd.DataFrame) -> np.ndarray:
        """Return each row's unit in the codes of `_unit`, with higher ones for new units.

        It is -1 where the data do not tell the row's unit and period.
        """
        source = self.design.source
        unit = np.full(len(data), -1)
        with contextlib.suppress(InputError):
            data_rows, _ = identify(data, source.unit_column, source.time_column)
            codes = np.full(len(self._rows.units) + 1, -1)
            codes[self._rows.unit] = self._unit[self._rows.position]
            old = codes[locate(data_rows.units, self._rows.units)]
            new = self._unit.max() + 1 + np.arange(len(old))
            unit[data_rows.position] = np.where(old < 0, new, old)[data_rows.unit]
        return unit

    def _periods_in(self, data: pd.DataFrame) -> pd.Series:
        """Return each row's period, under the fitted table's label if that has the period."""
        periods = column(data, self.design.source.time_column)
        place = locate(periods, self._rows.periods)
        _, first_in_period = np.unique(self._rows.period, return_index=True)
        first_rows = self._rows.position[first_in_period]
        fitted = self.frame[TIME].take(first_rows[place]).reset_index(drop=True)
        return overlaid(fitted, periods, place < 0)

    def _check_steps(self, frame: pd.DataFrame, origin: np.ndarray) -> None:
        """Refuse new periods that would change the length of a step between the fitted ones.

        ``frame`` and ``origin`` are as in `Merged`. A step is the distance in time that a lag of 1
        spans.
        """
        if (origin >= 0).all():
            return
        what = next(iter(self.shifts), "absorbing=True")
        fitted = Timeline.of(self.frame, UNIT, TIME, what)
        now = Timeline.of(frame, UNIT, TIME, what)
        old = (origin >= 0) & (fitted.unit[origin] >= 0)
        if np.ptp(now.tick[old] - fitted.tick[origin[old]]):
            new = frame[TIME][~frame[TIME].isin(self.frame[TIME])].dropna().unique()
            raise InputError(
                f"The periods {listing(new)} do not keep the spacing of the fitted ones, so {what} "
                "has no meaning in them. Use periods that are a whole number of steps from those."
            )

    def origins(self, data: pd.DataFrame) -> np.ndarray:
        """Return each row's position in the fitted table, or -1 for a row that is new.

        Rows are matched by unit and period. Without ids the index tells, if some column agrees too:
        other people may share an index.
        """
        source = self.design.source
        origin = np.full(len(data), -1)
        if source.unit_column is None and source.time_column is None:
            by_index = self._by_index(data.index)
            return by_index if self._are_same_rows(data, by_index) else origin
        with contextlib.suppress(InputError):
            data_rows, _ = identify(data, source.unit_column, source.time_column)
            fitted = self._rows
            place = _places_among(data_rows, fitted)
            origin[data_rows.position] = np.append(fitted.position, -1)[place]
        return origin

    def _by_index(self, index: pd.Index) -> np.ndarray:
        """Return the position of each label of an index in the fitted table, or -1 for none."""
        source = self.design.source
        if index.equals(self._table.index):
            return np.arange(len(index))
        if index.equals(source.data.index):
            return source.position
        if not (index.is_unique and self._table.index.is_unique):
            return np.full(len(index), -1)
        return locate(index, self._table.index)

    def _are_same_rows(self, data: pd.DataFrame, origin: np.ndarray) -> bool:
        """Return whether the data are the fitted rows at their ``origin``, as far as one can tell.

        They are if some column is unchanged that varies in these rows, or that singles them out.
        """
        rows = np.flatnonzero(origin >= 0)
        names = data.columns.drop_duplicates(keep=False)
        for name in names.intersection(self._table.columns.drop_duplicates(keep=False)):
            fitted = self._table[name]
            with contextlib.suppress(TypeError, ValueError):  # its cells may be lists
                values = data[name].take(rows)
                is_unchanged = len(rows) and are_equal(values, fitted.take(origin[rows])).all()
                if is_unchanged and (
                    values.nunique() > 1 or fitted.isin(values).sum() == len(rows)
                ):
                    return True
        return False


def _places_among(rows: Rows, fitted: Rows) -> np.ndarray:
    """Return each row's place among the ``fitted`` ones, by unit and period, or -1 for none.

    A `Rows` holds each row's codes (``unit``, ``period``) and the labels that those stand for
    (``units``, ``periods``).
    """
    unit = locate(rows.units, fitted.units)[rows.unit]
    period = locate(rows.periods, fitted.periods)[rows.period]
    n_units = len(fitted.units)
    keys = np.where((unit < 0) | (period < 0), -1, period * n_units + unit)
    return pd.Index(fitted.period * n_units + fitted.unit).get_indexer(keys)


def are_equal(first: pd.Series, second: pd.Series) -> np.ndarray:
    """Compare two columns by position, whatever their types. Two missing values are equal."""
    left, right = (
        values.astype(object).where(values.notna(), None).to_numpy() for values in (first, second)
    )
    return np.asarray(left == right, bool)


def joined(first: pd.Series, second: pd.Series) -> pd.Series:
    """Return one column below another, in the type of either where that can hold both."""
    parts = [part for part in (first, second) if len(part)]
    for part in reversed(parts):
        if isinstance(part.dtype, pd.CategoricalDtype) and len(parts) > 1:
            values = pd.concat([piece.astype(object) for piece in parts], ignore_index=True)
            if values.dropna().isin(part.cat.categories).all():
                return values.astype(part.dtype)
    if len({part.dtype for part in parts}) > 1:
        parts = [part.astype(float) if part.dtype == bool else part for part in map(plain, parts)]
    return plain(pd.concat(parts or [first], ignore_index=True))


def overlaid(values: pd.Series, other: pd.Series, rows: np.ndarray) -> pd.Series:
    """Return the ``values``, replaced by the ``other`` ones in the marked ``rows``."""
    if not rows.any():
        return values
    order = np.argsort(np.append(np.flatnonzero(~rows), np.flatnonzero(rows)))
    return joined(values[~rows], other[rows]).take(order).reset_index(drop=True)


def states_in(design: Design, data: pd.DataFrame) -> np.ndarray | None:
    """Return each row's state in other data: its place among the indicator's levels, or NaN.

    It returns None if the data lack a column that the indicator is made from.
    """
    left = design.system.sole_selection.recipe.left
    levels = design.system.levels
    needed = columns.present(design.source.data, [left])
    if columns.present(data, [left]) != needed:
        return None
    if len(levels) == 2:
        return left_sides.indicator_values(left, columns.gather(data, needed))[0]
    codes = locate(columns.values_with_gaps(left, data), pd.Index(levels))
    return np.where(codes < 0, np.nan, codes)


def align(design: Design, data: object) -> pd.DataFrame:
    """Return the rows of a changed table in the design's order, matched by unit and period.

    Every fitted row must be there. Rows that the fit dropped may be; other units or periods may
    not.
    """
    frame = as_frame(data)
    fitted, _ = identify(design.source.data, design.source.unit_column, design.source.time_column)
    changed, _ = identify(frame, design.source.unit_column, design.source.time_column)
    if not (fitted.has_ids and changed.has_ids):
        return _by_position(design, frame)

    place = _places_among(changed, fitted)
    source = np.full(design.index.n_rows, -1)  # for each of the design's rows, one of the frame's
    source[fitted.position[place[place >= 0]]] = changed.position[place >= 0]
    if (source < 0).any():
        lacking = fitted.units[np.unique(fitted.unit[source[fitted.position] < 0])]
        raise InputError(
            f"The new data lack {counted(int((source < 0).sum()), 'row')} of the fit (units "
            f"{listing(lacking)}). Units depend on their neighbours, so give all fitted rows."
        )
    if len(frame) > design.index.n_rows + design.source.n_dropped:
        raise InputError(
            f"The new data have rows that the fit did not (index "
            f"{listing(frame.index.delete(source))}). Give the fitted units and periods only."
        )
    return frame.take(source)


def _by_position(design: Design, frame: pd.DataFrame) -> pd.DataFrame:
    """Return the rows in the design's order, where a repeated index leaves only their position.

    The frame must have the index of the design's rows, or be laid out as the user's table was.
    """
    if frame.index.equals(design.source.data.index):
        return frame
    n_given = design.index.n_rows + design.source.n_dropped
    if len(frame) != n_given or not frame.index[design.source.position].equals(
        design.source.data.index
    ):
        raise InputError(
            "The index has repeated values, so rows can be matched only by position. Give the "
            f"{n_given:,} rows in their first order, or fit with an id column (unit=)."
        )
    return frame.take(design.source.position)
