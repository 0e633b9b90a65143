"""The parameters: by name on the device, and by label for the user."""

from typing import NamedTuple

from jax import Array

from spsel.design.roles import Label

# TEMPORARY: these labels, `ending` and `block_of` give way to `Role` and `Parameter`.
RHO_SELECTION: Label = ("spatial", "rho_selection")
RHO_OUTCOME: Label = ("spatial", "rho_outcome")
TAU: Label = ("error", "tau")
SIGMA: Label = ("error", "sigma")
CORRELATION: Label = ("error", "correlation")
UNIT_VAR_SELECTION: Label = ("error", "unit_var_selection")
UNIT_COV: Label = ("error", "unit_cov")
UNIT_VAR_OUTCOME: Label = ("error", "unit_var_outcome")
DF: Label = ("error", "df")
PHI: Label = ("error", "phi")


class ParameterValues(NamedTuple):
    """In the device's units, with selection first. An equation seen only in sign has variance 1."""

    coefs: tuple[Array, ...]
    rho: Array  # (equations,)
    cov: Array  # (equations, equations) of ξ = μ + ε
    unit_cov: Array  # the same of μ
    df: Array | None = None
    phi: Array | None = None
    variance: Array | None = (
        None  # the own noise's log variance: each outcome's level, then its slopes
    )


def ending(count: int, equation: int, other: int = 0) -> str:
    """What ends the name of an outcome's parameter, or of a pair's, among ``count`` equations."""
    if other:
        return "_regimes"
    return f"_{equation - 1}" if count > 2 and equation else ""


def block_of(count: int, equation: int) -> str:
    return "outcome" + ending(count, equation) if equation else "selection"
