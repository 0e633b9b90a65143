"""Which of a fit's numbers predictions read, and how their uncertainty reaches a result."""

import ast
from collections.abc import Sequence

import jax
import numpy as np
import pandas as pd

from spsel._utils.exceptions import InputError
from spsel.design.design import Design
from spsel.design.roles import Role
from spsel.design.system import Equation
from spsel.estimators.estimate import Estimate
from spsel.families import Observation
from spsel.families.poisson import Poisson
from spsel.formulas import parsing
from spsel.postestimation import intervals
from spsel.postestimation.expectations import Quantities


class Uncertain:
    """`Quantities` as rows of draws, or as one row with a covariance.

    Attributes
    ----------
    thetas : (draws or 1, quantities); where effects were integrated out, a row for each node
    has_draws : whether those are a posterior's
    """

    def __init__(self, estimate: Estimate, design: Design, draws: int) -> None:
        self._estimate, system = estimate, design.system
        points, place = estimate.points(draws, True), {x: j for j, x in enumerate(estimate.labels)}
        self.has_draws = len(points) > 1
        if estimate.effects is not None and estimate.effects.spread is not None:
            nodes = estimate.effects.points()
            points = np.hstack([np.tile(estimate.values, (len(nodes), 1)), nodes])
        zero, one = points.shape[1] + np.arange(2)
        blocks = np.array(
            [level[0] for level in estimate.effects.levels] if estimate.effects else []
        )

        def places(labels: list, absent: int = zero) -> np.ndarray:
            return np.array([place.get(label, absent) for label in labels], int)

        levels = ["group", "unit"][: 1 + (design.unit_effects == "local")]

        def local(each: Equation) -> np.ndarray:
            variances = [("error", f"{level}_var_{each.name}") for level in levels]
            return np.stack(
                [places(variances), places([each.role.error(f"{x}_cov") for x in levels])]
            )

        def shared(role: Role, earlier: Sequence[Equation], term: str) -> np.ndarray:
            return places([role.error(term, each.role) for each in earlier])

        own = equations_of(estimate, design)
        fitted = estimate.blocks
        regressors = [(own[e].role, own[:e]) for e in range(1 + len(system.outcomes), len(own))]
        self.places = Quantities(
            [places([(x.name, name) for name in x.names if x.name in fitted]) for x in own],
            [places(x.cuts or [None]) for x in own],
            [places([x.role.rho])[0] for x in own],
            [one, *places([x.role.error("tau") for x in own[1:]])],
            [one, *places([x.role.error("sigma") for x in own[1:]], one)],
            [local(x) for x in own],
            [shared(*pair, "correlation") for pair in regressors],
            [np.stack([shared(*pair, f"{x}_cov") for x in levels], 1) for pair in regressors],
            [len(place) + np.flatnonzero(blocks == x.name) for x in own],
        )
        self._source = np.concatenate([np.ravel(x) for x in jax.tree.leaves(self.places)])
        if not np.isfinite(
            points[:, : len(place)][:, self._source[self._source < len(place)]]
        ).all():
            raise InputError("The fit failed and has no estimates to use. Its warnings say why.")
        self._values = np.hstack([np.nan_to_num(points), np.tile([0.0, 1.0], (len(points), 1))])
        self.thetas = self._values[:, self._source]
        self.n_effects = sum(map(len, self.places.effects))

    def rho(self, e: int) -> np.ndarray | None:
        place = self.places.rho[e]
        return self._values[:, place] if place < len(self._estimate.labels) else None

    def by_draws(self, values: np.ndarray, alpha: float) -> pd.DataFrame:
        """For ``values`` that have a row for each of the `thetas`."""
        return intervals.by_thinned_draws(values, self._estimate, alpha)

    def by_delta_method(
        self, values: np.ndarray, slopes: np.ndarray, cov: np.ndarray, alpha: float
    ) -> pd.DataFrame:
        """For ``values`` and their ``slopes`` in the quantities, at each of the `thetas`.

        ``cov`` is that of the labelled parameters.
        """
        effects = self._estimate.effects
        wide = np.zeros((*values.shape, self._values.shape[1]))
        wide[..., self._source] = slopes
        jacobian = wide[..., : len(cov)].mean(axis=0)
        in_effects = wide[..., len(cov) : -2]
        variances = np.zeros(len(jacobian))
        if effects is not None and effects.slopes is not None and in_effects.any():
            through_effects, variances = effects.carried(in_effects)
            jacobian = jacobian + through_effects
            if (robust := self._estimate.of_levels) is not None:
                labels = self._estimate.labels
                variances += robust.beyond_model(effects, in_effects.mean(axis=0), jacobian, labels)
        return intervals.by_delta_method(
            values.mean(axis=0), jacobian, cov, alpha, variances, estimate=self._estimate
        )


def equations_of(estimate: Estimate, design: Design) -> tuple[Equation, ...]:
    """Selection, the outcomes, and any endogenous regressors' equations that the method fits."""
    system = design.system
    is_joint = all(each.role.error("sigma") in estimate.labels for each in system.endogenous)
    return system.equations if is_joint else (system.selection, *system.outcomes)


def observation_for(estimate: Estimate, design: Design, scale: str) -> Observation:
    """What turns the latent outcome into a prediction."""
    outcome, errors = design.system.last, design.errors
    if scale not in ("formula", "levels"):
        raise InputError(f"scale must be 'formula' or 'levels', not {scale!r}.")
    if scale == "formula":
        return outcome.observation.on(design.source.data)
    tree = parsing.tree_of(outcome.recipe.left)
    is_log = isinstance(tree, ast.Call) and ast.unparse(tree.func) in ("log", "ln", "np.log")
    if not (is_log and len(tree.args) == 1 and not tree.keywords and outcome.observation.is_linear):  # type: ignore[attr-defined]
        raise InputError(
            f"scale='levels' undoes a natural logarithm on the left, as in 'log(wage) ~ ...', but "
            f"this outcome is {outcome.recipe.left.expr}. Write log() in the formula, or leave "
            "scale out."
        )
    if errors is not None and errors.is_unequal:
        raise InputError(
            "scale='levels' needs normal errors of one variance: under t tails the mean of the "
            f"levels is infinite. This fit has {errors}. Leave scale out, or build the model with "
            "errors=spsel.Errors(), which stops the fit from widening their law."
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
