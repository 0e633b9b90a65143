"""Simulated data from any of the models, on the user's own weights.

This module turns the arguments into a table of regressors and one `TrueEquation` for each equation.
`process.generate` then draws the errors and the left sides.

In the data, ``s`` is the selection indicator and ``y`` the outcome. A term or an error "spreads" if
it passes through (I − ρW)⁻¹, and is "local" if it acts on its own row alone. A switching regression
has an outcome equation, or "regime", for each value of ``s``. The "doses" are the three values of
an ordered treatment. An outcome's "own noise" is the part of its error that selection's does not
explain. `ByPeriod` is one `Weights` for all periods, or a dict of them by period.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import TypeVar, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from spsel._utils.checks import check_count
from spsel._utils.exceptions import InputError
from spsel._utils.messages import listing
from spsel.builder.specification import read_dependence, spreading
from spsel.design.roles import Kind
from spsel.design.system import Dependence, Family, Means
from spsel.simulate.process import (
    LAGS,
    REGRESSOR_STREAM,
    TrueEquation,
    count_outcomes,
    generate,
    regressors_of,
    stream,
    written,
)
from spsel.simulate.roughness import Roughness
from spsel.simulate.simulation import (
    ENDOGENOUS,
    GROUP,
    INDICATOR,
    INTERCEPT,
    RESPONSE,
    TIME,
    UNIT,
    Simulation,
)
from spsel.weights.groups import Links, over_periods, subset
from spsel.weights.ids import locate
from spsel.weights.normalize import normalized
from spsel.weights.weights import ByPeriod, Weights, as_weights

# The default coefficients. The binary ones also serve ordered outcomes and counts.
SELECTION = {INTERCEPT: 0.25, "x1": 0.7, "x2": 0.7, "mean(x1)": 0.5, "mean(x2)": 0.5}
OUTCOME = {INTERCEPT: 1.0, "x1": 1.0, INDICATOR: 1.0, "mean(x1)": 2.0}
REGIMES = (
    OUTCOME,
    {INTERCEPT: 2.0, "x1": 1.5, "mean(x1)": 2.0},
    {INTERCEPT: 3.0, "x1": 2.0, "mean(x1)": 2.0},
)
BINARY = {INTERCEPT: -0.25, "x1": 0.7, INDICATOR: 0.5, "mean(x1)": 0.5}
BINARY_REGIMES = (
    BINARY,
    {INTERCEPT: 0.25, "x1": 0.5, "mean(x1)": 0.5},
    {INTERCEPT: 0.5, "x1": 0.3, "mean(x1)": 0.5},
)
REGRESSOR = {INTERCEPT: 0.0, "x1": 0.5, "x3": 0.7}
# The default covariance of the errors of selection, three regimes and an endogenous regressor.
TOTAL_COV = np.array(
    [
        [1.0, 0.5, -0.25, 0.25, 0.3],
        [0.5, 1.0, 0.25, 0.25, 0.4],
        [-0.25, 0.25, 1.0, 0.25, 0.4],
        [0.25, 0.25, 0.25, 1.0, 0.4],
        [0.3, 0.4, 0.4, 0.4, 1.0],
    ]
)
_GROUP_SHARE = 0.2  # the share of that covariance which any group effects take
_UNIT_SHARE = 0.5  # the share of the remainder which a panel's unit effects take
_HIDDEN_PERIODS = 12  # for which a process with a past runs before the data begin

Coefficients = Mapping[str, float]  # coefficients by term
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
    outcome: Coefficients | Sequence[Coefficients] | None = None,
    error_cov: ArrayLike | None = None,
    unit_cov: ArrayLike | None = None,
    means: Means = "spread",
    dependence: Dependence | Sequence[Dependence] = "error",
    family: Family | None = None,
    selection_family: str = "probit",
    df: float | None = None,
    skew: float | None = None,
    variance: Mapping[str, float] | None = None,
    phi: float | None = None,
    tau2: float | Sequence[float] | None = None,
    seed: int = 0,
    regressor_seed: int | None = None,
    groups: int | None = None,
    group_cov: ArrayLike | None = None,
    unit_effects: Means = "spread",
    absorbing: bool = False,
    endogenous: bool | Coefficients = False,
    bands: Sequence[float] | None = None,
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
        For "switching", ``outcome`` and ``rho_outcome`` may have one entry for each regime.
    w_outcome : optional
        The outcome's weights, if they differ. They must hold every unit that is present.
    rho_selection, rho_outcome : float
    selection, outcome : mapping, optional
        Coefficients by term: ``"Intercept"``, a regressor such as ``"x1"``, its unit mean
        ``"mean(x1)"`` (0 if left out), the treatment effect ``"s"`` (0 if left out), or the
        neighbours' ``"W(x1)"`` or ``"W(s)"``. Regressors are independent standard normal. The
        defaults are 0.25 + 0.7 x1 + 0.7 x2 + 0.5 mean(x1) + 0.5 mean(x2) and 1 + x1 + s
        + 2 mean(x1), less the terms that the model lacks. For the treated regime and for binary
        outcomes, see ``truth``. With ``"lag(s)"`` or ``"lag(y)"``, the process begins 12 periods
        before the data, and ``truth`` holds only each rho and the outcome's slopes.
    error_cov, unit_cov : 2 by 2 array, optional
        The covariances of the two equations' idiosyncratic errors and unit effects. Each is by
        default ``[[0.5, 0.25], [0.25, 0.5]]`` in a panel; a cross-section has twice that and no
        unit effects. ``truth`` is rescaled so that the selection errors' variances sum to 1.
        Each further regime, and then an endogenous regressor, adds a row and a column.
    means : {"spread", "local"}
        Whether the unit means spread over the network.
    dependence, family, selection_family, unit_effects, absorbing
        As the models take them. An ordered left side has three values, which change where its
        latent variable passes 0 and 1, and each dose of a treatment adds the effect ``"s"``.
    df : float, optional
        Gives the outcome's own noise t tails.
    skew : float, optional
        Makes that noise skewed. It lies between -1 and 1, as the parameter of `spsel.Errors` does.
    variance : mapping, optional
        Slopes of that noise's log variance, by regressor, as in ``{"x1": 0.8}``.
    phi : float, optional
        Makes both idiosyncratic errors AR(1). None of the four changes an error's average variance,
        or its covariance with selection's.
    tau2 : float, or one for each regime, optional
        Adds ``tau2`` (e² - 1) to the outcome's error, for selection's standardised error e. The
        error is then convex in e, or U-shaped if the two are uncorrelated, and needs ``degree=2``.
    seed : int
    regressor_seed : int, optional
        Give it to hold the regressors fixed while ``seed`` changes.
    groups : int, optional
        Deals the units into so many groups, each with an effect that spreads only under a lag. An
        equation may then have terms such as ``"group_mean(x1)"``.
    group_cov : array, optional
        The covariance of those effects. By default they take a fifth of the errors' covariance.
    endogenous : bool or mapping
        Adds the regressor ``e``, whose error is correlated with the others. A mapping gives the
        coefficients of its equation, by default 0.5 x1 + 0.7 x3. A default outcome gains 0.5 e.
    bands : list of float, optional
        The outcome is recorded only as lying between two of these, in ``low`` and ``high``.

    Returns
    -------
    Simulation

    Examples
    --------
    >>> ring = spsel.simulate.ding_egger(200).w
    >>> sim = spsel.simulate.on_weights(ring, kind="treatment", family="poisson")
    >>> sim.truth["outcome", "s"].item()
    0.5
    """
    w = _with_ids(as_weights(w))
    w_outcome = None if w_outcome is None else _with_ids(as_weights(w_outcome))
    periods = _periods(w, w_outcome, n_periods)
    stated_outcomes: Sequence[object] = [outcome] if isinstance(outcome, Mapping) else outcome or []
    hidden = _hidden_periods([selection, *stated_outcomes], w, w_outcome, periods)

    # A row for each unit in each period in which it is present.
    present = {period: _at(w, period).network.labels for period in [*hidden, *periods]}
    data = pd.concat(
        [pd.DataFrame({UNIT: ids, TIME: [period] * len(ids)}) for period, ids in present.items()],
        ignore_index=True,
    )
    panel = bool(data[UNIT].duplicated().any())
    if len(periods) == 1 and not isinstance(w, dict) and not isinstance(w_outcome, dict):
        del data[TIME]

    # The coefficients of each equation.
    selection = _terms(selection, SELECTION, "selection", panel, grouped=bool(groups))
    n_outcomes = count_outcomes(kind, selection_family == "ordered")
    if not all(spreading(dependence, [True] * 2)):
        raise InputError(
            "To simulate errors that do not spread, set their rho to 0, and give dependence=None "
            "to the simulation's model()."
        )
    lagged = read_dependence(dependence, [True] * 2, means)
    defaults = BINARY_REGIMES if family in ("probit", "ordered", "poisson") else REGIMES
    stated_by_regime = _per_outcome(outcome, n_outcomes, "outcome")
    rhos = _per_outcome(rho_outcome, n_outcomes, "rho_outcome")
    endogenous_slope = {ENDOGENOUS: 0.5} if endogenous else {}
    outcomes = [
        _terms(
            stated,
            default | endogenous_slope,
            "outcome",
            panel,
            treated=kind == "treatment",
            grouped=bool(groups),
        )
        for stated, default in zip(stated_by_regime, defaults, strict=False)
    ]
    stated_regressor = endogenous if isinstance(endogenous, Mapping) else None
    regressor = _terms(stated_regressor, REGRESSOR, "endogenous", panel) if endogenous else {}

    # The exogenous regressors, and the groups.
    rng = stream(seed if regressor_seed is None else regressor_seed, REGRESSOR_STREAM)
    all_terms = (term for terms in (selection, *outcomes, regressor) for term in terms)
    for name in regressors_of(all_terms):
        data[name] = rng.standard_normal(len(data))
    if groups is not None:
        check_count(groups, "groups", 1)
        unit = pd.factorize(data[UNIT])[0]
        data[GROUP] = rng.permutation(unit.max() + 1)[unit] % groups

    links = _links(w, present)
    outcome_links = links if w_outcome is None else _links(w_outcome, present)
    selection_lag, outcome_lag = lagged
    outcome_equations = [
        TrueEquation(terms, rho, outcome_links, outcome_lag)
        for terms, rho in zip(outcomes, rhos, strict=True)
    ]

    # The default covariances share out that of the whole error.
    places = list(range(n_outcomes + 1))
    if regressor:
        places.append(len(TOTAL_COV) - 1)
    total = TOTAL_COV[np.ix_(places, places)]
    unit_share = _UNIT_SHARE if panel else 0.0
    group_share = _GROUP_SHARE if groups else 0.0
    if error_cov is None:
        error_cov = total * (1 - group_share) * (1 - unit_share)
    if unit_cov is None:
        unit_cov = total * (1 - group_share) * unit_share
    if group_cov is not None and not groups:
        raise InputError("group_cov= needs groups=, the number of groups.")
    if group_cov is None:
        group_cov = total * group_share

    return generate(
        data,
        kind,
        TrueEquation(selection, rho_selection, links, selection_lag),
        *outcome_equations,
        regressor=TrueEquation(regressor, rhos[0], outcome_links, outcome_lag)
        if regressor
        else None,
        error_cov=error_cov,
        unit_cov=unit_cov,
        group_cov=group_cov if groups else None,
        rough=Roughness(df, variance, phi, skew),
        bands=bands,
        hidden=sum(len(present[period]) for period in hidden),
        tau2=() if tau2 is None else _per_outcome(tau2, n_outcomes, "tau2"),
        seed=seed,
        w=w,
        w_outcome=w_outcome,
        means=means,
        family=family,
        selection_family=selection_family,
        unit_effects=unit_effects,
        absorbing=absorbing,
    )


def _hidden_periods(
    equations: Sequence[object], w: ByPeriod, w_outcome: ByPeriod | None, periods: list[Hashable]
) -> list[Hashable]:
    """Return the periods to simulate before the data begin. Only a lag in time needs any.

    They are -12 to -1 if some equation has the term "lag(s)" or "lag(y)". ``equations`` holds the
    coefficients that the user stated for each equation, or None.
    """
    if not any(term in terms for terms in equations if isinstance(terms, Mapping) for term in LAGS):
        return []
    if isinstance(w, dict) or isinstance(w_outcome, dict) or len(periods) < 3:
        raise InputError("lag(s) and lag(y) need constant weights, and 3 periods or more.")
    return list(range(-_HIDDEN_PERIODS, 0))


def _per_outcome(value: T | Sequence[T], count: int, name: str) -> Sequence[T]:
    """Return the argument ``name`` as one value for each of ``count`` outcome equations.

    A single ``value`` is repeated. A list or a tuple must have ``count`` entries, and is refused if
    there is only one outcome.
    """
    if not isinstance(value, list | tuple):
        return [cast(T, value)] * count
    if count == 1 or len(value) != count:
        raise InputError(
            f'{name} takes one value, or with kind="switching" a pair, or one for each dose.'
        )
    return value


def _with_ids(w: ByPeriod) -> ByPeriod:
    """Return the weights, with the ids 0, 1, 2, ... given to any that have none."""

    def numbered(weights: Weights) -> Weights:
        network = replace(weights.network, ids=weights.network.labels)
        return Weights({None: network}, weights.normalize) if weights.ids is None else weights

    if isinstance(w, dict):
        return {period: numbered(weights) for period, weights in w.items()}
    return numbered(w)


def _periods(w: ByPeriod, w_outcome: ByPeriod | None, n_periods: int | None) -> list[Hashable]:
    """Return the data's periods: those of weights that change, or else 0 to ``n_periods`` - 1."""
    changing = [list(weights) for weights in (w, w_outcome) if isinstance(weights, dict)]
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
    """Return the weights of one period."""
    return w[period] if isinstance(w, dict) else w


def _links(w: ByPeriod, present: dict[Hashable, pd.Index]) -> Links:
    """Return the (rows, rows) weights, with a block for each period, normalised among its units.

    ``present`` holds the ids of each period's units, in the order of the rows.
    """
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
    stated: Mapping[str, float] | None,
    default: Mapping[str, float],
    name: str,
    panel: bool,
    *,
    treated: bool = False,
    grouped: bool = False,
) -> dict[str, float]:
    """Return every term of one equation with its coefficient, in the order that a fit has them.

    The coefficients are those that the user ``stated`` in the argument ``name``, or else the
    ``default`` ones, and 0 for a term that they lack. A ``panel`` has unit means, a ``treated``
    equation has the treatment, and a ``grouped`` one may have group means. A stated term that the
    equation cannot have is refused, whereas a default one is left out.
    """
    if stated is not None and not (isinstance(stated, Mapping) and stated):
        raise InputError(f'{name} must map terms to coefficients, as in {{"x1": 1.0}}.')
    values = default if stated is None else stated
    regressors = written(map(str, values))
    spillover = f"W({INDICATOR})"
    if name == "selection" and spillover in regressors:
        raise InputError(
            f"{spillover} belongs to the outcome. For selection, use dependence='lag'."
        )
    for term in regressors_of(regressors):
        if not term.isidentifier() or term in (UNIT, TIME, RESPONSE, GROUP):
            raise InputError(f"{term!r} cannot name a regressor. Use a plain name, such as x1.")

    terms = [INTERCEPT] if INTERCEPT in values else []
    terms += regressors
    if treated:
        terms.append(INDICATOR)
    if panel:
        not_exogenous = (spillover, ENDOGENOUS, *LAGS)
        terms += [f"mean({term})" for term in regressors if term not in not_exogenous]
    if grouped:
        terms += [term for term in values if term.startswith("group_mean(")]

    extra = [term for term in stated or () if term not in terms]
    if extra:
        raise InputError(
            f"The {name} equation has no term {listing(extra)}. A unit mean needs a panel and its "
            'regressor, and "s" belongs to the outcome with kind="treatment".'
        )
    if not np.isfinite(list(values.values())).all():
        raise InputError(f"The coefficients in {name} must be finite. Got {dict(values)}.")
    return {term: float(values.get(term, 0.0)) for term in terms}
