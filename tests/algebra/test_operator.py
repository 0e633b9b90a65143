"""The network operator, its colouring and its probes against dense algebra."""

import functools
import itertools

import dense
import jax
import networks
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import spsel
from spsel.algebra import colouring, greedy, logdet
from spsel.algebra.colouring import build_schedule
from spsel.algebra.krylov import Krylov
from spsel.algebra.layout import build_layout, build_operator
from spsel.algebra.probes import choose_probes, probe_error
from spsel.weights.groups import some_links

pytestmark = pytest.mark.usefixtures("x64")

NETWORKS = {
    "nearest": lambda: networks.nearest(120),
    "groups": networks.groups,
    "hubs": lambda: networks.hubs(1050),
    "large": lambda: networks.nearest(1050),
    "linked": lambda: networks.linked(270, 100),
    "equal": networks.equal_groups,
}
LAYERS = 2


@functools.cache
def built(name):
    matrix = NETWORKS[name]()
    return matrix.toarray(), *build_operator(matrix, LAYERS)


def test_the_networks_reach_every_format():
    nearest, groups, hubs, large, linked, equal = (built(name)[1] for name in NETWORKS)
    assert nearest.rows is not None and nearest.blocks is not None
    assert len(groups.blocks.value) > 1
    assert hubs.blocks is None and hubs.rows.spill_row.size and len(hubs.schedule.tiers) > 1
    assert hubs.schedule.pieces is not None and large.schedule.pieces is None
    assert len(linked.columns) > 1
    assert large.blocks is None and type(equal).__name__ == "GroupFilter"


@pytest.mark.parametrize("name", NETWORKS)
def test_products(name):
    w, operator, _ = built(name)
    x = np.random.default_rng(0).standard_normal((len(w) * LAYERS, 3))
    both = jax.jit(lambda operator, x: (operator.lag(x), operator.lag(x, transpose=True)))
    for product, matrix in zip(both(operator, x), (w, w.T), strict=True):
        expected = sparse.kron(sparse.csr_array(matrix), np.eye(LAYERS)) @ x
        np.testing.assert_allclose(product, expected, atol=1e-13)


@jax.jit
def solve_and_derivatives(operator, rho, x):
    def solve(rho):
        return operator.solve(rho, x)

    return solve(rho), jax.jacfwd(solve)(rho), jax.hessian(lambda rho: x[::-1] @ solve(rho))(rho)


@pytest.mark.parametrize("name", ["groups", "hubs", "equal"])
@pytest.mark.parametrize("rho", [-0.95, 0.0, 0.5, 0.95, 0.999])
def test_solves_and_their_derivatives(name, rho):
    w, operator, _ = built(name)
    x, r = np.random.default_rng(0).standard_normal((len(w), LAYERS)), dense.inverse(w, rho)
    slope = r @ (w @ (r @ x))
    expected = r @ x, slope, 2 * x.ravel()[::-1] @ (r @ (w @ slope)).ravel()
    for value, exact in zip(solve_and_derivatives(operator, rho, x.ravel()), expected, strict=True):
        np.testing.assert_allclose(value.ravel(), exact.ravel(), atol=1e-7 * np.abs(exact).max())


def test_one_basis_serves_every_rho_for_which_it_has_room():
    w, operator, _ = built("hubs")
    x = np.random.default_rng(0).standard_normal((len(w), LAYERS))
    basis = Krylov(operator, x, 64)
    for rho in (0.5, -0.8, 0.0, 0.9):
        solved = np.linalg.solve(system := np.eye(len(w)) - rho * w, x)
        value, slope = basis.solve(rho, 1e-10, slope=True)
        assert np.linalg.norm(system @ value - x) <= 1e-10 * np.linalg.norm(x)
        np.testing.assert_allclose(slope, np.linalg.solve(system, w @ solved), atol=1e-6)
    assert Krylov(operator, x, 20).solve(0.9, 1e-10) is None
    np.testing.assert_allclose(Krylov(operator, 0 * x + 1, 20).solve(0.75, 1e-10)[0], 4)
    assert not np.any(Krylov(operator, 0 * x, 20).solve(0.75, 1e-10)[0])


def test_the_iterative_solve_copes_with_zeros_and_owns_up_to_failure():
    w, operator, _ = built("hubs")
    ones = np.ones(len(w) * LAYERS)
    assert not np.any(solve_and_derivatives(operator, 0.5, 0 * ones)[0])
    np.testing.assert_allclose(solve_and_derivatives(operator, 0.75, ones)[0], 4, rtol=1e-9)
    assert np.isnan(solve_and_derivatives(operator, np.nan, ones)[0]).all()


@jax.jit
def log_det_and_derivatives(coefficients, rho):
    function = functools.partial(logdet.evaluate, coefficients)
    return function(rho), jax.grad(function)(rho), jax.hessian(function)(rho)


@pytest.mark.parametrize("name", NETWORKS)
def test_log_determinant_and_its_derivatives(name):
    w, operator, error = built(name)
    assert error < 1e-6
    for rho in (-0.95, 0.3, 0.95):
        r_w = dense.inverse(w, rho) @ w
        exact = np.linalg.slogdet(np.eye(len(w)) - rho * w)[1], -np.trace(r_w), -(r_w * r_w.T).sum()
        value, *derivatives = log_det_and_derivatives(operator.chebyshev, rho)
        assert value == pytest.approx(LAYERS * exact[0], abs=max(10 * error, 1e-9))
        # Where a curvature of several units cancels to nearly 0, the series' error does not.
        floor = 2e-5 if (name, rho) == ("linked", -0.95) else 0
        np.testing.assert_allclose(derivatives, LAYERS * np.array(exact[1:]), rtol=1e-5, atol=floor)


def test_log_determinant_by_traces_is_within_its_stated_error():
    matrix, rhos = networks.hubs(1050), np.array([-0.9, 0.5, 0.9, 0.95])
    values, error = logdet.by_traces(matrix, rhos)
    exact = [np.linalg.slogdet(np.eye(1050) - rho * matrix.toarray())[1] for rho in rhos]
    assert 0 < error < 0.5
    np.testing.assert_allclose(values, exact, rtol=0, atol=4 * error)


def assert_valid_schedule(w, schedule):
    """No step draws two dependent sites, and the tables hold the whole precision matrix.

    Splitting a hub's row adds to that matrix the covariance of the noise that it adds to the score.
    """
    schedule, sites = jax.device_get(schedule), len(w)
    assert len(set(schedule.slot)) == sites
    np.testing.assert_array_equal(schedule.site[schedule.slot], np.arange(sites))
    widths = [tier.neighbour.shape[2] for tier in schedule.tiers for _ in tier.neighbour]
    step = np.repeat(np.arange(len(widths)), widths)[schedule.slot]
    a = np.eye(sites) - 0.37 * w
    precision = a.T @ a
    if (pieces := schedule.pieces) is not None:
        noise = 0.37 * np.asarray(jax.jit(lambda p: p.pull(p.widen(np.eye(len(p.share)))))(pieces))
        precision += noise @ noise.T
        precision[np.abs(precision) < 1e-15] = 0
    assert not precision[np.equal.outer(step, step) & ~np.eye(sites, dtype=bool)].any()

    rebuilt, used = np.diag(1 + 0.37**2 * schedule.diagonal), 0
    for neighbour, linear, quadratic, *_ in schedule.tiers:
        steps, _, width = neighbour.shape
        own = used + np.arange(steps * width).reshape(steps, 1, width)
        np.add.at(rebuilt, (own, neighbour), 0.37**2 * quadratic - 0.37 * linear)
        used += steps * width
    np.testing.assert_allclose(rebuilt[np.ix_(schedule.slot, schedule.slot)], precision, atol=1e-12)


@pytest.mark.parametrize("name", list(NETWORKS)[:-2])
def test_the_colouring_is_valid(name):
    w, operator, _ = built(name)
    assert_valid_schedule(w, operator.schedule)


def test_sites_that_choose_their_colours_at_once_are_kept_apart(monkeypatch):
    monkeypatch.setattr(greedy, "_ONE_BY_ONE", 10)
    monkeypatch.setattr(greedy, "_STRETCH", 0.5)
    monkeypatch.setattr(colouring, "_WIDEST", {"cpu": 4})
    monkeypatch.setattr(colouring, "_REGION", 30)
    matrix = NETWORKS["nearest"]()
    assert_valid_schedule(matrix.toarray(), build_schedule(matrix))


def test_a_hub_takes_few_steps_and_few_entries():
    schedule = built("hubs")[1].schedule
    assert np.diff(NETWORKS["hubs"]().indptr).max() > 200
    assert sum(len(tier.neighbour) for tier in schedule.tiers) < 100
    assert sum(tier.neighbour.size for tier in schedule.tiers) < 60 * 1050


@pytest.mark.parametrize("unequal", [False, True])
def test_auxiliary_normals_cancel_all_that_ties_a_group_together(unequal):
    w, operator, _ = built("equal")
    separate, sites = jax.jit(type(operator).separate), len(w)
    for rho, spread in itertools.product([-0.99, -0.4, 0, 0.6, 0.999], [0, 1e-12, 1e-7, 1]):
        sd = 1.3 * np.random.default_rng(0).lognormal(0, spread, (sites if unequal else 1, 1))
        given = np.full((1, sites), rho), np.tile(sd, sites), np.eye(sites)
        diagonal, noise = jax.device_get(separate(operator, *given))
        a = (np.eye(sites) - rho * w) / sd
        np.testing.assert_allclose(np.diag(diagonal[:, 0]) - noise @ noise.T, a.T @ a, atol=1e-7)
        # No smaller multiple of the rows' precisions would do.
        top = np.linalg.eigvalsh((a * sd.T).T @ (a * sd.T))[-1]
        assert (diagonal * sd**2).max() == pytest.approx(top)


@given(st.integers(2, 40), st.floats(0, 0.6), st.integers(0, 999))
def test_the_colouring_of_any_directed_graph_is_valid(sites, density, seed):
    rng = np.random.default_rng(seed)
    links = rng.random((sites, sites)) * (rng.random((sites, sites)) < density)
    np.fill_diagonal(links, 0)
    w = dense.row_normalised(links)
    with jax.enable_x64(True):
        assert_valid_schedule(w, build_schedule(sparse.csr_array(w)))


def probed_diagonal(name, rho):
    matrix = NETWORKS[name]()
    layout = build_layout([matrix, matrix], np.arange(matrix.shape[0]))
    probes, r = choose_probes(layout, rho), dense.inverse(layout.matrices[0].toarray(), rho)
    ratio = ((r @ np.asarray(probes.signs)) ** 2).sum(1) / (r**2).sum(1)
    return probes, np.sqrt(np.mean((ratio - 1) ** 2)), probe_error(layout, probes, rho)


@pytest.mark.parametrize("name", ["nearest", "groups"])
def test_probes_are_exact_on_small_components(name):
    probes, error, stated = probed_diagonal(name, 0.95)
    assert probes.exact and stated == 0
    assert error < 1e-13


@pytest.mark.parametrize("name", ["hubs", "large"])
@pytest.mark.parametrize("rho", [0.5, 0.75, 0.95])
def test_probe_error_is_small_and_known(name, rho):
    probes, error, stated = probed_diagonal(name, rho)
    assert not probes.exact
    assert error < 0.02
    assert error / 3 < stated < 3 * error


def test_six_probes_are_exact_for_equal_groups():
    matrix = networks.equal_groups()
    layout = build_layout([matrix, matrix / 2], np.arange(matrix.shape[0]))
    probes = choose_probes(layout, 0.9, some_links=True)
    assert probes.exact and probes.signs.shape[1] == 6
    w, signs = layout.matrices[0].toarray(), np.asarray(probes.signs)
    left, right = dense.inverse(w, 0.9), dense.inverse(w / 2, -0.7)
    some = some_links(layout.matrices[1], 5).toarray()
    assert 0 < (some > 0).sum() < 6 * len(w) and (some[some > 0] == w[some > 0] / 2).all()
    served = some + np.eye(len(w)) > 0
    found = (left @ signs) @ (right @ signs).T
    np.testing.assert_allclose(found[served], (left @ right.T)[served], atol=1e-12)


def test_a_network_that_is_too_dense_is_refused_with_its_size(monkeypatch):
    monkeypatch.setattr(colouring, "MAX_PRECISION_ENTRIES", 50_000)
    units = 12_000
    star = pd.DataFrame({"focal": 0, "neighbor": np.arange(1, units)})
    w = spsel.Weights.from_edges(star, symmetrize=True)
    x, noise = np.random.default_rng(0).standard_normal((2, units))
    model = spsel.SpatialProbit("s ~ x", pd.DataFrame({"x": x, "s": x > noise}), w=w)
    with pytest.raises(spsel.InputError, match=r"too dense.*11,999 for one unit.* GB.*strongest"):
        model.fit()
