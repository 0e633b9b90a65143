"""The average treatment effects that lead a report, where no coefficient is the effect."""

import warnings
from typing import NamedTuple

import pandas as pd

from spsel._utils.exceptions import InputError, SpselWarning
from spsel.postestimation.fit import Fit

BLOCK = "effects"
MOST_LINKED_ROWS = 20_000  # beyond which solving the network is too slow to do unasked


class Headline(NamedTuple):
    table: pd.DataFrame | None  # as `Results.treatment_effects` gives it
    notes: list[str]  # its warnings, or why there is none


def is_needed(fit: Fit) -> bool:
    facts = fit._facts
    design, outcome = fit._design, facts.last
    spills = outcome.lag or (design is not None and (design.system.spills or design.past.own_lags))
    is_indirect = bool(spills or not outcome.observation.predicts_latent)
    return facts.kind == "switching" or (facts.kind == "treatment" and is_indirect)


def of(fit: Fit, alpha: float) -> Headline:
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
    alerts = [each.message for each in caught if isinstance(each.message, SpselWarning)]
    return Headline(table, [f"Treatment effects: {alert}" for alert in alerts])


def tidy(fit: Fit, alpha: float, effects: pd.DataFrame | None) -> pd.DataFrame:
    """`Fit.tidy`, after any effects as a block of their own."""
    table = fit.tidy(alpha)
    if effects is None:
        return table
    first = effects.assign(block=BLOCK, term=[*map(name_of, effects.index)])[table.columns]
    return pd.concat([first, table], ignore_index=True)


def name_of(key: str | tuple[str, ...]) -> str:
    """Of a row of `Results.treatment_effects`, which may also have a contrast and a category."""
    return key if isinstance(key, str) else ", ".join(map(str, key))
