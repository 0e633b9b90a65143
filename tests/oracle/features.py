"""The features that a model can have, which go together, and models that cover every such pair."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np


class Features(NamedTuple):
    """One model, and what is asked of it."""

    kind: str
    family: str
    method: str  # "point" is the two-step, or ML where that alone is valid
    network: str
    neighbours: str  # the terms in W()
    means: str  # "none" is a cross-section
    change: str  # in the marginal effects
    doses: bool = False
    effects: bool = False  # fixed ones
    groups: bool = False
    local: bool = False  # unit effects
    lag: bool = False  # of a regressor, in time
    dynamic: bool = False
    absorbing: bool = False
    endogenous: bool = False
    weights: bool = False
    fix: bool = False
    levels: bool = False  # the scale
    by: bool = False  # of the treatment effects
    offset: bool = False
    by_period: bool = False  # a probit and a tau for each

    @classmethod
    def read(cls, line: str) -> "Features":
        words = line.split()
        return cls(*words[: len(CHOICES)], **dict.fromkeys(words[len(CHOICES) :], True))

    def __str__(self) -> str:
        flags = [name for name in self._field_defaults if getattr(self, name)]
        return "-".join([*self[: len(CHOICES)], *flags])


CHOICES = {
    "kind": ("probit", "sample", "treatment", "switching"),
    "family": ("none", "gaussian", "probit", "ordered", "poisson", "censored", "interval"),
    "method": ("point", "bayes", "nlls"),
    "network": ("none", "error", "lag"),
    "neighbours": ("none", "x", "s"),
    "means": ("none", "both", "spread"),
    "change": ("slope", "percent", "discrete"),
}
VALUES = CHOICES | dict.fromkeys(Features._field_defaults, (False, True))

Pair = tuple[tuple[str, Any], tuple[str, Any]]


def rules(model: Features) -> Iterator[tuple[Any, Any]]:
    """The manual's limits, each as "if this, then that". The features may be arrays."""
    has_outcome = model.kind != "probit"
    has_treatment = has_outcome & (model.kind != "sample")
    has_network = model.network != "none"
    is_panel = model.means != "none"
    is_linear = model.family == "gaussian"
    is_bayes = model.method == "bayes"
    has_lag = model.network == "lag"
    spills = (model.neighbours == "s") | (has_lag & (model.kind == "treatment"))
    # Under sample selection only the indicator has a lag, and least squares takes that.
    is_test = (model.method == "nlls") & (model.kind == "sample")
    needs_bayes = (model.dynamic & ~is_test) | model.absorbing | model.local
    needs_bayes = needs_bayes | (has_lag & model.effects)

    yield has_outcome, model.family != "none"
    yield ~has_outcome, model.family == "none"
    yield model.endogenous | (model.neighbours == "s") | (model.method == "nlls"), has_outcome
    yield model.doses | model.absorbing, model.kind != "sample"
    yield model.by, has_treatment
    yield model.absorbing, ~model.doses
    yield (model.neighbours != "none") | model.local | (model.means == "spread"), has_network
    yield model.lag | model.dynamic | model.absorbing | model.local, is_panel
    yield model.levels, is_linear & (model.method != "nlls")
    yield model.weights, ~has_network & ~is_bayes
    yield needs_bayes, is_bayes
    # Under absorbing=True only the outcome has a past, and an interval has no lag.
    yield model.dynamic & model.absorbing, has_treatment & (model.family != "interval")
    yield model.method == "nlls", is_linear
    # Two-stage least squares needs a mean that does not spread.
    yield (model.method == "nlls") & model.endogenous & has_network, ~has_lag & ~is_panel
    yield model.by_period, (model.method == "point") & is_linear & is_panel & ~has_network
    yield model.by_period, ~model.doses & ~model.levels
    # ML has no network. The two-step reports no equation for an endogenous regressor.
    is_twostep = (is_linear | ~has_outcome) & ~spills & ~model.endogenous
    yield (model.method == "point") & has_network, is_twostep
    # A probit has one method, which is the posterior only where pooling is not valid.
    yield ~has_outcome & is_bayes, needs_bayes


def allowed() -> np.ndarray:
    """Whether each combination is allowed, with an axis for each feature."""
    grid = Features(*np.meshgrid(*VALUES.values(), indexing="ij", sparse=True))
    is_allowed = np.ones([len(values) for values in VALUES.values()], bool)
    for condition, requirement in rules(grid):
        is_allowed &= ~condition | requirement
    return is_allowed


def allowed_pairs() -> set[Pair]:
    """The pairs of features that some allowed model has."""
    names = list(VALUES)
    is_allowed = allowed()
    pairs = set()
    for first, name in enumerate(names):
        for value, rest in zip(VALUES[name], is_allowed, strict=True):
            for other in names[first + 1 :]:
                seen = [part.any() for part in rest]
                pairs |= {
                    ((name, value), (other, x)) for x in itertools.compress(VALUES[other], seen)
                }
                rest = rest.any(axis=0)
        is_allowed = is_allowed.any(axis=0)
    return pairs


def pairs_in(models: Iterable[Features]) -> set[Pair]:
    return {pair for x in models for pair in itertools.combinations(x._asdict().items(), 2)}


# The first seven words are the CHOICES. A test names any pair that a new feature leaves uncovered.
_ARRAY = """
probit    none     point none  none both   slope    effects lag weights
probit    none     point lag   x    none   slope    doses fix offset
probit    none     bayes error none spread discrete effects groups local lag absorbing fix offset
probit    none     bayes lag   none both   percent  effects dynamic fix
sample    gaussian point none  none none   percent  groups endogenous weights fix levels offset
sample    gaussian nlls  error x    both   percent  effects groups fix
sample    probit   bayes lag   x    spread discrete local
sample    ordered  bayes error s    spread percent  groups local lag dynamic offset
sample    poisson  bayes error s    none   slope    effects endogenous fix offset
sample    censored bayes error x    spread discrete effects groups local lag dynamic endogenous fix
sample    interval point none  none none   discrete effects groups endogenous weights
treatment gaussian bayes none  none both   discrete groups dynamic absorbing levels offset
treatment gaussian bayes lag   s    both   slope    doses effects groups local lag dynamic levels
treatment gaussian nlls  lag   s    spread discrete lag by offset
treatment probit   point none  none none   slope    doses groups weights by
treatment ordered  bayes lag   x    both   slope    effects local dynamic absorbing endogenous fix by offset
treatment poisson  point none  none both   percent  doses groups lag endogenous weights fix by offset
treatment censored point none  none none   percent  doses endogenous weights
treatment interval bayes error s    both   slope    doses local lag dynamic endogenous fix by offset
switching gaussian point error x    spread slope    doses levels by offset
switching gaussian nlls  none  none none   slope    doses effects groups weights offset
switching probit   bayes error s    both   percent  effects groups local lag dynamic absorbing endogenous fix by offset
switching ordered  point none  none none   discrete doses groups endogenous weights fix by
switching poisson  bayes lag   x    spread discrete groups local lag dynamic absorbing
switching censored bayes lag   s    both   slope    groups local absorbing fix by offset
switching interval bayes lag   x    spread percent  groups local lag absorbing fix by offset
sample    gaussian nlls  none  none both   slope    effects dynamic endogenous weights
sample    gaussian point none  none both   discrete effects lag endogenous weights by_period
treatment gaussian point none  none both   percent  groups fix by_period
switching gaussian point none  none both   slope    by offset by_period
"""  # noqa: E501
MODELS = [Features.read(line) for line in _ARRAY.strip().splitlines()]
