"""A model's formulas and options, read and checked against each other.

A shift is a variable that is made from a unit's other periods, such as ``lag(x)``. The ``lags`` of
a formula are its spatial lags, such as ``W(x)``. Throughout, ``names`` are the table's columns.

A model's ``kind`` is "probit" (selection alone), "sample" (an outcome that only selected rows
show), "treatment" (one outcome equation, which holds the indicator) or "switching" (an outcome
equation, or regime, for each value of the indicator). The indicator is the left side of selection,
such as being treated. A factor is one variable or expression of a formula, such as ``log(x)``, and
a term is a product of factors. A formula's ``ends`` are the low and the high of a left side
``interval(low, high)``, and its ``effects`` are its fixed effects.

Errors spread if they are multiplied by (I - rho W)⁻¹ for the weights W. They do so under
``dependence="error"`` and under ``"lag"``, where the regressors spread too. An absorbing treatment
is one that a unit keeps for good.
"""

from collections.abc import Collection, Hashable, Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, get_args

import numpy as np
from formulaic import SimpleFormula
from formulaic.parser.types import Factor

from spsel._utils.exceptions import InputError
from spsel.design import neighbour_terms
from spsel.design.errors import Errors
from spsel.design.roles import OTHER_BLOCKS, Kind
from spsel.design.system import Means, UnitEffects
from spsel.families import FAMILIES, Censored, Interval, Observation
from spsel.families.censored import Tobit
from spsel.formulas import parsing
from spsel.formulas.parsing import Parsed, Shift

# The families that family= takes by name. An interval is written in the formula instead.
_NAMED = [name for name, kind in FAMILIES.items() if not issubclass(kind, Interval)]
# The options that take one of a few values.
CHOICES: dict[str, tuple] = {
    "missing": ("drop", "raise"),
    "means": get_args(Means),
    "unit_effects": (*get_args(UnitEffects), None),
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
    subset: Any = None
    probed: tuple[Any, ...] = ()  # terms that a check adds to the outcome, without their means
    # To open files of formats 1 to 3: every incomplete row leaves, no column is recognised as made
    # from others, and every equation gets the first value and the group mean even of a regressor
    # that is missing or constant according to the indicator.
    as_in_old_files: bool = False

    def __post_init__(self) -> None:
        """Refuse a value that an option cannot take, or errors that do not suit the family."""
        for name, choices in CHOICES.items():
            value = getattr(self, name)
            if not isinstance(value, Hashable) or value not in choices:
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
        """The option ``mundlak``, normalised to True, False, "own" or a list of terms.

        It says which regressors get unit means. With True every equation holds those of all the
        equations, and with "own" only those of its own.
        """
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
        """The class that reads the outcome, according to ``family``."""
        return Tobit if isinstance(self.family, Censored) else FAMILIES[self.family or "gaussian"]

    def check_errors(self, kind: type[Observation]) -> None:
        """Refuse a wider law of the own noise with a discrete outcome or with endogeneity.

        ``kind`` is the class that reads the outcome.
        """
        if self.errors is None or not self.errors.is_unequal:
            return
        if not kind.shows_errors:
            raise InputError(
                f"With family={kind.family!r}, tails, skewed and variance would change the "
                "probabilities themselves. Leave them out: of Errors, only serial='ar1' goes with "
                f"{kind.noun}."
            )
        if self.endogenous is not None:
            raise InputError(
                "tails, skewed and variance describe the outcome's own noise, which an endogenous "
                "regressor shares. Leave them out, and use method='twostep', which needs none."
            )


class Specification(NamedTuple):
    """All of a model's formulas, parsed. A probit has no outcomes."""

    selection: Parsed
    outcomes: list[Parsed]
    endogenous: list[Parsed]
    variance: list[Parsed]  # the formula of the errors' variance, if there is one

    @property
    def equations(self) -> list[Parsed]:
        """The formulas that are equations: selection, the outcomes, the endogenous regressors."""
        return [self.selection, *self.outcomes, *self.endogenous]

    @property
    def all(self) -> list[Parsed]:
        """A new list of the equations' formulas, followed by that of the variance."""
        return [*self.equations, *self.variance]

    @property
    def shifts(self) -> dict[str, Shift]:
        """The shifts of all the formulas, by the names of their variables."""
        return {name: shift for formula in self.all for name, shift in formula.shifts.items()}

    def replaced(self, formulas: list[Parsed]) -> "Specification":
        """Return a specification of the same shape with these formulas, in the order of `all`."""
        selection, *remaining = formulas
        outcomes = [remaining.pop(0) for _ in self.outcomes]
        endogenous = [remaining.pop(0) for _ in self.endogenous]
        variance = [remaining.pop(0) for _ in self.variance]
        return Specification(selection, outcomes, endogenous, variance)

    def with_shifts(self, shifts: dict[str, Shift]) -> "Specification":
        """Return the specification with these columns of the table read as shifts.

        They are stored with selection's formula, whichever formula reads them.
        """
        selection = replace(self.selection, shifts={**shifts, **self.selection.shifts})
        return self._replace(selection=selection)

    def shifts_behind(self, names: Iterable[str]) -> list[Shift]:
        """Return the shifts among these variables, followed by the shifts nested in those."""
        outer = [self.shifts[name] for name in names if name in self.shifts]
        inner = parsing.variables(shift.inner for shift in outer)
        return outer + (self.shifts_behind(inner) if outer else [])

    def sources(self, factors: Iterable[Factor]) -> set[str]:
        """Return the variables that these factors are made from, looking through any shift."""
        variables = set(parsing.variables(factors)) - parsing.CONSTANTS
        shifts = self.shifts
        inner = [shifts[name].inner for name in variables if name in shifts]
        if not variables:  # a column may have the name of a function, such as exp
            variables = set(parsing.variables(factors))
        behind_shifts = self.sources(inner) if inner else set()
        return (variables - shifts.keys()) | behind_shifts


def parse(
    kind: Kind, selection: str, outcome: object, options: Options, names: Collection[Hashable]
) -> Specification:
    """Parse all of a model's formulas, and check them against each other and the options.

    A switching regression may still have one outcome formula for all its regimes, since their
    number is not known until the indicator is read. `for_regimes` then repeats it.
    """
    selection_formula = parsing.parse(selection, "selection", names)
    texts: Any
    if kind == "probit":
        texts = []
    elif kind == "switching" and isinstance(outcome, list | tuple) and outcome:
        texts = outcome
    else:
        texts = [outcome]
    outcomes = [parsing.parse(text, "outcome", names) for text in texts]
    _check_treatment_options(kind, options)
    _check_outcomes(outcomes, selection_formula.left, options)

    variance = _parse_variance(options.errors, outcomes, names)
    endogenous = _parse_endogenous(options.endogenous, selection_formula, outcomes, names)
    formulas = Specification(selection_formula, outcomes, endogenous, variance)
    _refuse_neighbours_outcome(formulas, names)
    return formulas


def _check_treatment_options(kind: Kind, options: Options) -> None:
    """Refuse an ordered or absorbing indicator under sample selection, or one that is both."""
    if kind == "sample" and (options.selection_family == "ordered" or options.absorbing):
        raise InputError(
            "selection_family='ordered' and absorbing=True describe a treatment. Use "
            "TreatmentSelection or SwitchingRegression, or leave them out."
        )
    if options.selection_family == "ordered" and options.absorbing:
        raise InputError("absorbing=True needs a binary treatment. Leave one of the two out.")


def _check_outcomes(outcomes: list[Parsed], indicator: Factor, options: Options) -> None:
    """Refuse an outcome that has a second role, differs by regime, or conflicts with an option.

    A second role is that of the indicator, or of one of its own regressors.
    """
    for outcome in outcomes:
        if outcome.left in (indicator, *outcome.factors):
            raise InputError(
                f"The outcome {outcome.left.expr} is also the indicator or one of its own "
                "regressors. Check the left side of the outcome formula."
            )
        if outcome.left != outcomes[0].left:
            raise InputError(
                f"The regimes have different outcomes, {outcomes[0].left.expr} and "
                f"{outcome.left.expr}. Put both in one column, and name it in both formulas."
            )
        if outcome.ends and options.family not in (None, "gaussian"):
            raise InputError(f"{outcome.left.expr} is its own family. Leave family= out.")
        if outcome.ends:
            options.check_errors(Interval)


def _refuse_neighbours_outcome(formulas: Specification, names: Collection[Hashable]) -> None:
    """Refuse a ``W()`` term, in any formula, that reads all the columns of the outcome."""
    if not formulas.outcomes:
        return
    outcome = formulas.outcomes[0].left
    outcome_columns = [name for name in parsing.variables([outcome]) if name in names]
    if not outcome_columns:
        return
    for formula in formulas.all:
        terms = neighbour_terms.uses(formula.lags, outcome_columns)
        if terms:
            raise InputError(
                f"{terms[0]} is the neighbours' outcome, which depends on a unit's own. Leave it "
                "out, and build the model with dependence=('error', 'lag')."
            )


def for_regimes(outcomes: list[Parsed], outcome: object, count: int) -> list[Parsed]:
    """Return one parsed formula for each of ``count`` regimes.

    ``outcome`` is the user's argument. A single formula is repeated, and a list must be complete.
    """
    if not isinstance(outcome, list | tuple):
        return outcomes * count
    if len(outcomes) != count:
        expected = (
            "a pair for the untreated and the treated" if count == 2 else f"{count}, by level"
        )
        raise InputError(f"outcome must be one formula, or {expected}, not {len(outcomes)}.")
    return outcomes


def _endogenous_variables(
    indicator: Factor, lefts: list[Factor], names: Collection[Hashable]
) -> set[str]:
    """Return the indicator's name, and the columns that any of the left sides reads."""
    return {indicator.expr, *parsing.variables(lefts)} & {indicator.expr, *names}


def _parse_endogenous(
    option: object, selection: Parsed, outcomes: list[Parsed], names: Collection[Hashable]
) -> list[Parsed]:
    """Parse the ``option`` endogenous=, which is None, one formula or a list of formulas.

    Each left side must read a regressor of the outcome, have no other equation, and not be named
    like a block of the results, such as "selection".
    """
    texts: Any
    if option is None:
        texts = []
    elif isinstance(option, list | tuple):
        texts = option
    else:
        texts = [option]
    formulas = [parsing.parse(text, "endogenous", names) for text in texts]

    lefts = [formula.left for formula in (selection, *outcomes[:1], *formulas)]
    moving = _endogenous_variables(selection.left, lefts, names)
    used_by_outcomes = parsing.variables(
        factor for outcome in outcomes for factor in outcome.inputs
    )
    for formula in formulas:
        name = formula.left.expr
        left_columns = set(parsing.variables([formula.left])) & moving
        is_repeated = lefts.count(formula.left) > 1
        if is_repeated or left_columns.isdisjoint(used_by_outcomes) or formula.ends:
            raise InputError(
                f"The left side of the endogenous formula {formula.text!r} must be a regressor of "
                "the outcome other than the treatment, with one such formula."
            )
        if name in ("selection", "outcome", *OTHER_BLOCKS) or name.startswith("outcome_"):
            raise InputError(f"{name!r} names a block of the results. Rename that column.")
    return formulas


def with_instruments(formulas: Specification, names: Collection[Hashable]) -> Specification:
    """Add the outcome's exogenous terms and fixed effects to each endogenous formula.

    An instrument that is itself endogenous is refused.
    """
    selection = formulas.selection
    outcomes = formulas.outcomes
    lefts = [formula.left for formula in (selection, *outcomes[:1], *formulas.endogenous)]
    moving = _endogenous_variables(selection.left, lefts, names)

    extended = []
    for formula in formulas.endogenous:
        for term in formula.right:
            if not parsing.is_free_of(term, moving, formula.lags):
                raise InputError(
                    f"In {formula.text!r}, {term} is endogenous itself, so it is no instrument. "
                    "Remove it."
                )
        for outcome in outcomes:
            formula = _with_exogenous_terms(formula, outcome, moving)
        extended.append(formula)
    return formulas._replace(endogenous=extended)


def _with_exogenous_terms(formula: Parsed, outcome: Parsed, moving: set[str]) -> Parsed:
    """Add to a formula the outcome's effects, and its terms that read no ``moving`` variable.

    An offset joins as an ordinary term. The new terms are optional: they are left out later if the
    others span them.
    """
    terms = [term for term in outcome.right if parsing.is_free_of(term, moving, outcome.lags)]
    terms = [term for term in terms if term not in formula.right]
    terms = [term for term in map(parsing.without_offset, terms) if term not in formula.right]
    return replace(
        formula,
        right=SimpleFormula([*formula.right, *terms]),
        lags={**parsing.lags_of(parsing.factors(terms)), **formula.lags},
        effects=tuple(dict.fromkeys([*formula.effects, *outcome.effects])),
        optional=(*formula.optional, *terms),
    )


def _parse_variance(
    errors: Errors | None, outcomes: list[Parsed], names: Collection[Hashable]
) -> list[Parsed]:
    """Parse the formula of the errors' variance, into a list that is empty if there is none.

    The user writes only its right side, so it borrows the outcome's left side to be parsed.
    """
    if errors is None or not errors.terms:
        return []
    left = outcomes[0].text.partition("~")[0]
    try:
        formula = parsing.parse(f"{left}~ {errors.terms}", "variance", names)
    except InputError as error:
        raise InputError(str(error).replace(f"{left}~", "~", 1)) from None
    outcome_columns = {name for name in parsing.variables([formula.left]) if name in names}
    if outcome_columns <= set(parsing.variables(formula.factors)):
        raise InputError(
            f"The variance formula uses the outcome, {formula.left.expr}, which would bias the "
            "fit. Use the regressors that drive it."
        )
    return [formula]


def _by_equation(dependence: object, count: int) -> list[str | None]:
    """Return the option ``dependence`` for selection, and for the outcome if ``count`` is 2."""
    choices = [dependence] * count if isinstance(dependence, str | None) else dependence
    if not (
        isinstance(choices, list | tuple)
        and len(choices) == count
        and all(isinstance(choice, str | None) for choice in choices)
        and set(choices) <= {"error", "lag", None}
    ):
        pair = ", or a pair of them for (selection, outcome)" if count > 1 else ""
        raise InputError(f"dependence must be None, 'error' or 'lag'{pair}, not {dependence!r}.")
    return list(choices)


def spreading(dependence: object, networks: list[bool]) -> list[bool]:
    """Return whether the errors of selection, and of the outcome if there is one, spread.

    ``networks`` says whether each of those equations has weights.
    """
    choices = _by_equation(dependence, len(networks))
    return [has and choice is not None for has, choice in zip(networks, choices, strict=True)]


def read_dependence(dependence: object, networks: list[bool], means: str) -> tuple[bool, ...]:
    """Return whether selection, and the outcome if there is one, has a spatial lag.

    ``networks`` says whether each of those equations has weights. A single "lag" applies to those
    that do, whereas a pair must not ask for a lag where there is no network. A lag is also refused
    if the option ``means`` is "local", which keeps unit means from spreading.
    """
    is_single = isinstance(dependence, str | None)
    choices = _by_equation(dependence, len(networks))
    asked = [choice == "lag" for choice in choices]
    lagged = tuple(lag and network for lag, network in zip(asked, networks, strict=True))
    lacks_network = not any(lagged) if is_single else list(lagged) != asked
    if any(asked) and lacks_network:
        raise InputError("dependence='lag' needs a network for its equation. Give the model w=.")
    if any(lagged) and means == "local":
        raise InputError(
            "Under dependence='lag' every regressor spreads, so means='local' cannot hold. Leave "
            "one of them out."
        )
    return lagged
