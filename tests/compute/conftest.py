import jax
import pytest


@pytest.fixture
def only_a_gpu(monkeypatch):
    """The CPU passes for a GPU, and JAX answers as it does with JAX_PLATFORMS=cuda."""
    found = jax.devices("cpu")

    def devices(backend=None):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return found

    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(jax, "devices", devices)
    monkeypatch.setattr(jax, "local_devices", devices)
