"""A study's records, and their summary with Monte Carlo errors.

A study's *design* simulates data, and each replication fits every estimator to them. A design may
return several data sets under different keys, which are its *cells*. A parameter is named by its
*block*, such as the equation that it belongs to, and its *term* within that block.

A `Line` is a dict for one replication, with its number, its seeds and its ``fits``. Each fit has
``rows``, one for each parameter: the block, the term, and the `NUMBERS`, which are the truth, the
estimate, its standard error, and the lower and upper ends of its interval.
"""

from collections import Counter
from collections.abc import Mapping

import numpy as np
import pandas as pd

from spsel.montecarlo.replication import NUMBERS, Line

FIT = ["cell", "estimator"]  # the columns that name a fit within a replication
PARAMETER = ["block", "term"]  # those that name a parameter within a fit
STATISTICS = ["mean", "bias", "rmse", "se_ratio", "coverage"]


class Study:
    """The replications of a Monte Carlo study, as `run` and `load` return them.

    Attributes
    ----------
    replications : int
    fits : DataFrame
        A row for each replication, cell and estimator: ``data_seed``, ``fit_seed``, ``converged``,
        ``error`` (missing unless the fit failed), ``warnings`` (class names) and ``seconds``.
    records : DataFrame
        A row for each parameter of each fit: ``truth``, ``estimate``, ``se``, ``lower``, ``upper``,
        ``converged`` and ``warnings``. ``cell`` is empty for a design without cells.

    Examples
    --------
    >>> design = functools.partial(spsel.simulate.ding_egger, 400, 1)
    >>> study = spsel.montecarlo.run(design, {"Heckman": {"w": None}}, 2)
    >>> study.counts().loc["Heckman", "converged"].item()
    2
    """

    def __init__(self, lines: list[Line]) -> None:
        self.replications = len(lines)
        fits = [
            {**line, **fit, "warnings": tuple(fit["warnings"])}
            for line in lines
            for fit in line["fits"]
        ]
        key_columns = ["replication", *FIT]
        status_columns = ["converged", "warnings"]
        columns = [*key_columns, "data_seed", "fit_seed", *status_columns, "error", "seconds"]
        self.fits = pd.DataFrame(fits, columns=columns).astype({"converged": bool})

        tables = [fit["rows"] for line in lines for fit in line["fits"]]
        self.records = pd.DataFrame(
            [
                [*(fit[key] for key in key_columns), *row, *(fit[key] for key in status_columns)]
                for fit, rows in zip(fits, tables, strict=True)
                for row in rows
            ],
            columns=[*key_columns, *PARAMETER, *NUMBERS, *status_columns],
        ).astype({"converged": bool} | dict.fromkeys(NUMBERS, float))

    def summary(self, *, converged_only: bool = False) -> pd.DataFrame:
        """Return a table of how each estimator did on each parameter.

        Parameters
        ----------
        converged_only : bool
            Leave out fits that did not converge. They are counted either way.

        Returns
        -------
        DataFrame
            Indexed by cell (if the design has cells), estimator, block and term. It has ``truth``,
            then ``mean``, ``bias``, ``rmse``, ``se_ratio`` (the mean standard error over the
            standard deviation of the estimates) and ``coverage``, each with its Monte Carlo error
            in ``*_mcse``, then ``sd``. ``n_estimates`` and ``n_intervals`` count what went in,
            ``failed`` the replications without a finite estimate, and ``unconverged`` those with
            one from a fit that did not converge.
        """
        rows = {}
        for key, group in self.records.groupby(FIT + PARAMETER, sort=False):
            finite = group[np.isfinite(group["estimate"])]
            used = finite[finite["converged"]] if converged_only else finite
            rows[key] = {
                "truth": group["truth"].mean(),
                **_statistics(*used[list(NUMBERS)].to_numpy().T),
                "failed": self.replications - len(finite),
                "unconverged": int((~finite["converged"]).sum()),
            }

        columns = [name + suffix for name in STATISTICS for suffix in ("", "_mcse")]
        counts = ["n_estimates", "n_intervals", "failed", "unconverged"]
        return self._table(rows, FIT + PARAMETER, ["truth", *columns, "sd", *counts])

    def counts(self) -> pd.DataFrame:
        """Count, by estimator, the fits that converged, did not, failed, or gave each warning."""
        kinds = sorted({kind for of_fit in self.fits["warnings"] for kind in of_fit})
        rows = {}
        for key, group in self.fits.groupby(FIT, sort=False):
            converged = group["converged"].sum()
            failed = group["error"].notna().sum()
            rows[key] = Counter(kind for of_fit in group["warnings"] for kind in of_fit)
            rows[key].update(
                converged=converged, unconverged=len(group) - converged - failed, failed=failed
            )
        return self._table(rows, FIT, ["converged", "unconverged", "failed", *kinds])

    def __repr__(self) -> str:
        return f"Study of {self.replications} replications\n{self.counts()}"

    def _table(
        self, rows: Mapping[tuple, Mapping[str, float]], levels: list[str], columns: list[str]
    ) -> pd.DataFrame:
        """Return ``rows`` as a DataFrame with these ``columns``, and these ``levels`` of index.

        ``rows`` maps each index tuple to its values by column. The level ``cell`` is left out if
        the design has no cells.
        """
        index = pd.MultiIndex.from_tuples(list(rows), names=levels)
        values = [[row[name] for name in columns] for row in rows.values()]
        table = pd.DataFrame(values, index, columns)
        return table if (self.fits["cell"] != "").any() else table.droplevel("cell")


def _statistics(
    truth: np.ndarray, estimate: np.ndarray, se: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> dict[str, float]:
    """Return one parameter's statistics over the replications, with their Monte Carlo errors.

    Each argument has an entry for each replication. The error of a statistic that is not a mean
    comes from the delta method.
    """
    error = estimate - truth
    # Errors, not estimates, so that a truth that changes between replications adds no spread.
    varying = np.where(np.isnan(truth), estimate, error)
    has_interval = ~(np.isnan(lower) | np.isnan(upper) | np.isnan(truth))
    covered = ((lower <= truth) & (truth <= upper))[has_interval]
    has_se = np.isfinite(se)

    with np.errstate(all="ignore"):  # too few replications, or no spread, give NaN
        rmse = np.sqrt(_mean(error**2))
        coverage = _mean(covered)
        ratio = _mean(se[has_se]) / _sd(varying[has_se])
        squares = (varying[has_se] - _mean(varying[has_se])) ** 2
        influence = se[has_se] / _mean(se[has_se]) - squares / (2 * _mean(squares))
        return {
            "mean": _mean(estimate),
            "mean_mcse": _mcse(estimate),
            "bias": _mean(error),
            "bias_mcse": _mcse(error),
            "rmse": rmse,
            "rmse_mcse": _mcse(error**2) / (2 * rmse),
            "se_ratio": ratio,
            "se_ratio_mcse": ratio * _mcse(influence),
            "coverage": coverage,
            "coverage_mcse": np.sqrt(coverage * (1 - coverage) / len(covered)),
            "sd": _sd(varying),
            "n_estimates": len(estimate),
            "n_intervals": len(covered),
        }


def _mean(values: np.ndarray) -> np.float64:
    """Return the mean, or NaN if there are no values."""
    return values.mean() if len(values) else np.float64("nan")


def _sd(values: np.ndarray) -> np.float64:
    """Return the sample standard deviation, or NaN if there are fewer than two values."""
    return values.std(ddof=1) if len(values) > 1 else np.float64("nan")


def _mcse(values: np.ndarray) -> np.float64:
    """Return the Monte Carlo standard error of the values' mean."""
    return _sd(values) / np.sqrt(len(values))
