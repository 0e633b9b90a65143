"""The interface of a shift, which is a variable that is made from a unit's other periods.

Throughout, ``steps`` is the 2 of ``lag(x, 2)``.

``line`` holds each row's unit and its *tick*, which is its period's place in time in whole steps. A
*left side* is what a formula explains: the selection indicator, or the outcome.
"""

from abc import ABC, abstractmethod

import numpy as np
import pandas as pd

from spsel._utils.exceptions import InputError
from spsel.panel.timeline import Timeline


class ShiftKind(ABC):
    """What one kind of shift computes, and where a formula may use it.

    The defaults suit arithmetic on the values of a unit's other periods.

    Attributes
    ----------
    takes_categories : whether it may hold ``C(x)``
    mixes_values : whether it does arithmetic on several periods' values, and so copies none of them
    is_dynamic : whether, applied to a left side, it makes the model need units' first values
    is_event_time : whether it counts the periods since adoption, and so moves with the treatment
    """

    takes_categories = False
    mixes_values = True
    is_dynamic = False
    is_event_time = False

    @abstractmethod
    def apply(self, values: pd.Series, line: Timeline, steps: int, name: str) -> pd.Series:
        """Return the shift of ``values``, with NaN where it is unknown.

        Both have the rows of ``line``, indexed from 0. ``name`` is the shift's, for an error.
        The rows come in any order, and ``values`` may hold NaN. ``steps`` is 1 if the formula gives
        none. Marginal effects apply this to derivatives too, so a regressor's shift must be linear.
        """

    def offsets(self, steps: int) -> tuple[int, ...]:
        """Return the periods at fixed distances that a row needs, with -1 for the one before."""
        return ()

    def own_weight(self, known: np.ndarray, line: Timeline, steps: int) -> np.ndarray | float:
        """Return the weight that a row's own value has in its shift, by row or as one number.

        The marginal effect ``within`` changes a variable in one period alone, and moves the shift
        by this share. ``known`` marks the rows that have a value. Only a kind that ``mixes_values``
        is asked.
        """
        return 0.0

    def check_of_left_side(self, name: str) -> None:
        """Refuse the regressor ``name``, which is this shift of the indicator or the outcome.

        A kind that may be such a regressor overrides this to do nothing.
        """
        raise InputError(
            f"{name} is made from a left side, so it cannot be a regressor. The model allows for "
            "a left side's past only, and only as lag() or first(). For an event study, write "
            "C(since(s)) with absorbing=True."
        )
