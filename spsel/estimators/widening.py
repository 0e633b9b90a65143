"""Widening the law of a posterior's errors, where the data fail a check of the narrower law.

To widen is to add AR(1) errors, t tails, skewness, a term of the variance formula, or local unit
effects.

What was added is a list of `Addition`. With the user's model it gives the model that was fitted,
so a saved result needs nothing else.

The *law* is the errors' distribution, an `Errors`. The *variance formula* lets their variance
depend on regressors. *Local* unit effects stay with their own unit, and do not spread over the
network. An `Addition` is a dict with the failed check's name, its p-value, and any term that was
added. `Findings` holds the results of the checks.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from spsel._utils.exceptions import InputError, SpselWarning
from spsel._utils.messages import p_text
from spsel.design import description
from spsel.design.design import Design
from spsel.design.errors import Addition, Errors
from spsel.estimators import error_statistics
from spsel.estimators.error_findings import FAULTS, Findings
from spsel.panel import periods

# For each check, how a summary names the addition that it calls for.
_ADDED = {
    "serial": "AR(1) errors",
    "tails": "t tails",
    "skewness": "skewness",
    "variance": "a variance formula",
    "effects": "local unit effects",
}


class Widening(NamedTuple):
    """A model, and what has been added to the user's to make it."""

    design: Design
    additions: tuple[Addition, ...] = ()


def widened(design: Design, additions: Sequence[Addition]) -> Design:
    """Build a model again with these additions, on the same rows.

    A term of the variance must be one that the model's own formulas offer, because formulas are run
    as code and the additions may come from a file. An `InputError` is raised for an addition that
    the model does not offer, and if the new model has other rows or values.
    """
    offered = {term for candidate in error_statistics.candidates(design) for term in candidate}
    errors = design.errors
    options = {}
    for addition in additions:
        law = errors or Errors()
        match addition:
            case {"check": "serial"}:
                errors = replace(law, serial="ar1")
            case {"check": "tails"}:
                errors = law.with_heavy_tails()
            case {"check": "skewness"}:
                errors = replace(law, skewed=True)
            case {"check": "variance", "term": str(term)} if term in offered:
                errors = replace(law.with_terms([term]), shrink=True)
            case {"check": "effects"}:
                options["unit_effects"] = "local"
            case _:
                raise InputError(
                    f"The fit added {addition!r} to its errors, which this model does not offer. "
                    "Build it from the same data and formulas, or load the file without a model."
                )

    assert design.probing is not None
    wider = design.probing(errors=errors, **options)
    wider = replace(wider, sampling=design.sampling, fixed=design.fixed)
    if not description.agree(
        description.describe(wider).fingerprint, description.describe(design).fingerprint
    ):
        raise InputError(
            f"With errors={errors} the model has other rows or values. Build it again from data "
            "that are as they were."
        )
    return wider


def restored(design: Design, additions: Sequence[Addition]) -> Design:
    """Return the model that a saved result was fitted to, from the one that its user built."""
    return widened(replace(design, errors=None), additions) if additions else design


def mended(
    current: Widening, findings: Findings, check_support: Callable[[Design], None]
) -> Widening:
    """Add what the failed checks call for, as far as the model and the fit's options allow.

    ``check_support`` raises an `InputError` for a model that those options do not go with. If
    nothing can be added, the very object ``current`` is returned.
    """
    for proposals in _proposals(findings):
        wider = current
        for addition in proposals:
            try:
                design = widened(wider.design, [addition])
                check_support(design)
            except InputError:
                continue  # the check then fails again at the end of the run, and the fit warns
            wider = Widening(design, (*wider.additions, addition))
        if wider is not current:
            return wider
    return current


def _proposals(findings: Findings) -> Iterator[list[Addition]]:
    """Yield lists of additions for the failed checks, the most preferred first.

    Only the first list of which something can be added is to be used.
    """
    errors = findings.design.errors or Errors()

    def if_failed(check: str, can_be_added: bool) -> list[Addition]:
        """Return the check's one addition if it failed and that can be added, and else none."""
        if can_be_added and check in findings.failed:
            return [Addition(check=check, p_value=findings.tests[check][1])]
        return []

    serial = if_failed("serial", errors.serial is None)
    # The mean of a censored outcome is predicted only under normal noise of one variance.
    is_free = findings.design.system.last.observation.predicts_latent
    tails = if_failed("tails", is_free and not errors.law.is_mixture)
    skewness = if_failed("skewness", is_free and not errors.skewed)
    variance = [
        Addition(check="variance", p_value=failure["p_value"], term=term)
        for failure in if_failed("variance", is_free)
        for term in findings.variance_terms(excluded=True)
    ]

    # Unequal or skewed errors look heavy-tailed, so the tails are judged again after them.
    if skewness or (variance and errors.variance is None):
        yield serial + skewness + variance
    yield serial + tails + variance
    # This check assumes the right law of the errors, and its remedy does not nest what it replaces.
    yield if_failed("effects", not findings.design.chose_unit_effects)


def period_warnings(wider: Design) -> list[SpselWarning]:
    """Return warnings on what added AR(1) errors assume of the periods.

    Only the user can confirm those assumptions.
    """
    if wider.errors is None or wider.errors.serial is None:
        return []
    index = wider.index
    return periods.check_clock(index.ticks, index.period_ids, index.unit, index.period)


def describe(additions: Sequence[Addition]) -> list[str]:
    """Return a line for each check that failed, which says what was added and why."""
    by_check: dict[str, list[Addition]] = {}
    for addition in additions:
        by_check.setdefault(addition["check"], []).append(addition)
    lines = []
    for check, added in by_check.items():
        terms = " + ".join(addition["term"] for addition in added if "term" in addition)
        what = f"{_ADDED[check]} (~ {terms})" if terms else _ADDED[check]
        lines.append(f"{what}, as the errors were {FAULTS[check]} ({p_text(added[0]['p_value'])})")
    return lines
