"""The data-generating process, in NumPy and SciPy alone.

It shares no algebra with the estimators, so that an error in theirs cannot cancel in a study.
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


class Side(NamedTuple):
    """One equation of the process."""

    coefficients: Mapping[str, float]  # by term, in the order of ``params``
    rho: float
    links: sparse.csr_array  # (rows, rows)
    lag: bool = False


def stream(seed: int, purpose: int) -> np.random.Generator:
    """Independent generators for the network (0), the regressors (1) and the errors (2 to 4)."""
    check_count(seed, "A seed", 0)
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=[purpose]))


def _inside(function: str, term: str) -> str | None:
    """The x of a term such as mean(x) or W(x)."""
    return found[1] if (found := re.fullmatch(rf"{function}\((.+)\)", term)) else None


def written(terms: Iterable[str]) -> list[str]:
    """The terms that a formula names."""
    added = (INTERCEPT, INDICATOR)
    return [x for x in terms if x not in added and not _inside("(?:group_)?mean", x)]


def regressors_of(terms: Iterable[str]) -> list[str]:
    """The columns of the data to be drawn."""
    names = dict.fromkeys(_inside("W", term) or term for term in written(terms))
    return [name for name in names if name not in (INDICATOR, ENDOGENOUS, *LAGS)]


def generate(
    data: pd.DataFrame,
    kind: Kind,
    selection: Side,
    *outcomes: Side,
    error_cov: ArrayLike,
    unit_cov: ArrayLike,
    seed: int,
    group_cov: ArrayLike | None = None,
    regressor: Side | None = None,
    rough: Roughness = Roughness(),  # noqa: B008 (immutable)
    bands: Sequence[float] | None = None,
    hidden: int = 0,
    **keywords: Any,
) -> Simulation:
    """Add ``s`` and ``y`` to a frame of ids and regressors. A probit ignores its one outcome.

    The first ``hidden`` rows come before the data begin. The ``keywords`` are the true model's.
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
    sides = [selection, *outcomes, *filter(None, [regressor])]
    roles = roles_of(kind.replace("probit", "sample"), 2 + in_doses, [ENDOGENOUS] * bool(regressor))  # type: ignore[arg-type]
    given = {"error": error_cov, "unit": unit_cov, "group": group_cov}
    covs = {k: _covariance(x, f"{k}_cov", len(sides)) for k, x in given.items() if x is not None}
    if np.any(np.diag(total := sum(covs.values(), 0 * covs["error"])) == 0):
        raise InputError("Every error needs a positive variance, in error_cov or in unit_cov.")
    lags = np.array([side.lag for side in sides])
    spreading, local, noise = _errors(data, covs, rough, roles, lags, options, seed)

    # What is seen only in sign is put on the scale where its error has variance 1.
    has_scale = [
        role.part is Part.REGRESSOR or (role.part is Part.OUTCOME and options.observation.has_scale)
        for role in roles
    ]
    scale = np.where(has_scale, 1.0, np.sqrt(np.diag(total)))
    is_shown, latent = np.arange(len(data)) >= hidden, dict[str, np.ndarray]()
    data = data.assign(**dict.fromkeys([INDICATOR, RESPONSE], 0))

    def solve(e: int) -> np.ndarray:
        errors = spreading[e], local[e]
        found = _response(sides[e], data, is_shown, *errors, roles[e].rho[1], options.means)
        latent[roles[e].block] = found / scale[e]
        return latent[roles[e].block]

    if regressor:
        data[ENDOGENOUS] = solve(-1)
    # Each pass settles one more period of a process with a past.
    for _ in range(data[TIME].nunique() if hidden else 1):
        data[INDICATOR] = np.searchsorted(CUTS[: 1 + in_doses], solve(0))
        if options.absorbing:
            data[INDICATOR] = (data[INDICATOR] * is_shown).groupby(data[UNIT]).cummax()
        if kind != "probit":
            regimes = [solve(e) for e in range(1, 1 + len(outcomes))]
            response = np.choose(data[INDICATOR], regimes, mode="clip")
            response = _recorded(response, options.family, stream(seed, 4))
            data[RESPONSE] = np.where((data[INDICATOR] > 0) | (kind != "sample"), response, np.nan)
    data, left = data[is_shown].reset_index(drop=True), RESPONSE
    if bands is not None:
        data, left = _in_bands(data, bands, options), "interval(low, high)"

    count = 1 if kind == "probit" else len(sides)
    covs = {k: x / np.outer(scale, scale) for k, x in (covs | {"error": total}).items()}
    covs = {k: x for k, x in covs.items() if k != "unit" or data[UNIT].duplicated().any()}
    truth = dict(_coefficients(roles[:count], sides, scale, options, in_doses))
    truth |= dict(_dependence(roles[:count], sides, has_scale[:count], covs)) | noise
    if hidden:  # the first values change the meaning of all but these
        kept = [role.block for role, own in zip(roles, has_scale, strict=True) if own]
        truth = {
            (block, term): x
            for (block, term), x in truth.items()
            if block == "spatial" or (block in kept and (term == INDICATOR or written([term])))
        }
    index = pd.MultiIndex.from_tuples(truth, names=["block", "term"])
    formulas = [_formula(left, side) for side in outcomes]
    return Simulation(
        data=data.drop(columns=[RESPONSE] * (kind == "probit" or bands is not None)),
        truth=pd.Series(list(truth.values()), index, dtype=float, name="truth"),
        latent=pd.DataFrame({role.block: latent[role.block][hidden:] for role in roles[:count]}),
        kind=kind,
        selection=_formula(INDICATOR, selection),
        outcome=None if count == 1 else tuple(formulas) if len({*formulas}) > 1 else formulas[0],
        unit=UNIT,
        time=TIME if TIME in data else None,
        errors=rough.errors(),
        dependence=tuple("lag" if side.lag else "error" for side in sides[:2]),
        groups=GROUP if "group" in covs else None,
        endogenous=regressor and _formula(ENDOGENOUS, regressor),
        w_outcome=keywords.pop("w_outcome", None),
        **keywords,
    )


def _check_kind(kind: Kind, count: int, options: Options, in_doses: bool) -> None:
    if kind not in get_args(Kind) or count != 1 + (kind == "switching") * (1 + in_doses):
        raise InputError(
            f'kind is "sample", "treatment", "probit" or (in on_weights) "switching", not {kind!r}.'
        )
    if options.selection_family != "probit" and kind in ("sample", "probit"):
        raise InputError('selection_family="ordered" needs kind="treatment" or "switching".')
    if options.absorbing and (kind == "sample" or in_doses):
        raise InputError("absorbing=True needs a binary treatment.")
    if kind == "probit" and options.errors:
        raise InputError("df, variance and phi belong to a model with an outcome. Leave them out.")


def _errors(
    data: pd.DataFrame,
    covs: Mapping[str, np.ndarray],
    rough: Roughness,
    roles: Sequence[Role],
    lags: np.ndarray,
    options: Options,
    seed: int,
) -> tuple[np.ndarray, np.ndarray, dict[Label, float]]:
    """(equations, rows) of those that spread and of those that do not; the true noise."""
    rng, own = stream(seed, 2), covs["error"]
    slopes = own[0, 1:] / own[0, 0] if own[0, 0] else 0 * own[0, 1:]
    spreading = rough.apply(_normal(rng, own, len(data)), slopes, data, stream(seed, 3))
    local = np.zeros_like(spreading)
    for level, name in (("unit", UNIT), ("group", GROUP))[: len(covs) - 1]:
        codes, labels = pd.factorize(data[name])
        effects = _normal(rng, covs[level], len(labels))[:, codes]
        spreads = np.where(level == "unit", options.unit_effects == "spread", lags)[:, None]
        spreading += effects * spreads
        local += effects * ~spreads
    return spreading, local, rough.truth(data, roles[1:], np.diag(own)[1:] - slopes * own[0, 1:])


def _in_bands(data: pd.DataFrame, bands: Sequence[float], options: Options) -> pd.DataFrame:
    if options.family not in (None, "gaussian") or not len(bands) or (np.diff(bands) <= 0).any():
        raise InputError("bands must be rising numbers, and goes with no family=.")
    ends, place = np.array([np.nan, *bands, np.nan]), np.searchsorted(bands, data[RESPONSE])
    low, high = (np.where(data[RESPONSE].isna(), np.nan, ends[place + j]) for j in (0, 1))
    return data.assign(low=low, high=high)


def _recorded(latent: np.ndarray, family: object, rng: np.random.Generator) -> np.ndarray:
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
    """(equations, size). A row depends on those before it alone, and cov may be singular."""
    root, left = np.zeros_like(cov), cov.copy()
    for j in range(len(cov)):
        if left[j, j] > 0:
            root[j:, j] = left[j:, j] / np.sqrt(left[j, j])
            left -= np.outer(root[:, j], root[:, j])
    return root @ rng.standard_normal((len(cov), size))


def _response(
    side: Side,
    data: pd.DataFrame,
    is_shown: np.ndarray,
    error: np.ndarray,
    local: np.ndarray,
    name: str,
    means: str,
) -> np.ndarray:
    """X β + (I − ρ W)⁻¹ (X̄ δ + ξ). Under a lag, X β is inside too. ``local`` errors never are."""
    unit = pd.factorize(data[UNIT])[0]

    def column(term: str) -> np.ndarray:
        if inner := _inside("mean", term):
            return (np.bincount(unit, column(inner) * is_shown) / np.bincount(unit, is_shown))[unit]
        if inner := _inside("group_mean", term):
            return pd.Series(column(inner)).groupby(data[GROUP]).transform("mean").to_numpy()
        if inner := _inside("W", term):
            return side.links @ column(inner)
        if inner := _inside("lag", term):  # of a balanced panel, sorted by period
            return np.append(np.zeros(unit.max() + 1), column(inner))[: len(unit)]
        return np.ones(len(unit)) if term == INTERCEPT else data[term].to_numpy(float)

    direct = local.copy()
    spreading = error.copy()
    for term, value in side.coefficients.items():
        spreads = side.lag or (means == "spread" and _inside("mean", term))
        target = spreading if spreads else direct
        target += value * column(term)
    return direct + _spread(side, spreading, name)


def _spread(side: Side, shock: np.ndarray, name: str) -> np.ndarray:
    """Sum the series Σ (ρ W)ᵏ shock. Unlike a factorisation, it has no fill-in around hubs."""
    total, term, size = shock.copy(), shock, np.abs(shock).max()
    for _ in range(MAX_TERMS):
        term = side.rho * (side.links @ term)
        total += term
        largest = np.abs(term).max()
        if largest <= 1e-14 * size:
            return total
        if not largest < 1e12 * size:
            break
    raise InputError(
        f"{name}={side.rho} is outside the range of these weights, or too near its edge. Keep it "
        "within ±0.999 over their spectral radius, which is 1 for row-normalised weights."
    )


def _formula(response: str, side: Side) -> str:
    terms = written(side.coefficients)
    if INTERCEPT not in side.coefficients:
        terms.insert(0, "0")
    return f"{response} ~ {' + '.join(terms) or 1}"


def _coefficients(
    roles: Sequence[Role], sides: list[Side], scale: np.ndarray, options: Options, in_doses: bool
) -> Iterator[tuple[Label, float]]:
    for role, side, size in zip(roles, sides, scale, strict=False):
        own = {term: value / size for term, value in side.coefficients.items()}
        is_ordered = {Part.SELECTION: in_doses, Part.OUTCOME: options.family == "ordered"}
        if is_ordered.get(role.part):
            shift = own.pop(INTERCEPT, 0.0)
            own |= {f"cut_{j + 1}": cut - shift for j, cut in enumerate(CUTS)}
        if in_doses and (effect := own.pop(INDICATOR, None)) is not None:
            own |= {f"{INDICATOR}[T.{dose}]": dose * effect for dose in (1, 2)}
        yield from (((role.block, term), value) for term, value in own.items())


def _dependence(
    roles: Sequence[Role], sides: list[Side], has_scale: list[bool], covs: Mapping[str, np.ndarray]
) -> Iterator[tuple[Label, float]]:
    """``covs`` holds the covariance of the whole error, and those of its components."""
    sd = np.sqrt(np.diag(covs["error"]))
    arrays = {"rho": np.array([side.rho for side in sides]), "sigma": sd, "tau": covs["error"]}
    arrays |= dict.fromkeys(CORRELATIONS, covs["error"] / np.outer(sd, sd))
    arrays |= {f"{level}_{part}": x for level, x in covs.items() for part in ("var", "cov")}
    for each in reported(roles, has_scale, [1.0] * len(roles)):
        if each.quantity in arrays:
            yield each.label, arrays[each.quantity][each.equations]
