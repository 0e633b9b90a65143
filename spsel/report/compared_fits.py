"""What a table or a figure of several results takes, and the names that it prints."""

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

Fits = Mapping[Any, Any] | Iterable[Any]
Names = Mapping[str, str | None]


class Controls(NamedTuple):
    """What an equation holds fixed, and a table does not show."""

    effects: tuple[str, ...] = ()
    categories: tuple[str, ...] = ()
    others: bool = False


class Lone(NamedTuple):
    """An estimate of one effect that stands beside fits, and is not one."""

    method: str
    label: Label
    values: tuple[float, ...]  # the estimate, or two bounds
    errors: tuple[float, ...]
    limits: tuple[float, ...]
    alpha: float
    description: str  # which the limits follow
    statistics: dict[str, str]  # by the name of their row
    controls: Controls = Controls()
    p_value: float = math.nan  # of the test that the limits invert


def named(results: Fits, alpha: float = 0.05) -> dict[str, Fit | Lone]:
    if isinstance(results, Mapping):
        names, fits = [str(name) for name in results], [_read(x, alpha) for x in results.values()]
    else:
        several = isinstance(results, Iterable) and not isinstance(results, pd.Series)
        fits = [_read(x, alpha) for x in (results if several else [results])]
        names = [fit.method for fit in fits]
    if not any(isinstance(fit, Fit) for fit in fits):
        raise InputError(
            "Give a list of fitted results, or a mapping from names to results. At least one must "
            "come from fit()."
        )
    if max(Counter(names).values()) > 1:
        names = [f"({j}) {name}" for j, name in enumerate(names, 1)]
    return dict(zip(names, fits, strict=True))


def _read(result: object, alpha: float) -> Fit | Lone:
    if isinstance(result, Fit):
        return result
    if hasattr(type(result), "_lone"):
        found: Lone = result._lone(alpha)  # type: ignore[attr-defined]
        return found
    # Arithmetic on a Series keeps its attrs, which then describe other numbers.
    if isinstance(result, pd.Series) and isinstance(lone := result.attrs.get("lone"), Lone):
        own = pd.Series([*lone.values, *lone.errors, *lone.limits])
        if own.equals(result.reset_index(drop=True)):
            return lone
    raise InputError(
        "Give a list of fitted results, or a mapping from names to results. Each must be just as "
        f"fit(), instrumental() or lee_bounds() returned it, and this {type(result).__name__} "
        "is not."
    )


def controls(fit: Fit, block: str, shown: Iterable[Label] = ()) -> Controls:
    """Of one equation, given the parameters that have rows."""
    equation, visible = fit._facts.equations[block], {term for own, term in shown if own == block}
    categories = {x: own for x, own in equation.terms.items() if all("[T." in y for y in own)}
    rest = set(equation.names).difference(visible, equation.means, *categories.values())
    return Controls(
        tuple(each.name for each in equation.effects),
        tuple(term for term, own in categories.items() if visible.isdisjoint(own)),
        bool(rest - {"Intercept", ROW_SUM, fit._facts.indicator}),
    )


def variable_of(term: str) -> str:
    """``x`` for ``C(x)``."""
    return found[1] if (found := re.fullmatch(r"C\((\w+)(?:,.*)?\)", term)) else term


def printed(term: str, labels: Names) -> str:
    """The user's name for a term, or for its variables. A dummy keeps its level."""

    def own(part: str) -> str:
        if (label := labels.get(part) or labels.get(variable_of(part))) is not None:
            return str(label)
        dummy = re.fullmatch(r"(.+?)\[(?:T\.)?(.*)\]", part)
        return f"{own(dummy[1])}: {dummy[2]}" if dummy and own(dummy[1]) != dummy[1] else part

    if labels.get(term) is not None:
        return str(labels[term])
    parts = re.split(r":(?![^\[\]]*\])", term)
    return term if parts == [*map(own, parts)] else " × ".join(map(own, parts))
