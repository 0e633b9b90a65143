"""The equations that each kind of model has, and the labels of their parameters.

A model's ``kind`` is "probit" (selection alone), "sample" (an outcome that only selected rows
show), "treatment" (one outcome equation, which holds the indicator) or "switching" (an outcome
equation, or regime, for each value of the indicator). The indicator is the left side of selection,
such as being treated. A row is seen in an equation if its left side is observed there. A block is a
heading of the results' ``params``, and a term is a name under it.
"""

import enum
from collections.abc import Iterable
from typing import Literal, NamedTuple

import jax

Kind = Literal["probit", "sample", "treatment", "switching"]
Label = tuple[str, str]  # (block, term)
# The blocks of ``params`` that are not named after an equation.
OTHER_BLOCKS = ("spatial", "error", "variance", "extra", "effects")


@jax.tree_util.register_static
class Part(enum.Enum):
    """What an equation explains: selection, an outcome, or an endogenous regressor."""

    SELECTION = enum.auto()
    OUTCOME = enum.auto()
    REGRESSOR = enum.auto()  # an endogenous one


class Role(NamedTuple):
    """An equation's part in a model."""

    block: str  # the equation's name, which is its block in ``params``
    part: Part = Part.OUTCOME
    suffix: str = ""  # of its terms in the block "error"
    state: int | None = None  # the indicator in the rows where it is seen; None for all rows
    rows: tuple[str, str] = ("selected", "unselected")  # what to call those, and the others
    n_states: int = 2  # the number of regimes, if it is one of a switching regression

    @property
    def rho(self) -> Label:
        """The label of the equation's spatial coefficient."""
        return "spatial", f"rho_{self.block}"

    def error(self, term: str, earlier: "Role | None" = None) -> Label:
        """Return the label of a parameter of the equation's error, such as ``"sigma"``.

        With ``earlier``, it is one that it shares with that earlier equation, such as a
        correlation. For example, ``"sigma"`` of regime 1 is ("error", "sigma_1"), and
        ``"correlation"`` between two regimes is ("error", "correlation_regimes").
        """
        if earlier is not None and self.part is Part.REGRESSOR:
            return "error", f"{term}_{self.block}_{earlier.block}"
        if earlier is not None and earlier.part is Part.OUTCOME:
            pair = earlier.suffix + self.suffix if self.n_states > 2 else ""
            return "error", f"{term}_regimes{pair}"
        return "error", term + self.suffix + (earlier.suffix if earlier else "")


def in_period(label: Label, period: str) -> Label:
    """Return the label of a parameter in one period, where each period has its own."""
    block, term = label
    return block, f"{term}[{period}]"


def places_of(roles: Iterable[Role], part: Part) -> list[int]:
    """Return the positions of the roles that have this part."""
    return [e for e, role in enumerate(roles) if role.part is part]


SELECTION = Role("selection", Part.SELECTION)


def roles_of(kind: Kind, n_states: int = 2, endogenous: Iterable[str] = ()) -> tuple[Role, ...]:
    """Return a model's roles in order: selection, the outcomes, and the endogenous regressors.

    ``n_states`` is the number of values that the selection indicator takes.
    """
    row_names = [("untreated", "treated"), ("treated", "untreated")]
    if n_states > 2:
        row_names = [(f"regime {state}", "other") for state in range(n_states)]
    regimes = [
        Role(f"outcome_{state}", Part.OUTCOME, f"_{state}", state, names, n_states)
        for state, names in enumerate(row_names)
    ]
    outcomes = {
        "probit": [],
        "sample": [Role("outcome", state=1)],
        "treatment": [Role("outcome")],
        "switching": regimes,
    }
    regressors = (Role(name, Part.REGRESSOR, f"_{name}") for name in endogenous)
    return SELECTION, *outcomes[kind], *regressors
