"""Posterior summaries and convergence checks. They use NumPy throughout, so nothing is compiled.

Every ``draws`` has the shape (chains, draws, quantities), and a "column" is one quantity. A
"superchain" is a run of consecutive chains that started from one point (Margossian et al. 2024).
R-hat compares superchains, so many short chains can pass it where none of them would alone.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpyro import diagnostics
from scipy import special

from spsel._utils.exceptions import ConvergenceWarning

MIN_ESS = 400  # the effective sample size that every column must reach
MAX_R_HAT = 1.01
_MIN_DRAWS = 4  # a split chain needs two draws in each half
_FEWEST_STARTS = 8  # of a run with at least so many chains


def superchain_size(chains: int) -> int:
    """Return how many of a run's chains share each start. Up to 15 chains all have their own."""
    sizes = range(1, chains // _FEWEST_STARTS + 1)
    return max((size for size in sizes if chains % size == 0), default=1)


def effective_size(draws: np.ndarray) -> np.ndarray:
    """Return each column's effective number of draws, or NaN for a stuck or broken column."""
    chains, length, width = draws.shape
    if length < _MIN_DRAWS:
        return np.full(width, np.nan)
    total = chains * length
    with np.errstate(all="ignore"):
        inefficiency = total / diagnostics.effective_sample_size(_standardize(draws))
    # Over-relaxed chains can give an estimate near or below zero; this is Stan's floor.
    return total / np.maximum(inefficiency, 1 / np.log10(max(total, 10)))


def r_hat(draws: np.ndarray) -> np.ndarray:
    """Return each column's Gelman-Rubin statistic, between the halves of the superchains.

    It is NaN if a chain has fewer than 4 draws, and for a column that never moves.
    """
    if draws.shape[1] < _MIN_DRAWS:
        return np.full(draws.shape[2], np.nan)
    with np.errstate(all="ignore"):
        return diagnostics.gelman_rubin(_nested_halves(_standardize(draws)))


def rank_r_hat(draws: np.ndarray) -> np.ndarray:
    """Return Vehtari et al.'s (2021) R-hat, which also sees chains that differ only in spread."""
    if draws.shape[1] < _MIN_DRAWS:
        return np.full(draws.shape[2], np.nan)
    halves = _nested_halves(_standardize(draws))
    with np.errstate(all="ignore"):
        folded = np.abs(halves - np.median(halves, axis=(0, 1)))
        bulk = diagnostics.gelman_rubin(_normal_scores(halves))
        tail = diagnostics.gelman_rubin(_normal_scores(folded))
    return np.fmax(bulk, tail)  # folding can make a two-valued quantity constant


def tail_size(draws: np.ndarray) -> np.ndarray:
    """Return each column's effective draws for the worse of its 5% and 95% quantiles.

    This is Vehtari et al.'s (2021) tail ESS.
    """
    draws = _standardize(draws)
    lower, upper = np.quantile(draws, [0.05, 0.95], axis=(0, 1))
    below_lower = draws <= lower
    # A discrete quantity may have no draw above its upper quantile.
    below_upper = np.where(upper < draws.max(axis=(0, 1)), draws <= upper, draws < upper)
    sizes = (effective_size(_split(below).astype(float)) for below in (below_lower, below_upper))
    return np.fmin(*sizes)


def geweke(draws: np.ndarray) -> np.ndarray:
    """Return Geweke's z for the first tenth against the last half, pooled over chains."""
    length = draws.shape[1]
    early = draws[:, : length // 10]
    late = draws[:, length // 2 :]
    if early.shape[1] < _MIN_DRAWS:
        return np.full(draws.shape[2], np.nan)
    with np.errstate(all="ignore"):
        variance = sum(
            part.var(axis=(0, 1), ddof=1) / effective_size(part) for part in (early, late)
        )
        return (early.mean(axis=(0, 1)) - late.mean(axis=(0, 1))) / np.sqrt(variance)


def summarize(draws: np.ndarray, labels: Sequence[tuple[str, str]]) -> pd.DataFrame:
    """Return a table with a row of summaries and diagnostics for each column of ``draws``.

    ``labels`` holds each column's block and term. The HPD interval is the shortest that holds 95%
    of the draws, ``mcse`` is the numerical standard error of the mean, ``inefficiency`` is the
    number of draws per effective draw, and ``ac1`` to ``ac3`` are autocorrelations.
    """
    draws = np.asarray(draws, dtype=float)
    pooled = draws.reshape(-1, draws.shape[2])
    ess = effective_size(draws)
    with np.errstate(all="ignore"):
        sd = pooled.std(axis=0, ddof=min(1, len(pooled) - 1))
        lower, upper = diagnostics.hpdi(pooled, prob=0.95)
        columns = {
            "mean": pooled.mean(axis=0),
            "median": np.median(pooled, axis=0),
            "sd": sd,
            "hpd_lower": lower,
            "hpd_upper": upper,
            "mcse": sd / np.sqrt(ess),
            "inefficiency": len(pooled) / ess,
            "ess": ess,
            "geweke": geweke(draws),
            "r_hat": r_hat(draws),
        }
        by_lag = diagnostics.autocorrelation(_standardize(draws), axis=1).mean(axis=0)

    for lag in (1, 2, 3):
        columns[f"ac{lag}"] = by_lag[lag] if lag < len(by_lag) else np.full_like(sd, np.nan)
    columns |= {"ess_tail": tail_size(draws), "r_hat_rank": rank_r_hat(draws)}
    return pd.DataFrame(columns, index=pd.MultiIndex.from_tuples(labels, names=["block", "term"]))


def is_enough(draws: np.ndarray) -> bool:
    """Return whether every column has enough effective draws and a small enough R-hat."""
    draws = np.asarray(draws, dtype=float)
    return bool(
        np.all(r_hat(draws) < MAX_R_HAT)  # the cheapest first
        and all(np.all(size(draws) >= MIN_ESS) for size in (effective_size, tail_size))
        and np.all(rank_r_hat(draws) < MAX_R_HAT)
    )


def worst_diagnostics(table: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
    """Return the smaller effective size, and the larger R-hat, in each row of `summarize`'s table.

    The sizes are those of the mean and of the tails, and the R-hats the plain and the rank one. A
    table from an older saved file has only one of each.
    """
    sizes = table.filter(["ess", "ess_tail"]).min(axis=1, skipna=False)
    r_hats = table.filter(["r_hat", "r_hat_rank"]).max(axis=1, skipna=False)
    return sizes, r_hats


def check(table: pd.DataFrame) -> tuple[ConvergenceWarning, ...]:
    """Return the one warning that a table from `summarize` calls for, or an empty tuple."""
    sizes, r_hats = worst_diagnostics(table)
    unknown = sizes.isna() | r_hats.isna()
    disagree = r_hats >= MAX_R_HAT
    too_few = sizes < MIN_ESS

    faults = []
    if unknown.any():
        faults.append(f"the draws are too few, constant or not finite for {_name(sizes[unknown])}")
    if disagree.any():
        highest = r_hats[disagree].sort_values(ascending=False)
        faults.append(
            f"R-hat is up to {highest.iloc[0]:.3f} (wanted: below {MAX_R_HAT}) for {_name(highest)}"
        )
    if too_few.any():
        lowest = sizes[too_few].sort_values()
        tails = " in the tails" if lowest.iloc[0] < table["ess"][too_few].min() else ""
        faults.append(
            f"there are as few as {int(lowest.iloc[0])} effective draws{tails} (wanted: {MIN_ESS}) "
            f"for {_name(lowest)}"
        )
    if not faults:
        return ()
    return (
        ConvergenceWarning(
            f"The chains have not converged: {'; '.join(faults)}. Raise `draws` and `warmup`, "
            "and look at `diagnostics`; if that does not help, the data may not identify these "
            "parameters."
        ),
    )


def _standardize(draws: np.ndarray) -> np.ndarray:
    """Return each column less its first draw, over its range.

    A column that never moves becomes NaN, since rounding would pass for variation.
    """
    spread = np.ptp(draws, axis=(0, 1))
    return (draws - draws[:1, :1]) / np.where((spread > 0) & (spread < np.inf), spread, np.nan)


def _split(draws: np.ndarray) -> np.ndarray:
    """Return each chain's two halves as chains of their own, without an odd middle draw."""
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, draws.shape[1] - half :]])


def _nested_halves(draws: np.ndarray) -> np.ndarray:
    """Return each superchain's first halves joined as one chain, and likewise its second halves."""
    chains, length, width = draws.shape
    return _split(draws).reshape(-1, superchain_size(chains) * (length // 2), width)


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """Return the normal quantiles of each column's ranks over all chains.

    Ties share their mean rank.
    """
    pooled = draws.reshape(-1, draws.shape[2])
    ranks = pd.DataFrame(pooled).rank().to_numpy()
    return special.ndtri((ranks - 3 / 8) / (len(pooled) + 1 / 4)).reshape(draws.shape)


def _name(values: pd.Series, most: int = 3) -> str:
    """Return the labels of the first ``most`` values, and a count of the others, for a message."""
    names = ", ".join(f"{block}: {term}" for block, term in values.index[:most])
    return names + (f" and {len(values) - most} more" if len(values) > most else "")
