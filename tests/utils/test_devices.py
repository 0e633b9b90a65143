"""The choice of a device. A GPU is mocked: JAX is told that one is its default backend."""

import jax
import numpy as np
import pandas as pd
import pytest

import spsel
from spsel import fitting
from spsel._utils import compiling, devices

GUARD = "xla_cpu_experimental_ynn_fusion_type"  # against wrong sums on a CPU


@pytest.fixture
def cuda_install(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")


@pytest.fixture
def compiled_with(monkeypatch):
    """The compiler options of each call of ``jax.jit``."""
    calls = []
    jit = jax.jit

    def recording(function, **options):
        calls.append(options.get("compiler_options"))
        return jit(function, **options)

    monkeypatch.setattr(jax, "jit", recording)
    return calls


def probit():
    x, noise = np.random.default_rng(0).normal(size=(2, 200))
    return spsel.SpatialProbit("s ~ x", pd.DataFrame({"x": x, "s": 1 * (x + noise > 0)}))


@pytest.mark.parametrize(
    ("method", "is_linked", "options", "expected"),
    [
        ("twostep", True, {}, "cpu"),
        ("twostep", True, {"chains": 512}, "gpu"),
        ("bayes", False, {"chains": 512}, "gpu"),
    ],
)
def test_only_many_sampled_rows_run_on_the_gpu(cuda_install, method, is_linked, options, expected):
    simulation = spsel.simulate.ding_egger(500, 3)
    model = simulation.model() if is_linked else simulation.model(w=None)
    request = fitting.read_request(model.design, method, 0, options)
    assert devices.choose(None, request.sampled_rows) == expected


def test_a_fit_without_a_sampler_has_no_sampled_rows():
    simulation = spsel.simulate.ding_egger(500, 3)
    linked, unlinked = simulation.model().design, simulation.model(w=None).design
    for design, method in ((linked, "nlls"), (unlinked, "twostep"), (unlinked, "ml")):
        assert fitting.read_request(design, method, 0, {}).sampled_rows == 0


def test_the_users_choice_of_a_device_is_kept(cuda_install):
    assert devices.choose("cpu", devices.WORTH_A_GPU) == "cpu"
    with jax.default_device(jax.devices("cpu")[0]):
        assert devices.choose(None, devices.WORTH_A_GPU) == "cpu"


def test_a_program_takes_its_options_from_the_device_that_runs_it(cuda_install, compiled_with):
    program = compiling.Program(lambda x: 2 * x)
    program(np.ones(3))
    assert compiled_with[-1] == {}
    with devices.running_on("cpu"):
        program(np.ones(3))
    assert GUARD in compiled_with[-1]


def test_a_fit_and_what_follows_it_stay_on_the_cpu_beside_a_gpu(monkeypatch):
    expected = probit().fit()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    seen = set()
    call = compiling.Program.__call__

    def watched(program, *args):
        seen.add(devices.platform())
        return call(program, *args)

    monkeypatch.setattr(compiling.Program, "__call__", watched)
    fit = probit().fit()
    pd.testing.assert_frame_equal(fit.marginal_effects(), expected.marginal_effects())
    assert seen == {"cpu"}
    assert "Device:       CPU" in str(fit.summary())


def test_a_device_that_is_unknown_or_absent_is_refused():
    with pytest.raises(spsel.InputError, match="'cpu' or 'gpu'"):
        probit().fit(device="cuda:0")
    if not devices.is_present("gpu"):
        with pytest.raises(spsel.InputError, match="no GPU"):
            probit().fit(device="gpu")


def test_running_out_of_memory_names_the_size():
    size = 2**60
    with pytest.raises(MemoryError, match=f"needed {size} bytes"), devices.running_on("cpu"):
        jax.numpy.ones(size, np.int8).block_until_ready()


def test_a_gpu_that_is_too_small_names_the_cpu(cuda_install):
    report = "RESOURCE_EXHAUSTED: Out of memory while trying to allocate 12.50GiB."
    with pytest.raises(MemoryError, match=r"12\.50GiB.*device='cpu'"), devices.running_on("gpu"):
        raise jax.errors.JaxRuntimeError(report)
