"""The truncated normal draw and the latent sweep."""

import dense
import jax
import networks
import numpy as np
import pytest
from scipy import special, stats

from spsel._utils import devices
from spsel.algebra.colouring import build_schedule
from spsel.algebra.filters import dense as dense_filters
from spsel.algebra.layout import build_operator
from spsel.bayes.samplers.sweep import sweep
from spsel.families import Binary, Exact
from spsel.families.normal.draws import positive_normal
from spsel.families.normal.tails import upper_quantile, upper_tail

pytestmark = pytest.mark.usefixtures("x64")

LEVELS = np.array([2.0**-54, 1e-9, 1e-3, 0.2, 0.5, 0.8, 0.999])
SWEEPS = jax.jit(
    lambda *given: jax.vmap(
        lambda *own: sweep(*own, given[-1])[0], (0, None, 0, None, None, None, 0, None)
    )(*given[:-1]),
    static_argnums=8,
)


@pytest.mark.parametrize("mean", [40, 8, 1, 0, -1, -8, -29.9, -30.1, -38, -40, -200])
def test_the_draw_inverts_the_survival_function(mean):
    drawn = np.asarray(jax.jit(positive_normal)(np.full(len(LEVELS), float(mean)), LEVELS))
    assert (drawn > 0).all()
    log_survival = special.log_ndtr(mean - drawn) - special.log_ndtr(mean)
    np.testing.assert_allclose(log_survival, np.log(LEVELS), rtol=1e-9 if mean > -30 else 1e-4)


def test_the_normal_tail_and_its_inverse_are_scipys():
    x = np.linspace(-8, 37, 9001)
    tail = special.ndtr(-x)
    np.testing.assert_allclose(jax.jit(upper_tail)(x), tail, rtol=1e-12)
    np.testing.assert_allclose(jax.jit(upper_quantile)(tail), -special.ndtri(tail), 0, 1e-13)


def test_the_draw_is_finite_and_positive_at_the_extremes():
    mean, level = np.meshgrid([-1e12, -1e3, -40, -30, 0, 9, 40, 1e12], [2.0**-54, 1 - 2.0**-53])
    drawn = jax.jit(positive_normal)(mean, level)
    assert np.isfinite(drawn).all() and (drawn > 0).all()


def swept(operator, start, rho, target, sd, sign, free, relaxed):
    """One sweep of each row of ``start``."""
    keys = jax.random.split(jax.random.key(0), len(start))
    seen = Exact(start, np.zeros(start.shape, bool))
    if sign is not None:
        seen = Binary(1.0 * (sign > 0), None)
    return np.asarray(SWEEPS(keys, operator, start, rho, target, sd, seen, free, relaxed))


@pytest.mark.parametrize(
    ("network", "truncated", "relaxed", "unequal"),
    [
        (lambda: networks.nearest(40), True, False, False),
        (lambda: networks.hubs(200), True, True, False),
        (networks.groups, False, False, False),
        (networks.groups, False, True, False),
        (lambda: networks.hubs(200), True, True, True),
        (networks.equal_groups, True, True, False),
        (networks.equal_groups, False, True, True),
        (lambda: networks.linked(130, 20), True, True, False),
        (lambda: networks.linked(130, 20), False, False, True),
    ],
    ids=[
        "nearest",
        "hubs, relaxed",
        "groups, untruncated",
        "groups, untruncated, relaxed",
        "hubs, unequal",
        "equal groups, relaxed",
        "equal groups, untruncated, unequal",
        "all linked, relaxed",
        "all linked, untruncated, unequal",
    ],
)
@pytest.mark.parametrize("rho", [0.85, -0.85])
@pytest.mark.slow
def test_the_sweep_leaves_the_model_invariant(network, truncated, relaxed, unequal, rho):
    """An exact draw, swept given its own signs, is again an exact draw: white innovations."""
    matrix, rng, draws, sd = network(), np.random.default_rng(0), 4000, 1.3
    w = np.kron(matrix.toarray(), np.eye(2))
    target = rng.standard_normal(len(w))
    sd = rng.lognormal(size=len(w)) if unequal else sd
    start = (target + sd * rng.standard_normal((draws, len(w)))) @ dense.inverse(w, rho).T
    sign, free = (np.sign(start), None) if truncated else (None, rng.random(len(w)) < 0.7)
    end = swept(build_operator(matrix, 2)[0], start, rho, target, sd, sign, free, relaxed)

    moved = np.broadcast_to(True if truncated else free, end.shape)
    np.testing.assert_array_equal(end != start, moved)
    assert not truncated or (np.sign(end) == sign).all()
    white = (end - rho * end @ w.T - target) / sd
    means = white.mean(0) * np.sqrt(draws)
    products = (white.T @ white / draws - np.eye(len(w))) * np.sqrt(draws / (1 + np.eye(len(w))))
    for z in (means, products[np.triu_indices(len(w))], np.diag(products)):
        assert np.abs(z).max() < stats.norm.isf(1e-4 / z.size)
        assert abs(np.mean(z**2) - 1) < 4 * np.sqrt(2 / z.size)
    assert abs(means.mean()) < 4 / np.sqrt(len(w))
    assert abs(np.mean(white**2) - 1) < 4 * np.sqrt(2 / white.size)


def test_on_an_accelerator_a_step_takes_a_whole_colour(monkeypatch):
    """Each step's sites must still be independent, and each site be drawn once."""
    matrix = networks.nearest(60_000)
    with devices.running_on("cpu"):
        on_cpu = build_schedule(matrix)
    monkeypatch.setattr(devices, "platform", lambda: "gpu")
    (tier,), _, slot, *_ = build_schedule(matrix)
    steps, _, width = tier.neighbour.shape
    assert steps < 50 < len(on_cpu.tiers[0].neighbour)
    step, linked = np.asarray(slot) // width, (matrix + matrix.T + matrix.T @ matrix).tocoo()
    assert len(np.unique(slot)) == 60_000
    assert ((step[linked.row] != step[linked.col]) | (linked.row == linked.col)).all()


@pytest.mark.parametrize(
    ("truncated", "relaxed", "unequal"),
    [(True, True, False), (True, False, True), (False, True, True)],
)
@pytest.mark.parametrize("rho", [0.95, -0.85])
@pytest.mark.slow
def test_an_accelerator_makes_the_same_draws_where_all_are_linked(
    monkeypatch, truncated, relaxed, unequal, rho
):
    matrix, rng = networks.linked(130, 20), np.random.default_rng(0)
    rows = 2 * matrix.shape[0]
    start, target = rng.standard_normal((3, rows)), rng.standard_normal(rows)
    sd = rng.lognormal(size=rows) if unequal else 1.3
    sign, free = (np.sign(start), None) if truncated else (None, rng.random(rows) < 0.7)
    with devices.running_on("cpu"):
        one_by_one = build_operator(matrix, 2)[0]
    with monkeypatch.context() as patch:
        patch.setattr(devices, "platform", lambda: "gpu")
        patch.setattr(dense_filters, "_WIDEST", 50)
        at_once = build_operator(matrix, 2)[0]
    assert type(at_once) is dense_filters.WideFilter and len(at_once.columns) == 3
    expected, found = (
        swept(operator, start, rho, target, sd, sign, free, relaxed)
        for operator in (one_by_one, at_once)
    )
    np.testing.assert_allclose(found, expected, atol=1e-10)


@pytest.mark.parametrize("relaxed", [False, True])
def test_the_sweep_is_right_far_in_the_tail(relaxed):
    depth = np.resize([20.0, 29.99, 30.01, 40.0], 40)
    side = np.repeat([1.0, -1.0], 20)
    law = stats.truncnorm(depth, np.inf, loc=-depth)
    start = side * law.rvs((500, 40), random_state=np.random.default_rng(0))
    operator = build_operator(networks.nearest(40))[0]
    end = swept(operator, start, 0.0, -side * depth, 1.0, np.sign(start), None, relaxed)
    for own in range(4):
        assert stats.kstest(law.cdf(side * end)[:, own::4].ravel(), "uniform").pvalue > 1e-4
