"""The average treatment effects that lead a report when no coefficient is the effect.

In a linear treatment model the treatment's coefficient is its effect. In a switching regression,
with spillovers or lags, or for an outcome that is not linear in its index, it is not. Summaries,
tables and figures then show the average effects first, as a block of their own.

A block is a section of the table of parameters. A switching regression has an outcome equation for
each value of the treatment. Intervals are at level ``1 - alpha``.
"""

import warnings
from typing import NamedTuple

import pandas as pd

from spsel._utils.exceptions import InputError, SpselWarning
from spsel.postestimation import overlap
from spsel.postestimation.fit import Fit

BLOCK = "effects"  # the block under which the average effects are listed
MOST_LINKED_ROWS = 20_000  # beyond which solving the network is too slow to do unasked


class Headline(NamedTuple):
    """A fit's average treatment effects, if they could be computed, and the notes to print."""

    table: pd.DataFrame | None  # as `Results.treatment_effects` gives it
    notes: list[str]  # its overlap and its warnings, or why there is none


def is_needed(fit: Fit) -> bool:
    """Return whether the fit has a treatment whose effect is not simply a coefficient."""
    facts = fit._facts
    design = fit._design
    outcome = facts.last
    spills = outcome.lag or (design is not None and (design.system.spills or design.past.own_lags))
    is_indirect = bool(spills or not outcome.observation.predicts_latent)
    return facts.kind == "switching" or (facts.kind == "treatment" and is_indirect)


def of(fit: Fit, alpha: float) -> Headline:
    """Compute the fit's average treatment effects, with their warnings turned into notes.

    There is no table if the model has no treatment. Nor is there one if the data are absent, the
    network is large or the effects are refused, and a note then says so.
    """
    compute = getattr(fit, "treatment_effects", None)
    if compute is None or fit._facts.kind not in ("treatment", "switching"):
        return Headline(None, [])
    if fit._design is None:
        return Headline(None, ["The average treatment effects need spsel.load(path, model=model)."])
    if fit.nobs > MOST_LINKED_ROWS and "spatial" in fit.params.index:
        return Headline(None, ["treatment_effects() gives the average effects."])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SpselWarning)
        try:
            table = compute(alpha=alpha)
        except InputError as error:
            return Headline(None, [f"No average treatment effects: {error}"])
    alerts = [record.message for record in caught if isinstance(record.message, SpselWarning)]
    notes = [overlap.sentence(fit.overlap())] if "extrapolated" in table else []  # type: ignore[attr-defined]
    return Headline(table, notes + [f"Treatment effects: {alert}" for alert in alerts])


def tidy(fit: Fit, alpha: float, effects: pd.DataFrame | None) -> pd.DataFrame:
    """Return the fit's table of parameters, after any average ``effects`` as a block of their own.

    The table is `Fit.tidy`, and ``effects`` is a `Headline`'s table.
    """
    table = fit.tidy(alpha)
    if effects is None:
        return table
    terms = [*map(name_of, effects.index)]
    effect_rows = effects.assign(block=BLOCK, term=terms)[table.columns]
    return pd.concat([effect_rows, table], ignore_index=True)


def name_of(key: str | tuple[str, ...]) -> str:
    """Return the name of a row of `Results.treatment_effects`, from its ``key`` in the index.

    A key of several parts, as for an ordered treatment or outcome, is joined by commas.
    """
    return key if isinstance(key, str) else ", ".join(map(str, key))
