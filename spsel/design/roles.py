"""The equations that each kind of model has, and the labels of their parameters."""

import enum
from collections.abc import Iterable
from typing import Literal, NamedTuple

import jax

Kind = Literal["probit", "sample", "treatment", "switching"]
Label = tuple[str, str]  # (block, term)
OTHER_BLOCKS = ("spatial", "error", "variance", "extra", "effects")  # that are no equation


@jax.tree_util.register_static
class Part(enum.Enum):
    SELECTION = enum.auto()
    OUTCOME = enum.auto()
    REGRESSOR = enum.auto()  # an endogenous one


class Role(NamedTuple):
    """An equation's part in a model."""

    block: str  # in ``params``
    part: Part = Part.OUTCOME
    suffix: str = ""  # of its terms in the block "error"
    state: int | None = None  # the indicator in the rows where it is seen; None for all rows
    rows: tuple[str, str] = ("selected", "unselected")  # what to call those, and the others
    n_states: int = 2

    @property
    def rho(self) -> Label:
        return "spatial", f"rho_{self.block}"

    def error(self, term: str, earlier: "Role | None" = None) -> Label:
        """The label of a term of its own, or of one that it shares with an earlier equation."""
        if earlier is not None and self.part is Part.REGRESSOR:
            return "error", f"{term}_{self.block}_{earlier.block}"
        if earlier is not None and earlier.part is Part.OUTCOME:
            return "error", f"{term}_regimes" + (earlier.suffix + self.suffix) * (self.n_states > 2)
        return "error", term + self.suffix


SELECTION = Role("selection", Part.SELECTION)


def roles_of(kind: Kind, n_states: int = 2, endogenous: Iterable[str] = ()) -> tuple[Role, ...]:
    """Selection, the outcomes, and the equations of the endogenous regressors."""
    rows = [("untreated", "treated"), ("treated", "untreated")]
    if n_states > 2:
        rows = [(f"regime {state}", "other") for state in range(n_states)]
    regimes = [
        Role(f"outcome_{state}", Part.OUTCOME, f"_{state}", state, names, n_states)
        for state, names in enumerate(rows)
    ]
    outcomes = {
        "probit": [],
        "sample": [Role("outcome", state=1)],
        "treatment": [Role("outcome")],
        "switching": regimes,
    }
    regressors = (Role(name, Part.REGRESSOR, f"_{name}") for name in endogenous)
    return SELECTION, *outcomes[kind], *regressors
