"""The entry equation, which says who is already treated when a panel begins (Heckman 1981).

A treatment is absorbing if a unit keeps it for good. Units that enter a panel treated are keener
than the others, so a hazard that ignored them would describe only the reluctant. A unit's *entry
row* is its first fitted row. The state there sums up an unseen past, and so has a probit of its
own: its own coefficients, its own loading on the unit's effect, and its own correlation with that
row's other errors. Units that enter later have had longer to adopt, so it also has a curve in the
time of entry. The *hazard* is the selection equation in the later rows.

The entry equation's parameters are estimated, but not reported. Only the estimators see them, in
the design that `with_entry_rows` makes. In any other design an entry row's state is given.
"""

from dataclasses import replace

import numpy as np

from spsel.design.design import Design
from spsel.design.effects import FixedEffects
from spsel.design.roles import Label
from spsel.design.separation import undecided
from spsel.design.system import Equation

_POWERS = ("1", "entry time", "entry time ** 2")  # the terms that the entry equation adds


def _entry_name(term: str) -> str:
    """Return the name of a term's coefficient in the entry equation."""
    return f"<{term} on entry>"


def entry_labels(design: Design) -> list[Label]:
    """Return every label that a coefficient of the design's entry equation could have."""
    if design.past.entry is None:
        return []
    selection = design.selection
    return [(selection.name, _entry_name(term)) for term in (*_POWERS, *selection.names)]


def is_entry_term(design: Design) -> np.ndarray:
    """Return a mask of all equations' coefficients, which marks those of the entry equation."""
    labels = set(entry_labels(design))
    equations = design.system.equations
    return np.array([(of.name, term) in labels for of in equations for term in of.names])


def with_entry_rows(design: Design) -> Design:
    """Return the design whose selection is also seen in the entry rows, on columns of their own.

    A design without entry rows is returned as it is. The new selection equation serves estimation
    only: its ``recipe`` no longer makes its columns.

    Where the regressors tell an entry row's state for certain, that state says nothing of the
    unit's effect, and stays given. If one of them does so in all rows, the new design has none.
    """
    entry = design.past.entry
    if entry is None:
        return design
    hazard = design.selection
    offered = np.column_stack([_powers_of_time(design, entry), hazard.columns, hazard.means])
    rows, copied = _estimable(offered[entry], hazard.observation.value[entry])
    if not rows.any():
        return replace(design, past=design.past._replace(entry=None))

    shown = entry.copy()
    shown[entry] = rows
    selection = _with_entry_columns(hazard, entry, shown, offered, copied)
    return replace(design, system=replace(design.system, selections=(selection,)))


def _powers_of_time(design: Design, entry: np.ndarray) -> np.ndarray:
    """Return the columns of `_POWERS`, with time as a share of the span of the ``entry`` rows."""
    assert design.index.ticks is not None
    time = design.index.ticks[design.index.period]
    share = (time - time[entry].min()) / max(np.ptp(time[entry]), 1)
    return share[:, None] ** np.arange(len(_POWERS))


def _estimable(offered: np.ndarray, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a mask of the entry rows whose ``state`` is open, and the places of their columns.

    A column that alone tells every state is a rule, and leaves no row. If it takes several, they
    are too many for so few entrants. The user did not write this equation, so the last give way.
    """
    untreated, treated = offered[state == 0], offered[state == 1]
    if ((untreated.max(0) < treated.min(0)) | (treated.max(0) < untreated.min(0))).any():
        return np.zeros(len(state), bool), np.zeros(0, int)
    rows, identified = undecided(offered, state)
    return (rows, np.flatnonzero(identified)) if rows.any() else _estimable(offered[:, :-1], state)


def _with_entry_columns(
    hazard: Equation, entry: np.ndarray, shown: np.ndarray, offered: np.ndarray, copied: np.ndarray
) -> Equation:
    """Return the equation whose columns are the hazard's in later rows, and copies in ``entry``.

    ``offered`` holds the `_POWERS` and then the hazard's regressors, and ``copied`` the places of
    those that get a copy. The state is seen in the ``shown`` entry rows.

    The copies follow the local columns and the spread ones, and are local or spread as they are.
    Any row sums stay last, and serve both kinds of rows.
    """
    n_powers = len(_POWERS)
    n_regressors = offered.shape[1] - n_powers
    names = [*_POWERS, *hazard.names[:n_regressors]]
    exogenous = np.append(np.ones(n_powers, bool), hazard.exogenous[:n_regressors])

    # Each new column is an offered one, in the entry rows or in the others.
    source = np.append(n_powers + np.arange(n_regressors), copied)
    is_copy = np.arange(len(source)) >= n_regressors
    is_local = (source < n_powers + hazard.n_local) & (not hazard.lag)
    order = np.argsort(~is_local, kind="stable")
    source = source[order]
    is_copy = is_copy[order]

    new_names = [
        _entry_name(names[j]) if copy else names[j] for j, copy in zip(source, is_copy, strict=True)
    ]
    new_names += hazard.names[n_regressors:]
    seen = hazard.seen | shown
    return replace(
        hazard,
        columns=offered[:, source] * (entry[:, None] == is_copy),
        means=offered[:, :0],
        names=tuple(new_names),
        n_local=int(is_local.sum()),
        observation=replace(hazard.observation, seen=seen),
        known=hazard.known | entry,
        effects=_outside_entry(hazard.effects, entry, shown),
        exogenous=np.append(exogenous[source], hazard.exogenous[n_regressors:]),
        added_sums=tuple(new_names.index(hazard.names[j]) for j in hazard.added_sums),
    )


def _outside_entry(effects: FixedEffects, entry: np.ndarray, shown: np.ndarray) -> FixedEffects:
    """Return the hazard's effects, with the ``entry`` rows in no level, and ``shown`` ones seen."""
    groupings = tuple(
        grouping._replace(codes=np.where(entry, -1, grouping.codes))
        for grouping in effects.groupings
    )
    return replace(effects, groupings=groupings, seen=effects.seen | shown)
