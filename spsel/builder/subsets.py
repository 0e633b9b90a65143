"""The option ``subset=``: which rows it names, and what the others give to the network.

A row outside the subset is not fitted, and needs no left side. If no error spreads it leaves the
design, and only adds to its neighbours' ``W(x)``. If errors spread it stays in the design, as a row
in which no equation is seen, since shocks pass through it.

The design is the model's arrays. Errors spread if they are multiplied by (I - rho W)⁻¹ for the
weights W, and a row is seen in an equation if its left side is observed there. `MatchedWeights` are
weights in the order of the rows, whose ``matrix`` is None unless errors spread.
"""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor

from spsel._utils.exceptions import InputError
from spsel._utils.messages import listing
from spsel.builder import rebuild
from spsel.builder.matching import MatchedWeights
from spsel.design import neighbour_terms
from spsel.design.neighbours import Neighbours, Outside
from spsel.formulas import columns, parsing, time_terms
from spsel.io.frames import column, column_names
from spsel.weights import groups

_EXAMPLE = "as in subset='round == 2'"


def read(subset: object, data: pd.DataFrame, keys: tuple[Hashable, Hashable]) -> np.ndarray:
    """Return a mask of the table's rows that ``subset`` names, or of all rows if it is None.

    ``keys`` are the columns of the unit and the period. A row in which the condition is unknown
    is outside.
    """
    if subset is None:
        return np.ones(len(data), bool)
    values = _values(subset, data, keys)
    known = values.dropna()
    if not known.isin([0, 1]).all():
        raise InputError(
            f"subset= must be true or false in each row, but {described(subset)} has the values "
            f"{listing(known[~known.isin([0, 1])].unique())}. Write a condition, {_EXAMPLE}."
        )
    inside = values.isin([1]).to_numpy()
    if not inside.any():
        raise InputError(
            f"The subset is empty: {described(subset)} holds in none of the {len(data):,} rows. "
            "Check the condition against the column's values and their type."
        )
    return inside


def described(subset: object) -> str:
    """Return the words for a subset: its condition, or the name of its column if it has one."""
    if isinstance(subset, str):
        return subset
    return str(getattr(subset, "name", None) or "the given mask")


def _values(subset: object, data: pd.DataFrame, keys: tuple[Hashable, Hashable]) -> pd.Series:
    """Return the value in each row of a column's name, a condition, or a column itself."""
    names = column_names(data)
    if isinstance(subset, str) and subset in names:
        return column(data, subset).astype(object)
    if isinstance(subset, str):
        condition = parsing.parse(f"I({subset}) ~ 1", "subset", names)
        if condition.lags or parsing.lags_of([condition.left]):
            raise InputError("subset= cannot read W(). Make the neighbours' value a column.")
        with_shifts = time_terms.with_shifts(data, condition.shifts, *keys, {})
        return columns.values_with_gaps(condition.left, with_shifts).astype(object)

    values = np.asarray(subset, object)
    if values.shape != (len(data),):
        raise InputError(
            f"subset= takes a condition, {_EXAMPLE}, or a column with a value for each of the "
            f"{len(data):,} rows."
        )
    if isinstance(subset, pd.Series) and not subset.index.equals(data.index):
        raise InputError(
            "The Series in subset= has another index than the data. Make it a column of the data, "
            "and give its name."
        )
    return pd.Series(values)


def with_outside(
    matched: MatchedWeights,
    option: str,
    is_outside: np.ndarray,
    position: np.ndarray,
    frame: pd.DataFrame,
    lags: Mapping[str, Factor],
) -> MatchedWeights:
    """Return the weights of the design's rows alone, with what the others add to each ``W(x)``.

    ``matched`` has all the network's rows. Those stand at ``position`` in the table's ``frame``,
    and the design lacks the ones that ``is_outside`` marks. ``option`` names the network. ``lags``
    gives the x of each ``W(x)`` by name. An x that depends on other rows is refused.

    The result's ``neighbours.outside.fitted`` maps the name of each ``W(x)``, and ``W(1)`` for the
    row sums, to what the outside rows add to it. The result keeps no ``whole``, which is a
    cross-section's network before any row was left out.
    """
    if matched.neighbours is None or not is_outside.any():
        return matched
    links = matched.neighbours.links
    outside = Outside(option, links, is_outside, position[is_outside])
    in_network = frame.take(position).reset_index(drop=True)

    fitted = {neighbour_terms.ONES: outside.added(np.ones(is_outside.sum()))}
    for name, inner in lags.items():
        values_in = partial(neighbour_terms.inner_values, name, inner)
        is_nested = not lags.keys().isdisjoint(parsing.variables([inner]))
        if is_nested or not rebuild.by_row(values_in, in_network):
            raise InputError(
                f"With subset=, what stands inside {name} must be a row's own value, and not one "
                "that other rows decide. Make it a column of the data."
            )
        fitted[name] = outside.added(values_in(in_network)[is_outside])

    within = groups.subset(links, np.flatnonzero(~is_outside))
    neighbours = Neighbours(within, matched.neighbours.radius, outside._replace(fitted=fitted))
    places = matched.places and matched.places.take(np.flatnonzero(~is_outside))
    return replace(matched, neighbours=neighbours, places=places, whole=None)


def check_linked(matched: MatchedWeights, inside: np.ndarray) -> None:
    """Refuse errors that spread if no two rows ``inside`` the subset are neighbours.

    Fitted rows that are two links apart tell only the square of rho.
    """
    if matched.matrix is not None and not (matched.matrix @ (1.0 * inside))[inside].any():
        raise InputError(
            "No two rows of the subset are neighbours, so they cannot tell how errors spread. "
            "Build the model with dependence=None, or widen the subset."
        )


def check_given(reaching: Mapping[str, Factor], modelled: Collection[str]) -> None:
    """Refuse a term by which a ``modelled`` variable of an outside row reaches a fitted one.

    ``reaching`` holds what passes from a row to its neighbours, by the name to show. The model has
    no equation for an outside row, so it must be able to take all that as given.
    """
    for name, factor in reaching.items():
        read_names = [variable for variable in parsing.variables([factor]) if variable in modelled]
        if read_names:
            raise InputError(
                f"Through {name}, the fitted rows depend on {read_names[0]} in rows outside the "
                "subset, where the model does not explain it. Leave that out, or fit all rows. If "
                "the outside rows' values were settled first, copy them to a column of their own, "
                "with 0 in the subset, and use that inside W() with dependence=None."
            )
