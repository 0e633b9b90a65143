"""The derivatives of stage 2's equations, through each row's two indices.

Fixed effects are eliminated: what an equation owes to their error is added to its terms, and its
derivatives then hold the effects at their best.
"""

from typing import NamedTuple

import numpy as np

from spsel.estimators.twostep.geometry import Geometry, geometry_slope
from spsel.estimators.twostep.moments import Move, States
from spsel.estimators.twostep.second_stage import SecondStage


class Linearised(NamedTuple):
    """Columns are the places of a flat theta."""

    geometry: Geometry
    moves: dict[int, Geometry]  # its derivative in the rho at each place
    scalars: list[int]  # the places that are used, and are no coefficient's
    indices: dict[str, np.ndarray]  # (rows, places): the slopes of both indices in the coefficients
    mean: np.ndarray  # (rows, places): those of the outcome's mean, with its correction
    instruments: np.ndarray  # (rows, equations) what multiplies a row's residual in each
    jacobian: np.ndarray  # (equations, places); the mean's rows are -[G, H]
    in_selection: np.ndarray  # (rows, equations): the derivatives in selection's index


def linearise(second: SecondStage, used: np.ndarray) -> Linearised:
    """At the estimate, in the parameters that are ``used``."""
    theta, equations, shape = second.theta, second.equations, second.geometry(second.theta)
    first, outcome, rows = equations.stages.selection, equations.outcome, equations.stages.n_rows
    coefs = np.s_[: first.size], np.s_[theta.place("outcome") : theta.place("tau")]
    indices = {name: np.zeros((rows, len(used))) for name in ("selection", "outcome")}
    indices["selection"][:, coefs[0]] = np.hstack([first.local, shape.selection_means])
    indices["selection"][:, : theta.selection.size + 1] += second.first.offset_slopes(
        second.problem
    )
    indices["outcome"][:, coefs[1]] = np.hstack(
        [equations.stages.outcome.local, shape.outcome_means]
    )
    is_scalar = used.copy()
    is_scalar[coefs[0]] = is_scalar[coefs[1]] = False
    scalars, moves = (np.flatnonzero(is_scalar) - len(used)).tolist(), _moves(second, used)

    (in_a, others_in_a), (_, others_in_m) = (equations.in_index(theta, shape, x) for x in indices)
    mean = in_a[:, None] * indices["selection"] + indices["outcome"]
    others = others_in_a.T @ indices["selection"] + others_in_m.T @ indices["outcome"]
    for place in scalars:
        slope = equations(theta, shape, Move(place, moves.get(place)))[1]
        mean[:, place] += slope.rows.structural + slope.rows.correction
        others[:, place] += slope.totals
    own = np.s_[theta.place("outcome") : theta.place("rho_error")]
    root = np.sqrt(outcome.weight)[:, None]
    net, k = root * outcome.net(mean[:, own] * used[own]), equations.stages.outcome.local.shape[1]
    net[:, :k] = outcome.instrumented(net[:, :k], net[:, k:-1])
    carried = np.zeros(others_in_m.shape)
    if outcome.projector is not None:
        carried = outcome.projector.dummies @ outcome.projector.solve(
            outcome.projector.dummies.T @ others_in_m
        )
    instruments = np.hstack([net / np.where(root > 0, root, 1), carried * (root > 0)])
    weighted = outcome.weight[:, None] * instruments
    jacobian, in_selection = -weighted.T @ mean, -weighted * in_a[:, None]
    jacobian[-len(others) :] += others
    in_selection[:, -len(others) :] += others_in_a
    return Linearised(
        shape, moves, scalars, indices, mean, instruments, jacobian * used, in_selection
    )


def _moves(second: SecondStage, used: np.ndarray) -> dict[int, Geometry]:
    theta, moves = second.theta, {}
    rhos = [theta.place(name) for name in ("rho_selection", "rho_mean", "rho_error")]
    if used[rhos].any():
        sides = zip(("selection", "outcome", "outcome"), theta.rhos, strict=True)
        fields, slopes = zip(*(second.spreader.with_slope(*side) for side in sides), strict=True)
        for place, direction in zip(rhos, np.eye(3), strict=True):
            moves[place] = geometry_slope(fields, slopes, direction, second.equations.pairs)
        if second.dummies:
            moves[rhos[-1]] = moves[rhos[-1]]._replace(lost=second.dummies.lost(theta.rho_error)[1])
    return moves


def in_states(second: SecondStage, at: Linearised, used: np.ndarray, states: States) -> np.ndarray:
    """The mean's instruments J_B in every row, with the correction of these states."""
    theta = second.theta
    own = np.s_[theta.place("outcome") : theta.place("rho_error")]
    found = at.mean * used
    for place in (x for x in (theta.place("tau"), theta.place("rho_mean")) if used[x]):
        move = Move(place, at.moves.get(place))
        rows = second.equations(theta, at.geometry, move, states)[1].rows
        found[:, place] = rows.structural + rows.correction
    return found[:, own]
