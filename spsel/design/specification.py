"""A model's formulas and options, read and checked against each other."""

from collections.abc import Collection, Hashable
from typing import NamedTuple

from spsel._utils.exceptions import InputError
from spsel.design import formulas, lags
from spsel.design.errors import Errors
from spsel.design.formulas import Parsed
from spsel.design.roles import Kind


class Specification(NamedTuple):
    selection: Parsed
    outcomes: list[Parsed]
    variance: list[Parsed]  # the formula of the errors' variance, if there is one

    @property
    def all(self) -> list[Parsed]:
        return [self.selection, *self.outcomes, *self.variance]


def parse(
    kind: Kind, selection: str, outcome: object, errors: Errors | None, names: Collection[Hashable]
) -> Specification:
    first = formulas.parse(selection, "selection", names)
    texts = [] if kind == "probit" else _regimes(outcome) if kind == "switching" else [outcome]
    outcomes = [formulas.parse(text, "outcome", names) for text in texts]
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
    found = Specification(first, outcomes, _parse_variance(errors, outcomes, names))
    for each in outcomes[:1]:
        own = [name for name in formulas.variables([each.left]) if name in names]
        for name in (name for other in found.all for name in lags.uses(other.lags, own)):
            raise InputError(
                f"{name} is the neighbours' outcome, which depends on a unit's own. Leave it out, "
                "and build the model with dependence=('error', 'lag')."
            )
    return found


def _regimes(outcome: object) -> list[object]:
    if not isinstance(outcome, list | tuple):
        return [outcome] * 2
    if len(outcome) != 2:
        raise InputError(
            f"outcome must be one formula, or a pair for the untreated and the treated, not "
            f"{len(outcome)}."
        )
    return list(outcome)


def _parse_variance(
    errors: Errors | None, outcomes: list[Parsed], names: Collection[Hashable]
) -> list[Parsed]:
    """It borrows the outcome's left side."""
    if errors is None or not errors.terms:
        return []
    left = outcomes[0].text.partition("~")[0]
    try:
        found = formulas.parse(f"{left}~ {errors.terms}", "variance", names)
    except InputError as error:
        raise InputError(str(error).replace(f"{left}~", "~", 1)) from None
    own = {name for name in formulas.variables([found.left]) if name in names}
    if own <= set(formulas.variables(found.factors)):
        raise InputError(
            f"The variance formula uses the outcome, {found.left.expr}, which would bias the fit. "
            "Use the regressors that drive it."
        )
    return [found]


def check_options(means: str, family: str | None, errors: Errors | None, missing: str) -> None:
    if missing not in ("drop", "raise"):
        raise InputError(f"missing must be 'drop' or 'raise', not {missing!r}.")
    if means not in ("spread", "local"):
        raise InputError(f"means must be 'spread' or 'local', not {means!r}.")
    if family not in (None, "gaussian", "probit"):
        raise InputError(f"family must be None, 'gaussian' or 'probit', not {family!r}.")
    if not isinstance(errors, Errors | None):
        raise InputError(
            f"errors must be a spsel.Errors, such as Errors(tails='t'), not {errors!r}."
        )
    if family == "probit" and errors is not None and (errors.tails == "t" or errors.variance):
        raise InputError(
            "With family='probit', tails and variance would change the probabilities themselves. "
            "Leave them out: of Errors, only serial='ar1' goes with a binary outcome."
        )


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
