"""The checks of a fit that has no posterior, and which of them its intervals depend on."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
from scipy import special

from spsel._utils.exceptions import ConvergenceWarning
from spsel.checks.residuals import Residuals
from spsel.design.design import Design
from spsel.estimators import error_statistics
from spsel.estimators.covariances.cluster_sums import sum_by
from spsel.estimators.error_findings import LEVEL, Findings, with_checks
from spsel.estimators.estimate import Estimate
from spsel.estimators.methods import BAYES, TWOSTEP

_MOST_ROWS = 50_000  # more would cost time, and find only faults too small to matter
_SHORT = 1.1  # a 95% interval whose standard error should be this much larger covers 92.5%


def checked(estimate: Estimate, design: Design, method: str) -> Estimate:
    """Add the checks. The fit's sandwich shows whether a fault matters."""
    if not design.system.last.observation.shows_errors:
        return replace(estimate, details=estimate.details | {"checks": {}})
    if not np.isfinite(estimate.values).all():
        return estimate
    with np.errstate(all="ignore"):
        findings = _Remedies(design, *_tests(Residuals(estimate, design), design))
    spatial = design.system.is_spatial
    if method == "ml":
        findings.biased = ("tails", "skewness", "variance")
    if estimate.cov_type not in ("robust", "jackknife") and not (method == "twostep" and spatial):
        findings.short = ("serial", "variance")
    findings.method, harmful = method, findings.biased
    if any(isinstance(alert, ConvergenceWarning) for alert in estimate.alerts):
        harmful = ()
    elif set(findings.failed) & set(findings.short) - set(harmful):
        slopes = [block in (x.name for x in design.system.outcomes) for block, _ in estimate.labels]
        if (
            estimate.robust
            and (np.diag(estimate.robust()) > _SHORT**2 * np.diag(estimate.cov))[slopes].any()
        ):
            harmful += findings.short
    return with_checks(estimate, findings, harmful)


class _Remedies(Findings):
    method = ""
    biased: tuple[str, ...] = ()  # the faults that move this fit's estimates
    short: tuple[str, ...] = ()  # those that only its standard errors feel

    def level(self, check: str) -> float:
        return LEVEL

    def remedy(self, names: Collection[str]) -> str:
        if biasing := [name for name in names if name in self.biased]:
            return self._against_bias(biasing)
        if set(names) & set(self.short):
            return f"use fit({self.method!r}, cov_type='robust')"
        return "none: this fit's intervals do not rest on it"

    def _against_bias(self, names: Collection[str]) -> str:
        """The methods that bear these faults, of those that can fit the model."""
        design = self.design
        ways = []
        if TWOSTEP.supports(design):
            cluster = design.sampling.cluster_option
            option = f"cluster={cluster!r}" if cluster else "cov_type='robust'"
            ways.append(f"use fit('twostep', {option})")
        if BAYES.supports(design):
            ways.append(super().remedy(names))
        return "; or ".join(ways) or self.reshaping()


def _tests(
    residuals: Residuals, design: Design
) -> tuple[dict[str, tuple[float, float]], np.ndarray, np.ndarray]:
    """Each check's z-score and p-value, the errors, and the rows that were checked."""
    rng, weight = np.random.default_rng(0), design.sampling.row_weight
    # Rows kept in proportion to their sample weights look like the population.
    chance = weight / np.quantile(weight[design.system.observed], 0.99)
    chance *= _MOST_ROWS / max(chance[design.system.observed].sum(), _MOST_ROWS)
    seen = design.system.observed & (rng.random(design.index.n_units)[design.index.unit] < chance)
    errors = np.zeros((1, design.index.n_rows))
    errors[0, seen] = residuals.normal(seen)
    found = {name: z[0] for name, z in _statistics(design, errors, seen).items()}

    groups = [each.codes for each in design.sampling.clusterings]
    groups += [design.index.unit] * design.index.is_panel
    if found and (groups or design.system.last.weights is not None or design.system.last.effects):
        # Dependent rows widen the statistics, so normal errors as dependent give their null.
        draws = int(np.clip(1_000_000 // design.index.n_rows, 16, 64))
        noise, shared = np.zeros((draws, design.index.n_rows)), 0.0
        for group in groups:
            share = max(_correlation(errors, group, seen)[0] - shared, 0)
            noise += np.sqrt(share) * rng.normal(size=(draws, group.max() + 1))[:, group]
            shared += share
        # Dealt out in the order of time, so that the periods' spelling has no effect.
        time = (
            design.index.period
            if design.index.ticks is None
            else design.index.ticks[design.index.period]
        )
        order = np.lexsort((design.index.unit, time))
        noise[:, order] += np.sqrt(1 - shared) * rng.normal(size=noise.shape)
        for name, null in _statistics(design, residuals.as_fitted(noise), seen).items():
            t = (found[name] - null.mean()) / (null.std(ddof=1) * np.sqrt(1 + 1 / draws))
            found[name] = -np.sign(t) * special.ndtri(
                max(special.stdtr(draws - 1, -abs(t)), 1e-300)
            )
    tests = {
        name: (float(z), float(error_statistics.p_values(name, z)))
        for name, z in found.items()
        if np.isfinite(z)
    }
    return tests, errors, seen


def _statistics(design: Design, errors: np.ndarray, seen: np.ndarray) -> dict[str, np.ndarray]:
    """Serial correlation is what is left between successive rows without the unit effects."""
    found = error_statistics.statistics(design, errors, seen)
    if "serial" not in found:
        return found
    counts = np.bincount(design.index.unit, seen)
    if counts.max() < 3:
        return {name: z for name, z in found.items() if name != "serial"}
    centred = _centred(errors, seen)
    share = _correlation(errors, design.index.unit, seen)[:, None]
    means = sum_by(design.index.unit, len(counts), centred.T).T / np.maximum(counts, 1)
    means *= 1 - np.sqrt((1 - share) / (1 - share + counts * share))
    within = error_statistics.statistics(design, centred - means[:, design.index.unit], seen)
    return found | {"serial": within["serial"]}


def _centred(errors: np.ndarray, seen: np.ndarray) -> np.ndarray:
    return seen * (errors - errors[:, seen].mean(1, keepdims=True))


def _correlation(errors: np.ndarray, group: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Between two rows of one group, for each draw."""
    own, counts = _centred(errors, seen)[:, seen].T, np.bincount(group[seen])
    sums, squares = (sum_by(group[seen], len(counts), x) for x in (own, own**2))
    return np.clip(
        (sums**2 - squares).sum(0) / np.maximum((counts - 1) @ squares, 1e-300), 0, 0.999
    )
