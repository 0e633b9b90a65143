"""Dummies on a network. They absorb what neighbours share, which is the evidence on rho."""

import numpy as np
from scipy import linalg, sparse

from spsel._utils.exceptions import IdentificationWarning, SpselWarning
from spsel._utils.messages import listing
from spsel.design import rank
from spsel.design.system import Equation
from spsel.weights.groups import overlap, some_links, subset

_SHARE_LEFT = 0.25  # of the information on rho
_MOST_LINKS = 20_000_000  # of equal groups, that are written out
_AMPLE = 200  # information that gives a linear model a standard error of 0.05


def places_of(equation: Equation) -> np.ndarray:
    """Of the exogenous columns with two values, whether a formula or the user made them."""
    columns = equation.columns[equation.seen]
    low, high = columns.min(0), columns.max(0)
    two_valued = ((columns == low) | (columns == high)).all(0) & (low < high)
    return np.flatnonzero(two_valued & equation.exogenous[: len(low)])


def unidentified(equation: Equation) -> list[SpselWarning]:
    """A warning if the dummies leave next to nothing of the links between rows that are seen."""
    places = places_of(equation)
    if equation.weights is None or not (len(places) or equation.effects):
        return []
    rows = np.flatnonzero(equation.seen)
    level = np.ones((len(rows), 1))
    whole = left = _information(equation, rows, level / np.sqrt(len(rows)))
    if len(places):
        columns = np.hstack([level, equation.columns[rows][:, places]])
        basis = linalg.qr(columns[:, rank.independent(columns)], mode="economic")[0]
        left = _information(equation, rows, basis)
    for grouping in equation.effects.groupings:
        own = grouping.dummies[rows]
        own = (own * np.where(own.sum(0) > 0, np.maximum(own.sum(0), 1) ** -0.5, 0)).tocsr()
        left = min(left, _information(equation, rows, own[:, own.sum(0) > 0]))
    if left > min(_SHARE_LEFT * whole, _AMPLE) or whole < 1e-9:
        return []
    terms = [str(t) for t, js in equation.recipe.spec.term_indices.items() if set(js) & set(places)]
    terms += [grouping.name for grouping in equation.effects.groupings]
    return [
        IdentificationWarning(
            f"The dummies of the {equation.name} equation ({listing(terms)}) absorb "
            f"{1 - max(left, 0) / whole:.0%} of what the network says of rho_{equation.name}, as "
            "dummies for its own groups do. What is left rests on details such as the groups' "
            "sizes, so that rho is barely identified. Use dummies for wider areas that each hold "
            "several groups, or keep these and leave out the network."
        )
    ]


def _information(equation: Equation, rows: np.ndarray, basis: np.ndarray) -> float:
    """Half of that on rho at 0, in normal errors of unknown variance projected off the basis."""
    assert equation.weights is not None
    links = subset(equation.weights, rows) / equation.radius
    if sparse.issparse(basis):
        links = some_links(links, _MOST_LINKS // len(rows))
    lagged = (links @ basis + links.T @ basis) / 2
    inside = basis.T @ lagged
    squares = (links.power(2).sum() + overlap(links, links.T).sum()) / 2
    squares += (inside**2).sum() - 2 * (lagged**2).sum()
    return float(squares - inside.trace() ** 2 / max(len(rows) - inside.shape[0], 1))


def advice_at_edge(equation: Equation, rho: float) -> str:
    """What to try when rho reaches a bound."""
    if rho < 0 or unidentified(equation):
        return "Dummies for areas as small as a neighbourhood can cause that: use wider ones."
    return "A common shock may be missing from the formula: try period or region dummies."
