"""A fit joined to its data: predictions and residuals, and what all effects are built from.

A side is the `FittedFormula` of one equation, or None if the fit lacks that equation. Equations are
numbered by e, with 0 for selection. A scenario holds the regressors of selection and the outcomes
in one or more views, which are versions of the data: see `expectations`. A `FormulaInputs` is such
data. For a derivative it also has a motion, which says how fast each variable moves in each row.

A row's state is its level of the selection indicator. A row is at risk if its state is a choice,
which it no longer is after it has adopted an absorbing treatment.

R is (I - rho W)⁻¹. A column x reaches its equation by one of three paths: as x, as R x or as R W x.
The echo of a change in one unit is what comes back to it through other units' ``W()`` terms.

The *design* is the model's data as arrays, with the rows in an order of its own. A `FittedFormula`,
or *rebuilder*, makes one equation's regressors from changed data. A `Response` is one thing to
predict, and an *arm* is the outcome in one state. A *control* is a column that the model added,
such as a group mean, and a *shift* is a lag, a difference or a first value of a unit. A row is
*placed* if the fit identifies its intercept, given its fixed effects and its weights.
``self.spread`` applies R, as a short series in rho.
"""

import warnings
from collections.abc import Collection, Iterable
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
from spsel.families.series import series_in
from spsel.formulas import columns, parsing
from spsel.formulas.points import FormulaInputs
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
from spsel.postestimation.fitted_formula import DepartureColumns, FittedFormula
from spsel.postestimation.fitted_table import FittedTable, align, are_equal, states_in
from spsel.postestimation.other_rows import OtherRows
from spsel.postestimation.outside_rows import outside_parts
from spsel.postestimation.quantities import UncertainQuantities, equations_of, observation_for

_POSITION = "__spsel_position__"  # a column that carries the order of the user's rows


class Predictor:
    """A fit and its design, ready to predict under changed data. Use it in double precision.

    Each prediction or effect changes the `table`, turns it into a `scenario` by the equations'
    rebuilders, and averages the rows' expectations under that.

    Attributes
    ----------
    formulas : by name, the rebuilders of selection and the outcomes, as far as they were fitted
    frame : the variables that those read, in the design's rows
    responses : what the fit can predict, by the name of its column in `predict`
    thetas : the parameters that a prediction is averaged over, as `UncertainQuantities` gives them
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
        """Prepare to predict from at most ``draws`` posterior draws, on the given ``scale``.

        ``scale`` is "formula" for the left side as it is written, or "levels" to undo its log. If
        the design holds other rows than the fit's, ``other`` holds the fit's own predictor and
        those rows.
        """
        check_count(draws, "draws", 2)
        self._estimate = estimate
        self._options = draws, scale
        self.design = design
        system = design.system
        fit_predictor, other_rows = other or (None, None)

        equations = equations_of(estimate, design)
        first_endogenous = system.first_endogenous
        originals = fit_predictor._rebuilders if fit_predictor else {}
        counted = other_rows.counted if other_rows else None
        self._rebuilders: dict[str, FittedFormula] = {
            equation.name: FittedFormula(design, equation, originals.get(equation.name), counted)
            for equation in equations
            if equation.name in estimate.blocks
        }
        sides = [self._rebuilders.get(equation.name) for equation in equations]
        self._sides = sides[:first_endogenous]
        self.formulas = {side.equation.name: side for side in self._sides if side}

        self.uncertain = UncertainQuantities(estimate, design, draws)
        self.observation = observation_for(estimate, design, scale)
        self.thetas = self.uncertain.thetas
        series = series_in(estimate.settings)
        self.spread = Spread(
            design,
            rhos=[self.uncertain.rho(e) for e in range(len(equations))],
            pairs=[side.reach.pairs if side else np.zeros((2, 0), int) for side in sides],
            variances=not self.observation.predicts_latent,
            n_powers=0 if series.is_linear else series.degree,
        )
        variables = (name for side in self.formulas.values() for name in side.variables)
        self.frame = columns.gather(design.source.data, dict.fromkeys(variables))
        for part in outside_parts(design):
            if set(part.reads) <= set(self.frame):
                self.frame[part.name] = part.fitted
        self.responses = self._responses()

        no_columns = np.zeros(0, int)
        as_fitted = other_rows.as_fitted if other_rows else None
        endogenous = (
            self._endogenous(e, sides[e], as_fitted) for e in range(first_endogenous, len(sides))
        )
        self.setting: Setting = Setting(
            scenario=jax.device_put(self.scenario(FormulaInputs(self.frame))),
            diagonals=self.spread.diagonals,
            endogenous=jax.device_put(tuple(endogenous)),
            paths=tuple(side.paths if side else no_columns for side in sides),
            echoed=tuple(side.echoed if side else no_columns for side in sides),
            spreading=tuple(
                self.spread.spreading(e) if side and side.absorbed and side.equation.lag else None
                for e, side in enumerate(sides)
            ),
            noise=fit_predictor.setting.noise if fit_predictor else (None,) * first_endogenous,
            shapes=jax.tree.map(lambda places: np.zeros(np.shape(places)), self.uncertain.places),
            observation=self.observation,
            state=system.state,
            is_given=~system.sole_selection.seen | ("selection" not in self.formulas),
            period=design.index.period if estimate.periods else None,
            series=series,
        )
        if scale == "levels" and not other:
            self.setting = self.setting._replace(noise=self._level_noise())

    def _endogenous(
        self, e: int, side: FittedFormula | None, as_fitted: pd.DataFrame | None
    ) -> Endogenous:
        """Return the regressors and the left side of equation e, an endogenous regressor's.

        It reads ``as_fitted`` if the design is laid over other rows, and else the design's data.
        """
        assert side is not None
        frame = side.frame if as_fitted is None else as_fitted[side.variables]
        regressors = self._on_network(e, side, side.columns(FormulaInputs(frame)))
        left = side.equation.observation
        return Endogenous(regressors, left.value, left.seen & side.known)

    def _level_noise(self) -> tuple[np.ndarray | None, ...]:
        """Return `Setting.noise`: by equation, the variances of its fitted dummies, or None.

        A dummy is the estimate of one fixed effect, and its variance is given over sigma². That
        noise would inflate a mean that is taken out of logarithms.
        """
        estimate = self._estimate
        outcomes = self.design.system.outcomes
        if not any(level_noise.has_noise(estimate, outcome) for outcome in outcomes):
            return self.setting.noise
        static = (expectations.unexplained,)
        variance = np.asarray(programs.mean_of_draws(self.thetas, self.setting, static=static))
        by_outcome = (
            level_noise.of_levels(estimate, self.design, outcome, variance)
            if level_noise.has_noise(estimate, outcome)
            else None
            for outcome in outcomes
        )
        return None, *by_outcome  # selection needs no correction

    @cached_property
    def table(self) -> FittedTable:
        """The whole table that the model was built from."""
        system = self.design.system
        variables = [name for side in self._rebuilders.values() for name in side.variables]
        for equation in system.equations:  # a new unit's controls come from these
            variables += equation.recipe.variables
        variables += parsing.variables(equation.recipe.left for equation in system.endogenous)
        names = (name for name in [*variables, *self._limits] if name != system.indicator)
        return FittedTable(self.design, names)

    @property
    def _limits(self) -> list[str]:
        """The columns at which the outcome is censored."""
        censoring = getattr(self.design.system.last.observation, "option", None)
        return getattr(censoring, "columns", [])

    def _responses(self) -> dict[str, Response]:
        """Return all that this fit can predict, by the name of its column in `predict`."""
        system = self.design.system
        is_binary = len(system.levels) == 2
        states = range(len(system.levels))

        responses: dict[str, Response] = {}
        if "selection" in self.formulas:
            if is_binary:
                responses["probability"] = Response("probability", 1)
            else:
                for j in states:
                    responses[f"probability[{system.levels[j]}]"] = Response("probability", j)
        if not system.outcomes:
            return responses

        of_outcome = {"outcome": Response("outcome")}
        if is_binary:
            of_outcome["outcome_selected"] = Response("given", 1)
            of_outcome["outcome_unselected"] = Response("given", 0)
        else:
            of_outcome["outcome_given_state"] = Response("given")
        of_outcome["linear"] = Response("linear")
        if system.kind == "switching" or not is_binary:
            of_outcome |= {f"outcome_{j}": Response("potential", j) for j in states}
            if is_binary:
                of_outcome["counterfactual"] = Response("counterfactual")
        if system.kind == "sample" and "selection" in self.formulas:
            of_outcome["outcome_or_zero"] = Response("or zero")

        # An ordered outcome has a column for each of its categories.
        for name, response in of_outcome.items():
            suffixes = ("",) if response.kind == "linear" else self.observation.measures
            for j, suffix in enumerate(suffixes):
                responses[name + suffix] = response._replace(measure=j)
        return responses

    def scenario(self, point: FormulaInputs) -> Scenario:
        """Return the regressors, in one view, if every unit has the data of ``point``."""
        return tuple(
            self._on_network(e, side, side.columns(point)) if side else self._nothing()
            for e, side in enumerate(self._sides)
        )

    def views(self, point: FormulaInputs, in_own_row: FormulaInputs) -> Scenario:
        """Return three views of a change to the data of ``point``.

        In the first, one row changes and its means are held. In the second, one unit changes alone.
        In the third, all units change. ``in_own_row`` is the change as the first view sees it, with
        the unit's other periods as they were.
        """
        alone = self._alone(point)
        within = alone if in_own_row is point else self._alone(in_own_row)
        return stacked(self._with_means_held(within, point), alone, self.scenario(point))

    def _at_rest(self, e: int, point: FormulaInputs) -> Regressors:
        """Return equation e's regressors for the data as they are, in the form of ``point``.

        If that has a motion, they are the regressors' derivatives, which are 0.

        The regressors are in one view, and ``point`` is read only for whether it has a motion.
        """
        level = float(point.motion is None)
        return jax.tree.map(lambda x: level * np.asarray(x), self.setting.scenario[e])

    def _alone(self, point: FormulaInputs) -> Scenario:
        """Return the regressors if each unit alone has these data, while the others keep theirs."""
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

    def _with_means_held(self, alone: Scenario, point: FormulaInputs) -> Scenario:
        """Return ``alone`` with the unit means, the group means and the first values as fitted.

        ``alone`` is a result of `_alone`. ``point`` is read only for whether it has a motion, in
        which case the held columns get derivatives of 0.
        """
        scenario = list(alone)
        for e, side in enumerate(self._sides):
            if side is not None:
                at_rest = self._at_rest(e, point)
                is_local_mean, is_mean = np.split(side.is_mean, [side.n_local])
                scenario[e] = alone[e]._replace(
                    local=np.where(is_local_mean, at_rest.local, alone[e].local),
                    spread=at_rest.spread,
                    added=np.where(is_mean, 0.0, alone[e].added),
                    echo=np.where(is_mean[side.echoed, None], 0.0, alone[e].echo),
                )
        return tuple(scenario)

    def with_fitted_means(self, point: FormulaInputs) -> Scenario:
        """Return the `scenario` of ``point``, with all means and first values as fitted."""
        scenario = list(self.scenario(point))
        for e, side in enumerate(self._sides):
            if side is not None:
                at_rest = self._at_rest(e, point)
                changed = scenario[e]
                is_local_mean, is_mean = np.split(side.is_mean, [side.n_local])
                scenario[e] = changed._replace(
                    local=np.where(is_local_mean, at_rest.local, changed.local),
                    spread=np.where(is_mean[:, None], at_rest.spread, changed.spread),
                    added=np.where(is_mean, at_rest.added, changed.added),
                    echo=np.where(is_mean[side.echoed, None], at_rest.echo, changed.echo),
                )
        return tuple(scenario)

    def _on_network(
        self, e: int, side: FittedFormula, built: DepartureColumns, spread: np.ndarray | None = None
    ) -> Regressors:
        """Return equation e's regressors in one view, once R has acted on the ``built`` columns.

        ``built`` holds the columns before the network acts on them. The result adds R times the
        columns that spread, and the echo. Pass the first of those as ``spread`` if it is already
        known, which spares the solves.
        """
        if spread is None:
            spread = self.spread.apply(e, built.spread, side.paths)[None]
        paths = side.paths[side.echoed]
        echo = np.stack([self.spread.collect(e, near, paths) for near in built.near])
        return Regressors(
            built.local[None], spread, built.added[None], echo[None], built.levels[None]
        )

    def _nothing(self) -> Regressors:
        """Return regressors with no columns, for an equation that the fit lacks."""
        rows = self.design.index.n_rows
        empty = np.zeros((1, 1, rows, 0))
        levels = np.zeros((1, 2, 0, rows))
        return Regressors(empty, empty[0, ..., None], empty, empty[..., None], levels)

    def check_changeable(self, variable: str) -> None:
        """Refuse a variable in a term like ``I(x - x.mean())``, which would undo a change in it."""
        for formula in self.formulas.values():
            formula.check_changeable(variable)
        self.table.check_changeable(variable)

    def known(
        self, which: Response, frame: pd.DataFrame | None = None, at_risk: np.ndarray | None = None
    ) -> np.ndarray:
        """Mark the rows that have all the regressors and fixed effects which a response needs.

        ``frame`` holds changed data, and ``at_risk`` the rows whose state is a choice in them. By
        default both are as fitted.
        """
        system = self.design.system
        own_state = self._state(frame)
        everyone = np.ones(len(own_state), bool)
        kind, asked_state, _ = which

        has_probability = everyone
        has_probability_if_needed = everyone
        selection = self._sides[0]
        if selection is not None:
            placed = selection.placed if frame is None else selection.placed_on(frame)
            at_risk = selection.equation.seen if at_risk is None else at_risk
            has_probability = at_risk & placed & selection.equation.known & self.design.in_subset
            if self._estimate.periods:  # a new period has no probit
                has_probability &= self.design.index.period >= 0
            has_probability_if_needed = has_probability | ~at_risk

        known_by_arm = [
            self.design.in_subset & (side.known if frame is None else side.known_on(frame))
            for side in self._sides[1:]
            if side is not None
        ] or [everyone]
        if kind == "probability":
            return has_probability
        if kind in ("outcome", "or zero"):
            needs_choice = kind == "or zero" or system.kind != "sample"
            in_selection = has_probability_if_needed if needs_choice else everyone
            return np.logical_and.reduce([*known_by_arm, in_selection])

        # The other kinds need one outcome equation in each row.
        arm: np.ndarray | int = own_state if asked_state is None else asked_state
        if kind == "counterfactual":
            arm = 1 - own_state
        equation = np.minimum(arm, len(known_by_arm) - 1)
        in_arm = np.array(known_by_arm)[equation, np.arange(len(own_state))]
        return in_arm & has_probability if kind in ("given", "counterfactual") else in_arm

    def averaged(self, which: Response, alerts: list[SpselWarning]) -> np.ndarray:
        """Mark the rows that an average of this response takes.

        If a switching regression must leave some out, a warning is appended to ``alerts``.
        """
        known = self.known(which)
        if not known.any():
            raise InputError(
                "No row has the regressors of both regimes, so they cannot be compared. Use "
                "regressors that are known whether or not a row is treated."
            )
        is_switching = self.design.system.kind == "switching"
        n_rows = self.design.in_subset.sum()
        if is_switching and which.kind != "probability" and known.sum() < n_rows:
            message = (
                f"The average is over {known.sum():,} of the {n_rows:,} rows: the rest lack a "
                "regressor of the regime that they are not in, or have a level or a sum of weights "
                "that it lacks. For all rows, use terms that are known in both regimes."
            )
            alerts.append(DataWarning(message))
        return known

    def warned(self, table: pd.DataFrame, alerts: Iterable[SpselWarning]) -> pd.DataFrame:
        """Issue each distinct alert once, and return the table with their text in its ``attrs``.

        That text also includes the warnings that the network's expansion has already given.
        """
        distinct = {str(alert): alert for alert in alerts}
        for alert in distinct.values():
            warnings.warn(alert, stacklevel=5)
        texts = (*map(str, self.spread.alerts), *distinct)
        if texts:
            table.attrs["warnings"] = texts
        return table

    def with_intervals(
        self, statistic: programs.Statistic, alpha: float, *arrays: PyTree, of: Collection[str] = ()
    ) -> pd.DataFrame:
        """Return a table of estimates and intervals for an effect ``of`` some variables.

        ``statistic`` is a tuple of a function and its options. The function takes the flat
        parameters, the `setting`, these ``arrays`` and those options. The table has a row for each
        of its values, with intervals at level ``1 - alpha``. ``of`` is by default the treatment,
        and only chooses the covariance: see `_cov_for`.
        """
        cov = self._cov_for(of or [self.design.system.indicator])
        return programs.with_intervals(statistic, self.uncertain, cov, alpha, self.setting, *arrays)

    def _cov_for(self, variables: Collection[str]) -> np.ndarray:
        """Return the parameters' covariance to use for the effect of some variables.

        A coefficient has no valid variance if it rests on one cluster, or if it predicts selection
        perfectly in one period's probit. That spoils only the effects of its own variables, which
        keep the invalid variance. To the other effects it is a mere intercept, so it gets the
        variance that the fit recorded for it, although that may be too small.
        """
        cov = self._estimate.cov.copy()
        details = self._estimate.details
        recorded = [
            *details.get("one_cluster_variances", {}).items(),
            *details.get("unbounded_variances", {}).items(),
        ]
        for block, variances in recorded:
            spoilt = self._variables_behind(block, variances)
            if self.design.system.kind == "switching" and block != "selection":
                spoilt.add(self.design.system.indicator)
            if spoilt.isdisjoint(variables):
                places = [self._estimate.labels.index((block, name)) for name in variances]
                cov[places, places] = list(variances.values())
        return cov

    def _variables_behind(self, block: str, terms: Collection[str]) -> set[str]:
        """Return the data's variables that a block's coefficients ``terms`` are made from.

        A term may be the name of one period's coefficient. A block without a formula has no
        variables.
        """
        if block not in self.formulas:
            return set()
        formula = self.formulas[block]
        names = [
            name
            for name in formula.equation.names
            for _, term in ((block, name), *self._estimate.in_each_period((block, name)))
            if term in terms
        ]
        return formula.variables_in(names)

    def expectations(
        self,
        frame: pd.DataFrame | None = None,
        responses: dict[str, Response] | None = None,
        at_risk: np.ndarray | None = None,
    ) -> pd.DataFrame:
        """Return a column for each of the ``responses``, by default all, in the design's order.

        Each is averaged over the `thetas`, and is NaN where it is unknown. ``frame`` and
        ``at_risk`` are as in `known`.
        """
        setting = self.setting
        responses = responses or self.responses
        if frame is not None:
            scenario = self.scenario(FormulaInputs(frame))
            setting = setting._replace(scenario=scenario, state=self._state(frame))
        if at_risk is not None and "selection" in self.formulas:
            setting = setting._replace(is_given=~at_risk)

        static = expectations.responses, tuple(responses.values())
        means = programs.mean_of_draws(self.thetas, setting, static=static)
        by_response = np.reshape(means, (len(responses), -1))
        return pd.DataFrame(
            {
                name: np.where(self.known(response, frame, at_risk), values, np.nan)
                for (name, response), values in zip(responses.items(), by_response, strict=True)
            }
        )

    def probability(self) -> np.ndarray:
        """Return each row's probability of any state but the first, in the design's order."""
        if "selection" not in self.formulas:
            raise InputError("This fit has no selection equation, so no probabilities.")
        table = self.expectations(responses={"first": Response("probability", 0)})
        return 1 - table["first"].to_numpy()

    def predict(self, data: object = None) -> pd.DataFrame:
        """Return every response for the rows of ``data``, in their order and under their index.

        Without data, it predicts the fitted rows. Rows that the fit dropped are left out of the
        result if the model has a network, or if ``data`` is the whole table that was fitted.
        """
        if data is None:
            return self.in_user_order(self.expectations())
        frame = self._with_needed_columns(data)
        is_linked = self.design.system.is_linked
        return self._predict_linked(frame) if is_linked else self._predict_any(frame)

    def _with_needed_columns(self, data: object) -> pd.DataFrame:
        """Return the user's table as a frame, or refuse one that lacks rows or a regressor."""
        frame = as_frame(data)
        if not len(frame):
            raise InputError("The data have no rows to predict.")

        is_linked = self.design.system.is_linked
        needed: list[str] = [] if is_linked else list(self._limits)
        for formula in self.formulas.values():
            needed += formula.recipe.variables
            if not is_linked:
                needed += formula.absorbed
        made_by_model = {self.design.system.indicator, *self.table.shifts, *self.design.controls}
        for name in needed:
            if name not in made_by_model:
                column(frame, name, nested=True)  # which refuses a table that lacks it
        return frame

    def changed_frame(self, data: object) -> pd.DataFrame:
        """Return `frame` with the regressors of a changed table, which has all the fitted rows."""
        return self._in_fitted_rows(self._with_needed_columns(data))[0]

    def _in_fitted_rows(self, data: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame, np.ndarray]:
        """Return `frame` as a changed table has it, that table's fitted rows, and those at risk.

        All three are in the design's order. The second has each row's `_POSITION` in the table.
        """
        design = self.design
        aligned = align(design, data.assign(**{_POSITION: np.arange(len(data))}))
        rows = aligned[_POSITION].to_numpy()
        origin = self.table.origins(data)
        origin[rows] = design.source.position
        groups = design.groups
        if groups is not None and (groups.on(aligned).codes != groups.codes).any():
            raise InputError(
                f"The fitted rows keep their groups here. Leave {groups.name} as it was fitted."
            )

        merged = self.table.merged(data, origin)
        frame = merged.frame.take(rows).reset_index(drop=True)
        self._check_changes(frame)
        for formula in self.formulas.values():
            formula.check_complete(frame, aligned.index)
        frame = frame.assign(**self.table.from_outside(merged))[list(self.frame)]
        return frame, aligned, self.table.at_risk(merged.frame)[rows]

    def _predict_linked(self, data: pd.DataFrame) -> pd.DataFrame:
        """Predict for a model with a network, where the data must hold all the fitted rows."""
        design = self.design
        system = design.system
        frame, aligned, at_risk = self._in_fitted_rows(data)
        rows = aligned[_POSITION].to_numpy()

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

        table = self.expectations(frame, at_risk=at_risk).set_axis(aligned.index)
        return table[design.in_subset].take(np.argsort(rows[design.in_subset]))

    def _predict_any(self, data: pd.DataFrame) -> pd.DataFrame:
        """Predict any rows for a model without a network, where no row reads another unit's."""
        if self._estimate.periods:
            self.table.require_keys(data, "After by_period=True, predictions need")
        rows = OtherRows(self.table, data, self._rebuilders)
        table = pd.DataFrame(columns=list(self.responses), dtype=float)
        if len(rows.position):
            self._check_changes(rows.frame)
            with np.errstate(invalid="ignore"):  # a mean of values that are all missing
                other = Predictor(self._estimate, rows.design(), *self._options, (self, rows))
                table = other.expectations()

        # What depends on a row's own state is unknown where the data do not give that.
        if self.design.system.kind in ("treatment", "switching"):
            kinds = ["linear", "counterfactual", "given"]
            if "selection" not in self.formulas:
                kinds.append("outcome")
            in_own_state = [
                name
                for name, response in self.responses.items()
                if response.kind in kinds and response.state is None
            ]
            table.loc[~rows.has_state, in_own_state] = np.nan

        table = table.set_axis(rows.position)[rows.position >= 0]
        return table.reindex(rows.shown).set_axis(data.index[rows.shown])

    def _check_changes(self, frame: pd.DataFrame) -> None:
        """Apply `check_changeable` to each variable in which the frame differs from the fit."""
        fitted = self.table.frame.take(self.design.source.position)
        for name in self.table.sources(self.frame):
            is_same = name not in frame or (
                len(frame) == len(fitted) and are_equal(frame[name], fitted[name]).all()
            )
            if not is_same:
                self.check_changeable(name)

    def _state(self, frame: pd.DataFrame | None) -> np.ndarray:
        """Return each row's state: the frame's if it holds the indicator, else the observed one."""
        if frame is None or self.design.system.indicator not in frame:
            return self.design.system.state
        indicator = frame[self.design.system.indicator]
        codes = indicator.cat.codes if indicator.dtype == "category" else indicator
        return codes.to_numpy(int)

    @property
    def behind_residuals(self) -> dict[str, list[Response]]:
        """For each fitted left side, the responses that make up its expectation.

        That is the first of them, plus 2 times the second, and so on. An ordered left side has one
        for each level above the lowest, which counts as 0.
        """
        system = self.design.system
        responses: dict[str, list[Response]] = {}
        if "selection" in self.formulas:
            responses["selection"] = [
                Response("probability", j) for j in range(1, len(system.levels))
            ]
        if system.outcomes:
            n_measures = len(self.observation.measures)
            first = 1 if n_measures > 1 else 0
            responses["outcome"] = [Response("given", None, j) for j in range(first, n_measures)]
        return responses

    def residuals(self) -> pd.DataFrame:
        """Return each left side less its expectation, in the design's order.

        The outcome's expectation is given the row's state. An ordered left side counts its levels
        from 0.
        """
        system = self.design.system
        if isinstance(self.observation, Interval) and self.observation.predicts_latent:
            raise InputError("An interval outcome has no residuals. Use predict().")
        observed = {
            "selection": system.state,
            "outcome": np.where(system.observed, system.response, np.nan),
        }
        residuals = {}
        for name, responses in self.behind_residuals.items():
            parts = self.expectations(responses={str(response): response for response in responses})
            expected = parts.to_numpy() @ np.arange(1, len(responses) + 1)
            residuals[name] = observed[name] - expected
        return pd.DataFrame(residuals)

    def in_user_order(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return a table's fitted rows in the order of the user's data, under their index."""
        source = self.design.source
        shown = self.design.in_subset
        return table.set_axis(source.data.index)[shown].take(np.argsort(source.position[shown]))
