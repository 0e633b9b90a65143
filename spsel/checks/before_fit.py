"""Every warning about a new design, in the order in which the user reads them.

A design is a model's data, arranged for fitting. `Built` holds a new one with what it was built
from, and with the ``reports``: the warnings that the builder gave on the way.
"""

from spsel._utils.exceptions import DataWarning, SpselWarning
from spsel.builder.build import Built
from spsel.checks import data_values, equations, timing
from spsel.checks.ambiguous_matching import about_matching
from spsel.checks.outcome import about_outcome
from spsel.checks.written_formulas import about_formulas
from spsel.design.design import Design


def findings(built: Built) -> tuple[SpselWarning, ...]:
    """Run the checks of a new design, and return their warnings and the builder's, each once."""
    reports = built.reports
    alerts = [
        *reports.rows,
        *(alert for weights in built.weights for alert in about_matching(weights)),
        *_about_panel(built.design),
        *about_formulas(built),
        *reports.selection,
        *about_outcome(built),
        *reports.later_equations,
        *equations.about_terms(built),
        *data_values.about_values(built),
        *equations.about_means(built),
        *reports.variance,
        *timing.about_time(built),
    ]
    by_message = {str(alert): alert for alert in alerts}
    return tuple(by_message.values())


def _about_panel(design: Design) -> list[SpselWarning]:
    """Return a warning if the data have several periods, but no id column and no unit twice."""
    index = design.index
    if index.is_panel or index.n_periods == 1 or design.source.unit_column is not None:
        return []
    message = (
        "No unit is seen twice, because the index serves as the id. For a panel, name "
        "the id column (unit=)."
    )
    return [DataWarning(message)]
