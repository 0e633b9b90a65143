"""The methods, and what each supports. Defaults, refusals and the manual's table follow from it.

The *indicator* is the left side of selection. Errors or regressors *spread* if they reach other
rows through the network. A factor has *small levels* if its categories have so few rows that
dummies for them bias a likelihood. A *pooled* method fits a panel's rows as if they were
independent, and the *unpooled* likelihood integrates out random effects of units or groups. A
method *defers* if it can fit a model but should not be its default.
"""

import pkgutil
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from spsel._utils.exceptions import InputError
from spsel.design.design import Design, pools_unit_effects
from spsel.design.errors import Errors
from spsel.design.fixing import held
from spsel.design.parameters import CORRELATIONS
from spsel.design.small_levels import (
    MOST_FACTORS,
    has_biasing_levels,
    has_several_biasing_factors,
    integrating,
    is_small,
    random_factor,
)
from spsel.design.system import Equation
from spsel.estimators.estimate import Estimate
from spsel.families.series import Series
from spsel.formulas.parsing import variables


class Feature(NamedTuple):
    """Something that a model may have, and that some method cannot fit."""

    is_in: Callable[[Design], object]
    refusal: str  # why not, as a format of ``method`` and ``design``
    without: str = ""  # how to leave it out, where that is a choice


NETWORK = Feature(
    lambda design: design.system.is_spatial,
    "method={method!r} has no spatial form.",
    "build the model without weights or with dependence=None",
)
UNSEEN_ROWS = Feature(
    lambda design: not design.in_subset.all(),
    "With errors that spread, the rows outside the subset stay in the network unseen, and "
    "method={method!r} needs the indicator in every row.",
    "build the model with dependence=None",
)
ERROR_LAW = Feature(
    lambda design: design.errors not in (None, Errors()),
    "method={method!r} does not fit {design.errors}.",
    "build the model without errors=, and allow for such errors by cov_type='robust' or cluster=",
)
NONLINEAR = Feature(
    lambda design: not design.system.is_linear,
    "method={method!r} is not consistent for {design.system.outcome.observation.noun}.",
    "for no correction give them fix={'correlation': 0}, which in a switching regression names "
    "correlation_0 and correlation_1",
)
DYNAMICS = Feature(
    lambda design: design.past.own_lags,
    "{design.past.first_lag} is a lag of the indicator or the outcome. It is correlated with the "
    "unit effects, so a pooled method such as {method!r} is not consistent.",
)
LAGGED_OUTCOME = Feature(
    lambda design: any(
        shift.inner.expr != design.system.indicator for shift in design.past.own_lags.values()
    ),
    "A lag of the outcome is correlated with the unit effects, so a pooled method such as "
    "{method!r} is not consistent.",
)
ABSORBING = Feature(
    lambda design: design.past.absorbing,
    "With absorbing=True, the units that can still adopt are a selected few, so a pooled "
    "correction such as {method!r} is not consistent.",
)
LOCAL_EFFECTS = Feature(
    lambda design: design.system.is_spatial and design.unit_effects == "local",
    "The two-step's first stage takes selection's unit effects to spread over the network, and "
    "unit_effects='local' says that they do not.",
)
# A sampled probit shrinks its effects. A control at their posterior means has about this share of
# the bias that one at dummies has.
_BIAS_IF_SHRUNK = 0.2
LINKED_SMALL_LEVELS = Feature(
    lambda design: (
        design.system.outcomes
        and design.system.is_spatial
        and has_biasing_levels(
            design, 1 if design.system.sole_selection.weights is None else _BIAS_IF_SHRUNK
        )
    ),
    "The levels of selection's fixed effects have so few rows that they bias the correction, and "
    "on a network method={method!r} cannot integrate them out.",
    "build the model without weights",
)
LAGGED_EFFECTS = Feature(
    lambda design: any(equation.lag and equation.effects for equation in design.system.equations),
    "Under dependence='lag' fixed effects spread, and method={method!r} cannot then eliminate "
    "them.",
    "write them as dummies, with C()",
)
SPREADING_INSTRUMENTS = Feature(
    lambda design: (
        design.system.endogenous and any(outcome.mean_spreads for outcome in design.system.outcomes)
    ),
    "method={method!r} instruments an endogenous regressor only if no regressor of the outcome "
    "spreads over the network.",
    "build the model without a lag and with means='local'",
)


def _enters_selection(regressor: Equation, design: Design) -> bool:
    """Whether the selection equation uses the left side of this endogenous regressor's equation."""
    left_side = set(variables([regressor.recipe.left]))
    return not left_side.isdisjoint(design.system.sole_selection.recipe.variables)


NO_INSTRUMENTING = Feature(
    lambda design: any(
        equation.lag or _enters_selection(equation, design) for equation in design.system.endogenous
    ),
    "The two-step instruments an endogenous regressor only where it acts on its own row's outcome "
    "alone: not in selection, and not under a lag.",
)
WITHHELD = Feature(
    lambda design: pools_unit_effects(design) and held(design, "correlation"),
    "With fixed effects for the units in the outcome alone, method={method!r} has no "
    "correlation to fix: its tau is neither the whole covariance nor the part within units.",
)
SPILLOVER = Feature(
    lambda design: design.system.spills and (design.system.is_spatial or design.groups),
    "The neighbours' {design.system.indicator} enters the outcome, by W() or by the lag. It is "
    "endogenous too, and method={method!r} corrects only for a row's own.",
)
SAMPLE_WEIGHTS = Feature(
    lambda design: design.sampling.is_weighted,
    "sample_weights= has no agreed meaning in a posterior.",
    "build the model without the weights",
)
CLUSTERS = Feature(
    lambda design: design.sampling.clusters is not None,
    "A posterior has no clustered form.",
    "leave cluster= out",
)


def _one_probit_only(is_in: Callable[[Design], object], what: str, without: str) -> Feature:
    """Return a feature that the two-step fits with one probit, but not with one for each period.

    ``what`` completes the refusal "by_period=True ...", and ``without`` says how to avoid it.
    """
    return Feature(is_in, f"by_period=True {what}.", without)


_NOT_BY_PERIOD = (
    _one_probit_only(
        lambda design: not design.system.outcomes,
        "corrects an outcome, and a probit has none",
        "fit each period's rows by themselves",
    ),
    _one_probit_only(NETWORK.is_in, "has no spatial form", NETWORK.without),
    _one_probit_only(
        lambda design: len(design.system.levels) > 2,
        "needs a binary indicator",
        "merge its levels into two",
    ),
    _one_probit_only(
        lambda design: design.system.sole_selection.effects,
        "takes no fixed effects in selection, where each period has its own intercept already",
        "remove the bar from the selection formula and write any other factor as C(g)",
    ),
    _one_probit_only(
        pools_unit_effects,
        "is not consistent with fixed effects for the units, as its correction for a row ignores "
        "the unit's other indicators",
        "remove those effects, whose place the unit means take",
    ),
    _one_probit_only(
        lambda design: held(design, "correlation"),
        "has a tau for each period, and no correlation to fix",
        "fix a coefficient instead",
    ),
)


# What no correction but Heckman's fits. Each ``method`` is the options that ask for another.
_NOT_CURVED = (
    Feature(
        lambda design: design.system.is_spatial and design.groups,
        "On a network {method} cannot tell the groups' effects from the errors that spread.",
        "leave groups= out and cluster by that column",
    ),
    Feature(
        lambda design: (
            not design.system.is_spatial
            and integrating(design, 1).system.sole_selection.effects.integrated is not None
        ),
        "{method} has no terms for a probit whose small levels are integrated out.",
        "take that factor out of selection's formula and give it as groups=",
    ),
)
_WITHOUT_COVARIANCE = (
    Feature(NETWORK.is_in, "{method} has no spatial form.", "use basis='normal'"),
    Feature(
        lambda design: held(design, "correlation"),
        "{method} has no correlation of the errors to hold at a value.",
        "use basis='normal'",
    ),
)


def refusal_of(series: Series, design: Design) -> str | None:
    """Return why the two-step cannot fit a model with this correction, or None if it can."""
    lacks = () if series.is_linear else _NOT_CURVED
    for feature in lacks if series.has_covariance else (*_WITHOUT_COVARIANCE, *lacks):
        if feature.is_in(design):
            reason = feature.refusal.format(method=series)
            return f"{reason} Leave degree= and basis= out, or {feature.without}."
    return None


def _has_rival_effects(design: Design) -> bool:
    """Whether some fixed effects have small levels, or take the place of the random effects.

    They take that place if each of their levels lies within one unit or group.
    """
    codes = random_factor(design).codes
    return any(
        is_small(grouping, equation) or grouping.lies_within(codes)
        for equation in design.system.equations
        for grouping in equation.effects.groupings
    )


_NOT_UNPOOLED = (
    Feature(
        lambda design: not (design.index.is_panel or design.groups),
        "pooled=False integrates out the effects of units or groups, and this model has neither.",
        "build it with unit= and time=, or with groups=",
    ),
    Feature(
        lambda design: design.index.is_panel and design.groups,
        "method={method!r} integrates out the effects of units or of groups, but not both.",
        "leave groups= out and cluster by that column",
    ),
    Feature(
        _has_rival_effects,
        "method={method!r} cannot integrate out random effects beside fixed effects that have "
        "small levels, or that absorb them.",
        "remove that factor from the formulas",
    ),
    Feature(
        lambda design: random_factor(design).lies_within(design.system.state),
        "{design.system.indicator} never varies within a unit or group, so its random effect "
        "would be all of selection's error, and method={method!r} cannot integrate it out.",
    ),
    Feature(
        lambda design: len(design.system.equations) > MOST_FACTORS,
        f"method={{method!r}} integrates random effects out of {MOST_FACTORS} equations at most.",
    ),
    Feature(
        lambda design: held(design, *CORRELATIONS),
        "With random effects, method={method!r} cannot fix the correlation of the whole errors.",
    ),
)


_NOT_WITH_NOISE = (
    Feature(
        lambda design: design.errors and design.errors.serial,
        "method={method!r} does not fit serial='ar1'.",
        "leave that out, as the standard errors allow for it",
    ),
    Feature(
        lambda design: design.errors and design.errors.shrink,
        "shrink=True is a prior, which method={method!r} does not have.",
        "leave it out",
    ),
    Feature(
        lambda design: any(
            is_small(grouping, equation)
            for equation in design.system.equations
            for grouping in equation.effects.groupings
        ),
        "method={method!r} integrates out fixed effects with small levels only if the errors are "
        "normal, of one variance.",
        "build the model without errors=",
    ),
    Feature(
        lambda design: (
            design.errors and design.errors.variance and any(held(design, "correlation").values())
        ),
        "Under a variance formula, method={method!r} can fix the correlation only at 0.",
        "leave variance out",
    ),
)


def _has_linked_cuts_or_groups(design: Design) -> bool:
    """Whether a model on a network has ordered selection, or groups with random effects."""
    has_cuts = design.system.sole_selection.observation.n_cuts > 0
    return design.system.is_spatial and (has_cuts or design.groups is not None)


def _has_linked_small_levels(design: Design) -> bool:
    """Whether selection has small levels on a network, where only a posterior integrates them."""
    return design.system.is_spatial and has_biasing_levels(design)


def _is_probit_with_small_levels(design: Design) -> bool:
    """Whether the model is a probit alone, whose dummies have levels small enough to bias it."""
    return not design.system.outcomes and has_biasing_levels(design)


DEFAULT_CHAINS = 4
_SAMPLING = ("sampler", "draws", "warmup", "chains", "prior")
_SANDWICH = ("cov_type", "cluster")
_SERIES = ("degree", "basis")


class Method(NamedTuple):
    """An estimator, with the options that it takes and the features that it cannot fit."""

    name: str
    function: str  # named and not imported, since each is slow to load
    options: tuple[str, ...]
    lacks: tuple[Feature, ...]
    corrects: bool = True  # for selection
    defers: tuple[Callable[[Design], bool], ...] = ()  # models that it fits only if it is asked to

    def supports(self, design: Design) -> bool:
        """Whether this method can fit the model."""
        return not any(feature.is_in(design) for feature in self.lacks)

    def fit(self, design: Design, **options: Any) -> Estimate:
        """Import the estimator, and run it."""
        return pkgutil.resolve_name(f"spsel.estimators.{self.function}")(design, **options)


# The first that supports a model is its default.
TWOSTEP, ML, BAYES, NLLS = _ALL = (
    Method(
        "twostep",
        "twostep.fit:fit_twostep",
        (*_SAMPLING, *_SANDWICH, *_SERIES, "rho_from", "by_period"),
        (
            ERROR_LAW,
            NONLINEAR,
            DYNAMICS,
            ABSORBING,
            SPILLOVER,
            UNSEEN_ROWS,
            LOCAL_EFFECTS,
            LAGGED_EFFECTS,
            LINKED_SMALL_LEVELS,
            NO_INSTRUMENTING,
            WITHHELD,
        ),
        defers=(
            _has_linked_cuts_or_groups,
            _has_linked_small_levels,
            _is_probit_with_small_levels,
            has_several_biasing_factors,
        ),
    ),
    Method(
        "ml",
        "ml:fit_ml",
        (*_SANDWICH, "pooled"),
        (ERROR_LAW, NETWORK, DYNAMICS, ABSORBING, SPILLOVER, WITHHELD),
        defers=(has_several_biasing_factors,),
    ),
    Method(
        "bayes",
        "posterior:fit_bayes",
        (*_SAMPLING, "algorithm", "imputation", "log_likelihood"),
        (SAMPLE_WEIGHTS, CLUSTERS),
    ),
    Method(
        "nlls",
        "nlls:fit_nlls",
        _SANDWICH,
        (ERROR_LAW, NONLINEAR, LAGGED_OUTCOME, LAGGED_EFFECTS, SPREADING_INSTRUMENTS),
        corrects=False,
    ),
)
METHODS = {method.name: method for method in _ALL}
BY_PERIOD = Method(
    TWOSTEP.name,
    "by_period:fit_by_period",
    (*_SANDWICH, "by_period"),
    (*_NOT_BY_PERIOD, *TWOSTEP.lacks),
)
UNPOOLED = Method(
    ML.name,
    "random_effects:fit_random_effects",
    ML.options,
    (ERROR_LAW, NETWORK, *_NOT_UNPOOLED, SPILLOVER),
    # Each such equation adds a dimension to the quadrature, and a sampler is then the quicker.
    defers=(lambda design: bool(design.system.endogenous),),
)
WITH_NOISE = Method(
    ML.name,
    "noise_ml:fit_with_noise",
    ML.options,
    (*(feature for feature in ML.lacks if feature is not ERROR_LAW), *_NOT_WITH_NOISE),
)
# Options that only a posterior has a use for, and those that just say how long to sample it.
_OF_POSTERIOR = ("prior", "log_likelihood", "algorithm", "imputation")
_OF_CHAINS = ("sampler", "draws", "warmup", "chains")


def _pooled_for(design: Design) -> Method:
    """Return the pooled likelihood for the model's law of the errors."""
    return WITH_NOISE if ERROR_LAW.is_in(design) else ML


def _likelihood_for(design: Design) -> Method:
    """Return what "ml" means by default: the pooled likelihood, or else the unpooled one.

    It is unpooled if the model has a lag of the indicator or the outcome, or has absorbing=True.
    """
    return UNPOOLED if DYNAMICS.is_in(design) or ABSORBING.is_in(design) else _pooled_for(design)


def valid_methods(design: Design) -> list[Method]:
    """Return the methods that can fit a model, with its default first.

    To give any ``errors`` is to ask for the posterior.
    """
    methods = METHODS | {ML.name: _likelihood_for(design)}
    valid = [method for method in methods.values() if method.supports(design)]

    def defers(method: Method) -> bool:
        """Whether the method goes behind those that may be this model's default."""
        has_errors = design.errors is not None and method is not BAYES
        return has_errors or not method.corrects or any(test(design) for test in method.defers)

    return sorted(valid, key=defers)


def choose_method(
    design: Design, asked: str | None, options: Mapping[str, object] | None = None
) -> Method:
    """Return the method that the user named, or the model's default if ``asked`` is None.

    Among the ``options`` of ``fit``, by_period and pooled each ask for one kind of a method, and
    degree and basis ask for the two-step.
    """
    options = options or {}
    for name in ("by_period", "pooled"):
        if not isinstance(options.get(name, False), bool | np.bool_):
            raise InputError(f"{name} must be True or False, not {options[name]!r}.")
    if options.get("by_period") and asked in (None, BY_PERIOD.name):
        return BY_PERIOD
    if "pooled" in options and asked in (None, ML.name):
        return _pooled_for(design) if options["pooled"] else UNPOOLED
    if asked is None and design.system.outcomes and any(name in options for name in _SERIES):
        return TWOSTEP
    if asked is None:
        default = next((method for method in valid_methods(design) if method.corrects), BAYES)
        wants_posterior = any(options.get(name) for name in _OF_POSTERIOR)
        return BAYES if default is UNPOOLED and wants_posterior else default
    if asked not in METHODS:
        raise InputError(f"method must be one of {tuple(METHODS)}, not {asked!r}.")
    return _likelihood_for(design) if asked == ML.name else METHODS[asked]


def passed_over(method: Method, asked: str | None, options: Collection[str]) -> tuple[str, ...]:
    """Return the options that a fit ignores: the sampler's, if its default needs no sampler."""
    is_default = asked is None and "pooled" not in options
    return (*_OF_CHAINS, "log_likelihood") if is_default and method is UNPOOLED else ()


def check_support(method: Method, design: Design) -> None:
    """Refuse a model that the method cannot fit, and name the ways out."""
    for feature in method.lacks:
        if feature.is_in(design):
            reason = feature.refusal.format(method=method.name, design=design)
            advice = _ways_out(method, feature, design)
            raise InputError(f"{reason} {advice[0].upper()}{advice[1:]}.")


def _without_variant(method: Method, design: Design) -> str:
    """Return the words that say to leave out the option which chose this kind of a method.

    They start with a space, and are empty if no option chose it.
    """
    if method is BY_PERIOD:
        return " without by_period=True"
    if method.name == ML.name and method is not _likelihood_for(design):
        return " without pooled="
    return ""


def _ways_out(method: Method, feature: Feature, design: Design) -> str:
    """Name the methods that do fit the model, and the way to leave the feature out."""
    ways = []
    others = [f"method={other.name!r}" for other in valid_methods(design) if other.corrects]
    if others and design.system.outcomes:  # a probit has no choice of method
        ways.append(f"use {' or '.join(others)}{_without_variant(method, design)}")
    if feature.without:
        ways.append(feature.without)
    return ", or ".join(ways) or "leave out the options that others lack"


def check_options(method: Method, design: Design, given: Collection[str]) -> None:
    """Refuse any of the ``given`` options that the method would ignore for this model."""
    system = design.system
    allowed = {*method.options, "fix"}
    reason = f"method={method.name!r}"
    if all(outcome.weights is None for outcome in system.outcomes):
        allowed.discard("rho_from")
    if not system.outcomes:
        allowed = allowed - {"algorithm", "imputation", "by_period", *_SERIES} | {"log_likelihood"}
        reason = "SpatialProbit"
    if method is TWOSTEP and system.sole_selection.weights is None:
        allowed -= set(_SAMPLING)
        reason += " without weights, where nothing is sampled,"
    if "log_likelihood" in given and not design.in_subset.all():
        raise InputError(
            "Leave-one-out cannot score a model whose network holds rows outside the subset. "
            "Leave log_likelihood out, or build the model with dependence=None."
        )
    if method is BY_PERIOD and any(name in given for name in _SERIES):
        raise InputError(
            "by_period=True has one term of the correction in each period. Leave it out, or leave "
            "degree= and basis= out."
        )
    unused = sorted(set(given) - allowed)
    if unused:
        raise InputError(
            f"{reason} does not use {', '.join(unused)}. Its options are "
            f"{', '.join(sorted(allowed))}."
        )
