"""The summary of one fit."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from spsel._utils.exceptions import InputError
from spsel._utils.messages import counted, listing, p_cell, p_text, short
from spsel.bayes.samplers.diagnostics import worst
from spsel.design.description import Facts
from spsel.estimators import widening
from spsel.postestimation.fit import Fit
from spsel.postestimation.likelihood_ratio import profiles_of
from spsel.report import headline
from spsel.report.typesetting import Table, number

HEADINGS = {
    headline.BLOCK: "Average treatment effects",
    "marginal": "Average marginal effects",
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
RHO_ORIGINS: dict[str | None, str] = {
    "residuals": "It measures how those of linked rows move together.",
    "mean": "It measures how the regressors' effects spread over the network.",
    "mean and residuals": "It measures how both the regressors' effects and the errors spread.",
}
RHO_REASONS = {
    "bound": "the mean's estimate is at or near a bound",
    "weak": "the mean barely identifies it",
    "disagreement": "the mean's estimate disagrees with theirs",
    "local": "local means say nothing of it",
}


def heading(block: str, facts: Facts) -> str:
    for role in facts.outcomes:
        if role.block == block and facts.states and role.state is not None:
            return f"Outcome equation where {facts.indicator} = {list(facts.states)[role.state]}"
    return HEADINGS.get(block, f"Equation of {block}")


def summarize(results: Fit, facts: Facts, alpha: float) -> Table:
    limits = [f"[{100 * alpha / 2:g}%", f"{100 * (1 - alpha / 2):g}%]"]
    posterior = results.cov_type == "posterior"
    letter = results._reference.letter
    header = ["coef", "std err", letter, f"P>|{letter}|"]
    if posterior:
        header = ["mean", "s.d.", "ESS", "R-hat"]
    sizes, r_hats = worst(results.diagnostics)
    sections: dict[str, list[list[str]]] = {}
    effects, remarks = headline.of(results, alpha) if headline.is_needed(results) else (None, [])
    table = headline.tidy(results, alpha, effects)
    # A file of format 3 has only the 95% limits of its profiles, which its summary alone shows.
    profiled = results.details.get("profile_intervals", {}) if alpha == 0.05 else {}
    for block, term, value, error, z, p, lower, upper in table.to_numpy():
        lower, upper = profiled.get(block, {}).get(term, (lower, upper))
        if (block, term) in results._fixed:
            sections.setdefault(heading(block, facts), []).append(
                [term, number(value), "fixed", *[""] * 4]
            )
            continue
        if posterior and (block, term) in sizes.index:
            middle = [number(sizes[block, term] // 1, 0, digits=0), number(r_hats[block, term], 3)]
        elif (
            posterior
            or not facts.is_testable((block, term), value)
            or term in profiled.get(block, ())
        ):
            middle = ["", ""]
        else:
            middle = [number(z, 2, digits=0), p_cell(p)]
        row = [term, number(value), number(error), *middle, number(lower), number(upper)]
        sections.setdefault(heading(block, facts), []).append(row)
    if facts.kind == "treatment":
        sections[HEADINGS["outcome"]].sort(key=lambda row: _place(row[0], facts))
    alerts = [f"{type(alert).__name__}: {alert}" for alert in results.warnings]
    model = MODELS[facts.kind] + f", {outcome_kind(facts)} outcome" * bool(outcome_kind(facts))
    model = model.replace("Probit", "Ordered probit") if facts.states else model
    if profiled:
        names = " and ".join(term for own in profiled.values() for term in own)
        remarks.append(
            f"Profile intervals are shown for {names}, since the normal shape matters here. This "
            "file's other tables have Wald's: fit again to have the profile's in all of them."
        )
    remarks += profile_remarks(results, alpha)
    for block, name in results._withheld:
        if all(name != effect.name for effect in facts.equations[block].effects):
            remarks.append(f"The saved file leaves out the dummies of {name} in {block}.")
    return Table(
        title=f"{model}: {estimator_name(results, facts)}",
        header=["", *header, *limits],
        sections=list(sections.items()),
        preamble=list(_preamble(results, facts)),
        notes=[*_reading(facts, effects), *remarks, *_tests(results), *_findings(results), *alerts],
    )


def profile_remarks(results: Fit, alpha: float) -> Iterator[str]:
    """Which rows come from the likelihood ratio, and whether an interval spans rejected values."""
    profiles = profiles_of(results._estimate)
    if profiles:
        errors = [term for block, term in profiles if block not in results._facts.equations]
        terms = [term for block, term in profiles if block in results._facts.equations]
        named = ["the outcome's coefficients"] if len(terms) > 3 else list(dict.fromkeys(terms))
        yield (
            f"Profile intervals are shown for {', '.join([*named, *errors])}, since the "
            f"normal shape matters here. Their {results._reference.letter} is the signed root of "
            "the likelihood ratio, and their p-value is that test's."
        )
    for (_, term), profile in profiles.items():
        if (gap := profile.gap(results._reference.critical(alpha))) is not None:
            yield (
                f"The interval of {term} spans two peaks of the likelihood, which rejects the "
                f"values from {short(gap[0])} to {short(gap[1])} between them."
            )


def _place(term: str, facts: Facts) -> int:
    """The treatment first, then its interactions. A saved file knows terms only by name."""
    name = re.escape(facts.indicator)
    bare = re.sub(r"""\[.*?\]|(?<!Q\()(["'])[^"']*\1""", "", term)  # levels are no variables
    uses = re.search(rf"(?<![\w.])(?<!\w ){name}(?![\w.(]| \w)", bare)
    if term == facts.indicator or term in facts.last.terms.get(facts.indicator, ()):
        return 0
    return 3 if not uses or term in facts.equations["outcome"].means else 1 + (":" in bare)


def outcome_kind(facts: Facts) -> str:
    """A word such as "binary"; none for a continuous outcome, or for a probit."""
    own = facts.last.observation
    return "" if own.is_linear or not facts.outcomes else own.noun.split()[1]


def dependence_of(results: Fit, facts: Facts) -> dict[str, str]:
    """For each fitted equation with a rho, "error" or "lag"."""
    return {
        role.block: "lag" if facts.equations[role.block].lag else "error"
        for role in facts.roles
        if role.rho in results.params.index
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
        if block in results._blocks or block in facts.endogenous
    }
    if facts.kind == "switching":
        own = {role.rows[0]: formulas.pop(role.block) for role in facts.outcomes}
        formulas |= own if len(set(own.values())) > 1 else {"outcome": next(iter(own.values()))}
    for name, formula in formulas.items():
        title = "Endogenous:" if name in facts.endogenous else name.capitalize() + ":"
        yield f"{title:<14}{formula}"
    if family := results.settings.get("family"):
        yield f"Family:       {family}"
    yield from _effects(results, facts)
    if "lag" in (kinds := dependence_of(results, facts)).values():
        parts = dict.fromkeys(
            f"{kind} in {block.partition('_')[0]}" for block, kind in kinds.items()
        )
        yield f"Dependence:   {', '.join(parts)}"
    if results.settings.get("method") == "default" and results.method != "twostep":
        yield f"Method:       {results.method} (the default for this model)"
    state = "treated" if facts.kind in ("treatment", "switching") else "selected"
    rest = facts.n_rows - facts.n_selected
    counts = [f"{count:,} at {level}" for level, count in facts.states.items()]
    counts = counts or [f"{facts.n_selected:,} {state}", f"{rest:,} not"]
    yield f"Observations: {facts.n_rows:,} ({', '.join(counts)})"
    if facts.n_rows > facts.n_units:
        balanced = facts.n_rows == facts.n_units * facts.n_periods
        shape = "balanced" if balanced else "unbalanced"
        yield f"Panel:        {facts.n_units:,} units, {facts.n_periods:,} periods, {shape}"
    if results.settings.get("means") == "local":
        yield "Unit means:   local (only the errors spread over the network)"
    if results.settings.get("unit_effects") == "local":
        yield "Unit effects: local (they do not spread over the network)"
    if groups := results.settings.get("groups"):
        yield f"Groups:       {groups} (random effects, with the groups' means of the regressors)"
    if results.settings.get("absorbing"):
        yield "Absorbing:    selection is the hazard of adoption, among the untreated"
    if errors := results.settings.get("errors"):
        yield f"Errors:       {errors}"
    for line in widening.describe(results.details.get("widened", [])):
        yield f"Added:        {line}"
    if column := results.settings.get("sample_weights"):
        yield f"Weighted by:  {column} (sample weights)"
    covariance = COVARIANCES.get(results.cov_type, results.cov_type)
    if results.settings.get("cluster"):
        covariance += ", clustered by {} ({} clusters)".format(*clusters_of(results))
    yield f"Covariance:   {covariance}"
    if (df := results._reference.df) is not None:
        yield f"Inference:    t on {counted(df, 'degree')} of freedom"
    if results.llf is not None:
        yield f"Log-lik.:     {results.llf:.4f}{' (weighted)' if column else ''}"


def clusters_of(results: Fit) -> tuple[str, str]:
    """Their columns and their numbers."""
    names, counts = results.settings.get("cluster", []), results.details.get("clusters", [])
    return " and ".join(np.atleast_1d(names)), " and ".join(f"{x:,}" for x in np.atleast_1d(counts))


def _effects(results: Fit, facts: Facts) -> Iterator[str]:
    title, fitted = "Effects:", results._estimate.effects
    for block, equation in facts.equations.items():
        if not (equation.effects and fitted and block in results._blocks):
            continue
        integrated = results.details.get("integrated", {}).get(block)
        levels = []
        for each in equation.effects:
            how = ", integrated out" if each.name == integrated else ""
            levels.append(f"{each.name} ({each.n_levels:,} levels{how})")
        yield f"{title:<14}{', '.join(levels)} in {block}"
        title = ""
        certain = sum(each.n_certain for each in equation.effects if each.name != integrated)
        if certain and (fitted.certain.any() or (results._withheld and not results.sampled)):
            rows = "" if integrated else f" with {equation.n_certain:,} rows"
            yield (
                f"{'':<14}{counted(certain, 'level')}{rows} left {block} alone, as it never "
                "varies there"
            )


def _reading(facts: Facts, effects: pd.DataFrame | None) -> Iterator[str]:
    """Where a coefficient is not the effect that a reader would take it for."""
    if effects is not None:
        scale = "the outcome" + "'s probability" * (not facts.last.observation.has_scale)
        names = effects.index.get_level_values("effect")
        yield (
            f"ATE, ATT and ATU are the effects of a row's own {facts.indicator} on {scale}, among "
            + (
                "all, and those at the higher and the lower dose."
                if facts.states
                else "all, the treated and the untreated."
            )
            + " total is that of treating everybody, and spillover is total less ATE."
            * ("total" in names)
            + " long_run is the ATE of a lasting treatment, once the lags have worked through."
            * ("long_run" in names)
        )
    if (outcome_kind(facts) and not facts.last.observation.predicts_latent) or any(
        equation.lag for equation in facts.equations.values()
    ):
        yield "The coefficients are not marginal effects: see marginal_effects()."


def _tests(results: Fit) -> Iterator[str]:
    roles, fixed = results._facts.outcomes, results._fixed
    if found := results.details.get("identification"):
        share, (strength, _) = found["shape_share"][0], found["excluded_f"]
        excluded = (
            f"excluded F = {number(strength, 1)}"
            if results.details["excluded"]
            else "nothing is excluded"
        )
        others = "".join(
            f"; {name} = {own[0]:.1f}"
            for name, own in found.items()
            if name.startswith("instrument")
        )
        rests = f"{share:.0%} of the correction rests on the normal shape"
        if all(x.error("correlation") in fixed for x in roles):
            rests = "the correction is assumed, by fix="
        yield f"Identification: {excluded}, and {rests}{others}"
    if any(x.error("tau") in results.params.index for x in roles) and not any(
        x.error("correlation") in fixed for x in roles
    ):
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
    weight = details.get("rho_mean_weight", 0)  # files of formats 2 and 3 may have a blend
    if setting == "auto" and "rho_mean_weight" in details and "rho_outcome_mean" in details:
        yield f"The table's {name} combines these, with a weight of {weight:.0%} on the mean's."
    elif (origin := details.get("rho_from") or setting) in RHO_ORIGINS:
        reason = RHO_REASONS.get(details.get("rho_from_reason", ""))
        how = f", as {reason}." if reason else f". {RHO_ORIGINS[origin]}"
        yield f"The table's {name} is from the {origin}{how}"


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
    for term, raw in details.get("raw_correlation", {}).items():
        if raw is not None and abs(raw) > 1:
            yield (
                f"{term} is truncated to {np.sign(raw):+.0f}, the end of its range: its raw "
                f"estimate is {raw:.3f}."
            )
    yield from details.get("notes", [])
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
