"""The checks of the errors of a fit that has no posterior, and which of them matter to the fit.

The checks are those of `error_statistics`, made on the outcome's quantile residuals. A "fault" is
what a failed check has found, such as heavy tails. It may bias the estimates, or only shorten the
intervals, or do neither. That depends on the method and on its covariance.

The checks are named "tails", "skewness", "variance" (heteroskedasticity), "serial" (correlation
over time) and "curve" (a square that the formula lacks).
A quantile residual is transformed to be N(0, 1) if the model holds. Throughout,
``errors`` is (draws, rows), with one draw for the real residuals and many for simulated noise, and
``seen`` marks the rows that are checked.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
from scipy import special

from spsel._utils.exceptions import ConvergenceWarning
from spsel.checks.conditional_moments import moment_tests
from spsel.checks.fitted_noise import FittedNoise
from spsel.checks.residuals import Residuals, has_law
from spsel.design.design import Design
from spsel.design.errors import Errors
from spsel.estimators import curves, error_statistics
from spsel.estimators.error_findings import LEVEL, Findings, with_checks
from spsel.estimators.estimate import Estimate
from spsel.estimators.matrices import sum_by
from spsel.estimators.methods import BAYES, TWOSTEP, WITH_NOISE

_MOST_ROWS = 50_000  # more would cost time, and find only faults too small to matter
_SHORT = 1.1  # a 95% interval whose standard error should be this much larger covers 92.5%


def with_residual_checks(estimate: Estimate, design: Design, method: str) -> Estimate:
    """Return the estimate with its checks, and a warning for the faults that harm it.

    ``method`` is the estimator's name. The checks go to ``details["checks"]``. Estimates that
    are not finite are returned unchecked.

    A fault that only standard errors feel does harm if the fit's sandwich shows that one of the
    outcome's is too small. A fit that did not converge gets no further warning.
    """
    if not design.system.last.observation.shows_errors:
        return with_moment_checks(estimate, design)
    if not has_law(estimate):
        return replace(estimate, details=estimate.details | {"checks": {}})
    if not np.isfinite(estimate.values).all():
        return estimate
    with np.errstate(all="ignore"):
        findings = _Remedies(design, *_tests(estimate, design))

    findings.method = method
    if method == "ml":
        findings.biased = ("tails", "skewness", "variance")
    findings.is_pooled = estimate.settings.get("pooled") is not False
    if not findings.is_pooled:  # the likelihood holds the law of a unit's rows
        findings.biased += ("serial",)
    is_spatial_twostep = method == "twostep" and design.system.is_spatial
    if estimate.cov_type not in ("robust", "jackknife") and not is_spatial_twostep:
        findings.short = ("serial", "variance")

    harmful = findings.biased
    may_shorten = set(findings.failed) & (set(findings.short) - set(harmful))
    if any(isinstance(alert, ConvergenceWarning) for alert in estimate.alerts):
        harmful = ()
    elif may_shorten and _has_short_intervals(estimate, design):
        harmful += findings.short
    return with_checks(estimate, findings, harmful)


def with_moment_checks(estimate: Estimate, design: Design) -> Estimate:
    """Return the estimate of a binary, ordered or count left side with its checks, and no warning.

    A model that conditional moments do not serve keeps any checks that its sampler made.
    """
    if not error_statistics.has_moment_checks(design):
        return replace(estimate, details={"checks": {}} | estimate.details)  # type: ignore[operator]
    if not np.isfinite(estimate.values).all():
        return estimate
    with np.errstate(all="ignore"):
        tests, square = moment_tests(estimate, design)
    return with_checks(estimate, Findings(design, tests, np.zeros(0), square=square), harmful=())


def _has_short_intervals(estimate: Estimate, design: Design) -> bool:
    """Whether the sandwich gives some coefficient of an outcome a clearly larger standard error."""
    if not estimate.robust:
        return False
    outcome_blocks = [outcome.name for outcome in design.system.outcomes]
    of_outcome = [block in outcome_blocks for block, _ in estimate.labels]
    is_short = np.diag(estimate.robust()) > _SHORT**2 * np.diag(estimate.cov)
    return bool(is_short[of_outcome].any())


class _Remedies(Findings):
    """The findings of a fit without a posterior, whose remedies depend on what a fault harms."""

    method = ""
    is_pooled = True  # False for a likelihood with random effects
    biased: tuple[str, ...] = ()  # the faults that move this fit's estimates
    short: tuple[str, ...] = ()  # those that only its standard errors feel

    def level(self, check: str) -> float:
        """Return the p-value below which a check fails, which is the same for all."""
        return LEVEL

    def remedy(self, names: Collection[str]) -> str:
        """Return advice on the faults with these ``names``.

        It is another method for a bias, a robust covariance for short intervals, or else that
        nothing is needed.
        """
        biasing = [name for name in names if name in self.biased]
        if biasing:
            return self._against_bias(biasing)
        if "curve" in names:
            return super().remedy(names)
        advice = "none: this fit's intervals do not rest on it"
        if set(names) & set(self.short):
            advice = f"use fit({self.method!r}, cov_type='robust')"
        wider = self.errors_for(names)
        if self.method == "twostep" and wider != Errors() and self.refit(wider):
            advice += f"; a likelihood needs errors=spsel.{wider} and {self.refit(wider)}"
        return advice

    def refit(self, wider: Errors) -> str:
        """Return the call that fits the model with these errors, by ML if it can, or else ""."""
        design = replace(self.design, errors=wider)
        if self.is_pooled and WITH_NOISE.supports(design):
            cluster = design.sampling.cluster_option
            return f"fit('ml', cluster={cluster!r})" if cluster else "fit('ml')"
        return super().refit(wider) if BAYES.supports(design) else ""

    def _against_bias(self, names: Collection[str]) -> str:
        """Return advice to use the two-step, or a likelihood that models the faults ``names``.

        If neither can fit the model, the advice is to transform the outcome or look for outliers.
        """
        design = self.design
        ways = []
        if TWOSTEP.supports(design):
            cluster = design.sampling.cluster_option
            option = f"cluster={cluster!r}" if cluster else "cov_type='robust'"
            ways.append(f"use fit('twostep', {option})")
        if self.refit(self.errors_for(names)):
            ways.append(super().remedy(names))
        return "; or ".join(ways) or self.reshaping()


def _tests(
    estimate: Estimate, design: Design
) -> tuple[dict[str, tuple[float, float]], np.ndarray, np.ndarray, str | None]:
    """Check the residuals, against the law of the errors that the fit has.

    Return each check's z-score and p-value by its name, the quantile residuals as (1, rows), a mask
    of the rows that were checked, and the square that the formula most misses. Where clusters,
    units, a network or fixed effects make the rows dependent, each z-score is calibrated against
    simulated normal noise that is as dependent.
    """
    residuals = Residuals(estimate, design)
    law = None
    if design.errors is not None and design.errors.is_unequal:
        law = FittedNoise.of(dict(zip(estimate.labels, estimate.values, strict=True)), design)
    rng = np.random.default_rng(0)
    seen = _rows_to_check(design, rng)
    errors = np.zeros((1, design.index.n_rows))
    errors[0, seen] = residuals.normal(seen, law)
    squares = curves.Squares.of(design, seen)
    by_square = squares.scores(errors)[0]
    scores = {name: z[0] for name, z in _statistics(design, errors, seen).items()}

    groups = [clustering.codes for clustering in design.sampling.clusterings]
    if design.index.is_panel:
        groups.append(design.index.unit)
    outcome = design.system.last
    if scores and (groups or outcome.weights is not None or outcome.effects):
        # Dependent rows widen the statistics, so normal errors as dependent give their null.
        noise = residuals.as_fitted(_grouped_noise(design, errors, seen, groups, rng))
        for name, null in _statistics(design, noise, seen).items():
            scores[name] = _calibrated(scores[name], null)
        by_square = _calibrated(by_square, squares.scores(noise))

    tests = {
        name: (float(z), float(error_statistics.p_values(name, z)))
        for name, z in scores.items()
        if np.isfinite(z)
    }
    if not (squares.terms and np.isfinite(by_square).all()):
        return tests, errors, seen, None
    z, p_value = curves.strongest(by_square)
    tests["curve"] = float(z), float(p_value)
    return tests, errors, seen, squares.terms[np.abs(by_square).argmax()]


def _calibrated(scores: np.ndarray, null: np.ndarray) -> np.ndarray:
    """Return z-scores of the ``scores``, against a first axis of draws under the ``null``."""
    # Against so few draws the statistic is a t, which is turned back into a z-score.
    draws = len(null)
    t = (scores - null.mean(0)) / (null.std(0, ddof=1) * np.sqrt(1 + 1 / draws))
    tail = np.maximum(special.stdtr(draws - 1, -np.abs(t)), 1e-300)
    return -np.sign(t) * special.ndtri(tail)


def _rows_to_check(design: Design, rng: np.random.Generator) -> np.ndarray:
    """Return a mask of about `_MOST_ROWS` rows with an outcome at most, drawn unit by unit.

    Rows are kept in proportion to their sample weights, so that they look like the population.
    """
    observed = design.system.observed
    weight = design.sampling.row_weight
    chance = weight / np.quantile(weight[observed], 0.99)
    chance *= _MOST_ROWS / max(chance[observed].sum(), _MOST_ROWS)
    return observed & (rng.random(design.index.n_units)[design.index.unit] < chance)


def _grouped_noise(
    design: Design,
    errors: np.ndarray,
    seen: np.ndarray,
    groups: list[np.ndarray],
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw standard normal noise that is as correlated within groups as the ``errors`` are.

    ``groups`` holds the rows' codes in each grouping. The result is (draws, rows), with 16 to 64
    draws.
    """
    index = design.index
    draws = int(np.clip(1_000_000 // index.n_rows, 16, 64))
    noise = np.zeros((draws, index.n_rows))
    shared = 0.0  # the variance that the groups' effects have taken so far
    for group in groups:
        share = max(_correlation(errors, group, seen)[0] - shared, 0)
        noise += np.sqrt(share) * rng.normal(size=(draws, group.max() + 1))[:, group]
        shared += share

    # Dealt out in the order of time, so that the periods' spelling has no effect.
    time = index.period if index.ticks is None else index.ticks[index.period]
    order = np.lexsort((index.unit, time))
    noise[:, order] += np.sqrt(1 - shared) * rng.normal(size=noise.shape)
    return noise


def _statistics(design: Design, errors: np.ndarray, seen: np.ndarray) -> dict[str, np.ndarray]:
    """Return the z-scores of `error_statistics.statistics`, with "serial" net of the unit effects.

    Serial correlation is what is left between successive rows without the unit effects. It is not
    checked unless some unit has three rows that are ``seen``.
    """
    scores = error_statistics.statistics(design, errors, seen)
    if "serial" not in scores:
        return scores
    counts = np.bincount(design.index.unit, seen)
    if counts.max() < 3:
        return {name: z for name, z in scores.items() if name != "serial"}

    # Take out a share of each unit's mean, as the GLS of random effects does.
    centred = _centred(errors, seen)
    share = _correlation(errors, design.index.unit, seen)[:, None]
    means = sum_by(design.index.unit, len(counts), centred.T).T / np.maximum(counts, 1)
    means *= 1 - np.sqrt((1 - share) / (1 - share + counts * share))
    within = error_statistics.statistics(design, centred - means[:, design.index.unit], seen)
    return scores | {"serial": within["serial"]}


def _centred(errors: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Return each draw's errors less their mean over the rows ``seen``, and 0 in the others."""
    return seen * (errors - errors[:, seen].mean(1, keepdims=True))


def _correlation(errors: np.ndarray, group: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Return each draw's correlation between two rows of one group, cut to lie in [0, 0.999]."""
    centred = _centred(errors, seen)[:, seen].T
    counts = np.bincount(group[seen])
    sums = sum_by(group[seen], len(counts), centred)
    squares = sum_by(group[seen], len(counts), centred**2)
    products = (sums**2 - squares).sum(0)  # over all pairs of rows within groups
    return np.clip(products / np.maximum((counts - 1) @ squares, 1e-300), 0, 0.999)
