"""Which of a fit's numbers predictions read, and how their uncertainty reaches a result.

The *labelled* parameters are those that the fit's table shows, each under a block and a term. The
fixed effects are not among them. A *place* is a position in a vector. *Cuts* are an ordered left
side's thresholds, rho is an equation's spatial parameter, and tau is the covariance of an outcome's
error with selection's. Unit effects are *local* if they do not spread over the network. An
`Observation` says how a left side follows from its latent value.
"""

import ast

import numpy as np
import pandas as pd

from spsel._utils.exceptions import InputError
from spsel.design.design import Design
from spsel.design.roles import Label
from spsel.design.system import Equation
from spsel.estimators.estimate import Estimate
from spsel.families import Observation
from spsel.families.poisson import Poisson
from spsel.families.series import series_in
from spsel.formulas import parsing
from spsel.model.parameters import FIELDS, ModelParameters
from spsel.postestimation import intervals


class UncertainQuantities:
    """The parameters that predictions read: as rows of draws, or as a row and a covariance.

    These quantities are picked from a row that holds the labelled parameters, then the fixed
    effects, and then a 0 and a 1, which stand in for parameters that the fit lacks.

    Attributes
    ----------
    thetas : the quantities made flat, (draws or 1, quantities). Where effects were integrated out,
        there is a row for each node of the rule that averages over them.
    has_draws : whether those rows are a posterior's draws
    places : the tree of each one's position in the row that it is picked from
    n_effects : how many fixed effects there are, at the end of each theta
    """

    def __init__(self, estimate: Estimate, design: Design, draws: int) -> None:
        self._estimate = estimate
        points = estimate.points(draws, True)
        self.has_draws = len(points) > 1
        if estimate.effects is not None and estimate.effects.spread is not None:
            nodes = estimate.effects.points()
            points = np.hstack([np.tile(estimate.values, (len(nodes), 1)), nodes])

        self.places = needed_places(estimate, design, points.shape[1])
        self._source = self.places.flat()
        used_parameters = self._source[self._source < len(estimate.labels)]
        if not np.isfinite(points[:, used_parameters]).all():
            raise InputError("The fit failed and has no estimates to use. Its warnings say why.")

        self._values = np.hstack([np.nan_to_num(points), np.tile([0.0, 1.0], (len(points), 1))])
        self.thetas = self._values[:, self._source]
        self.n_effects = sum(map(len, self.places.effects))

    def rho(self, e: int) -> np.ndarray | None:
        """Return equation e's rho in each of the `thetas`, or None if the fit has no such rho."""
        place = self.places.rho[e]
        return self._values[:, place] if place < len(self._estimate.labels) else None

    def by_draws(self, values: np.ndarray, alpha: float) -> pd.DataFrame:
        """Return a table of intervals for ``values``, which have a row for each of the `thetas`."""
        return intervals.by_thinned_draws(values, self._estimate, alpha)

    def by_delta_method(
        self, values: np.ndarray, slopes: np.ndarray, cov: np.ndarray, alpha: float
    ) -> pd.DataFrame:
        """Return a table of intervals for the mean of some ``values`` over the `thetas`.

        ``values`` is (thetas, q), and ``slopes`` holds their derivatives in the quantities,
        (thetas, q, quantities). ``cov`` is the covariance of the labelled parameters. The
        uncertainty of the fixed effects is added to what that gives.
        """
        effects = self._estimate.effects
        wide = np.zeros((*values.shape, self._values.shape[1]))
        wide[..., self._source] = slopes
        jacobian = wide[..., : len(cov)].mean(axis=0)
        in_effects = wide[..., len(cov) : -2]  # the last two columns are the constants 0 and 1

        variances = np.zeros(len(jacobian))
        if effects is not None and effects.slopes is not None and in_effects.any():
            through_effects, variances = effects.carried(in_effects)
            jacobian = jacobian + through_effects
            robust = self._estimate.of_levels
            if robust is not None:
                labels = self._estimate.labels
                variances += robust.beyond_model(effects, in_effects.mean(axis=0), jacobian, labels)
        return intervals.by_delta_method(
            values.mean(axis=0), jacobian, cov, alpha, variances, estimate=self._estimate
        )


def needed_places(estimate: Estimate, design: Design, width: int) -> ModelParameters:
    """Return the places of the parameters that predictions need, in a row of ``width`` entries.

    That row holds the labelled parameters and the fixed effects. The two positions after it stand
    for a 0 and for a 1. A left side without cuts gets one, which is 0.

    Only the needed pairs of equations have an entry. An outcome is tied to selection by ``cov``, an
    endogenous regressor to each earlier equation by ``correlation``, and no outcome to another.
    ``unit_cov`` is empty unless the unit effects are local, and so spread unlike the other errors.
    If each period has its own probit, selection's coefficients and ``cov`` have a first axis of
    periods. A correction that is not linear has all its coefficients in ``curves``, and a ``cov``
    of 0.
    """
    place_of = {label: j for j, label in enumerate(estimate.labels)}
    zero = width
    one = width + 1
    effect_blocks = np.array(
        [level[0] for level in estimate.effects.levels] if estimate.effects else []
    )
    equations = equations_of(estimate, design)
    outcomes = set(design.system.outcome_places)

    def places(labels: list, absent: int = zero) -> np.ndarray:
        """Return the places of these labels, with ``absent`` for one that the fit lacks."""
        return np.array([place_of.get(label, absent) for label in labels], int)

    def of_field(field: str) -> dict[tuple[int, ...], Label]:
        """Return the labels of a field's entries by their equations, but for pairs of outcomes.

        ``field`` names an attribute of `ModelParameters`, such as "sigma". A key holds the number
        of one equation, or those of a pair.
        """
        return {
            parameter.equations: label
            for label, parameter in design.system.parameters.items()
            if FIELDS[parameter.quantity] == field
            and max(parameter.equations) < len(equations)
            and len(outcomes.intersection(parameter.equations)) < 2
        }

    def by_pair(field: str) -> dict[tuple[int, ...], np.ndarray]:
        """Return the place of each of a field's entries, by its pair of equations."""
        return {pair: places([label])[0] for pair, label in of_field(field).items()}

    def by_period(label: Label) -> np.ndarray:
        """Return the places of a parameter's values in each period, (periods,)."""
        return places(estimate.in_each_period(label))

    fitted = estimate.blocks
    sigmas = of_field("sigma")
    taus = by_pair("cov")
    coef_labels = [
        [(equation.name, name) for name in equation.names if equation.name in fitted]
        for equation in equations
    ]
    coefs = [places(labels) for labels in coef_labels]
    if estimate.periods:
        coefs[0] = np.column_stack([by_period(label) for label in coef_labels[0]])
        taus = {pair: by_period(label) for pair, label in of_field("cov").items()}
    series = series_in(estimate.settings)
    curves = []
    if not series.is_linear:
        roles = [outcome.role for outcome in design.system.outcomes]
        curves = [places([role.error(name) for name in series.names]) for role in roles]
        taus = dict.fromkeys(taus, places([None])[0])
    return ModelParameters(
        coefs=tuple(coefs),
        cuts=tuple(places(equation.cuts or [None]) for equation in equations),
        rho=places([equation.role.rho for equation in equations]),
        sigma=places([sigmas.get((e,)) for e in range(len(equations))], one),
        cov=taus,
        correlation={pair: at for pair, at in by_pair("correlation").items() if pair not in taus},
        unit_cov=by_pair("unit_cov") if design.unit_effects == "local" else {},
        group_cov=by_pair("group_cov"),
        curves=tuple(curves),
        effects=tuple(
            len(place_of) + np.flatnonzero(effect_blocks == equation.name) for equation in equations
        ),
    )


def equations_of(estimate: Estimate, design: Design) -> tuple[Equation, ...]:
    """Return the equations that predictions use: selection, the outcomes, and perhaps others.

    The endogenous regressors' equations follow if the method fitted them jointly with the rest.
    """
    system = design.system
    is_joint = all(
        equation.role.error("sigma") in estimate.labels for equation in system.endogenous
    )
    return system.equations if is_joint else system.equations[: system.first_endogenous]


def observation_for(estimate: Estimate, design: Design, scale: str) -> Observation:
    """Return the `Observation` that turns the latent outcome into a prediction on this ``scale``.

    ``"formula"`` predicts the left side as it is written. ``"levels"`` undoes its logarithm, and is
    refused for a model or a method that cannot give that mean.
    """
    outcome = design.system.last
    errors = design.errors
    if scale not in ("formula", "levels"):
        raise InputError(f"scale must be 'formula' or 'levels', not {scale!r}.")
    is_widened = errors is not None and errors.is_unequal
    if scale == "formula":
        if is_widened and not outcome.observation.predicts_latent:
            raise InputError(
                f"The mean of {outcome.observation.noun} is worked out only for normal errors of "
                f"one variance, and this fit has {errors}. To predict the outcome before it is "
                "censored, write it as interval(low, high) with the censored ends missing. That "
                "gives the same estimates."
            )
        return outcome.observation.on(design.source.data)

    tree = parsing.tree_of(outcome.recipe.left)
    is_natural_log = (
        isinstance(tree, ast.Call)
        and ast.unparse(tree.func) in ("log", "ln", "np.log")
        and len(tree.args) == 1
        and not tree.keywords
    )
    if not (is_natural_log and outcome.observation.is_linear):
        raise InputError(
            f"scale='levels' undoes a natural logarithm on the left, as in 'log(wage) ~ ...', but "
            f"this outcome is {outcome.recipe.left.expr}. Write log() in the formula, or leave "
            "scale out."
        )
    if is_widened:
        raise InputError(
            "scale='levels' needs normal errors of one variance: under heavy tails the mean of the "
            f"levels may be infinite. This fit has {errors}. Leave scale out, or build the model "
            "with errors=spsel.Errors(), which stops the fit from widening their law."
        )
    series = series_in(estimate.settings)
    if estimate.periods or not series.is_linear:
        option = "by_period=True" if estimate.periods else series
        raise InputError(
            f"scale='levels' needs the law of the outcome's errors, which {option} leaves "
            "open. Fit without it, or leave scale out."
        )
    if outcome.role.error("sigma") not in estimate.labels:
        raise InputError("scale='levels' needs sigma, which this method lacks. Use another method.")
    if len(equations_of(estimate, design)) < len(design.system.equations):
        raise InputError(
            "scale='levels' needs to know how the outcome's error goes with the endogenous "
            "regressor, which the two-step does not estimate. Use method='ml', or on a network "
            "method='bayes'."
        )
    return Poisson(None, None, None)  # whose mean is that of exp(v)
