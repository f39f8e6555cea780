import json
import os
import pickle
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from srjax.expressions.operators import Operator
from srjax.expressions.tree import Variable
from srjax.model import limits
from srjax.model.equation import Equation
from srjax.model.loading import read_document
from srjax.model.model import Model
from srjax.model.storage import write_document

SAMPLE = Path(__file__).parents[1] / "fixtures" / "model-version-1.json"
FINITE = st.floats(allow_nan=False, allow_infinity=False)
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5) | st.just(10**400),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.text(max_size=3), inner, max_size=2),
    max_leaves=3,
)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("storage") / "model.json"


def sample_with(**changes):
    return json.dumps(json.loads(SAMPLE.read_text()) | changes).encode()


def sample_with_feature(feature):
    equation = {"intercept": 0, "terms": [{"coefficient": 1, "feature": feature}]}
    return sample_with(equations=[equation] * 2)


def test_the_first_format_still_loads(rows):
    kind, model, details = read_document(SAMPLE)
    assert (kind, details, model.rmse) == ("model", {}, (0.25, 0.5))
    assert (model.input_names, model.output_names) == (("θ [rad]", "rate", "u"), ("a", "b"))
    angle, rate, u = rows.T
    expected = [0.1 + 2 * np.sin(1.5 * angle - 0.25) - 3 * rate / u, np.full(12, 7.0)]
    np.testing.assert_allclose(model.predict(rows).T, expected)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_saved_again_by_an_editor_loads(path, encoding):
    text = json.dumps(json.loads(SAMPLE.read_text()), indent="\t", ensure_ascii=False, sort_keys=True)
    path.write_text(text, encoding=encoding, newline="\r\n")
    assert read_document(path) == read_document(SAMPLE)


@given(
    data=st.data(),
    names=st.lists(st.text(), min_size=3, max_size=3, unique=True),
    numbers=st.tuples(FINITE, FINITE),
)
def test_saving_keeps_every_digit_and_name(trees, path, data, names, numbers):
    equation = Equation(numbers[0], numbers[1:], (data.draw(trees(FINITE)),))
    model = Model([equation], names, names[:1], rmse=numbers[:1])
    write_document(path, "narx", model, {"lags": [[1, 2]]})
    assert read_document(path) == ("narx", model, {"lags": [[1, 2]]})
    assert read_document(path)[1].rmse == model.rmse


def test_a_custom_operator_is_stored_by_name(build, path):
    hypot = Operator("hypot", 2, jnp.hypot)
    build("hypot(x, y)", operators=[hypot]).save(path)
    assert read_document(path, ["+", hypot])[1].predict([3, 4, 0]) == pytest.approx(5)
    for operators in ([], [Operator("hypot", 1, jnp.sin)]):
        with pytest.raises(ValueError, match=r"custom operator 'hypot' with 2 argument.*operators=\["):
            read_document(path, operators)


@pytest.mark.parametrize("step", ["fsync", "replace"])
def test_an_interrupted_save_leaves_the_earlier_file(build, tmp_path, monkeypatch, step):
    def interrupt(*_):
        raise KeyboardInterrupt

    build("x").save(tmp_path / "model.json")
    monkeypatch.setattr(os, step, interrupt)
    with pytest.raises(KeyboardInterrupt):
        build("y").save(tmp_path / "model.json")
    assert read_document(tmp_path / "model.json")[1] == build("x")
    assert os.listdir(tmp_path) == ["model.json"]


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX links and permissions")
def test_saving_again_keeps_links_and_permissions(build, tmp_path):
    real, link = tmp_path / "real.json", tmp_path / "link.json"
    real.touch(0o600)
    link.symlink_to(real)
    build("x").save(link)
    assert link.is_symlink() and real.stat().st_mode & 0o777 == 0o600
    assert read_document(real)[1] == build("x")


def test_what_could_not_be_loaded_is_not_saved(build, tmp_path):
    with pytest.raises(ValueError, match="cannot be saved: a coefficient is nan"):
        Model([Equation(0.0, (np.nan,), (Variable(0),))], ["x"], ["y"]).save(tmp_path / "model.json")
    with pytest.raises(FileNotFoundError, match="folder .* does not exist"):
        build("x").save(tmp_path / "absent" / "model.json")
    with pytest.raises(ValueError, match="it is a folder"):
        build("x").save(tmp_path)
    assert not os.listdir(tmp_path)


def test_a_file_cut_anywhere_is_called_cut_short(path):
    content = SAMPLE.read_bytes().rstrip()
    for length in range(len(content)):
        path.write_bytes(content[:length])
        with pytest.raises(ValueError, match="cut short"):
            read_document(path)


BAD_FILES = {
    "table": (lambda: b"a,b\n1,2\n", "not a srjax model file"),
    "pickle": (lambda: pickle.dumps([1]), "not a srjax model file"),
    "other JSON": (lambda: b'{"version": 2}', "not a srjax model file"),
    "later": (lambda: sample_with(version=7, equations=None), "later format .* Upgrade"),
    "nested under an unknown key": (
        lambda: sample_with(extra=json.loads("[" * 99 + "]" * 99)),
        "nested deeper",
    ),
    "edited": (lambda: SAMPLE.read_bytes().replace(b"0.1,", b"0.1"), "JSON is not valid"),
    "no input": (lambda: sample_with_feature("$3"), r"'\$3' in a feature"),
    "code": (lambda: sample_with_feature("print(1)"), "not an operator"),
    "short feature": (lambda: sample_with_feature("+ $0"), "lacks an operand"),
    "long feature": (lambda: sample_with_feature("$0 $0"), "left over"),
    "infinite": (lambda: sample_with_feature("1e999"), "not a finite number"),
    "outputs": (lambda: sample_with(outputs=["a"]), "for each output"),
    "bytes": (lambda: b" " * (limits.FILE_BYTES + 1), "limit of 16 MiB"),
    "brackets": (lambda: b"[" * 1_000_000, "limit of 32"),
    "details": (lambda: sample_with(details={"a": json.loads("[" * 40 + "]" * 40)}), "limit of 32"),
    "depth": (lambda: sample_with_feature("sin " * (limits.FEATURE_DEPTH + 1) + "$0"), "limit of 150"),
    "nodes": (lambda: sample_with_feature("$0 " * limits.MODEL_NODES), "limit of 100,000"),
    "names": (lambda: sample_with(inputs=["a"] * (limits.NAMES + 1)), "limit is 10,000"),
    "name": (lambda: sample_with(outputs=["a", "b" * 1001]), "limit of 1,000"),
}


@pytest.mark.parametrize("case", BAD_FILES)
def test_a_bad_file_is_explained(path, case):
    content, message = BAD_FILES[case]
    path.write_bytes(content())
    with pytest.raises(ValueError, match=message):
        read_document(path)


def test_a_model_at_the_depth_limit_is_usable(path):
    path.write_bytes(sample_with_feature("sin " * limits.FEATURE_DEPTH + "$0"))
    model, expected, module = read_document(path)[1], 1.0, {}
    for _ in range(limits.FEATURE_DEPTH):
        expected = np.sin(expected)
    exec(model.export("python"), module)
    assert model.predict([1, 0, 0])[0] == module["predict"]([1, 0, 0])[0] == pytest.approx(expected)
    assert str(model).count("sin") == 2 * limits.FEATURE_DEPTH
    assert hash(pickle.loads(pickle.dumps(model))) == hash(model)


def loads_or_is_refused(path, content):
    path.write_bytes(content)
    try:
        _, model, _ = read_document(path)
    except ValueError as error:
        assert str(path) in str(error) or "custom operator" in str(error)
    else:
        assert model.predict(np.ones((2, len(model.input_names)))).shape == (2, 2)
        assert model.size > 0 and str(model)


@settings(max_examples=200)
@given(data=st.data(), value=JSON)
def test_any_changed_field_loads_or_is_refused(path, data, value):
    def places(node):
        for key in node if isinstance(node, dict) else range(len(node)):
            yield node, key
            if isinstance(node[key], dict | list):
                yield from places(node[key])

    document = json.loads(SAMPLE.read_text())
    choices = list(places(document))
    parent, key = choices[data.draw(st.integers(0, len(choices) - 1))]
    parent[key] = value
    loads_or_is_refused(path, json.dumps(document).encode())


@settings(max_examples=150)
@given(start=st.integers(0, 600), length=st.integers(0, 4), insert=st.binary(max_size=3))
def test_any_changed_bytes_load_or_are_refused(path, start, length, insert):
    content = SAMPLE.read_bytes()
    loads_or_is_refused(path, content[:start] + insert + content[start + length :])
