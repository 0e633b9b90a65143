"""What a saved file leaves out because it tells of single persons, and the way to get it back.

The fixed effect of a level with a few rows is nearly those rows' outcome, and its label is often a
person's id. The same goes for a term of many such dummies, as in ``C(id)``.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from spsel import fitting
from spsel._utils.exceptions import InputError
from spsel._utils.privacy import anonymous_text
from spsel.design.description import Facts
from spsel.design.design import Design
from spsel.design.roles import Label
from spsel.estimators.estimate import Estimate
from spsel.estimators.fitted_effects import FittedEffects
from spsel.postestimation.fit import from_base_levels
from spsel.postestimation.intervals import standard_errors

FEWEST_ROWS = 10  # in a level that hides its members
_MOST_RARE_DUMMIES = 9  # a category may have a few rare levels without being a list of persons
# How far a second fit may lie from the saved one, in standard errors. Chains differ by machine.
_MOST_GAP = 0.01
_MOST_GAP_IF_SAMPLED = 0.5

# A factor is named by its block, and by its name after the bar or its term of dummies.


def personal_factors(design: Design, facts: Facts) -> list[Label]:
    """The factors that have a small level in some equation, and the terms of many small dummies."""
    small = set()
    for equation in design.system.equations:
        for grouping in equation.effects.groupings:
            present = np.unique(grouping.codes[grouping.codes >= 0], return_counts=True)[1]
            seen = np.unique(grouping.codes[equation.seen], return_counts=True)[1]
            if min(present.min(), seen.min()) < FEWEST_ROWS:
                small.add(grouping.name)
        for term, places in equation.recipe.spec.term_indices.items():
            sizes = (equation.columns[:, places][equation.seen] != 0).sum(axis=0)
            if (sizes < FEWEST_ROWS).sum() > _MOST_RARE_DUMMIES:
                small.add(str(term))
    return [factor for factor, _ in _factors(facts) if factor[1] in small]


def personal_by_average(facts: Facts) -> list[Label]:
    """For a file of format 1 to 3 without its model, which tells only the mean size of a level."""
    return [factor for factor, n_levels in _factors(facts) if facts.n_rows < FEWEST_ROWS * n_levels]


def absorbed_factors(facts: Facts) -> list[Label]:
    """Those that stand after a bar."""
    equations = facts.equations.items()
    return [(block, effect.name) for block, equation in equations for effect in equation.effects]


def _factors(facts: Facts) -> Iterator[tuple[Label, int]]:
    """Each with its number of levels."""
    for block, equation in facts.equations.items():
        yield from (((block, effect.name), effect.n_levels) for effect in equation.effects)
        for term, names in equation.terms.items():
            if len(names) > _MOST_RARE_DUMMIES:
                yield (block, term), len(names)


def _dummy_names(facts: Facts, factors: list[Label]) -> re.Pattern[str]:
    """Finds the name of any of these factors' dummies, also within a longer text."""
    names = [name for block, term in factors for name in facts.equations[block].terms.get(term, ())]
    return re.compile("|".join(map(re.escape, names)) or "(?!)")


def facts_without(facts: Facts, factors: list[Label]) -> Facts:
    """Without the names of these factors' dummies, and of the dummies' means."""
    dummies = _dummy_names(facts, factors)
    equations = {
        block: replace(
            equation,
            names=_scrubbed(equation.names, dummies),
            means=_scrubbed(equation.means, dummies),
            terms={
                term: names
                for term, names in equation.terms.items()
                if not any(map(dummies.search, names))
            },
        )
        for block, equation in facts.equations.items()
    }
    return replace(facts, equations=equations)


def estimate_without(estimate: Estimate, facts: Facts, factors: list[Label]) -> Estimate:
    """Without these factors' labels and values, and with warnings that name no row or unit."""
    dummies = _dummy_names(facts, factors)
    alerts = tuple(type(x)(dummies.sub("...", anonymous_text(x))) for x in estimate.alerts)
    if not factors:
        return replace(estimate, alerts=alerts)
    kept = [j for j, (_, term) in enumerate(estimate.labels) if not dummies.search(term)]
    drawn = [j for j, (_, term) in enumerate(estimate.draw_labels) if not dummies.search(term)]
    return replace(
        estimate,
        labels=[estimate.labels[j] for j in kept],
        values=estimate.values[kept],
        cov=estimate.cov[np.ix_(kept, kept)],
        draws=None if estimate.draws is None else estimate.draws[..., drawn],
        draw_labels=[estimate.draw_labels[j] for j in drawn],
        diagnostics=None if estimate.diagnostics is None else estimate.diagnostics.iloc[drawn],
        details=_scrubbed(estimate.details, dummies),
        alerts=alerts,
        effects=estimate.effects and _effects_without(estimate.effects, factors),
    )


def _effects_without(effects: FittedEffects, factors: list[Label]) -> FittedEffects:
    """The other factors keep their values. Their uncertainty is of no use without the rest."""
    kept = [j for j, level in enumerate(effects.levels) if level[:2] not in factors]
    levels = [effects.levels[j] for j in kept]
    return FittedEffects(levels, from_base_levels(effects)[kept], effects.certain[kept])


def _scrubbed(value: Any, dummies: re.Pattern[str]) -> Any:
    """A JSON value without the entries that name a dummy, alone or as a block and a term."""

    def names_one(entry: Any) -> bool:
        term = entry[-1] if isinstance(entry, list | tuple) and len(entry) == 2 else entry
        return isinstance(term, str) and bool(dummies.search(term))

    if isinstance(value, dict):
        return {key: _scrubbed(x, dummies) for key, x in value.items() if not names_one(key)}
    if isinstance(value, list):
        return [_scrubbed(entry, dummies) for entry in value if not names_one(entry)]
    return dummies.sub("...", value) if isinstance(value, str) else value


def recovered(estimate: Estimate, design: Design, method: str) -> Estimate | None:
    """The estimate made whole by fitting again, or None if that does not give the saved fit.

    A posterior is not sampled again. Call it in double precision.
    """
    if method == "bayes":
        return None
    try:
        request = fitting.saved_request(design, method, estimate.settings)
        lengths = {name: x for name, x in estimate.settings.items() if name in ("draws", "warmup")}
        again = fitting.fit(request._replace(options={**request.options, **lengths}), False)
    except InputError:
        return None
    if not set(estimate.labels) <= set(again.labels):
        return None
    places = [again.labels.index(label) for label in estimate.labels]
    gaps = estimate.values - again.values[places]
    most = _MOST_GAP if estimate.draws is None else _MOST_GAP_IF_SAMPLED
    if (np.abs(gaps) > most * standard_errors(estimate.cov)).any():
        return None
    if len(places) < len(again.labels):  # dummies, whose covariance must go with the others'
        saved = {name: getattr(estimate, name) for name in ("settings", "alerts", "log_likelihood")}
        return replace(again, **saved)
    effects = again.effects
    if effects is not None and effects.slopes is not None:
        effects = effects._replace(values=effects.values + effects.slopes @ np.nan_to_num(gaps))
    return replace(estimate, effects=effects)
