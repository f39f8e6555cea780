import errno
import os
import tempfile
from pathlib import Path

import hypothesis
import matplotlib
import pytest

matplotlib.use("Agg")
hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, database=None
)
hypothesis.settings.load_profile("seeded")


def pytest_configure(config):
    """Compiling takes most of the time, so the workers and their child processes share what they compile."""
    if "SRJAX_CACHE" not in os.environ:
        folder = tempfile.TemporaryDirectory(prefix="srjax-tests-")
        os.environ.update(SRJAX_CACHE="on", XDG_CACHE_HOME=folder.name)
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", os.path.join(folder.name, "jax"))
        config.add_cleanup(folder.cleanup)


@pytest.fixture(scope="session")
def shared_data():
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("needs the published measurements in ../shared/data, which are not part of srjax")
    return folder


@pytest.fixture
def compiled_quickly():
    """For a short run of a program that no other test uses. It compiles a third faster, and runs slowly."""
    import jax  # only after the cache's folder is set

    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture
def fill_disk(monkeypatch):
    """Once it is called, every write fails as on a full disk."""

    def refuse(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    return lambda: monkeypatch.setattr(os, "fsync", refuse)
