"""Which moments identify the outcome's rho: the values of ``rho_from``.

rho shows in the products of neighbours' residuals. It also shows in the outcome's *mean*, where
regressors *spread*, that is, are multiplied by (I - rho W)⁻¹. The mean's least-squares equation in
rho may be unused, may estimate a separate ``rho`` of the mean, or may be added to the equation of
``rho_errors``, the errors' rho.
"""

from typing import NamedTuple

from spsel._utils.exceptions import InputError
from spsel.design import fixing
from spsel.design.design import Design

# Rows for the average unit. With fewer, most units are seen once, as in a cross-section, and the
# few others say next to nothing of how far unit effects spread.
_FEWEST_PERIODS = 1.5


class RhoSource(NamedTuple):
    """A choice of the moments that identify the outcome's rho.

    The products of neighbours' residuals always count, at least for the errors' own rho.
    """

    name: str  # as the summary gives it
    within_units: bool  # whether neighbours' products in other periods take out the unit effects
    mean_serves: str | None = None  # the parameter whose equation holds the mean's slope in rho


WITHIN = RhoSource("residuals", within_units=True)
POOLED = RhoSource("residuals", within_units=False)
MEAN = RhoSource("mean", within_units=False, mean_serves="rho")  # Ding and Egger's
BOTH = RhoSource("mean and residuals", within_units=True, mean_serves="rho_errors")


def choose_source(design: Design, asked: str) -> RhoSource:
    """Return the source of rho that ``rho_from`` asks for, or refuse one that the design rules out.

    Under a lag every regressor spreads, so by default the mean then counts beside the residuals.

    "auto" uses the residuals, net of unit effects if units have enough periods. "residuals" uses
    them without that, and "mean" gives the mean its own rho.
    """
    # Least squares has no say under instruments, or with a correction that the residuals help set.
    is_tied = fixing.held(design, "correlation") or design.groups is not None
    mean_may_count = not (design.system.endogenous or is_tied)
    default = BOTH if mean_may_count and design.system.last.lag else WITHIN
    is_panel = design.index.n_rows >= _FEWEST_PERIODS * design.index.n_units

    sources = {"auto": default._replace(within_units=is_panel)}
    if mean_may_count:
        sources["mean"] = MEAN
    sources["residuals"] = POOLED
    if not (isinstance(asked, str) and asked in sources):
        why = "" if mean_may_count else " with endogenous=, groups= or a fixed correlation"
        raise InputError(f"rho_from must be one of {tuple(sources)}{why}; got {asked!r}.")
    return sources[asked]
