"""Whatever goes wrong with the disk cache, a kernel gives its answer."""

import pickle
from collections import OrderedDict
from unittest.mock import Mock

import jax
import numpy as np
import pytest
from jax.experimental import serialize_executable
from jax.experimental.compilation_cache import compilation_cache

from jaxbeta._engine import disk_cache, kernels
from jaxbeta._engine.families.beta import Beta
from jaxbeta._engine.families.links import find_links
from jaxbeta._engine.objective import RowSum
from jaxbeta._engine.optimize.batch import solve_queue


def scale(factor, values):
    return factor * values


@pytest.fixture
def compiles(monkeypatch, tmp_path):
    """Runs a kernel as a new process would, checks its answer, and says whether it had to be compiled."""
    monkeypatch.setenv("JAXBETA_CACHE", str(tmp_path))
    monkeypatch.setattr(kernels, "_compile", Mock(wraps=kernels._compile))

    def run(function=scale, factor=2):
        monkeypatch.setattr(kernels, "_compiled", OrderedDict())
        kernels._compile.reset_mock()
        found = kernels.run_kernel(function, (2,), np.array([0.1, 3]))
        assert found.tolist() == [0.1 * factor, 3 * factor]
        return kernels._compile.called

    return run


def test_a_users_changed_code_is_compiled_again(compiles):
    def times(factor):
        return lambda _, values: factor * values

    assert [compiles(times(factor), factor) for factor in (2, 2, 4)] == [True, False, True]


def test_our_own_kernels_are_known_by_all_the_source_that_they_import(monkeypatch):
    own = (solve_queue, (RowSum(Beta(find_links("logit", "logit"))), 8))
    before = disk_cache.source_of(*own)
    monkeypatch.setitem(disk_cache._SOURCES, "jaxbeta._cli.output", b"changed")
    assert disk_cache.source_of(*own) == before is not None
    monkeypatch.setitem(disk_cache._SOURCES, "jaxbeta._engine.families.special", b"changed")
    assert disk_cache.source_of(*own) != before
    assert disk_cache.source_of(solve_queue, (RowSum(Mock()), 8)) is None


def test_only_so_many_kernels_stay_in_memory(compiles, monkeypatch):
    monkeypatch.setattr(kernels, "_compiled", OrderedDict())
    monkeypatch.setattr(kernels, "_MOST_IN_MEMORY", 2)
    for factor in (1, 2, 1, 3):
        kernels.run_kernel(scale, (factor,), np.ones(2))
    assert [kernel.static for kernel in kernels._compiled.values()] == [(1,), (3,)]


def test_damaged_entries_and_shared_folders_are_ignored(monkeypatch, tmp_path):
    monkeypatch.setenv("JAXBETA_CACHE", str(tmp_path))
    disk_cache.write("key", b"code")
    assert disk_cache.read("key") == b"code"
    (tmp_path / "kernels").chmod(0o777)
    assert disk_cache.read("key") is None
    (tmp_path / "kernels").chmod(0o700)
    (entry,) = (tmp_path / "kernels").iterdir()
    entry.write_bytes(entry.read_bytes()[:-1])
    assert disk_cache.read("key") is None


def test_a_cache_that_cannot_be_written_is_still_read(compiles, monkeypatch):
    assert compiles()
    monkeypatch.setattr("pathlib.Path.touch", Mock(side_effect=OSError(30, "Read-only file system")))
    assert not compiles()


def test_tidying_removes_only_the_oldest_of_our_own_files(monkeypatch, tmp_path):
    monkeypatch.setenv("JAXBETA_CACHE", str(tmp_path))
    monkeypatch.setattr(disk_cache, "_MOST_ENTRIES", 2)
    (tmp_path / "kernels").mkdir(mode=0o700)
    for name in ("notes.txt", "my.kernel"):
        (tmp_path / "kernels" / name).write_text("mine")
    for key in "abc":
        disk_cache.write(key, b"code")
    left = {path.name for path in (tmp_path / "kernels").iterdir()}
    assert len(left) == 4 and {"notes.txt", "my.kernel"} < left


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
    monkeypatch.setattr(disk_cache, "read", Mock(side_effect=[b"no pickle", pickle.dumps((1, 2, 3))]))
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
