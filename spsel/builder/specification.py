"""A model's formulas and options, read and checked against each other."""

from collections.abc import Collection, Hashable, Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from formulaic import SimpleFormula
from formulaic.parser.types import Factor

from spsel._utils.exceptions import InputError
from spsel.design import neighbour_terms
from spsel.design.errors import Errors
from spsel.design.roles import OTHER_BLOCKS, Kind
from spsel.families import FAMILIES, Censored, Interval, Observation
from spsel.families.censored import Tobit
from spsel.formulas import parsing
from spsel.formulas.parsing import Parsed, Shift

_NAMED = [name for name, kind in FAMILIES.items() if not issubclass(kind, Interval)]
_CHOICES = {
    "missing": ("drop", "raise"),
    "means": ("both", "spread", "local"),
    "unit_effects": ("spread", "local", None),
    "selection_family": ("probit", "ordered"),
    "absorbing": (False, True),
}


@dataclass(frozen=True, eq=False)
class Options:
    """A model's keywords, as `SampleSelection` describes them."""

    w: Any = None
    w_outcome: Any = None
    unit: Hashable | None = None
    time: Hashable | None = None
    mundlak: Any = True
    means: str = "both"
    dependence: Any = "error"
    family: str | Censored | None = None
    errors: Errors | None = None
    missing: str = "drop"
    sample_weights: Hashable | None = None
    groups: Hashable | None = None
    unit_effects: str | None = None
    absorbing: bool = False
    selection_family: str = "probit"
    endogenous: Any = None
    probed: tuple[Any, ...] = ()  # terms that a check adds to the outcome, without their means
    # To open files of formats 1 to 3: every incomplete row leaves, no column is ready-made, and
    # a regressor that tells the state gives its first value and group mean to every equation.
    as_in_old_files: bool = False

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if not isinstance(value := getattr(self, name), Hashable) or value not in choices:
                allowed = f"{', '.join(map(repr, choices[:-1]))} or {choices[-1]!r}"
                raise InputError(f"{name} must be {allowed}, not {value!r}.")
        if not (isinstance(self.family, Censored | None) or self.family in _NAMED):
            raise InputError(
                f"family must be None, {', '.join(map(repr, _NAMED))} or a spsel.Censored, not "
                f"{self.family!r}."
            )
        if not isinstance(self.errors, Errors | None):
            raise InputError(
                f"errors must be a spsel.Errors, such as Errors(tails='t'), not {self.errors!r}."
            )
        self.check_errors(self.observation)

    @property
    def chosen_means(self) -> bool | str | list[str]:
        """``mundlak`` as True, False, "own" or a list of terms."""
        if isinstance(self.mundlak, bool | np.bool_):
            return bool(self.mundlak)
        if isinstance(self.mundlak, str):
            return "own" if self.mundlak == "own" else [self.mundlak]
        if not isinstance(self.mundlak, Iterable):
            raise InputError(
                f"mundlak must be True, False, 'own' or a list of terms, not {self.mundlak!r}."
            )
        return [str(term) for term in self.mundlak]

    @property
    def observation(self) -> type[Observation]:
        return Tobit if isinstance(self.family, Censored) else FAMILIES[self.family or "gaussian"]

    def check_errors(self, kind: type[Observation]) -> None:
        if self.errors is None or not self.errors.is_unequal:
            return
        if not kind.is_linear:
            raise InputError(
                f"With family={kind.family!r}, tails and variance would change the probabilities "
                f"themselves. Leave them out: of Errors, only serial='ar1' goes with {kind.noun}."
            )
        if self.endogenous is not None:
            raise InputError(
                "tails and variance describe the outcome's own noise, which an endogenous "
                "regressor shares. Leave them out, and use method='twostep', which needs neither."
            )


class Specification(NamedTuple):
    selection: Parsed
    outcomes: list[Parsed]
    endogenous: list[Parsed]
    variance: list[Parsed]  # the formula of the errors' variance, if there is one

    @property
    def equations(self) -> list[Parsed]:
        return [self.selection, *self.outcomes, *self.endogenous]

    @property
    def all(self) -> list[Parsed]:
        return [*self.equations, *self.variance]

    @property
    def shifts(self) -> dict[str, Shift]:
        return {name: shift for each in self.all for name, shift in each.shifts.items()}

    def replaced(self, found: list[Parsed]) -> "Specification":
        """With these in the places of `all`."""
        first, *rest = found
        parts = [[rest.pop(0) for _ in part] for part in self[1:]]  # type: ignore[attr-defined]
        return Specification(first, *parts)

    def with_shifts(self, shifts: dict[str, Shift]) -> "Specification":
        """With these columns of the table standing for shifts."""
        selection = replace(self.selection, shifts={**shifts, **self.selection.shifts})
        return self._replace(selection=selection)

    def shifts_behind(self, names: Iterable[str]) -> list[Shift]:
        """The shifts among these variables, and those inside them."""
        outer = [self.shifts[name] for name in names if name in self.shifts]
        inner = parsing.variables(shift.inner for shift in outer)
        return outer + (self.shifts_behind(inner) if outer else [])

    def sources(self, factors: Iterable[Factor]) -> set[str]:
        """The variables behind these factors, through any shift."""
        found, shifts = set(parsing.variables(factors)) - parsing.CONSTANTS, self.shifts
        inner = [shifts[name].inner for name in found if name in shifts]
        found = found or set(parsing.variables(factors))
        return found - shifts.keys() | (self.sources(inner) if inner else set())


def parse(
    kind: Kind, selection: str, outcome: object, options: Options, names: Collection[Hashable]
) -> Specification:
    """A switching regression may still have one outcome formula for all its regimes."""
    first = parsing.parse(selection, "selection", names)
    is_list = kind == "switching" and isinstance(outcome, list | tuple) and outcome
    texts: Any = [] if kind == "probit" else outcome if is_list else [outcome]
    outcomes = [parsing.parse(text, "outcome", names) for text in texts]
    if kind == "sample" and (options.selection_family == "ordered" or options.absorbing):
        raise InputError(
            "selection_family='ordered' and absorbing=True describe a treatment. Use "
            "TreatmentSelection or SwitchingRegression, or leave them out."
        )
    if options.selection_family == "ordered" and options.absorbing:
        raise InputError("absorbing=True needs a binary treatment. Leave one of the two out.")
    for each in outcomes:
        if each.left in (first.left, *each.factors):
            raise InputError(
                f"The outcome {each.left.expr} is also the indicator or one of its own regressors. "
                "Check the left side of the outcome formula."
            )
        if each.left != outcomes[0].left:
            raise InputError(
                f"The regimes have different outcomes, {outcomes[0].left.expr} and "
                f"{each.left.expr}. Put both in one column, and name it in both formulas."
            )
        if each.ends and options.family not in (None, "gaussian"):
            raise InputError(f"{each.left.expr} is its own family. Leave family= out.")
        if each.ends:
            options.check_errors(Interval)
    variance = _parse_variance(options.errors, outcomes, names)
    endogenous = _parse_endogenous(options.endogenous, first, outcomes, names)
    found = Specification(first, outcomes, endogenous, variance)
    for each in outcomes[:1]:
        own = [name for name in parsing.variables([each.left]) if name in names]
        for name in (
            name for other in found.all for name in own and neighbour_terms.uses(other.lags, own)
        ):
            raise InputError(
                f"{name} is the neighbours' outcome, which depends on a unit's own. Leave it out, "
                "and build the model with dependence=('error', 'lag')."
            )
    return found


def for_regimes(outcomes: list[Parsed], outcome: object, count: int) -> list[Parsed]:
    if not isinstance(outcome, list | tuple):
        return outcomes * count
    if len(outcomes) != count:
        each = "a pair for the untreated and the treated" if count == 2 else f"{count}, by level"
        raise InputError(f"outcome must be one formula, or {each}, not {len(outcomes)}.")
    return outcomes


def _parse_endogenous(
    given: object, first: Parsed, outcomes: list[Parsed], names: Collection[Hashable]
) -> list[Parsed]:
    texts = [] if given is None else given if isinstance(given, list | tuple) else [given]
    found = [parsing.parse(text, "endogenous", names) for text in texts]
    lefts = [each.left for each in (first, *outcomes[:1], *found)]
    moving = {first.left.expr, *parsing.variables(lefts)} & {first.left.expr, *names}
    used = parsing.variables(f for each in outcomes for f in [*each.factors, *each.lags.values()])
    for each in found:
        name, own = each.left.expr, set(parsing.variables([each.left])) & moving
        if lefts.count(each.left) > 1 or own.isdisjoint(used) or each.ends:
            raise InputError(
                f"The left side of the endogenous formula {each.text!r} must be a regressor of the "
                "outcome other than the treatment, with one such formula."
            )
        if name in ("selection", "outcome", *OTHER_BLOCKS) or name.startswith("outcome_"):
            raise InputError(f"{name!r} names a block of the results. Rename that column.")
    return found


def with_instruments(given: Specification, names: Collection[Hashable]) -> Specification:
    """Each endogenous formula gains the outcome's exogenous terms and effects."""
    first = given.selection
    outcomes = given.outcomes
    found = list(given.endogenous)
    lefts = [each.left for each in (first, *outcomes[:1], *found)]
    moving = {first.left.expr, *parsing.variables(lefts)} & {first.left.expr, *names}
    for j, each in enumerate(found):
        for term in (t for t in each.right if not parsing.is_free_of(t, moving, each.lags)):
            raise InputError(
                f"In {each.text!r}, {term} is endogenous itself, so it is no instrument. Remove it."
            )
        for outcome in outcomes:
            terms = [t for t in outcome.right if parsing.is_free_of(t, moving, outcome.lags)]
            terms = [term for term in terms if term not in found[j].right]
            terms = [x for x in map(parsing.without_offset, terms) if x not in found[j].right]
            found[j] = replace(
                found[j],
                right=SimpleFormula([*found[j].right, *terms]),
                lags={**parsing.lags_of(parsing.factors(terms)), **found[j].lags},
                effects=tuple(dict.fromkeys([*found[j].effects, *outcome.effects])),
                optional=(*found[j].optional, *terms),
            )
    return given._replace(endogenous=found)


def _parse_variance(
    errors: Errors | None, outcomes: list[Parsed], names: Collection[Hashable]
) -> list[Parsed]:
    """It borrows the outcome's left side."""
    if errors is None or not errors.terms:
        return []
    left = outcomes[0].text.partition("~")[0]
    try:
        found = parsing.parse(f"{left}~ {errors.terms}", "variance", names)
    except InputError as error:
        raise InputError(str(error).replace(f"{left}~", "~", 1)) from None
    own = {name for name in parsing.variables([found.left]) if name in names}
    if own <= set(parsing.variables(found.factors)):
        raise InputError(
            f"The variance formula uses the outcome, {found.left.expr}, which would bias the fit. "
            "Use the regressors that drive it."
        )
    return [found]


def read_dependence(dependence: object, networks: list[bool], means: str) -> tuple[bool, ...]:
    """Whether selection, and the outcome if there is one, has a lag."""
    single = isinstance(dependence, str)
    given = [dependence] * len(networks) if single else dependence
    if not (
        isinstance(given, list | tuple)
        and len(given) == len(networks)
        and all(isinstance(each, str) and each in ("error", "lag") for each in given)
    ):
        pair = ", or a pair of them for (selection, outcome)" * (len(networks) > 1)
        raise InputError(f"dependence must be 'error' or 'lag'{pair}, not {dependence!r}.")
    asked = [each == "lag" for each in given]
    lagged = tuple(lag and network for lag, network in zip(asked, networks, strict=True))
    if any(asked) and (not any(lagged) if single else list(lagged) != asked):
        raise InputError("dependence='lag' needs a network for its equation. Give the model w=.")
    if any(lagged) and means == "local":
        raise InputError(
            "Under dependence='lag' every regressor spreads, so means='local' cannot hold. Leave "
            "one of them out."
        )
    return lagged
