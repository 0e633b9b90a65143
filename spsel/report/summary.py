"""The summary of one fit."""

import re
from collections.abc import Iterator
from typing import Any

import pandas as pd

from spsel._utils.exceptions import InputError
from spsel._utils.messages import listing, p_cell, p_text
from spsel.design.facts import Facts
from spsel.mcmc.diagnostics import worst
from spsel.model import parameters as names
from spsel.postestimation.fit import Fit
from spsel.report import headline
from spsel.report.typesetting import Table, number

HEADINGS = {
    headline.BLOCK: "Average treatment effects",
    "selection": "Selection equation",
    "outcome": "Outcome equation",
    "outcome_0": "Outcome equation of the untreated",
    "outcome_1": "Outcome equation of the treated",
    "spatial": "Spatial dependence",
    "error": "Errors",
    "variance": "Log variance of the outcome's own noise",
}
MODELS = {
    "probit": "Probit model",
    "sample": "Sample selection model",
    "treatment": "Treatment selection model",
    "switching": "Switching regression",
}
COVARIANCES = {
    "murphy-topel": "Murphy-Topel",
    "latent": "latent information (too small; for comparison only)",
    "hessian": "inverse Hessian",
    "opg": "outer product of the scores",
}
RHO_SOURCES = {
    "rho_outcome_within": "residuals within units",
    "rho_outcome_mean": "mean",
    "rho_outcome_residuals": "residuals",
}
RHO_REASONS = {
    "bound": "the mean's estimate is at or near a bound",
    "weak": "the mean barely identifies it",
    "disagreement": "the mean's estimate disagrees with theirs",
    "local": "local means say nothing of it",
}
# Zero is the edge of their range, so a z test of it means nothing.
UNTESTED = {names.UNIT_VAR_SELECTION, names.DF} | {
    (block, term + ending)
    for block, term in (names.SIGMA, names.UNIT_VAR_OUTCOME)
    for ending in ("", "_0", "_1")
}


def summarize(results: Fit, facts: Facts, alpha: float) -> Table:
    limits = [f"[{100 * alpha / 2:g}%", f"{100 * (1 - alpha / 2):g}%]"]
    posterior = results.cov_type == "posterior"
    header = ["mean", "s.d.", "ESS", "R-hat"] if posterior else ["coef", "std err", "z", "P>|z|"]
    sizes, r_hats = worst(results.diagnostics)
    sections: dict[str, list[list[str]]] = {}
    effects, remarks = headline.of(results, alpha) if headline.is_needed(results) else (None, [])
    table = headline.tidy(results, alpha, effects)
    for block, term, value, error, z, p, lower, upper in table.to_numpy():
        if posterior and (block, term) in sizes.index:
            middle = [number(sizes[block, term] // 1, 0, digits=0), number(r_hats[block, term], 3)]
        elif posterior or (block, term) in UNTESTED:
            middle = ["", ""]
        else:
            middle = [number(z, 2, digits=0), p_cell(p)]
        row = [term, number(value), number(error), *middle, number(lower), number(upper)]
        sections.setdefault(HEADINGS[block], []).append(row)
    if facts.kind == "treatment":
        sections[HEADINGS["outcome"]].sort(key=lambda row: _place(row[0], facts))
    alerts = [f"{type(alert).__name__}: {alert}" for alert in results.warnings]
    model = MODELS[facts.kind] + ", binary outcome" * has_binary_outcome(facts)
    return Table(
        title=f"{model}: {estimator_name(results, facts)}",
        header=["", *header, *limits],
        sections=list(sections.items()),
        preamble=list(_preamble(results, facts)),
        notes=[*_reading(facts, effects), *remarks, *_tests(results), *_findings(results), *alerts],
    )


def _place(term: str, facts: Facts) -> int:
    """The treatment first, then its interactions. A saved file knows terms only by name."""
    name = re.escape(facts.indicator)
    bare = re.sub(r"""\[.*?\]|(?<!Q\()(["'])[^"']*\1""", "", term)  # levels are no variables
    uses = re.search(rf"(?<![\w.])(?<!\w ){name}(?![\w.(]| \w)", bare)
    if term == facts.indicator:
        return 0
    return 3 if not uses or term in facts.equations["outcome"].means else 1 + (":" in bare)


def has_binary_outcome(facts: Facts) -> bool:
    return any(equation.binary for equation in list(facts.equations.values())[1:])


def dependence_of(results: Fit, facts: Facts) -> dict[str, str]:
    """For each fitted equation with a rho, "error" or "lag"."""
    return {
        block: "lag" if equation.lag else "error"
        for block, equation in facts.equations.items()
        if ("spatial", f"rho_{block}") in results.params.index
    }


def estimator_name(results: Fit, facts: Facts) -> str:
    kinds = set(dependence_of(results, facts).values())
    spatial = " and ".join(name for name in ("lag", "errors") if name.rstrip("s") in kinds)
    if results.method == "nlls":
        return "least squares, not corrected for selection"
    if results.cov_type == "posterior":
        return "Bayesian" + (f", spatial {spatial}" if spatial else "")
    if facts.kind == "probit" and spatial:
        return f"pooled posterior means, spatial {spatial}"
    if results.method == "ml" or facts.kind == "probit":
        return "maximum likelihood"
    if spatial:
        return f"two-step, spatial {spatial}" if "lag" in kinds else "spatial two-step (Ding-Egger)"
    return "two-step " + ("(Wooldridge)" if facts.n_rows > facts.n_units else "(Heckman)")


def _preamble(results: Fit, facts: Facts) -> Iterator[str]:
    if not results.converged:
        yield "NOT CONVERGED: do not rely on these numbers. See the warnings below."
    formulas = {
        block: re.sub(r"\s*\n\s*", " ", equation.formula.strip())
        for block, equation in facts.equations.items()
        if block in results.params.index
    }
    if facts.kind == "switching":
        off, on = formulas.pop("outcome_0"), formulas.pop("outcome_1")
        formulas |= {"outcome": on} if off == on else {"untreated": off, "treated": on}
    for name, formula in formulas.items():
        yield f"{name.capitalize() + ':':<14}{formula}"
    if "lag" in (kinds := dependence_of(results, facts)).values():
        parts = dict.fromkeys(
            f"{kind} in {block.partition('_')[0]}" for block, kind in kinds.items()
        )
        yield f"Dependence:   {', '.join(parts)}"
    if results.settings.get("method") == "default" and results.method != "twostep":
        yield f"Method:       {results.method} (the default for this model)"
    state = "treated" if facts.kind in ("treatment", "switching") else "selected"
    rest = facts.n_rows - facts.n_selected
    yield f"Observations: {facts.n_rows:,} ({facts.n_selected:,} {state}, {rest:,} not)"
    if facts.n_rows > facts.n_units:
        balanced = facts.n_rows == facts.n_units * facts.n_periods
        shape = "balanced" if balanced else "unbalanced"
        yield f"Panel:        {facts.n_units:,} units, {facts.n_periods:,} periods, {shape}"
    if results.settings.get("means") == "local":
        yield "Unit means:   local (only the errors spread over the network)"
    if errors := results.settings.get("errors"):
        yield f"Errors:       {errors}"
    if column := results.settings.get("sample_weights"):
        yield f"Weighted by:  {column} (sample weights)"
    covariance = COVARIANCES.get(results.cov_type, results.cov_type)
    if cluster := results.settings.get("cluster"):
        covariance += f", clustered by {cluster} ({results.details['clusters']:,} clusters)"
    yield f"Covariance:   {covariance}"
    if results.llf is not None:
        yield f"Log-lik.:     {results.llf:.4f}{' (weighted)' if column else ''}"


def _reading(facts: Facts, effects: pd.DataFrame | None) -> Iterator[str]:
    """Where a coefficient is not the effect that a reader would take it for."""
    if effects is not None:
        scale = "the outcome's probability" if has_binary_outcome(facts) else "the outcome"
        yield (
            f"ATE, ATT and ATU are the effects of a row's own {facts.indicator} on {scale}, among "
            "all, the treated and the untreated."
            + " total is that of treating everybody, and spillover is total less ATE."
            * ("total" in effects.index)
        )
    if has_binary_outcome(facts) or any(equation.lag for equation in facts.equations.values()):
        yield "The coefficients are not marginal effects: see marginal_effects()."


def _tests(results: Fit) -> Iterator[str]:
    if any(block == "error" and term.startswith("tau") for block, term in results.params.index):
        try:
            yield str(results.test_no_selection())
        except InputError:
            yield "No selection (tau = 0): no test, as tau has no valid standard error"


def _sources(name: str, details: dict[str, Any], setting: str | None) -> Iterator[str]:
    """Where an outcome's rho comes from."""
    sources = [
        f"{details[key]:.3f} from the {source}"
        for key, source in RHO_SOURCES.items()
        if details.get(key) is not None
    ]
    if sources:
        pvalue = details.get("rho_disagreement_pvalue")
        test = "" if pvalue is None else f" (equal: {p_text(pvalue)})"
        yield f"{name}: {', '.join(sources)}{test}"
    weight = details.get("rho_mean_weight", 0)
    if setting == "auto" and "rho_mean_weight" in details and "rho_outcome_mean" in details:
        yield f"The table's {name} combines these, with a weight of {weight:.0%} on the mean's."
    elif origin := details.get("rho_from") or setting:
        reason = RHO_REASONS.get(details.get("rho_from_reason", ""))
        yield f"The table's {name} is from the {origin}{f', as {reason}' if reason else ''}."


def by_regime(results: Fit) -> dict[str, dict[str, Any]]:
    """The details on each outcome's rho, under its name."""
    details = results.details
    regimes = {f"rho_outcome_{j}": own for j, own in enumerate(details.get("regimes", []))}
    return regimes or {"rho_outcome": details}


def _findings(results: Fit) -> Iterator[str]:
    for name, own in by_regime(results).items():
        yield from _sources(name, own, results.settings.get("rho_from"))
    # JSON has no NaN, so an estimator may give None for a figure that it could not compute.
    details = {key: value for key, value in results.details.items() if value is not None}
    if results.sampled and len(table := results.diagnostics):
        chains, draws = results.draws.index.levshape
        stage = "Sampler" if results.cov_type == "posterior" else "First stage"
        sizes, r_hats = worst(table)
        yield (
            f"{stage}: {chains} chain{'s' * (chains > 1)} of {draws:,} draws, "
            f"smallest ESS {sizes.min(skipna=False) // 1:,.0f}, "
            f"largest R-hat {r_hats.max(skipna=False):.3f}"
        )
        if results.cov_type == "posterior":
            yield (
                "ESS is the smaller of the effective draws for the mean and for the tails."
                if "ess_tail" in table
                else "ESS is for the mean only: an interval's limits may be less precise."
            )
    for block, terms in details.get("one_cluster_variances", {}).items():
        yield f"No standard error in {block}, as each rests on one cluster: {listing(terms, 3)}"
    if projected := details.get("projected"):
        yield f"Moved to a valid covariance, so without a standard error: {', '.join(projected)}"
    if checks := details.get("checks"):
        found = ", ".join(f"{name} {p_text(check['p_value'])}" for name, check in checks.items())
        yield f"Checks of the errors: {found}"
    if details.get("simulation_noise"):
        yield f"Simulation noise in a standard error: up to {details['simulation_noise']:.1%}"
    if details.get("algebra") == "approximate" and "algebra_error" in details:
        yield f"Approximate algebra: relative error {details['algebra_error']:.1e}"
    if details.get("log_det_error"):
        yield f"Log-determinant: error about {details['log_det_error']:.1e}"
