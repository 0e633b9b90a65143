"""Parameters that are held at the user's values, by ``fix=`` in one fit or as offsets."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real

import numpy as np

from spsel._utils.exceptions import InputError
from spsel.design.design import Design
from spsel.design.parameters import CORRELATIONS, Parameter
from spsel.design.roles import Label
from spsel.design.system import System
from spsel.formulas import parsing
from spsel.formulas.parsing import Parsed

_INSIDE = 0.999  # of a bound


def position_of(name: object, labels: Sequence[Label]) -> int:
    """Of a parameter, given as (block, term), as [block]term, or as a term that one block has.

    A coefficient comes before its namesake in the variance formula, which a fit may add by itself.
    """
    found = [j for j, (b, term) in enumerate(labels) if name in ((b, term), term, f"[{b}]{term}")]
    found = [j for j in found if labels[j][0] != "variance"] or found
    if len(found) > 1:
        options = " or ".join(repr(labels[j]) for j in found)
        raise InputError(
            f"{name!r} is in {'both' if len(found) == 2 else 'all'} equations. Write {options}; "
            f"within a hypothesis such as 'a = b', write [{labels[found[-1]][0]}]{name}."
        )
    if not found:
        known = ", ".join(dict.fromkeys(term for _, term in labels))
        raise InputError(f"There is no parameter {name!r}. The terms are: {known}.")
    return found[0]


def with_fixed(design: Design, given: object, labels: Sequence[Label]) -> Design:
    """``labels`` are those of the model's parameters."""
    if not isinstance(given, Mapping):
        raise InputError(
            f"fix must map names to values, as in fix={{'correlation': 0.3}}, not {given!r}."
        )
    system, fixed = design.system, dict(design.fixed)
    coefficients = {
        (each.name, term): Parameter((each.name, term), "coefficient", (e,))
        for e, each in enumerate(system.equations)
        for term in each.names
    }
    for name, value in given.items():
        label = labels[position_of(name, labels)]
        own = coefficients.get(label) or system.parameters.get(label)
        if own is None or own.quantity not in ("coefficient", "rho", *CORRELATIONS):
            raise InputError(
                f"fix= takes a coefficient, a rho or a correlation, and not {label[1]}."
            )
        low, high = _INSIDE * np.array(own.support)
        if isinstance(value, bool) or not isinstance(value, Real) or not np.isfinite(float(value)):
            raise InputError(f"fix= needs a finite number for {label[1]}, not {value!r}.")
        if not low <= float(value) <= high:
            raise InputError(f"{label[1]} can be fixed from {low:g} to {high:g}, not at {value}.")
        fixed[label] = own._replace(fixed=float(value))
    return replace(design, fixed=fixed)


def offsets(system: System, written: Sequence[Parsed]) -> dict[Label, Parameter]:
    """The coefficients that the equations' formulas hold at 1."""
    fixed = {}
    for e, (equation, formula) in enumerate(zip(system.equations, written, strict=True)):
        for term in filter(parsing.is_offset, formula.right):
            label = equation.name, term.factors[0].expr
            if label[1] not in equation.names:
                raise InputError(
                    f"{label[1]} must hold numbers, and not categories or the treatment alone. "
                    "Write it without offset(), and hold a coefficient with fit(fix=...)."
                )
            fixed[label] = Parameter(label, "coefficient", (e,))._replace(fixed=1.0)
    return fixed


def is_offset(design: Design, parameter: Parameter) -> bool:
    """Whether a formula holds this parameter, as against ``fix=``."""
    terms = design.system.equations[parameter.equations[0]].recipe.spec.terms
    return any(parsing.is_offset(x) and x.factors[0].expr == parameter.label[1] for x in terms)


def held(design: Design, *quantities: str) -> dict[tuple[int, ...], float]:
    """The values of those that are fixed, by their equations."""
    own = (each for each in design.fixed.values() if each.quantity in quantities)
    return {each.equations: each.fixed for each in own if each.fixed is not None}


def constants(design: Design) -> dict[Label, float]:
    """The fixed parameters, and a tau that they settle."""
    found = {label: each.fixed for label, each in design.fixed.items() if each.fixed is not None}
    for (e, _), value in held(design, "correlation").items():
        equation = design.system.equations[e]
        if value == 0 or not (equation.observation.has_scale or any(design.without_unit_effects)):
            found[equation.role.error("tau")] = value
    return found
