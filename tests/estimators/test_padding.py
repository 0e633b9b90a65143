"""Padding lets a changed specification share its programs, and changes no estimate."""

import contextlib
from dataclasses import replace
from unittest import mock

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import spsel
from spsel._utils.compiling import Program
from spsel.algebra.layout import Layout, build_layout
from spsel.bayes.posterior import build_posterior
from spsel.estimators import padding
from spsel.estimators.twostep.covariances import Simulated
from spsel.estimators.twostep.first_stage import fit_first_stage
from spsel.estimators.twostep.fit import TwoStep
from spsel.model.problem import build_problem
from spsel.weights.links import ParentNetwork
from spsel.weights.normalize import normalized

pytestmark = pytest.mark.filterwarnings("ignore::spsel.WeightsWarning")

LONG = {"chains": 4, "draws": 2000}


def network(units):
    places = pd.DataFrame(np.random.default_rng(0).random((units, 2)), columns=["x", "y"])
    return spsel.Weights.from_coordinates(places.assign(unit=places.index), "x", "y", "unit", k=4)


def model(kind="sample", periods=1, kept=120, more="", **options):
    w = network(131)
    data = spsel.simulate.on_weights(w, periods, kind=kind, seed=0).data
    data = data.assign(other=np.random.default_rng(1).normal(size=len(data)))
    data = data[data["unit"] < kept]
    make = spsel.SampleSelection if kind == "sample" else spsel.TreatmentSelection
    time = "period" if periods > 1 else None
    return make(f"s ~ x1 + x2{more}", f"y ~ x1{more}", data, unit="unit", time=time, w=w, **options)


@contextlib.contextmanager
def unpadded():
    with (
        mock.patch.object(Layout, "padded", property(lambda layout: layout)),
        mock.patch.object(padding, "block_width", lambda count, rows: count),
    ):
        yield


def shapes(tree):
    return jax.tree.map(np.shape, tree)


@given(st.integers(0, 2**16), st.integers(12, 40), st.floats(0.02, 0.25))
def test_every_part_of_a_network_has_its_shapes_and_its_own_values(seed, units, density):
    rng = np.random.default_rng(seed)
    links = rng.random((units, units)) * (rng.random((units, units)) < density)
    links = sparse.csr_array(links * ~np.eye(units, dtype=bool) + np.eye(units, k=1))

    def part(count):
        place = rng.permutation(units)[:count]
        matrix = normalized(links[place][:, place], "row")
        return build_layout([matrix], np.arange(count), ParentNetwork(links, place)).padded

    with jax.enable_x64(True):
        whole, layout = part(units), part(units - 3)
    if layout.whole is None:  # it has hubs
        return
    (operator,), (matrix,) = layout.operators, layout.matrices
    assert shapes(operator.schedule) == shapes(whole.operators[0].schedule)
    # No two sites of a step are neighbours, or have a neighbour in common.
    (tier,), reach = operator.schedule.tiers[:1], abs(matrix) + sparse.eye_array(units - 3)
    slot, tied = np.asarray(operator.schedule.slot), sparse.triu(reach.T @ reach, 1).tocoo()
    steps, _, width = tier.neighbour.shape
    first, second = slot[tied.row] // width, slot[tied.col] // width
    assert ((first != second) | (first >= steps)).all()
    blocks, dense = jax.device_get(operator.blocks), np.zeros((operator.n_sites,) * 2)
    dense[: units - 3, : units - 3] = matrix.toarray()
    found = sparse.block_diag(blocks.value).toarray()[blocks.slot][:, blocks.slot]
    np.testing.assert_array_equal(found, dense)


@pytest.mark.parametrize("errors", [None, spsel.Errors("t"), spsel.Errors(variance="~ x1")])
def test_only_ideal_errors_get_rows_of_zeros(errors, x64):
    """Any others would learn from them: zeros make the tails look heavier."""
    design = model("treatment", errors=errors).design
    wide, _ = padding.padded_posterior(*build_posterior(design, spsel.JointPrior()))
    assert (wide.n_rows > design.index.n_rows) == (errors is None)


@pytest.mark.parametrize("method", ["twostep", "bayes"])
@pytest.mark.slow
def test_another_control_and_fewer_rows_compile_nothing(method):
    model(kept=131).fit(method)
    with mock.patch.object(Program, "_first_call", side_effect=AssertionError):
        model(kept=115, more=" + other").fit(method)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "periods"), [("sample", 1), ("treatment", 1), ("sample", 2)])
def test_the_posterior_is_the_same(kind, periods):
    wide = model(kind, periods).fit("bayes", **LONG)
    with unpadded():
        plain = model(kind, periods).fit("bayes", **LONG)
    assert not np.allclose(wide.params, plain.params, 1e-9)
    noise = np.hypot(*(fit.diagnostics["ess"] ** -0.5 for fit in (wide, plain)))
    assert ((wide.params - plain.params).abs() / (plain.bse * noise) < 4.5).all()
    # The s.d. of a normal sample has a relative error of (2 n)^-½. These have longer tails.
    noise = np.hypot(*(fit.diagnostics["ess_tail"] ** -0.5 for fit in (wide, plain)))
    assert (np.log(wide.bse / plain.bse).abs() / noise < 4.5).all()


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "periods"), [("sample", 1), ("treatment", 3)])
def test_the_two_step_is_the_same(kind, periods, x64):
    plain = build_problem(model(kind, periods).design)
    wide = padding.padded(plain)
    assert len(wide.sides[0].local) > len(plain.sides[0].local)
    first, own = (fit_first_stage(each, seed=0, progress=False, **LONG) for each in (wide, plain))
    real = np.append(wide.units.scales[0].real, True)
    gap = first.selection.first_stage[real] - own.selection.first_stage
    assert (abs(gap) < 4.5 * np.sqrt(2 * own.cov.diagonal() / 1000)).all()
    same = first.selection._replace(coef=first.selection.coef[real[:-1]])
    own = replace(own, selection=same, cov=first.cov[np.ix_(real, real)])
    found, expected = (TwoStep(*x).estimate(Simulated()) for x in ((wide, first), (plain, own)))
    np.testing.assert_allclose(found.values, expected.values, atol=1e-5)
    # Each standard error is simulated to 3%.
    np.testing.assert_allclose(*(each.cov.diagonal() ** 0.5 for each in (found, expected)), 0.19)
