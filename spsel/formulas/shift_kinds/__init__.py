"""The kinds of shift, which are variables that are made from a unit's other periods."""

from spsel.formulas.shift_kinds.base import ShiftKind
from spsel.formulas.shift_kinds.other_period import Difference, First, Lag, Lead
from spsel.formulas.shift_kinds.since import Since

# By the name under which a formula calls it.
SHIFT_KINDS: dict[str, ShiftKind] = {
    "lag": Lag(),
    "lead": Lead(),
    "diff": Difference(),
    "first": First(),
    "since": Since(),
}

__all__ = ["SHIFT_KINDS", "ShiftKind"]
