import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import xla_metadata

from maunderderiso.compute import runtime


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
