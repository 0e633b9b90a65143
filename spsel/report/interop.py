"""Results in the shapes that ArviZ and maketables read.

A parameter is labelled by its block (an equation, or a group such as ``"error"``) and its term.
`Facts` holds the counts and names that a result keeps of its data.
"""

from collections import Counter

import pandas as pd

from spsel._utils.checks import require
from spsel.bayes.samplers.thinning import thinned_draws
from spsel.design.description import Facts
from spsel.design.intercept import ROW_SUM
from spsel.postestimation.fit import Fit
from spsel.postestimation.leave_one_out import user_rows

# maketables' names for the columns of `Fit.tidy`.
TOKENS = {"estimate": "b", "std_error": "se", "statistic": "t", "p_value": "p"}


def to_arviz(draws: pd.DataFrame, fit: Fit, log_likelihood: bool) -> object:
    """Return the draws as an ``InferenceData`` for ArviZ 0.x, or a ``DataTree`` for 1.x.

    ``draws`` is `Fit.draws`. An equation's coefficients become one vector variable, and every other
    parameter a scalar. With ``log_likelihood``, a fit that kept its pointwise log-likelihood
    exports that too, and its posterior is thinned to the same draws.
    """
    arviz = require("arviz", "arviz")
    xarray = require("xarray", "arviz")
    chains, n_draws = draws.index.levshape
    variables: dict[str, tuple[tuple[str, ...], object]] = {}
    coords: dict[str, object] = {"chain": range(chains), "draw": range(n_draws)}
    for block in draws.columns.unique("block"):
        block_draws = draws.loc[:, draws.columns.get_level_values("block") == block]
        terms = list(block_draws.columns.get_level_values("term"))
        values = block_draws.to_numpy().reshape(chains, n_draws, -1)
        if block in fit._facts.equations:
            variables[block] = (("chain", "draw", f"{block}_term"), values)
            coords[f"{block}_term"] = terms
        else:
            variables |= {term: (("chain", "draw"), values[..., j]) for j, term in enumerate(terms)}
    groups = {"posterior": xarray.Dataset(variables, coords)}

    pointwise = fit._estimate.log_likelihood
    if log_likelihood and pointwise is not None:
        order, index = user_rows(fit._design, fit.nobs)
        kept = thinned_draws(fit.settings["warmup"], n_draws, pointwise.shape[1])
        # ArviZ divides the posterior's effective size by the number of the terms' draws.
        groups["posterior"] = groups["posterior"].isel(draw=list(kept))
        groups["log_likelihood"] = xarray.Dataset(
            {"observed": (("chain", "draw", "row"), pointwise[..., order].astype(float))},
            {"chain": range(chains), "draw": kept, "row": index.to_flat_index().to_numpy()},
        )

    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xarray.DataTree.from_dict(groups)


class TableColumn:
    """A fit under maketables' plug-in hooks, with one flat name for each parameter.

    maketables takes anything with ``params`` for statsmodels' and fails on a two-level index, so
    it gets this object, which has none.

    The main equation's terms, which are the outcome's or a probit's, keep their names. Most others
    become "term (block)". A p-value is NaN where a test against 0 means nothing.
    """

    def __init__(self, results: Fit, facts: Facts) -> None:
        table = results.tidy().rename(columns=TOKENS | {"lower": "ci95l", "upper": "ci95u"})
        table[["ci90l", "ci90u"]] = results.conf_int(0.1).to_numpy()
        is_untestable = [
            not facts.is_testable(label, value) for label, value in results.params.items()
        ]
        table["p"] = table["p"].mask(is_untestable)

        # The main equation's terms keep their bare names, and so do parameters outside the
        # equations whose name is unique. A switching regression has no main equation.
        last_block = facts.roles[len(facts.outcomes)].block
        main_block = None if facts.kind == "switching" else last_block
        labels = list(results.params.index)
        term_counts = Counter(term for block, term in labels if block != "selection")
        names = [
            term
            if block == main_block or (block not in facts.equations and term_counts[term] == 1)
            else f"{term} ({block})"
            for block, term in labels
        ]

        self.__maketables_coef_table__ = table.drop(columns=["block", "term"]).set_axis(names)
        self.__maketables_depvar__ = facts.last.response
        # maketables writes names into LaTeX as they are, where an underscore is an error.
        self.__maketables_var_labels__ = {
            name: name.replace("_", " ")
            for name, (block, term) in zip(names, labels, strict=True)
            if block in ("spatial", "error") or term == ROW_SUM or block.startswith("outcome_")
        }
        self.__maketables_default_stat_keys__ = ["N", "se_type"]
        self._statistics = {"N": results.nobs, "se_type": results.cov_type, "ll": results.llf}

    def __maketables_stat__(self, key: str) -> object:
        """Return the statistic that maketables asks for ("N", "se_type" or "ll"), or else None."""
        return self._statistics.get(key)
