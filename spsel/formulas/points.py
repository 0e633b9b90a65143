"""Data at which to evaluate a formula, or a direction in which to differentiate it.

Such a `FormulaInputs` is called a *point*. A variable's *motion* is its rate of change along the
direction, and a *slope* is a derivative in one variable. A *factor* is one variable or expression
of a formula, such as ``log(x)``. A *spec* is formulaic's fitted `ModelSpec`: a formula's terms,
with the levels and the transforms that it has learnt.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
from formulaic import ModelSpec

from spsel.formulas import parsing
from spsel.formulas.derivatives import column_slopes, jumping


@dataclass
class Caveats:
    """A record of what the slopes behind one derivative could not do exactly.

    ``numerical`` says whether any needed finite differences. The private records have an entry for
    each spec, by its ``id``, and variable.
    """

    numerical: bool = False
    # A factor may be flat in one state of the treatment only, so it must be so in all.
    _steps: dict[tuple[int, str], set[str]] = field(default_factory=dict)
    _jumps: dict[tuple[int, str], list[str]] = field(default_factory=dict)

    @property
    def jumps(self) -> list[str]:
        """The factors that have both a slope and jumps."""
        return sorted(set().union(*self._jumps.values()) - set(self.steps))

    @property
    def steps(self) -> list[str]:
        """The factors that move only in jumps, which a derivative cannot see."""
        return sorted(set().union(*self._steps.values()))

    def slopes(self, spec: ModelSpec, frame: pd.DataFrame, variable: str) -> np.ndarray:
        """Return the (rows, columns) derivatives in ``variable``, and record their caveats.

        They are those of the spec's columns at the rows of ``frame``. A factor stays among the
        `steps` only while it is flat in every call for this spec and variable.
        """
        slopes = column_slopes(spec, frame, variable)
        key = id(spec), variable
        if key not in self._jumps:
            self._jumps[key] = jumping(spec, frame, variable)
        self.numerical |= slopes.numerical
        always_flat = self._steps.setdefault(key, set(slopes.steps))
        always_flat.intersection_update(slopes.steps)
        return slopes.columns


class FormulaInputs(NamedTuple):
    """A table of plain columns at which to evaluate a formula.

    For a derivative, ``motion`` holds the rate of change in each row of every variable that moves,
    and ``caveats`` collects what could not be differentiated exactly.
    """

    frame: pd.DataFrame
    motion: dict[str, np.ndarray] | None = None
    caveats: Caveats | None = None

    def take(self, rows: np.ndarray) -> "FormulaInputs":
        """Return the point in the rows at these positions."""
        motion = self.motion and {name: speed[rows] for name, speed in self.motion.items()}
        return self._replace(frame=self.frame.take(rows).reset_index(drop=True), motion=motion)

    def get(self, name: str) -> np.ndarray:
        """Return a variable as (rows, 1) or, for a derivative, with its motion as (rows, 2)."""
        values = self.frame[name].to_numpy(dtype=float)
        if self.motion is None:
            return values[:, None]
        return np.column_stack([values, self.motion.get(name, 0 * values)])

    def set(self, name: str, values: np.ndarray) -> "FormulaInputs":
        """Return the point with a variable set to ``values``, shaped as `get` gives them."""
        motion = None if self.motion is None else self.motion | {name: values[:, 1]}
        return self._replace(frame=self.frame.assign(**{name: values[:, 0]}), motion=motion)

    def slopes(self, spec: ModelSpec) -> np.ndarray:
        """Return how fast the spec's columns move, by the chain rule, with NaN where unknown."""
        assert self.motion is not None and self.caveats is not None
        total = np.zeros((len(self.frame), len(spec.column_names)))
        for name in parsing.variables(parsing.factors(spec.terms)):
            if name in self.motion and self.motion[name].any():
                slopes = self.caveats.slopes(spec, self.frame, name)
                # A column that ignores the variable stays known in the rows that lack it.
                with np.errstate(invalid="ignore"):
                    total += np.where(slopes == 0, 0.0, slopes * self.motion[name][:, None])
        return total
