"""Whatever goes wrong with the disk cache, a kernel gives its answer."""

from typing import NamedTuple
from unittest.mock import Mock

import jax
import numpy as np
import pytest
from jax.experimental import serialize_executable
from jax.experimental.compilation_cache import compilation_cache

from jaxbeta._engine import disk_cache, kernels


class Doubled(NamedTuple):
    values: np.ndarray


@pytest.fixture
def compiles(monkeypatch, tmp_path):
    """Runs a kernel as a new process would, checks its answer, and says whether it had to be compiled."""
    monkeypatch.setenv("JAXBETA_CACHE", str(tmp_path))

    def run():
        def double(values):
            traced.append(True)
            return Doubled(2 * values)

        traced = []
        assert kernels.run_kernel(double, Doubled, (), np.array([0.1, 3])).values.tolist() == [0.2, 6]
        return bool(traced)

    monkeypatch.setattr(kernels, "_compiled", {})
    return run


def test_a_stored_kernel_is_used_whatever_the_default_backend(compiles, monkeypatch):
    assert compiles()
    devices = jax.devices
    monkeypatch.setattr(jax, "devices", lambda backend=None: devices(backend) if backend else [Mock()])
    assert not compiles()


def test_a_kernel_that_cannot_be_serialised_or_stored_is_used(compiles, monkeypatch, tmp_path):
    for name, error in (
        ("os.fsync", OSError),
        (f"{serialize_executable.__name__}.serialize", NotImplementedError),
    ):
        monkeypatch.setattr(name, Mock(side_effect=error))
        assert compiles()
    assert not list((tmp_path / "kernels").iterdir())


def test_a_stored_kernel_that_cannot_be_loaded_or_run_is_compiled_again(compiles, monkeypatch):
    monkeypatch.setattr(disk_cache, "read", lambda _: b"no pickle")
    assert compiles()
    broken = Mock(side_effect=jax.errors.JaxRuntimeError("NOT_FOUND"))
    monkeypatch.setattr(serialize_executable, "deserialize_and_load", Mock(return_value=broken))
    assert compiles()
    assert broken.called


@pytest.fixture
def setting():
    before = {}

    def update(name, value):
        before.setdefault(name, jax.config.values[name])
        jax.config.update(name, value)

    yield update
    for name, value in before.items():
        jax.config.update(name, value)


def test_a_kernel_is_not_shared_between_different_settings_of_jax(compiles, setting):
    assert compiles()
    with jax.enable_x64(False), jax.default_matmul_precision("bfloat16"), jax.transfer_guard("disallow"):
        assert not compiles()  # the engine sets these itself
    setting("jax_disable_most_optimizations", True)
    assert compiles()


def test_nothing_is_stored_beside_the_persistent_cache_of_jax(compiles, setting, tmp_path):
    setting("jax_compilation_cache_dir", str(tmp_path / "jax"))
    try:
        assert compiles()
    finally:
        compilation_cache.reset_cache()
    assert not list((tmp_path / "kernels").iterdir())
