"""Checks of dummies in an equation that has a network.

Dummies absorb what neighbours share, which is the evidence on the spatial coefficient rho. A row is
seen if the equation's left side is observed in it.

The information on rho is Fisher's, at rho = 0. An equation's ``radius`` is at least the spectral
radius of its weights W, and rho lies within ±1 / radius. A grouping is the categories of one fixed
effect.
"""

import numpy as np
from scipy import linalg, sparse

from spsel._utils.exceptions import IdentificationWarning, SpselWarning
from spsel._utils.messages import listing
from spsel.design import rank
from spsel.design.system import Equation
from spsel.weights.groups import overlap, some_links, subset

_SHARE_LEFT = 0.25  # dummies that leave more of the information on rho get no warning
_MOST_LINKS = 20_000_000  # about how many links of a network of groups are written out
_AMPLE = 200  # information that gives a linear model a standard error of 0.05


def dummy_positions(equation: Equation) -> np.ndarray:
    """Return the positions of the exogenous columns with two values in the rows that are seen.

    They count as dummies whether a formula or the user made them.
    """
    columns = equation.columns[equation.seen]
    low = columns.min(0)
    high = columns.max(0)
    two_valued = ((columns == low) | (columns == high)).all(0) & (low < high)
    return np.flatnonzero(two_valued & equation.exogenous[: len(low)])


def unidentified(equation: Equation) -> list[SpselWarning]:
    """Return a warning if dummies leave next to no information on rho in the rows that are seen.

    The dummies among the columns are judged together, and each fixed effect on its own. The result
    is a list, which is empty if there is nothing to warn of.
    """
    places = dummy_positions(equation)
    if equation.weights is None or not (len(places) or equation.effects):
        return []

    rows = np.flatnonzero(equation.seen)
    constant = np.ones((len(rows), 1))
    whole = _information(equation, rows, constant / np.sqrt(len(rows)))
    remaining = whole
    if len(places):
        columns = np.hstack([constant, equation.columns[rows][:, places]])
        basis = linalg.qr(columns[:, rank.independent(columns)], mode="economic")[0]
        remaining = _information(equation, rows, basis)
    for grouping in equation.effects.groupings:
        # One grouping's dummies are orthogonal, so at unit length they are a basis.
        dummies = grouping.dummies[rows]
        sizes = dummies.sum(0)
        scaled = (dummies * np.where(sizes > 0, np.maximum(sizes, 1) ** -0.5, 0)).tocsr()
        remaining = min(remaining, _information(equation, rows, scaled[:, scaled.sum(0) > 0]))
    if remaining > min(_SHARE_LEFT * whole, _AMPLE) or whole < 1e-9:
        return []

    terms = [
        str(term)
        for term, indices in equation.recipe.spec.term_indices.items()
        if set(indices) & set(places)
    ]
    terms += [grouping.name for grouping in equation.effects.groupings]
    absorbed = 1 - max(remaining, 0) / whole
    return [
        IdentificationWarning(
            f"The dummies of the {equation.name} equation ({listing(terms)}) absorb "
            f"{absorbed:.0%} of what the network says of rho_{equation.name}, as "
            "dummies for its own groups do. What is left rests on details such as the groups' "
            "sizes, so that rho is barely identified. Use dummies for wider areas that each hold "
            "several groups, or keep these and leave out the network."
        )
    ]


def _information(equation: Equation, rows: np.ndarray, basis: np.ndarray) -> float:
    """Return half the information on rho at 0 that is left in ``rows`` after fitting a basis.

    The errors are taken as normal with an unknown variance. ``basis`` is (rows, k), dense or
    sparse, with orthonormal columns. With M the projection off it, W the weights over their radius
    and S = (W + W') / 2, the result is tr(MSMS) - tr(MS)² / (rows - k).
    """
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
    """Return a sentence on what to try when the estimate ``rho`` has reached a bound."""
    if rho < 0 or unidentified(equation):
        return "Dummies for areas as small as a neighbourhood can cause that: use wider ones."
    return "A common shock may be missing from the formula: try period or region dummies."
