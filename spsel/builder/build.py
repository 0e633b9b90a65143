"""From the user's formulas, table and weights to a checked Design."""

import functools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd
from formulaic import SimpleFormula
from formulaic.parser.types import Factor, Term
from scipy import sparse

from spsel._utils.exceptions import DataWarning, IdentificationWarning, InputError, SpselWarning
from spsel._utils.messages import counted
from spsel.builder import (
    borrowed_means,
    controls,
    data_warnings,
    history,
    left_sides,
    missing_values,
    specification,
    treatment,
)
from spsel.builder.equations import Sample, build_equation
from spsel.builder.matching import Matched, match
from spsel.builder.needed_variables import Needs
from spsel.builder.ready_made import reading as ready_made
from spsel.builder.specification import Options, Specification
from spsel.design import dummies, fixing, neighbour_terms, rank, sampling
from spsel.design.design import Design, Past, RowIndex, Sampling, Source
from spsel.design.effects import Grouping
from spsel.design.errors import variance_terms
from spsel.design.mundlak import chosen_terms, never_changes, unmet
from spsel.design.roles import Kind, roles_of
from spsel.design.system import Equation, System, coded
from spsel.families import Censored, Exact
from spsel.formulas import columns, parsing, time_terms
from spsel.io import doubtful_values
from spsel.io.frames import as_frame, column, column_names
from spsel.panel import periods
from spsel.panel.rows import identify, key_columns

MAX_ROWS = 10_000_000


def build_design(kind: Kind, selection: str, outcome: object, data: Any, **keywords: Any) -> Design:
    """Check a model's inputs and lay them out as arrays. ``outcome`` is None for a probit."""
    data, options = as_frame(data), Options(**keywords)
    if not 0 < len(data) <= MAX_ROWS:
        raise InputError(f"The data have {len(data):,} rows; spsel takes 1 to {MAX_ROWS:,}.")
    builder = _Builder(kind, selection, outcome, data, options)
    whole = builder.frame
    builder.keep_complete_rows()
    again = functools.partial(build_design, kind, selection, outcome, data.copy(False), **keywords)
    try:
        return replace(builder.design(), probing=again)
    except columns.TextError as error:  # the cell that made it text may be in a row that has left
        if error.column not in whole:
            raise
        raise columns.text_error(whole[error.column], error.column) from None


class _Builder:
    """It starts on the whole table, and `keep_complete_rows` cuts that to the design's rows."""

    def __init__(
        self, kind: Kind, selection: str, outcome: object, data: pd.DataFrame, options: Options
    ) -> None:
        self.kind, self.options, self.alerts = kind, options, list[SpselWarning]()
        self.mundlak = options.chosen_means
        has_w = options.w is not None
        self.networks = [has_w, has_w or options.w_outcome is not None][: 1 + (kind != "probit")]
        self.lagged = specification.read_dependence(
            options.dependence, self.networks, options.means
        )
        given = specification.parse(kind, selection, outcome, options, column_names(data))
        self.keys = key_columns(data, options.unit, options.time, self.alerts)
        self.rows, self.blank_keys = identify(data, *self.keys)
        self.data, left = data, given.selection.left
        self.line = time_terms.Timeline.if_any(data, *self.keys)
        self.notes: list[str] = []
        if not options.as_in_old_files:
            given, self.notes = ready_made.read(kind, given, data, self.line, self.keys)
        given = specification.with_instruments(given, column_names(data))
        self._read_past(given)
        self.factors = [
            x for each in given.all for x in (each.left, *each.factors, *each.lags.values())
        ]
        limits = options.family.columns if isinstance(options.family, Censored) else []
        names = [*columns.present(self.data, self.factors), *limits, *self.initial]
        self.frame = columns.gather(self.data, cast(list[str], names))
        for name in {parsing.categorized(x) or x.expr for x in self.factors}.intersection(
            self.frame
        ):
            column(self.frame, name)  # only code, such as x.map(len), can use a column of lists
        family = options.selection_family
        self.state, self.levels = left_sides.indicator_values(left, self.frame, family)
        if kind == "switching":
            regimes = specification.for_regimes(given.outcomes, outcome, len(self.levels))
            given = given._replace(outcomes=regimes)
        self.given, self.indicator = given, left.expr
        self.roles = roles_of(kind, len(self.levels), (x.left.expr for x in given.endogenous))
        self.seen = [(self.state == role.state) | (role.state is None) for role in self.roles]
        if options.absorbing:
            line = time_terms.Timeline.of(data, *self.keys, "absorbing=True")
            self.seen[0] = history.at_risk(line, self.state, left.expr, data.index)

    def _read_past(self, given: Specification) -> None:
        """Add the columns that come from a unit's other periods."""
        options, lefts = (
            self.options,
            [each.left for each in (given.selection, *given.outcomes[:1])],
        )
        if options.absorbing:
            time_terms.Timeline.of(self.data, *self.keys, "absorbing=True")
        families = options.selection_family, options.family
        binary = {x.expr: x for x, own in zip(lefts, families, strict=False) if own == "probit"}
        initial = history.initial_values(self.kind, given, options.absorbing)
        self.data = time_terms.with_shifts(
            self.data, {**given.shifts, **initial}, *self.keys, binary
        )
        if self.line is not None:
            time_terms.check_spacing(self.line, given.shifts, self.rows.periods)
        self.initial = [name for name in initial if self.data[name].dtype.kind in "bif"]
        lagged = [history.own_lags(given, left) for left in lefts]
        self.optional_initial = self._outcome_initial(given, initial, lefts)
        own = {name: x for each in lagged for name, x in each.items() if x.kind == "lag"}
        self.past = Past(dict(given.shifts), own, options.absorbing, initial)
        self.lagged_lefts = [own.keys() & each.keys() for each in lagged]
        timed = [name for name, shift in given.shifts.items() if shift.kind == "since"]
        regressors = parsing.variables(each.left for each in given.endogenous)
        self.moving = {lefts[0].expr, *own, *timed, *regressors}
        if not options.as_in_old_files:
            endogenous = [history.own_lags(given, each.left) for each in given.endogenous]
            self.moving.update(*endogenous)

    def _outcome_initial(
        self, given: Specification, initial: dict[str, parsing.Shift], lefts: list[Factor]
    ) -> dict[str, Factor]:
        """The first values of the regressors that selection lacks, each with its regressor."""
        if self.options.as_in_old_files:
            return {}
        needed = given.sources([*lefts, *given.selection.factors])
        return {
            name: initial[name].inner
            for name in self.initial
            if not given.sources([initial[name].inner]) <= needed
        }

    def keep_complete_rows(self) -> None:
        options, rows, data = self.options, self.rows, self.data
        weight = np.ones(len(data))
        if options.sample_weights is not None:
            weight = sampling.read_sample_weights(data, options.sample_weights, any(self.networks))
        needs = self._needs()
        needs.check_outcome_is_seen()
        leaving, lacking_outcome = needs.sort_gaps(weight != 0)
        complete = ~columns.any_of(leaving, len(data)) & (weight != 0)
        unrecorded = columns.any_of(lacking_outcome, len(data))
        missing_values.check_any_left(leaving | lacking_outcome, complete & ~unrecorded)
        self.keep = keep = complete[rows.position]
        # A lag is missing in a unit's first period by its nature, which is no fault of the data.
        faults = missing_values.merged([leaving], ~needs.before_any_lag())
        if options.missing == "raise" and (faults or lacking_outcome):
            missing_values.refuse(
                missing_values.merged([faults, lacking_outcome], weight != 0), data.index
            )
        needs.check_outcomes_left(lacking_outcome, complete)
        for e in range(1, 1 + len(self.given.outcomes)):
            self.seen[e] = self.seen[e] & ~unrecorded
        self.position = position = rows.position[keep]
        self.weight, self.labels = weight[position], data.index[position]
        sampling.check_sample_weights(self.weight, options.sample_weights, self.labels)
        self.state = self.state[position]
        self.unrecorded = unrecorded[position]
        self.seen = [own[position] for own in self.seen]
        self.chosen = left_sides.selection_of(self.state, self.levels, self.seen[0], self.indicator)
        self.links = [match(options.w, "w", rows, keep, self.alerts)] * 2
        if options.w_outcome is not None and options.w_outcome is not options.w:
            self.links[1] = match(options.w_outcome, "w_outcome", rows, keep, self.alerts)
        if lacking_outcome:
            self.alerts.insert(0, missing_values.without_outcome(lacking_outcome, len(data)))
        if faults:
            stranded = rows.units[sorted(self.links[0].stranded | self.links[1].stranded)]
            self.alerts.insert(0, missing_values.dropped(faults, len(data), stranded))
        self.frame = self.frame.take(position).reset_index(drop=True)
        self.kept = data.take(position)
        units, periods_ = (
            np.unique(x[keep], return_inverse=True) for x in (rows.unit, rows.period)
        )
        self.index = RowIndex(units[1], periods_[1], rows.periods[periods_[0]])

    def _needs(self) -> Needs:
        return Needs(
            kind=self.kind,
            given=self.given,
            options=self.options,
            data=self.data,
            frame=self.frame,
            state=self.state,
            levels=self.levels,
            seen=list(self.seen),
            blank_keys=self.blank_keys,
            line=self.line,
            past=self.past,
            first_values=[name for name in self.initial if name not in self.optional_initial],
            outcome_has_lag=self.lagged[-1],
        )

    def design(self) -> Design:
        options, alerts, (unit, time) = self.options, self.alerts, self.keys
        if not self.index.is_panel and self.index.n_periods > 1 and unit is None:
            alerts.append(
                DataWarning(
                    "No unit is seen twice, because the index serves as the id. For a panel, name "
                    "the id column (unit=)."
                )
            )
        if options.unit_effects == "local" and not self.index.is_panel:
            raise InputError(
                "unit_effects='local' needs a panel (unit= and time=). For the effects of villages "
                "or firms in a cross-section, use groups=."
            )
        plain, groups = self.frame.copy(), None
        given = self._with_indicator()
        asked = chosen_terms(self.mundlak, given.equations, column_names(self.data), self.moving)
        if options.groups is not None:
            groups = controls.read_groups(self.kept, options.groups, self.index.unit)
        given, added = self._with_controls(given, groups)
        names = dict.fromkeys(own for each in given.equations for own in each.effects)
        sample = Sample(
            self.frame,
            self.labels,
            self.index.unit,
            self.state,
            self.unrecorded,
            asked if self.index.is_panel else set(),
            options.means,
            self._offers(given, asked),
            self.indicator if self.kind == "treatment" else None,
            self.moving,
            {own: Grouping.of(self.kept, own) for own in names},
            alerts,
        )
        system = self._system(given, sample, plain)
        self._doubt(given, sample, system, plain, groups)
        if isinstance(self.mundlak, list):
            alerts += unmet(asked, [each.recipe for each in system.equations], self.index.is_panel)
        variance = None
        for formula in given.variance:
            frame = neighbour_terms.with_lags(self.frame, formula.lags, self.links[1].matrix)
            variance = variance_terms(formula.right, frame, system.observed, self.labels, alerts)
        index, places = self._timed(), self.links[0].places or self.links[1].places
        n_dropped, is_one = len(self.data) - len(self.position), self.links[0] is self.links[1]
        return Design(
            system,
            index,
            Source(self.kept, self.position, unit, time, n_dropped, places, self.data),
            Sampling(self.weight, options.sample_weights),
            alerts=tuple({str(alert): alert for alert in alerts}.values()),
            notes=tuple(self.notes),
            mundlak=self.mundlak,
            means=options.means,
            errors=options.errors,
            variance=variance,
            parent=self.links[1].whole if is_one or options.w is None else None,
            groups=groups,
            unit_effects=(options.unit_effects or "spread") if system.is_spatial else "spread",
            chose_unit_effects=options.unit_effects is not None,
            past=self.past,
            controls=added,
            fixed=fixing.offsets(system, self.given.equations),
        )

    def _weights(self, given: Specification) -> list[sparse.csr_array | None]:
        return [self.links[e > 0].matrix for e in range(len(given.all))]

    def _offers(self, given: Specification, exogenous: set[Term]) -> list[borrowed_means.Offer]:
        """The columns whose unit means every equation takes."""
        if self.mundlak is not True or not self.index.is_panel or len(given.equations) == 1:
            return []
        offers: dict[str, borrowed_means.Offer] = {}
        for e, formula in enumerate(given.equations):
            if e == 0 and never_changes(self.state, self.index.unit):
                continue  # only differences between units can then move selection
            weights = self.links[e > 0].matrix
            used = self.seen[e]
            for offer in borrowed_means.offers_of(formula, exogenous, self.frame, weights, used):
                if e == 0 or not borrowed_means.tells_state(offer.values, self.state):
                    offers.setdefault(offer.source.name, offer)
        return list(offers.values())

    def _with_indicator(self) -> Specification:
        """The formulas in terms of the coded indicator, which joins the frame if any reads it."""
        given, frame, selected = self.given, self.frame, self.state == 1
        left, is_binary, found = given.selection.left, len(self.levels) == 2, given.all
        if is_binary:
            found = [treatment.lagging_indicator(each, left, frame, selected) for each in found]
        own = found[0].lags
        for name in neighbour_terms.uses(own, [left.expr]) + neighbour_terms.uses(
            own, columns.present(frame, [left])
        ):
            raise InputError(
                f"{name} is the neighbours' choice, which depends on a unit's own. Leave it out of "
                "the selection formula, and build the model with dependence=('lag', 'error')."
            )
        reads = self.kind == "treatment" or any(
            neighbour_terms.uses(x.lags, [left.expr]) for x in found
        )
        read = frame.assign(**{left.expr: coded(self.state, self.levels)}) if reads else frame
        for j, (each, weights) in enumerate(zip(found, self._weights(given), strict=True)):
            wider = neighbour_terms.with_lags(read, each.lags, weights)
            wider = frame.assign(**{name: wider[name] for name in each.lags})
            self.alerts += [*each.alerts, *data_warnings.ratios(each, wider)]
            self.alerts += data_warnings.factor_codes(each, frame)
            if self.kind == "treatment" and j == 1 and is_binary:
                each = history.as_event_study(each, left)
                found[j] = treatment.with_indicator(each, left, wider, selected)
            elif self.kind == "treatment" and j == 1:
                found[j] = treatment.with_doses(each, left)
        if reads:
            frame[left.expr] = read[left.expr]
        return given.replaced([given.selection, *found[1:]])

    def _with_controls(
        self, given: Specification, groups: Grouping | None
    ) -> tuple[Specification, dict[str, Grouping]]:
        """Each equation gains the initial values and the group means.

        One whose regressor tells the state goes only to the equations that hold that regressor.
        """
        unit = self.keys[0]
        added = {name: Grouping.of(self.kept, [unit]) for name in self.initial if unit is not None}
        shared = [name for name in self.initial if name not in self.optional_initial]
        private: list[list[str]] = [[] for _ in given.equations]
        made = {}
        for e, control in self._controls(given, groups):
            made[control.name] = control.values
            may_tell = e > 0 and not self.options.as_in_old_files
            is_private = may_tell and borrowed_means.tells_state(control.source, self.state)
            (private[e] if is_private else shared).append(control.name)
        if groups is not None:
            added |= {name: groups for name in made if name not in self.initial}
        self.frame = self.frame.assign(**made)
        self.kept = self.kept.assign(**made)
        found = given.all
        for j, each in enumerate(given.equations):
            if 0 < j <= len(given.outcomes) and self.options.probed:
                found[j] = each = _with_probed(each, self.options.probed)
            names = [x for x in {**dict.fromkeys(self.initial), **made} if x in shared + private[j]]
            found[j] = controls.with_controls(each, names) if names else each
        return given.replaced(found), added

    def _controls(
        self, given: Specification, groups: Grouping | None
    ) -> Iterator[tuple[int, controls.Control]]:
        """The group means, and the first values that may have gaps, each with its equation."""
        for name, regressor in self.optional_initial.items():
            first = self.frame[name].astype(float)
            source = time_terms.values_of(regressor, self.frame).to_numpy(float)
            control = controls.Control(name, first.fillna(first.mean()).to_numpy(), source)
            users = [e for e, each in enumerate(given.equations) if regressor in each.factors]
            for e in users or range(1, len(given.equations)):
                yield e, control
        if groups is None:
            return
        for e, formula in enumerate(given.equations):
            weights = self.links[e > 0].matrix
            for control in controls.group_means(formula, weights, self.frame, groups, self.moving):
                yield e, control

    def _system(self, given: Specification, sample: Sample, plain: pd.DataFrame) -> System:
        count, lefts = len(given.outcomes), [self.chosen]
        links: list[Matched] = self.links
        first = build_equation(
            self.roles[0], given.selection, sample, self.chosen, links[0], self.lagged[0]
        )
        if count:
            observed = np.any(self.seen[1 : 1 + count], axis=0)
            given_ = given.outcomes[0], plain, observed, self.labels, self.options, self.alerts
            response = left_sides.outcome_of(*given_)
            lefts += [response.only(rows) for rows in self.seen[1 : 1 + count]]
        for each, rows in zip(given.endogenous, self.seen[1 + count :], strict=True):
            values, name = columns.values_of(each.left, plain), f"endogenous {each.left.expr}"
            lefts.append(Exact.read(values, name, self.labels).placed(rows))
        built = [first]
        for e, (role, each, left) in enumerate(
            zip(self.roles, given.equations, lefts, strict=True)
        ):
            if e:
                left_sides.check_varies(
                    left.value[left.seen], each.left, f"in every row of {role.block}"
                )
                probed = set(self.options.probed) if e <= count else set()
                own = replace(sample, with_means=sample.with_means - probed)
                built.append(build_equation(role, each, own, left, links[1], self.lagged[-1]))
                left_sides.check_explained(built[-1], each.left)
        spills = any(neighbour_terms.uses(each.lags, [self.indicator]) for each in given.all)
        spills = spills or (self.kind == "treatment" and self.lagged[-1])
        outcomes, endogenous = tuple(built[1 : 1 + count]), tuple(built[1 + count :])
        system = System(self.kind, self.indicator, first, outcomes, spills, endogenous, self.levels)
        system = replace(system, unrecorded=self.unrecorded)
        _check_instruments(system)
        self._check_dynamics(system)
        return system

    def _check_dynamics(self, system: System) -> None:
        serial = self.options.errors is not None and self.options.errors.serial
        for names, equation in zip(
            self.lagged_lefts, (system.selection, system.last), strict=False
        ):
            for name in (name for name in names if name in equation.recipe.variables):
                called = self.past.own_lags[name].called(name)
                if equation.effects.absorb(self.index.unit):
                    raise InputError(
                        f"With a fixed effect for each unit, the coefficient of {called} is "
                        "biased in any short panel (Nickell 1981). Leave out those effects: the "
                        "model gives each unit a random effect, tied to its means and first values."
                    )
                if serial and equation is not system.selection:
                    raise InputError(
                        f"With serial='ar1', {called} is correlated with the error in a way that "
                        "the first values do not capture. Leave out one of the two."
                    )

    def _doubt(
        self,
        given: Specification,
        sample: Sample,
        system: System,
        plain: pd.DataFrame,
        groups: Grouping | None,
    ) -> None:
        """Warn of what can be fitted, but is probably not meant."""
        alerts, first, index = self.alerts, given.selection, self.index
        for outcome in system.outcomes:
            alerts += _exclusion(system.selection, outcome)
        for equation in system.equations:
            alerts += dummies.unidentified(equation)
        if self.kind == "treatment":
            selected = system.selected
            alerts += treatment.held_fixed(
                system.last, first.left, selected, index.unit, index.period
            )
        ordered = [first, *given.endogenous, *given.variance, *given.outcomes]
        alerts += data_warnings.regressors(
            ordered, sample, system.observed, [*self.keys, *self.initial]
        )
        read = parsing.variables(
            x for each in ordered for x in (*each.factors, *each.lags.values())
        )
        alerts += data_warnings.inside_shifts(given.shifts_behind(read), self.data)
        alerts += data_warnings.keys(self.rows, self.keep)
        for grouping in filter(None, [*sample.groupings.values(), groups]):
            if not set(grouping.columns) <= set(self.keys):
                alerts += sampling.doubt_levels(grouping)
                alerts += sampling.doubt_measurement(grouping)
        # Where the outcome's own column tells who is selected, a code in it marks the others.
        outcome_names = columns.present(plain, [each.left for each in given.outcomes])
        sources = plain.drop(columns=outcome_names if self.kind == "sample" else [])
        alerts += data_warnings.inspect(sources, [first.left], left=True)
        if self.options.sample_weights is not None:
            alerts += doubtful_values.about(self.options.sample_weights, pd.Series(self.weight))

    def _timed(self) -> RowIndex:
        """The index with its periods' places in time, and the warnings that need those."""
        index, errors, alerts, ticks = self.index, self.options.errors, self.alerts, None
        if index.is_panel:
            dtype = column(self.data, self.keys[1]).dtype
            ticks = periods.clock(index.period_ids, dtype)
            alerts += periods.alphabetical(index.period_ids, dtype)
        in_order = not index.is_panel or (ticks is not None and (np.diff(ticks) > 0).all())
        is_whole = bool(in_order and self.keep.all())
        alerts += data_warnings.running(self.factors, self.keys[0], index.is_panel, is_whole)
        if errors is not None and errors.serial:
            alerts += periods.check_clock(ticks, index.period_ids, index.unit, index.period)
        may_be_kept = self.kind != "sample" and len(self.levels) == 2 and not self.past.absorbing
        if ticks is not None and may_be_kept:
            line = time_terms.Timeline(index.unit, ticks[index.period])
            alerts += history.never_reversed(line, self.state, self.indicator)
        if ticks is not None and any(x.kind == "since" for x in self.past.shifts.values()):
            alerts += history.undated_adoptions(ticks, index.period_ids)
        return replace(index, ticks=ticks)


def _with_probed(outcome: parsing.Parsed, terms: tuple[Any, ...]) -> parsing.Parsed:
    own = parsing.lags_of(parsing.factors(terms))
    right = SimpleFormula(dict.fromkeys([*outcome.right, *terms]))
    return replace(outcome, right=right, lags={**outcome.lags, **own})


def _new_directions(outcome: Equation, extra: np.ndarray) -> int:
    """How many of these columns the outcome's exogenous regressors and its effects do not span."""
    own = outcome.columns[:, outcome.exogenous[: outcome.columns.shape[1]]]
    spanned = np.hstack([np.ones((len(own), 1)), own, outcome.means])
    both = rank.within(np.hstack([spanned, extra]), outcome.effects)[outcome.seen]
    return int(rank.independent(both)[spanned.shape[1] :].sum())


def _check_instruments(system: System) -> None:
    for outcome in system.outcomes if system.endogenous else ():
        counts = [_new_directions(outcome, each.columns) for each in system.endogenous]
        total = _new_directions(outcome, np.hstack([each.columns for each in system.endogenous]))
        if not all(counts) or total < len(counts):
            raise InputError(
                f"There are too few instruments: {total} for "
                f"{counted(len(counts), 'endogenous regressor')}. "
                "Each formula in endogenous= needs a variable on its right that the outcome lacks, "
                "and there must be as many of those as formulas."
            )


def _exclusion(selection: Equation, outcome: Equation) -> list[SpselWarning]:
    """A warning unless selection has a regressor that the outcome's do not span."""
    own = np.arange(selection.columns.shape[1])
    shared = [selection.names[j] in outcome.names for j in own]
    if _new_directions(outcome, selection.columns[:, np.logical_not(shared)]):
        return []
    return [
        IdentificationWarning(
            "No exclusion restriction: every selection regressor is also in the outcome equation, "
            "so the correction for selection rests on the normal distribution alone. Add a "
            "variable that moves selection but not the outcome. If there is none, report "
            "sensitivity(), and for a randomised regressor spsel.lee_bounds."
        )
    ]
