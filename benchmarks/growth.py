"""How a fit's CPU time grows with its rows, levels and periods, on the models of the tests' oracle.

Each model is fitted at a usual size, and in three ways with ten times the rows: with more units,
with ten times the levels of its fixed effects too, and with ten times the periods. A time is that
of a repeated fit and its summary. Chains have a fixed length, so mixing does not count.
"""

from functools import partial
from typing import Any
from unittest import mock

import spsel
from benchmarks import harness
from benchmarks.common import oracle
from benchmarks.effect_errors import drawn_data

ROWS = 480
SHORT_CHAINS = {"warmup": 50, "draws": 50, "chains": 2}
MODELS = oracle("features").MODELS


def seconds(features: Any, rows: int, **sizes: int) -> float:
    """Time a model on so many rows. ``sizes`` are the factors for ``LEVELS`` and ``PERIODS``."""
    cases = oracle("cases")
    constants = {name: getattr(cases, name) * sizes.get(name, 1) for name in ("LEVELS", "PERIODS")}
    with mock.patch.multiple(cases, **constants):
        case = cases.Case(features, rows)
        if features.method == "bayes":
            data = case.data
            options = SHORT_CHAINS
            case.options = {} if features.kind == "probit" else {"errors": spsel.Errors()}
        else:
            data = drawn_data(case, case.process(case.points[0]), 0.0, 0)
            options = {}

        def work() -> None:
            str(case.model(data).fit(case.method, fix=case.fix, **options).summary())

        return harness.median_seconds(work, times=1)


def growth(features: Any) -> harness.Figures:
    """Return a model's seconds at the usual size, and the ratio of each larger size to them."""
    usual = seconds(features, ROWS)
    figures = {"seconds": usual, "rows": seconds(features, 10 * ROWS) / usual}
    if features.effects:
        figures["levels"] = seconds(features, 10 * ROWS, LEVELS=10) / usual
    if features.means != "none":
        figures["periods"] = seconds(features, 10 * ROWS, PERIODS=10) / usual
    return figures


STUDY = harness.Timing(
    name="growth", cases={str(features): partial(growth, features) for features in MODELS}
)

if __name__ == "__main__":
    harness.main(__doc__, STUDY)
