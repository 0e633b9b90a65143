"""The law that the user gives the errors, and the columns of its variance formula.

An outcome's own noise is the part of its error that selection's error does not explain.

A law is a distribution. One that is a mixture, as the t is, is normal with a random variance in
each row. A parameter's label is its (block, term) in the results.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Literal, NamedTuple, NotRequired, TypedDict

import numpy as np
import pandas as pd
from formulaic import SimpleFormula

from spsel._utils.exceptions import DataWarning, InputError, SpselWarning
from spsel._utils.messages import listing
from spsel.design import rank
from spsel.design.parameters import PHI
from spsel.design.roles import Label, Role
from spsel.families.error_laws import ERROR_LAWS, SKEWED_LAWS, ErrorLaw
from spsel.formulas import columns
from spsel.io.frames import check_finite

TAILS = tuple(ERROR_LAWS)
# A later tilde must be quoted, or follow an operator as Python's negation does in I(~took).
_RIGHT_SIDE = r"\s*~?(?=\s*\S)(`[^`]*`|[(,*/&|+-]\s*~|[^~`])+"
_FEWEST = 5  # the fewest rows that can tell a variance of their own


@dataclass(frozen=True, repr=False)
class Errors:
    """Errors that are heavy-tailed, skewed, unequal or serially correlated.

    The outcome's error is a multiple of the selection's, plus its own noise. ``tails``, ``skewed``
    and ``variance`` describe that noise, so selection stays a probit.

    A model without ``errors`` lets ``fit("bayes")`` choose among these by its checks. A model that
    has them is fitted as it is given, so ``Errors()`` keeps the errors normal, equal and
    independent.

    Parameters
    ----------
    tails : {"normal", "t"}
        With ``"t"``, the degrees of freedom are estimated, as ``df``.
    variance : str, optional
        Terms in the logarithm of the noise's variance, such as ``"~ log(size) + sector"``.
    serial : {None, "ar1"}
        With ``"ar1"``, both errors of a unit follow an AR(1) process with one coefficient, ``phi``.
    skewed : bool
        Whether the noise is skew-normal, or with t tails skew-t. Its parameter ``skew`` lies
        between -1 and 1. It is 0 for symmetric noise, and positive if the right tail is the longer.
    shrink : bool
        Whether the prior shrinks the slopes of ``variance`` towards 0, as it does for a formula
        that the fit chose. It moves small and uncertain slopes, and leaves large ones nearly alone.

    Examples
    --------
    >>> spsel.Errors(tails="t", variance="~ log(size)")
    Errors(tails='t', variance='~ log(size)')
    """

    tails: Literal["normal", "t"] = "normal"
    variance: str | None = None
    serial: Literal["ar1"] | None = None
    skewed: bool = field(default=False, kw_only=True)
    shrink: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        if self.tails not in TAILS:
            choices = " or ".join(map(repr, TAILS))
            raise InputError(f"tails must be {choices}, not {self.tails!r}.")
        if self.serial not in (None, "ar1"):
            raise InputError(f"serial must be None or 'ar1', not {self.serial!r}.")
        text = self.variance
        if text is not None and not (isinstance(text, str) and re.fullmatch(_RIGHT_SIDE, text)):
            raise InputError(
                f"variance must be the right side of a formula, such as '~ size', not {text!r}."
            )
        for name in ("skewed", "shrink"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise InputError(f"{name} must be True or False, not {getattr(self, name)!r}.")
        if self.shrink and text is None:
            raise InputError("shrink=True acts on the slopes of variance=. Give that formula too.")

    @property
    def law(self) -> ErrorLaw:
        """The law of the own noise that ``tails`` and ``skewed`` name."""
        return (SKEWED_LAWS if self.skewed else ERROR_LAWS)[self.tails]

    @property
    def terms(self) -> str:
        """The right side of ``variance``."""
        return (self.variance or "").strip().removeprefix("~").strip()

    @property
    def is_unequal(self) -> bool:
        """Whether the own noise is other than normal with one variance."""
        return self.law.is_mixture or self.law.is_skewed or bool(self.variance)

    def with_heavy_tails(self) -> "Errors":
        """Return these errors with t tails, unless their tails are heavy already."""
        return self if self.law.is_mixture else replace(self, tails="t")

    def with_terms(self, terms: Sequence[str]) -> "Errors":
        """Return these errors with further terms in ``variance``."""
        return replace(self, variance="~ " + " + ".join(filter(None, [self.terms, *terms])))

    def labels(self, outcomes: Sequence[Role], variance: "VarianceTerms | None") -> list[Label]:
        """Return the labels of the parameters that these errors add to a model.

        They are those of the law, phi, and the variance formula. ``outcomes`` are the outcome
        equations' roles, each of which gets its own intercept in that formula.
        """
        labels: list[Label] = list(self.law.supports)
        if self.serial:
            labels.append(PHI.label)
        if variance is not None:
            intercepts = ["Intercept" + role.suffix for role in outcomes]
            labels += [("variance", term) for term in (*intercepts, *variance.names)]
        return labels

    def __repr__(self) -> str:
        options = ((option, getattr(self, option.name)) for option in fields(self))
        changed = (
            f"{option.name}={value!r}" for option, value in options if value != option.default
        )
        return f"Errors({', '.join(changed)})"


class Addition(TypedDict):
    """Something that a fit added to the law of the errors, as JSON values."""

    check: str  # the one that failed, which also says what was added
    p_value: float  # under the law that lacked it
    term: NotRequired[str]  # of the variance formula


class VarianceTerms(NamedTuple):
    """The regressors in the logarithm of the own noise's variance."""

    names: tuple[str, ...]
    columns: np.ndarray  # (rows, terms), without the intercept


def variance_terms(
    terms: SimpleFormula,
    frame: pd.DataFrame,
    seen: np.ndarray,
    labels: pd.Index,
    alerts: list[SpselWarning],
) -> VarianceTerms:
    """Check the terms of the variance formula, and return their columns.

    ``seen`` marks the rows that have an outcome, and ``labels`` names the rows in messages. In the
    other rows a value that is unknown, or far from those seen, is replaced by the mean of those
    seen. Far values also add a warning to ``alerts``. A value is far if it lies beyond the seen
    range by more than half of that range.
    """
    spec, matrix, _ = columns.learn(terms, frame, seen)
    names = list(spec.column_names)
    if names[0] != "Intercept" or not names[1:]:
        raise InputError(
            "The variance formula needs its intercept and at least one term, as in '~ x'. For "
            "equal variances, leave it out."
        )

    check_finite(matrix[seen], names, labels[seen])
    rank.check_rank(matrix[seen], names, "In the variance formula")
    rare = [
        name for name, values in zip(names[1:], matrix[seen].T[1:], strict=True) if is_rare(values)
    ]
    if rare:
        raise InputError(
            f"In the variance formula, {listing(rare)} would give under {_FEWEST} rows a variance "
            "of their own. Merge the category with another, or leave it out."
        )

    low = matrix[seen].min(0)
    high = matrix[seen].max(0)
    far = np.abs(matrix - (low + high) / 2) > high - low + 1e-9
    if far.any():
        message = (
            f"In {far.any(1).sum():,} unselected rows, the variance formula's "
            f"{listing(np.array(names)[far.any(0)])} is far from its values among the selected. It "
            "is taken as unknown there, or else sigma would rest on it."
        )
        alerts.append(DataWarning(message))
    filled = np.where(np.isfinite(matrix) & ~far, matrix, matrix[seen].mean(0))
    return VarianceTerms(tuple(names[1:]), filled[:, 1:])


def is_rare(column: np.ndarray) -> bool:
    """Return whether fewer than `_FEWEST` rows differ from the column's median."""
    return bool((column != np.median(column)).sum() < _FEWEST)
