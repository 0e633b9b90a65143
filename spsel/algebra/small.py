"""Linear algebra for small matrices, which have a row for each equation of a model.

A matrix is a nested sequence whose entries are arrays, so it stands for many matrices at once.
Written out entry by entry, their algebra compiles to one loop over all those matrices.
"""

from collections.abc import Iterable, Sequence
from functools import reduce
from operator import add, mul

import jax.numpy as jnp
from jax import Array

_COFACTORS = 3  # up to this many rows, cofactors are the shortest way to a determinant or inverse

Vector = Sequence[Array]
Matrix = Sequence[Vector]  # a lower triangle leaves out its zeros


def total(terms: Iterable[Array]) -> Array:
    """Return the sum of the terms, which is an array of 0 if there are none."""
    listed = list(terms)
    return reduce(add, listed) if listed else jnp.zeros(())


def dot(left: Vector, right: Vector) -> Array:
    """Return the inner product. The shorter vector counts as padded with zeros."""
    return total(a * b for a, b in zip(left, right, strict=False))


def times(matrix: Matrix, vector: Vector) -> list[Array]:
    """Return the product of a matrix and a vector."""
    return [dot(row, vector) for row in matrix]


def gram(triangle: Matrix) -> Matrix:
    """Return L L' for a lower triangle L, or for any rows that leave out their last zeros."""
    return [times(triangle, row) for row in triangle]


def plus(left: Matrix, factor: Array | float, right: Matrix) -> Matrix:
    """Return ``left + factor * right``."""
    return [
        [a + factor * b for a, b in zip(left_row, right_row, strict=True)]
        for left_row, right_row in zip(left, right, strict=True)
    ]


def _cofactor(matrix: Matrix, i: int, j: int) -> Array:
    """Return the signed determinant of the matrix without row i and column j."""
    other_rows = (*matrix[:i], *matrix[i + 1 :])
    minor = [[*row[:j], *row[j + 1 :]] for row in other_rows]
    value = determinant(minor) if minor else jnp.ones(())
    return -value if (i + j) % 2 else value


def determinant(matrix: Matrix) -> Array:
    """Return the determinant. A matrix of more than three rows must be positive definite."""
    if len(matrix) > _COFACTORS:
        return reduce(mul, (row[-1] ** 2 for row in cholesky(matrix)))
    return total(entry * _cofactor(matrix, 0, j) for j, entry in enumerate(matrix[0]))


def inverse(matrix: Matrix) -> Matrix:
    """Return the inverse of a symmetric, positive definite matrix."""
    if len(matrix) > _COFACTORS:
        root = cholesky(matrix)
        size = len(matrix)
        return gram([forward(root, list(jnp.eye(size)[j])) for j in range(size)])
    scale = 1 / determinant(matrix)
    places = range(len(matrix))
    return [[scale * _cofactor(matrix, min(i, j), max(i, j)) for j in places] for i in places]


def cholesky(matrix: Matrix) -> Matrix:
    """Return the lower Cholesky factor of a positive definite matrix."""
    root: list[list[Array]] = []
    for i, entries in enumerate(matrix):
        row: list[Array] = []
        for j in range(i):
            row.append((entries[j] - dot(row, root[j])) / root[j][j])
        root.append([*row, jnp.sqrt(entries[i] - dot(row, row))])
    return root


def forward(root: Matrix, values: Vector) -> list[Array]:
    """Solve ``root @ x = values`` for a lower triangle, by forward substitution."""
    solution: list[Array] = []
    for row, value in zip(root, values, strict=True):
        solution.append((value - dot(row, solution)) / row[-1])
    return solution


def given_others(cov: Matrix, values: Vector, place: int) -> tuple[Array, Array]:
    """Condition one of several centred normal variables, the one at ``place``, on the others.

    Returns its value less its conditional mean, and its conditional variance.
    """
    precision_row = inverse(cov)[place]
    residual = dot([entry / precision_row[place] for entry in precision_row], values)
    return residual, 1 / precision_row[place]
