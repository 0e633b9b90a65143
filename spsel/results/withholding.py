"""What a saved file leaves out because it tells of single persons, and the way to get it back.

The fixed effect of a level with a few rows is nearly those rows' outcome, and its label is often a
person's id. The same goes for a term of many such dummies, as in ``C(id)``.

A factor here is either kind: fixed effects that a formula names after its bar, or a term of
dummies. It is labelled by its block and that name or term. A factor with such small levels is
called personal.

A *block* is an equation's name, such as "outcome". `Facts` describe a model without its data, and a
`Design` has the data too. A level is *small* if it has fewer than `FEWEST_ROWS` rows, or fewer that
show the equation's left side.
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


def personal_factors(design: Design, facts: Facts) -> list[Label]:
    """Return the factors that have a small level in some equation, or many small dummies."""
    small_names = set()
    for equation in design.system.equations:
        for grouping in equation.effects.groupings:
            row_counts = np.unique(grouping.codes[grouping.codes >= 0], return_counts=True)[1]
            seen_counts = np.unique(grouping.codes[equation.seen], return_counts=True)[1]
            if min(row_counts.min(), seen_counts.min()) < FEWEST_ROWS:
                small_names.add(grouping.name)
        for term, places in equation.recipe.spec.term_indices.items():
            sizes = (equation.columns[:, places][equation.seen] != 0).sum(axis=0)
            if (sizes < FEWEST_ROWS).sum() > _MOST_RARE_DUMMIES:
                small_names.add(str(term))
    return [factor for factor, _ in _factors(facts) if factor[1] in small_names]


def personal_by_average(facts: Facts) -> list[Label]:
    """Return the factors whose levels are small on average.

    This serves a file of format 1 to 3 without its model, which tells only a level's mean size.
    """
    return [factor for factor, n_levels in _factors(facts) if facts.n_rows < FEWEST_ROWS * n_levels]


def absorbed_factors(facts: Facts) -> list[Label]:
    """Return the factors of fixed effects: those that stand after a formula's bar."""
    equations = facts.equations.items()
    return [(block, effect.name) for block, equation in equations for effect in equation.effects]


def _factors(facts: Facts) -> Iterator[tuple[Label, int]]:
    """Yield each factor that could be personal, with its number of levels."""
    for block, equation in facts.equations.items():
        for effect in equation.effects:
            yield (block, effect.name), effect.n_levels
        for term, names in equation.terms.items():
            if len(names) > _MOST_RARE_DUMMIES:
                yield (block, term), len(names)


def _dummy_names(facts: Facts, factors: list[Label]) -> re.Pattern[str]:
    """Return a pattern that finds any of these factors' dummies, also within a longer text."""
    names = [name for block, term in factors for name in facts.equations[block].terms.get(term, ())]
    return re.compile("|".join(map(re.escape, names)) or "(?!)")  # the last matches nothing


def facts_without(facts: Facts, factors: list[Label]) -> Facts:
    """Return the facts without the names of these factors' dummies, or of the dummies' means."""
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
    """Return the estimate without these factors, and with warnings that name no row or unit."""
    dummies = _dummy_names(facts, factors)
    alerts = tuple(
        type(alert)(dummies.sub("...", anonymous_text(alert))) for alert in estimate.alerts
    )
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
    """Return the fixed effects without these factors.

    The other factors keep their values, but not their uncertainty, which is of no use alone.
    """
    kept = [j for j, (block, name, _) in enumerate(effects.levels) if (block, name) not in factors]
    levels = [effects.levels[j] for j in kept]
    return FittedEffects(levels, from_base_levels(effects)[kept], effects.certain[kept])


def _scrubbed(value: Any, dummies: re.Pattern[str]) -> Any:
    """Return a JSON value without its mentions of the ``dummies``.

    A key or a list's entry is dropped if it names one, alone or as a block and a term. In any other
    text the name becomes "...".
    """

    def names_dummy(entry: Any) -> bool:
        """Return whether a text, or the second of a pair, holds a dummy's name."""
        term = entry[-1] if isinstance(entry, list | tuple) and len(entry) == 2 else entry
        return isinstance(term, str) and bool(dummies.search(term))

    if isinstance(value, dict):
        return {
            key: _scrubbed(entry, dummies) for key, entry in value.items() if not names_dummy(key)
        }
    if isinstance(value, list):
        return [_scrubbed(entry, dummies) for entry in value if not names_dummy(entry)]
    return dummies.sub("...", value) if isinstance(value, str) else value


def recovered(estimate: Estimate, design: Design, method: str) -> Estimate | None:
    """Fit again to restore what a saved estimate left out, and return the whole estimate.

    Return None if the new fit fails or differs from the saved one, and for a posterior, which is
    not sampled again. Call it in double precision.
    """
    if method == "bayes":
        return None
    try:
        request = fitting.saved_request(design, method, estimate.settings)
        chain_lengths = {
            name: length
            for name, length in estimate.settings.items()
            if name in ("draws", "warmup")
        }
        refit = fitting.fit(request._replace(options={**request.options, **chain_lengths}), False)
    except InputError:
        return None

    if not set(estimate.labels) <= set(refit.labels):
        return None
    places = [refit.labels.index(label) for label in estimate.labels]
    gaps = estimate.values - refit.values[places]
    tolerance = _MOST_GAP if estimate.draws is None else _MOST_GAP_IF_SAMPLED
    if (np.abs(gaps) > tolerance * standard_errors(estimate.cov)).any():
        return None

    if len(places) < len(refit.labels):  # dummies, whose covariance must go with the others'
        saved = {name: getattr(estimate, name) for name in ("settings", "alerts", "log_likelihood")}
        return replace(refit, **saved)
    # Only fixed effects were left out. Move the new ones to where the saved parameters put them.
    effects = refit.effects

    if effects is not None and effects.slopes is not None:
        effects = effects._replace(values=effects.values + effects.slopes @ np.nan_to_num(gaps))
    return replace(estimate, effects=effects)
