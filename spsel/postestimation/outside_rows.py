"""What the rows outside a subset add to the ``W(x)`` terms, when the table is changed."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from formulaic import ModelSpec
from formulaic.parser.types import Factor

from spsel.builder.rebuild import spec_of
from spsel.design.design import Design
from spsel.design.neighbour_terms import inner_values
from spsel.design.neighbours import Outside
from spsel.formulas import columns, parsing
from spsel.formulas.points import FormulaInputs


class OutsidePart:
    """The part of one ``term`` W(x) that comes from the rows which the design lacks.

    Attributes
    ----------
    name : of the variable that holds it
    reads : the variables of x, which is ``inner``
    """

    def __init__(self, design: Design, outside: Outside, term: str, inner: Factor) -> None:
        self._design = design
        self.outside = outside
        self._term = term
        self._inner = inner
        self.name = outside.variable(term)
        self.reads = parsing.variables([inner])

    @property
    def fitted(self) -> np.ndarray:
        """Its values in the design's rows, for the table as it was fitted."""
        return self.outside.fitted[self._term]

    def at(self, whole: FormulaInputs) -> np.ndarray:
        """Return it in the design's rows, in the form of `FormulaInputs.get`.

        ``whole`` has all the rows of the user's table, in their order.
        """
        rows = whole.take(self.outside.position)
        values = inner_values(self._term, self._inner, rows.frame)[:, None]
        if rows.motion is not None:
            values = np.hstack([values, rows.slopes(self._spec)])
        return self.outside.added(values)

    @cached_property
    def _spec(self) -> ModelSpec:
        """What differentiates x."""
        assert self._design.source.table is not None
        rows = self._design.source.table.take(self.outside.position)
        return spec_of(self._inner, columns.gather(rows, columns.present(rows, [self._inner])))


def outside_parts(design: Design) -> Iterator[OutsidePart]:
    """Yield the parts of all the equations' ``W(x)`` terms that a change in the table can move."""
    for equation in design.system.equations:
        outside = equation.neighbours and equation.neighbours.outside
        for term, inner in equation.recipe.lags.items():
            if outside and parsing.variables([inner]):
                yield OutsidePart(design, outside, term, inner)
