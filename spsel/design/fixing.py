"""Parameters that are held at the user's values, by ``fix=`` in one fit or as offsets.

A parameter's label is its pair (block, term) in ``params``. The index ``e`` is an equation's
position in the system, where selection is 0.

A block is an equation's name or a heading such as "error". A `Parameter` has a ``quantity`` that
says what it is, such as "rho" for a spatial coefficient, the positions of the one or two
``equations`` that it belongs to, and its ``fixed`` value or None. An offset is a term
``offset(x)``, whose coefficient is 1.
"""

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

_INSIDE = 0.999  # a fixed value may go this share of the way to a bound of its range


def position_of(name: object, labels: Sequence[Label]) -> int:
    """Return the position among ``labels`` of the parameter that the user has named.

    The name is a pair (block, term), the text ``[block]term``, or a term that only one block has.
    A coefficient comes before its namesake in the variance formula, which a fit may add by itself.
    """
    matches = [
        j
        for j, (block, term) in enumerate(labels)
        if name in ((block, term), term, f"[{block}]{term}")
    ]
    matches = [j for j in matches if labels[j][0] != "variance"] or matches
    if len(matches) > 1:
        options = " or ".join(repr(labels[j]) for j in matches)
        last_block = labels[matches[-1]][0]
        raise InputError(
            f"{name!r} is in {'both' if len(matches) == 2 else 'all'} equations. Write {options}; "
            f"within a hypothesis such as 'a = b', write [{last_block}]{name}."
        )
    if not matches:
        known = ", ".join(dict.fromkeys(term for _, term in labels))
        raise InputError(f"There is no parameter {name!r}. The terms are: {known}.")
    return matches[0]


def with_fixed(design: Design, fix: object, labels: Sequence[Label]) -> Design:
    """Return the design with the parameters in the user's mapping ``fix`` held at their values.

    ``labels`` are those of the model's parameters.
    """
    if not isinstance(fix, Mapping):
        raise InputError(
            f"fix must map names to values, as in fix={{'correlation': 0.3}}, not {fix!r}."
        )
    system = design.system
    fixed = dict(design.fixed)
    coefficients = {
        (equation.name, term): Parameter((equation.name, term), "coefficient", (e,))
        for e, equation in enumerate(system.equations)
        for term in equation.names
    }

    for name, value in fix.items():
        label = labels[position_of(name, labels)]
        parameter = coefficients.get(label) or system.parameters.get(label)
        if parameter is None or parameter.quantity not in ("coefficient", "rho", *CORRELATIONS):
            raise InputError(
                f"fix= takes a coefficient, a rho or a correlation, and not {label[1]}."
            )
        low, high = _INSIDE * np.array(parameter.support)
        if isinstance(value, bool) or not isinstance(value, Real) or not np.isfinite(float(value)):
            raise InputError(f"fix= needs a finite number for {label[1]}, not {value!r}.")
        if not low <= float(value) <= high:
            raise InputError(f"{label[1]} can be fixed from {low:g} to {high:g}, not at {value}.")
        fixed[label] = parameter._replace(fixed=float(value))
    return replace(design, fixed=fixed)


def offsets(system: System, written: Sequence[Parsed]) -> dict[Label, Parameter]:
    """Return the coefficients that ``offset()`` holds at 1, given each equation's formula."""
    fixed = {}
    for e, (equation, formula) in enumerate(zip(system.equations, written, strict=True)):
        for term in filter(parsing.is_offset, formula.right):
            name = term.factors[0].expr
            label = equation.name, name
            if name not in equation.names:
                raise InputError(
                    f"{name} must hold numbers, and not categories or the treatment alone. "
                    "Write it without offset(), and hold a coefficient with fit(fix=...)."
                )
            fixed[label] = Parameter(label, "coefficient", (e,))._replace(fixed=1.0)
    return fixed


def is_offset(design: Design, parameter: Parameter) -> bool:
    """Return whether a formula's ``offset()`` holds this parameter, as against ``fix=``."""
    terms = design.system.equations[parameter.equations[0]].recipe.spec.terms
    return any(
        parsing.is_offset(term) and term.factors[0].expr == parameter.label[1] for term in terms
    )


def held(design: Design, *quantities: str) -> dict[tuple[int, ...], float]:
    """Return the values of the fixed parameters of these quantities, by their ``equations``."""
    matching = (
        parameter for parameter in design.fixed.values() if parameter.quantity in quantities
    )
    return {
        parameter.equations: parameter.fixed
        for parameter in matching
        if parameter.fixed is not None
    }


def constants(design: Design) -> dict[Label, float]:
    """Return the values of the fixed parameters, and of any tau that a fixed correlation settles.

    They are keyed by label. tau is the covariance of an outcome's error with selection's, and
    equals their correlation if that is 0. It also does if the outcome is binary or ordered, so that
    its variance is 1, and no fixed effects have replaced a panel's random unit effects.
    """
    values = {
        label: parameter.fixed
        for label, parameter in design.fixed.items()
        if parameter.fixed is not None
    }
    for (e, _), value in held(design, "correlation").items():
        equation = design.system.equations[e]
        if value == 0 or not (equation.observation.has_scale or any(design.without_unit_effects)):
            values[equation.role.error("tau")] = value
    return values
