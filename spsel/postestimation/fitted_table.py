"""The table that a model was built from, with changes, and with its lags made again.

A lag or a first value reads a unit's other rows, also those that the fit dropped or that the user
leaves out of a prediction. So every change is made to the whole table.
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
from spsel.families import Thresholds
from spsel.formulas import columns, parsing, syntax, time_terms
from spsel.formulas.parsing import Shift
from spsel.formulas.points import Point
from spsel.formulas.time_terms import Timeline
from spsel.io.frames import as_frame, column, column_names, plain
from spsel.panel.rows import Rows, identify
from spsel.weights.ids import locate

UNIT = "__spsel_unit__"
TIME = "__spsel_time__"
_VALUES = "__spsel_values__"


class Merged(NamedTuple):
    """The rows that a user gave, followed by the fitted table's other rows if they may matter."""

    frame: pd.DataFrame  # plain columns, with every shift made again
    origin: np.ndarray  # each row's position in the fitted table, or -1 for a new row
    unit: np.ndarray  # the design's codes, higher ones for new units, and -1 if it is unknown


class FittedTable:
    """Of some ``variables``, which may be shifts, and of the columns that they are made from.

    Attributes
    ----------
    shifts : those among the variables, inner ones first
    frame : every row of the user's table in its order, as plain columns
    """

    def __init__(self, design: Design, variables: Iterable[str]) -> None:
        assert design.source.table is not None
        self.design = design
        self._table = table = design.source.table
        self._all_shifts = {**design.past.shifts, **design.past.initial}
        self._lefts = [design.system.selection.recipe.left, design.system.last.recipe.left]
        chosen = parsing.variables(self._lefts[:1]) * design.past.absorbing
        names = self.sources([*variables, *chosen])
        self.shifts = {name: x for name, x in self._all_shifts.items() if name in names}
        self.frame = columns.gather(table, [x for x in names if x in column_names(table)])
        for name in names:
            if name in design.controls:
                self.frame[name] = self._control_on(name, table)
        self._has_past = bool(self.shifts or design.past.absorbing)
        if self._has_past:
            self.frame[UNIT] = pd.Series(self._unit).mask(self._unit < 0)
            self.frame[TIME] = column(table, design.source.time_column)
        self._specs: dict[str, ModelSpec] = {}

    def sources(self, names: Iterable[str]) -> list[str]:
        """These variables, and all that their shifts read."""
        reached = list(names)
        for name in reached:
            if name in self._all_shifts:
                reached += parsing.variables([self._all_shifts[name].inner])
        return list(dict.fromkeys(reached))

    def reads_a_left_side(self, name: str) -> bool:
        """Whether a variable is a shift of the indicator or the outcome, or of a term in one."""
        read = set(self.sources([name]))
        return name in self.shifts and any(self._columns_of(x) <= read for x in self._lefts)

    def _columns_of(self, factor: Factor) -> set[str]:
        read = set(self.sources(parsing.variables([factor])))
        return read.intersection(column_names(self._table)) - set(self._all_shifts)

    def regressors_behind(self, name: str) -> list[str]:
        """What to change in place of a variable. A left side's past is a regressor of its own."""
        if name not in self.shifts:
            return [name]
        of_lefts = set().union(*map(self._columns_of, self._lefts))
        read = [x for x in self.sources([name]) if x in self.frame and x not in self.shifts]
        if not self.reads_a_left_side(name):
            return read
        return [name] * (self.shifts[name].kind != "since") + [x for x in read if x not in of_lefts]

    def copies(self, variable: str) -> set[str]:
        """A variable, and the shifts that hold its values as they are."""
        names = {variable}
        for name, shift in self.shifts.items():
            if shift.kind != "diff" and syntax.name_of(parsing.tree_of(shift.inner)) in names:
                names.add(name)
        return names

    def changed(self, point: Point, variable: str, in_own_row: bool = False) -> Point:
        """The design's rows, given the `frame` with other values or a motion of one variable.

        ``in_own_row`` shows each row its own change only, with its unit's other periods as they
        were. Of the shifts, that moves a difference alone.
        """
        self.check_changeable(variable)
        moved = {variable}
        lefts = [left.expr for left in self._lefts]
        for name, shift in self.shifts.items():
            if shift.inner.expr in lefts or moved.isdisjoint(parsing.variables([shift.inner])):
                continue
            if in_own_row and shift.kind != "diff":
                continue
            moved.add(name)
            if point.motion is not None:  # a shift is linear: it shifts the derivative too
                speed = point.slopes(self._spec(name))[:, 0]
                if not in_own_row:
                    speed = self._shift_of(speed, point.frame, shift).to_numpy()
                speed = np.where(np.isnan(speed), 0.0, speed)
                point = point._replace(motion=point.motion | {name: speed})
            elif in_own_row:
                new, old = (
                    columns.evaluate(self._spec(name), x)[0] for x in (point.frame, self.frame)
                )
                point = point.set(name, point.get(name) + np.nan_to_num(new - old))
            else:
                point = point._replace(frame=self._with_shift(point.frame, name))
        return point.take(self.design.source.position)

    def check_changeable(self, variable: str) -> None:
        """Refuse a variable in a shift like ``lag(x - x.mean())``, which would undo the change."""
        for name in self._across_rows:
            if variable in self.sources([name])[1:]:
                raise rebuild.across_rows_error(name, variable)

    @cached_property
    def _across_rows(self) -> list[str]:
        def is_by_row(spec: ModelSpec) -> bool:
            return bool(rebuild.by_row(lambda x: columns.evaluate(spec, x)[0], self.frame).all())

        coded = [name for name in self.shifts if self._is_computed(name)]
        return [name for name in coded if not is_by_row(self._spec(name))]

    def _is_computed(self, name: str) -> bool:
        """Whether a shift holds an expression in regressors, and no plain column."""
        is_plain = syntax.name_of(parsing.tree_of(self.shifts[name].inner)) is not None
        return not (is_plain or self.reads_a_left_side(name))

    def _spec(self, name: str) -> ModelSpec:
        if name not in self._specs:
            self._specs[name] = rebuild.spec_of(self.shifts[name].inner, self.frame)
        return self._specs[name]

    def _with_shift(
        self, frame: pd.DataFrame, name: str, kept: np.ndarray | np.bool_ = np.False_
    ) -> pd.DataFrame:
        """With a shift made again, but for the ``kept`` rows and those whose past is unknown."""
        shift = self.shifts[name]
        if self._is_computed(name) and self._spec(name).transform_state:  # as in lag(center(x))
            made = self._shift_of(columns.evaluate(self._spec(name), frame)[0][:, 0], frame, shift)
        else:
            system = self.design.system
            binary = {
                each.recipe.left.expr: each.recipe.left
                for each in (system.selection, system.last)
                if isinstance(each.observation, Thresholds)
            }
            made = plain(time_terms.with_shifts(frame, {name: shift}, UNIT, TIME, binary)[name])
        stays = (kept | made.isna().to_numpy()) & frame[name].notna().to_numpy()
        return frame.assign(**{name: overlaid(made, frame[name], stays)})

    @staticmethod
    def _shift_of(values: np.ndarray, frame: pd.DataFrame, shift: Shift) -> pd.Series:
        keyed = frame[[UNIT, TIME]].assign(**{_VALUES: values})
        lookup = Shift(shift.kind, Factor(_VALUES, eval_method="lookup"), shift.steps)
        return time_terms.with_shifts(keyed, {shift.text: lookup}, UNIT, TIME, {})[shift.text]

    def merged(self, data: pd.DataFrame, origin: np.ndarray) -> Merged:
        """The table in which ``data`` replace the rows at their `origins`, or are new rows.

        A column that the data lack stays as fitted. So does a shift that they give other values of.
        """
        design = self.design
        given = set(column_names(data)) - (set(design.controls) - set(self.shifts))
        before = self.frame.reindex(origin).reset_index(drop=True)
        rows = before.assign(**columns.gather(data, [x for x in self.frame if x in given]))
        unit = self._units_in(data)
        for name in self.frame:
            if name in design.controls and name not in given:
                rows[name] = self._control_on(name, data)
            elif name in self.shifts and name not in given:
                rows[name] = before[name].mask(np.ones(len(data), bool))
        is_placed = self._has_past and (unit >= 0).any()
        if self._has_past and not is_placed and not given.issuperset(self.shifts):
            lacking = next(name for name in self.shifts if name not in given)
            self.require_keys(data, f"{lacking} needs")
        if is_placed:
            rows[UNIT] = pd.Series(unit).mask(unit < 0)
            rows[TIME] = self._periods_in(data)
        others = np.setdiff1d(np.arange(len(self.frame)), origin)
        if not (design.index.is_panel or design.groups is not None or self._has_past):
            others = others[:0]
        frame = pd.DataFrame({x: joined(rows[x], self.frame[x].take(others)) for x in self.frame})
        frame = frame.reindex(range(len(data) + len(others)))
        origin = np.append(origin, others)
        if is_placed:
            self._check_steps(frame, origin)
        for name in self.shifts if is_placed else ():
            kept = np.zeros(len(frame), bool)
            if name in given:
                kept[: len(data)] = ~are_equal(rows[name], before[name])
            is_condition = name in design.controls and self.reads_a_left_side(name)
            frame = self._with_shift(frame, name, kept | is_condition)
        return Merged(frame, origin, np.append(unit, self._unit[others]))

    def at_risk(self, frame: pd.DataFrame) -> np.ndarray:
        """The rows of a merged table whose state is a choice. After adoption for good it is not."""
        state = states_in(self.design, frame) if self.design.past.absorbing else None
        if state is None or frame[UNIT].isna().any():
            return np.ones(len(frame), bool)
        line = Timeline.of(frame, UNIT, TIME, "absorbing=True")
        is_open = np.isinf(line.earliest(~np.isnan(state)))  # nothing is known of the unit
        return history.at_risk(line, state, self.design.system.indicator, frame.index) | is_open

    def _control_on(self, name: str, data: pd.DataFrame) -> np.ndarray:
        """The fitted value of each row's unit or group, and NaN for a new one."""
        grouping = self.design.controls[name]
        by_level = np.full(len(grouping.labels) + 1, np.nan)
        by_level[grouping.codes] = self.design.source.data[name]
        if name in self.shifts:
            self.require_keys(data, f"{name} needs")
        return by_level[grouping.on(data).codes]

    def require_keys(self, data: pd.DataFrame, what: str) -> None:
        """Refuse data that do not say which unit and period a row is. ``what`` needs those."""
        try:
            identify(data, self.design.source.unit_column, self.design.source.time_column)
        except InputError as error:
            raise InputError(f"{what} each row's unit and period. {error}") from None

    @cached_property
    def _rows(self) -> Rows:
        source = self.design.source
        return identify(self._table, source.unit_column, source.time_column)[0]

    @cached_property
    def _unit(self) -> np.ndarray:
        """Of each row of the fitted table. A unit that has no row in the design counts as new."""
        rows = self._rows
        in_table = np.full(len(self._table), -1)
        in_table[rows.position] = rows.unit
        codes = self.design.index.n_units + np.arange(len(rows.units))
        codes[in_table[self.design.source.position]] = self.design.index.unit
        return np.append(codes, -1)[in_table]

    def _units_in(self, data: pd.DataFrame) -> np.ndarray:
        source = self.design.source
        unit = np.full(len(data), -1)
        with contextlib.suppress(InputError):
            given, _ = identify(data, source.unit_column, source.time_column)
            codes = np.full(len(self._rows.units) + 1, -1)
            codes[self._rows.unit] = self._unit[self._rows.position]
            old = codes[locate(given.units, self._rows.units)]
            new = self._unit.max() + 1 + np.arange(len(old))
            unit[given.position] = np.where(old < 0, new, old)[given.unit]
        return unit

    def _periods_in(self, data: pd.DataFrame) -> pd.Series:
        """Each row's period, under the fitted table's label if that has it."""
        given = column(data, self.design.source.time_column)
        place = locate(given, self._rows.periods)
        first_rows = self._rows.position[np.unique(self._rows.period, return_index=True)[1]]
        fitted = self.frame[TIME].take(first_rows[place]).reset_index(drop=True)
        return overlaid(fitted, given, place < 0)

    def _check_steps(self, frame: pd.DataFrame, origin: np.ndarray) -> None:
        """New periods must leave the length of a step as it was."""
        if (origin >= 0).all():
            return
        what = next(iter(self.shifts), "absorbing=True")
        fitted, now = (Timeline.of(x, UNIT, TIME, what) for x in (self.frame, frame))
        old = (origin >= 0) & (fitted.unit[origin] >= 0)
        if np.ptp(now.tick[old] - fitted.tick[origin[old]]):
            new = frame[TIME][~frame[TIME].isin(self.frame[TIME])].dropna().unique()
            raise InputError(
                f"The periods {listing(new)} do not keep the spacing of the fitted ones, so {what} "
                "has no meaning in them. Use periods that are a whole number of steps from those."
            )

    def origins(self, data: pd.DataFrame) -> np.ndarray:
        """Each row's position in the fitted table, or -1 for a row that is new.

        Without ids the index tells, if some column agrees too: other people may share an index.
        """
        source = self.design.source
        origin = np.full(len(data), -1)
        if source.unit_column is None and source.time_column is None:
            by_index = self._by_index(data.index)
            return by_index if self._are_same_rows(data, by_index) else origin
        with contextlib.suppress(InputError):
            given, _ = identify(data, source.unit_column, source.time_column)
            fitted = self._rows
            unit = locate(given.units, fitted.units)[given.unit]
            period = locate(given.periods, fitted.periods)[given.period]
            width = len(fitted.units)
            keys = np.where((unit < 0) | (period < 0), -1, period * width + unit)
            place = pd.Index(fitted.period * width + fitted.unit).get_indexer(keys)
            origin[given.position] = np.append(fitted.position, -1)[place]
        return origin

    def _by_index(self, index: pd.Index) -> np.ndarray:
        source = self.design.source
        if index.equals(self._table.index):
            return np.arange(len(index))
        if index.equals(source.data.index):
            return source.position
        if not (index.is_unique and self._table.index.is_unique):
            return np.full(len(index), -1)
        return locate(index, self._table.index)

    def _are_same_rows(self, data: pd.DataFrame, origin: np.ndarray) -> bool:
        """Whether a column is unchanged that varies in these rows, or that singles them out."""
        rows = np.flatnonzero(origin >= 0)
        shared = data.columns.drop_duplicates(keep=False)
        for name in shared.intersection(self._table.columns.drop_duplicates(keep=False)):
            fitted = self._table[name]
            with contextlib.suppress(TypeError, ValueError):  # its cells may be lists
                values = data[name].take(rows)
                is_unchanged = len(rows) and are_equal(values, fitted.take(origin[rows])).all()
                if is_unchanged and (
                    values.nunique() > 1 or fitted.isin(values).sum() == len(rows)
                ):
                    return True
        return False


def are_equal(first: pd.Series, second: pd.Series) -> np.ndarray:
    """By position, whatever the types. Two missing values are equal."""
    left, right = (x.astype(object).where(x.notna(), None).to_numpy() for x in (first, second))
    return np.asarray(left == right, bool)


def joined(first: pd.Series, second: pd.Series) -> pd.Series:
    """One column below another, in the type of either where that can hold both."""
    parts = [part for part in (first, second) if len(part)]
    for part in reversed(parts):
        if isinstance(part.dtype, pd.CategoricalDtype) and len(parts) > 1:
            values = pd.concat([x.astype(object) for x in parts], ignore_index=True)
            if values.dropna().isin(part.cat.categories).all():
                return values.astype(part.dtype)
    if len({part.dtype for part in parts}) > 1:
        parts = [part.astype(float) if part.dtype == bool else part for part in map(plain, parts)]
    return plain(pd.concat(parts or [first], ignore_index=True))


def overlaid(values: pd.Series, other: pd.Series, rows: np.ndarray) -> pd.Series:
    """The values, with the ``other`` ones in some rows."""
    if not rows.any():
        return values
    order = np.argsort(np.append(np.flatnonzero(~rows), np.flatnonzero(rows)))
    return joined(values[~rows], other[rows]).take(order).reset_index(drop=True)


def states_in(design: Design, data: pd.DataFrame) -> np.ndarray | None:
    """Each row's state or NaN, if other data have the indicator's columns."""
    left = design.system.selection.recipe.left
    levels = design.system.levels
    needed = columns.present(design.source.data, [left])
    if columns.present(data, [left]) != needed:
        return None
    if len(levels) == 2:
        return left_sides.indicator_values(left, columns.gather(data, needed))[0]
    codes = locate(time_terms.values_of(left, data), pd.Index(levels))
    return np.where(codes < 0, np.nan, codes)


def align(design: Design, data: object) -> pd.DataFrame:
    """The rows of a changed table in design order, matched by unit and period.

    Rows that the fit dropped may be there; other units or periods may not.
    """
    frame = as_frame(data)
    fitted, _ = identify(design.source.data, design.source.unit_column, design.source.time_column)
    given, _ = identify(frame, design.source.unit_column, design.source.time_column)
    if not (fitted.has_ids and given.has_ids):
        return _by_position(design, frame)
    unit = locate(given.units, fitted.units)[given.unit]
    period = locate(given.periods, fitted.periods)[given.period]
    width = len(fitted.units)
    wanted = pd.Index(fitted.period * width + fitted.unit)
    found = wanted.get_indexer(np.where((unit < 0) | (period < 0), -1, period * width + unit))
    source = np.full(design.index.n_rows, -1)
    source[fitted.position[found[found >= 0]]] = given.position[found >= 0]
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
