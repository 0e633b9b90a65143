"""The builder's main path, from the user's formulas, table and weights to a checked `Design`.

A row's state is the value of the selection indicator, coded from 0. A shift is a variable that is
made from a unit's other periods, such as ``lag(x)``, whereas the ``lags`` of a formula are its
spatial lags, such as ``W(x)``. A control is a regressor that the model adds: a group mean, or a
unit's first value in a dynamic model. Equations are numbered with selection first, then the
outcomes, then the endogenous regressors.

A model's ``kind`` is "probit" (selection alone), "sample" (an outcome that only selected rows
show), "treatment" (one outcome equation, which holds the indicator) or "switching" (an outcome
equation, or regime, for each value of the indicator). A model is dynamic if it holds a lag in time
of a left side. A treatment is absorbing if a unit keeps it for good. A factor is one variable or
expression of a formula, such as ``log(x)``, and a term is a product of factors.

The design is the model as arrays, on the rows that are kept. A row is seen in an equation if its
left side is observed there. Errors spread if they are multiplied by (I - rho W)⁻¹ for the weights
W. A gap is a missing value, and `Gaps` maps a variable to a mask of the rows that lack it. A column
tells the state if whether it is missing depends on the state, or if it is constant in some state.
``options.as_in_old_files`` turns off the rules that saved fits of formats 1 to 3 were built
without.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from formulaic import SimpleFormula
from formulaic.parser.types import Factor, Term

from spsel._utils.exceptions import InputError, SpselWarning
from spsel._utils.messages import counted
from spsel.builder import (
    borrowed_means,
    controls,
    history,
    left_sides,
    missing_values,
    specification,
    subsets,
    treatment,
)
from spsel.builder.equations import Sample, SeparationError, build_equation
from spsel.builder.matching import MatchedWeights, match
from spsel.builder.missing_values import Gaps
from spsel.builder.needed_variables import Needs
from spsel.builder.ready_made import reading as ready_made
from spsel.builder.specification import Options, Specification
from spsel.design import fixing, neighbour_terms, rank, sampling
from spsel.design.design import Design, Past, RowIndex, Sampling, Source
from spsel.design.effects import Grouping
from spsel.design.errors import variance_terms
from spsel.design.mundlak import chosen_terms, never_changes
from spsel.design.neighbours import Neighbours
from spsel.design.roles import Kind, Part, places_of, roles_of
from spsel.design.system import Equation, System, coded
from spsel.families import Censored, Exact, Observation
from spsel.formulas import columns, parsing, time_terms
from spsel.io.frames import column, column_names
from spsel.panel import periods
from spsel.panel.rows import Rows, identify, key_columns
from spsel.panel.timeline import Timeline

MAX_ROWS = 10_000_000


class WrittenFormula(NamedTuple):
    """A formula before the treatment and the controls join it, and the columns of its W() terms."""

    formula: parsing.Parsed
    lag_columns: dict[str, pd.Series]


class Reports(NamedTuple):
    """The warnings about what the builder did to make the model estimable, by its steps."""

    rows: list[SpselWarning]  # which rows left, and what identifies a row
    selection: list[SpselWarning]  # about that equation's columns
    later_equations: list[SpselWarning]
    variance: list[SpselWarning]  # about the columns of the variance formula


class Built(NamedTuple):
    """A new design, with what the checks before a fit read of how it was built.

    The design has no ``alerts`` yet. The checks gather them, with those in ``reports``.
    """

    design: Design
    formulas: Specification  # as the equations have them, with the indicator and the controls
    written: list[Factor]  # the factors of both sides of the formulas, before that rewriting
    sample: Sample
    stored: pd.DataFrame  # the variables in design order, before the indicator was recoded
    rows: Rows  # of the whole table
    keep: np.ndarray  # marks those of the ``rows`` that the design has
    initial: list[str]  # the names of the first values that a dynamic model conditions on
    with_means: set[Term]  # the terms that were to get a unit mean, even in a cross-section
    as_written: list[WrittenFormula]
    weights: list[MatchedWeights]  # of selection, and of the other equations if theirs differ
    family: str | Censored | None  # as the user gave it
    reports: Reports


def build(
    kind: Kind, selection: str, outcome: object, data: pd.DataFrame, options: Options
) -> Built:
    """Lay a model's inputs out as arrays, or refuse them.

    ``selection`` and ``outcome`` are the formulas, and ``outcome`` is None for a probit. A
    switching regression may have a list of outcome formulas, one for each regime.
    """
    if not 0 < len(data) <= MAX_ROWS:
        raise InputError(f"The data have {len(data):,} rows; spsel takes 1 to {MAX_ROWS:,}.")

    builder = _Builder(kind, selection, outcome, data, options)
    all_rows = builder.frame
    builder.keep_complete_rows()
    try:
        return builder.finish()
    except columns.TextError as error:
        # The cell that made the column text may be in a row that was dropped.
        if error.column not in all_rows:
            raise
        raise columns.text_error(all_rows[error.column], error.column) from None


class _Builder:
    """The state that is shared by the steps which build one design.

    The constructor reads the formulas on the whole table, `keep_complete_rows` cuts that to the
    design's rows, and `finish` builds the equations. They must run in that order.

    Attributes
    ----------
    given : the parsed formulas
    networks : for selection, and for the outcome if there is one, whether it has weights
    spreading, lagged : for the same equations, whether errors spread, and whether by a spatial lag
    inside : a mask of the table's rows that ``subset`` names
    keys : the names of the unit column and the period column, each of which may be None
    line : where each row lies in its unit's time; None unless the periods of a panel have an order
    data : the user's whole table, with a column for each shift
    frame : the variables that the formulas read, in plain types
    state, levels : each row's state, and the values of the indicator that the states stand for
    roles, outcome_places : each equation's role, and the numbers of the outcomes
    seen : for each equation, the rows in which its left side is seen
    initial : the names of the first values that a dynamic model conditions on
    optional_initial : those that a row may lack, each with the regressor that it is taken from
    binary_lefts : the left sides that have two states, by their expressions
    lagged_lefts : for the indicator and for the outcome, the names of its lags in time
    moving : the variables that are not exogenous
    past : the shifts and first values, as the design keeps them
    rows, blank_keys : the rows that have a unit and a period, sorted, and the gaps in those two
    mundlak : which terms get unit means: True, False, "own" or a list
    reports, notes : the warnings so far, and the lines for the summary
    """

    def __init__(
        self, kind: Kind, selection: str, outcome: object, data: pd.DataFrame, options: Options
    ) -> None:
        self.kind = kind
        self.options = options
        self.reports = Reports([], [], [], [])
        self.mundlak = options.chosen_means
        has_w = options.w is not None
        self.networks = [has_w]
        if kind != "probit":
            self.networks.append(has_w or options.w_outcome is not None)
        self.lagged = specification.read_dependence(
            options.dependence, self.networks, options.means
        )
        self.spreading = specification.spreading(options.dependence, self.networks)
        formulas = specification.parse(kind, selection, outcome, options, column_names(data))
        indicator = formulas.selection.left

        self.keys = key_columns(data, options.unit, options.time, self.reports.rows)
        self.rows, self.blank_keys = identify(data, *self.keys)
        self.data = data
        self.line = Timeline.if_any(data, *self.keys)
        self.inside = subsets.read(options.subset, data, self.keys)

        self.notes: list[str] = []
        if not options.as_in_old_files:
            formulas, self.notes = ready_made.read(kind, formulas, data, self.line, self.keys)
        formulas = specification.with_instruments(formulas, column_names(data))
        self._read_past(formulas)
        self.factors = [
            factor for formula in formulas.all for factor in (formula.left, *formula.inputs)
        ]
        self.frame: pd.DataFrame = self._gather_variables()

        self.state = np.full(len(data), np.nan)  # a row outside the subset has none
        self.state[self.inside], self.levels = left_sides.indicator_values(
            indicator, self.frame[self.inside], options.selection_family
        )
        if kind == "switching":
            regimes = specification.for_regimes(formulas.outcomes, outcome, len(self.levels))
            formulas = formulas._replace(outcomes=regimes)
        self.given = formulas
        self.indicator = indicator.expr

        endogenous_names = (formula.left.expr for formula in formulas.endogenous)
        self.roles = roles_of(kind, len(self.levels), endogenous_names)
        self.outcome_places = places_of(self.roles, Part.OUTCOME)
        self.seen = [(self.state == role.state) | (role.state is None) for role in self.roles]
        if options.absorbing:
            line = Timeline.of(data, *self.keys, "absorbing=True")
            self.seen[0] = history.at_risk(line, self._any_state(), indicator.expr, data.index)
        self.seen = [is_seen & self.inside for is_seen in self.seen]

    def _any_state(self) -> np.ndarray:
        """Return a binary indicator as 0, 1 or NaN in all the table's rows.

        Unlike ``state``, it has values outside the subset too, where a unit's past may lie.
        """
        return left_sides.indicator_values(self.given.selection.left, self.frame)[0]

    def _read_past(self, formulas: Specification) -> None:
        """Add the shifts and first values to the table, and note what makes the model dynamic."""
        options = self.options
        lefts = [formula.left for formula in (formulas.selection, *formulas.outcomes[:1])]
        if options.absorbing:  # this refuses data that are no panel in time
            Timeline.of(self.data, *self.keys, "absorbing=True")

        families = options.selection_family, options.family
        self.binary_lefts = {
            left.expr: left
            for left, family in zip(lefts, families, strict=False)
            if family == "probit"
        }
        initial = history.initial_values(self.kind, formulas, options)
        self.data = time_terms.with_shifts(
            self.data, {**formulas.shifts, **initial}, *self.keys, self.binary_lefts
        )
        if self.line is not None:
            time_terms.check_spacing(self.line, formulas.shifts, self.rows.periods)
        self.initial = [name for name in initial if self.data[name].dtype.kind in "bif"]

        shifts_by_left = [history.own_lags(formulas, left) for left in lefts]
        self.optional_initial = self._outcome_initial(formulas, initial, lefts)
        own_lags = {
            name: shift
            for shifts in shifts_by_left
            for name, shift in shifts.items()
            if shift.rule.is_dynamic
        }
        self.past = Past(dict(formulas.shifts), own_lags, options.absorbing, initial)
        self.lagged_lefts = [own_lags.keys() & shifts.keys() for shifts in shifts_by_left]

        event_times = [name for name, shift in formulas.shifts.items() if shift.rule.is_event_time]
        endogenous = parsing.variables(formula.left for formula in formulas.endogenous)
        self.moving = {lefts[0].expr, *own_lags, *event_times, *endogenous}
        if not options.as_in_old_files:
            shifts_of_endogenous = [
                history.own_lags(formulas, formula.left) for formula in formulas.endogenous
            ]
            self.moving.update(*shifts_of_endogenous)

    def _outcome_initial(
        self, formulas: Specification, initial: dict[str, parsing.Shift], lefts: list[Factor]
    ) -> dict[str, Factor]:
        """Return the first values of the regressors that selection lacks, each with its factor.

        ``initial`` holds all the first values by name, and ``lefts`` the indicator and any outcome.
        One is returned if it reads a variable that neither those nor selection's regressors read.
        """
        if self.options.as_in_old_files:
            return {}
        needed = formulas.sources([*lefts, *formulas.selection.factors])
        return {
            name: initial[name].inner
            for name in self.initial
            if not formulas.sources([initial[name].inner]) <= needed
        }

    def _gather_variables(self) -> pd.DataFrame:
        """Return the formulas' variables, any columns of censoring limits, and the first values."""
        family = self.options.family
        limits = family.columns if isinstance(family, Censored) else []
        names = [*columns.present(self.data, self.factors), *limits, *self.initial]
        frame = columns.gather(self.data, cast(list[str], names))

        # `column` refuses a column of lists, which only code such as x.map(len) can use.
        bare_names = {parsing.categorized(factor) or factor.expr for factor in self.factors}
        for name in bare_names.intersection(frame):
            column(frame, name)
        return frame

    def keep_complete_rows(self) -> None:
        """Drop the rows that cannot be used, sort the others, and match the weights to them.

        A row leaves if it lacks a variable that selection needs, or has a sample weight of 0. One
        that lacks only what its outcome needs stays for selection, and is marked ``unrecorded``.
        A row outside the subset stays only if errors spread, and is then seen in no equation.

        Afterwards ``frame``, ``state`` and ``seen`` are in design order, by period and then by
        unit. ``kept`` holds those rows of the table, ``position`` their places in it and ``labels``
        their index. ``chosen`` is the left side of selection, and ``links`` holds the weights of
        selection and those of the other equations.
        """
        options = self.options
        rows = self.rows
        data = self.data
        weight = np.ones(len(data))
        if options.sample_weights is not None:
            weight = sampling.read_sample_weights(data, options.sample_weights, any(self.spreading))
            if self._lags and (weight[self.inside] == 0).any():
                raise InputError(
                    "A sample weight of 0 would drop its row from the network too, and so change "
                    f"its neighbours' {next(iter(self._lags))}. Leave such rows out with "
                    f"subset='{options.sample_weights} > 0', or remove them from the table."
                )
        weight = np.where(self.inside, weight, 0.0)

        if not options.as_in_old_files and (self.past.own_lags or options.absorbing):
            self._start_with_fitted_rows(weight != 0)
            data = self.data

        # Sort the gaps into those that drop a row and those that only hide its outcome.
        needs = self._needs(may_enter=self.past.entry is not None)
        if self.kind == "sample":
            replace(needs, state=self._any_state()).check_outcome_is_seen()
        leaving, lacking_outcome = needs.sort_gaps(weight != 0)
        complete = ~columns.any_of(leaving, len(data)) & (weight != 0)
        unrecorded = columns.any_of(lacking_outcome, len(data))
        missing_values.check_any_left(leaving | lacking_outcome, complete & ~unrecorded)
        if self.past.own_lags or options.absorbing:
            assert self.line is not None
            history.check_unbroken(self.line, complete, self._with_a_past() & (weight == 0))
        serving, not_serving = self._outside_rows(needs, complete)
        in_network = (complete | serving)[rows.position]
        self.keep = keep = in_network if any(self.spreading) else complete[rows.position]
        # A lag is missing in a unit's first period by its nature, which is no fault of the data.
        faults = missing_values.merged([leaving, not_serving], ~needs.before_any_lag())
        if options.missing == "raise" and (faults or lacking_outcome):
            missing_values.refuse(
                missing_values.merged([faults, lacking_outcome], (weight != 0) | ~self.inside),
                data.index,
            )
        needs.check_outcomes_left(lacking_outcome, complete)
        for e in self.outcome_places:
            self.seen[e] = self.seen[e] & ~unrecorded

        # Take the rows that stay, in design order.
        self.position = position = rows.position[keep]
        self.weight = weight[position]
        self.labels = data.index[position]
        sampling.check_sample_weights(self.weight, options.sample_weights, self.labels)
        self.state = np.nan_to_num(self.state[position])
        self.unrecorded = unrecorded[position]
        self.seen = [is_seen[position] for is_seen in self.seen]
        if self.past.entry is not None:
            entry = self.past.entry[position]
            self.past = self.past._replace(entry=entry)
            self.seen[0] = self.seen[0] & ~entry
        self.chosen = left_sides.selection_of(self.state, self.levels, self.seen[0], self.indicator)

        self.links = self._matched(in_network)
        for links in self.links:
            subsets.check_linked(links, self.inside[position])
        selection_links, outcome_links = self.links

        if lacking_outcome:
            self.reports.rows.insert(0, missing_values.without_outcome(lacking_outcome, len(data)))
        if faults:
            stranded = rows.units[sorted(selection_links.stranded | outcome_links.stranded)]
            self.reports.rows.insert(0, missing_values.dropped(faults, len(data), stranded))

        self.frame = self.frame.take(position).reset_index(drop=True)
        self.kept = data.take(position)
        _, unit_codes = np.unique(rows.unit[keep], return_inverse=True)
        kept_periods, period_codes = np.unique(rows.period[keep], return_inverse=True)
        self.index = RowIndex(unit_codes, period_codes, rows.periods[kept_periods])

    def _start_with_fitted_rows(self, wanted: np.ndarray) -> None:
        """Let each unit's past end where its fitted rows begin, which may be late in the table.

        A dynamic model takes its first values from just before those rows. An absorbing model that
        has none marks its entry rows. ``wanted`` marks the rows that the user has not left out.
        """
        line = self.line
        assert line is not None
        past = self.past
        needs = self._needs(may_enter=not past.initial)
        fitted = wanted & ~columns.any_of(needs.sort_gaps(wanted)[0], len(wanted))

        if past.initial:
            early = history.before_first_values(line, fitted, past.own_lags.values())
            if early.any():
                self.past = past._replace(early=early)
                self.data = time_terms.with_shifts(
                    self.data, past.initial, *self.keys, self.binary_lefts, early
                )
                self.frame = self._gather_variables()
        elif (entry := history.entry_rows(line, self._any_state(), fitted)) is not None:
            start = line.earliest(entry)  # infinite for a unit that is not fitted
            self.past = past._replace(early=np.isfinite(start) & (line.tick <= start), entry=entry)

    def _with_a_past(self) -> np.ndarray:
        """Return the table's rows that follow their unit's first values, and shape later rows."""
        assert self.line is not None
        known = columns.values_with_gaps(self.given.selection.left, self.frame).notna().to_numpy()
        if self.past.own_lags:
            return known & self.data[list(self.past.own_lags)].notna().all(axis=1).to_numpy()
        adoption = self.line.earliest(self._any_state() == 1)
        return known & (self.line.tick > self.line.earliest(known)) & (self.line.tick <= adoption)

    def _outside_rows(self, needs: Needs, complete: np.ndarray) -> tuple[np.ndarray, Gaps]:
        """Return the rows outside the subset that stay in the network, and the others' gaps.

        A row stays if it has every variable that reaches its neighbours. Links lie within a period,
        so only the periods that have ``complete`` rows matter. A term that would carry an outside
        row's indicator to a fitted row is refused. If errors spread, so is one that would carry any
        other variable that is not exogenous.
        """
        rows = self.rows
        outside = np.zeros(len(self.data), bool)
        in_periods = np.isin(rows.period, rows.period[complete[rows.position]])
        outside[rows.position[in_periods]] = any(self.networks)
        outside &= ~self.inside
        if not outside.any():
            return outside, {}

        selection, *later = self.given.equations
        lagged = [selection] * self.lagged[0] + later * self.lagged[-1]
        reaching = self._lags
        reaching |= {
            f"dependence='lag' and {factor.expr}": factor
            for formula in lagged
            for factor in formula.factors
        }
        if self.kind == "treatment" and self.lagged[-1]:
            reaching["dependence='lag'"] = self.given.selection.left
        indicator = self.given.selection.left
        modelled = {self.indicator, *parsing.variables([indicator])}
        subsets.check_given(reaching, modelled | self.moving if any(self.spreading) else modelled)

        gaps = missing_values.merged([needs.gaps_outside(lagged, any(self.spreading))], outside)
        return outside & ~columns.any_of(gaps, len(outside)), gaps

    @property
    def _lags(self) -> dict[str, Factor]:
        """The x of every ``W(x)`` term in any formula, by the term's name."""
        return {name: inner for formula in self.given.all for name, inner in formula.lags.items()}

    def _matched(self, in_network: np.ndarray) -> list[MatchedWeights]:
        """Return the weights of selection and those of the other equations, on the design's rows.

        They are normalised on the rows ``in_network``, of which the design may lack some.
        """
        options = self.options
        position = self.rows.position[in_network]
        is_outside = ~self.keep[in_network]

        def matched(source: object, name: str) -> MatchedWeights:
            """Return one option's weights, with what rows outside the design add to ``W(x)``."""
            whole = match(source, name, self.rows, in_network)
            return subsets.with_outside(whole, name, is_outside, position, self.frame, self._lags)

        links = [matched(options.w, "w")] * 2
        if options.w_outcome is not None and options.w_outcome is not options.w:
            links[1] = matched(options.w_outcome, "w_outcome")
        spreading = self.spreading[0], self.spreading[-1]
        return [
            weights if spreads or not weights.neighbours else replace(weights, spreads=False)
            for weights, spreads in zip(links, spreading, strict=True)
        ]

    def _needs(self, may_enter: bool) -> Needs:
        """Return what the model needs of each row of the whole table.

        If units ``may_enter`` treated, a treated row stays even without its outcome. It may be an
        entry row, and otherwise it counts in the unit means of one.
        """
        return Needs(
            kind=self.kind,
            given=self.given,
            options=self.options,
            data=self.data,
            frame=self.frame,
            state=self.state,
            levels=self.levels,
            seen=[self.inside if may_enter else self.seen[0], *self.seen[1:]],
            blank_keys=self.blank_keys,
            line=self.line,
            past=self.past,
            first_values=[name for name in self.initial if name not in self.optional_initial],
            outcome_has_lag=self.lagged[-1],
        )

    def finish(self) -> Built:
        """Build and check the equations on the rows that were kept, and return the design."""
        options = self.options
        unit, time = self.keys
        selection_links, outcome_links = self.links
        if options.unit_effects == "local" and not self.index.is_panel:
            raise InputError(
                "unit_effects='local' needs a panel (unit= and time=). For the effects of villages "
                "or firms in a cross-section, use groups=."
            )

        # The left sides are read from the variables as stored, before the indicator is recoded.
        stored = self.frame.copy()
        formulas, as_written = self._with_indicator()
        with_means = chosen_terms(
            self.mundlak, formulas.equations, column_names(self.data), self.moving
        )
        groups = None
        if options.groups is not None:
            groups = controls.read_groups(self.kept, options.groups, self.index.unit)
        formulas, control_levels = self._with_controls(formulas, groups)

        sample = self._sample(formulas, with_means)
        system = self._system(formulas, sample, stored)

        variance = None
        for formula in formulas.variance:
            frame = neighbour_terms.with_lags(self.frame, formula.lags, outcome_links.neighbours)
            variance = variance_terms(
                formula.right, frame, system.observed, self.labels, self.reports.variance
            )

        index = self._index_with_ticks()
        places = selection_links.places or outcome_links.places
        n_dropped = len(self.data) - len(self.position)
        has_one_network = (
            selection_links.neighbours is outcome_links.neighbours or options.w is None
        )
        design = Design(
            system,
            index,
            Source(self.kept, self.position, unit, time, n_dropped, places, self.data),
            Sampling(self.weight, options.sample_weights),
            alerts=(),
            notes=tuple(self.notes),
            mundlak=self.mundlak,
            means=options.means,
            errors=options.errors,
            variance=variance,
            parent=outcome_links.whole if has_one_network and system.is_spatial else None,
            groups=groups,
            unit_effects=(options.unit_effects or "spread") if system.is_spatial else "spread",
            chose_unit_effects=options.unit_effects is not None,
            past=self.past,
            controls=control_levels,
            fixed=fixing.offsets(system, self.given.equations),
            subset=None if options.subset is None else subsets.described(options.subset),
        )
        return Built(
            design=design,
            formulas=formulas,
            written=self.factors,
            sample=sample,
            stored=stored,
            rows=self.rows,
            keep=self.keep,
            initial=self.initial,
            with_means=with_means,
            as_written=as_written,
            weights=list(dict.fromkeys(self.links)),
            family=options.family,
            reports=self.reports,
        )

    def _sample(self, formulas: Specification, with_means: set[Term]) -> Sample:
        """Return what the equations share. In a panel, the terms ``with_means`` get unit means."""
        effect_columns = dict.fromkeys(
            names for formula in formulas.equations for names in formula.effects
        )
        return Sample(
            frame=self.frame,
            labels=self.labels,
            unit=self.index.unit,
            state=self.state,
            unrecorded=self.unrecorded,
            in_subset=self.inside[self.position],
            with_means=with_means if self.index.is_panel else set(),
            means=self.options.means,
            offers=self._offers(formulas, with_means),
            treatment=self.indicator if self.kind == "treatment" else None,
            moving=self.moving,
            is_hazard=self.past.absorbing,
            groupings={names: Grouping.of(self.kept, names) for names in effect_columns},
        )

    def _neighbours(self, e: int) -> Neighbours | None:
        """Return the network of formula ``e``. All but selection share that of the outcome."""
        selection_links, outcome_links = self.links
        return selection_links.neighbours if e == 0 else outcome_links.neighbours

    def _offers(self, formulas: Specification, exogenous: set[Term]) -> list[borrowed_means.Offer]:
        """Return the columns whose unit means are offered to every equation.

        They come from the ``exogenous`` terms. A column that selection lacks is held back if it
        tells the state, since its mean is then not exogenous. There are none unless ``mundlak`` is
        True and the model is a panel with several equations. Selection offers none if no unit ever
        changes its state.
        """
        if self.mundlak is not True or not self.index.is_panel or len(formulas.equations) == 1:
            return []
        offers: dict[str, borrowed_means.Offer] = {}
        for e, formula in enumerate(formulas.equations):
            if e == 0 and never_changes(self.state, self.index.unit):
                continue  # only differences between units can then move selection
            neighbours = self._neighbours(e)
            used = self.seen[e]
            for offer in borrowed_means.offers_of(formula, exogenous, self.frame, neighbours, used):
                if e == 0 or not borrowed_means.tells_state(offer.values, self.state):
                    offers.setdefault(offer.source.name, offer)
        return list(offers.values())

    def _with_indicator(self) -> tuple[Specification, list[WrittenFormula]]:
        """Return the formulas rewritten in terms of the coded indicator, and each as it was before.

        The coded indicator is 0 or 1, or an ordered category if it has more levels. Terms that only
        recode it are computed from it, and a treatment model's outcome gets it as a regressor. It
        replaces the stored one in ``self.frame`` in a treatment model, or if a ``W()`` term reads
        it.
        """
        frame = self.frame
        selected = self.state == 1
        indicator = self.given.selection.left
        is_binary = len(self.levels) == 2
        formulas = self.given.all
        if is_binary:
            formulas = [
                treatment.lagging_indicator(formula, indicator, frame, selected)
                for formula in formulas
            ]
        _refuse_neighbours_choice(formulas[0], indicator, frame)

        reads_indicator = self.kind == "treatment" or any(
            neighbour_terms.uses(formula.lags, [indicator.expr]) for formula in formulas
        )
        coded_frame = frame
        if reads_indicator:
            coded_frame = frame.assign(**{indicator.expr: coded(self.state, self.levels)})

        as_written = []
        for e, formula in enumerate(formulas):
            # The W() terms are made from the coded indicator, and set beside the stored one.
            with_lags = neighbour_terms.with_lags(coded_frame, formula.lags, self._neighbours(e))
            lag_columns = {name: with_lags[name].copy() for name in formula.lags}
            as_written.append(WrittenFormula(formula, lag_columns))
            holds_treatment = self.kind == "treatment" and e == 1
            if holds_treatment and is_binary:
                outcome = history.as_event_study(formula, indicator)
                with_lags = frame.assign(**lag_columns)
                formulas[e] = treatment.with_indicator(outcome, indicator, with_lags, selected)
            elif holds_treatment:
                formulas[e] = treatment.with_doses(formula, indicator)

        if reads_indicator:
            frame[indicator.expr] = coded_frame[indicator.expr]
        return self.given.replaced([self.given.selection, *formulas[1:]]), as_written

    def _with_controls(
        self, formulas: Specification, groups: Grouping | None
    ) -> tuple[Specification, dict[str, Grouping]]:
        """Add the first values and the group means to the frame, and to every equation.

        A control whose regressor tells the state goes only to the equations that hold that
        regressor. Returns the new formulas, and for each control the grouping within whose levels
        it is constant.
        """
        unit, _ = self.keys
        constant_within = {
            name: Grouping.of(self.kept, [unit]) for name in self.initial if unit is not None
        }
        shared = [name for name in self.initial if name not in self.optional_initial]
        private: list[list[str]] = [[] for _ in formulas.equations]
        new_columns = {}
        for e, control in self._controls(formulas, groups):
            new_columns[control.name] = control.values
            may_tell = e > 0 and not self.options.as_in_old_files
            if may_tell and borrowed_means.tells_state(control.source, self.state):
                private[e].append(control.name)
            else:
                shared.append(control.name)
        if groups is not None:
            constant_within |= {name: groups for name in new_columns if name not in self.initial}
        self.frame = self.frame.assign(**new_columns)
        self.kept = self.kept.assign(**new_columns)

        all_controls = dict.fromkeys([*self.initial, *new_columns])
        extended = formulas.all
        for e, formula in enumerate(formulas.equations):
            if e in self.outcome_places and self.options.probed:
                formula = _with_probed(formula, self.options.probed)
            names = [name for name in all_controls if name in shared + private[e]]
            extended[e] = controls.with_controls(formula, names) if names else formula
        return formulas.replaced(extended), constant_within

    def _controls(
        self, formulas: Specification, groups: Grouping | None
    ) -> Iterator[tuple[int, controls.Control]]:
        """Yield the first values that may have gaps, then the group means.

        Each is yielded as (equation number, control), once for every equation that it belongs to. A
        gap in a first value is filled with the mean of the others.
        """
        for name, regressor in self.optional_initial.items():
            first = self.frame[name].astype(float)
            source = columns.values_with_gaps(regressor, self.frame).to_numpy(float)
            control = controls.Control(name, first.fillna(first.mean()).to_numpy(), source)
            users = [
                e for e, formula in enumerate(formulas.equations) if regressor in formula.factors
            ]
            for e in users or range(1, len(formulas.equations)):
                yield e, control

        if groups is None:
            return
        for e, formula in enumerate(formulas.equations):
            neighbours = self._neighbours(e)
            for control in controls.group_means(
                formula, neighbours, self.frame, groups, self.moving
            ):
                yield e, control

    def _system(self, formulas: Specification, sample: Sample, stored: pd.DataFrame) -> System:
        """Build every equation, and check them as a system. Left sides are read from ``stored``."""
        _, outcome_links = self.links
        selection = self._selection(formulas.selection, sample)

        lefts = self._left_sides(formulas, stored)
        equations = [selection]
        for e, (role, formula, left) in enumerate(
            zip(self.roles, formulas.equations, lefts, strict=True)
        ):
            if e == 0:
                continue
            where = f"in every row of {role.block}"
            left_sides.check_varies(left.value[left.seen], formula.left, where)
            probed = set(self.options.probed) if e in self.outcome_places else set()
            unprobed_sample = replace(sample, with_means=sample.with_means - probed)
            equation = build_equation(
                role,
                formula,
                unprobed_sample,
                left,
                outcome_links,
                self.lagged[-1],
                self.reports.later_equations,
            )
            left_sides.check_explained(equation, formula.left)
            equations.append(equation)

        spills = any(
            neighbour_terms.uses(formula.lags, [self.indicator]) for formula in formulas.all
        )
        system = System(
            kind=self.kind,
            indicator=self.indicator,
            selections=(),
            outcomes=(),
            spills=spills or (self.kind == "treatment" and self.lagged[-1]),
            levels=self.levels,
            unrecorded=self.unrecorded,
        ).with_equations(equations)
        _check_instruments(system)
        self._check_dynamics(system)
        return system

    def _selection(self, formula: parsing.Parsed, sample: Sample) -> Equation:
        """Build the selection equation.

        If nobody enters an absorbing treatment treated, the first rows are ordinary ones. But a
        dummy for their period would predict them perfectly, and then they leave selection.
        """
        selection_links, _ = self.links

        def built() -> Equation:
            """Return the equation on the rows in which ``self.chosen`` is seen."""
            alerts = self.reports.selection
            lag = self.lagged[0]
            return build_equation(
                self.roles[0], formula, sample, self.chosen, selection_links, lag, alerts
            )

        try:
            return built()
        except SeparationError:
            if not self.past.absorbing or self.past.initial or self.past.entry is not None:
                raise
        assert self.line is not None
        early = self.line.tick <= self.line.tick[self.position[self.seen[0]]].min()
        if self.state[early[self.position]].any():
            return built()  # the first period is not the cause
        self.past = self.past._replace(early=early)
        self.seen[0] = self.seen[0] & ~early[self.position]
        self.chosen = left_sides.selection_of(self.state, self.levels, self.seen[0], self.indicator)
        return built()

    def _left_sides(self, formulas: Specification, stored: pd.DataFrame) -> list[Observation]:
        """Return what is seen of each equation's left side."""
        lefts: list[Observation] = [self.chosen]
        if formulas.outcomes:
            outcomes_seen = [self.seen[e] for e in self.outcome_places]
            observed = np.any(outcomes_seen, axis=0)
            response = left_sides.outcome_of(
                formulas.outcomes[0], stored, observed, self.labels, self.options
            )
            lefts += [response.only(rows) for rows in outcomes_seen]

        regressor_places = places_of(self.roles, Part.REGRESSOR)
        for formula, e in zip(formulas.endogenous, regressor_places, strict=True):
            seen = self.seen[e]
            values = columns.values_of(formula.left, stored[seen].reset_index(drop=True))
            name = f"endogenous {formula.left.expr}"
            lefts.append(Exact.read(values, name, self.labels[seen]).placed(seen))
        return lefts

    def _check_dynamics(self, system: System) -> None:
        """Refuse a lagged left side with unit fixed effects, or a lagged outcome with AR(1)."""
        serial = self.options.errors is not None and self.options.errors.serial
        for names, equation in zip(
            self.lagged_lefts, (system.sole_selection, system.last), strict=False
        ):
            for name in names:
                if name not in equation.recipe.variables:
                    continue
                called = self.past.own_lags[name].called(name)
                if equation.effects.absorb(self.index.unit):
                    raise InputError(
                        f"With a fixed effect for each unit, the coefficient of {called} is "
                        "biased in any short panel (Nickell 1981). Leave out those effects: the "
                        "model gives each unit a random effect, tied to its means and first values."
                    )
                if serial and equation not in system.selections:
                    raise InputError(
                        f"With serial='ar1', {called} is correlated with the error in a way that "
                        "the first values do not capture. Leave out one of the two."
                    )

    def _index_with_ticks(self) -> RowIndex:
        """Return the rows' index with its ticks, which are the periods' places in time.

        They are None in a cross-section, or if the periods have no order. AR(1) errors are refused
        if the ticks cannot serve them.
        """
        index = self.index
        errors = self.options.errors
        _, time = self.keys
        ticks = None
        if index.is_panel:
            ticks = periods.ticks_of(index.period_ids, column(self.data, time).dtype)
        if errors is not None and errors.serial:
            periods.check_clock(ticks, index.period_ids, index.unit, index.period)
        return replace(index, ticks=ticks)


def _refuse_neighbours_choice(
    selection: parsing.Parsed, indicator: Factor, frame: pd.DataFrame
) -> None:
    """Refuse a ``W()`` term in selection that reads the indicator, or all that it is made from."""
    of_indicator = neighbour_terms.uses(selection.lags, [indicator.expr])
    of_its_columns = neighbour_terms.uses(selection.lags, columns.present(frame, [indicator]))
    names = of_indicator + of_its_columns
    if names:
        raise InputError(
            f"{names[0]} is the neighbours' choice, which depends on a unit's own. Leave it out of "
            "the selection formula, and build the model with dependence=('lag', 'error')."
        )


def _with_probed(outcome: parsing.Parsed, terms: tuple[Any, ...]) -> parsing.Parsed:
    """Return the outcome formula with these ``terms`` added, and any ``W(x)`` that they hold.

    They are the probed terms, which a check after a fit adds to a copy of the model.
    """
    new_lags = parsing.lags_of(parsing.factors(terms))
    right = SimpleFormula(dict.fromkeys([*outcome.right, *terms]))
    return replace(outcome, right=right, lags={**outcome.lags, **new_lags})


def _check_instruments(system: System) -> None:
    """Refuse endogenous regressors that do not each have an instrument, and enough in all."""
    if not system.endogenous:
        return
    for outcome in system.outcomes:
        counts = [rank.new_directions(outcome, equation.columns) for equation in system.endogenous]
        total = rank.new_directions(
            outcome, np.hstack([equation.columns for equation in system.endogenous])
        )
        if not all(counts) or total < len(counts):
            raise InputError(
                f"There are too few instruments: {total} for "
                f"{counted(len(counts), 'endogenous regressor')}. "
                "Each formula in endogenous= needs a variable on its right that the outcome lacks, "
                "and there must be as many of those as formulas."
            )
