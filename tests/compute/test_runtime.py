import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import xla_metadata

from maunderderiso.compute import runtime
from maunderderiso.errors import StudyError


def total(caplog):
    found = runtime.run(lambda x: jnp.sum(x**2), runtime.Device("cpu", 1), np.arange(4.0))
    return found, "refused a compiler hint" in caplog.text


def test_this_jax_takes_the_compiler_hints(caplog):
    assert total(caplog) == (14, False)


def test_an_unknown_compiler_option_is_done_without(monkeypatch, caplog):
    monkeypatch.setitem(runtime._CPU_OPTIONS, "xla_cpu_no_such_option", True)
    assert total(caplog) == (14, True)


def test_a_hint_that_is_gone_is_done_without(monkeypatch, caplog):
    monkeypatch.delattr(xla_metadata, "set_xla_metadata")
    assert total(caplog) == (14, True)


def test_a_fault_in_the_function_still_comes_out(caplog):
    with pytest.raises(TypeError, match="reshape"):
        runtime.run(lambda x: x.reshape(3), runtime.Device("cpu", 1), np.arange(4.0))
    assert not caplog.text


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("jax_numpy_rank_promotion", "raise"),
        ("jax_numpy_dtype_promotion", "strict"),
        ("jax_debug_nans", True),
        ("jax_debug_infs", True),
        ("jax_disable_jit", True),
        ("jax_transfer_guard_host_to_device", "disallow"),
        ("jax_default_prng_impl", "rbg"),
        ("jax_threefry_partitionable", False),
        ("jax_random_seed_offset", 5),
    ],
)
def test_a_users_setting_neither_reaches_our_programs_nor_changes(name, value):
    def found():
        def program(x):
            broadcast = jnp.ones((2, 3), int) * x + jax.random.normal(jax.random.key(1), (3,))
            return jnp.vstack([broadcast, jnp.log(x)])

        return runtime.run(program, runtime.Device("cpu", 1), np.arange(-1.0, 2))

    expected, usual = found(), getattr(jax.config, name)
    jax.config.update(name, value)
    try:
        np.testing.assert_array_equal(found(), expected)
        assert getattr(jax.config, name) == value
    finally:
        jax.config.update(name, usual)


def test_this_jax_knows_every_setting_that_we_fix():
    assert {name: jax.config.values[name] for name in runtime._SETTINGS} == runtime._SETTINGS


def test_a_gpus_width_follows_the_work_unless_one_is_given(only_a_gpu):
    device = runtime.Device.choose()
    widths = [device.sized_for(fits).width for fits in (1, 5, 50, 300, 1024, 10**6)]
    assert widths == [1, 8, 64, 512, 4096, 4096]
    assert runtime.Device.choose(None, 100).sized_for(3).width == 100


def test_small_jobs_go_to_the_gpu_if_jax_has_no_cpu(only_a_gpu):
    assert runtime.Device.host().platform == "gpu"
    assert runtime.Device.choose("gpu", here=False).platform == "gpu"
    with pytest.raises(StudyError, match="add cpu to JAX_PLATFORMS"):
        runtime.Device.choose("cpu")


def test_a_platform_that_jax_cannot_start_is_a_clear_error(monkeypatch):
    def broken():
        raise RuntimeError("Unable to initialize backend 'cuda'")

    monkeypatch.setattr(jax, "default_backend", broken)
    with pytest.raises(StudyError, match="backend 'cuda'.*JAX_PLATFORMS to cpu"):
        runtime.Device.choose()
