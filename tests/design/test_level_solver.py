"""Systems in crossed effects, against dense algebra, by elimination and by iteration."""

import numpy as np
import pytest
from scipy import sparse

from spsel.design import level_solver
from spsel.design.effects import Projector
from spsel.design.level_solver import LevelSolver

WORKERS, YEARS, FIRMS = 500, 4, 120


def dummies(*codes):
    return sparse.hstack([sparse.eye_array(c.max() + 1).tocsr()[c] for c in codes], format="csr")


def careers(seed, markets):
    """Workers who move among the firms of their own market, and a few who never move."""
    rng = np.random.default_rng(seed)
    worker, year = np.divmod(np.arange(WORKERS * YEARS), YEARS)
    firm = rng.integers(FIRMS // markets, size=len(worker)) * markets + worker % markets
    return worker, np.where(worker < 10, FIRMS + worker, firm), year


DESIGNS = {
    "two ways": lambda worker, firm, year: (worker, firm),
    "with years": lambda worker, firm, year: (worker, firm, year),
    "with industries, which hold whole firms": lambda worker, firm, year: (worker, firm, firm % 9),
    "a chain": lambda worker, firm, year: (worker, worker + year % 2),
    "one way": lambda worker, firm, year: (worker,),
}


@pytest.fixture(params=[0, 1500], ids=["iterated", "factorised"])
def core(request, monkeypatch):
    monkeypatch.setattr(level_solver, "_DENSE", request.param)
    monkeypatch.setattr(level_solver, "_SMALL", 20)


@pytest.mark.usefixtures("core")
@pytest.mark.parametrize("markets", [1, 3])
@pytest.mark.parametrize("name", DESIGNS)
def test_residuals_and_rank_are_those_of_dense_least_squares(name, markets):
    matrix = dummies(*DESIGNS[name](*careers(0, markets)))
    rng = np.random.default_rng(1)
    seen = rng.random(matrix.shape[0]) < 0.9
    x = rng.normal(size=(len(seen), 2))
    dense = matrix[seen].toarray()
    sizes, axes = np.linalg.eigh(dense.T @ dense)
    kept = sizes > 1e-9
    basis = dense @ axes[:, kept] / np.sqrt(sizes[kept])

    projector = Projector(matrix, seen)
    assert projector.solve.rank == kept.sum()
    expected = x[seen] - basis @ (basis.T @ x[seen])
    np.testing.assert_allclose(projector.residuals(x)[seen], expected, atol=1e-6)


@pytest.mark.usefixtures("core")
def test_a_missing_value_spoils_only_its_own_column():
    matrix = dummies(*careers(0, 1))
    x = np.ones((matrix.shape[0], 2))
    x[-1, 0] = np.nan
    residuals = Projector(matrix, np.ones(len(x))).residuals(x)
    assert np.isnan(residuals[-1, 0]) and np.abs(residuals[:, 1]).max() < 1e-6


@pytest.mark.usefixtures("core")
def test_one_equations_levels_may_enter_anothers():
    worker, firm, _ = careers(2, 1)
    first, second = dummies(firm), dummies(worker, firm)
    rng = np.random.default_rng(3)
    across = (second.T * rng.normal(size=len(firm))) @ first
    matrix = sparse.block_array([[first.T @ first, None], [across, second.T @ second]]).tocsr()
    for system in matrix, matrix.T.tocsr():
        right_side = system @ rng.normal(size=system.shape[0])
        np.testing.assert_allclose(system @ LevelSolver(system)(right_side), right_side, atol=1e-6)


@pytest.mark.usefixtures("core")
def test_a_contrast_across_markets_has_no_finite_variance():
    matrix = dummies(*careers(4, 3)[:2])
    contrasts = np.zeros((matrix.shape[1], 2))
    contrasts[WORKERS] = 1
    contrasts[[WORKERS + 3, WORKERS + 1], [0, 1]] = -1
    information = (matrix.T @ matrix).tocsr()
    within, across = (contrasts * LevelSolver(information)(contrasts)).sum(axis=0)
    inverse = np.linalg.pinv(information.toarray(), 1e-10, hermitian=True)
    assert within == pytest.approx(contrasts[:, 0] @ inverse @ contrasts[:, 0], rel=1e-6)
    assert across > 1e6
