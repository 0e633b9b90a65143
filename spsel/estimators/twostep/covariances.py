"""The covariances of the two-step that rest on the model, and which kinds serve which design."""

from typing import ClassVar

import numpy as np

from spsel._utils.exceptions import ApproximationWarning, InputError
from spsel._utils.progress import stage
from spsel.algebra.locality import Cells, correlated_cells
from spsel.design.design import Design
from spsel.estimators.covariances.base import Computed, Covariance, choose
from spsel.estimators.covariances.cluster_sums import sum_by
from spsel.estimators.covariances.jackknife import Jackknife
from spsel.estimators.covariances.sandwich import Sandwich
from spsel.estimators.covariances.stacked import Columns, Slopes, Stacked, of_no_row
from spsel.estimators.estimate import Details
from spsel.estimators.twostep import moments, persistence
from spsel.estimators.twostep.linearised import BothStages
from spsel.estimators.twostep.outcomes import on_rows
from spsel.estimators.twostep.pairs import Spells
from spsel.estimators.twostep.simulation import Batch, Simulator

NOISE_TARGET = 0.03  # relative, in the noisiest standard error
_MOST_DRAWS = 2048
_LEAST_REACH = 0.5  # the rho by which cells are taken to covary, at the least


def _reported(fit: BothStages, stacked: Stacked, variance: np.ndarray) -> np.ndarray:
    weights = fit.to_user @ stacked.influence
    matrix = weights @ variance @ weights.T
    return (matrix + matrix.T) / 2


class InverseInformation(Covariance[BothStages]):
    """For a probit on one period, where there is nothing to correct."""

    name = "hessian"

    def of(self, fit: BothStages) -> Computed:
        to_user = fit.to_user[:, : len(fit.first.cov)]
        return Computed(to_user @ fit.first.cov @ to_user.T, {})


class Posterior(InverseInformation):
    """The same where the probit is sampled, whose intervals then come from its draws."""

    name = "posterior"


class Heckman(Covariance[BothStages]):
    """Murphy and Topel's formula for independent rows, which has Heckman's closed form."""

    name = "murphy-topel"

    def of(self, fit: BothStages) -> Computed:
        linear = fit.linear
        stacked = fit.modelled
        point = linear.point._replace(parameters=fit.valid.without_coefs())
        expected = fit.equations.evaluate(fit.equations.without_losses(point))[0].expected
        # No row is in two regimes, and given its indicator its terms have mean zero.
        variance = fit.known_variance()
        for e, outcome in enumerate(fit.equations.outcomes):
            places, instruments, _ = linear.mean_instruments[e]
            by_row = outcome.weight * np.asarray(expected.rows[e].variance)
            of_mean = instruments.T @ (by_row[:, None] * instruments)
            # The closed form does not cover the squares, which are regressed on the mean's terms.
            residuals = outcome.weight * linear.value.terms[moments.MEAN._replace(regime=e).key]
            squares = linear.value.terms[moments.SQUARES._replace(regime=e).key]
            slopes, left = _regress(squares, instruments * residuals[:, None])
            loadings = np.vstack([np.eye(len(places)), slopes])
            sigma = linear.places.regimes[e].variance
            both = np.append(places, sigma)
            variance[np.ix_(both, both)] += loadings @ of_mean @ loadings.T
            variance[sigma, sigma] += left @ left
        return Computed(_reported(fit, stacked, variance), {})


def _regress(values: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    slopes = np.linalg.lstsq(columns, values, rcond=None)[0]
    return slopes, values - columns @ slopes


class Simulated(Covariance[BothStages]):
    """Murphy and Topel's formula, with the equations' variance from simulated data sets.

    Draws go on until every standard error is settled. Products of distant cells of the network are
    left out, since they hold next to none of the variance and most of the noise.
    """

    name = "murphy-topel"
    as_in_the_paper: ClassVar[bool] = False

    def of(self, fit: BothStages) -> Computed:
        problem = fit.problem
        cells = correlated_cells(problem.layout.unit_graph, max(fit.reach, _LEAST_REACH))
        if problem.design.groups is not None:  # which may tie any two parts of the network
            cells = Cells(np.zeros_like(cells.of_unit), np.ones((1, 1)))
        cell = on_rows(problem, cells.of_unit[problem.design.index.unit])
        period = on_rows(problem, problem.design.index.period)
        law = self._law(fit)
        simulator = Simulator(fit.linear, fit.valid, law, fit.scores, cell, self.as_in_the_paper)
        size = 32 if len(cell) <= 10_000 else 8 if len(cell) <= 100_000 else 4  # to bound memory
        kernel = cells.kernel[: cell.max() + 1, : cell.max() + 1]
        total = np.zeros((len(fit.free),) * 2)
        variances: list[np.ndarray] = []  # of the reported values, in each batch's draws
        informations = []
        with stage("standard errors", 2 * size, fit.progress) as bar:
            while True:
                batch = simulator.batch(fit.seed, len(variances), size)
                informations.append(batch.information)
                stacked, known = self._known(fit, informations)
                weights = fit.to_user @ stacked.influence
                by_draw = np.einsum("ij,ij->i", weights @ known, weights)
                for sign, sums in self._sums(batch, cell, period):
                    near = sign * (kernel @ sums)
                    own = slice(sums.shape[-1])
                    total[own, own] += np.tensordot(sums, near, ((0, 1, 2), (0, 1, 2)))
                    reported, reported_near = (x @ weights[:, own].T for x in (sums, near))
                    by_draw = by_draw + (reported * reported_near).sum((1, 2))
                variances.append(by_draw)
                draws = size * len(variances)
                noise = _noise(np.concatenate(variances))
                if draws >= _MOST_DRAWS or (draws > size and noise <= NOISE_TARGET):
                    break
                needed = draws * (noise / NOISE_TARGET) ** 2
                bar.total = int(np.clip(needed, draws + size, _MOST_DRAWS))
                bar.update(size)
        alerts = simulator.alerts
        if noise > 2 * NOISE_TARGET:
            message = (
                f"After {draws} simulated data sets a standard error is still uncertain by "
                f"{noise:.0%}. Compare fits with two seeds, or use method='bayes'."
            )
            alerts += (ApproximationWarning(message),)
        details = Details(simulation_draws=draws, simulation_noise=noise)
        return Computed(_reported(fit, stacked, known + total / draws), details, alerts)

    def _law(self, fit: BothStages) -> persistence.Persistence:
        return persistence.of_the_data(fit.linear, fit.valid, Spells(fit.problem))

    def _known(self, fit: BothStages, informations: list) -> tuple[Stacked, np.ndarray]:
        """The stacked equations, and the part of their variance that is not simulated."""
        return fit.modelled, fit.known_variance()

    def _sums(
        self, batch: Batch, cell: np.ndarray, period: np.ndarray
    ) -> list[tuple[int, np.ndarray]]:
        """Tables of (draws, parts, cells, equations), whose products count with a sign.

        The first holds all equations. The second takes out the first stage's products within each
        period. The sweeps' noise does not cancel in those, and they are the known information.
        """
        draws, n_cells, _ = batch.sums.shape
        size = batch.scores.shape[-1]
        part = np.zeros_like(period) if self.as_in_the_paper else period
        scores = sum_by(part * n_cells + cell, (part.max() + 1) * n_cells, batch.scores)
        scores = _centred(scores.reshape(draws, -1, n_cells, size))
        sums = _centred(batch.sums)
        sums[..., :size] = scores.sum(1)
        return [(1, sums[:, None]), (-1, scores)]


class Latent(Simulated):
    """Ding and Egger's: stage 1 has the information of y*, of which only the sign is seen."""

    name = "latent"
    as_in_the_paper = True

    def serves(self, design: Design) -> bool:
        system = design.system
        has_more = system.endogenous or any(equation.effects for equation in system.equations)
        return super().serves(design) and not has_more and len(system.levels) == 2

    def _law(self, fit: BothStages) -> persistence.Persistence:
        return persistence.as_fitted(fit.valid)

    def _known(self, fit: BothStages, informations: list) -> tuple[Stacked, np.ndarray]:
        information = np.concatenate(informations).mean(0)
        size = len(information)
        places = np.arange(size)
        slopes = Slopes(
            of_no_row(size), Columns(places, np.eye(size)), Columns(places, information)
        )
        known = np.zeros((len(fit.free),) * 2)
        known[:size, :size] = information
        return fit.stacked_on(((), (slopes,))), known


def _centred(by_draw: np.ndarray) -> np.ndarray:
    """About the draws' mean, and scaled so that their average square is unbiased."""
    return (by_draw - by_draw.mean(0)) * np.sqrt(len(by_draw) / (len(by_draw) - 1))


def _noise(variances: np.ndarray) -> float:
    """The largest relative error of a standard error, from (draws, reported values)."""
    spread = variances.std(0, ddof=1) / np.maximum(np.abs(variances.mean(0)), 1e-300)
    return float(np.nanmax(spread, initial=0) / (2 * np.sqrt(len(variances))))


def choose_covariance(design: Design, asked: str | None) -> Covariance:
    """By default the first of the design's kinds that allows for its clusters and weights."""
    system = design.system
    kinds: list[Covariance]
    if system.is_spatial and design.groups is not None:  # whose scores only a simulation has
        if design.sampling.clusterings:
            raise InputError(
                "On a network the two-step's covariance allows for groups= itself, and cannot be "
                "clustered as well. Leave cluster= out, or use it in place of groups=."
            )
        return choose([Simulated()], asked, design)
    if system.outcome is None and not design.index.is_panel:
        kinds = [Posterior() if system.is_spatial else InverseInformation(), Sandwich()]
    elif system.is_spatial:
        kinds = [Simulated(), Sandwich()]
    else:
        are_dependent = design.index.is_panel or system.selection.effects.integrated is not None
        kinds = [Sandwich()] if are_dependent else [Sandwich(), Heckman()]
    if asked == Simulated.name and all(kind.name != asked for kind in kinds):
        asked = kinds[0].name  # Murphy and Topel's formula then comes down to this one
    return choose([Jackknife(), *kinds, Latent()], asked, design)
