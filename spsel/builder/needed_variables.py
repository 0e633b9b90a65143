"""Which variables each row needs in order to stay in the model, and which only its outcome does.

A gap is a missing value. A row's state is the value of the selection indicator, coded from 0. A
shift is a variable that is made from a unit's other periods, such as ``lag(x)``.

`Gaps` maps a variable to a mask of the rows that lack it. The indicator is the left side of
selection, such as being treated. In a model of the kind "sample", only selected rows show the
outcome. A formula's ``lags`` are its ``W(x)`` terms, its ``effects`` are the columns of its fixed
effects, and its ``ready_made`` columns are those that the user computed from others. The subset is
the rows that ``subset=`` names to be fitted. ``options.as_in_old_files`` keeps the rules of saved
fits of formats 1 to 3, in which every incomplete row leaves.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor

from spsel._utils.exceptions import InputError
from spsel._utils.messages import counted
from spsel.builder import left_sides, missing_values
from spsel.builder.missing_values import Gaps
from spsel.builder.specification import Options, Specification
from spsel.design.design import Past
from spsel.design.roles import Kind
from spsel.formulas import columns, parsing
from spsel.formulas.time_terms import periods_read
from spsel.io.frames import column
from spsel.panel.timeline import Timeline
from spsel.weights.ids import is_blank


@dataclass(frozen=True, eq=False)
class Needs:
    """A model on the user's whole table, before any row is dropped."""

    kind: Kind
    given: Specification  # the parsed formulas
    options: Options
    data: pd.DataFrame  # the table, with a column for each shift
    frame: pd.DataFrame  # the variables of the formulas, in plain types
    state: np.ndarray  # (rows,) NaN where the indicator is missing
    levels: tuple  # the indicator's value in each state
    seen: list[np.ndarray]  # for each equation, the rows whose state shows its left side
    blank_keys: Gaps  # in the unit id and the period
    line: Timeline | None  # None unless the table is a panel whose periods have an order
    past: Past  # the shifts, and as ``own_lags`` those that are lags of a left side
    first_values: list[str]  # the initial conditions that a unit must have
    outcome_has_lag: bool  # whether the outcome has a spatial lag of itself

    @property
    def indicator(self) -> str:
        return self.given.selection.left.expr

    def before_any_lag(self) -> np.ndarray:
        """Return the rows for which a shift reaches beyond their unit's first or last period."""
        line = self.line
        if line is None or not self.past.shifts:
            return np.zeros(len(self.data), bool)
        shifted = [Factor(name, eval_method="lookup") for name in self.past.shifts]
        distances = set().union(*(periods_read(factor, self.past.shifts) for factor in shifted))
        placed = line.unit >= 0
        first = line.earliest(placed)
        backwards = line._replace(tick=-line.tick)
        last = -backwards.earliest(placed)
        return placed & ((line.tick + min(distances) < first) | (line.tick + max(distances) > last))

    def check_outcome_is_seen(self) -> None:
        """Refuse an outcome that reads a period in which its unit was not selected.

        An example is ``diff(wage)`` after a year out of work. The check applies only to sample
        selection in a panel, with an indicator that reads no other period.
        """
        if self.kind != "sample" or self.line is None or self.options.as_in_old_files:
            return
        left = self.given.outcomes[0].left
        indicator_distances = periods_read(self.given.selection.left, self.past.shifts)
        if indicator_distances != {0}:
            return
        for distance in periods_read(left, self.past.shifts) - indicator_distances:
            state_then = np.append(self.state, np.nan)[self.line.rows_at(self.line.tick + distance)]
            count = int(((self.state == 1) & (state_then == 0)).sum())
            if count:
                raise InputError(
                    f"In {counted(count, 'selected row')}, the outcome {left.expr} reads a period "
                    "in which the unit was not selected, and so has no outcome. Dropping those "
                    "rows would bias the fit. Fit the outcome in levels, where the unit means "
                    "allow for the units' effects. If that other period's value is real, make the "
                    "outcome a column."
                )

    def sort_gaps(self, wanted: np.ndarray) -> tuple[Gaps, Gaps]:
        """Return the gaps that drop a row, and the gaps that only hide its outcome.

        Only the ``wanted`` rows count, and no row is in both results. A gap in what only the
        outcome needs still drops a row that does not count for selection, or one that lacks the
        variable as a lag does, for want of a period.
        """
        of_row = list(self._gaps_of_rows())
        of_outcome = []
        for lacking, rows in self._gaps_of_outcomes():
            needed = missing_values.merged([lacking], rows & wanted)
            if self.options.as_in_old_files:
                of_row.append(needed)
                continue
            of_outcome.append(needed)
            # A row that does not count for selection either has nothing left to give.
            of_row.append(missing_values.merged([needed], ~self.seen[0]))
            if self.line is None:
                continue
            for name in needed:
                # Rows that a lag cannot reach leave in every state alike, which biases nothing.
                beyond = missing_values.beyond_the_panel(lacking[name], self.line)
                of_row.append({name: beyond} if needed[name][beyond].any() else {})

        leaving = missing_values.merged(of_row, wanted)
        staying = ~columns.any_of(leaving, len(wanted))
        return leaving, missing_values.merged(of_outcome, staying)

    def gaps_outside(self, lagged: list[parsing.Parsed], are_in_design: bool) -> Gaps:
        """Return the gaps that keep a row outside the subset from serving its neighbours.

        Such a row needs its id and period, what stands inside W(), and the regressors and fixed
        effects of the ``lagged`` formulas, which have a spatial lag of their left side. If those
        rows ``are_in_design``, meaning that they stay in the model's arrays for errors to pass
        through, it needs its group too. The masks cover the whole table.
        """
        reaching = [inner for formula in self.given.all for inner in formula.lags.values()]
        reaching += [factor for formula in lagged for factor in formula.factors]
        labels = [name for formula in lagged for names in formula.effects for name in names]
        if are_in_design and self.options.groups is not None:
            labels.append(str(self.options.groups))
        blank = {name: is_blank(column(self.data, name)) for name in labels}
        return self.blank_keys | columns.absent(self.frame, reaching) | blank

    def _absent(self, formula: parsing.Parsed) -> Gaps:
        """Return, for each variable of a formula, the rows that lack it."""
        lacking = left_sides.absent(formula, self.frame)
        lacking |= columns.absent(self.frame, formula.factors)
        effects = [name for names in formula.effects for name in names]
        stored = [*formula.ready_made, *effects]
        return lacking | {name: is_blank(column(self.data, name)) for name in stored}

    def _gaps_of_outcomes(self) -> Iterator[tuple[Gaps, np.ndarray]]:
        """Yield the gaps of each outcome or variance formula, with the rows that it applies to."""
        shown = self.seen[1 : 1 + len(self.given.outcomes)]
        for formula, rows in zip(self.given.outcomes, shown, strict=True):
            yield self._absent(formula), rows
        for formula in self.given.variance:
            yield self._absent(formula), np.any(shown, axis=0)

    def _gaps_of_rows(self) -> Iterator[Gaps]:
        """Yield the gaps in the variables without which a row cannot stay at all."""
        formulas = self.given
        frame = self.frame
        data = self.data
        yield self.blank_keys | {self.indicator: np.isnan(self.state)}
        yield self._absent(formulas.selection)
        yield {name: frame[name].isna().to_numpy() for name in self.first_values}
        if not self.options.as_in_old_files:
            # Without its lag, a row might be the one that gave its unit's first values.
            required = parsing.required(
                factor for formula in formulas.all for factor in formula.inputs
            )
            yield {
                name: frame[name].isna().to_numpy()
                for name in self.past.own_lags
                if name in required
            }
        if self.options.groups is not None:
            yield {str(self.options.groups): is_blank(column(data, self.options.groups))}

        # What reaches the neighbours is needed in every row.
        spreading = [inner for formula in formulas.all for inner in formula.lags.values()]
        lacking = columns.absent(frame, spreading)
        if self.outcome_has_lag:
            for outcome in formulas.outcomes:
                lacking |= columns.absent(frame, outcome.factors)
                lacking |= {
                    name: is_blank(column(data, name))
                    for names in outcome.effects
                    for name in names
                }
        reason = (
            "inside W() or under dependence='lag' it is needed in every row, as it reaches the "
            "neighbours. Fill it in or leave it out, or leave out the lag"
        )
        yield self._everywhere(lacking, reason)

        reason = (
            "the equation of an endogenous regressor needs it in every row. Fill it in, or leave "
            "it out"
        )
        for formula in formulas.endogenous:
            yield self._everywhere(self._absent(formula), reason)

    def _everywhere(self, lacking: Gaps, reason: str) -> Gaps:
        """Return ``lacking``, the gaps of variables that every row needs, after checking them.

        Gaps that depend on the state are refused, since dropping their rows would bias selection.
        Those of a shift or of selection's own variables are refused only if they fill a whole
        state. ``reason`` ends the message, and says why every row needs the variable.
        """
        has_state = ~np.isnan(self.state)
        of_selection = self._absent(self.given.selection)
        for name, rows in lacking.items():
            for state, level in enumerate(self.levels):
                in_state = self.state == state
                if in_state.any() and rows[in_state].all() and not rows.all():
                    raise InputError(
                        f"{name} is missing wherever {self.indicator} is {level}, but {reason}."
                    )
            if name in of_selection or name in self.past.shifts or self.options.as_in_old_files:
                continue
            if missing_values.depend_on_state(rows[has_state], self.state[has_state]):
                raise InputError(
                    f"Whether {name} is missing depends on {self.indicator}, so dropping those "
                    f"rows would bias selection. But {reason}."
                )
        return lacking

    def check_outcomes_left(self, lacking: Gaps, complete: np.ndarray) -> None:
        """Refuse gaps that hide the outcome in all the ``complete`` rows of some state."""
        unrecorded = columns.any_of(lacking, len(complete))
        for state, level in enumerate(self.levels):
            rows = complete & (self.state == state)
            if rows.any() and unrecorded[rows].all():
                names = " or ".join(missing_values.merged([lacking], rows))
                way_out = "Fill it in, or leave it out"
                if self.kind == "treatment":
                    way_out = (
                        "If a state hides the outcome, use SampleSelection; if it hides a "
                        "regressor, use SwitchingRegression with a formula for each regime"
                    )
                raise InputError(
                    f"{names} is missing wherever {self.indicator} is {level}, so no such row has "
                    f"an outcome. {way_out}."
                )
