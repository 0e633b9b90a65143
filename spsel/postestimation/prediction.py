"""A fit joined to its data: predictions and residuals."""

import warnings

import jax
import numpy as np
import pandas as pd

from spsel._utils.checks import check_count
from spsel._utils.compiling import PyTree
from spsel._utils.exceptions import DataWarning, InputError
from spsel.design import columns
from spsel.design.design import Design
from spsel.design.other_rows import other_rows
from spsel.design.rebuild import POSITION, align, check_complete, states_in, with_derived
from spsel.estimators.estimate import Estimate
from spsel.io.frames import as_frame
from spsel.observations import Interval
from spsel.postestimation import expectations, programs
from spsel.postestimation.expansion import Spread
from spsel.postestimation.expectations import Placed, Regressors, Response, Scenario, Setting
from spsel.postestimation.fitted_formula import Columns, FittedFormula
from spsel.postestimation.points import Point
from spsel.postestimation.quantities import Uncertain, observation_for


class Predictor:
    """What predictions and effects share. Call it in double precision."""

    def __init__(
        self,
        estimate: Estimate,
        design: Design,
        draws: int,
        scale: str = "formula",
        fitted: "Predictor | None" = None,
    ) -> None:
        """``fitted`` is the predictor of the fit's own rows, if the design holds others."""
        check_count(draws, "draws", 2)
        self._estimate, self._options, self.design = estimate, (draws, scale), design
        system, originals = design.system, fitted.formulas if fitted else {}
        equations = system.selection, *system.outcomes
        self.formulas: dict[str, FittedFormula] = {
            equation.name: FittedFormula(design, equation, originals.get(equation.name))
            for equation in equations
            if equation.name in estimate.blocks
        }
        self.uncertain, self.observation = (
            Uncertain(estimate, design, draws),
            observation_for(estimate, design, scale),
        )
        self.thetas = self.uncertain.thetas
        self._sides = [self.formulas.get(equation.name) for equation in equations]
        self.spread = Spread(
            design,
            [self.uncertain.rho(e) for e in range(len(equations))],
            [side.reach.pairs if side else np.zeros((2, 0), int) for side in self._sides],
            not self.observation.predicts_latent,
        )
        self.frame, self.responses = self.gather(design.source.data), self._responses()
        none = np.zeros(0, int)
        self._paths = tuple(side.paths if side else none for side in self._sides)
        self._echoed = tuple(side.echoed if side else none for side in self._sides)
        self.setting = Setting(
            jax.device_put(self.scenario(Point(self.frame))),
            self.spread.diagonals,
            tuple(side.is_mean if side else np.zeros(0, bool) for side in self._sides),
            self._paths,
            self._echoed,
            tuple(map(self._placed, range(len(equations)))),
            jax.tree.map(lambda places: np.zeros(np.shape(places)), self.uncertain.places),
            self.observation,
            system.state,
            ~system.selection.seen | ("selection" not in self.formulas),
        )

    def _responses(self) -> dict[str, Response]:
        system, found = self.design.system, dict[str, Response]()
        is_binary, states = len(system.levels) == 2, range(len(system.levels))
        if "selection" in self.formulas:
            found = {f"probability[{system.levels[j]}]": Response("probability", j) for j in states}
            found = {"probability": Response("probability", 1)} if is_binary else found
        if not system.outcomes:
            return found
        kinds = {"outcome": Response("outcome"), "outcome_given_state": Response("given")}
        if is_binary:
            del kinds["outcome_given_state"]
            kinds |= {
                "outcome_selected": Response("given", 1),
                "outcome_unselected": Response("given", 0),
            }
        kinds["linear"] = Response("linear")
        if system.kind == "switching" or not is_binary:
            kinds |= {f"outcome_{j}": Response("potential", j) for j in states}
            kinds |= {"counterfactual": Response("counterfactual")} if is_binary else {}
        for name, own in kinds.items():
            ends = ("",) if own.kind == "linear" else self.observation.measures
            found |= {name + end: own._replace(measure=j) for j, end in enumerate(ends)}
        return found

    def _placed(self, e: int) -> Placed:
        side, codes, start = self._sides[e], [], 0
        for grouping in side.equation.effects.groupings if side else ():
            codes.append(np.where(grouping.codes < 0, -1, start + grouping.codes))
            start += len(grouping.labels)
        spreading = self.spread.spreading(e) if side and codes and side.equation.lag else None
        return Placed(np.array(codes, int).reshape(-1, self.design.index.n_rows), spreading)

    def gather(self, data: pd.DataFrame) -> pd.DataFrame:
        names = (name for formula in self.formulas.values() for name in formula.variables)
        return columns.gather(data, dict.fromkeys(names))

    def scenario(self, point: Point, alone: bool = False) -> Scenario:
        """If every unit has these data, or each ``alone`` while the others keep theirs."""
        rows, scenario = self.design.index.n_rows, []
        others = point._replace(frame=self.frame, motion=None if point.motion is None else {})
        nothing = np.zeros((1, rows, 0))
        for e, side in enumerate(self._sides):
            if side is None:
                found = Columns(nothing, nothing[0], nothing, np.zeros((1, 0, 0)))
            else:
                found = side.columns(others, point) if alone else side.columns(point)
            if alone and point.motion is None:
                spread = self.setting.scenario[e].spread
            else:
                spread = self.spread.apply(e, found.spread, self._paths[e])[None]
            paths = self._paths[e][self._echoed[e]]
            echo = np.stack([self.spread.collect(e, near, paths) for near in found.near])
            scenario.append(Regressors(found.local[None], spread, found.own[None], echo[None]))
        return tuple(scenario)

    def checked(self, frame: pd.DataFrame) -> Point:
        """Changed data, which must give every column that the fitted data gave."""
        for formula in self.formulas.values():
            formula.on(frame)
        return Point(frame)

    def check_changeable(self, variable: str) -> None:
        for formula in self.formulas.values():
            formula.check_changeable(variable)

    def known(self, which: Response, frame: pd.DataFrame | None = None) -> np.ndarray:
        """The rows that have the regressors which a response needs."""
        state, first = self._state(frame), self._sides[0]
        everyone, (kind, own, _) = np.ones(len(state), bool), which
        chooses = everyone if first is None else first.equation.seen & ~first.equation.unplaced
        arms = [
            side.known if frame is None else side.known_on(frame)
            for side in self._sides[1:]
            if side is not None
        ] or [everyone]
        if kind in ("probability", "outcome"):
            needs = self.design.system.kind != "sample" and first is not None
            placed = ~first.equation.unplaced if needs and first else everyone
            return chooses if kind == "probability" else np.logical_and.reduce(arms) & placed
        arm = 1 - state if kind == "counterfactual" else state if own is None else own
        found = np.array(arms)[np.minimum(arm, len(arms) - 1), np.arange(len(state))]
        return found & chooses if kind in ("given", "counterfactual") else found

    def averaged(self, which: Response) -> np.ndarray:
        """The rows that an average of this response takes, with a word if a regime lacks some."""
        known = self.known(which)
        if not known.any():
            raise InputError(
                "No row has the regressors of both regimes, so they cannot be compared. Use "
                "regressors that are known whether or not a row is treated."
            )
        if (
            self.design.system.kind == "switching"
            and which.kind != "probability"
            and not known.all()
        ):
            warnings.warn(
                f"The average is over {known.sum():,} of the {len(known):,} rows: the rest lack a "
                "regressor of the regime that they are not in, or have a level or a sum of weights "
                "that it lacks. For all rows, use terms that are known in both regimes.",
                DataWarning,
                stacklevel=5,
            )
        return known

    def with_intervals(
        self, statistic: programs.Statistic, alpha: float, *arrays: PyTree, of: str | None = None
    ) -> pd.DataFrame:
        """For an effect ``of`` a variable, by default the treatment.

        The statistic is a function of the parameters, the setting and these arrays.
        """
        cov = self._cov_for(of or self.design.system.indicator)
        return programs.with_intervals(statistic, self.uncertain, cov, alpha, self.setting, *arrays)

    def _cov_for(self, variable: str) -> np.ndarray:
        """A term that rests on one cluster spoils its own effect only: to others it is a level."""
        cov = self._estimate.cov.copy()
        for block, variances in self._estimate.details.get("one_cluster_variances", {}).items():
            own = self.formulas[block].variables_in(variances) if block in self.formulas else set()
            if self.design.system.kind == "switching" and block != "selection":
                own.add(self.design.system.indicator)
            if variable not in own:
                places = [self._estimate.labels.index((block, name)) for name in variances]
                cov[places, places] = list(variances.values())
        return cov

    def expectations(
        self, frame: pd.DataFrame | None = None, responses: dict[str, Response] | None = None
    ) -> pd.DataFrame:
        """By default every response, in the design's order, with NaN where it is unknown."""
        setting, responses = self.setting, responses or self.responses
        if frame is not None:
            scenario = self.scenario(self.checked(frame))
            setting = setting._replace(scenario=scenario, state=self._state(frame))
        static = expectations.responses, tuple(responses.values())
        values = np.reshape(
            programs.mean_of_draws(self.thetas, setting, static=static), (len(responses), -1)
        )
        pairs = zip(responses.items(), values, strict=True)
        return pd.DataFrame(
            {name: np.where(self.known(own, frame), x, np.nan) for (name, own), x in pairs}
        )

    def probability(self) -> np.ndarray:
        """Of any state but the first."""
        if "selection" not in self.formulas:
            raise InputError("This fit has no selection equation, so no probabilities.")
        return 1 - self.expectations(responses={"": Response("probability", 0)})[""].to_numpy()

    def predict(self, data: object = None) -> pd.DataFrame:
        if data is None:
            return self.in_user_order(self.expectations())
        given = with_derived(self.design, as_frame(data))
        if all(equation.weights is None for equation in self.design.system.equations):
            return self._predict_any(given)
        aligned = align(self.design, given.assign(**{POSITION: np.arange(len(given))}))
        frame = self.gather(aligned)
        self._check_changes(frame)
        for formula in self.formulas.values():
            check_complete(formula.equation, frame, aligned.index)
        states = states_in(self.design, aligned) if self.design.system.spills else None
        if states is not None:
            if np.isnan(states).any():
                raise InputError(
                    f"{self.design.system.indicator} is missing in some rows, and the neighbours' "
                    "outcomes depend on it. Fill it in, or leave its column out to keep it as it "
                    "was observed."
                )
            frame[self.design.system.indicator] = self.design.system.coded(states)
        table = self.expectations(frame).set_axis(aligned.index)
        return table.take(np.argsort(aligned[POSITION].to_numpy()))

    def _predict_any(self, data: pd.DataFrame) -> pd.DataFrame:
        """Without a network, where no row depends on another unit's."""
        if not len(data):
            raise InputError("The data have no rows to predict.")
        design, has_state, shown = other_rows(self.design, data, self.formulas, list(self.frame))
        table = pd.DataFrame(columns=list(self.responses), dtype=float)
        if len(design.source.position):
            self._check_changes(design.source.data[list(self.frame)])
            with np.errstate(invalid="ignore"):  # a mean of values that are all missing
                table = Predictor(self._estimate, design, *self._options, self).expectations()
        if design.system.kind in ("treatment", "switching"):
            kinds = ["linear", "counterfactual", "given"] + ["outcome"] * (
                "selection" not in self.formulas
            )
            by_state = [
                x for x, own in self.responses.items() if own.kind in kinds and own.state is None
            ]
            table.loc[~has_state, by_state] = np.nan
        table = table.set_axis(design.source.position)[design.source.position >= 0]
        return table.reindex(shown).set_axis(data.index[shown])

    def _check_changes(self, frame: pd.DataFrame) -> None:
        for name in frame:
            if not frame[name].equals(self.frame[name]):
                self.check_changeable(name)

    def _state(self, frame: pd.DataFrame | None) -> np.ndarray:
        if frame is None or self.design.system.indicator not in frame:
            return self.design.system.state
        given = frame[self.design.system.indicator]
        return (given.cat.codes if given.dtype == "category" else given).to_numpy(int)

    @property
    def behind_residuals(self) -> dict[str, list[Response]]:
        """For each left side, the responses whose sum, times 1, 2, ..., is its expectation."""
        system, count = self.design.system, len(self.observation.measures)
        found = {"selection": [Response("probability", j) for j in range(1, len(system.levels))]}
        found["outcome"] = [Response("given", None, j) for j in range(count > 1, count)]
        fitted = {"selection": "selection" in self.formulas, "outcome": system.outcomes}
        return {name: own for name, own in found.items() if fitted[name]}

    def residuals(self) -> pd.DataFrame:
        """Each left side less its expectation given what precedes it, in the design's order.

        An ordered one counts its levels from 0.
        """
        system, found = self.design.system, {}
        if isinstance(self.observation, Interval) and self.observation.predicts_latent:
            raise InputError("An interval outcome has no residuals. Use predict().")
        values = {
            "selection": system.state,
            "outcome": np.where(system.observed, system.response, np.nan),
        }
        for name, own in self.behind_residuals.items():
            expected = self.expectations(responses=dict(zip(map(str, own), own, strict=True)))
            found[name] = values[name] - expected.to_numpy() @ np.arange(1, len(own) + 1)
        return pd.DataFrame(found)

    def in_user_order(self, table: pd.DataFrame) -> pd.DataFrame:
        return table.set_axis(self.design.source.data.index).take(
            np.argsort(self.design.source.position)
        )
