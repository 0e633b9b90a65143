"""The entry equation, which says who is already treated when a panel begins (Heckman 1981).

A treatment is absorbing if a unit keeps it for good. Units that enter a panel treated are keener
than the others, so a hazard that ignored them would describe only the reluctant. A unit's *entry
row* is its first fitted row. The state there sums up an unseen past, and so has a probit of its
own: its own coefficients, its own loading on the unit's effect, and its own correlation with that
row's other errors. The *hazard* is the selection equation in the later rows.

The entry equation's parameters are estimated, but not reported. Only the estimators see them, in
the design that `with_entry_rows` makes. In any other design an entry row's state is given.
"""

from dataclasses import replace

import numpy as np

from spsel.design import rank
from spsel.design.design import Design
from spsel.design.effects import FixedEffects
from spsel.design.roles import Label
from spsel.design.separation import separating
from spsel.design.system import Equation

_CONSTANT = "1"  # the name of the entry equation's intercept


def _entry_name(term: str) -> str:
    """Return the name of a term's coefficient in the entry equation."""
    return f"<{term} on entry>"


def entry_labels(design: Design) -> list[Label]:
    """Return every label that a coefficient of the design's entry equation could have."""
    if design.past.entry is None:
        return []
    selection = design.selection
    return [(selection.name, _entry_name(term)) for term in (_CONSTANT, *selection.names)]


def is_entry_term(design: Design) -> np.ndarray:
    """Return a mask of all equations' coefficients, which marks those of the entry equation."""
    labels = set(entry_labels(design))
    equations = design.system.equations
    return np.array([(of.name, term) in labels for of in equations for term in of.names])


def with_entry_rows(design: Design) -> Design:
    """Return the design whose selection is also seen in the entry rows, on columns of their own.

    A design without entry rows is returned as it is. The new selection equation serves estimation
    only: its ``recipe`` no longer makes its columns.
    """
    entry = design.past.entry
    if entry is None:
        return design
    system = replace(design.system, selections=(_with_entry_columns(design.selection, entry),))
    return replace(design, system=system)


def _with_entry_columns(hazard: Equation, entry: np.ndarray) -> Equation:
    """Return the equation whose columns are the hazard's in later rows, and copies in ``entry``.

    The copies follow the local columns and the spread ones, and are local or spread as they are.
    Any row sums stay last, and serve both kinds of rows.
    """
    regressors = np.column_stack([hazard.columns, hazard.means])
    n_regressors = regressors.shape[1]
    with_constant = np.column_stack([regressors, np.ones(len(entry))])
    names = [*hazard.names[:n_regressors], _CONSTANT]
    exogenous = np.append(hazard.exogenous[:n_regressors], True)

    # Each new column is one of those, in the entry rows or in the others.
    copied = _estimable(regressors[entry], hazard.observation.value[entry])
    source = np.concatenate([np.arange(n_regressors), [n_regressors], copied])
    is_copy = np.arange(len(source)) >= n_regressors
    is_local = (source < hazard.n_local) | ((source == n_regressors) & (not hazard.lag))
    order = np.argsort(~is_local, kind="stable")
    source = source[order]
    is_copy = is_copy[order]

    new_names = [
        _entry_name(names[j]) if copy else names[j] for j, copy in zip(source, is_copy, strict=True)
    ]
    new_names += hazard.names[n_regressors:]
    seen = hazard.seen | entry
    return replace(
        hazard,
        columns=with_constant[:, source] * (entry[:, None] == is_copy),
        means=regressors[:, :0],
        names=tuple(new_names),
        n_local=int(is_local.sum()),
        observation=replace(hazard.observation, seen=seen),
        known=hazard.known | entry,
        effects=_outside_entry(hazard.effects, entry),
        exogenous=np.append(exogenous[source], hazard.exogenous[n_regressors:]),
        added_sums=tuple(new_names.index(hazard.names[j]) for j in hazard.added_sums),
    )


def _estimable(regressors: np.ndarray, state: np.ndarray) -> np.ndarray:
    """Return the places of the regressors that a probit with an intercept can take in these rows.

    The user did not write this equation, so a column gives way if it repeats earlier ones or helps
    to predict the ``state`` perfectly, the last one first.
    """
    matrix = np.column_stack([np.ones(len(state)), regressors])
    keep = np.zeros(matrix.shape[1], bool)
    keep[: len(matrix)] = rank.independent(matrix[:, : len(matrix)])
    while len(involved := separating(matrix[:, keep], state)[0]) and involved.max():
        keep[np.flatnonzero(keep)[involved.max()]] = False
    return np.flatnonzero(keep[1:])


def _outside_entry(effects: FixedEffects, entry: np.ndarray) -> FixedEffects:
    """Return the hazard's fixed effects, with the ``entry`` rows seen but in none of the levels."""
    groupings = tuple(
        grouping._replace(codes=np.where(entry, -1, grouping.codes))
        for grouping in effects.groupings
    )
    return replace(effects, groupings=groupings, seen=effects.seen | entry)
