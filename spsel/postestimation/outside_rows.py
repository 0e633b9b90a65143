"""What the rows outside a subset add to the ``W(x)`` terms, when the table is changed.

``W(x)`` is the weighted sum of x over a row's neighbours. If a model is fitted to a subset of the
user's table, the *design* holds only those rows, but the rows *outside* still count as neighbours.
An `Outside` holds their positions in the table and their links. A `FormulaInputs` is a table of
variables. For a derivative it has a *motion*, which says how fast each variable moves in each row.
"""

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
        """What the outside rows add in the design's rows, for the table as it was fitted."""
        return self.outside.fitted[self._term]

    def at(self, whole: FormulaInputs) -> np.ndarray:
        """Return what the outside rows add to W(x) in the design's rows, for a changed table.

        ``whole`` has all the rows of the user's table, in their order. The result is (rows, 1), or
        if ``whole`` has a motion (rows, 2), with the derivative second.
        """
        rows = whole.take(self.outside.position)
        values = inner_values(self._term, self._inner, rows.frame)[:, None]
        if rows.motion is not None:
            values = np.hstack([values, rows.slopes(self._spec)])
        return self.outside.added(values)

    @cached_property
    def _spec(self) -> ModelSpec:
        """The formula's specification of x on the outside rows, by which x is differentiated."""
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
