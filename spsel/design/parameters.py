"""The model's parameters: what each is called, what it is, where it can lie, and if it is fixed.

The indices ``e`` and ``j`` are positions among the equations, where the selections come first. For
each equation, rho is the spatial coefficient, sigma the error's standard deviation, and tau its
covariance with a selection's error. ``has_scale`` says whether its sigma is free, and not 1.

A label is a parameter's (block, term) in the results. A role says whether an equation is a
selection, an outcome or an endogenous regressor, and makes its labels. Regimes are the outcome
equations of a switching regression. Unit and group effects are random effects of a panel's units
and of ``groups=``. An outcome's own noise is the part of its error that selection's does not
explain.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from spsel.design.roles import Label, Part, Role, places_of
from spsel.families.error_laws import ERROR_LAWS, SKEWED_LAWS, ErrorLaw

# The ranges in which a parameter can lie.
REAL = (-np.inf, np.inf)
POSITIVE = (0.0, np.inf)
SHARE = (0.0, 1.0)
CORRELATION = (-1.0, 1.0)

COMPONENTS = ("unit_var", "unit_cov", "group_var", "group_cov")  # of the errors' covariance
CORRELATIONS = ("correlation", "regimes_correlation", "regressor_correlation")


class Parameter(NamedTuple):
    """One parameter of a model.

    Code asks for a parameter by its ``quantity``, such as ``"rho"``, and its ``equations``. The
    label is only for users.
    """

    label: Label
    quantity: str
    equations: tuple[int, ...] = ()  # the places of the one or two that it belongs to
    support: tuple[float, float] = REAL
    prior: str | None = None  # the field of `JointPrior` that sets its prior
    fixed: float | None = None  # the value at which it is held, if it is

    @property
    def term(self) -> str:
        return self.label[1]

    def is_testable(self, value: float) -> bool:
        """Return whether a z test against 0 means something at the estimate ``value``.

        It does not if 0 is at or beyond the edge of the range, or if a correlation lies beyond ±1.
        """
        return self.support[0] < 0 and not (self.quantity in CORRELATIONS and abs(value) > 1)


def _of_law(law: ErrorLaw) -> list[Parameter]:
    """Return the parameters of a distribution of the own noise, such as the t's ``df``."""
    return [Parameter(label, label[1], support=support) for label, support in law.supports.items()]


DF, SKEW = _of_law(SKEWED_LAWS["t"])
_LAWS = (*ERROR_LAWS.values(), *SKEWED_LAWS.values())
PHI = Parameter(("error", "phi"), "phi", support=CORRELATION)  # the coefficient of AR(1) errors
OF_NOISE = (*dict.fromkeys(parameter for law in _LAWS for parameter in _of_law(law)), PHI)


def cut_labels(role: Role, count: int) -> list[Label]:
    """Return the labels of the ``count`` cut points of an ordered equation."""
    return [(role.block, f"cut_{j + 1}") for j in range(count)]


def reported(
    roles: Sequence[Role], has_scale: Sequence[bool], radii: Sequence[float]
) -> Iterator[Parameter]:
    """Yield every parameter besides coefficients that such equations can have, in reported order.

    The three sequences have an entry for each equation. Its rho lies within ±1 / radius.
    """
    for e, (role, radius) in enumerate(zip(roles, radii, strict=True)):
        yield Parameter(role.rho, "rho", (e,), (-1 / radius, 1 / radius) if radius else REAL)

    selections = places_of(roles, Part.SELECTION)
    outcomes = places_of(roles, Part.OUTCOME)
    for e in outcomes:
        # Between two variances of 1, a covariance is a correlation.
        support = REAL if has_scale[e] else CORRELATION
        for j in selections:
            yield Parameter(roles[e].error("tau", roles[j]), "tau", (e, j), support)
        if has_scale[e]:
            yield Parameter(roles[e].error("sigma"), "sigma", (e,), POSITIVE)
        for j in selections:
            label = roles[e].error("correlation", roles[j])
            yield Parameter(label, "correlation", (e, j), CORRELATION)
    for j, e in combinations(outcomes, 2):
        label = roles[e].error("correlation", roles[j])
        yield Parameter(label, "regimes_correlation", (e, j), CORRELATION)

    for e in places_of(roles, Part.REGRESSOR):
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
    """Yield the free parameters of the errors' covariance, which have independent priors.

    ``effects`` says whether there are unit effects. `joint_model` takes these parameters' terms.
    They are each free sigma, the partial correlations of the errors and of the unit effects, and
    each "unit_share", which is the unit effect's share in the variance.
    """
    correlations = ["error_correlation", "unit_correlation"] if effects else ["error_correlation"]
    for e, role in enumerate(roles):
        is_settable = role.part is not Part.REGRESSOR  # a regressor's priors keep their defaults
        if has_scale[e]:
            field = "sigma_scale" if is_settable else None
            yield Parameter(role.error("sigma"), "sigma", (e,), POSITIVE, field)
        if effects:
            field = f"unit_share_{role.part.name.lower()}" if is_settable else None
            yield Parameter(("error", f"unit_share_{role.block}"), "unit_share", (e,), SHARE, field)
        for quantity in correlations:
            # The correlation with equation j is partial, given the equations before j. Only that
            # with a selection has a prior to set, and the others are uniform.
            for j in range(e):
                field = quantity if is_settable and roles[j].part is Part.SELECTION else None
                label = role.error(quantity, roles[j])
                yield Parameter(label, quantity, (e, j), CORRELATION, field)
