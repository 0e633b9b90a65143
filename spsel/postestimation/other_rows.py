"""A fitted design without a network, laid over any rows that the user wants predicted.

Those rows may be fitted ones with changes, or new ones. They are first merged with the fitted
table, because a row's unit means, group means and lags also read rows that the user left out. A
control is a column that the model added, such as a group mean or a first value.

A *design* is a model's equations and data as arrays. A *rebuilder* makes one equation's regressors
from a table of variables. The *indicator* is the left side of selection, and a row's *state* is its
value there, counted from 0. A row is *at risk* if its state is a choice, which it no longer is once
its unit has adopted a treatment that lasts. A row's *origin* is its position in the fitted table,
or -1 if it is new. A `ForeignColumn` names one column of a formula's matrix.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from spsel.builder.rebuild import CountedRows, Rebuilder, check_levels, group_mean_name
from spsel.design.design import Design, Sampling
from spsel.design.effects import Grouping
from spsel.design.roles import Part
from spsel.design.system import Equation, ForeignColumn
from spsel.formulas import columns, parsing
from spsel.io.frames import check_finite, column, column_names
from spsel.postestimation.fitted_table import FittedTable, overlaid, states_in
from spsel.weights.ids import locate


class OtherRows:
    """The rows of ``data``, with the fitted rows that share their units' and groups' means.

    ``fitted`` holds, by name, the rebuilders of the equations that the fit estimated. Below, the
    design's rows are those of the new `design`.

    Attributes
    ----------
    shown : the positions in the data that get a row of predictions, if only of NaN
    position : of each of the design's rows in the data, or -1 for one that only enters means
    has_state : for each of the design's rows, whether its indicator is known
    counted : which of the design's rows enter the means
    frame : the variables in the design's rows
    as_fitted : that frame with the fitted values in the rows that the fit had, for the equations of
        endogenous regressors
    """

    def __init__(
        self, table: FittedTable, data: pd.DataFrame, fitted: Mapping[str, Rebuilder]
    ) -> None:
        self._fit = fit = table.design
        self._fitted = fitted
        self._labels = data.index

        # The merged table starts with the rows of the data.
        frame, origin, unit = table.merged(data, table.origins(data))
        row_in_fit = np.full(len(table.frame) + 1, -1)
        row_in_fit[fit.source.position] = np.arange(fit.index.n_rows)
        fitted_row = row_in_fit[origin]
        is_in_data = np.arange(len(frame)) < len(data)
        was_fitted = fitted_row >= 0

        # Data that are the whole fitted table get no predictions for the rows that the fit dropped.
        has_all_fitted = (was_fitted & is_in_data).sum() == fit.index.n_rows
        is_whole = has_all_fitted and len(data) in (fit.index.n_rows, len(table.frame))
        is_shown = is_in_data & (was_fitted | (not is_whole))
        self.shown = np.flatnonzero(is_shown)

        # The design takes the rows that can be predicted, and the fitted ones in the same means.
        at_risk = table.at_risk(frame)
        is_usable = is_shown.copy()
        if "selection" in fitted:
            is_usable &= _complete(fit.system.sole_selection, frame) | ~at_risk
        group = self._groups(data, fitted_row[len(data) :])
        pools = [] if group is None else [group]  # the codes within which means are taken
        if any(rebuilder.equation.means.shape[1] for rebuilder in fitted.values()):
            table.require_keys(data, "The unit means need")
            pools.append(unit)
        for codes in pools:
            is_usable &= codes >= 0
        shares_a_mean = columns.any_of(
            {j: np.isin(codes, codes[is_usable]) for j, codes in enumerate(pools)}, len(frame)
        )
        rows = np.flatnonzero(is_usable | (shares_a_mean & was_fitted & ~is_in_data))
        rows = rows[np.argsort(fitted_row[rows], kind="stable")]
        self.position = np.where(is_in_data[rows], rows, -1)

        # A row's state is the one in the data if they may set it, and otherwise the fitted one.
        state = np.where(was_fitted, fit.system.state[fitted_row], np.nan)
        has_state = was_fitted & (is_whole | ~is_in_data)
        state_in_data = states_in(fit, data) if _may_set_state(fit) else None
        if state_in_data is not None:
            state[: len(data)] = state_in_data
            has_state[: len(data)] = ~np.isnan(state_in_data)
        self.has_state = has_state[rows]
        self._at_risk = at_risk[rows]
        self._state = np.where(np.isnan(state), ~at_risk, state)[rows]

        self._unit = np.maximum(unit[rows], 0)
        self._period = self._periods(data, fitted_row[len(data) :])[rows]
        self._group = None if group is None else group[rows]
        self.frame = frame.take(rows).reset_index(drop=True)
        self.counted = self._counted(was_fitted[rows], origin[rows] < 0)
        self._fill_group_means()

        before = table.frame.reindex(origin[rows]).reset_index(drop=True)
        self.as_fitted = self.frame
        if any(rebuilder.equation.role.part is Part.REGRESSOR for rebuilder in fitted.values()):
            restored = {
                name: overlaid(self.frame[name], before[name], was_fitted[rows]) for name in before
            }
            self.as_fitted = self.frame.assign(**restored)

    def _counted(self, was_fitted: np.ndarray, is_new: np.ndarray) -> CountedRows:
        """Return which of the design's rows enter their unit's means, and which their group's.

        A row that the fit dropped, or would drop for lack of a past, stays out of the means. A new
        row joins its unit's means as a further period, but takes its group's as they are.

        For each of the design's rows, ``was_fitted`` says whether the fit used it, and ``is_new``
        whether the fitted table lacks it. A dropped row is neither.
        """
        fit = self._fit
        variables = [name for rebuilder in self._fitted.values() for name in rebuilder.variables]
        shifts = [name for name in variables if name in fit.past.shifts]
        has_past = self.frame[shifts].notna().all(axis=1).to_numpy(bool)

        def or_all_if_none(rows: np.ndarray, codes: np.ndarray) -> np.ndarray:
            """Also mark all the rows of a unit or group in which none is marked."""
            return rows | ~np.isin(codes, codes[rows])

        in_unit = or_all_if_none(was_fitted | (is_new & has_past), self._unit)
        if self._group is None:
            return CountedRows(in_unit)
        in_new_group = ~np.isin(self._group, self._group[was_fitted])
        in_group = or_all_if_none(was_fitted | (in_new_group & has_past), self._group)
        return CountedRows(in_unit, in_group)

    def _periods(self, data: pd.DataFrame, other_rows: np.ndarray) -> np.ndarray:
        """Return each merged row's period in the fit's codes, or -1 if it is new or unknown.

        ``other_rows`` holds the positions in the fit of the merged rows that follow the data.
        """
        index = self._fit.index
        time = self._fit.source.time_column
        codes = np.full(len(data), -1)
        if time is not None and time in column_names(data):
            codes = locate(column(data, time), index.period_ids)
        return np.append(codes, index.period[other_rows])

    def _groups(self, data: pd.DataFrame, other_rows: np.ndarray) -> np.ndarray | None:
        """Return each merged row's group, or None if no equation has group means.

        ``other_rows`` is as in `_periods`. New groups get the highest codes, and a missing one -1.
        """
        groups = self._fit.groups
        controls = (name for rebuilder in self._fitted.values() for name in rebuilder.controls)
        if groups is None or all(name in self._fit.past.initial for name in controls):
            return None
        codes = groups.on(data).codes
        within_data = Grouping.of(data, groups.columns).codes
        codes = np.where((codes < 0) & (within_data >= 0), len(groups.labels) + within_data, codes)
        return np.append(codes, groups.codes[other_rows])

    def _fill_group_means(self) -> None:
        """Set the group means in `frame`: a fitted group's as fitted, a new one's from its rows."""
        groups = self._fit.groups
        if groups is None or self._group is None or not len(self.frame):
            return
        sources = {
            group_mean_name(name): ForeignColumn(equation.recipe.spec, j)
            for equation in self._fit.system.equations
            for j, name in enumerate(equation.recipe.spec.column_names)
        }
        for name in self._fit.controls:
            if name in self.frame and name not in self._fit.past.initial:
                fitted = self._fit.source.data[name].to_numpy(float)
                self.frame[name] = self._control(
                    fitted, groups.codes, self._group, sources.get(name), self.counted.in_group
                )

    def _control(
        self,
        fitted: np.ndarray,
        fitted_codes: np.ndarray,
        codes: np.ndarray,
        source: ForeignColumn | None,
        is_counted: np.ndarray | np.bool_ = np.True_,
    ) -> np.ndarray:
        """Return a column's mean in each row's unit or group, for the design's rows.

        A unit or group that was fitted keeps its mean. A new one's comes from its rows, or is the
        fitted rows' average if these do not tell it.

        Parameters
        ----------
        fitted, fitted_codes : the mean and the unit or group, in each of the fit's rows
        codes : the unit or group in each of the design's rows
        source : the column that is averaged, or None if it cannot be computed
        is_counted : which of the design's rows enter a new mean
        """
        by_level = np.full(max(codes.max(), fitted_codes.max()) + 1, fitted.mean())
        by_level[fitted_codes] = fitted
        is_new = (codes > fitted_codes.max()) & is_counted
        if source is not None and is_new.any():
            system = self._fit.system
            frame = self.frame.assign(**{system.indicator: system.coded(self._state)})
            matrix = columns.evaluate(source.spec, frame[is_new].reset_index(drop=True))[0]
            values = pd.Series(matrix[:, source.place])
            means = values[np.isfinite(values)].groupby(pd.Series(codes[is_new])).mean()
            by_level[means.index.astype(int)] = means
        return by_level[codes]

    def design(self) -> Design:
        """Return the fitted design with these rows in place of its own, for predictions only."""
        fit = self._fit
        selection, *others = map(self._laid_out, fit.system.equations)
        choices = replace(selection.observation, value=self._state, seen=self._at_risk)
        system = fit.system.with_equations([replace(selection, observation=choices), *others])
        design = replace(
            fit,
            system=system,
            sampling=Sampling(np.ones(len(self._unit))),
            index=replace(fit.index, unit=self._unit, period=self._period),
            source=fit.source._replace(data=self.frame, position=self.position),
            groups=None if self._group is None else fit.groups._replace(codes=self._group),  # type: ignore[union-attr]
        )
        equations = (self._with_known(design, equation) for equation in system.equations)
        return replace(design, system=system.with_equations(equations))

    def _laid_out(self, equation: Equation) -> Equation:
        """Return an equation with its fixed effects' levels and its controls in these rows.

        Its other columns are 0, since the rebuilder makes them. An endogenous regressor's equation
        also gets its left side. An equation that was not fitted is returned as it is.
        """
        if equation.name not in self._fitted:
            return equation
        fit = self._fit
        is_regressor = equation.role.part is Part.REGRESSOR
        frame = self.as_fitted if is_regressor else self.frame

        held = np.zeros((len(frame), equation.columns.shape[1]))
        for name, j in self._fitted[equation.name].controls.items():
            held[:, j] = frame[name]
            if name in fit.past.initial:  # a fitted unit keeps its first value
                by_unit = self._control(equation.columns[:, j], fit.index.unit, self._unit, None)
                held[:, j] = np.where(self._unit < fit.index.n_units, by_unit, held[:, j])

        # The unit means of other equations' columns are controls too.
        means = np.zeros((len(frame), equation.means.shape[1]))
        for j, source in enumerate(equation.recipe.borrowed, len(equation.recipe.mean_of)):
            means[:, j] = self._control(
                equation.means[:, j], fit.index.unit, self._unit, source, self.counted.in_unit
            )

        equation = replace(
            equation,
            columns=np.nan_to_num(held),
            means=means,
            effects=equation.effects.on(frame),
            unplaced=np.False_,
        )
        if not is_regressor:
            return equation
        values = columns.values_with_gaps(equation.recipe.left, frame).to_numpy(float)
        is_seen = np.isfinite(values)
        left = replace(equation.observation, value=np.where(is_seen, values, 0.0), seen=is_seen)
        return replace(equation, observation=left)

    def _with_known(self, design: Design, equation: Equation) -> Equation:
        """Return an equation whose ``known`` marks the rows that have all its columns.

        A kind of gap that the fitted data did not have is an error: a new level of a category, or a
        column that is not finite although its variables are there.
        """
        if equation.name not in self._fitted:
            return equation
        fitted = self._fitted[equation.name]
        is_regressor = equation.role.part is Part.REGRESSOR
        frame = self.as_fitted if is_regressor else self.frame
        matrix, unseen = Rebuilder(design, equation, fitted).evaluate(frame[fitted.variables])
        if unseen and not is_regressor:
            met = fitted.evaluate(fitted.frame)[1]  # in rows without this outcome
            never_met = {
                factor: [level for level in levels if level not in met.get(factor, [])]
                for factor, levels in unseen.items()
            }
            check_levels(never_met)
        if fitted.equation.known.all() and not is_regressor:
            rows = _complete(equation, frame) & (self.position >= 0)
            labels = self._labels[self.position[rows]]
            check_finite(matrix[rows], equation.recipe.spec.column_names, labels)
        return replace(equation, known=np.isfinite(matrix).all(axis=1))


def _may_set_state(design: Design) -> bool:
    """Return whether the model has a treatment that can be read from any row by itself.

    A treatment such as ``I(x > x.median())`` cannot, as it depends on the other rows.
    """
    if design.system.kind not in ("treatment", "switching"):
        return False
    rows = design.system.selected
    return bool(np.all(states_in(design, design.source.data[rows]) == design.system.state[rows]))


def _complete(equation: Equation, frame: pd.DataFrame) -> np.ndarray:
    """Mark the rows that have every variable which the equation's terms read."""
    factors = parsing.factors(equation.recipe.spec.terms)
    return ~columns.any_of(columns.absent(frame, factors), len(frame))
