"""The parameters beyond the coefficients: what each is called, what it is, and where it can lie."""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from spsel.design.roles import Label, Role

REAL, POSITIVE = (-np.inf, np.inf), (0.0, np.inf)
SHARE, CORRELATION = (0.0, 1.0), (-1.0, 1.0)
UNIT_EFFECTS = ("unit_var", "unit_cov")  # the quantities that only a panel has


class Parameter(NamedTuple):
    """Code asks for a parameter by its quantity and equations. The label is only for users."""

    label: Label
    quantity: str
    equations: tuple[int, ...] = ()  # the places of the one or two that it belongs to
    support: tuple[float, float] = REAL
    prior: str | None = None  # the field of `JointPrior` that sets its prior

    @property
    def term(self) -> str:
        return self.label[1]


DF = Parameter(("error", "df"), "df", support=(2.0, np.inf))
PHI = Parameter(("error", "phi"), "phi", support=CORRELATION)


def reported(
    roles: Sequence[Role], has_scale: Sequence[bool], radii: Sequence[float]
) -> Iterator[Parameter]:
    """All that equations with these roles can have, in the order of ``params``."""
    for e, (role, radius) in enumerate(zip(roles, radii, strict=True)):
        yield Parameter(role.rho, "rho", (e,), (-1 / radius, 1 / radius) if radius else REAL)
    for e, role in enumerate(roles[1:], 1):
        # Between two variances of 1, a covariance is a correlation.
        yield Parameter(role.error("tau"), "tau", (e, 0), REAL if has_scale[e] else CORRELATION)
        if has_scale[e]:
            yield Parameter(role.error("sigma"), "sigma", (e,), POSITIVE)
        yield Parameter(role.error("correlation"), "correlation", (e, 0), CORRELATION)
    for j, e in combinations(range(1, len(roles)), 2):
        label = "error", "correlation" + roles[e].suffix_with(roles[j])
        yield Parameter(label, "outcome_correlation", (e, j), CORRELATION)
    for e, role in enumerate(roles):
        for j in range(e):
            yield Parameter(("error", "unit_cov" + role.suffix_with(roles[j])), "unit_cov", (e, j))
        label = "error", f"unit_var_{role.block}"
        yield Parameter(label, "unit_var", (e, e), POSITIVE if has_scale[e] else SHARE)


def with_priors(
    roles: Sequence[Role], has_scale: Sequence[bool], effects: bool
) -> Iterator[Parameter]:
    """The errors' free numbers, which have independent priors. `joint_model` takes their terms."""
    for e, role in enumerate(roles):
        if has_scale[e]:
            yield Parameter(role.error("sigma"), "sigma", (e,), POSITIVE, "sigma_scale")
        if effects:
            field = "unit_share_outcome" if e else "unit_share_selection"
            yield Parameter(("error", f"unit_share_{role.block}"), "unit_share", (e,), SHARE, field)
        for quantity in ("error_correlation", "unit_correlation")[: 1 + effects]:
            for j in range(e):  # between two outcomes it is partial, given selection, and uniform
                label = "error", quantity + role.suffix_with(roles[j])
                yield Parameter(label, quantity, (e, j), CORRELATION, None if j else quantity)
