"""Warnings, before a fit, about the outcome's values and whether its family suits them.

The family is the user's option ``family``: the way in which a normal latent value is recorded, such
as binary or censored. `Built` holds a new design with the formulas, data and options that it came
from. ``name`` is the outcome as its formula writes it.
"""

from collections.abc import Iterator

import numpy as np

from spsel._utils.exceptions import SpecificationWarning, SpselWarning
from spsel._utils.messages import counted
from spsel.builder import left_sides
from spsel.builder.build import Built
from spsel.checks.variables import inspect
from spsel.design.system import System
from spsel.families import Censored

_MASS = 0.1  # the share of the rows at one end that suggests censoring
_FEWEST_PILED = 10  # and the number of rows that it takes
_FEW_VALUES = 7  # an outcome with no more whole values than this is probably ordered, or a count


def about_outcome(built: Built) -> list[SpselWarning]:
    """Return the warnings about the outcome's family, and then those about doubtful values.

    A doubtful value is one that may be a code for missing, such as -99, or a misspelt label.
    """
    system = built.design.system
    if not system.outcomes:
        return []
    left = built.formulas.outcomes[0].left
    recorded = left_sides.recorded_variables(left, built.stored, system.observed)
    about_codes = inspect(recorded, [left], left=True)

    alerts: list[SpselWarning] = []
    # A code for missing piles up at one end too, and must not be taken for a censoring limit.
    if built.family is None and system.is_linear and not about_codes:
        alerts += _other_family(system.response[system.observed], left.expr)
    if isinstance(built.family, Censored):
        alerts += _unreached_limits(system, built.family, left.expr)
    return alerts + about_codes


def _other_family(values: np.ndarray, name: str) -> Iterator[SpselWarning]:
    """Yield a warning if an outcome that was given no family is plainly not normal.

    That is so if its observed ``values`` are only two, or a few whole numbers, or pile up at their
    minimum or maximum.
    """
    distinct, counts = np.unique(values, return_counts=True)
    is_whole = not (distinct % 1).any()
    counts_at_ends = counts[[0, -1]]
    shares = counts_at_ends / len(values)
    piled = (shares > _MASS) & (counts_at_ends >= _FEWEST_PILED)

    if len(distinct) == 2:
        fault = f"only two values, {distinct[0]:g} and {distinct[1]:g}"
        family = "'probit'"
    elif is_whole and len(distinct) <= min(_FEW_VALUES, len(values) // 5):
        fault = f"only {len(distinct)} whole values"
        family = "'ordered'"
        if distinct[0] >= 0:
            family += " or, if they are counts, 'poisson'"
    elif piled.any():
        end, limit, extreme = (0, "lower", "minimum") if piled[0] else (-1, "upper", "maximum")
        fault = f"{shares[end]:.0%} of its values at its {extreme}, {distinct[end]:g}"
        family = f"spsel.Censored({limit}={distinct[end]:.9g})"
        if is_whole and distinct[end] == 0:
            family += " or, if it is a count, 'poisson'"
    else:
        return
    yield SpecificationWarning(
        f"The outcome {name} has {fault}, but the model takes its errors to be normal. Build it "
        f"with family={family}, or with family='gaussian' to keep the linear approximation."
    )


def _unreached_limits(system: System, family: Censored, name: str) -> Iterator[SpselWarning]:
    """Yield a warning for each censoring limit that no row reaches.

    If the other limit is reached, the warning comes only where the outcome piles up short of this
    one.
    """
    values = system.response[system.observed]
    open_ends = np.hstack([outcome.observation.open_ends() for outcome in system.outcomes])
    is_reached = np.array([rows.any() for rows in open_ends])
    extremes = values.min(), values.max()
    for side, reached, extreme in zip(("lower", "upper"), is_reached, extremes, strict=True):
        count = int((values == extreme).sum())
        is_piled = count >= _FEWEST_PILED and count > _MASS * len(values)
        if getattr(family, side) is None or reached or (is_reached.any() and not is_piled):
            continue
        yield SpecificationWarning(
            f"No row of {name} reaches its {side} limit, {getattr(family, side)!r}, so nothing is "
            f"censored there. It ends at {extreme:.9g}, in {counted(count, 'row')}. Give the limit "
            f"on the scale of {name}, as in Censored({side}={extreme:.9g}), or leave it out."
        )
