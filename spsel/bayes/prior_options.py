"""The priors that a user can ask for, and their checks.

"The paper" is Doğan and Taşpınar (2016), and Algorithms 1 to 5 are its samplers. Without an
algorithm, spsel's default sampler runs.

An equation's *index* is its regressors times their coefficients, and the index's *level* is its
mean over the rows. Σ is the covariance of selection's and the outcome's errors, σ₁₂ is its entry
off the diagonal, and ξ² is the variance of the outcome's error given selection's.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import ArrayLike

from spsel._utils.exceptions import InputError
from spsel.io.frames import as_floats

ALGORITHMS = (1, 2, 3, 4, 5)

_OF_EQUATIONS = ("selection", "outcome", "coef_cov")  # the fields that are not about the errors
_UNIT_EFFECTS = ("unit_correlation", "unit_share_selection", "unit_share_outcome")
_CONDITIONAL = {"tau_mean": 0.0, "tau_spread": 0.7, "residual_shape": 1.0, "residual_scale": 1.0}
# The paper's hyperparameters for the errors, by algorithm.
_TABLE_1: dict[int, dict[str, float]] = {
    1: {"wishart_df": 3.0, "wishart_scale": 8.0},
    2: _CONDITIONAL,
    3: _CONDITIONAL,
    4: {"wishart_df": 3.0, "wishart_scale": 1.0},
    5: {"wishart_df": 8.0, "wishart_scale": 8.0},
}


@dataclass(frozen=True)
class Prior:
    """Prior of the spatial probit, alone or as the first stage of a two-step fit.

    Parameters
    ----------
    mean, sd : float or mapping from term to float
        Independent normal priors on the coefficients, in the units of the data. A term with no
        ``sd`` keeps the default, a g-prior that does not depend on units: every direction in which
        the regressors move the index has standard deviation 10, and the index's level has 1,000.
    rho : pair of float
        Shapes of a beta distribution stretched over the range of rho. The default is uniform.

    Examples
    --------
    >>> spsel.Prior(mean={"educ": 0.1}, sd={"educ": 0.05}).rho
    (1.0, 1.0)
    """

    mean: float | Mapping[str, float] = 0.0
    sd: float | Mapping[str, float] | None = None
    rho: tuple[float, float] = (1.0, 1.0)


@dataclass(frozen=True)
class JointPrior:
    """Prior of ``fit(method="bayes")``, in the units of the data.

    What is left unset has a weak default that does not depend on those units. Setting a
    hyperparameter that the model or the algorithm lacks is an error.

    Parameters
    ----------
    selection, outcome : Prior
        Each equation's coefficients and its rho. The outcome's default is in standard deviations
        of the observed outcome, about its mean.
    coef_cov : array, optional
        The paper's V₀: a full covariance of all coefficients, in the order of ``params``, in
        place of each equation's ``sd``.
    sigma_scale : float, optional
        The scale of the half-normal prior on ``sigma``. The default is 2.5 times the outcome's s.d.
    error_correlation, unit_correlation : pair of float, optional
        Shapes of a beta distribution stretched over (-1, 1), for the correlation between the
        idiosyncratic errors and that between the unit effects. The default is uniform.
    unit_share_selection, unit_share_outcome : pair of float, optional
        Beta shapes for the unit effect's share in each error variance. The default is uniform.
    wishart_df, wishart_scale : float, and float or (2, 2) array, optional
        Algorithms 1, 4 and 5: v₀, and T₀ or S₀. A number multiplies the identity. Algorithm 4
        takes a diagonal scale.
    tau_mean, tau_spread, residual_shape, residual_scale : float, optional
        Algorithms 2 and 3: g₀, τ, a₀ and b₀ in σ₁₂ | ξ² ~ N(g₀, τ ξ²) and ξ² ~ IG(a₀, b₀).

    Notes
    -----
    Algorithms 1 to 5 default to the values of `paper` for the errors, applied to the outcome
    divided by its standard deviation.

    Examples
    --------
    >>> sceptical = spsel.JointPrior(outcome=spsel.Prior(sd={"s": 0.25}), error_correlation=(4, 4))
    >>> sceptical.outcome.sd
    {'s': 0.25}
    """

    selection: Prior = Prior()
    outcome: Prior = Prior()
    coef_cov: ArrayLike | None = None
    sigma_scale: float | None = None
    error_correlation: tuple[float, float] | None = None
    unit_correlation: tuple[float, float] | None = None
    unit_share_selection: tuple[float, float] | None = None
    unit_share_outcome: tuple[float, float] | None = None
    wishart_df: float | None = None
    wishart_scale: ArrayLike | None = None
    tau_mean: float | None = None
    tau_spread: float | None = None
    residual_shape: float | None = None
    residual_scale: float | None = None

    @classmethod
    def paper(cls, algorithm: int | None) -> "JointPrior":
        """Return the prior of Table 1 in Doğan and Taşpınar (2016).

        It depends on the units of the data.

        Parameters
        ----------
        algorithm : int
            From 1 to 5.

        Returns
        -------
        JointPrior
        """
        if algorithm is None or algorithm not in ALGORITHMS:
            raise InputError(
                "The paper has a prior for each of its algorithms: choose one with algorithm=1 to "
                f"5 (got {algorithm!r})."
            )
        coefficients = Prior(sd=1000**0.5)
        return cls(coefficients, coefficients, **_TABLE_1[algorithm])  # type: ignore[arg-type]


def choose_prior(prior: object, algorithm: int | None, panel: bool) -> JointPrior:
    """Return the user's ``prior``, which may also be None or ``"paper"``, as a `JointPrior`.

    A hyperparameter that the sampler would ignore raises an `InputError`. Which those are depends
    on the ``algorithm``, and for the default sampler on whether the data are a ``panel``.
    """
    if isinstance(prior, str) and prior == "paper":
        return JointPrior.paper(algorithm)
    prior = JointPrior() if prior is None else prior
    if not isinstance(prior, JointPrior):
        raise InputError(
            f'prior must be a spsel.JointPrior or "paper" for method="bayes", not {prior!r}. '
            "A Prior for one equation goes in JointPrior(selection=..., outcome=...)."
        )
    if not (isinstance(prior.selection, Prior) and isinstance(prior.outcome, Prior)):
        raise InputError("A JointPrior's selection and outcome must each be a spsel.Prior.")

    if algorithm is None:
        known = ["sigma_scale", "error_correlation", *(_UNIT_EFFECTS if panel else ())]
        sampler = f"the default sampler on a {'panel' if panel else 'cross-section'}"
    else:
        known = list(_TABLE_1[algorithm])
        sampler = f"Algorithm {algorithm}"

    of_errors = [field.name for field in fields(prior) if field.name not in _OF_EQUATIONS]
    ignored = [name for name in of_errors if getattr(prior, name) is not None and name not in known]
    if ignored:
        raise InputError(
            f"The prior sets {', '.join(ignored)}, which {sampler} would ignore. Its "
            f"hyperparameters for the errors are {', '.join(known)}."
        )
    return prior


def wishart_prior(prior: JointPrior, scale: float, algorithm: int) -> tuple[float, np.ndarray]:
    """Return the degrees of freedom and the scale matrix of an algorithm's inverse Wishart prior.

    The matrix is (2, 2), and is for the outcome divided by ``scale``. The prior of Algorithms 2 and
    3 is an inverse Wishart given Σ₁₁ = 1.
    """
    default = _TABLE_1[algorithm]
    units = np.outer([1, scale], [1, scale])
    if algorithm in (2, 3):
        mean = hyperparameter(prior, "tau_mean", 0.0, least=-np.inf)
        spread = hyperparameter(prior, "tau_spread", default["tau_spread"])
        df = 2 * hyperparameter(prior, "residual_shape", default["residual_shape"])
        residual = 2 * hyperparameter(prior, "residual_scale", default["residual_scale"] * scale**2)
        matrix = np.outer([1, mean], [1, mean]) / spread + np.diag([0, residual])
    else:
        df = hyperparameter(prior, "wishart_df", default["wishart_df"], least=1)
        matrix = default["wishart_scale"] * np.eye(2) * units
        if prior.wishart_scale is not None:
            matrix = covariance_matrix(prior.wishart_scale, 2, "wishart_scale")
        if algorithm == 4 and matrix[0, 1]:
            raise InputError("Algorithm 4 takes a diagonal wishart_scale. Use Algorithm 1 or 5.")
    return float(df), matrix / units


def covariance_matrix(value: ArrayLike, size: int, name: str) -> np.ndarray:
    """Return ``value`` as a checked (size, size) covariance. A number multiplies the identity.

    ``name`` is the prior's field, for the error message.
    """
    matrix = as_floats(value)
    if matrix.ndim == 0:
        matrix = np.diag(np.full(size, matrix))
    if matrix.shape == (size, size) and np.isfinite(matrix).all() and (np.diag(matrix) > 0).all():
        correlation = matrix / np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))
        if np.allclose(correlation, correlation.T) and np.linalg.eigvalsh(correlation)[0] > 0:
            return matrix
    raise InputError(
        f"The prior's {name} must be a positive number or a symmetric, positive definite {size} by "
        f"{size} matrix."
    )


def hyperparameter(
    prior: JointPrior,
    name: str | None,
    default: ArrayLike,
    shape: tuple[int, ...] = (),
    least: float = 0,
) -> np.ndarray:
    """Return the prior's field ``name``, or the ``default`` if it is unset or there is no name.

    The value must have this ``shape``, and be finite and above ``least``.
    """
    setting = None if name is None else getattr(prior, name)
    value = as_floats(default if setting is None else setting)
    if value.shape != shape or not (np.isfinite(value) & (value > least)).all():
        expected = "a pair of finite numbers" if shape else "a finite number"
        bound = f" above {least:g}" if np.isfinite(least) else ""
        raise InputError(f"The prior's {name} must be {expected}{bound}, not {setting!r}.")
    return value


def by_term(
    value: float | Mapping[str, float] | None, names: tuple[str, ...], what: str
) -> np.ndarray:
    """Return a `Prior`'s mean or sd for each term in ``names``, with NaN where none is given.

    ``value`` is one number for all terms, a mapping from some of them, or None. ``what`` is the
    prior's field, for the error messages.
    """
    if value is None:
        value = {}
    by_name = value if isinstance(value, Mapping) else dict.fromkeys(names, value)
    unknown = [name for name in by_name if name not in names]
    if unknown:
        raise InputError(f"The prior's {what} names {unknown}, but the terms are {list(names)}.")
    if not all(
        isinstance(number, int | float | np.number) and np.isfinite(number)
        for number in by_name.values()
    ):
        raise InputError(f"The prior's {what} must be a finite number, or a mapping to such.")
    return np.array([by_name.get(name, np.nan) for name in names], dtype=float)
