"""What a result needs to know of its data: counts and names, and no observation."""

import hashlib
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from spsel.design.design import Design
from spsel.design.parameters import DF, PHI, Parameter, reported
from spsel.design.roles import ROLES, Kind, Label
from spsel.observations import Thresholds


@dataclass(frozen=True)
class EquationFacts:
    formula: str
    names: list[str]
    means: list[str]  # those of the names that are Mundlak terms
    radius: float  # rho lies within ±1 / radius
    lag: bool  # whether the left side is lagged, and not only the error
    binary: bool  # whether only its sign is seen


@dataclass(frozen=True)
class Facts:
    """The description of a design that is saved with its results."""

    kind: Kind
    indicator: str
    n_rows: int
    n_selected: int
    n_observed: int
    n_units: int
    n_periods: int
    equations: dict[str, EquationFacts]  # by block
    fingerprint: list[float]

    @cached_property
    def parameters(self) -> dict[Label, Parameter]:
        """All that such a model can have, beyond its coefficients."""
        has_scale, radii = zip(
            *((not e.binary, e.radius) for e in self.equations.values()), strict=True
        )
        found = *reported(ROLES[self.kind], has_scale, radii), DF, PHI
        return {each.label: each for each in found}

    def has_rows_of(self, other: "Facts") -> bool:
        """Whether the states, outcomes, units and periods are the same, row by row."""
        return self.n_rows == other.n_rows and agree(self.fingerprint[:4], other.fingerprint[:4])


def agree(first: Sequence[float], second: Sequence[float]) -> bool:
    """Whether two fingerprints differ by no more than rounding."""
    return len(first) == len(second) and np.allclose(first, second, rtol=0, atol=1e-10)


def ordered_index(keys: Sequence[tuple], names: Sequence[Hashable]) -> pd.MultiIndex:
    """An index with its levels in order of appearance, which ``unstack`` then keeps."""
    parts = [pd.Index([key[j] for key in keys]).factorize() for j in range(len(names))]
    return pd.MultiIndex([part[1] for part in parts], [part[0] for part in parts], names=names)


def describe(design: Design) -> Facts:
    return Facts(
        kind=design.system.kind,
        indicator=design.system.indicator,
        n_rows=design.index.n_rows,
        n_selected=int(design.system.selected.sum()),
        n_observed=int(design.system.observed.sum()),
        n_units=design.index.n_units,
        n_periods=design.index.n_periods,
        equations={
            e.name: EquationFacts(
                e.formula,
                list(e.names),
                list(e.names[e.columns.shape[1] :][: e.means.shape[1]]),
                float(e.radius),
                lag=e.lag,
                binary=isinstance(e.observation, Thresholds),
            )
            for e in design.system.equations
        },
        fingerprint=_fingerprint(design),
    )


def _fingerprint(design: Design) -> list[float]:
    """One number for each column and network, which almost any change to them would move.

    A hash would do on one machine, but the last digit of a logarithm differs between them.
    """
    stream = hashlib.shake_128(b"spsel").digest(4 * design.index.n_rows)
    left, right = np.frombuffer(stream, "<u2").reshape(2, -1) / 65535 - 0.5
    columns = [
        design.system.selected,
        design.system.response,
        design.index.unit,
        design.index.period,
    ]
    for equation in design.system.equations:
        columns += list((equation.spread if equation.lag else equation.local).T)
        if equation.weights is not None:
            columns.append(equation.weights @ right)
    if design.sampling.is_weighted:
        columns.append(design.sampling.weights)
    matrix = np.column_stack(columns).astype(float)
    size = np.linalg.norm(matrix, axis=0)
    return (left @ matrix / np.where(size > 0, size, 1) + np.log1p(size)).tolist()
