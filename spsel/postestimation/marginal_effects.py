"""Average marginal effects."""

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from spsel._utils.exceptions import InputError, SpecificationWarning
from spsel._utils.messages import suggestion
from spsel.design import formulas
from spsel.design.facts import ordered_index
from spsel.postestimation import programs
from spsel.postestimation.expectations import Response, Scenario, Setting, responses, stacked
from spsel.postestimation.points import Caveats, Point
from spsel.postestimation.prediction import Predictor

EFFECTS = ("direct", "spillover", "total", "within")

_CHOICE = (Response("probability", 1),)
Levels = Sequence[object] | None  # the values to compare, or None for a derivative
Variables = str | Iterable[str] | Mapping[str, Levels] | None


class Contrast(NamedTuple):
    """From one `_move` to another or, with no start, a direction to differentiate in."""

    name: str
    description: str
    start: Scenario | None
    end: Scenario
    frame: pd.DataFrame  # the data at the end


def average(
    predictor: Predictor,
    variables: Variables,
    on: str | Iterable[str] | None,
    proportional: bool,
    alpha: float,
) -> pd.DataFrame:
    design, names = predictor.design, _responses(predictor, on)
    which = tuple(predictor.responses[name] for name in names)
    shares = np.array(list(map(predictor.averaged, which))) * design.sampling.row_weight
    shares /= shares.sum(axis=1, keepdims=True)
    held = f", neighbours' {design.system.indicator} fixed" * design.system.spills
    tables, keys = [], []
    chosen = _variables(predictor, variables)
    for variable, levels in chosen.items():
        for contrast in _contrasts(predictor, variable, levels, proportional):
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
            table = _without_rounding_noise(table, len(effects)).assign(change=[x for _, x in rows])
            shown = [key[2] != "policy" or key[0] != "probability" for key, _ in rows]
            tables.append(table[shown])
            keys += [key for (key, _), is_shown in zip(rows, shown, strict=True) if is_shown]
    order = np.argsort([names.index(key[0]) for key in keys], kind="stable")
    index = ordered_index([keys[j] for j in order], ["on", "variable", "effect"])
    return pd.concat(tables).take(order).set_axis(index)


def _by_row(
    theta: Array, setting: Setting, start: Scenario | None, end: Scenario, on: tuple[Response, ...]
) -> Array:
    """(on, 3, rows): with the unit means held, for each unit alone, and for all at once."""

    def at(move: Scenario) -> Array:
        return responses(theta, setting._replace(scenario=move), on, within=True)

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
        system.spills
        and first
        and variable in first.variables
        and "probability" in predictor.responses
    ):
        return None
    if predictor.design.past.absorbing:
        return None
    moves = predictor.setting, contrast.start, contrast.end
    rise = np.reshape(
        programs.mean_of_draws(predictor.thetas, *moves, static=(_by_row, _CHOICE)), (3, -1)
    )[-1]
    frame = contrast.frame.assign(**{system.indicator: system.coded(system.state)})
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
    design, known = predictor.design, list(predictor.frame)
    timed = [name for name, shift in design.past.shifts.items() if shift.kind == "since"]
    if variables is None:
        variables = [
            name
            for name in known
            if name
            not in (design.source.unit_column, design.source.time_column, *design.controls, *timed)
        ]
    if not isinstance(variables, Mapping):
        variables = dict.fromkeys([variables] if isinstance(variables, str) else variables)
    if not variables:
        raise InputError("There is no regressor to change.")
    for name, levels in variables.items():
        if name == design.system.indicator:
            raise InputError(f"{name} is the indicator. treatment_effects() gives its effect.")
        if name not in known:
            raise InputError(
                f"The fit has no variable {name!r}. Name a column of the data, not a term of the "
                f"formula. {suggestion(name, known)}"
            )
        if levels is not None and not (isinstance(levels, tuple | list) and len(levels) == 2):
            raise InputError(f"Give {name} two values to compare, as in {{{name!r}: (0, 1)}}.")
    return dict(variables)


def _contrasts(
    predictor: Predictor, variable: str, given: Levels, proportional: bool
) -> Iterator[Contrast]:
    predictor.check_changeable(variable)
    levels = given or _levels(predictor, variable)
    if levels is None:
        yield _derivative(predictor, variable, proportional)
        return
    start = _set_to(predictor, variable, levels[0])[0]
    for level in levels[1:]:
        binary = given or list(levels) == [0, 1]
        name = variable if binary else f"{variable}[T.{level}]"
        yield Contrast(name, f"{levels[0]} to {level}", start, *_set_to(predictor, variable, level))


def _levels(predictor: Predictor, variable: str) -> Levels:
    """The values of an indicator or a category, and None for a continuous variable."""
    values = predictor.frame[variable]
    users = [formula for formula in predictor.formulas.values() if variable in formula.variables]
    # A level that only unselected rows have has no coefficient in the outcome equation.
    known = np.logical_and.reduce([user.known for user in users])
    levels = list(pd.factorize(values[known], sort=True)[1])
    factors = [factor for user in users for factor in formulas.factors(user.recipe.spec.terms)]
    if values.dtype.kind not in "if" or variable in map(formulas.categorized, factors):
        return levels
    return [0, 1] if set(values.dropna().unique()) == {0, 1} else None


def _set_to(predictor: Predictor, variable: str, level: object) -> tuple[Scenario, pd.DataFrame]:
    values = predictor.frame[variable]
    if values.dtype.kind in "bif":
        if not isinstance(level, int | float | np.number | np.bool_):
            raise InputError(f"{variable} holds numbers, so it cannot be set to {level!r}.")
        changed = pd.Series(level, values.index)
    elif level in set(values.dropna()):
        changed = pd.Series(level, values.index, dtype=values.dtype)
    else:
        raise InputError(f"{variable} is never {level!r}. {suggestion(level, values.unique())}")
    frame = predictor.frame.assign(**{variable: changed.where(values.notna())})
    return _move(predictor, predictor.checked(frame)), frame


def _derivative(predictor: Predictor, variable: str, proportional: bool) -> Contrast:
    values, caveats = predictor.frame[variable].to_numpy(dtype=float), Caveats()
    motion = {variable: values if proportional else np.ones_like(values)}
    move = _move(predictor, Point(predictor.frame, motion, caveats))
    omitted = [f"{factor}, which moves only in jumps" for factor in caveats.steps]
    omitted += [f"the jumps of {factor}" for factor in caveats.jumps]
    if omitted:
        warnings.warn(
            f"The derivative in {variable} leaves out {', and '.join(omitted)}. To include that, "
            f"compare two values: {{{variable!r}: (low, high)}}.",
            SpecificationWarning,
            stacklevel=6,
        )
    description = ("dy/dlog(x)" if proportional else "dy/dx") + " (numerical)" * caveats.numerical
    return Contrast(variable, description, None, move, predictor.frame)


def _move(predictor: Predictor, point: Point) -> Scenario:
    """Two views of other data: for each unit alone, and for all at once."""
    return stacked(predictor.scenario(point, alone=True), predictor.scenario(point))
