"""A fitted design without a network, laid over any rows that the user wants predicted."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from spsel.builder.rebuild import Counted, Rebuilder, check_levels, group_mean_name
from spsel.design.design import Design
from spsel.design.effects import Grouping
from spsel.design.roles import Part
from spsel.design.system import Equation, ForeignColumn
from spsel.formulas import columns, parsing, time_terms
from spsel.io.frames import check_finite
from spsel.postestimation.fitted_table import FittedTable, overlaid, states_in


class OtherRows:
    """The rows of ``data``, with the fitted rows that share their units' and groups' means.

    ``fitted`` holds, by name, the rebuilders of the equations that the fit estimated.

    Attributes
    ----------
    shown : the positions in the data that get a row of predictions, if only of NaN
    position : of each of the design's rows in the data, or -1 for one that only enters means
    has_state : for each of the design's rows, whether its indicator is known
    counted : which of them enter the means
    as_fitted : their frame, with the fitted values in the rows that the fit had
    """

    def __init__(
        self, table: FittedTable, data: pd.DataFrame, fitted: Mapping[str, Rebuilder]
    ) -> None:
        self._fit = fit = table.design
        self._fitted = fitted
        self._labels = data.index
        frame, origin, unit = table.merged(data, table.origins(data))
        fitted_row = np.full(len(table.frame) + 1, -1)
        fitted_row[fit.source.position] = np.arange(fit.index.n_rows)
        fitted_row = fitted_row[origin]
        is_given = np.arange(len(frame)) < len(data)
        was_fitted = fitted_row >= 0
        is_whole = (was_fitted & is_given).sum() == fit.index.n_rows and len(data) in (
            fit.index.n_rows,
            len(table.frame),
        )
        is_shown = is_given & (was_fitted | (not is_whole))
        self.shown = np.flatnonzero(is_shown)

        at_risk = table.at_risk(frame)
        is_usable = is_shown.copy()
        if "selection" in fitted:
            is_usable &= _complete(fit.system.selection, frame) | ~at_risk
        group = self._groups(data, fitted_row[len(data) :])
        pools = [] if group is None else [group]
        if any(each.equation.means.shape[1] for each in fitted.values()):
            table.require_keys(data, "The unit means need")
            pools.append(unit)
        for codes in pools:
            is_usable &= codes >= 0
        shares_a_mean = columns.any_of(
            {j: np.isin(codes, codes[is_usable]) for j, codes in enumerate(pools)}, len(frame)
        )
        rows = np.flatnonzero(is_usable | (shares_a_mean & was_fitted & ~is_given))
        rows = rows[np.argsort(fitted_row[rows], kind="stable")]
        self.position = np.where(is_given[rows], rows, -1)

        state = np.where(was_fitted, fit.system.state[fitted_row], np.nan)
        has_state = was_fitted & (is_whole | ~is_given)
        given = states_in(fit, data) if _may_set_state(fit) else None
        if given is not None:
            state[: len(data)] = given
            has_state[: len(data)] = ~np.isnan(given)
        self.has_state = has_state[rows]
        self._at_risk = at_risk[rows]
        self._state = np.where(np.isnan(state), ~at_risk, state)[rows]

        self._unit = np.maximum(unit[rows], 0)
        self._group = None if group is None else group[rows]
        self.frame = frame.take(rows).reset_index(drop=True)
        self.counted = self._counted(was_fitted[rows], origin[rows] < 0)
        self._fill_group_means()
        before = table.frame.reindex(origin[rows]).reset_index(drop=True)
        self.as_fitted = self.frame
        if any(each.equation.role.part is Part.REGRESSOR for each in fitted.values()):
            self.as_fitted = self.frame.assign(
                **{
                    name: overlaid(self.frame[name], before[name], was_fitted[rows])
                    for name in before
                }
            )

    def _counted(self, was_fitted: np.ndarray, is_new: np.ndarray) -> Counted:
        """A row that the fit dropped, or would drop for lack of a past, stays out of the means.

        A new row joins its unit's means as a further period, but takes its group's as they are.
        """
        fit = self._fit
        shifted = [name for each in self._fitted.values() for name in each.variables]
        shifted = [name for name in shifted if name in fit.past.shifts]
        has_past = self.frame[shifted].notna().all(axis=1).to_numpy(bool)

        def with_the_rest(rows: np.ndarray, codes: np.ndarray) -> np.ndarray:
            """A unit or group that has no such row uses those that it has."""
            return rows | ~np.isin(codes, codes[rows])

        in_unit = with_the_rest(was_fitted | (is_new & has_past), self._unit)
        if self._group is None:
            return Counted(in_unit)
        in_new_group = ~np.isin(self._group, self._group[was_fitted])
        in_group = with_the_rest(was_fitted | (in_new_group & has_past), self._group)
        return Counted(in_unit, in_group)

    def _groups(self, data: pd.DataFrame, other_rows: np.ndarray) -> np.ndarray | None:
        """Each merged row's group, if some equation has group means. New groups come last."""
        groups = self._fit.groups
        controls = (name for each in self._fitted.values() for name in each.controls)
        if groups is None or all(name in self._fit.past.initial for name in controls):
            return None
        codes = groups.on(data).codes
        own = Grouping.of(data, groups.columns).codes
        codes = np.where((codes < 0) & (own >= 0), len(groups.labels) + own, codes)
        return np.append(codes, groups.codes[other_rows])

    def _fill_group_means(self) -> None:
        """A new group's come from its rows."""
        groups = self._fit.groups
        if groups is None or self._group is None or not len(self.frame):
            return
        sources = {
            group_mean_name(name): ForeignColumn(each.recipe.spec, j)
            for each in self._fit.system.equations
            for j, name in enumerate(each.recipe.spec.column_names)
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
        counts: np.ndarray | np.bool_ = np.True_,
    ) -> np.ndarray:
        """A column's mean in each row's unit or group. One that was fitted keeps its own.

        A new one's comes from its rows, or is the fitted rows' average if these do not tell it.
        """
        by_level = np.full(max(codes.max(), fitted_codes.max()) + 1, fitted.mean())
        by_level[fitted_codes] = fitted
        is_new = (codes > fitted_codes.max()) & counts
        if source is not None and is_new.any():
            system = self._fit.system
            frame = self.frame.assign(**{system.indicator: system.coded(self._state)})
            values = columns.evaluate(source.spec, frame[is_new].reset_index(drop=True))[0]
            values = pd.Series(values[:, source.place])
            means = values[np.isfinite(values)].groupby(pd.Series(codes[is_new])).mean()
            by_level[means.index.astype(int)] = means
        return by_level[codes]

    def design(self) -> Design:
        fit = self._fit
        selection, *others = map(self._laid_out, fit.system.equations)
        chosen = replace(selection.observation, value=self._state, seen=self._at_risk)
        design = replace(
            fit,
            index=replace(fit.index, unit=self._unit),
            source=fit.source._replace(data=self.frame, position=self.position),
            groups=None if self._group is None else fit.groups._replace(codes=self._group),  # type: ignore[union-attr]
        )
        design = _with_equations(design, [replace(selection, observation=chosen), *others])
        return _with_equations(
            design, [self._with_known(design, x) for x in design.system.equations]
        )

    def _laid_out(self, equation: Equation) -> Equation:
        """With its levels and its controls in these rows. The rebuilder makes the rest."""
        if equation.name not in self._fitted:
            return equation
        fit = self._fit
        is_regressor = equation.role.part is Part.REGRESSOR
        frame = self.as_fitted if is_regressor else self.frame
        held = np.zeros((len(frame), equation.columns.shape[1]))
        for name, j in self._fitted[equation.name].controls.items():
            held[:, j] = frame[name]
            if name in fit.past.initial:
                by_unit = self._control(equation.columns[:, j], fit.index.unit, self._unit, None)
                held[:, j] = np.where(self._unit < fit.index.n_units, by_unit, held[:, j])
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
        values = time_terms.values_of(equation.recipe.left, frame).to_numpy(float)
        is_seen = np.isfinite(values)
        left = replace(equation.observation, value=np.where(is_seen, values, 0.0), seen=is_seen)
        return replace(equation, observation=left)

    def _with_known(self, design: Design, equation: Equation) -> Equation:
        """With the rows that have all columns. A new kind of gap is an error."""
        if equation.name not in self._fitted:
            return equation
        fitted = self._fitted[equation.name]
        is_regressor = equation.role.part is Part.REGRESSOR
        frame = self.as_fitted if is_regressor else self.frame
        matrix, unseen = Rebuilder(design, equation, fitted).evaluate(frame[fitted.variables])
        if unseen and not is_regressor:
            met = fitted.evaluate(fitted.frame)[1]  # in rows without this outcome
            check_levels(
                {k: [x for x in new if x not in met.get(k, [])] for k, new in unseen.items()}
            )
        if fitted.equation.known.all() and not is_regressor:
            rows = _complete(equation, frame) & (self.position >= 0)
            labels = self._labels[self.position[rows]]
            check_finite(matrix[rows], equation.recipe.spec.column_names, labels)
        return replace(equation, known=np.isfinite(matrix).all(axis=1))


def _with_equations(design: Design, equations: list[Equation]) -> Design:
    count = 1 + len(design.system.outcomes)
    system = replace(
        design.system,
        selection=equations[0],
        outcomes=tuple(equations[1:count]),
        endogenous=tuple(equations[count:]),
    )
    return replace(design, system=system)


def _may_set_state(design: Design) -> bool:
    """Whether there is a treatment that ignores other rows, as ``I(x > x.median())`` does not."""
    if design.system.kind not in ("treatment", "switching"):
        return False
    rows = design.system.selected
    return bool(np.all(states_in(design, design.source.data[rows]) == design.system.state[rows]))


def _complete(equation: Equation, frame: pd.DataFrame) -> np.ndarray:
    factors = parsing.factors(equation.recipe.spec.terms)
    return ~columns.any_of(columns.absent(frame, factors), len(frame))
