import jax.numpy as jnp
import numpy as np
import pytest

from srjax.search.runtime import traces


@pytest.fixture
def scale(tmp_path):
    """Scales a state through the store, and says whether that needed tracing."""

    def run(factor, size=3, folder=tmp_path):
        traced = []

        def function(state, shift):
            traced.append(True)
            return {"x": factor * state["x"] + shift}

        arguments = ({"x": jnp.arange(float(size))}, jnp.float32(1))
        result = traces.traced_once(function, arguments, factor, "cpu", folder)(*arguments)
        np.testing.assert_array_equal(result["x"], factor * np.arange(size) + 1)
        return bool(traced)

    return run


def test_only_a_new_function_or_shape_is_traced(scale):
    assert [scale(2), scale(2), scale(3), scale(2, size=4), scale(3)] == [True, False, True, True, False]


def test_new_source_code_or_jax_settings_are_traced(scale, tmp_path, monkeypatch):
    monkeypatch.setattr(traces, "_SOURCE", tmp_path)
    assert scale(2) and not scale(2)
    (tmp_path / "module.py").write_text("changed = True")
    assert scale(2) and not scale(2)
    monkeypatch.setenv("JAX_DEFAULT_MATMUL_PRECISION", "highest")
    assert scale(2)


def test_a_damaged_trace_heals(scale, tmp_path):
    scale(2)
    (file,) = tmp_path.iterdir()
    file.write_bytes(file.read_bytes()[:-9])
    assert scale(2) and not scale(2)


def test_a_folder_that_was_deleted_costs_only_time(scale, tmp_path):
    assert scale(2, folder=tmp_path / "gone")


def test_a_result_may_have_a_layout_of_its_own(tmp_path):
    arguments = (jnp.arange(3.0),)
    for function in (lambda x: {"sum": x.sum(), "twice": 2 * x}, None):  # the second time, from the file
        replay = traces.traced_once(function, arguments, 0, "cpu", tmp_path, like={"sum": 0, "twice": 0})
        assert replay(*arguments)["twice"].tolist() == [0, 2, 4]
