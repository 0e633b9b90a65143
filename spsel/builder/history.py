"""What a unit's past does to a model: initial conditions, and treatments that are kept for good.

A shift is a variable that is made from a unit's other periods: ``lag``, ``lead``, ``diff``,
``first`` or ``since``. A treatment that is kept for good is absorbing, and a unit adopts it in its
first treated period. A tick is a period's place in time, and a row's state is its indicator, coded
from 0.

The indicator is the left side of selection, such as being treated. A factor is one variable or
expression of a formula, such as ``log(x)``, and a term is a product of factors. A shift's ``inner``
is the factor inside it. ``since(s)`` is event time, the number of periods since adoption, which is
negative before it and -1 for a unit that never adopts. An event study has a dummy for each such
period, and its leads are those before adoption. ``kind`` is the type of model, and in the kind
"sample" only selected rows show the outcome.
"""

import ast
import re
from collections.abc import Iterable
from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd
from formulaic import SimpleFormula
from formulaic.parser.types import Factor, Term

from spsel._utils.exceptions import InputError
from spsel._utils.messages import counted, listing
from spsel.builder.specification import Options, Specification
from spsel.design.roles import Kind
from spsel.formulas import columns, parsing, syntax
from spsel.formulas.parsing import Parsed, Shift
from spsel.panel.timeline import Timeline


def own_lags(formulas: Specification, left: Factor) -> dict[str, Shift]:
    """Return the shifts on any right side that read all the variables of this left side.

    They are keyed by the names of their variables. ``since`` does not count.
    """
    sources = formulas.sources([left])
    shifts = {}
    for formula in formulas.all:
        for name in parsing.variables(formula.inputs):
            shift = formulas.shifts.get(name)
            if shift is None or shift.rule.is_event_time:
                continue
            if sources <= formulas.sources([shift.inner]):
                shifts[name] = shift
    return shifts


def initial_values(kind: Kind, formulas: Specification, options: Options) -> dict[str, Shift]:
    """Return the first values that a dynamic model conditions on, by name (Wooldridge 2005).

    They are those of the left sides, of whatever is lagged of them, and of the plain exogenous
    regressors. A regressor is plain if it is no ``C()`` category or offset, and holds no shift or
    ``W()``. The outcome as a left side gets none under sample selection, or if it is an interval.
    Shifts that no model can allow for are refused.

    An absorbing treatment needs none for itself, nor for its lags inside ``W()``, since its first
    rows get an equation of their own.
    """
    indicator = formulas.selection.left
    lefts = [indicator, *(outcome.left for outcome in formulas.outcomes[:1])]
    shifts_by_left = [own_lags(formulas, left) for left in lefts]
    _check_shifts(kind, formulas, shifts_by_left, options.absorbing)
    left_shifts = [shift for shifts in shifts_by_left for shift in shifts.values()]

    lags = [name for of in shifts_by_left for name, shift in of.items() if shift.rule.is_dynamic]
    if options.absorbing and not options.as_in_old_files:
        direct = parsing.variables(factor for formula in formulas.all for factor in formula.factors)
        lags = [name for name in lags if name in direct or name not in shifts_by_left[0]]
    if not lags:
        first = Shift("first", indicator, 1)
        return {first.text: first} if options.absorbing and options.as_in_old_files else {}

    # An outcome has no first value if it may be unseen, or is known only to lie in an interval.
    outcome_is_known = kind != "sample" and not any(outcome.ends for outcome in formulas.outcomes)
    known_lefts = lefts if outcome_is_known else [indicator]
    of_lefts = [Shift("first", left, 1) for left in known_lefts]
    for shift in left_shifts:
        of_lefts += [Shift("first", shift.inner, steps) for steps in range(1, shift.steps + 1)]
    initial = {first.text: first for first in of_lefts}

    moving = formulas.sources([*lefts, *(formula.left for formula in formulas.endogenous)])
    for formula in formulas.all:
        for factor in formula.factors:
            names = set(parsing.variables([factor]))
            is_plain = names and names.isdisjoint(
                [*moving, *formulas.shifts, *parsing.lags_of([factor])]
            )
            if is_plain and not (parsing.categorized(factor) or parsing.is_offset(Term([factor]))):
                first = Shift("first", factor, 1)
                initial.setdefault(first.text, first)
    return initial


def _check_shifts(
    kind: Kind, formulas: Specification, shifts_by_left: list[dict[str, Shift]], absorbing: bool
) -> None:
    """Refuse the shifts of a left side that cannot be regressors.

    ``shifts_by_left`` holds the `own_lags` of the indicator, then those of any outcome.
    """
    indicator = formulas.selection.left
    for shifts in shifts_by_left:
        for name, shift in shifts.items():
            shift.rule.check_of_left_side(name)

    for name, shift in formulas.shifts.items():
        if not shift.rule.is_event_time:
            continue
        if not (absorbing and shift.inner.expr == indicator.expr):
            raise InputError(
                f"{name} counts the periods since a treatment was adopted for good. It needs "
                f"absorbing=True, and the indicator inside: since({indicator.expr})."
            )
        if name in parsing.variables(formulas.selection.factors):
            raise InputError(f"{name} tells the indicator itself. Leave it out of selection.")

    if kind == "sample" and shifts_by_left[1]:
        name, shift = next(iter(shifts_by_left[1].items()))
        raise InputError(
            f"{shift.called(name)} is not seen where a unit was not selected, and dropping "
            f"those rows would bias the fit. Leave it out; lag({indicator.expr}) can stay."
        )


def at_risk(line: Timeline, state: np.ndarray, indicator: str, labels: pd.Index) -> np.ndarray:
    """Return a mask of the rows in which a unit can still adopt, up to and including its adoption.

    ``line`` holds each row's unit and tick. A unit that enters treated has no such row. A treatment
    that returns to 0 is refused, with the ``indicator``'s name and the ``labels`` of those rows.
    """
    adoption = line.earliest(state == 1)
    reverts = (state == 0) & (line.tick > adoption)
    if reverts.any():
        raise InputError(
            f"With absorbing=True a unit that is treated stays so, but {indicator} returns to 0 in "
            f"{counted(int(reverts.sum()), 'row')} (index {listing(labels[reverts])}). Correct "
            "those rows, or leave absorbing out."
        )
    entry = line.earliest(~np.isnan(state))
    return (line.tick <= adoption) & (adoption > entry)


def before_first_values(line: Timeline, fitted: np.ndarray, lags: Iterable[Shift]) -> np.ndarray:
    """Return the rows that precede all that the ``lags`` of their unit's ``fitted`` rows read.

    First values must come from just before the fitted rows. What happened in any rows between
    would be taken as unrelated to the unit's effect.
    """
    first_fitted = line.earliest(fitted)
    longest = max(shift.steps for shift in lags)
    return np.isfinite(first_fitted) & (line.tick < first_fitted - longest)


def entry_rows(line: Timeline, state: np.ndarray, fitted: np.ndarray) -> np.ndarray | None:
    """Return each unit's first ``fitted`` row if some unit enters treated, and otherwise None.

    A unit enters treated if it is not known to have been untreated until that row. ``state`` is 0,
    1 or NaN in all the table's rows.
    """
    first_fitted = line.earliest(fitted)
    adoption = line.earliest(state == 1)
    enters_treated = (adoption < first_fitted) | (adoption == line.earliest(~np.isnan(state)))
    is_first = fitted & (line.tick == first_fitted)
    return is_first if (is_first & enters_treated).any() else None


def check_unbroken(line: Timeline, fitted: np.ndarray, left_out: np.ndarray) -> None:
    """Refuse rows that the user has ``left_out`` between ``fitted`` rows of their unit."""
    last_fitted = -line._replace(tick=-line.tick).earliest(fitted)
    n_between = int(
        (left_out & (line.tick > line.earliest(fitted)) & (line.tick < last_fitted)).sum()
    )
    if n_between:
        raise InputError(
            f"subset= or a sample weight of 0 leaves out {counted(n_between, 'row')} between rows "
            "of a unit that are fitted. That biases a dynamic or absorbing model. Leave out only "
            "whole units, first periods or last periods."
        )


def as_event_study(outcome: Parsed, indicator: Factor) -> Parsed:
    """Write each term in ``since`` so that it moves with the treatment, and repeats no other.

    The treatment's own coefficient is then the effect on adoption, and ``s:C(since(s))`` holds what
    later periods add. A bare ``C(since(s))`` also gets the leads, as ``C(before(s))``.
    """
    names = [name for name, shift in outcome.shifts.items() if shift.rule.is_event_time]
    terms = [new_term for term in outcome.right for new_term in _rewritten(term, names, indicator)]
    return replace(outcome, right=SimpleFormula(dict.fromkeys(terms)))


def _rewritten(term: Term, names: list[str], indicator: Factor) -> Iterable[Term]:
    """Return the terms that take the place of one term in an event study.

    ``names`` are the ``since`` variables. A term without dummies for event time stays as it is. One
    with them becomes the indicator times the dummies of the periods after adoption. If the user did
    not interact it with the indicator, the dummies of the periods before adoption come too.
    """
    times = {factor: _event_time(factor, names) for factor in term.factors}
    timed = [(factor, time) for factor, time in times.items() if time is not None]
    if not timed:
        return [term]
    factor, time = timed[0]
    has_leads = indicator not in term.factors
    _check_base(factor, has_leads=has_leads)
    since = syntax.call("as_integer", time)

    def clipped(label: str, clip: str, base: int) -> Factor:
        """Return a factor named ``label``, with dummies for event time against period ``base``.

        If ``clip`` is "pmax" the earlier periods count as the base, and if "pmin" the later ones.
        """
        values = syntax.call("whole", syntax.call(clip, since, ast.Constant(base)))
        contrast = syntax.call("Treatment", ast.Constant(base))
        return parsing.coded(label, syntax.call("C", values, contrast))

    others = [other for other in term.factors if other not in (factor, indicator)]
    terms = [Term([indicator, clipped(factor.expr, "pmax", 0), *others])]
    if has_leads:
        leads = clipped(f"C(before({indicator.expr}))", "pmin", -1)
        terms.append(Term([leads, *others]))
    return terms


def _event_time(factor: Factor, names: list[str]) -> ast.expr | None:
    """Return the x of a factor ``C(x)`` if it measures event time, and otherwise None.

    It does so if it is one of the ``since`` variables in ``names``, or whole-numbered bins of one
    that keep the periods before adoption apart from the others, with -1 and 0 as they are.
    """
    match parsing.tree_of(factor):
        case ast.Call(func=ast.Name(id="C" | "factor"), args=[time, *_]):
            variables = set(syntax.names(time)) - parsing.CONSTANTS
        case _:
            return None
    if len(variables) != 1 or not variables <= set(names):
        return None

    # Try the expression on a range of periods.
    periods = np.arange(-100.0, 100.0)
    trial = pd.DataFrame({variables.pop(): periods})
    bins = columns.values_of(parsing.coded(factor.expr, time), trial).to_numpy()
    if bins.dtype.kind not in "if" or (bins % 1).any():
        return None
    keeps_sides = ((bins < 0) == (periods < 0)).all()
    return time if keeps_sides and bins[periods == -1] == -1 and bins[periods == 0] == 0 else None


def _check_base(factor: Factor, has_leads: bool) -> None:
    """Refuse a contrast in the factor ``C(x, ...)`` unless its base is the event study's.

    The base is the period without a dummy. It is -1 if the study ``has_leads``, and otherwise 0.
    """
    call = cast(ast.Call, parsing.tree_of(factor))
    arguments = (*call.args[1:], *(keyword.value for keyword in call.keywords))
    contrast = [ast.unparse(argument) for argument in arguments]
    base = -1 if has_leads else 0
    allowed = rf"[\w.]*[Tt]reatment\((\w+=)?{base}(\.0)?\)"
    if contrast and not re.fullmatch(allowed, " ".join(contrast)):
        raise InputError(
            f"{factor.expr} sets its own base, but an event study measures the leads against "
            "period -1, where the units that never adopt lie, and later periods against period 0. "
            "Leave the contrast out, and compare other periods with wald_test()."
        )
