"""The models whose samplers the joint-distribution test checks, each on a few dozen rows."""

import warnings
from dataclasses import dataclass, field
from unittest import mock

import numpy as np
import pandas as pd

import spsel
from spsel.design import fixing
from spsel.model.units import labels_of
from spsel.simulate.simulation import MODELS

BANDS = np.array([-np.inf, -0.5, 0.0, 1.0, np.inf])


@dataclass(frozen=True)
class Variant:
    kind: str = "sample"
    units: int = 16
    periods: int = 1
    changing: bool = False  # units enter and exit, and the network is new in each period
    spatial: bool = True
    algorithm: int | None = None
    marginal: bool = False
    errors: spsel.Errors | None = None
    family: object = None  # or "interval"
    dependence: str | tuple = "error"
    network: str = "uneven"  # or "hubs", or "groups", or "dense"
    cycles: int = 1  # for each draw of rho, as a model with many coefficients has
    options: dict = field(default_factory=dict)  # of the model
    effects: tuple = ("", "")  # what follows each formula's bar
    fix: dict = field(default_factory=dict)
    entering: bool = False  # whether some units enter an absorbing treatment treated


ALL_ERRORS = spsel.Errors("t", "~ x1 + x2", "ar1")
SKEWED = spsel.Errors(skewed=True)
ALL_SKEWED = spsel.Errors("t", "~ x1 + x2", "ar1", skewed=True)
DOSES, ENDOGENOUS = {"selection_family": "ordered"}, {"endogenous": "e ~ x3"}
GROUPS, LOCAL, KEPT = {"groups": "g"}, {"unit_effects": "local"}, {"absorbing": True}
VARIANTS = {
    "cross-section, sample": Variant(units=17),  # which is padded to 24
    "cross-section, treatment": Variant("treatment"),
    "panel, sample": Variant(units=8, periods=3),
    "panel, treatment": Variant("treatment", 8, 3),
    "long panel, sample": Variant(units=5, periods=8),
    "long panel, treatment": Variant("treatment", 5, 8),
    "unbalanced panel, sample": Variant(units=8, periods=4, changing=True),
    "unbalanced long panel, treatment": Variant("treatment", 5, 11, changing=True),
    "unbalanced panel, no weights": Variant(units=8, periods=4, changing=True, spatial=False),
    "t and variance, sample": Variant(errors=spsel.Errors("t", "~ x2")),
    "many variance terms": Variant(
        "treatment", 40, errors=spsel.Errors(variance="~ poly(x1, 3) + poly(x2, 2)")
    ),
    "t, panel": Variant("treatment", 8, 3, errors=spsel.Errors("t")),
    "variance, panel": Variant(units=8, periods=3, errors=spsel.Errors(variance="~ x1")),
    "AR(1), treatment": Variant("treatment", 6, 5, errors=spsel.Errors(serial="ar1")),
    "all errors, gaps, sample": Variant(units=7, periods=5, changing=True, errors=ALL_ERRORS),
    "all errors, gaps, no weights": Variant("treatment", 7, 5, True, False, errors=ALL_ERRORS),
    "skewed, sample": Variant(errors=SKEWED),
    "skewed, switching, all errors, gaps": Variant("switching", 9, 5, True, errors=ALL_SKEWED),
    "skewed, doses, random effects": Variant(
        "treatment", 36, errors=SKEWED, options=GROUPS | DOSES
    ),
    "skewed t, interval, fixed correlation": Variant(
        units=24, errors=spsel.Errors("t", skewed=True), family="interval", fix={"correlation": 0.4}
    ),
    "skewed, censored, panel": Variant(
        "treatment", 10, 3, errors=SKEWED, family=spsel.Censored(0, 2)
    ),
    **{f"Algorithm {j}": Variant(algorithm=j) for j in range(1, 6)},
    "Algorithm 3, treatment": Variant("treatment", algorithm=3),
    **{f"Algorithm {j}, marginal": Variant(algorithm=j, marginal=True) for j in range(1, 6)},
    "switching": Variant("switching", 24),
    "switching, lag, panel": Variant("switching", 10, 3, dependence="lag"),
    "switching, all errors, gaps": Variant("switching", 9, 5, True, errors=ALL_ERRORS),
    "binary, sample": Variant(units=30, family="probit"),
    "binary, treatment, lag": Variant("treatment", 30, family="probit", dependence="lag"),
    "binary, switching, gaps": Variant("switching", 12, 4, True, family="probit"),
    "binary, AR(1), sample": Variant(
        units=10, periods=4, errors=spsel.Errors(serial="ar1"), family="probit"
    ),
    "lag, long panel, treatment": Variant("treatment", 5, 8, dependence="lag"),
    "outcome lag, sample": Variant(dependence=("error", "lag")),
    "hubs, panel": Variant(units=24, periods=2, network="hubs"),
    "hubs, unbalanced panel": Variant(units=30, periods=3, changing=True, network="hubs"),
    "groups, panel, t": Variant(units=10, periods=3, errors=spsel.Errors("t"), network="groups"),
    "groups, unbalanced panel": Variant(units=10, periods=3, changing=True, network="groups"),
    "several cycles, sample": Variant(cycles=2),
    "dense, treatment": Variant("treatment", 40, network="dense"),
    "probit, lag": Variant("probit", 24, dependence="lag"),
    "ordered probit, panel": Variant("probit", 14, 3, family="ordered"),
    "ordered, sample": Variant(units=40, family="ordered"),
    "ordered, switching, panel": Variant("switching", 18, 3, family="ordered"),
    "censored, treatment, lag": Variant(
        "treatment", 24, family=spsel.Censored(0, 2), dependence="lag"
    ),
    "censored, switching": Variant("switching", 30, family=spsel.Censored(0, 2)),
    "interval, sample, panel": Variant(units=12, periods=3, family="interval"),
    "count, sample": Variant(units=24, family="poisson"),
    "count, treatment, panel": Variant("treatment", 10, 3, family="poisson"),
    "count, switching, lag": Variant("switching", 30, family="poisson", dependence="lag"),
    "doses, treatment": Variant("treatment", 30, options=DOSES),
    "doses, switching": Variant("switching", 36, options=DOSES),
    "endogenous, sample": Variant(units=24, options=ENDOGENOUS),
    "endogenous, binary, panel": Variant("treatment", 14, 3, family="probit", options=ENDOGENOUS),
    "random effects, sample": Variant(units=40, options=GROUPS),
    "random effects, doses, lag": Variant(
        "treatment", 48, dependence="lag", options=GROUPS | DOSES
    ),
    "local unit effects": Variant("treatment", 10, 3, options=LOCAL),
    "fixed effects, sample": Variant(units=48, effects=("g", "g")),
    "fixed effects, lag": Variant("treatment", 40, dependence="lag", effects=("", "g")),
    "absorbing": Variant("treatment", 12, 4, options=KEPT),
    "absorbing, fixed effects": Variant(
        "treatment", 12, 4, options=KEPT, effects=("", "unit + period")
    ),
    "entry": Variant("treatment", 12, 4, options=KEPT, entering=True),
    "entry, probit, lag": Variant("probit", 16, 4, dependence="lag", options=KEPT, entering=True),
    "entry, all errors, gaps": Variant(
        "treatment", 14, 4, True, errors=ALL_ERRORS, options=KEPT, entering=True
    ),
    "entry, skewed AR(1), fixed correlation": Variant(
        "treatment",
        12,
        4,
        errors=spsel.Errors(serial="ar1", skewed=True),
        options=KEPT,
        fix={"correlation": -0.3},
        entering=True,
    ),
    "entry, censored, switching": Variant(
        "switching", 16, 4, family=spsel.Censored(0, 2), options=KEPT, entering=True
    ),
    "entry, count": Variant("treatment", 12, 4, family="poisson", options=KEPT, entering=True),
    "entry, fixed effects": Variant(
        "treatment", 16, 4, options=KEPT, effects=("period", "unit + period"), entering=True
    ),
    "fixed correlation": Variant(fix={"correlation": 0.4, "rho_outcome": 0.3}),
    "fixed correlation, panel": Variant("treatment", 8, 3, fix={"correlation": -0.3}),
    "fixed coefficients": Variant(fix={("selection", "x1"): 0.5, ("outcome", "x2"): -0.4}),
}


def design_of(variant):
    """Directed networks of uneven degree, different in the two equations."""
    rng, frames, networks = np.random.default_rng(1), [], ({}, {})
    for period in range(variant.periods):
        if period == 0 or variant.changing:
            ids = rng.permutation(variant.units)[: variant.units - variant.changing * (period % 3)]
            links = [_links(rng, ids, variant.network) for _ in networks]
        frames.append(pd.DataFrame({"unit": ids, "period": period}))
        for network, weights in zip(networks, links, strict=True):
            network[period] = weights
    data = pd.concat(frames, ignore_index=True)
    data[["x1", "x2", "y"]] = rng.normal([0.3, -0.2, 1], [1, 1, 2], (len(data), 3))
    data["s"] = rng.permutation(len(data)) % 3 > 0
    w = [(n if variant.changing else n[0]) if variant.spatial else None for n in networks]
    data[["x3", "e"]], data["g"] = rng.normal(size=(len(data), 2)), data["unit"] % 6
    options = _left_sides(data, variant) | variant.options
    options |= {"w": w[0], "unit": "unit", "time": "period" if variant.periods > 1 else None}
    left = "interval(low, high)" if variant.family == "interval" else "y"
    formulas = "s ~ x1", f"{left} ~ x2" + " + e" * ("endogenous" in options)
    formulas = [" | ".join(filter(None, x)) for x in zip(formulas, variant.effects, strict=True)]
    with (
        mock.patch.multiple("spsel.weights.groups", FEW_LINKS=0, FEW_NEIGHBOURS=0),
        warnings.catch_warnings(action="ignore", category=spsel.SpselWarning),
    ):
        if variant.kind == "probit":
            model = spsel.SpatialProbit(formulas[0], data, dependence=variant.dependence, **options)
        else:
            options |= {"w_outcome": w[1], "errors": variant.errors}
            model = MODELS[variant.kind](*formulas, data, dependence=variant.dependence, **options)
    return fixing.with_fixed(model.design, variant.fix, labels_of(model.design))


def _left_sides(data, variant):
    """Any values that the model accepts, since the test simulates its own. It returns `family`."""
    family, rank = variant.family, data.groupby("s")["x2"].rank()
    if variant.options.get("selection_family") or (variant.kind, family) == ("probit", "ordered"):
        data["s"] = data["x1"].rank() % 3
    if variant.options.get("absorbing"):
        data["s"] = data["period"] > data["unit"] % variant.periods
    if variant.entering:
        data["s"] = data["period"] >= data["unit"] % (variant.periods + 1)
    if family in ("probit", "ordered", "poisson"):
        data["y"] = rank % (2 if family == "probit" else 4)
    if isinstance(family, spsel.Censored):
        data["y"] = data["y"].clip(family.lower, family.upper)
    place = np.searchsorted(BANDS, data["y"])
    data["low"], data["high"] = BANDS[place - 1], BANDS[place]
    return {"family": None if family == "interval" else family}


def _links(rng, ids, network):
    if network == "groups":
        members = pd.DataFrame({"unit": ids, "group": rng.permutation(len(ids)) ** 2 % 6})
        return spsel.Weights.from_groups(members, "unit", "group")
    links = np.roll(np.eye(len(ids)), 1, axis=1) + (rng.random((len(ids),) * 2) < 1.2 / len(ids))
    if network == "hubs":  # units 0 and 1 name nearly all the others, unequally
        links = np.where(ids[:, None] < 2, rng.exponential(size=links.shape), links)
    if network == "dense":
        links = rng.exponential(size=links.shape) ** 3
    np.fill_diagonal(links, 0)
    return spsel.Weights.from_matrix(links, ids=ids, symmetrize=False)
