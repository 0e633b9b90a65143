"""What a unit's past does to a model: initial conditions, and treatments that are kept for good."""

import ast
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd
from formulaic import SimpleFormula
from formulaic.parser.types import Factor, Term

from spsel._utils.exceptions import InputError, SpecificationWarning, SpselWarning
from spsel._utils.messages import counted, listing
from spsel.builder.specification import Specification
from spsel.design.roles import Kind
from spsel.formulas import columns, parsing, syntax
from spsel.formulas.parsing import Parsed, Shift
from spsel.formulas.time_terms import Timeline

_FEWEST_ADOPTIONS = 10  # so many without one reversal are no chance


def own_lags(given: Specification, left: Factor) -> dict[str, Shift]:
    """The shifts on any right side that read the variables of this left side."""
    sources, found = given.sources([left]), {}
    for each in given.all:
        for name in parsing.variables([*each.factors, *each.lags.values()]):
            shift = given.shifts.get(name)
            if shift and shift.kind != "since" and sources <= given.sources([shift.inner]):
                found[name] = shift
    return found


def initial_values(kind: Kind, given: Specification, absorbing: bool) -> dict[str, Shift]:
    """Wooldridge's (2005) conditions, if the indicator or the outcome is lagged."""
    first = given.selection.left
    lefts = [first, *(each.left for each in given.outcomes[:1])]
    lagged = [own_lags(given, left) for left in lefts]
    for name, shift in (pair for own in lagged for pair in own.items()):
        if shift.kind in ("lead", "diff"):
            way_out = "Use lag() alone, or with absorbing=True write C(since(s)) for an event study"
            raise InputError(
                f"{name} reads the present or the future of a left side, so it cannot be a "
                f"regressor. {way_out}."
            )
    for name, shift in given.shifts.items():
        if shift.kind == "since" and not (absorbing and shift.inner.expr == first.expr):
            raise InputError(
                f"{name} counts the periods since a treatment was adopted for good. It needs "
                f"absorbing=True, and the indicator inside: since({first.expr})."
            )
        if shift.kind == "since" and name in parsing.variables(given.selection.factors):
            raise InputError(f"{name} tells the indicator itself. Leave it out of selection.")
    if kind == "sample" and lagged[1]:
        name, shift = next(iter(lagged[1].items()))
        raise InputError(
            f"{shift.called(name)} is not seen where a unit was not selected, and dropping "
            f"those rows would bias the fit. Leave it out; lag({first.expr}) can stay."
        )
    if not any(shift.kind == "lag" for own in lagged for shift in own.values()):
        return {initial_name(first): Shift("first", first, 1)} if absorbing else {}
    # An outcome has no first value if it may be unseen, or is known only to lie in an interval.
    is_known = kind != "sample" and not any(each.ends for each in given.outcomes)
    found = {initial_name(left): Shift("first", left, 1) for left in lefts[: 1 + is_known]}
    for shift in (shift for own in lagged for shift in own.values()):
        for steps in range(1, shift.steps + 1):
            found[initial_name(shift.inner, steps)] = Shift("first", shift.inner, steps)
    moving = given.sources([*lefts, *(each.left for each in given.endogenous)])
    for factor in (factor for each in given.all for factor in each.factors):
        names = set(parsing.variables([factor]))
        is_plain = names and names.isdisjoint([*moving, *given.shifts, *parsing.lags_of([factor])])
        if is_plain and not (parsing.categorized(factor) or parsing.is_offset(Term([factor]))):
            found.setdefault(initial_name(factor), Shift("first", factor, 1))
    return found


def initial_name(factor: Factor, steps: int = 1) -> str:
    return f"first({factor.expr}{f', {steps}' * (steps > 1)})"


def at_risk(line: Timeline, state: np.ndarray, indicator: str, labels: pd.Index) -> np.ndarray:
    """The rows in which a unit can still adopt. One that enters treated has none."""
    adoption = line.earliest(state == 1)
    if (back := (state == 0) & (line.tick > adoption)).any():
        raise InputError(
            f"With absorbing=True a unit that is treated stays so, but {indicator} returns to 0 in "
            f"{counted(int(back.sum()), 'row')} (index {listing(labels[back])}). Correct those "
            "rows, or leave absorbing out."
        )
    return (line.tick <= adoption) & (adoption > line.earliest(~np.isnan(state)))


def never_reversed(line: Timeline, state: np.ndarray, indicator: str) -> Iterator[SpselWarning]:
    """A warning if a treatment seems to be kept for good."""
    before = line.rows_at(line.tick - 1)
    change = (state - state[before])[before >= 0]
    if (change > 0).sum() >= _FEWEST_ADOPTIONS and not (change < 0).any():
        yield SpecificationWarning(
            f"{indicator} switches on {(change > 0).sum():,} times and never off. If a unit keeps "
            "it for good, the later rows are no choices, and treating them as such biases the "
            "correction. Build the model with absorbing=True."
        )


def undated_adoptions(ticks: np.ndarray, periods: pd.Index) -> Iterator[SpselWarning]:
    """A warning if the whole panel skips a period, in which a unit may have adopted."""
    order = np.argsort(ticks)
    if len(skips := np.flatnonzero(np.diff(ticks[order]) > 1)):
        before, after = periods[order[skips[0] :][:2]]
        yield SpecificationWarning(
            f"No unit has a row between the periods {before} and {after}, so since() dates every "
            f"adoption in that gap to {after}. To count in waves, number them: "
            "data[time].rank(method='dense')."
        )


def as_event_study(outcome: Parsed, indicator: Factor) -> Parsed:
    """Write each term in ``since`` so that it moves with the treatment, and repeats no other.

    The treatment's own coefficient is then the effect on adoption, and ``s:C(since(s))`` holds what
    later periods add. A bare ``C(since(s))`` also gets the leads, as ``C(before(s))``.
    """
    names = [name for name, shift in outcome.shifts.items() if shift.kind == "since"]
    terms = [own for term in outcome.right for own in _rewritten(term, names, indicator)]
    return replace(outcome, right=SimpleFormula(dict.fromkeys(terms)))


def _rewritten(term: Term, names: list[str], indicator: Factor) -> Iterable[Term]:
    times = {factor: _event_time(factor, names) for factor in term.factors}
    timed = [(factor, time) for factor, time in times.items() if time is not None]
    if not timed:
        return [term]
    factor, time = timed[0]
    _check_base(factor, has_leads=indicator not in term.factors)
    since = syntax.call("as_integer", time)

    def clipped(label: str, side: str, base: int) -> Factor:
        values = syntax.call("whole", syntax.call(side, since, ast.Constant(base)))
        contrast = syntax.call("Treatment", ast.Constant(base))
        return parsing.coded(label, syntax.call("C", values, contrast))

    others = [other for other in term.factors if other not in (factor, indicator)]
    found = [Term([indicator, clipped(factor.expr, "pmax", 0), *others])]
    leads = clipped(f"C(before({indicator.expr}))", "pmin", -1)
    return found + [Term([leads, *others])] * (indicator not in term.factors)


def _event_time(factor: Factor, names: list[str]) -> ast.expr | None:
    """The x of ``C(x)``, if it is ``since`` or bins that keep its periods -1 and 0 apart."""
    match parsing.tree_of(factor):
        case ast.Call(func=ast.Name(id="C" | "factor"), args=[time, *_]):
            variables = set(syntax.names(time)) - parsing.CONSTANTS
        case _:
            return None
    if len(variables) != 1 or not variables <= set(names):
        return None
    periods = np.arange(-100.0, 100.0)
    trial = pd.DataFrame({variables.pop(): periods})
    bins = columns.values_of(parsing.coded(factor.expr, time), trial).to_numpy()
    if bins.dtype.kind not in "if" or (bins % 1).any():
        return None
    keeps_sides = ((bins < 0) == (periods < 0)).all()
    return time if keeps_sides and bins[periods == -1] == -1 and bins[periods == 0] == 0 else None


def _check_base(factor: Factor, has_leads: bool) -> None:
    """Refuse a contrast of the user's that differs from the one that an event study has."""
    call = cast(ast.Call, parsing.tree_of(factor))
    given = [ast.unparse(x) for x in (*call.args[1:], *(named.value for named in call.keywords))]
    base = -1 if has_leads else 0
    if given and not re.fullmatch(rf"[\w.]*[Tt]reatment\((\w+=)?{base}(\.0)?\)", " ".join(given)):
        raise InputError(
            f"{factor.expr} sets its own base, but an event study measures the leads against "
            "period -1, where the units that never adopt lie, and later periods against period 0. "
            "Leave the contrast out, and compare other periods with wald_test()."
        )
