"""The data-generating process, in NumPy and SciPy alone.

It shares no algebra with the estimators, so that an error in theirs cannot cancel in a study.
"""

import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from spsel._utils.checks import check_count
from spsel._utils.exceptions import InputError
from spsel.design.roles import Kind, Label, Role, roles_of
from spsel.design.specification import Options
from spsel.design.system import Family, Means
from spsel.observations import Censored
from spsel.simulate.roughness import Roughness
from spsel.simulate.simulation import INDICATOR, INTERCEPT, RESPONSE, TIME, UNIT, Simulation
from spsel.weights.weights import ByPeriod

CUTS = 0.0, 1.0  # between ordered values, where the error has variance 1
MAX_TERMS = 50_000  # enough for rho up to 0.999 of its bound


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
    return [
        term for term in terms if term not in (INTERCEPT, INDICATOR) and not _inside("mean", term)
    ]


def regressors_of(terms: Iterable[str]) -> list[str]:
    """The columns of the data to be drawn."""
    names = dict.fromkeys(_inside("W", term) or term for term in written(terms))
    return [name for name in names if name != INDICATOR]


def generate(
    data: pd.DataFrame,
    kind: Kind,
    selection: Side,
    *outcomes: Side,
    error_cov: ArrayLike,
    unit_cov: ArrayLike,
    seed: int,
    w: ByPeriod,
    w_outcome: ByPeriod | None = None,
    means: Means = "spread",
    family: Family | None = None,
    selection_family: str = "probit",
    rough: Roughness = Roughness(),  # noqa: B008 (immutable)
) -> Simulation:
    """Add ``s`` and ``y`` to a frame of ids and regressors. A probit ignores its one outcome."""
    sides, unscaled = [selection, *outcomes], family in ("probit", "ordered")
    if kind not in get_args(Kind) or (kind == "switching") != (len(outcomes) == 2):
        raise InputError(
            f'kind is "sample", "treatment", "probit" or (in on_weights) "switching", not {kind!r}.'
        )
    Options(means=means, family=family, errors=rough.errors())
    in_doses = (family if kind == "probit" else selection_family) == "ordered"
    if selection_family != "probit" and (kind, selection_family) != ("treatment", "ordered"):
        raise InputError('selection_family is "probit", or with kind="treatment" also "ordered".')
    roles = roles_of("sample" if kind == "probit" else kind)
    if kind == "probit" and rough.errors():
        raise InputError("df, variance and phi belong to a model with an outcome. Leave them out.")
    error_cov = _covariance(error_cov, "error_cov", len(sides))
    unit_cov = _covariance(unit_cov, "unit_cov", len(sides))
    if np.any(np.diag(total := error_cov + unit_cov) == 0):
        raise InputError("Every error needs a positive variance, in error_cov or in unit_cov.")
    (unit, ids), rng = pd.factorize(data[UNIT]), stream(seed, 2)
    slopes = error_cov[0, 1:] / error_cov[0, 0] if error_cov[0, 0] else 0 * error_cov[0, 1:]
    errors = rough.apply(_normal(rng, error_cov, len(unit)), slopes, data, stream(seed, 3))
    errors += _normal(rng, unit_cov, len(ids))[:, unit]
    noise = rough.truth(data, roles[1:], np.diag(error_cov)[1:] - slopes * error_cov[0, 1:])

    # What is seen only in sign is put on the scale where its error has variance 1.
    scale = np.where([True] + [unscaled] * len(outcomes), np.sqrt(np.diag(total)), 1.0)
    blocks, latent = [role.block for role in roles], {}
    for e, block in enumerate(blocks[: 1 if kind == "probit" else None]):
        latent[block] = _response(sides[e], data, unit, errors[e], f"rho_{block}", means) / scale[e]
        data = data.assign(
            **{INDICATOR: np.searchsorted(CUTS[: 1 + in_doses], latent["selection"])}
        )
    if kind != "probit":
        treated = latent["selection"] > 0
        response = np.where(treated, latent[blocks[-1]], latent[blocks[1]])
        response = _recorded(response, family, stream(seed, 4))
        data[RESPONSE] = np.where(treated | (kind != "sample"), response, np.nan)
    covs = np.array([total, unit_cov]) / np.outer(scale, scale)
    truth = _truth(dict(zip(roles, sides, strict=True)), scale, covs[: 1 + (len(unit) > len(ids))])
    truth = {key: x for key, x in truth.items() if not (unscaled and key[1].startswith("sigma"))}
    for block in blocks[:1] * in_doses + blocks[1:] * (family == "ordered"):
        shift = truth.pop((block, INTERCEPT), 0.0)
        truth |= {(block, f"cut_{j + 1}"): cut - shift for j, cut in enumerate(CUTS)}
    if in_doses and (effect := truth.pop(("outcome", INDICATOR), None)) is not None:
        truth |= {("outcome", f"{INDICATOR}[T.{dose}]"): dose * effect for dose in (1, 2)}
    if kind == "probit":
        truth = {key: x for key, x in truth.items() if "selection" in (key[0], key[1][-9:])}
    index = pd.MultiIndex.from_tuples(truth := truth | noise, names=["block", "term"])
    formulas = tuple(dict.fromkeys(_formula(RESPONSE, side) for side in outcomes))
    return Simulation(
        data=data,
        truth=pd.Series(list(truth.values()), index, dtype=float, name="truth"),
        latent=pd.DataFrame(latent),
        kind=kind,
        selection=_formula(INDICATOR, selection),
        outcome=None if kind == "probit" else formulas if formulas[1:] else formulas[0],
        w=w,
        w_outcome=w_outcome,
        unit=UNIT,
        time=TIME if TIME in data else None,
        means=means,
        errors=rough.errors(),
        family=family,
        selection_family=selection_family,
        dependence=tuple("lag" if side.lag else "error" for side in sides[:2]),
    )


def _recorded(latent: np.ndarray, family: Family | None, rng: np.random.Generator) -> np.ndarray:
    if isinstance(family, Censored):
        if family.columns:
            raise InputError("A simulated outcome's limits are numbers, and not columns.")
        return np.clip(latent, family.lower, family.upper)  # type: ignore[arg-type]
    if family == "poisson":
        return 1.0 * rng.poisson(np.exp(latent))
    cuts = {"probit": CUTS[:1], "ordered": CUTS}.get(family or "")
    return latent if cuts is None else 1.0 * np.searchsorted(cuts, latent)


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
    side: Side, data: pd.DataFrame, unit: np.ndarray, error: np.ndarray, name: str, means: Means
) -> np.ndarray:
    """X β + (I − ρ W)⁻¹ (X̄ δ + ξ). Under a lag, X β is inside too."""

    def column(term: str) -> np.ndarray:
        if inner := _inside("mean", term):
            return (np.bincount(unit, column(inner)) / np.bincount(unit))[unit]
        if inner := _inside("W", term):
            return side.links @ column(inner)
        return np.ones(len(unit)) if term == INTERCEPT else data[term].to_numpy(float)

    direct, spreading = np.zeros(len(unit)), error.copy()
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


def _truth(sides: dict[Role, Side], scale: np.ndarray, covs: np.ndarray) -> dict[Label, float]:
    """``covs`` holds the covariance of ξ, and in a panel that of μ."""
    truth, roles, sd = dict[Label, float](), list(sides), np.sqrt(np.diag(covs[0]))
    for (role, side), size in zip(sides.items(), scale, strict=True):
        truth |= {(role.block, term): value / size for term, value in side.coefficients.items()}
    truth |= {role.rho: side.rho for role, side in sides.items()}
    for e, role in enumerate(roles[1:], start=1):
        own = {"tau": covs[0, e, 0], "sigma": sd[e], "correlation": covs[0, e, 0] / sd[e]}
        truth |= {role.error(name): x for name, x in own.items()}
    if len(roles) > 2:
        truth[roles[2].error("correlation", roles[1])] = covs[0, 2, 1] / sd[1] / sd[2]
    for e, role in enumerate(roles if len(covs) > 1 else ()):
        truth |= {role.error("unit_cov", roles[j]): covs[1, e, j] for j in range(e)}
        truth["error", f"unit_var_{role.block}"] = covs[1, e, e]
    return truth
