"""Each of the models, on the user's own weights."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import TypeVar, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from spsel._utils.checks import check_count
from spsel._utils.exceptions import InputError
from spsel._utils.messages import listing
from spsel.design.roles import Kind
from spsel.design.specification import read_dependence
from spsel.design.system import Dependence, Family, Means
from spsel.simulate.process import Side, generate, regressors_of, stream, written
from spsel.simulate.roughness import Roughness
from spsel.simulate.simulation import INDICATOR, INTERCEPT, RESPONSE, TIME, UNIT, Simulation
from spsel.weights.groups import Links, over_periods, subset
from spsel.weights.ids import locate
from spsel.weights.normalize import normalized
from spsel.weights.weights import ByPeriod, Weights, as_weights

SELECTION = {INTERCEPT: 0.25, "x1": 0.7, "x2": 0.7, "mean(x1)": 0.5, "mean(x2)": 0.5}
OUTCOME = {INTERCEPT: 1.0, "x1": 1.0, INDICATOR: 1.0, "mean(x1)": 2.0}
REGIMES = OUTCOME, {INTERCEPT: 2.0, "x1": 1.5, "mean(x1)": 2.0}
BINARY = {INTERCEPT: -0.25, "x1": 0.7, INDICATOR: 0.5, "mean(x1)": 0.5}
BINARY_REGIMES = BINARY, {INTERCEPT: 0.25, "x1": 0.5, "mean(x1)": 0.5}
TOTAL_COV = np.array([[1.0, 0.5, -0.25], [0.5, 1.0, 0.25], [-0.25, 0.25, 1.0]])

Terms = Mapping[str, float]
T = TypeVar("T")


def on_weights(
    w: object,
    n_periods: int | None = None,
    *,
    kind: Kind = "sample",
    w_outcome: object = None,
    rho_selection: float = 0.5,
    rho_outcome: float | Sequence[float] = 0.5,
    selection: Mapping[str, float] | None = None,
    outcome: Terms | Sequence[Terms] | None = None,
    error_cov: ArrayLike | None = None,
    unit_cov: ArrayLike | None = None,
    means: Means = "spread",
    dependence: Dependence | Sequence[Dependence] = "error",
    family: Family | None = None,
    selection_family: str = "probit",
    df: float | None = None,
    variance: Mapping[str, float] | None = None,
    phi: float | None = None,
    seed: int = 0,
    regressor_seed: int | None = None,
) -> Simulation:
    """Simulate a cross-section or a panel on given weights.

    Parameters
    ----------
    w : Weights, matrix, graph, or a mapping from period to those
        The units of each period's weights are those present in it, so units may enter and exit.
        Weights without ids get the ids 0, 1, 2, ...
    n_periods : int, optional
        For constant weights. The default is a cross-section.
    kind : {"sample", "treatment", "switching", "probit"}
        For "switching", ``outcome`` and ``rho_outcome`` may be pairs: (untreated, treated).
    w_outcome : optional
        The outcome's weights, if they differ. They must hold every unit that is present.
    rho_selection, rho_outcome : float
    selection, outcome : mapping, optional
        Coefficients by term: ``"Intercept"``, a regressor such as ``"x1"``, its unit mean
        ``"mean(x1)"`` (0 if left out), the treatment effect ``"s"`` (0 if left out), or the
        neighbours' ``"W(x1)"`` or ``"W(s)"``. Regressors are independent standard normal. The
        defaults are 0.25 + 0.7 x1 + 0.7 x2 + 0.5 mean(x1) + 0.5 mean(x2) and 1 + x1 + s
        + 2 mean(x1), less the terms that the model lacks. For the treated regime and for binary
        outcomes, see ``truth``.
    error_cov, unit_cov : 2 by 2 array, optional
        The covariances of the two equations' idiosyncratic errors and unit effects. Each is by
        default ``[[0.5, 0.25], [0.25, 0.5]]`` in a panel; a cross-section has twice that and no
        unit effects. ``truth`` is rescaled so that the selection errors' variances sum to 1.
        For "switching" they are 3 by 3, with selection first.
    means : {"spread", "local"}
        Whether the unit means spread over the network.
    dependence, family, selection_family
        As the models take them. An ordered left side has three values, which change where its
        latent variable passes 0 and 1, and each dose of a treatment adds the effect ``"s"``.
    df : float, optional
        Gives the outcome's own noise t tails.
    variance : mapping, optional
        Slopes of that noise's log variance, by regressor, as in ``{"x1": 0.8}``.
    phi : float, optional
        Makes both idiosyncratic errors AR(1). None of the three changes the average covariance.
    seed : int
    regressor_seed : int, optional
        Give it to hold the regressors fixed while ``seed`` changes.

    Returns
    -------
    Simulation
    """
    w = _with_ids(as_weights(w))
    w_outcome = None if w_outcome is None else _with_ids(as_weights(w_outcome))
    periods = _periods(w, w_outcome, n_periods)
    present = {period: _at(w, period).network.labels for period in periods}
    data = pd.concat(
        [pd.DataFrame({UNIT: ids, TIME: [period] * len(ids)}) for period, ids in present.items()],
        ignore_index=True,
    )
    panel = bool(data[UNIT].duplicated().any())
    if len(periods) == 1 and not isinstance(w, dict) and not isinstance(w_outcome, dict):
        del data[TIME]
    selection = _terms(selection, SELECTION, "selection", panel, treated=False)
    count, lagged = 1 + (kind == "switching"), read_dependence(dependence, [True] * 2, means)
    defaults = BINARY_REGIMES if family in ("probit", "ordered", "poisson") else REGIMES
    given, rhos = _each(outcome, count, "outcome"), _each(rho_outcome, count, "rho_outcome")
    outcomes = [
        _terms(own, default, "outcome", panel, treated=kind == "treatment")
        for own, default in zip(given, defaults, strict=False)
    ]
    rng = stream(seed if regressor_seed is None else regressor_seed, 1)
    for name in regressors_of(term for terms in (selection, *outcomes) for term in terms):
        data[name] = rng.standard_normal(len(data))
    links = _links(w, present)
    outcome_links = links if w_outcome is None else _links(w_outcome, present)
    unit_share, total = 0.5 if panel else 0.0, TOTAL_COV[: count + 1, : count + 1]
    return generate(
        data,
        kind,
        Side(selection, rho_selection, links, lagged[0]),
        *(Side(*own, outcome_links, lagged[1]) for own in zip(outcomes, rhos, strict=True)),
        error_cov=total * (1 - unit_share) if error_cov is None else error_cov,
        unit_cov=total * unit_share if unit_cov is None else unit_cov,
        means=means,
        family=family,
        selection_family=selection_family,
        rough=Roughness(df, variance, phi),
        seed=seed,
        w=w,
        w_outcome=w_outcome,
    )


def _each(value: T | Sequence[T], count: int, name: str) -> Sequence[T]:
    """One for each outcome equation."""
    if not isinstance(value, list | tuple):
        return [cast(T, value)] * count
    if count != 2 or len(value) != 2:
        raise InputError(f'{name} takes one value, or with kind="switching" a pair.')
    return value


def _with_ids(w: ByPeriod) -> ByPeriod:
    def numbered(w: Weights) -> Weights:
        network = replace(w.network, ids=w.network.labels)
        return Weights({None: network}, w.normalize) if w.ids is None else w

    return {key: numbered(each) for key, each in w.items()} if isinstance(w, dict) else numbered(w)


def _periods(w: ByPeriod, w_outcome: ByPeriod | None, n_periods: int | None) -> list[Hashable]:
    changing = [list(each) for each in (w, w_outcome) if isinstance(each, dict)]
    if not changing:
        n_periods = 1 if n_periods is None else n_periods
        check_count(n_periods, "n_periods", 1)
        return list(range(n_periods))
    if not changing[0] or set(changing[0]) != set(changing[-1]):
        raise InputError(
            "Weights that change must have one period or more, and the same ones in w and "
            f"w_outcome. Got {' and '.join(map(str, changing))}."
        )
    if n_periods not in (None, len(changing[0])):
        raise InputError(
            f"The weights have {len(changing[0])} periods, not {n_periods}. Leave out n_periods."
        )
    return changing[0]


def _at(w: ByPeriod, period: Hashable) -> Weights:
    return w[period] if isinstance(w, dict) else w


def _links(w: ByPeriod, present: dict[Hashable, pd.Index]) -> Links:
    """The block-diagonal matrix over periods, normalised among the units that are present."""
    blocks = []
    for period, ids in present.items():
        weights = _at(w, period)
        rows = locate(ids, weights.ids)
        if np.any(rows < 0):
            raise InputError(
                f"w_outcome lacks the units {listing(ids[rows < 0])} of w. Add them to it."
            )
        blocks.append(normalized(subset(weights.network.links, rows), weights.normalize))
    return over_periods(blocks)


def _terms(
    given: Mapping[str, float] | None,
    default: Mapping[str, float],
    name: str,
    panel: bool,
    *,
    treated: bool,
) -> dict[str, float]:
    """Every term of the model that will be fitted, in its order, with its coefficient."""
    if given is not None and not (isinstance(given, Mapping) and given):
        raise InputError(f'{name} must map terms to coefficients, as in {{"x1": 1.0}}.')
    values = default if given is None else given
    regressors, spilt = written(map(str, values)), f"W({INDICATOR})"
    if name == "selection" and spilt in regressors:
        raise InputError(f"{spilt} belongs to the outcome. For selection, use dependence='lag'.")
    for term in regressors_of(regressors):
        if not term.isidentifier() or term in (UNIT, TIME, RESPONSE):
            raise InputError(f"{term!r} cannot name a regressor. Use a plain name, such as x1.")
    terms = [
        *[INTERCEPT] * (INTERCEPT in values),
        *regressors,
        *[INDICATOR] * treated,
        *(f"mean({term})" for term in regressors if panel and term != spilt),
    ]
    if given is not None and (extra := [term for term in given if term not in terms]):
        raise InputError(
            f"The {name} equation has no term {listing(extra)}. A unit mean needs a panel and its "
            'regressor, and "s" belongs to the outcome with kind="treatment".'
        )
    if not np.isfinite(list(values.values())).all():
        raise InputError(f"The coefficients in {name} must be finite. Got {dict(values)}.")
    return {term: float(values.get(term, 0.0)) for term in terms}
