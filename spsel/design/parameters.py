"""The model's parameters: what each is called, what it is, where it can lie, and if it is fixed."""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from spsel.design.roles import Label, Part, Role

REAL, POSITIVE = (-np.inf, np.inf), (0.0, np.inf)
SHARE, CORRELATION = (0.0, 1.0), (-1.0, 1.0)
COMPONENTS = ("unit_var", "unit_cov", "group_var", "group_cov")  # of the errors' covariance
CORRELATIONS = ("correlation", "regimes_correlation", "regressor_correlation")


class Parameter(NamedTuple):
    """Code asks for a parameter by its quantity and equations. The label is only for users."""

    label: Label
    quantity: str
    equations: tuple[int, ...] = ()  # the places of the one or two that it belongs to
    support: tuple[float, float] = REAL
    prior: str | None = None  # the field of `JointPrior` that sets its prior
    fixed: float | None = None

    @property
    def term(self) -> str:
        return self.label[1]

    def is_testable(self, value: float) -> bool:
        """A z test means nothing if 0 is at the edge of the range, or the estimate outside it."""
        return self.support[0] < 0 and not (self.quantity in CORRELATIONS and abs(value) > 1)


DF = Parameter(("error", "df"), "df", support=(2.0, np.inf))
PHI = Parameter(("error", "phi"), "phi", support=CORRELATION)
OF_NOISE = DF, PHI


def cut_labels(role: Role, count: int) -> list[Label]:
    return [(role.block, f"cut_{j + 1}") for j in range(count)]


def reported(
    roles: Sequence[Role], has_scale: Sequence[bool], radii: Sequence[float]
) -> Iterator[Parameter]:
    """All that equations with these roles can have beyond their own terms, as in ``params``."""
    for e, (role, radius) in enumerate(zip(roles, radii, strict=True)):
        yield Parameter(role.rho, "rho", (e,), (-1 / radius, 1 / radius) if radius else REAL)
    outcomes = [e for e, role in enumerate(roles) if role.part is Part.OUTCOME]
    for e in outcomes:
        # Between two variances of 1, a covariance is a correlation.
        yield Parameter(roles[e].error("tau"), "tau", (e, 0), REAL if has_scale[e] else CORRELATION)
        if has_scale[e]:
            yield Parameter(roles[e].error("sigma"), "sigma", (e,), POSITIVE)
        yield Parameter(roles[e].error("correlation"), "correlation", (e, 0), CORRELATION)
    for j, e in combinations(outcomes, 2):
        label = roles[e].error("correlation", roles[j])
        yield Parameter(label, "regimes_correlation", (e, j), CORRELATION)
    for e in range(len(outcomes) + 1, len(roles)):
        yield Parameter(roles[e].error("sigma"), "sigma", (e,), POSITIVE)
        for j in range(e):
            label = roles[e].error("correlation", roles[j])
            yield Parameter(label, "regressor_correlation", (e, j), CORRELATION)
    for level in ("unit", "group"):
        for e, role in enumerate(roles):
            for j in range(e):
                yield Parameter(role.error(f"{level}_cov", roles[j]), f"{level}_cov", (e, j))
            label = "error", f"{level}_var_{role.block}"
            yield Parameter(label, f"{level}_var", (e, e), POSITIVE if has_scale[e] else SHARE)


def with_priors(
    roles: Sequence[Role], has_scale: Sequence[bool], effects: bool
) -> Iterator[Parameter]:
    """The errors' free numbers, which have independent priors. `joint_model` takes their terms."""
    for e, role in enumerate(roles):
        is_own = role.part is not Part.REGRESSOR  # whose priors keep their defaults
        if has_scale[e]:
            field = "sigma_scale" if is_own else None
            yield Parameter(role.error("sigma"), "sigma", (e,), POSITIVE, field)
        if effects:
            field = f"unit_share_{role.part.name.lower()}" if is_own else None
            yield Parameter(("error", f"unit_share_{role.block}"), "unit_share", (e,), SHARE, field)
        for quantity in ("error_correlation", "unit_correlation")[: 1 + effects]:
            for j in range(e):  # given the equations before the j-th, and beyond selection uniform
                field = quantity if is_own and not j else None
                yield Parameter(
                    role.error(quantity, roles[j]), quantity, (e, j), CORRELATION, field
                )
