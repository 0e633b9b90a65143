"""A fit joined to its data: predictions and residuals."""

import warnings
from collections.abc import Iterable
from functools import cached_property

import jax
import numpy as np
import pandas as pd

from spsel._utils.checks import check_count
from spsel._utils.compiling import PyTree
from spsel._utils.exceptions import DataWarning, InputError, SpselWarning
from spsel.design.design import Design
from spsel.estimators.estimate import Estimate
from spsel.families import Interval
from spsel.formulas import columns, parsing
from spsel.formulas.points import Point
from spsel.io.frames import as_frame, column
from spsel.postestimation import expectations, level_noise, programs
from spsel.postestimation.expansion import Spread
from spsel.postestimation.expectations import (
    Endogenous,
    Regressors,
    Response,
    Scenario,
    Setting,
    stacked,
)
from spsel.postestimation.fitted_formula import Columns, FittedFormula
from spsel.postestimation.fitted_table import FittedTable, align, are_equal, states_in
from spsel.postestimation.other_rows import OtherRows
from spsel.postestimation.quantities import Uncertain, equations_of, observation_for

_POSITION = "__spsel_position__"  # a column that carries the order of the user's rows


class Predictor:
    """What predictions and effects share. Call it in double precision.

    Each of them changes the `table`, turns it into a `scenario` by the equations' rebuilders, and
    averages the rows' expectations under that.

    Attributes
    ----------
    formulas : by name, the rebuilders of selection and the outcomes, as far as they were fitted
    frame : the variables that those read, in the design's rows
    setting : all that an expectation needs beside the parameters, for the data as they are
    """

    def __init__(
        self,
        estimate: Estimate,
        design: Design,
        draws: int,
        scale: str = "formula",
        other: "tuple[Predictor, OtherRows] | None" = None,
    ) -> None:
        """If the design is laid over ``other`` rows, those come with the fit's own predictor."""
        check_count(draws, "draws", 2)
        self._estimate = estimate
        self._options = draws, scale
        self.design = design
        system = design.system
        equations = equations_of(estimate, design)
        count = 1 + len(system.outcomes)
        originals = other[0]._rebuilders if other else {}
        self._rebuilders: dict[str, FittedFormula] = {
            x.name: FittedFormula(design, x, originals.get(x.name), other and other[1].counted)
            for x in equations
            if x.name in estimate.blocks
        }
        sides = [self._rebuilders.get(equation.name) for equation in equations]
        self._sides = sides[:count]
        self.formulas = {side.equation.name: side for side in self._sides if side}
        self.uncertain = Uncertain(estimate, design, draws)
        self.observation = observation_for(estimate, design, scale)
        self.thetas = self.uncertain.thetas
        self.spread = Spread(
            design,
            [self.uncertain.rho(e) for e in range(len(equations))],
            [side.reach.pairs if side else np.zeros((2, 0), int) for side in sides],
            not self.observation.predicts_latent,
        )
        variables = (name for side in self.formulas.values() for name in side.variables)
        self.frame = columns.gather(design.source.data, dict.fromkeys(variables))
        self.responses = self._responses()
        none = np.zeros(0, int)
        as_fitted = other[1].as_fitted if other else None
        endogenous = (self._endogenous(e, sides[e], as_fitted) for e in range(count, len(sides)))
        self.setting: Setting = Setting(
            scenario=jax.device_put(self.scenario(Point(self.frame))),
            diagonals=self.spread.diagonals,
            endogenous=jax.device_put(tuple(endogenous)),
            paths=tuple(side.paths if side else none for side in sides),
            echoed=tuple(side.echoed if side else none for side in sides),
            spreading=tuple(
                self.spread.spreading(e) if side and side.absorbed and side.equation.lag else None
                for e, side in enumerate(sides)
            ),
            noise=other[0].setting.noise if other else (None,) * count,
            shapes=jax.tree.map(lambda places: np.zeros(np.shape(places)), self.uncertain.places),
            observation=self.observation,
            state=system.state,
            is_given=~system.selection.seen | ("selection" not in self.formulas),
        )
        if scale == "levels" and not other:
            self.setting = self.setting._replace(noise=self._level_noise())

    def _endogenous(
        self, e: int, side: FittedFormula | None, as_fitted: pd.DataFrame | None
    ) -> Endogenous:
        assert side is not None
        frame = side.frame if as_fitted is None else as_fitted[side.variables]
        regressors = self._on_network(e, side, side.columns(Point(frame)))
        left = side.equation.observation
        return Endogenous(regressors, left.value, left.seen & side.known)

    def _level_noise(self) -> tuple[np.ndarray | None, ...]:
        estimate = self._estimate
        outcomes = self.design.system.outcomes
        if not any(level_noise.has_noise(estimate, outcome) for outcome in outcomes):
            return self.setting.noise
        static = (expectations.unexplained,)
        variance = np.asarray(programs.mean_of_draws(self.thetas, self.setting, static=static))
        return None, *(
            level_noise.of_levels(estimate, self.design, outcome, variance)
            if level_noise.has_noise(estimate, outcome)
            else None
            for outcome in outcomes
        )

    @cached_property
    def table(self) -> FittedTable:
        """The whole table that the model was built from."""
        system = self.design.system
        variables = [name for side in self._rebuilders.values() for name in side.variables]
        for equation in system.equations:  # a new unit's controls come from these
            variables += equation.recipe.variables
        variables += parsing.variables(each.recipe.left for each in system.endogenous)
        names = (name for name in [*variables, *self._limits] if name != system.indicator)
        return FittedTable(self.design, names)

    @property
    def _limits(self) -> list[str]:
        """The columns at which the outcome is censored."""
        return getattr(getattr(self.design.system.last.observation, "option", None), "columns", [])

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
        if system.kind == "sample" and "selection" in self.formulas:
            kinds["outcome_or_zero"] = Response("or zero")
        for name, own in kinds.items():
            ends = ("",) if own.kind == "linear" else self.observation.measures
            found |= {name + end: own._replace(measure=j) for j, end in enumerate(ends)}
        return found

    def scenario(self, point: Point) -> Scenario:
        """If every unit has these data."""
        return tuple(
            self._on_network(e, side, side.columns(point)) if side else self._nothing()
            for e, side in enumerate(self._sides)
        )

    def views(self, point: Point, in_own_row: Point) -> Scenario:
        """Three views of a change: of a row with its means held, of a unit, and of all units."""
        alone = self._alone(point)
        within = alone if in_own_row is point else self._alone(in_own_row)
        return stacked(self._with_means_held(within, point), alone, self.scenario(point))

    def _at_rest(self, e: int, point: Point) -> Regressors:
        """The fitted regressors or, beside a point that has a motion, their motion of 0."""
        level = float(point.motion is None)
        return jax.tree.map(lambda x: level * np.asarray(x), self.setting.scenario[e])

    def _alone(self, point: Point) -> Scenario:
        """If each unit alone has these data, while the others keep theirs."""
        others = point._replace(frame=self.frame, motion=None if point.motion is None else {})
        scenario = []
        for e, side in enumerate(self._sides):
            if side is None:
                scenario.append(self._nothing())
                continue
            built = side.columns(others, point)
            spread = np.array(self._at_rest(e, point).spread)
            for place, added in built.in_groups.items():
                assert self.design.groups is not None
                members = self.design.groups.dummies
                spread[0, :, place] += self.spread.through_groups(e, members, added)
            scenario.append(self._on_network(e, side, built, spread))
        return tuple(scenario)

    def _with_means_held(self, alone: Scenario, point: Point) -> Scenario:
        """With the unit means, the group means and the first values as they were fitted."""
        scenario = list(alone)
        for e, side in enumerate(self._sides):
            if side is not None:
                at_rest = self._at_rest(e, point)
                is_local_mean, is_mean = np.split(side.is_mean, [side.n_local])
                scenario[e] = alone[e]._replace(
                    local=np.where(is_local_mean, at_rest.local, alone[e].local),
                    spread=at_rest.spread,
                    own=np.where(is_mean, 0.0, alone[e].own),
                    echo=np.where(is_mean[side.echoed, None], 0.0, alone[e].echo),
                )
        return tuple(scenario)

    def _on_network(
        self, e: int, side: FittedFormula, built: Columns, spread: np.ndarray | None = None
    ) -> Regressors:
        """One view. ``spread`` spares the solves, if the data around are those of another."""
        if spread is None:
            spread = self.spread.apply(e, built.spread, side.paths)[None]
        paths = side.paths[side.echoed]
        echo = np.stack([self.spread.collect(e, near, paths) for near in built.near])
        return Regressors(
            built.local[None], spread, built.own[None], echo[None], built.levels[None]
        )

    def _nothing(self) -> Regressors:
        """Of an equation that the fit lacks."""
        rows = self.design.index.n_rows
        empty = np.zeros((1, 1, rows, 0))
        levels = np.zeros((1, 2, 0, rows))
        return Regressors(empty, empty[0, ..., None], empty, empty[..., None], levels)

    def check_changeable(self, variable: str) -> None:
        for formula in self.formulas.values():
            formula.check_changeable(variable)
        self.table.check_changeable(variable)

    def known(
        self, which: Response, frame: pd.DataFrame | None = None, at_risk: np.ndarray | None = None
    ) -> np.ndarray:
        """The rows that have the regressors which a response needs."""
        system = self.design.system
        state = self._state(frame)
        everyone = np.ones(len(state), bool)
        kind, own, _ = which
        first = self._sides[0]
        placed = chooses = everyone
        if first is not None:
            placed = first.placed if frame is None else first.placed_on(frame)
            at_risk = first.equation.seen if at_risk is None else at_risk
            chooses = at_risk & placed & first.equation.known
            placed = chooses | ~at_risk
        arms = [
            side.known if frame is None else side.known_on(frame)
            for side in self._sides[1:]
            if side is not None
        ] or [everyone]
        if kind == "probability":
            return chooses
        if kind in ("outcome", "or zero"):
            needs_choice = kind == "or zero" or system.kind != "sample"
            return np.logical_and.reduce([*arms, placed if needs_choice else everyone])
        arm = 1 - state if kind == "counterfactual" else state if own is None else own
        found = np.array(arms)[np.minimum(arm, len(arms) - 1), np.arange(len(state))]
        return found & chooses if kind in ("given", "counterfactual") else found

    def averaged(self, which: Response, alerts: list[SpselWarning]) -> np.ndarray:
        """The rows that an average of this response takes, with an alert if a regime lacks some."""
        known = self.known(which)
        if not known.any():
            raise InputError(
                "No row has the regressors of both regimes, so they cannot be compared. Use "
                "regressors that are known whether or not a row is treated."
            )
        is_switching = self.design.system.kind == "switching"
        if is_switching and which.kind != "probability" and not known.all():
            message = (
                f"The average is over {known.sum():,} of the {len(known):,} rows: the rest lack a "
                "regressor of the regime that they are not in, or have a level or a sum of weights "
                "that it lacks. For all rows, use terms that are known in both regimes."
            )
            alerts.append(DataWarning(message))
        return known

    def warned(self, table: pd.DataFrame, alerts: Iterable[SpselWarning]) -> pd.DataFrame:
        """Give the warnings that a table of effects rests on, and keep their text with it."""
        distinct = {str(alert): alert for alert in alerts}
        for alert in distinct.values():
            warnings.warn(alert, stacklevel=5)
        if texts := (*map(str, self.spread.alerts), *distinct):
            table.attrs["warnings"] = texts
        return table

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
        self,
        frame: pd.DataFrame | None = None,
        responses: dict[str, Response] | None = None,
        at_risk: np.ndarray | None = None,
    ) -> pd.DataFrame:
        """By default every response, in the design's order, with NaN where it is unknown."""
        setting = self.setting
        responses = responses or self.responses
        if frame is not None:
            scenario = self.scenario(Point(frame))
            setting = setting._replace(scenario=scenario, state=self._state(frame))
        if at_risk is not None and "selection" in self.formulas:
            setting = setting._replace(is_given=~at_risk)
        static = expectations.responses, tuple(responses.values())
        values = np.reshape(
            programs.mean_of_draws(self.thetas, setting, static=static), (len(responses), -1)
        )
        pairs = zip(responses.items(), values, strict=True)
        return pd.DataFrame(
            {name: np.where(self.known(own, frame, at_risk), x, np.nan) for (name, own), x in pairs}
        )

    def probability(self) -> np.ndarray:
        """Of any state but the first."""
        if "selection" not in self.formulas:
            raise InputError("This fit has no selection equation, so no probabilities.")
        return 1 - self.expectations(responses={"": Response("probability", 0)})[""].to_numpy()

    def predict(self, data: object = None) -> pd.DataFrame:
        if data is None:
            return self.in_user_order(self.expectations())
        given = as_frame(data)
        if not len(given):
            raise InputError("The data have no rows to predict.")
        is_spatial = self.design.system.is_spatial
        needed = [*self._limits] * (not is_spatial)
        for formula in self.formulas.values():
            needed += [*formula.recipe.variables, *formula.absorbed * (not is_spatial)]
        made = {self.design.system.indicator, *self.table.shifts, *self.design.controls}
        for name in needed:
            if name not in made:
                column(given, name, nested=True)  # which refuses a table that lacks it
        return self._predict_linked(given) if is_spatial else self._predict_any(given)

    def _predict_linked(self, data: pd.DataFrame) -> pd.DataFrame:
        """With a network, where the data must hold all the fitted rows."""
        design = self.design
        system = design.system
        aligned = align(design, data.assign(**{_POSITION: np.arange(len(data))}))
        rows = aligned[_POSITION].to_numpy()
        origin = self.table.origins(data)
        origin[rows] = design.source.position
        groups = design.groups
        if groups is not None and (groups.on(aligned).codes != groups.codes).any():
            raise InputError(
                f"On a network the rows keep their groups. Leave {groups.name} as it was fitted."
            )
        merged = self.table.merged(data, origin)
        frame = merged.frame.take(rows).reset_index(drop=True)
        self._check_changes(frame)
        for formula in self.formulas.values():
            formula.check_complete(frame, aligned.index)
        frame = frame[list(self.frame)]
        is_treatment = system.kind in ("treatment", "switching")
        states = states_in(design, aligned) if system.spills or is_treatment else None
        if states is not None:
            if system.spills and np.isnan(states).any():
                raise InputError(
                    f"{system.indicator} is missing in some rows, and the neighbours' outcomes "
                    "depend on it. Fill it in, or leave its column out to keep it as it was "
                    "observed."
                )
            frame[system.indicator] = system.coded(np.where(np.isnan(states), system.state, states))
        at_risk = self.table.at_risk(merged.frame)[rows]
        table = self.expectations(frame, at_risk=at_risk).set_axis(aligned.index)
        return table.take(np.argsort(rows))

    def _predict_any(self, data: pd.DataFrame) -> pd.DataFrame:
        """Without a network, where no row depends on another unit's."""
        rows = OtherRows(self.table, data, self._rebuilders)
        table = pd.DataFrame(columns=list(self.responses), dtype=float)
        if len(rows.position):
            self._check_changes(rows.frame)
            with np.errstate(invalid="ignore"):  # a mean of values that are all missing
                other = Predictor(self._estimate, rows.design(), *self._options, (self, rows))
                table = other.expectations()
        if self.design.system.kind in ("treatment", "switching"):
            kinds = ["linear", "counterfactual", "given"] + ["outcome"] * (
                "selection" not in self.formulas
            )
            by_state = [
                x for x, own in self.responses.items() if own.kind in kinds and own.state is None
            ]
            table.loc[~rows.has_state, by_state] = np.nan
        table = table.set_axis(rows.position)[rows.position >= 0]
        return table.reindex(rows.shown).set_axis(data.index[rows.shown])

    def _check_changes(self, frame: pd.DataFrame) -> None:
        fitted = self.table.frame.take(self.design.source.position)
        for name in self.table.sources(self.frame):
            is_same = name not in frame or (
                len(frame) == len(fitted) and are_equal(frame[name], fitted[name]).all()
            )
            if not is_same:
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
