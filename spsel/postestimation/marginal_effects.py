"""Average marginal effects."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from spsel._utils.exceptions import InputError, SpecificationWarning, SpselWarning
from spsel._utils.messages import suggestion
from spsel.design.description import ordered_index
from spsel.formulas import parsing
from spsel.formulas.points import Caveats, Point
from spsel.io.frames import plain
from spsel.postestimation import programs
from spsel.postestimation.expectations import Response, Scenario, Setting, responses, stacked
from spsel.postestimation.prediction import Predictor

EFFECTS = ("direct", "spillover", "total", "within")

_CHOICE = (Response("probability", 1),)
Levels = Sequence[object] | None  # the values to compare, or None for a derivative
Variables = str | Iterable[str] | Mapping[str, Levels] | None


class Contrast(NamedTuple):
    """From some `Predictor.views` to others or, with no start, a direction to differentiate in."""

    name: str
    description: str
    start: Scenario | None
    end: Scenario
    frames: tuple[pd.DataFrame, ...]  # the data at any start, and at the end


def average(
    predictor: Predictor,
    variables: Variables,
    on: str | Iterable[str] | None,
    proportional: bool,
    alpha: float,
) -> pd.DataFrame:
    design, names = predictor.design, _responses(predictor, on)
    which = tuple(predictor.responses[name] for name in names)
    alerts: list[SpselWarning] = []
    shares = np.array([predictor.averaged(x, alerts) for x in which]) * design.sampling.row_weight
    shares /= shares.sum(axis=1, keepdims=True)
    held = f", neighbours' {design.system.indicator} fixed" * design.system.spills
    tables, keys = [], []
    chosen = _variables(predictor, variables)
    for variable, levels in chosen.items():
        for contrast in _contrasts(predictor, variable, levels, proportional, alerts):
            name, description, *moves, _ = contrast
            take_up = _take_up(predictor, variable, contrast)
            table = predictor.with_intervals(
                (_effects, which), alpha, *moves, take_up, shares, of=variable
            )
            effects = EFFECTS + ("policy",) * (take_up is not None)
            notes = [held] * len(EFFECTS) + [f", neighbours' {design.system.indicator} responds"]
            rows = [
                ((response, name, effect), description + note * (own.kind != "probability"))
                for response, own in zip(names, which, strict=True)
                for effect, note in zip(effects, notes, strict=False)
            ]
            table = _without_rounding_noise(table, len(effects))
            is_lost = [
                _is_lost(predictor, contrast, x, y) for x, y in zip(which, shares, strict=True)
            ]
            table.loc[np.repeat(is_lost, len(effects))] = np.nan
            table = table.assign(change=[x for _, x in rows])
            shown = [key[2] != "policy" or key[0] != "probability" for key, _ in rows]
            tables.append(table[shown])
            keys += [key for (key, _), is_shown in zip(rows, shown, strict=True) if is_shown]
    order = np.argsort([names.index(key[0]) for key in keys], kind="stable")
    index = ordered_index([keys[j] for j in order], ["on", "variable", "effect"])
    return predictor.warned(pd.concat(tables).take(order).set_axis(index), alerts)


def _is_lost(predictor: Predictor, contrast: Contrast, which: Response, shares: np.ndarray) -> bool:
    """Whether a change takes some row to levels whose fixed effects the data do not identify."""
    if contrast.start is None or not any(x.absorbed for x in predictor.formulas.values()):
        return False
    return any((shares > 0)[~predictor.known(which, frame)].any() for frame in contrast.frames)


def _by_row(
    theta: Array, setting: Setting, start: Scenario | None, end: Scenario, on: tuple[Response, ...]
) -> Array:
    """(on, 3, rows): for a row with its means held, for each unit alone, and for all at once."""

    def at(move: Scenario) -> Array:
        return responses(theta, setting._replace(scenario=move), on)

    if start is not None:
        return at(end) - at(start)
    still = jax.tree.map(lambda x, y: jnp.broadcast_to(x, y.shape), setting.scenario, end)
    return jax.jvp(at, (still,), (end,))[1]


def _effects(
    theta: Array,
    setting: Setting,
    start: Scenario | None,
    end: Scenario,
    take_up: tuple[Scenario, Scenario, Array] | None,
    shares: Array,
    on: tuple[Response, ...],
) -> Array:
    """Average effects, (on, effects). ``shares`` holds each row's weight in them, (on, rows)."""
    within, direct, total = jnp.moveaxis(_by_row(theta, setting, start, end, on), 1, 0)
    effects = [direct, total - direct, total, within]
    if take_up is not None:
        at, direction, usual = take_up
        passed_on = jax.jvp(
            lambda x: responses(theta, setting._replace(scenario=x), on), (at,), (direction,)
        )[1]
        # Other parameters change how much take-up rises, and hardly where.
        own = _by_row(theta, setting, start, end, _CHOICE)[0, -1]
        effects.append(total + passed_on[:, 0] * (own @ usual) / jnp.maximum(usual @ usual, 1e-300))
    return (jnp.stack(effects, 1) * shares[:, None]).sum(-1)


def _take_up(
    predictor: Predictor, variable: str, contrast: Contrast
) -> tuple[Scenario, Scenario, np.ndarray] | None:
    """Where neighbours' treatment matters: the changed data, and how take-up moves them."""
    system, first = predictor.design.system, predictor.formulas.get("selection")
    if not (
        system.spills and first and variable in first.reads and "probability" in predictor.responses
    ):
        return None
    if predictor.design.past.absorbing:
        return None
    moves = predictor.setting, contrast.start, contrast.end
    rise = np.reshape(
        programs.mean_of_draws(predictor.thetas, *moves, static=(_by_row, _CHOICE)), (3, -1)
    )[-1]
    frame = contrast.frames[-1].assign(**{system.indicator: system.coded(system.state)})
    direction = predictor.scenario(Point(frame, {system.indicator: rise}, Caveats()))
    return stacked(predictor.scenario(Point(frame))), stacked(direction), rise


def _without_rounding_noise(table: pd.DataFrame, count: int) -> pd.DataFrame:
    """Where nothing can spill over, total less direct is rounding error, with any p-value."""
    cells = table.to_numpy(copy=True).reshape(-1, count, table.shape[1])
    spillover, total = (cells[:, EFFECTS.index(name)] for name in ("spillover", "total"))
    size, error = np.abs(spillover[:, :2]).T
    noise = 1e-12 * np.nansum(np.abs(total[:, :2]), axis=1)
    spillover[(size <= noise) & ~(error > noise)] = [0, 0, np.nan, np.nan, 0, 0]
    return pd.DataFrame(cells.reshape(table.shape), columns=table.columns)


def _responses(predictor: Predictor, on: str | Iterable[str] | None) -> tuple[str, ...]:
    available = predictor.responses
    if on is None:
        return tuple(
            name for name, own in available.items() if own.kind in ("probability", "outcome")
        )
    # The name of an ordered response stands for all its categories.
    asked = (on,) if isinstance(on, str) else on
    found = ([x for x in available if name in (x, x.partition("[")[0])] or [name] for name in asked)
    names = tuple(dict.fromkeys(name for own in found for name in own))
    if not names or not set(names) <= set(available):
        raise InputError(f"on is {on!r}, but this fit predicts: {', '.join(available)}.")
    return names


def _variables(predictor: Predictor, variables: Variables) -> dict[str, Levels]:
    """Each variable, with the two values to compare if the user gave them."""
    design = predictor.design
    table = predictor.table
    known = [name for name in table.sources(predictor.frame) if name in table.frame]
    known = [name for name in known if name in predictor.frame or name in _regressors(predictor)]
    if variables is None:
        keys = design.source.unit_column, design.source.time_column
        variables = [name for name in _regressors(predictor) if name not in keys]
    if not isinstance(variables, Mapping):
        variables = dict.fromkeys([variables] if isinstance(variables, str) else variables)
    if not variables:
        raise InputError("There is no regressor to change.")
    for name, levels in variables.items():
        if name == design.system.indicator:
            raise InputError(f"{name} is the indicator. treatment_effects() gives its effect.")
        if name in design.controls and name not in design.past.shifts:
            raise InputError(
                f"{name} is a control that the model added. Name the variable that it is made from."
            )
        if name not in known:
            raise InputError(
                f"The fit has no variable {name!r}. Name a column of the data, not a term of the "
                f"formula. {suggestion(name, known)}"
            )
        if levels is not None and not (isinstance(levels, tuple | list) and len(levels) == 2):
            raise InputError(f"Give {name} two values to compare, as in {{{name!r}: (0, 1)}}.")
    return dict(variables)


def _regressors(predictor: Predictor) -> list[str]:
    """The table's columns behind the formulas' terms, and the lags of the left sides."""
    design = predictor.design
    names = (
        name
        for formula in predictor.formulas.values()
        for variable in formula.recipe.variables
        if variable not in formula.controls
        for name in predictor.table.regressors_behind(variable)
    )
    return [name for name in dict.fromkeys(names) if name != design.system.indicator]


def _contrasts(
    predictor: Predictor,
    variable: str,
    given: Levels,
    proportional: bool,
    alerts: list[SpselWarning],
) -> Iterator[Contrast]:
    predictor.check_changeable(variable)
    levels = given or _levels(predictor, variable)
    if levels is None:
        yield _derivative(predictor, variable, proportional, alerts)
        return
    start, at_start = _views(predictor, _set_to(predictor, variable, levels[0]), variable)
    for level in levels[1:]:
        binary = given or list(levels) == [0, 1]
        name = variable if binary else f"{variable}[T.{level}]"
        end, at_end = _views(predictor, _set_to(predictor, variable, level), variable)
        yield Contrast(name, f"{levels[0]} to {level}", start, end, (at_start, at_end))


def _levels(predictor: Predictor, variable: str) -> Levels:
    """The values of an indicator or a category, and None for a continuous variable."""
    values = predictor.table.frame[variable].take(predictor.design.source.position)
    users = [formula for formula in predictor.formulas.values() if variable in formula.reads]
    # A level that only unselected rows have has no coefficient in the outcome equation.
    known = np.logical_and.reduce([user.known for user in users])
    levels = list(pd.factorize(values[known], sort=True)[1])
    factors = [factor for user in users for factor in parsing.factors(user.recipe.spec.terms)]
    categories = {*map(parsing.categorized, factors), *(x for y in users for x in y.absorbed)}
    if values.dtype.kind not in "if" or categories & predictor.table.copies(variable):
        return levels
    return [0, 1] if set(values.dropna().unique()) == {0, 1} else None


def _set_to(predictor: Predictor, variable: str, level: object) -> Point:
    whole = predictor.table.frame
    values = whole[variable]
    if values.dtype.kind in "bif":
        if not isinstance(level, int | float | np.number | np.bool_):
            raise InputError(f"{variable} holds numbers, so it cannot be set to {level!r}.")
        changed = pd.Series(level, values.index)
    elif level in set(values.dropna()):
        changed = pd.Series(level, values.index, dtype=values.dtype)
    else:
        raise InputError(f"{variable} is never {level!r}. {suggestion(level, values.unique())}")
    changed = plain(changed.where(values.notna()))
    return Point(whole.assign(**{variable: changed}))


def _derivative(
    predictor: Predictor, variable: str, proportional: bool, alerts: list[SpselWarning]
) -> Contrast:
    whole = predictor.table.frame
    values = whole[variable].to_numpy(dtype=float)
    caveats = Caveats()
    motion = {variable: values if proportional else np.ones_like(values)}
    direction, frame = _views(predictor, Point(whole, motion, caveats), variable)
    omitted = [f"{factor}, which moves only in jumps" for factor in caveats.steps]
    omitted += [f"the jumps of {factor}" for factor in caveats.jumps]
    if omitted:
        message = (
            f"The derivative in {variable} leaves out {', and '.join(omitted)}. To include that, "
            f"compare two values: {{{variable!r}: (low, high)}}."
        )
        alerts.append(SpecificationWarning(message))
    description = ("dy/dlog(x)" if proportional else "dy/dx") + " (numerical)" * caveats.numerical
    return Contrast(variable, description, None, direction, (frame,))


def _views(predictor: Predictor, whole: Point, variable: str) -> tuple[Scenario, pd.DataFrame]:
    """Of a change in the whole table, and the frame that the formulas then read."""
    table = predictor.table
    moved = [name for name in predictor.frame if variable in table.sources([name])]

    def on_rows(in_own_row: bool) -> Point:
        point = table.changed(whole, variable, in_own_row)
        return point._replace(frame=predictor.frame.assign(**point.frame[moved]))

    point = on_rows(False)
    return predictor.views(point, point if moved == [variable] else on_rows(True)), point.frame
