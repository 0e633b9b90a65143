"""Results as CSV and JSON, for other programs."""

import json
import math

import numpy as np
import pandas as pd

from spsel._utils.privacy import anonymous_text
from spsel.design.description import Facts
from spsel.postestimation.fit import Fit
from spsel.report import headline
from spsel.report.summary import dependence_of


def csv_text(table: pd.DataFrame) -> str:
    """Return the table as CSV, with its text cells made safe to open in a spreadsheet."""
    texts = table.select_dtypes(exclude="number")
    table = table.assign(**{name: texts[name].map(_as_text_cell) for name in texts})
    # With both characters as the line ending, a name that holds either one is quoted.
    return table.to_csv(index=False, lineterminator="\r\n")


def _as_text_cell(name: str) -> str:
    """Put an apostrophe before a cell that a spreadsheet would otherwise run as a formula."""
    risky = name.startswith(("\t", "\r", "\n")) or name.lstrip().startswith(tuple("=+-@＝＋－＠"))
    return "'" + name if risky else name


def json_text(results: Fit, facts: Facts, alpha: float) -> str:
    """Return the results but for the draws as standard JSON, with intervals at ``1 - alpha``.

    ``facts`` holds the counts and names that the fit keeps of its data. The average treatment
    effects are included if the model has a treatment whose effect is not simply a coefficient, and
    they can be computed.
    """
    effects = headline.of(results, alpha).table if headline.is_needed(results) else None
    content = {
        "model": facts.kind,
        "method": results.method,
        "formulas": {block: equation.formula for block, equation in facts.equations.items()},
        "family": facts.last.family,
        "dependence": dependence_of(results, facts),
        "nobs": facts.n_rows,
        "n_selected": facts.n_selected,
        "n_units": facts.n_units,
        "n_periods": facts.n_periods,
        "converged": results.converged,
        "cov_type": results.cov_type,
        "llf": results.llf,
        "alpha": alpha,
        "params": results.tidy(alpha).to_dict("records"),
        "cov": results.cov_params().to_numpy(),
        "diagnostics": results.diagnostics.reset_index().to_dict("records"),
        "settings": results.settings,
        "details": results.details,
        "warnings": [
            {"category": type(alert).__name__, "message": anonymous_text(alert)}
            for alert in results.warnings
        ],
    }
    if effects is not None:
        content["treatment_effects"] = effects.reset_index().to_dict("records")
    return json.dumps(_strict(content), indent=2, ensure_ascii=False, allow_nan=False) + "\n"


def _strict(value: object) -> object:
    """Return the value in plain Python types, with None for every NaN and infinity.

    Standard JSON has neither, and other languages' readers refuse them.
    """
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
