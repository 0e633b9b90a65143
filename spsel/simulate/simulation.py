"""One simulated data set, with what is needed to fit it and to judge the fit."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from spsel.design.errors import Errors
from spsel.design.roles import Kind
from spsel.design.system import Dependence, Family, Means, UnitEffects
from spsel.models import MODELS, SpatialProbit, options_of
from spsel.weights.weights import ByPeriod

# The names of a simulated table's columns, and of the constant term.
UNIT = "unit"
TIME = "period"
INDICATOR = "s"
RESPONSE = "y"
GROUP = "group"
ENDOGENOUS = "e"
INTERCEPT = "Intercept"


@dataclass(frozen=True, eq=False)
class Simulation:
    """A simulated data set and its true parameters.

    Attributes
    ----------
    data : DataFrame
        The ids, the regressors, the indicator ``s`` and the outcome ``y`` (NaN where not seen).
    truth : Series
        The parameters, indexed like ``params``, on the scale where the selection error has
        variance 1.
    latent : DataFrame
        What the data hide, by row: the latent ``selection`` variable on that scale, and the
        ``outcome``, or ``outcome_0`` and ``outcome_1``, whether seen or not.
    kind : {"sample", "treatment", "switching", "probit"}
    selection, outcome : str
        The formulas of the true model. A probit has no outcome. A switching regression has a tuple
        with one for each value of ``s``, if they differ.
    w, w_outcome
        The weights. ``w_outcome`` is None where both equations share ``w``.
    unit, time : str
        The id columns. ``time`` is None in a cross-section.
    mundlak, means
        The options that say which regressors get a unit mean, and whether those means spread over
        the network. They make ``truth`` line up with a fit's ``params``. For the models' own
        defaults, ask for ``model(mundlak=True, means="both")``.
    errors : Errors or None
        The option that models heavy tails, unequal variances or serial correlation, if the errors
        have any of these.
    family, dependence, selection_family, groups, unit_effects, absorbing, endogenous
        As the models take them.

    Examples
    --------
    >>> sim = spsel.simulate.ding_egger(100, 1)
    >>> sim.selection, sim.outcome, type(sim.model()).__name__
    ('s ~ 0 + x1 + x2', 'y ~ 0 + x1', 'SampleSelection')
    """

    data: pd.DataFrame = field(repr=False)
    truth: pd.Series = field(repr=False)
    latent: pd.DataFrame = field(repr=False)
    kind: Kind
    selection: str
    outcome: str | tuple[str, ...] | None
    w: ByPeriod
    w_outcome: ByPeriod | None
    unit: str
    time: str | None
    means: Means = "spread"
    errors: Errors | None = None
    family: Family | None = None
    dependence: tuple[Dependence, ...] = ("error", "error")
    selection_family: str = "probit"
    groups: str | None = None
    unit_effects: UnitEffects = "spread"
    absorbing: bool = False
    endogenous: str | None = None
    mundlak: bool | str = "own"

    def model(self, **overrides: Any) -> Any:
        """Return the true model on these data, ready to fit.

        Parameters
        ----------
        **overrides
            Arguments of the model class to change. ``w=None`` removes the weights of both
            equations, which gives Heckman's or Wooldridge's model.

        Returns
        -------
        SampleSelection, TreatmentSelection, SwitchingRegression or SpatialProbit
        """
        model = SpatialProbit if self.kind == "probit" else MODELS[self.kind]
        arguments = {"data": self.data, **options_of(model, vars(self))}
        if self.kind == "probit":
            arguments["formula"] = self.selection
            arguments["dependence"] = self.dependence[0]
            arguments["family"] = "ordered" if self.family == "ordered" else None
        else:
            arguments |= {"selection": self.selection, "outcome": self.outcome}

        if overrides.get("w", self.w) is None:
            arguments.pop("w_outcome", None)
            del arguments["dependence"]
        return model(**(arguments | overrides))
