"""The data-generating process, in NumPy and SciPy alone.

It shares no algebra with the estimators, so that an error in theirs cannot cancel in a study.

The equations come in the order selection, outcomes, endogenous regressor. A term or an error
spreads if it passes through (I − ρW)⁻¹, and is local if it acts on its own row alone. An indicator
is in doses if it is ordered, with three values.

In the data, ``s`` is the indicator, ``y`` the outcome and ``e`` the endogenous regressor. A
switching regression has an outcome equation, or regime, for each value of ``s``. A `Role` holds an
equation's name and part in the model, and a parameter's label is its block and its term. An
equation has a scale if its error's variance can be estimated, which is not so for a binary or
ordered left side. `Roughness` gives the errors heavy tails, unequal variances or serial
correlation.
"""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from spsel._utils.checks import check_count
from spsel._utils.exceptions import InputError
from spsel.builder.specification import Options
from spsel.design.parameters import CORRELATIONS, reported
from spsel.design.roles import Kind, Label, Part, Role, roles_of
from spsel.families import Censored
from spsel.simulate.curvature import bend
from spsel.simulate.roughness import Roughness
from spsel.simulate.simulation import (
    ENDOGENOUS,
    GROUP,
    INDICATOR,
    INTERCEPT,
    RESPONSE,
    TIME,
    UNIT,
    Simulation,
)

CUTS = 0.0, 1.0  # between ordered values, where the error has variance 1
MAX_TERMS = 50_000  # enough for rho up to 0.999 of its bound
LAGS = f"lag({INDICATOR})", f"lag({RESPONSE})"

# What each of a seed's independent random streams draws.
NETWORK_STREAM = 0
REGRESSOR_STREAM = 1
_ERROR_STREAM = 2
_TAIL_STREAM = 3
_COUNT_STREAM = 4


class TrueEquation(NamedTuple):
    """One equation of the process."""

    coefficients: Mapping[str, float]  # by term, in the order of ``params``
    rho: float
    links: sparse.csr_array  # (rows, rows)
    lag: bool = False  # whether it has a spatial lag, under which every term spreads


def stream(seed: int, purpose: int) -> np.random.Generator:
    """Return a new generator for one purpose, independent of the seed's other streams."""
    check_count(seed, "A seed", 0)
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=[purpose]))


def count_outcomes(kind: Kind, in_doses: bool) -> int:
    """Return the number of outcome equations to simulate: one for each regime, or else one."""
    if kind != "switching":
        return 1
    return 3 if in_doses else 2


def _inside(function: str, term: str) -> str | None:
    """Return the x of a term ``function(x)``, or None. ``function`` is a regular expression."""
    match = re.fullmatch(rf"{function}\((.+)\)", term)
    return match[1] if match else None


def written(terms: Iterable[str]) -> list[str]:
    """Return the terms that a formula must name: all but the intercept, treatment and means."""
    added = (INTERCEPT, INDICATOR)
    return [term for term in terms if term not in added and not _inside("(?:group_)?mean", term)]


def regressors_of(terms: Iterable[str]) -> list[str]:
    """Return the names of the exogenous columns that must be drawn for these terms."""
    names = dict.fromkeys(_inside("W", term) or term for term in written(terms))
    return [name for name in names if name not in (INDICATOR, ENDOGENOUS, *LAGS)]


def generate(
    data: pd.DataFrame,
    kind: Kind,
    selection: TrueEquation,
    *outcomes: TrueEquation,
    error_cov: ArrayLike,
    unit_cov: ArrayLike,
    seed: int,
    group_cov: ArrayLike | None = None,
    regressor: TrueEquation | None = None,
    rough: Roughness = Roughness(),  # noqa: B008 (immutable)
    bands: Sequence[float] | None = None,
    hidden: int = 0,
    tau2: Sequence[float] = (),
    **keywords: Any,
) -> Simulation:
    """Add ``s`` and ``y`` to a frame of ids and regressors, and return them with the truth.

    Parameters
    ----------
    kind : {"sample", "treatment", "switching", "probit"}
    selection, *outcomes : TrueEquation
        The equations, with one outcome for each regime. A probit ignores its one outcome.
    error_cov, unit_cov, group_cov : (equations, equations) array
        The covariances of the idiosyncratic errors, the unit effects and any group effects.
    regressor : TrueEquation, optional
        The equation of the endogenous regressor ``e``.
    bands : list of float, optional
        The outcome is recorded only as lying between two of these.
    hidden : int
        How many of the first rows come before the data begin, to start a process with lags in
        time. They are left out of the result.
    tau2 : list of float
        For each outcome, how far its error bends in selection's. By default it is linear.
    **keywords
        The true model's options, including its weights.
    """
    keywords.setdefault("means", "spread")
    keywords.setdefault("unit_effects", "spread")
    if keywords["means"] not in ("spread", "local"):
        raise InputError(
            f"The true means are 'spread' or 'local', not {keywords['means']!r}. To fit both, ask "
            "the simulation for model(means='both')."
        )
    options = Options(errors=rough.errors(), **keywords)
    in_doses = (options.family if kind == "probit" else options.selection_family) == "ordered"
    _check_kind(kind, len(outcomes), options, in_doses)
    equations = [selection, *outcomes]
    if regressor:
        equations.append(regressor)
    roles = roles_of(
        "sample" if kind == "probit" else kind,
        3 if in_doses else 2,
        [ENDOGENOUS] if regressor else [],
    )

    # Draw the errors.
    stated_covs = {"error": error_cov, "unit": unit_cov, "group": group_cov}
    covs = {
        level: _covariance(cov, f"{level}_cov", len(equations))
        for level, cov in stated_covs.items()
        if cov is not None
    }
    total_cov = sum(covs.values(), 0 * covs["error"])
    if np.any(np.diag(total_cov) == 0):
        raise InputError("Every error needs a positive variance, in error_cov or in unit_cov.")
    lags = np.array([equation.lag for equation in equations])
    spreading, local, noise_truth = _errors(data, covs, rough, roles, lags, options, seed)
    total_cov = total_cov + rough.added_cov(covs["error"])

    if tau2:
        if kind == "probit" or local.any() or rough.phi or not options.observation.has_scale:
            raise InputError(
                "tau2 needs an outcome that is not binary or ordered, and errors without groups=, "
                "phi= or local unit effects. Leave those out, or leave tau2 out."
            )
        covs = bend(spreading, covs | {"error": total_cov}, tau2)
        total_cov = covs["error"]

    # What is seen only in sign is put on the scale where its error has variance 1.
    has_scale = [
        role.part is Part.REGRESSOR or (role.part is Part.OUTCOME and options.observation.has_scale)
        for role in roles
    ]
    scale = np.where(has_scale, 1.0, np.sqrt(np.diag(total_cov)))

    # Solve for the left sides.
    is_shown = np.arange(len(data)) >= hidden
    latent: dict[str, np.ndarray] = {}
    data = data.assign(**dict.fromkeys([INDICATOR, RESPONSE], 0))

    def solve(e: int) -> np.ndarray:
        """Compute equation e's latent variable from the current data, store it and return it."""
        _, rho_name = roles[e].rho
        unscaled = _response(
            equations[e], data, is_shown, spreading[e], local[e], rho_name, options.means
        )
        latent[roles[e].block] = unscaled / scale[e]
        return latent[roles[e].block]

    if regressor:
        data[ENDOGENOUS] = solve(-1)
    cuts = CUTS if in_doses else CUTS[:1]
    # Each pass settles one more period of a process with a past.
    for _ in range(data[TIME].nunique() if hidden else 1):
        data[INDICATOR] = np.searchsorted(cuts, solve(0))
        if options.absorbing:
            data[INDICATOR] = (data[INDICATOR] * is_shown).groupby(data[UNIT]).cummax()
        if kind != "probit":
            regimes = [solve(e) for e in range(1, 1 + len(outcomes))]
            response = np.choose(data[INDICATOR], regimes, mode="clip")
            response = _recorded(response, options.family, stream(seed, _COUNT_STREAM))
            data[RESPONSE] = np.where((data[INDICATOR] > 0) | (kind != "sample"), response, np.nan)

    # Keep what the user sees.
    data = data[is_shown].reset_index(drop=True)
    left = RESPONSE
    if bands is not None:
        data = _in_bands(data, bands, options)
        left = "interval(low, high)"
    if kind == "probit" or bands is not None:
        data = data.drop(columns=[RESPONSE])

    # Collect the true parameters, on the scale of a fit.
    n_equations = 1 if kind == "probit" else len(equations)
    fitted_roles = roles[:n_equations]
    is_panel = data[UNIT].duplicated().any()
    scaled_covs = {
        level: cov / np.outer(scale, scale)
        for level, cov in (covs | {"error": total_cov}).items()
        if level != "unit" or is_panel
    }
    truth = dict(_coefficients(fitted_roles, equations, scale, options, in_doses))
    truth |= dict(_dependence(fitted_roles, equations, has_scale[:n_equations], scaled_covs))
    truth |= noise_truth
    truth |= {role.error("tau2"): value for role, value in zip(roles[1:], tau2, strict=False)}
    if hidden:
        truth = _unchanged_by_first_values(truth, roles, has_scale)
    index = pd.MultiIndex.from_tuples(truth, names=["block", "term"])

    return Simulation(
        data=data,
        truth=pd.Series(list(truth.values()), index, dtype=float, name="truth"),
        latent=pd.DataFrame({role.block: latent[role.block][hidden:] for role in fitted_roles}),
        kind=kind,
        selection=_formula(INDICATOR, selection),
        outcome=None if kind == "probit" else _outcome_formulas(left, outcomes),
        unit=UNIT,
        time=TIME if TIME in data else None,
        errors=rough.errors(),
        dependence=tuple("lag" if equation.lag else "error" for equation in equations[:2]),
        groups=GROUP if "group" in covs else None,
        endogenous=_formula(ENDOGENOUS, regressor) if regressor else None,
        w_outcome=keywords.pop("w_outcome", None),
        **keywords,
    )


def _check_kind(kind: Kind, count: int, options: Options, in_doses: bool) -> None:
    """Refuse a ``kind`` that does not go with the options, or with ``count`` outcome equations."""
    if kind not in get_args(Kind) or count != count_outcomes(kind, in_doses):
        raise InputError(
            f'kind is "sample", "treatment", "probit" or (in on_weights) "switching", not {kind!r}.'
        )
    if options.selection_family != "probit" and kind in ("sample", "probit"):
        raise InputError('selection_family="ordered" needs kind="treatment" or "switching".')
    if options.absorbing and (kind == "sample" or in_doses):
        raise InputError("absorbing=True needs a binary treatment.")
    if kind == "probit" and options.errors:
        raise InputError("df, skew, variance and phi need a model with an outcome. Leave them out.")


def _errors(
    data: pd.DataFrame,
    covs: Mapping[str, np.ndarray],
    rough: Roughness,
    roles: Sequence[Role],
    lags: np.ndarray,
    options: Options,
    seed: int,
) -> tuple[np.ndarray, np.ndarray, dict[Label, float]]:
    """Draw the idiosyncratic errors, then the unit effects, then any group effects.

    ``covs`` holds their covariances under "error", "unit" and "group". ``lags`` says which
    equations have a spatial lag, since only there do group effects spread. Returns the sum of the
    errors that spread and the sum of the local ones, each (equations, rows), and the true
    parameters of the roughness.
    """
    rng = stream(seed, _ERROR_STREAM)
    error_cov = covs["error"]
    # The regression of each later equation's error on that of selection.
    slopes = error_cov[0, 1:] / error_cov[0, 0] if error_cov[0, 0] else 0 * error_cov[0, 1:]
    normal = _normal(rng, error_cov, len(data))
    noise_variances = np.diag(error_cov)[1:] - slopes * error_cov[0, 1:]
    spreading = rough.apply(normal, slopes, noise_variances, data, stream(seed, _TAIL_STREAM))

    local = np.zeros_like(spreading)
    for level, name in ("unit", UNIT), ("group", GROUP):
        if level not in covs:
            continue
        codes, labels = pd.factorize(data[name])
        effects = _normal(rng, covs[level], len(labels))[:, codes]
        spreads = np.where(level == "unit", options.unit_effects == "spread", lags)[:, None]
        spreading += effects * spreads
        local += effects * ~spreads

    return spreading, local, rough.truth(data, roles[1:], noise_variances)


def _in_bands(data: pd.DataFrame, bands: Sequence[float], options: Options) -> pd.DataFrame:
    """Return the data with the ends of each outcome's band, as ``low`` and ``high``.

    An open end is NaN, and so are both ends of an outcome that is not seen.
    """
    if options.family not in (None, "gaussian") or not len(bands) or (np.diff(bands) <= 0).any():
        raise InputError("bands must be rising numbers, and goes with no family=.")
    ends = np.array([np.nan, *bands, np.nan])
    band = np.searchsorted(bands, data[RESPONSE])
    is_unseen = data[RESPONSE].isna()
    low = np.where(is_unseen, np.nan, ends[band])
    high = np.where(is_unseen, np.nan, ends[band + 1])
    return data.assign(low=low, high=high)


def _recorded(latent: np.ndarray, family: object, rng: np.random.Generator) -> np.ndarray:
    """Return the outcome that ``family`` records of a latent variable. A count is drawn."""
    if isinstance(family, Censored):
        if family.columns:
            raise InputError("A simulated outcome's limits are numbers, and not columns.")
        return np.clip(latent, family.lower, family.upper)  # type: ignore[arg-type]
    if family == "poisson":
        return 1.0 * rng.poisson(np.exp(latent))
    if family in (None, "gaussian"):
        return latent
    return 1.0 * np.searchsorted({"probit": CUTS[:1], "ordered": CUTS}[str(family)], latent)


def _covariance(matrix: ArrayLike, name: str, size: int) -> np.ndarray:
    """Return the argument ``name`` as an array, refusing what is no covariance of this size."""
    cov = np.asarray(matrix, float)
    if not (
        cov.shape == (size, size)
        and np.isfinite(cov).all()
        and np.allclose(cov, cov.T, rtol=1e-12, atol=0)
        and np.diag(cov).min() >= 0
        and np.linalg.eigvalsh(cov + 1e-12 * np.diag(np.diag(cov)))[0] >= 0
    ):
        raise InputError(
            f"{name} must be a symmetric {size} by {size} covariance matrix of the selection and "
            f"outcome errors, with a correlation within ±1. Got {cov.tolist()}."
        )
    return cov


def _normal(rng: np.random.Generator, cov: np.ndarray, size: int) -> np.ndarray:
    """Draw (equations, size) normal errors with this covariance, which may be singular.

    The root is triangular, so an equation's draws do not depend on the equations after it.
    """
    root = np.zeros_like(cov)
    remainder = cov.copy()
    for j in range(len(cov)):
        if remainder[j, j] > 0:
            root[j:, j] = remainder[j:, j] / np.sqrt(remainder[j, j])
            remainder -= np.outer(root[:, j], root[:, j])
    return root @ rng.standard_normal((len(cov), size))


def _response(
    equation: TrueEquation,
    data: pd.DataFrame,
    is_shown: np.ndarray,
    error: np.ndarray,
    local: np.ndarray,
    rho_name: str,
    means: str,
) -> np.ndarray:
    """Return one equation's latent variable, X β + (I − ρ W)⁻¹ (X̄ δ + ξ), before it is scaled.

    X̄ holds the unit means, which are taken over the rows that ``is_shown`` marks, and ξ is the
    ``error`` that spreads. Under a spatial lag, X β is inside the inverse too. Otherwise, with
    ``means="local"``, X̄ δ is outside. The ``local`` errors are always outside. ``rho_name`` is for
    a message.
    """
    unit = pd.factorize(data[UNIT])[0]

    def column(term: str) -> np.ndarray:
        """Return the values of a term, which may be nested, as in ``mean(W(x))``."""
        if inner := _inside("mean", term):
            totals = np.bincount(unit, column(inner) * is_shown)
            return (totals / np.bincount(unit, is_shown))[unit]
        if inner := _inside("group_mean", term):
            return pd.Series(column(inner)).groupby(data[GROUP]).transform("mean").to_numpy()
        if inner := _inside("W", term):
            return equation.links @ column(inner)
        if inner := _inside("lag", term):  # of a balanced panel, sorted by period
            return np.append(np.zeros(unit.max() + 1), column(inner))[: len(unit)]
        return np.ones(len(unit)) if term == INTERCEPT else data[term].to_numpy(float)

    direct = local.copy()
    spreading = error.copy()
    for term, value in equation.coefficients.items():
        spreads = equation.lag or (means == "spread" and _inside("mean", term))
        target = spreading if spreads else direct
        target += value * column(term)
    return direct + _spread(equation, spreading, rho_name)


def _spread(equation: TrueEquation, shock: np.ndarray, rho_name: str) -> np.ndarray:
    """Return (I − ρ W)⁻¹ shock as the series Σ (ρ W)ᵏ shock, refusing a ρ for which it diverges.

    Unlike a factorisation, the series has no fill-in around hubs.
    """
    total = shock.copy()
    term = shock
    size = np.abs(shock).max()
    for _ in range(MAX_TERMS):
        term = equation.rho * (equation.links @ term)
        total += term
        largest = np.abs(term).max()
        if largest <= 1e-14 * size:
            return total
        if not largest < 1e12 * size:
            break
    raise InputError(
        f"{rho_name}={equation.rho} is outside the range of these weights, or too near its "
        "edge. Keep it within ±0.999 over their spectral radius, which is 1 for row-normalised "
        "weights."
    )


def _formula(response: str, equation: TrueEquation) -> str:
    """Return the formula that fits this equation, with ``response`` on its left."""
    terms = written(equation.coefficients)
    if INTERCEPT not in equation.coefficients:
        terms.insert(0, "0")
    return f"{response} ~ {' + '.join(terms) or 1}"


def _outcome_formulas(response: str, outcomes: Sequence[TrueEquation]) -> str | tuple[str, ...]:
    """Return the outcome's formula, or one for each regime if they differ."""
    formulas = [_formula(response, equation) for equation in outcomes]
    return tuple(formulas) if len(set(formulas)) > 1 else formulas[0]


def _unchanged_by_first_values(
    truth: dict[Label, float], roles: Sequence[Role], has_scale: list[bool]
) -> dict[Label, float]:
    """Return the parameters that keep their meaning when a fit conditions on the first values.

    A fit with lags in time adds each unit's first values as regressors. What it leaves unchanged
    is each rho, and the slopes and treatment effect of each equation that has a scale.
    """
    blocks = [role.block for role, is_scaled in zip(roles, has_scale, strict=True) if is_scaled]
    return {
        (block, term): value
        for (block, term), value in truth.items()
        if block == "spatial" or (block in blocks and (term == INDICATOR or written([term])))
    }


def _coefficients(
    roles: Sequence[Role],
    equations: list[TrueEquation],
    scale: np.ndarray,
    options: Options,
    in_doses: bool,
) -> Iterator[tuple[Label, float]]:
    """Yield the label and true value of each coefficient, divided by its equation's ``scale``.

    An ordered left side has cuts in the place of its intercept, and a treatment in doses has an
    effect for each dose.
    """
    for role, equation, size in zip(roles, equations, scale, strict=False):
        scaled = {term: value / size for term, value in equation.coefficients.items()}
        is_ordered = {Part.SELECTION: in_doses, Part.OUTCOME: options.family == "ordered"}
        if is_ordered.get(role.part):
            intercept = scaled.pop(INTERCEPT, 0.0)
            scaled |= {f"cut_{j + 1}": cut - intercept for j, cut in enumerate(CUTS)}
        if in_doses and INDICATOR in scaled:
            effect = scaled.pop(INDICATOR)
            scaled |= {f"{INDICATOR}[T.{dose}]": dose * effect for dose in (1, 2)}
        for term, value in scaled.items():
            yield (role.block, term), value


def _dependence(
    roles: Sequence[Role],
    equations: list[TrueEquation],
    has_scale: list[bool],
    covs: Mapping[str, np.ndarray],
) -> Iterator[tuple[Label, float]]:
    """Yield the label and true value of each rho, and of the errors' variances and covariances.

    ``covs`` holds the covariance of the whole error under "error", and those of its components
    under "unit" and "group".
    """
    sd = np.sqrt(np.diag(covs["error"]))
    arrays = {
        "rho": np.array([equation.rho for equation in equations]),
        "sigma": sd,
        "tau": covs["error"],
    }
    arrays |= dict.fromkeys(CORRELATIONS, covs["error"] / np.outer(sd, sd))
    arrays |= {f"{level}_{part}": cov for level, cov in covs.items() for part in ("var", "cov")}
    for parameter in reported(roles, has_scale, [1.0] * len(roles)):
        if parameter.quantity in arrays:
            yield parameter.label, arrays[parameter.quantity][parameter.equations]
