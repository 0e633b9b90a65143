"""The inputs of a table or a figure of several results, and the names that it prints.

An input is a fit or a `SingleEstimate`: a single estimate, from two-stage least squares or Lee's
bounds, that is shown beside fits.

A label is a parameter's block (an equation, or a group such as ``"error"``) and its term. A formula
names the dummy for a level of a categorical variable as in ``region[T.north]``.
"""

import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import pandas as pd

from spsel._utils.exceptions import InputError
from spsel.design.intercept import ROW_SUM
from spsel.design.roles import Label
from spsel.postestimation.fit import Fit

Fits = Mapping[Any, Any] | Iterable[Any]  # results by name, or a list of them
Names = Mapping[str, str | None]  # the user's ``labels``: what to print for a term or a row


class Controls(NamedTuple):
    """What an equation controls for that has no row in the table."""

    effects: tuple[str, ...] = ()  # the names of the groupings that have fixed effects
    categories: tuple[str, ...] = ()  # the terms none of whose dummies is shown
    others: bool = False  # whether any other regressor is not shown


class SingleEstimate(NamedTuple):
    """An estimate of a single effect that is shown beside fits, without being a fit."""

    method: str  # its name, if the user gives none
    label: Label  # the block and term of the row that it goes in
    values: tuple[float, ...]  # the estimate, or two bounds
    errors: tuple[float, ...]  # the standard error of each value
    limits: tuple[float, ...]  # of the interval at level 1 - alpha
    alpha: float
    description: str  # the start of its note, which goes on with "95% interval runs from ..."
    statistics: dict[str, str]  # its cells in the table's footer, by the name of their row
    controls: Controls = Controls()
    p_value: float = math.nan  # of the test of no effect that goes with the limits


def named(results: Fits, alpha: float = 0.05) -> dict[str, Fit | SingleEstimate]:
    """Return the user's results by name, checked to hold at least one fit.

    A list is named by method. If any name repeats, all are numbered. Lee's bounds get their
    interval at level ``1 - alpha``.
    """
    if isinstance(results, Mapping):
        names = [str(name) for name in results]
        fits = [_fit_or_lone(result, alpha) for result in results.values()]
    else:
        is_list = isinstance(results, Iterable) and not isinstance(results, pd.Series)
        fits = [_fit_or_lone(result, alpha) for result in (results if is_list else [results])]
        names = [fit.method for fit in fits]

    if not any(isinstance(fit, Fit) for fit in fits):
        raise InputError(
            "Give a list of fitted results, or a mapping from names to results. At least one must "
            "come from fit()."
        )
    if max(Counter(names).values()) > 1:
        names = [f"({j}) {name}" for j, name in enumerate(names, 1)]
    return dict(zip(names, fits, strict=True))


def _fit_or_lone(result: object, alpha: float) -> Fit | SingleEstimate:
    """Return a fit as it is, and bounds or an instrumental estimate as a `SingleEstimate`."""
    if isinstance(result, Fit):
        return result
    if hasattr(type(result), "_lone"):
        bounds: SingleEstimate = result._lone(alpha)  # type: ignore[attr-defined]
        return bounds
    if isinstance(result, pd.Series):
        lone = result.attrs.get("lone")
        if isinstance(lone, SingleEstimate):
            # Arithmetic on a Series keeps its attrs, which then describe other numbers.
            described = pd.Series([*lone.values, *lone.errors, *lone.limits])
            if described.equals(result.reset_index(drop=True)):
                return lone
    raise InputError(
        "Give a list of fitted results, or a mapping from names to results. Each must be just as "
        f"fit(), instrumental() or lee_bounds() returned it, and this {type(result).__name__} "
        "is not."
    )


def controls(fit: Fit, block: str, shown: Iterable[Label] = ()) -> Controls:
    """Return what the equation ``block`` controls for, beyond the parameters that are ``shown``.

    Unit means, the intercept, the weights' row sums and the treatment do not count as other
    regressors.
    """
    equation = fit._facts.equations[block]
    visible = {term for shown_block, term in shown if shown_block == block}
    categories = {
        term: columns
        for term, columns in equation.terms.items()
        if all("[T." in column for column in columns)
    }
    hidden = set(equation.names).difference(visible, equation.means, *categories.values())
    return Controls(
        tuple(factor.name for factor in equation.effects),
        tuple(term for term, dummies in categories.items() if visible.isdisjoint(dummies)),
        bool(hidden - {"Intercept", ROW_SUM, fit._facts.indicator}),
    )


def variable_of(term: str) -> str:
    """Return ``x`` for ``C(x)`` or ``C(x, ...)``, and any other term as it is."""
    match = re.fullmatch(r"C\((\w+)(?:,.*)?\)", term)
    return match[1] if match else term


def printed(term: str, labels: Names) -> str:
    """Return the name to print for a term: the user's label for it, or for its variables.

    A dummy keeps its level, as in "Region: north". The parts of an interaction are joined by "×"
    if any of them has a label.
    """

    def relabelled(part: str) -> str:
        """Return one part of an interaction under the user's label, or as it is if it has none."""
        label = labels.get(part) or labels.get(variable_of(part))
        if label is not None:
            return str(label)
        dummy = re.fullmatch(r"(.+?)\[(?:T\.)?(.*)\]", part)  # the variable, and its level
        if dummy and relabelled(dummy[1]) != dummy[1]:
            return f"{relabelled(dummy[1])}: {dummy[2]}"
        return part

    if labels.get(term) is not None:
        return str(labels[term])
    parts = re.split(r":(?![^\[\]]*\])", term)  # a colon within a level's brackets is no split
    printed_parts = [relabelled(part) for part in parts]
    return term if parts == printed_parts else " × ".join(printed_parts)
