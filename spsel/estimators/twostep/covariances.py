"""The covariances of the two-step that rest on the model, and which kinds serve which design.

Each is D⁻¹ Ω D⁻ᵀ, where D is the Jacobian of the stacked equations of both stages and Ω is their
covariance. A cell is a compact part of the network. A simulation adds up the equations' terms
within cells, and keeps only the products of cells that are near enough to covary.

Stage 1 fits selection alone, and stage 2 the rest. The *latent information* is what stage 1 would
know if selection's latent values y* were seen. *Sweeps* are the Gibbs draws of y* from which its
actual scores are estimated. A *batch* is several data sets that are simulated together. A *regime*
is an outcome equation.
"""

from typing import ClassVar

import numpy as np

from spsel._utils.exceptions import ApproximationWarning, InputError
from spsel._utils.progress import stage
from spsel._utils.sizes import pad
from spsel.algebra.locality import Cells, correlated_cells
from spsel.design.design import Design
from spsel.estimators.covariances.base import Computed, Covariance, choose
from spsel.estimators.covariances.jackknife import Jackknife
from spsel.estimators.covariances.sandwich import Sandwich
from spsel.estimators.covariances.score_test import ScoreError
from spsel.estimators.covariances.stacked import Columns, Slopes, Stacked, of_no_row
from spsel.estimators.estimate import Details
from spsel.estimators.matrices import sum_by
from spsel.estimators.twostep import moments, persistence, validity
from spsel.estimators.twostep.both_stages import BothStages
from spsel.estimators.twostep.next_term import next_by_state
from spsel.estimators.twostep.outcomes import on_rows
from spsel.estimators.twostep.pairs import Spells
from spsel.estimators.twostep.simulation import Batch, Simulator

NOISE_TARGET = 0.03  # relative, in the noisiest standard error
_MOST_DRAWS = 2048
_LEAST_REACH = 0.5  # the rho by which cells are taken to covary, at the least


class InverseInformation(Covariance[BothStages]):
    """The first stage's own covariance, for a probit on one period, which needs no correction."""

    name = "hessian"

    def of(self, fit: BothStages) -> Computed:
        """Return the first stage's covariance, carried to the reported values."""
        to_user = fit.to_user[:, : len(fit.first.cov)]
        return Computed(to_user @ fit.first.cov @ to_user.T, {})


class Posterior(InverseInformation):
    """The posterior covariance of a sampled probit, whose intervals then come from its draws."""

    name = "posterior"


class Heckman(Covariance[BothStages]):
    """Murphy and Topel's formula for independent rows, which has Heckman's closed form."""

    name = "murphy-topel"

    def of(self, fit: BothStages) -> Computed:
        """Return the covariance, with the model's variance for each row's term of the mean."""
        linear = fit.linear
        stacked = fit.modelled
        point = linear.point._replace(parameters=fit.valid.without_coefs())
        expected = fit.equations.evaluate(fit.equations.without_losses(point))[0].expected

        # No row is in two regimes, and given its indicator its terms have mean zero.
        variance = fit.known_variance()
        for e, outcome in enumerate(fit.equations.outcomes):
            places, instruments, _ = linear.mean_instruments[e]
            row_variance = outcome.weight * np.asarray(expected.rows[e].variance)
            of_mean = instruments.T @ (row_variance[:, None] * instruments)

            # The closed form does not cover the squares, which are regressed on the mean's terms.
            residuals = outcome.weight * linear.value.terms[moments.MEAN._replace(regime=e).key]
            squares = linear.value.terms[moments.SQUARES._replace(regime=e).key]
            slopes, unexplained = _regress(squares, instruments * residuals[:, None])
            loadings = np.vstack([np.eye(len(places)), slopes])
            sigma = linear.places.regimes[e].variance
            with_sigma = np.append(places, sigma)
            variance[np.ix_(with_sigma, with_sigma)] += loadings @ of_mean @ loadings.T
            variance[sigma, sigma] += unexplained @ unexplained
        return Computed(stacked.reported_covariance(fit.to_user, variance), {})


def _regress(values: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the least-squares slopes of ``values`` on ``columns``, and the residuals."""
    slopes = np.linalg.lstsq(columns, values, rcond=None)[0]
    return slopes, values - columns @ slopes


class Simulated(Covariance[BothStages]):
    """Murphy and Topel's formula, with the equations' variance from simulated data sets.

    Draws go on until the noise of every standard error is within `NOISE_TARGET`, or until there are
    `_MOST_DRAWS`. Products of distant cells of the network are left out, since they hold next to
    none of the variance and most of the noise.
    """

    name = "murphy-topel"
    as_in_the_paper: ClassVar[bool] = False

    def of(self, fit: BothStages) -> Computed:
        """Return the covariance, with the number of draws and their remaining noise as details."""
        problem = fit.problem
        cells = correlated_cells(problem.layout.unit_graph, max(fit.reach, _LEAST_REACH))
        if problem.design.groups is not None:  # which may tie any two parts of the network
            cells = Cells(np.zeros_like(cells.of_unit), np.ones((1, 1)))
        cell = on_rows(problem, cells.of_unit[problem.design.index.unit])
        period = on_rows(problem, problem.design.index.period)
        law = self._law(fit)
        tested = next_by_state(fit.linear) if fit.next_term else None
        simulator = Simulator(
            fit.linear, fit.valid, law, fit.scores, cell, self.as_in_the_paper, tested
        )
        batch_size = _batch_size(len(cell))
        kernel = cells.kernel[: cell.max() + 1, : cell.max() + 1]

        # The equations' products over all draws. The scores of the next terms follow the equations.
        size = len(fit.free)
        total = np.zeros((size + len(fit.parameters.regimes),) * 2)
        variances: list[np.ndarray] = []  # of the reported values, in each batch's draws
        informations = []
        with stage("standard errors", 2 * batch_size, fit.progress) as bar:
            while True:
                batch = simulator.batch(fit.seed, len(variances), batch_size)
                informations.append(batch.information)
                stacked, known = self._known(fit, informations)
                weights = fit.to_user @ stacked.influence

                by_draw = np.einsum("ij,ij->i", weights @ known, weights)
                weights = pad(weights, len(weights), len(total))
                for sign, sums in self._sums(batch, cell, period):
                    near = sign * (kernel @ sums)
                    leading = slice(sums.shape[-1])  # the equations that this table has
                    total[leading, leading] += np.tensordot(sums, near, ((0, 1, 2), (0, 1, 2)))
                    reported = sums @ weights[:, leading].T
                    reported_near = near @ weights[:, leading].T
                    by_draw = by_draw + (reported * reported_near).sum((1, 2))
                variances.append(by_draw)

                draws = batch_size * len(variances)
                noise = _noise(np.concatenate(variances))
                if draws >= _MOST_DRAWS or (draws > batch_size and noise <= NOISE_TARGET):
                    break
                needed = draws * (noise / NOISE_TARGET) ** 2
                bar.total = int(np.clip(needed, draws + batch_size, _MOST_DRAWS))
                bar.update(batch_size)

        alerts = simulator.alerts
        if noise > 2 * NOISE_TARGET:
            message = (
                f"After {draws} simulated data sets a standard error is still uncertain by "
                f"{noise:.0%}. Compare fits with two seeds, or use method='bayes'."
            )
            alerts += (ApproximationWarning(message),)
        details = Details(simulation_draws=draws, simulation_noise=noise)
        if fit.next_term:
            variance = _of_scores(fit, fit.next_term.error(stacked), stacked, known, total / draws)
            details["next_term"] = fit.next_term.result(variance)
        matrix = stacked.reported_covariance(fit.to_user, known + total[:size, :size] / draws)
        return Computed(matrix, details, alerts)

    def _law(self, fit: BothStages) -> persistence.Persistence:
        """Return the law that the errors are drawn from, which fades with time as the data do."""
        linear_part = validity.with_higher_terms(fit.valid, validity.higher_terms(fit.valid), -1)
        return persistence.of_the_data(fit.linear, linear_part, Spells(fit.problem))

    def _known(self, fit: BothStages, informations: list) -> tuple[Stacked, np.ndarray]:
        """Return the stacked equations, and the part of their variance that is not simulated.

        ``informations`` holds the latent information of each batch so far, which only `Latent`
        uses.
        """
        return fit.modelled, fit.known_variance()

    def _sums(
        self, batch: Batch, cell: np.ndarray, period: np.ndarray
    ) -> list[tuple[int, np.ndarray]]:
        """Return two tables of sums, each after the sign with which its products count.

        Each is (draws, parts, cells, equations), and products are taken only within a part. The
        first has all equations and the next terms' scores in one part.
        The second takes out the first stage's products within
        each period, or under `Latent` all of them. The sweeps' noise does not cancel in those, and
        they are the known information.

        ``cell`` and ``period`` hold those of each row.
        """
        draws, n_cells, _ = batch.sums.shape
        n_first_stage = batch.scores.shape[-1]
        part = np.zeros_like(period) if self.as_in_the_paper else period
        scores = sum_by(part * n_cells + cell, (part.max() + 1) * n_cells, batch.scores)
        scores = _centred(scores.reshape(draws, -1, n_cells, n_first_stage))
        sums = _centred(np.dstack([batch.sums, batch.tested]))
        sums[..., :n_first_stage] = scores.sum(1)
        return [(1, sums[:, None]), (-1, scores)]


class Latent(Simulated):
    """Ding and Egger's covariance, in which stage 1 has the information of the latent y*.

    Only the sign of y* is seen, so this is too narrow, and serves for comparison.
    """

    name = "latent"
    as_in_the_paper = True

    def serves(self, design: Design) -> bool:
        """Return whether the design is within the paper's model.

        Selection must be binary, with no endogenous regressors, fixed effects, clusters or sample
        weights.
        """
        system = design.system
        has_more = system.endogenous or any(equation.effects for equation in system.equations)
        return super().serves(design) and not has_more and len(system.levels) == 2

    def _law(self, fit: BothStages) -> persistence.Persistence:
        """Return the law of the errors as it was fitted, with no serial correlation."""
        return persistence.as_fitted(fit.valid)

    def _known(self, fit: BothStages, informations: list) -> tuple[Stacked, np.ndarray]:
        """Return the equations and their known variance, from the average latent information."""
        information = np.concatenate(informations).mean(0)
        size = len(information)
        places = np.arange(size)
        slopes = Slopes(
            of_no_row(size), Columns(places, np.eye(size)), Columns(places, information)
        )
        known = np.zeros((len(fit.free),) * 2)
        known[:size, :size] = information
        return fit.stacked_on(((), (slopes,))), known


def _of_scores(
    fit: BothStages, error: ScoreError, stacked: Stacked, known: np.ndarray, simulated: np.ndarray
) -> np.ndarray:
    """Return the covariance of the scores that test each regime's next term.

    ``known`` is the part of the ``stacked`` equations' covariance that is not ``simulated``, which
    covers the scores too.
    """
    size = len(fit.first.cov)
    of_first, of_second = np.split(error.of_parameters, [size])
    weights = np.vstack([error.of_parameters, np.eye(of_first.shape[1])])
    variance = weights.T @ simulated @ weights + of_first.T @ known[:size, :size] @ of_first
    through_levels = error.of_levels + stacked.carried[:, size:] @ of_second
    return variance + fit.first.variance_through_effects(through_levels[fit.linear.levels[0]])


def _batch_size(n_rows: int) -> int:
    """Return how many data sets are simulated at a time. Larger ones get fewer, to bound memory."""
    if n_rows <= 10_000:
        return 32
    if n_rows <= 100_000:
        return 8
    return 4


def _centred(by_draw: np.ndarray) -> np.ndarray:
    """Return deviations from the draws' mean, scaled so that their average square is unbiased."""
    return (by_draw - by_draw.mean(0)) * np.sqrt(len(by_draw) / (len(by_draw) - 1))


def _noise(variances: np.ndarray) -> float:
    """Return the largest relative Monte Carlo error of a standard error.

    ``variances`` is (draws, reported values), and holds the variance that each draw alone gives.
    """
    spread = variances.std(0, ddof=1) / np.maximum(np.abs(variances.mean(0)), 1e-300)
    return float(np.nanmax(spread, initial=0) / (2 * np.sqrt(len(variances))))


def choose_covariance(design: Design, asked: str | None) -> Covariance:
    """Return the covariance that ``cov_type`` asks for, or refuse one that the design rules out.

    The default is the first of the design's kinds that allows for its clusters and weights.
    """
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
        are_dependent = (
            design.index.is_panel or system.sole_selection.effects.integrated is not None
        )
        kinds = [Sandwich()] if are_dependent else [Sandwich(), Heckman()]

    if asked == Simulated.name and all(kind.name != asked for kind in kinds):
        asked = kinds[0].name  # Murphy and Topel's formula then comes down to this one
    return choose([Jackknife(), *kinds, Latent()], asked, design)
