"""Matrices with a row for each equation, as nested sequences of arrays.

Written out entry by entry, their algebra fuses into one loop over units, strata or grid points.
"""

from collections.abc import Iterable, Sequence
from functools import reduce
from operator import add, mul

import jax.numpy as jnp
from jax import Array

_COFACTORS = 3  # rows, up to which they are the shortest way

Vector = Sequence[Array]
Matrix = Sequence[Vector]  # a lower triangle leaves out its zeros


def total(terms: Iterable[Array]) -> Array:
    found = list(terms)
    return reduce(add, found) if found else jnp.zeros(())


def dot(left: Vector, right: Vector) -> Array:
    return total(a * b for a, b in zip(left, right, strict=False))


def times(matrix: Matrix, vector: Vector) -> list[Array]:
    return [dot(row, vector) for row in matrix]


def gram(triangle: Matrix) -> Matrix:
    return [times(triangle, row) for row in triangle]


def plus(left: Matrix, factor: Array | float, right: Matrix) -> Matrix:
    """``left + factor * right``."""
    rows = zip(left, right, strict=True)
    return [[a + factor * b for a, b in zip(*pair, strict=True)] for pair in rows]


def _cofactor(matrix: Matrix, i: int, j: int) -> Array:
    minor = [[*row[:j], *row[j + 1 :]] for row in (*matrix[:i], *matrix[i + 1 :])]
    value = determinant(minor) if minor else jnp.ones(())
    return -value if (i + j) % 2 else value


def determinant(matrix: Matrix) -> Array:
    """Beyond three rows, of a positive definite matrix."""
    if len(matrix) > _COFACTORS:
        return reduce(mul, (row[-1] ** 2 for row in cholesky(matrix)))
    return total(entry * _cofactor(matrix, 0, j) for j, entry in enumerate(matrix[0]))


def inverse(matrix: Matrix) -> Matrix:
    """Of a positive definite matrix."""
    if len(matrix) > _COFACTORS:
        root, size = cholesky(matrix), len(matrix)
        return gram([forward(root, list(jnp.eye(size)[j])) for j in range(size)])
    scale, places = 1 / determinant(matrix), range(len(matrix))
    return [[scale * _cofactor(matrix, min(i, j), max(i, j)) for j in places] for i in places]


def cholesky(matrix: Matrix) -> Matrix:
    rows: list[list[Array]] = []
    for i, given in enumerate(matrix):
        row: list[Array] = []
        for j in range(i):
            row.append((given[j] - dot(row, rows[j])) / rows[j][j])
        rows.append([*row, jnp.sqrt(given[i] - dot(row, row))])
    return rows


def forward(root: Matrix, values: Vector) -> list[Array]:
    """Solves with a lower triangle."""
    found: list[Array] = []
    for row, value in zip(root, values, strict=True):
        found.append((value - dot(row, found)) / row[-1])
    return found


def given_others(cov: Matrix, values: Vector, own: int) -> tuple[Array, Array]:
    """One of several centred normal variables less its mean given the others, and its variance."""
    precision = inverse(cov)[own]
    return dot([entry / precision[own] for entry in precision], values), 1 / precision[own]
