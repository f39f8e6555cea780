import errno
import gc
import os
import signal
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
    gc.set_threshold(100_000)  # Tracing makes many objects, and each full collection visits them all.
    state = tempfile.TemporaryDirectory(prefix="srjax-tests-")  # for the record of the commands' results
    os.environ["XDG_STATE_HOME"] = state.name
    config.add_cleanup(state.cleanup)
    if "SRJAX_CACHE" not in os.environ:
        folder = tempfile.TemporaryDirectory(prefix="srjax-tests-")
        os.environ.update(SRJAX_CACHE="on", XDG_CACHE_HOME=folder.name)
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", os.path.join(folder.name, "jax"))
        config.add_cleanup(folder.cleanup)


@pytest.fixture(scope="session", autouse=True)
def quick_compiler():
    """Small programs run so briefly that optimising them does not pay. The search has its own options."""
    from jax._src import compiler

    from srjax.expressions.kernels import compiler_options

    wanted = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
    quick = {name: value for name, value in wanted.items() if name in compiler_options("cpu")}
    usual = compiler.get_compile_options

    def options(*arguments, env_options_overrides=None, **others):
        return usual(*arguments, env_options_overrides=quick | (env_options_overrides or {}), **others)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compiler, "get_compile_options", options)
        yield


def pytest_collection_modifyitems(items):
    """The manual compiles what later fits share, and quick tests come last, so that no worker waits."""
    places = {"test_docs.py": -1, "test_notebooks.py": 1, "dynamics": 2, "model": 3, "data": 3}
    items.sort(key=lambda item: places.get(item.path.relative_to(Path(__file__).parent).parts[0], 0))


@pytest.fixture(scope="session")
def shared_data():
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("needs the published measurements in ../shared/data, which are not part of srjax")
    return folder


@pytest.fixture
def compiled_quickly():
    """For a short run of a program that no other test uses. It compiles in half the time, and runs slowly."""
    import jax  # only after the cache's folder is set

    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture
def ctrl_c():
    """Presses it. A process that a shell starts in the background would ignore that."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda *_, **__: signal.raise_signal(signal.SIGINT)
    signal.signal(signal.SIGINT, before)


@pytest.fixture
def batches(monkeypatch):
    """The orders of each batch of searches. `batches.before` is called ahead of each."""
    from srjax.search.runtime.driver import Driver

    class Batches(list):
        before = staticmethod(lambda: None)

    seen, run = Batches(), Driver.run

    def watched(driver, orders, deadline):
        seen.append(orders)
        seen.before()
        run(driver, orders, deadline)

    monkeypatch.setattr(Driver, "run", watched)
    return seen


@pytest.fixture
def fill_disk(monkeypatch):
    """Once it is called, every write fails as on a full disk."""

    def refuse(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    return lambda: monkeypatch.setattr(os, "fsync", refuse)


@pytest.fixture(scope="session")
def written():
    """A Model from the text of its equations."""
    from srjax.model.equation import Equation
    from srjax.model.model import Model
    from srjax.model.terms import parse_term

    def model_of(texts, columns, outputs):
        return Model(
            [Equation(0.0, (1.0,), (parse_term(text, columns),)) for text in texts], columns, outputs
        )

    return model_of


@pytest.fixture(scope="session")
def known(tmp_path_factory, written):
    """A dynamic model with given equations, made without a search."""
    import srjax
    from srjax.model.storage import write_document

    def make(kind, texts, columns, outputs, **details):
        path = tmp_path_factory.mktemp("known") / "model.json"
        defaults = {"input_hold": "zero", "max_step": 0.01} if kind == "ode" else {"decimate": 1}
        write_document(path, kind, written(texts, columns, outputs), {"inputs": [], **defaults, **details})
        return srjax.load(path)

    return make
