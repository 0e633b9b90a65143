"""Warnings, before a fit, about the order of the periods and about what rests on it.

A tick is a period's place in time, and a row's state is its indicator, coded from 0. A treatment
that is kept for good is absorbing, and a unit adopts it in its first treated period.

Ticks are whole numbers, one for each period, and are None if the periods have no known order. A
"factor" is a formula's smallest expression, such as ``x`` or ``x.cumsum()``. `Built` holds a new
design with the formulas and data that it came from.
"""

import ast
import re
from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor

from spsel._utils.exceptions import SpecificationWarning, SpselWarning
from spsel.builder.build import Built
from spsel.formulas import foreign_spellings, parsing
from spsel.io.frames import column
from spsel.panel import periods
from spsel.panel.timeline import Timeline

_FEWEST_ADOPTIONS = 10  # so many without one reversal are no chance
_WINDOW_BY_GROUP = re.compile(r"groupby\([^)]*\)\.(rolling|expanding|ewm)")


def about_time(built: Built) -> list[SpselWarning]:
    """Return the warnings about the periods, terms that read other rows, and adoptions.

    The order of the periods is doubted if only the alphabet gives it, or if the errors are AR(1)
    and the labels may mislead. A model of the ``kind`` "sample" is one of sample selection, so it
    has no treatment to adopt. ``built.keep`` marks the table's rows that the design has, and
    ``built.written`` holds the formulas' factors as the user wrote them.
    """
    design = built.design
    system = design.system
    source = design.source
    index = design.index
    ticks = index.ticks
    assert source.table is not None

    alerts: list[SpselWarning] = []
    if index.is_panel:
        dtype = column(source.table, source.time_column).dtype
        alerts += periods.alphabetical(index.period_ids, dtype)
    in_order = not index.is_panel or (ticks is not None and (np.diff(ticks) > 0).all())
    is_whole = bool(in_order and built.keep.all())
    alerts += _running(built.written, source.unit_column, index.is_panel, is_whole)
    if ticks is None:
        return alerts

    if design.errors is not None and design.errors.serial:
        alerts += periods.doubt_clock(ticks, index.period_ids)
    if system.kind != "sample" and len(system.levels) == 2 and not design.past.absorbing:
        line = Timeline(index.unit, ticks[index.period])
        alerts += _never_reversed(line, built.sample.state, system.indicator)
    if any(shift.rule.is_event_time for shift in design.past.shifts.values()):
        alerts += _undated_adoptions(ticks, index.period_ids)
    return alerts


def _running(
    factors: list[Factor], unit: Hashable, is_panel: bool, is_whole: bool
) -> Iterator[SpselWarning]:
    """Yield a warning for each factor that reads other rows, and may read the wrong ones.

    ``unit`` is the name of the id column. ``is_whole`` says that no row was dropped and that the
    periods sort by time, in which case a computation that is grouped by unit is sound, unless it
    is a rolling, expanding or exponential window. A rank is sound in a cross-section, or if it is
    grouped by anything.
    """
    for factor in factors:
        nodes = ast.walk(parsing.tree_of(factor))
        names = {foreign_spellings.called(node) for node in nodes}.intersection(
            [*foreign_spellings.RUNNING, *foreign_spellings.SHIFTS]
        )
        code = factor.expr.replace("`", "")
        if names == {"rank"}:
            is_sound = not is_panel or ".groupby(" in code
        else:
            by_unit = f".groupby({unit})" in code and not _WINDOW_BY_GROUP.search(code)
            is_sound = not names or (by_unit and is_whole)
        if not is_sound:
            yield SpecificationWarning(
                f"{factor.expr} takes values from other rows. A formula sees the complete rows of "
                "all units and periods, in an order that need not be yours, so it may run across "
                f"units or skip rows. {foreign_spellings.WITHIN_UNITS}"
            )


def _never_reversed(line: Timeline, state: np.ndarray, indicator: str) -> Iterator[SpselWarning]:
    """Yield a warning if a treatment often switches on and never off, as an absorbing one does.

    ``line`` finds each row's predecessor within its unit, and ``indicator`` is the treatment's
    name.
    """
    before = line.rows_at(line.tick - 1)
    change = (state - state[before])[before >= 0]
    if (change > 0).sum() >= _FEWEST_ADOPTIONS and not (change < 0).any():
        yield SpecificationWarning(
            f"{indicator} switches on {(change > 0).sum():,} times and never off. If a unit keeps "
            "it for good, the later rows are no choices, and treating them as such biases the "
            "correction. Build the model with absorbing=True."
        )


def _undated_adoptions(ticks: np.ndarray, labels: pd.Index) -> Iterator[SpselWarning]:
    """Yield a warning if the whole panel skips a period, in which a unit may have adopted.

    That misleads ``since()``, which counts the periods since adoption. ``labels`` holds the
    periods' names, in the order of their ``ticks``.
    """
    order = np.argsort(ticks)
    skips = np.flatnonzero(np.diff(ticks[order]) > 1)
    if len(skips):
        first_skip = skips[0]
        before, after = labels[order[first_skip : first_skip + 2]]
        yield SpecificationWarning(
            f"No unit has a row between the periods {before} and {after}, so since() dates every "
            f"adoption in that gap to {after}. To count in waves, number them: "
            "data[time].rank(method='dense')."
        )
