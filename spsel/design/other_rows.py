"""A fitted design without a network, laid over any rows that the user wants predicted."""

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from spsel._utils.exceptions import InputError
from spsel.design import columns, formulas
from spsel.design.design import Design
from spsel.design.rebuild import POSITION, align, check_levels, states_in, variables_on
from spsel.design.rows import identify
from spsel.design.system import Equation
from spsel.io.frames import check_finite, column_names
from spsel.weights.ids import locate


class OtherRows(NamedTuple):
    design: Design  # its positions are in the user's table, and -1 for rows that only enter means
    has_state: np.ndarray  # (rows,) bool: whether the indicator is known
    shown: np.ndarray  # the positions that get a row of predictions, if only of NaN


def other_rows(
    design: Design, data: pd.DataFrame, blocks: Collection[str], variables: list[str]
) -> OtherRows:
    """For the equations in ``blocks``, which read these ``variables``."""
    data = data.assign(**{POSITION: np.arange(len(data))})
    fitted = _as_fitted(design, data)
    data = data if fitted is None else fitted
    extra = getattr(getattr(design.system.last.observation, "option", None), "columns", [])
    extra += [
        name
        for e in design.system.equations
        if e.name in blocks
        for x in e.effects.groupings
        for name in x.columns
    ]
    variables = [*variables, *extra]
    frame, position = columns.gather(data, variables), data[POSITION].to_numpy()
    shown, state = np.sort(position), np.full(len(data), np.nan)
    if fitted is not None:
        state = 1.0 * design.system.state
    if design.system.kind in ("treatment", "switching") and _is_by_row(design):
        given = states_in(design, data)
        state = state if given is None else given

    usable, unit = np.ones(len(data), bool), np.arange(len(data))
    if "selection" in blocks:
        usable = _complete(design.system.selection, frame)
    labels, others = data.index, np.zeros(0, int)
    if any(e.means.shape[1] for e in design.system.equations if e.name in blocks):
        unit, others = _units(design, data)
        usable &= unit >= 0
    frame = frame[usable]
    all_units = np.append(unit[usable], design.index.unit[others])
    if len(others):
        frame = pd.concat([frame, columns.gather(design.source.data.take(others), variables)])
    frame = frame.reset_index(drop=True)
    state = np.append(state[usable], design.system.state[others])

    def moved_to(e: Equation) -> Equation:
        if e.name not in blocks or not len(frame):
            return e
        effects = e.effects.on(frame)
        known = _known(design, e, frame, labels[usable]) & effects.known
        means = np.zeros((len(frame), e.means.shape[1]))  # its own are made anew from the frame
        if e.recipe.borrowed:
            means[:, len(e.recipe.mean_of) :] = _borrowed_means(design, e, data, unit)[all_units]
        return replace(e, known=known, unplaced=~effects.known, effects=effects, means=means)

    selection, *outcomes = map(moved_to, (design.system.selection, *design.system.outcomes))
    at_risk = np.ones(len(state), bool)
    if fitted is not None:
        at_risk[: usable.sum()] = selection.seen[usable]
    own = replace(selection.observation, value=np.nan_to_num(state), seen=at_risk)
    selection = replace(selection, observation=own)
    position = np.append(position[usable], np.full(len(others), -1))
    moved = replace(
        design,
        system=replace(design.system, selection=selection, outcomes=tuple(outcomes)),
        index=replace(design.index, unit=np.unique(all_units, return_inverse=True)[1]),
        source=design.source._replace(data=frame, position=position),
    )
    return OtherRows(moved, ~np.isnan(state), shown)


def _borrowed_means(
    design: Design, equation: Equation, data: pd.DataFrame, unit: np.ndarray
) -> np.ndarray:
    """For each code in ``unit``, the means of other equations' regressors.

    A fitted unit keeps its own. A new unit's come from its rows, or are the fitted rows' average
    where these do not tell them.
    """
    fitted = equation.means[:, equation.mean_sources < 0]
    by_unit = np.tile(fitted.mean(axis=0), (max(unit.max() + 1, design.index.n_units), 1))
    by_unit[design.index.unit] = fitted
    is_new = unit >= design.index.n_units
    if not is_new.any():
        return by_unit
    for j, (spec, place) in enumerate(equation.recipe.borrowed):
        needed = columns.present(design.source.data, formulas.factors(spec.terms))
        if not set(needed) <= set(column_names(data)):
            continue
        values = columns.evaluate(spec, columns.gather(data[is_new], needed))[0][:, place]
        known = np.isfinite(values)
        means = pd.Series(values[known]).groupby(unit[is_new][known]).mean()
        by_unit[means.index, j] = means
    return by_unit


def _as_fitted(design: Design, data: pd.DataFrame) -> pd.DataFrame | None:
    """The fitted rows, if this is the fitted table. Another may well have the same index."""
    if len(data) not in (design.index.n_rows, design.index.n_rows + design.source.n_dropped):
        return None
    try:
        aligned = align(design, data)
    except InputError:
        return None
    shared = aligned.columns.drop_duplicates(keep=False).intersection(design.source.data.columns)
    unchanged = [name for name in shared if aligned[name].equals(design.source.data[name])]
    varying = (aligned[name].astype(str).nunique() > 1 for name in unchanged)
    return aligned if design.source.unit_column is not None or any(varying) else None


def _is_by_row(design: Design) -> bool:
    """Whether a row's indicator ignores the other rows, as ``I(x > x.median())`` does not."""
    rows = design.system.selected
    return bool(np.all(states_in(design, design.source.data[rows]) == design.system.state[rows]))


def _complete(equation: Equation, frame: pd.DataFrame) -> np.ndarray:
    factors = formulas.factors(equation.recipe.spec.terms)
    return ~columns.any_of(columns.absent(frame, factors), len(frame))


def _units(design: Design, data: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Each row's unit, or -1; and those units' fitted rows in the periods that the data lack."""
    try:
        given, _ = identify(data, design.source.unit_column, design.source.time_column)
    except InputError as error:
        raise InputError(f"The unit means need each row's unit and period. {error}") from None
    fitted, _ = identify(design.source.data, design.source.unit_column, design.source.time_column)
    old = locate(given.units, fitted.units)
    codes = np.where(old < 0, design.index.n_units + np.arange(len(old)), old)[given.unit]
    period = locate(given.periods, fitted.periods)[given.period]
    unit = np.full(len(data), -1)
    unit[given.position] = codes
    width = len(fitted.periods)
    replaced = np.isin(fitted.unit * width + fitted.period, (codes * width + period)[period >= 0])
    return unit, fitted.position[np.isin(fitted.unit, codes) & ~replaced]


def _known(design: Design, equation: Equation, frame: pd.DataFrame, labels: pd.Index) -> np.ndarray:
    """The rows that have all columns. Only a gap of a kind that the fit allowed is no error."""

    def evaluate(rows: pd.DataFrame) -> tuple[np.ndarray, columns.Levels]:
        return columns.evaluate(spec, variables_on(design, equation, rows, 0.0, 0.0))

    spec = equation.recipe.spec
    matrix, unseen = evaluate(frame)
    if unseen:
        met = evaluate(design.source.data)[1]  # in rows without this outcome
        check_levels({k: [x for x in new if x not in met.get(k, [])] for k, new in unseen.items()})
    if equation.known.all():
        complete = _complete(equation, frame)[: len(labels)]
        check_finite(matrix[: len(labels)][complete], spec.column_names, labels[complete])
    return np.asarray(np.isfinite(matrix).all(axis=1))
