"""The equations that each kind of model has, and the labels of their parameters."""

from typing import Literal, NamedTuple

Kind = Literal["probit", "sample", "treatment", "switching"]
Label = tuple[str, str]  # (block, term)


class Role(NamedTuple):
    """An equation's part in a model."""

    block: str  # in ``params``
    suffix: str = ""  # of its terms in the block "error"
    state: int | None = None  # the indicator in the rows where it is seen; None for all rows
    rows: tuple[str, str] = ("selected", "unselected")  # what to call those, and the others

    @property
    def rho(self) -> Label:
        return "spatial", f"rho_{self.block}"

    def error(self, term: str) -> Label:
        """The label of its ``tau``, ``sigma`` or ``correlation``."""
        return "error", term + self.suffix

    def suffix_with(self, earlier: "Role") -> str:
        """Of a term that belongs to both."""
        return self.suffix if earlier.state is None else "_regimes"


SELECTION = Role("selection")
ROLES: dict[Kind, tuple[Role, ...]] = {
    "probit": (SELECTION,),
    "sample": (SELECTION, Role("outcome", state=1)),
    "treatment": (SELECTION, Role("outcome")),
    "switching": (
        SELECTION,
        Role("outcome_0", "_0", 0, ("untreated", "treated")),
        Role("outcome_1", "_1", 1, ("treated", "untreated")),
    ),
}
