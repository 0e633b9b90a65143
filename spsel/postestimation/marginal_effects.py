"""Average marginal effects of regressors on a fit's responses, such as the outcome.

A variable either moves from one value to another, or is differentiated in. Each such contrast has
these effects on a row, which are then averaged over the rows:

- direct: its unit alone changes, in all its periods;
- total: all units change;
- spillover: the total less the direct effect;
- within: the row alone changes, and its unit's and group's means are held;
- policy: the total, when the neighbours' take-up of a treatment that spills over also responds.

``theta`` and the `Setting` are the parameters and the data as `expectations` takes them.

A *motion* says how fast each variable moves in each row, for a derivative.

A *response* is one thing that the fit predicts, such as the probability of selection. A `Predictor`
joins a fit to its data. A *scenario* holds all the equations' regressors in one or more *views*,
which are versions of the data. A change has three views: one row changes with its means held, one
unit changes, and all units change. The *indicator* is the left side of selection. *Take-up* is the
probability of choosing the treatment, which *spills over* if the neighbours' treatment is in the
outcome, and is *absorbing* if a unit never leaves it. A *control* is a column that the model added,
such as a group mean.
"""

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
from spsel.formulas.points import Caveats, FormulaInputs
from spsel.io.frames import plain
from spsel.postestimation import programs
from spsel.postestimation.expectations import Response, Scenario, Setting, responses, stacked
from spsel.postestimation.prediction import Predictor

EFFECTS = ("direct", "spillover", "total", "within")

_CHOICE = (Response("probability", 1),)  # the probability of taking up the treatment
ComparedValues = Sequence[object] | None  # the values to compare, or None for a derivative
Variables = str | Iterable[str] | Mapping[str, ComparedValues] | None


class Contrast(NamedTuple):
    """One change in a variable, as the three `Predictor.views` of its start and of its end."""

    name: str  # the variable's, with the level for a category
    description: str  # such as "0 to 1" or "dy/dx"
    start: Scenario | None  # None for a derivative
    end: Scenario  # for a derivative, the direction to differentiate in
    frames: tuple[pd.DataFrame, ...]  # the data at any start, and at the end


def average(
    predictor: Predictor,
    variables: Variables,
    on: str | Iterable[str] | None,
    proportional: bool,
    alpha: float,
) -> pd.DataFrame:
    """Return the table of average marginal effects, indexed by response, variable and effect.

    The arguments are those of `Results.marginal_effects`. ``on`` names the responses, and
    ``proportional`` takes derivatives in the logarithm of a variable.
    """
    names = _responses(predictor, on)
    alerts: list[SpselWarning] = []
    averaged = [predictor.averaged(predictor.responses[name], alerts) for name in names]
    shares = np.array(averaged) * predictor.design.sampling.row_weight
    shares /= shares.sum(axis=1, keepdims=True)

    tables = []
    keys: list[tuple[str, str, str]] = []
    for variable, levels in _variables(predictor, variables).items():
        for contrast in _contrasts(predictor, variable, levels, proportional, alerts):
            table, table_keys = _table_of(predictor, variable, contrast, names, shares, alpha)
            tables.append(table)
            keys += table_keys

    order = np.argsort([names.index(response) for response, _, _ in keys], kind="stable")
    index = ordered_index([keys[j] for j in order], ["on", "variable", "effect"])
    return predictor.warned(pd.concat(tables).take(order).set_axis(index), alerts)


def _table_of(
    predictor: Predictor,
    variable: str,
    contrast: Contrast,
    names: tuple[str, ...],
    shares: np.ndarray,
    alpha: float,
) -> tuple[pd.DataFrame, list[tuple[str, str, str]]]:
    """Return one contrast's effects on the responses ``names``, and the key of each row.

    A key is the response, the contrast's name and the effect. ``shares`` holds each row's weight in
    the averages, (responses, rows).
    """
    system = predictor.design.system
    on = tuple(predictor.responses[name] for name in names)
    take_up = neighbours_take_up(predictor, variable, contrast)
    table = predictor.with_intervals(
        (average_effects, on), alpha, contrast.start, contrast.end, take_up, shares, of=[variable]
    )
    effects = EFFECTS if take_up is None else (*EFFECTS, "policy")
    table = _without_rounding_noise(table, len(effects))
    is_lost = [
        _is_lost(predictor, contrast, response, weights)
        for response, weights in zip(on, shares, strict=True)
    ]
    table.loc[np.repeat(is_lost, len(effects))] = np.nan

    keys = []
    changes = []
    for name, response in zip(names, on, strict=True):
        for effect in effects:
            change = contrast.description
            if system.spills and response.kind != "probability":
                neighbours = "responds" if effect == "policy" else "fixed"
                change += f", neighbours' {system.indicator} {neighbours}"
            keys.append((name, contrast.name, effect))
            changes.append(change)

    # Take-up has no policy effect beside its total one.
    shown = [effect != "policy" or name != "probability" for name, _, effect in keys]
    shown_keys = [key for key, is_shown in zip(keys, shown, strict=True) if is_shown]
    return table.assign(change=changes)[shown], shown_keys


def _is_lost(predictor: Predictor, contrast: Contrast, which: Response, shares: np.ndarray) -> bool:
    """Return whether a contrast takes an averaged row to fixed effects that are not identified.

    ``which`` is the response, and the averaged rows are those with positive ``shares``. An example
    is a change to a level for which the fit has no effect. A derivative is never lost.
    """
    has_fixed_effects = any(formula.absorbed for formula in predictor.formulas.values())
    if contrast.start is None or not has_fixed_effects:
        return False
    return any((shares > 0)[~predictor.known(which, frame)].any() for frame in contrast.frames)


def _by_row(
    theta: Array, setting: Setting, start: Scenario | None, end: Scenario, on: tuple[Response, ...]
) -> Array:
    """Return each row's effects of a `Contrast` on some responses, (responses, 3, rows).

    The three are for a row with its means held, for each unit alone, and for all units at once.
    """

    def predicted(scenario: Scenario) -> Array:
        """Return the responses under these regressors, (responses, views, rows)."""
        return responses(theta, setting._replace(scenario=scenario), on)

    if start is not None:
        return predicted(end) - predicted(start)
    at_rest = jax.tree.map(
        lambda values, direction: jnp.broadcast_to(values, direction.shape), setting.scenario, end
    )
    return jax.jvp(predicted, (at_rest,), (end,))[1]


def average_effects(
    theta: Array,
    setting: Setting,
    start: Scenario | None,
    end: Scenario,
    take_up: tuple[Scenario, Scenario, Array] | None,
    shares: Array,
    on: tuple[Response, ...],
) -> Array:
    """Return a contrast's average effects, (responses, effects), in the order of `EFFECTS`.

    The policy effect follows if there is a ``take_up``, as `neighbours_take_up` gives it.
    ``shares`` holds each row's weight in the averages, (responses, rows).
    """
    within, direct, total = jnp.moveaxis(_by_row(theta, setting, start, end, on), 1, 0)
    effects = [direct, total - direct, total, within]
    if take_up is not None:
        changed, direction, mean_rise = take_up

        def predicted(scenario: Scenario) -> Array:
            """Return the responses under these regressors, (responses, views, rows)."""
            return responses(theta, setting._replace(scenario=scenario), on)

        passed_on = jax.jvp(predicted, (changed,), (direction,))[1]
        # Other parameters change how much take-up rises, and hardly where. So the mean rise is
        # rescaled by the projection on it of the rise at this theta.
        rise = _by_row(theta, setting, start, end, _CHOICE)[0, -1]
        squared_length = jnp.maximum(mean_rise @ mean_rise, 1e-300)
        effects.append(total + passed_on[:, 0] * (rise @ mean_rise) / squared_length)
    return (jnp.stack(effects, 1) * shares[:, None]).sum(-1)


def neighbours_take_up(
    predictor: Predictor, variable: str, contrast: Contrast
) -> tuple[Scenario, Scenario, np.ndarray] | None:
    """Return what a policy effect needs, or None if the contrast has no such effect.

    It has one if the variable moves a binary treatment that spills over and is not absorbing. The
    three parts are the regressors at the contrast's end; the direction in which the rise in take-up
    moves them; and that rise in each row's probability, (rows,), averaged over the draws.
    """
    system = predictor.design.system
    selection = predictor.formulas.get("selection")
    if not (system.spills and selection and variable in selection.reads):
        return None
    if "probability" not in predictor.responses or predictor.design.past.absorbing:
        return None

    rise = rise_in_take_up(predictor, contrast)
    frame = contrast.frames[-1].assign(**{system.indicator: system.coded(system.state)})
    direction = predictor.scenario(FormulaInputs(frame, {system.indicator: rise}, Caveats()))
    return stacked(predictor.scenario(FormulaInputs(frame))), stacked(direction), rise


def rise_in_take_up(predictor: Predictor, contrast: Contrast) -> np.ndarray:
    """Return the rise in each row's probability of treatment if all units change, (rows,)."""
    arrays = predictor.setting, contrast.start, contrast.end
    flat = programs.mean_of_draws(predictor.thetas, *arrays, static=(_by_row, _CHOICE))
    return np.reshape(flat, (3, -1))[-1]


def _without_rounding_noise(table: pd.DataFrame, n_effects: int) -> pd.DataFrame:
    """Return the table with each spillover that is only rounding error set to 0, with no test.

    Where nothing can spill over, total less direct is such an error, and could have any p-value.
    The table has ``n_effects`` rows for each response, and the columns of `intervals.COLUMNS`.
    """
    cells = table.to_numpy(copy=True).reshape(-1, n_effects, table.shape[1])
    spillover = cells[:, EFFECTS.index("spillover")]
    total = cells[:, EFFECTS.index("total")]
    estimate_and_error = slice(2)
    size, error = np.abs(spillover[:, estimate_and_error]).T
    noise = 1e-12 * np.nansum(np.abs(total[:, estimate_and_error]), axis=1)
    spillover[(size <= noise) & ~(error > noise)] = [0, 0, np.nan, np.nan, 0, 0]
    return pd.DataFrame(cells.reshape(table.shape), columns=table.columns)


def _responses(predictor: Predictor, on: str | Iterable[str] | None) -> tuple[str, ...]:
    """Return the names of the responses asked for: by default the probabilities and the outcome."""
    available = predictor.responses
    if on is None:
        return tuple(
            name
            for name, response in available.items()
            if response.kind in ("probability", "outcome")
        )

    def matching(asked: str) -> list[str]:
        """Return the responses that a name stands for, or the name itself if there are none."""
        # The name of an ordered response stands for all its categories.
        return [name for name in available if asked in (name, name.partition("[")[0])] or [asked]

    all_asked = (on,) if isinstance(on, str) else on
    names = tuple(dict.fromkeys(name for asked in all_asked for name in matching(asked)))
    if not names or not set(names) <= set(available):
        raise InputError(f"on is {on!r}, but this fit predicts: {', '.join(available)}.")
    return names


def _variables(predictor: Predictor, variables: Variables) -> dict[str, ComparedValues]:
    """Check the variables to change, and return each with its two values to compare, or None.

    By default they are all the regressors but the ids of the unit and the period.
    """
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
    """Return the table's columns behind the formulas' terms, and the lags of the left sides.

    The indicator and the controls that the model added are left out.
    """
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
    asked: ComparedValues,
    proportional: bool,
    alerts: list[SpselWarning],
) -> Iterator[Contrast]:
    """Yield a variable's contrasts: its derivative, or each of its levels against the first.

    ``asked`` holds the two values that the user wants compared, if any. ``proportional`` and
    ``alerts`` are as in `_derivative`.
    """
    predictor.check_changeable(variable)
    levels = asked or _levels(predictor, variable)
    if levels is None:
        yield _derivative(predictor, variable, proportional, alerts)
        return
    start, at_start = _views(predictor, _set_to(predictor, variable, levels[0]), variable)
    for level in levels[1:]:
        keeps_name = asked or list(levels) == [0, 1]
        name = variable if keeps_name else f"{variable}[T.{level}]"
        end, at_end = _views(predictor, _set_to(predictor, variable, level), variable)
        yield Contrast(name, f"{levels[0]} to {level}", start, end, (at_start, at_end))


def _levels(predictor: Predictor, variable: str) -> ComparedValues:
    """Return the sorted values of a dummy or a category, and None for a continuous variable."""
    whole = predictor.table.frame[variable]
    values = whole.take(predictor.design.source.position)
    readers = [formula for formula in predictor.formulas.values() if variable in formula.reads]
    # A level that only unselected rows have has no coefficient in the outcome equation.
    known = np.logical_and.reduce([formula.known for formula in readers])
    levels = list(pd.factorize(values[known], sort=True)[1])

    # Numbers are a category too, if a formula has them in C() or among its fixed effects.
    factors = [
        factor for formula in readers for factor in parsing.factors(formula.recipe.spec.terms)
    ]
    absorbed = (name for formula in readers for name in formula.absorbed)
    categories = {*map(parsing.categorized, factors), *absorbed}
    if values.dtype.kind not in "if" or categories & predictor.table.copies(variable):
        return levels
    outside = [
        whole.take(part.outside.position)
        for name, part in predictor.table.outside.items()
        if variable in predictor.table.sources([name])
    ]
    return [0, 1] if set(pd.concat([values, *outside]).dropna().unique()) == {0, 1} else None


def _set_to(predictor: Predictor, variable: str, level: object) -> FormulaInputs:
    """Return the whole table with a variable set to ``level``, wherever it is not missing."""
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
    return FormulaInputs(whole.assign(**{variable: changed}))


def _derivative(
    predictor: Predictor, variable: str, proportional: bool, alerts: list[SpselWarning]
) -> Contrast:
    """Return the contrast that differentiates in a variable, or if ``proportional`` in its log.

    If a term jumps in the variable, a warning is appended to ``alerts``.
    """
    whole = predictor.table.frame
    values = whole[variable].to_numpy(dtype=float)
    caveats = Caveats()
    motion = {variable: values if proportional else np.ones_like(values)}
    direction, frame = _views(predictor, FormulaInputs(whole, motion, caveats), variable)

    omitted = [f"{factor}, which moves only in jumps" for factor in caveats.steps]
    omitted += [f"the jumps of {factor}" for factor in caveats.jumps]
    if omitted:
        message = (
            f"The derivative in {variable} leaves out {', and '.join(omitted)}. To include that, "
            f"compare two values: {{{variable!r}: (low, high)}}."
        )
        alerts.append(SpecificationWarning(message))

    description = "dy/dlog(x)" if proportional else "dy/dx"
    if caveats.numerical:
        description += " (numerical)"
    return Contrast(variable, description, None, direction, (frame,))


def _views(
    predictor: Predictor, whole: FormulaInputs, variable: str
) -> tuple[Scenario, pd.DataFrame]:
    """Return the `Predictor.views` of a change, and the frame that the formulas then read.

    ``whole`` is the user's whole table, with other values or a motion of one ``variable``.
    """
    table = predictor.table
    moved = [name for name in predictor.frame if variable in table.sources([name])]

    def in_design_rows(in_own_row: bool) -> FormulaInputs:
        """Return the change in the fitted rows, carried to the variable's lags and differences.

        With ``in_own_row``, each row sees its own change only, and not that of its unit's other
        periods.
        """
        point = table.changed(whole, variable, in_own_row)
        return point._replace(frame=predictor.frame.assign(**point.frame[moved]))

    in_all_periods = in_design_rows(False)
    # The two differ only if a lag or another shift reads the variable.
    in_one_row = in_all_periods if moved == [variable] else in_design_rows(True)
    return predictor.views(in_all_periods, in_one_row), in_all_periods.frame
