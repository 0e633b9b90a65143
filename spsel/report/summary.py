"""The summary of one fit: lines that describe the model, a table of estimates, and notes.

A parameter is labelled by its block and its term. A block is an equation, or a group of other
parameters such as ``"spatial"`` or ``"error"``. `Facts` holds the counts and names that a result
keeps of its data, so a summary can be made from a saved file alone. rho measures an equation's
spatial dependence, and tau is the covariance of selection's error with an outcome's.

Selection's left side is the "indicator", and its values are "states". ``facts.states`` counts them
only if the indicator is ordered. A switching regression has an outcome equation, or "regime", for
each state. A "role" holds an equation's block and the labels of its rho and its error's parameters.
A tidy table has a row for each parameter, with its block, term, estimate, standard error,
statistic, p-value and two limits. A "profile" interval inverts the likelihood-ratio test, in place
of Wald's. A "factor" of fixed effects is a grouping of the rows, and its "levels" are the groups.
"""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from spsel._utils.exceptions import InputError
from spsel._utils.messages import counted, listing, p_cell, p_text, short
from spsel.bayes.samplers.diagnostics import worst_diagnostics
from spsel.design.description import Facts
from spsel.estimators import widening
from spsel.families.series import series_in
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
# The keys of ``details`` that hold an estimate of the outcome's rho, and what each is based on.
RHO_SOURCES = {
    "rho_outcome_within": "residuals within units",
    "rho_outcome_mean": "mean",
    "rho_outcome_residuals": "residuals",
}
# What the reported rho means, by its source.
RHO_ORIGINS: dict[str | None, str] = {
    "residuals": "It measures how those of linked rows move together.",
    "mean": "It measures how the regressors' effects spread over the network.",
    "mean and residuals": "It measures how both the regressors' effects and the errors spread.",
}
# Why the reported rho is from the residuals. Only older files record a reason.
RHO_REASONS = {
    "bound": "the mean's estimate is at or near a bound",
    "weak": "the mean barely identifies it",
    "disagreement": "the mean's estimate disagrees with theirs",
    "local": "local means say nothing of it",
}


def heading(block: str, facts: Facts) -> str:
    """Return the title of a block's section. A regime of an ordered treatment names its level."""
    for role in facts.outcomes:
        if role.block == block and facts.states and role.state is not None:
            return f"Outcome equation where {facts.indicator} = {list(facts.states)[role.state]}"
    return HEADINGS.get(block, f"Equation of {block}")


def summarize(results: Fit, facts: Facts, alpha: float) -> Table:
    """Return the summary of a fit, with intervals at level ``1 - alpha``."""
    limit_headers = [f"[{100 * alpha / 2:g}%", f"{100 * (1 - alpha / 2):g}%]"]
    letter = results._reference.letter
    header = ["coef", "std err", letter, f"P>|{letter}|"]
    if results.cov_type == "posterior":
        header = ["mean", "s.d.", "ESS", "R-hat"]

    effects, remarks = headline.of(results, alpha) if headline.is_needed(results) else (None, [])
    table = headline.tidy(results, alpha, effects)
    # A file of format 3 has only the 95% limits of its profiles, which its summary alone shows.
    saved_limits = results.details.get("profile_intervals", {}) if alpha == 0.05 else {}
    if results._estimate.periods:
        table = table[table["block"] != "selection"]
        remarks.append("The coefficients of the periods' probits are in params['selection'].")
    sections = _sections(results, facts, table, saved_limits)

    if saved_limits:
        names = " and ".join(term for by_term in saved_limits.values() for term in by_term)
        remarks.append(
            f"Profile intervals are shown for {names}, since the normal shape matters here. This "
            "file's other tables have Wald's: fit again to have the profile's in all of them."
        )
    remarks += profile_remarks(results, alpha)
    for block, name in results._withheld:
        if all(name != effect.name for effect in facts.equations[block].effects):
            remarks.append(f"The saved file leaves out the dummies of {name} in {block}.")
    alerts = [f"{type(alert).__name__}: {alert}" for alert in results.warnings]

    return Table(
        title=f"{_model_name(facts)}: {estimator_name(results, facts)}",
        header=["", *header, *limit_headers],
        sections=list(sections.items()),
        preamble=list(_preamble(results, facts)),
        notes=[
            *_interpretation_notes(facts, effects),
            *remarks,
            *_test_notes(results),
            *_diagnostic_notes(results),
            *alerts,
        ],
    )


def _sections(
    results: Fit, facts: Facts, table: pd.DataFrame, saved_limits: dict[str, Any]
) -> dict[str, list[list[str]]]:
    """Return the rows of the tidy ``table`` as text, grouped under their blocks' headings.

    ``saved_limits`` holds, by block and term, profile intervals that replace the table's.
    """
    is_posterior = results.cov_type == "posterior"
    sizes, r_hats = worst_diagnostics(results.diagnostics)
    sections: dict[str, list[list[str]]] = {}
    for block, term, value, error, z, p, lower, upper in table.to_numpy():
        rows = sections.setdefault(heading(block, facts), [])
        if (block, term) in results._fixed:
            rows.append([term, number(value), "fixed", "", "", "", ""])
            continue

        # The two middle cells hold the chains' diagnostics, or a test, or nothing.
        if is_posterior and (block, term) in sizes.index:
            middle = [number(sizes[block, term] // 1, 0, digits=0), number(r_hats[block, term], 3)]
        elif (
            is_posterior
            or not facts.is_testable((block, term), value)
            or term in saved_limits.get(block, ())
        ):
            middle = ["", ""]
        else:
            middle = [number(z, 2, digits=0), p_cell(p)]
        lower, upper = saved_limits.get(block, {}).get(term, (lower, upper))
        rows.append([term, number(value), number(error), *middle, number(lower), number(upper)])

    if facts.kind == "treatment":
        sections[HEADINGS["outcome"]].sort(key=lambda row: _term_rank(row[0], facts))
    return sections


def _model_name(facts: Facts) -> str:
    """Return the model's name for the title, such as "Sample selection model, binary outcome"."""
    name = MODELS[facts.kind]
    if outcome_kind(facts):
        name += f", {outcome_kind(facts)} outcome"
    return name.replace("Probit", "Ordered probit") if facts.states else name


def profile_remarks(results: Fit, alpha: float) -> Iterator[str]:
    """Yield notes on which rows have profile intervals, and on any that spans rejected values.

    An interval spans rejected values if the likelihood has two peaks, and dips between them by more
    than the test at level ``alpha`` allows.
    """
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
        gap = profile.gap(results._reference.critical(alpha))
        if gap is not None:
            yield (
                f"The interval of {term} spans two peaks of the likelihood, which rejects the "
                f"values from {short(gap[0])} to {short(gap[1])} between them."
            )


def _term_rank(term: str, facts: Facts) -> int:
    """Return the key that sorts a treatment model's outcome terms.

    The treatment is 0, a function of it 1, an interaction with it 2, and any other term 3, as are
    the unit means. A saved file knows terms only by name, so the name is searched.
    """
    name = re.escape(facts.indicator)
    # The levels of a category, in brackets or quotes, are not variables.
    without_levels = re.sub(r"""\[.*?\]|(?<!Q\()(["'])[^"']*\1""", "", term)
    uses_treatment = re.search(rf"(?<![\w.])(?<!\w ){name}(?![\w.(]| \w)", without_levels)
    if term == facts.indicator or term in facts.last.terms.get(facts.indicator, ()):
        return 0
    if not uses_treatment or term in facts.equations["outcome"].means:
        return 3
    return 2 if ":" in without_levels else 1


def outcome_kind(facts: Facts) -> str:
    """Return a word for the outcome, such as "binary"; "" if it is continuous, or for a probit."""
    observation = facts.last.observation
    return "" if observation.is_linear or not facts.outcomes else observation.noun.split()[1]


def dependence_of(results: Fit, facts: Facts) -> dict[str, str]:
    """Return the kind of dependence, "error" or "lag", of each block that has a fitted rho."""
    return {
        role.block: "lag" if facts.equations[role.block].lag else "error"
        for role in facts.roles
        if role.rho in results.params.index
    }


def estimator_name(results: Fit, facts: Facts) -> str:
    """Return the estimator's name for the title, with the kind of spatial dependence."""
    kinds = set(dependence_of(results, facts).values())
    spatial = " and ".join(name for name in ("lag", "errors") if name.rstrip("s") in kinds)
    if results.method == "nlls":
        return "two-stage " * bool(facts.endogenous) + "least squares, not corrected for selection"
    if results.cov_type == "posterior":
        return "Bayesian" + (f", spatial {spatial}" if spatial else "")
    if facts.kind == "probit" and spatial:
        return f"pooled posterior means, spatial {spatial}"
    if results.method == "ml" or facts.kind == "probit":
        return "maximum likelihood"
    if results._estimate.periods:
        return "two-step, with a probit for each period"
    if series_name(results):
        return f"two-step, {series_name(results)}" + (f", spatial {spatial}" if spatial else "")
    if spatial:
        return f"two-step, spatial {spatial}" if "lag" in kinds else "spatial two-step (Ding-Egger)"
    return "two-step " + ("(Wooldridge)" if facts.n_rows > facts.n_units else "(Heckman)")


def series_name(results: Fit) -> str:
    """Return the degree and basis of a fit's correction in words, or "" for Heckman's."""
    series = series_in(results.settings)
    return "" if series.is_linear else f"degree {series.degree} in the {series.basis} basis"


def _preamble(results: Fit, facts: Facts) -> Iterator[str]:
    """Yield the lines above the table: the formulas, the sample and the options in force."""
    if not results.converged:
        yield "NOT CONVERGED: do not rely on these numbers. See the warnings below."
    yield from _model_lines(results, facts)
    yield from _sample_lines(facts)
    yield from _option_lines(results)
    yield from _inference_lines(results)


def _model_lines(results: Fit, facts: Facts) -> Iterator[str]:
    """Yield the formulas, and any family, fixed effects, spatial lag and default method."""
    formulas = {
        block: re.sub(r"\s*\n\s*", " ", equation.formula.strip())
        for block, equation in facts.equations.items()
        if block in results._blocks or block in facts.endogenous
    }
    if facts.kind == "switching":
        # The regimes go by names such as "treated", or share one line if their formulas agree.
        of_regimes = {role.rows[0]: formulas.pop(role.block) for role in facts.outcomes}
        if len(set(of_regimes.values())) > 1:
            formulas |= of_regimes
        else:
            formulas["outcome"] = next(iter(of_regimes.values()))
    for name, formula in formulas.items():
        title = "Endogenous:" if name in facts.endogenous else name.capitalize() + ":"
        yield f"{title:<14}{formula}"

    if family := results.settings.get("family"):
        yield f"Family:       {family}"
    yield from _fixed_effect_lines(results, facts)
    kinds = dependence_of(results, facts)
    if "lag" in kinds.values():
        parts = dict.fromkeys(
            f"{kind} in {block.partition('_')[0]}" for block, kind in kinds.items()
        )
        yield f"Dependence:   {', '.join(parts)}"
    if results.settings.get("method") == "default" and results.method != "twostep":
        yield f"Method:       {results.method} (the default for this model)"
    if device := results.settings.get("device"):
        yield f"Device:       {device.upper()}"


def _sample_lines(facts: Facts) -> Iterator[str]:
    """Yield the numbers of rows in each state, and the shape of a panel."""
    if facts.states:
        counts = [f"{count:,} at {level}" for level, count in facts.states.items()]
    else:
        state = "treated" if facts.kind in ("treatment", "switching") else "selected"
        n_unselected = facts.n_rows - facts.n_selected
        counts = [f"{facts.n_selected:,} {state}", f"{n_unselected:,} not"]
    yield f"Observations: {facts.n_rows:,} ({', '.join(counts)})"
    if facts.n_rows > facts.n_units:
        balanced = facts.n_rows == facts.n_units * facts.n_periods
        shape = "balanced" if balanced else "unbalanced"
        yield f"Panel:        {facts.n_units:,} units, {facts.n_periods:,} periods, {shape}"


def _option_lines(results: Fit) -> Iterator[str]:
    """Yield a line for each of the model's options that a reader of the table should know."""
    if subset := results.settings.get("subset"):
        yield f"Subset:       {subset}"
    if blocks := results.settings.get("unspread"):
        yield f"Network:      no error spreads in {', '.join(blocks)}"
    if results.settings.get("means") == "local":
        yield "Unit means:   local (only the errors spread over the network)"
    if results.settings.get("unit_effects") == "local":
        yield "Unit effects: local (they do not spread over the network)"
    if groups := results.settings.get("groups"):
        yield f"Groups:       {groups} (random effects, with the groups' means of the regressors)"
    if nodes := results.details.get("quadrature_nodes"):
        levels = "groups" if groups else "units"
        yield f"Quadrature:   the {levels}' random effects are integrated out, on {nodes:,} nodes"
    if results.settings.get("absorbing"):
        yield "Absorbing:    selection is the hazard of adoption, among the untreated"
    if errors := results.settings.get("errors"):
        yield f"Errors:       {errors}"
    for line in widening.describe(results.details.get("widened", [])):
        yield f"Added:        {line}"


def _inference_lines(results: Fit) -> Iterator[str]:
    """Yield the kind of covariance, and any sample weights, degrees of freedom and likelihood."""
    weight_column = results.settings.get("sample_weights")
    if weight_column:
        yield f"Weighted by:  {weight_column} (sample weights)"
    covariance = COVARIANCES.get(results.cov_type, results.cov_type)
    if results.settings.get("cluster"):
        covariance += ", clustered by {} ({} clusters)".format(*clusters_of(results))
    yield f"Covariance:   {covariance}"
    if (df := results._reference.df) is not None:
        yield f"Inference:    t on {counted(df, 'degree')} of freedom"
    if results.llf is not None:
        yield f"Log-lik.:     {results.llf:.4f}{' (weighted)' if weight_column else ''}"


def clusters_of(results: Fit) -> tuple[str, str]:
    """Return the columns clustered by and their numbers of clusters, as two texts.

    Several clusterings are joined by "and". Both texts are empty if there are no clusters.
    """
    names = np.atleast_1d(results.settings.get("cluster", []))
    counts = np.atleast_1d(results.details.get("clusters", []))
    return " and ".join(names), " and ".join(f"{count:,}" for count in counts)


def _fixed_effect_lines(results: Fit, facts: Facts) -> Iterator[str]:
    """Yield each equation's fixed effects, and how many levels' left side never varies.

    Such a level, as when all its rows are selected, has an infinite effect, and its rows tell that
    equation nothing. A factor that is integrated out is treated as random, and has no such levels.
    """
    title = "Effects:"
    fitted = results._estimate.effects
    for block, equation in facts.equations.items():
        if not (equation.effects and fitted and block in results._blocks):
            continue
        integrated = results.details.get("integrated", {}).get(block)
        levels = []
        for factor in equation.effects:
            how = ", integrated out" if factor.name == integrated else ""
            levels.append(f"{factor.name} ({factor.n_levels:,} levels{how})")
        yield f"{title:<14}{', '.join(levels)} in {block}"
        title = ""
        n_certain = sum(
            factor.n_certain for factor in equation.effects if factor.name != integrated
        )
        if n_certain and (fitted.certain.any() or (results._withheld and not results.sampled)):
            rows = "" if integrated else f" with {equation.n_certain:,} rows"
            yield (
                f"{'':<14}{counted(n_certain, 'level')}{rows} left {block} alone, as it never "
                "varies there"
            )


def _interpretation_notes(facts: Facts, effects: pd.DataFrame | None) -> Iterator[str]:
    """Yield what the average ``effects`` mean, and a caution if coefficients are not effects."""
    if effects is not None:
        scale = "the outcome" if facts.last.observation.has_scale else "the outcome's probability"
        note = (
            f"ATE, ATT and ATU are the effects of a row's own {facts.indicator} on {scale}, among "
        )
        if facts.states:
            note += "all, and those at the higher and the lower dose."
        else:
            note += "all, the treated and the untreated."
        names = effects.index.get_level_values("effect")
        if "total" in names:
            note += " total is that of treating everybody, and spillover is total less ATE."
        if "long_run" in names:
            note += (
                " long_run is the ATE of a lasting treatment, once the lags have worked through."
            )
        yield note

    if (outcome_kind(facts) and not facts.last.observation.predicts_latent) or any(
        equation.lag for equation in facts.equations.values()
    ):
        yield "The coefficients are not marginal effects: see marginal_effects()."


def _test_notes(results: Fit) -> Iterator[str]:
    """Yield how well the correction is identified, and the test of no selection.

    The first note gives the F statistic of the regressors that selection has and the outcome lacks,
    the share of the correction for selection that rests on normality and not on them, and the F of
    any instruments. The test is of tau = 0, and is left out if a correlation is fixed.
    """
    roles = results._facts.outcomes
    fixed = results._fixed
    identification = results.details.get("identification")  # each statistic with its p-value
    if identification:
        instruments = [
            f"{name} = {test[0]:.1f}"
            for name, test in identification.items()
            if name.startswith("instrument")
        ]
        yield f"Identification: {'; '.join([*_correction_note(results), *instruments])}"

    taus = [tau for role in roles for tau in results._estimate.in_each_period(role.error("tau"))]
    has_tau = any(tau in results.params.index for tau in taus)
    if has_tau and not any(role.error("correlation") in fixed for role in roles):
        try:
            yield str(results.test_no_selection())
        except InputError as error:
            reason = (
                f". {error}" if len(taus) > len(roles) else ", as tau has no valid standard error"
            )
            yield f"No selection (tau = 0): no test{reason}"


def _correction_note(results: Fit) -> Iterator[str]:
    """Yield what the correction for selection rests on, if the fit has one."""
    identification = results.details["identification"]
    if "shape_share" not in identification:
        return
    share, _ = identification["shape_share"]
    strength, _ = identification["excluded_f"]
    excluded = "nothing is excluded"
    if results.details["excluded"]:
        where = " in the average period" if results._estimate.periods else ""
        excluded = f"excluded F = {number(strength, 1)}{where}"
    basis = f"{share:.0%} of the correction rests on the normal shape"
    if series_name(results):
        basis = f"{share:.0%} of Heckman's correction would rest on the normal shape"
    if all(role.error("correlation") in results._fixed for role in results._facts.outcomes):
        part = "'s first term" if series_name(results) else ""
        basis = f"the correction{part} is assumed, by fix="
    yield f"{excluded}, and {basis}"


def _rho_notes(name: str, details: dict[str, Any], setting: str | None) -> Iterator[str]:
    """Yield the estimates of an outcome's rho, and which of them the table reports.

    A two-step can estimate rho from the outcome's mean, from its residuals, or from both. ``name``
    is the rho's term, ``details`` its entry in `by_regime`, and ``setting`` the fit's option
    ``rho_from``, which chooses among those.
    """
    sources = [
        f"{details[key]:.3f} from the {source}"
        for key, source in RHO_SOURCES.items()
        if details.get(key) is not None
    ]
    if sources:
        pvalue = details.get("rho_disagreement_pvalue")
        test = "" if pvalue is None else f" (equal: {p_text(pvalue)})"
        yield f"{name}: {', '.join(sources)}{test}"

    origin = details.get("rho_from") or setting
    weight = details.get("rho_mean_weight", 0)  # files of formats 2 and 3 may have a blend
    if setting == "auto" and "rho_mean_weight" in details and "rho_outcome_mean" in details:
        yield f"The table's {name} combines these, with a weight of {weight:.0%} on the mean's."
    elif origin in RHO_ORIGINS:
        reason = RHO_REASONS.get(details.get("rho_from_reason", ""))
        how = f", as {reason}." if reason else f". {RHO_ORIGINS[origin]}"
        yield f"The table's {name} is from the {origin}{how}"


def by_regime(results: Fit) -> dict[str, dict[str, Any]]:
    """Return the details on each outcome's rho, keyed by that rho's term.

    They are the fit's ``details["regimes"]`` in turn, or without those all its ``details``, under
    "rho_outcome".
    """
    details = results.details
    regimes = {f"rho_outcome_{j}": regime for j, regime in enumerate(details.get("regimes", []))}
    return regimes or {"rho_outcome": details}


def _sampler_notes(results: Fit) -> Iterator[str]:
    """Yield the chains' length and their worst diagnostics, if anything was sampled."""
    if not results.sampled:
        return
    table = results.diagnostics
    if len(table):
        chains, draws = results.draws.index.levshape
        stage = "Sampler" if results.cov_type == "posterior" else "First stage"
        sizes, r_hats = worst_diagnostics(table)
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


def _diagnostic_notes(results: Fit) -> Iterator[str]:
    """Yield the estimator's findings: on rho, the chains, the errors and numerical accuracy."""
    for name, regime in by_regime(results).items():
        yield from _rho_notes(name, regime, results.settings.get("rho_from"))
    yield from _sampler_notes(results)

    # JSON has no NaN, so an estimator may give None for a figure that it could not compute.
    details = {key: value for key, value in results.details.items() if value is not None}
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
        p_values = ", ".join(f"{name} {p_text(check['p_value'])}" for name, check in checks.items())
        yield f"Checks of the errors: {p_values}"

    if details.get("simulation_noise"):
        yield f"Simulation noise in a standard error: up to {details['simulation_noise']:.1%}"
    if details.get("algebra") == "approximate" and "algebra_error" in details:
        yield f"Approximate algebra: relative error {details['algebra_error']:.1e}"
    if details.get("log_det_error"):
        yield f"Log-determinant: error about {details['log_det_error']:.1e}"
