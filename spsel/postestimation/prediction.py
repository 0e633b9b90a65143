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
from spsel.design.rebuild import POSITION, align, check_complete, states_in
from spsel.estimators.estimate import Estimate
from spsel.io.frames import as_frame
from spsel.model.parameters import ending
from spsel.postestimation import expectations, programs
from spsel.postestimation.expansion import Spread
from spsel.postestimation.expectations import POTENTIAL, RESPONSES, Regressors, Scenario, Setting
from spsel.postestimation.fitted_formula import Columns, FittedFormula
from spsel.postestimation.points import Point


class Predictor:
    """What predictions and effects share. Call it in double precision."""

    def __init__(
        self, estimate: Estimate, design: Design, draws: int, fitted: "Predictor | None" = None
    ) -> None:
        """``fitted`` is the predictor of the fit's own rows, if the design holds others."""
        check_count(draws, "draws", 2)
        self._estimate, self._draws = estimate, draws
        originals = fitted.formulas if fitted else {}
        self.design, labels, count = design, estimate.labels, len(design.system.equations)
        self.formulas: dict[str, FittedFormula] = {
            equation.name: FittedFormula(design, equation, originals.get(equation.name))
            for equation in design.system.equations
            if (equation.name, equation.names[0]) in labels
        }
        rhos = [("spatial", f"rho_{equation.name}") for equation in design.system.equations]
        wanted = [(b, name) for b, f in self.formulas.items() for name in f.equation.names]
        wanted += [*rhos, *(("error", "tau" + ending(count, e)) for e in range(1, count))]
        present = np.array([label in labels for label in wanted])
        source = [labels.index(label) if label in labels else 0 for label in wanted]
        self.thetas = np.where(present, estimate.points(draws)[:, source], 0.0)
        self.cov = np.where(np.outer(present, present), estimate.cov[np.ix_(source, source)], 0.0)
        self._labels = wanted
        if not np.isfinite(self.thetas).all():
            raise InputError("The fit failed and has no estimates to use. Its warnings say why.")
        by_label = dict(zip(wanted, self.thetas.T, strict=True))
        self._sides = [self.formulas.get(equation.name) for equation in design.system.equations]
        self.spread = Spread(
            design,
            [by_label[rho] if rho in labels else None for rho in rhos],
            [side.reach.pairs if side else np.zeros((2, 0), int) for side in self._sides],
        )
        self.frame = self.gather(design.source.data)
        self.responses = (
            RESPONSES[:1] * ("selection" in self.formulas)
            + RESPONSES[1:] * (count > 1)
            + POTENTIAL * (count > 2)
        )
        self.setting = Setting(
            jax.device_put(self.scenario(Point(self.frame))),
            self.spread.diagonals,
            tuple(side.is_mean if side else np.zeros(0, bool) for side in self._sides),
            tuple(side.echoed if side else np.zeros(0, int) for side in self._sides),
            design.system.selected,
            None if "selection" in self.formulas else design.system.selected.astype(float),
        )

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
                spread = self.spread.apply(e, found.spread)[None]
            echo = np.stack([self.spread.collect(e, near) for near in found.near])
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

    def known(self, frame: pd.DataFrame | None = None) -> dict[str, np.ndarray]:
        """For each response, the rows that have the regressors which it needs."""
        selected = self._selected(frame)
        arms = [
            side.known if frame is None else side.known_on(frame)
            for side in self._sides[1:]
            if side is not None
        ] or [np.ones_like(selected)]
        untreated, treated = arms[0], arms[-1]
        return {
            "probability": np.ones_like(selected),
            "outcome": untreated & treated,
            "outcome_selected": treated,
            "outcome_unselected": untreated,
            "linear": np.where(selected, treated, untreated),
            "outcome_0": untreated,
            "outcome_1": treated,
            "counterfactual": np.where(selected, untreated, treated),
        }

    def averaged(self, response: str) -> np.ndarray:
        """The rows that an average of this response takes, with a word if a regime lacks some."""
        known = self.known()[response]
        if not known.any():
            raise InputError(
                "No row has the regressors of both regimes, so they cannot be compared. Use "
                "regressors that are known whether or not a row is treated."
            )
        if self.design.system.kind == "switching" and not known.all():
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
        given = self.thetas, self._cov_for(of or self.design.system.indicator), alpha, self.setting
        return programs.with_intervals(statistic, *given, *arrays)

    def _cov_for(self, variable: str) -> np.ndarray:
        """A term that rests on one cluster spoils its own effect only: to others it is a level."""
        cov = self.cov.copy()
        for block, variances in self._estimate.details.get("one_cluster_variances", {}).items():
            own = self.formulas[block].variables_in(variances)
            if self.design.system.kind == "switching" and block != "selection":
                own.add(self.design.system.indicator)
            if variable not in own:
                places = [self._labels.index((block, name)) for name in variances]
                cov[places, places] = list(variances.values())
        return cov

    def expectations(self, frame: pd.DataFrame | None = None) -> pd.DataFrame:
        """Every response in the design's order, with NaN where a regressor is unknown."""
        setting, names = self.setting, self.responses
        if frame is not None:
            scenario, selected = self.scenario(self.checked(frame)), self._selected(frame)
            state = None if setting.state is None else selected.astype(float)
            setting = setting._replace(scenario=scenario, selected=selected, state=state)
        flat = programs.mean_of_draws(self.thetas, setting, static=(expectations.responses, names))
        values, known = np.asarray(flat).reshape(len(names), -1), self.known(frame)
        return pd.DataFrame(
            {name: np.where(known[name], values[j], np.nan) for j, name in enumerate(names)}
        )

    def predict(self, data: object = None) -> pd.DataFrame:
        if data is None:
            return self.in_user_order(self.expectations())
        given = as_frame(data)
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
            frame[self.design.system.indicator] = states
        table = self.expectations(frame).set_axis(aligned.index)
        return table.take(np.argsort(aligned[POSITION].to_numpy()))

    def _predict_any(self, data: pd.DataFrame) -> pd.DataFrame:
        """Without a network, where no row depends on another unit's."""
        if not len(data):
            raise InputError("The data have no rows to predict.")
        design, has_state, shown = other_rows(self.design, data, self.formulas, list(self.frame))
        table = pd.DataFrame(columns=list(self.responses), dtype=float)
        if len(design.source.position):
            self._check_changes(design.source.data)
            with np.errstate(invalid="ignore"):  # a mean of values that are all missing
                table = Predictor(self._estimate, design, self._draws, self).expectations()
        if design.system.kind in ("treatment", "switching"):
            by_state = ["linear", "counterfactual"] + ["outcome"] * ("probability" not in table)
            table.loc[~has_state, table.columns.intersection(by_state)] = np.nan
        table = table.set_axis(design.source.position)[design.source.position >= 0]
        return table.reindex(shown).set_axis(data.index[shown])

    def _check_changes(self, frame: pd.DataFrame) -> None:
        for name in frame:
            if not frame[name].equals(self.frame[name]):
                self.check_changeable(name)

    def _selected(self, frame: pd.DataFrame | None) -> np.ndarray:
        if frame is None or self.design.system.indicator not in frame:
            return self.design.system.selected
        return frame[self.design.system.indicator].to_numpy() > 0

    def residuals(self) -> pd.DataFrame:
        """Each left side less its expectation given what precedes it, in the design's order."""
        design, expected, found = self.design, self.expectations(), {}
        if "probability" in expected:
            found["selection"] = design.system.selected - expected["probability"]
        if "outcome" in expected:
            mean = expected["outcome_selected"].where(
                design.system.selected, expected["outcome_unselected"]
            )
            found["outcome"] = (design.system.response - mean).where(design.system.observed)
        return pd.DataFrame(found)

    def in_user_order(self, table: pd.DataFrame) -> pd.DataFrame:
        return table.set_axis(self.design.source.data.index).take(
            np.argsort(self.design.source.position)
        )
