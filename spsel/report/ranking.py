"""The ranking of fits to the same rows, by how well they predict each row from the others.

The score is the elpd: the expected log predictive density, summed over the rows.

It is estimated from posterior draws by Pareto-smoothed importance sampling, which is unreliable in
a row whose Pareto k is high. p_loo is the effective number of parameters.
"""

import math
import warnings

import pandas as pd

from spsel._utils.exceptions import InputError, SpselWarning
from spsel._utils.precision import double_precision
from spsel.postestimation import leave_one_out as loo
from spsel.postestimation.fit import Fit
from spsel.report.compared_fits import Fits, SingleEstimate, named


@double_precision
def rank(results: Fits) -> pd.DataFrame:
    """Order fits by leave-one-out cross-validation, the best first.

    They may differ in their networks, formulas, dependence and errors, but must describe the same
    indicator and outcome in the same rows.

    Parameters
    ----------
    results : mapping from name to Results
        Each fitted with ``log_likelihood=True``.

    Returns
    -------
    DataFrame
        A row for each fit. ``elpd`` and ``p_loo`` are those of `Results.loo`. ``difference`` is
        ``elpd`` less the best fit's. Its ``std_error`` allows for dependence within a unit, and
        between units that are near in either fit's network: a difference within two of them
        decides little. ``doubtful`` counts the rows whose Pareto k is too high, and
        ``converged`` is the fit's own.

    Examples
    --------
    >>> fits = {
    ...     term: spsel.SpatialProbit(f"lfp ~ {term}", women).fit(log_likelihood=True)
    ...     for term in ("age", "exper")
    ... }
    >>> spsel.rank(fits).index.tolist()
    ['exper', 'age']
    """
    inputs = named(results)
    fits = {name: fit for name, fit in inputs.items() if not isinstance(fit, SingleEstimate)}
    not_fits = inputs.keys() - fits.keys()
    if not_fits:
        raise InputError(f"{min(not_fits)!r} predicts nothing. Rank only the results of fit().")
    tables = {name: loo.by_row(fit._estimate, f"The fit {name!r}") for name, fit in fits.items()}
    _check_comparable(fits)

    totals = pd.Series({name: table["elpd"].sum() for name, table in tables.items()})
    names = list(totals.sort_values(ascending=False, kind="stable").index)
    best = names[0]
    leads = totals[names].diff(-1).fillna(math.inf)  # of each fit over the next

    rows = []
    alerts: list[SpselWarning] = []
    for name in names:
        table = tables[name]
        fit = fits[name]
        gaps = (table["elpd"] - tables[best]["elpd"]).to_numpy()
        error = 0.0
        if name != best:
            error, error_alerts = loo.standard_error(gaps, [fit._design, fits[best]._design])
            alerts += error_alerts
        order, index = loo.user_rows(fit._design, fit.nobs)
        # An elpd that is too high matters if it could explain the lead over the next fit.
        alerts += loo.doubts(table.take(order).set_axis(index), repr(name), leads[name])
        p_loo = table["p_loo"].sum()
        n_doubtful = table["doubtful"].sum()
        rows.append([totals[name], gaps.sum(), error, p_loo, n_doubtful, fit.converged])

    for alert in {str(alert): alert for alert in alerts}.values():
        warnings.warn(alert, stacklevel=3)
    columns = ["elpd", "difference", "std_error", "p_loo", "doubtful", "converged"]
    return pd.DataFrame(rows, pd.Index(names, name="fit"), columns)


def _check_comparable(fits: dict[str, Fit]) -> None:
    """Refuse fits that predict different things, or that lack the data for the standard errors."""
    (first, reference), *others = ((name, fit._facts) for name, fit in fits.items())
    for name, facts in others:
        if facts.n_rows != reference.n_rows:
            fault = f"they have {reference.n_rows:,} and {facts.n_rows:,} rows"
            way_out = "Drop the rows that either lacks, and fit both again"
        elif facts.n_observed != reference.n_observed:
            fault = f"they see {reference.n_observed:,} and {facts.n_observed:,} outcomes"
            way_out = "Rank probits, sample selections and treatment models each among themselves"
        elif not facts.has_rows_of(reference):
            fault = "their indicators, outcomes, units or periods differ"
            way_out = "Give both the same data, unit=, time= and left sides, transformed alike"
        elif facts.endogenous != reference.endogenous:
            fault = "one also predicts a regressor"
            way_out = "Give both the same endogenous="
        elif not facts.last.observation.ranks_with(reference.last.observation):
            fault = "one gives the outcome a probability, and the other a density"
            way_out = "Give both the same family="
        else:
            continue
        raise InputError(f"{first!r} and {name!r} cannot be ranked: {fault}. {way_out}.")

    for name, fit in fits.items():
        if others and fit._design is None and loo.is_dependent(fit._estimate, fit._facts):
            raise InputError(
                f"The standard errors need the network and the units of {name!r}, which a saved "
                "file does not hold. Use spsel.load(path, model=model)."
            )
