"""The archive was written by release 0.2.0 (c9bf167), with what each estimator then gave in expected.json.

pickle-version-1.pickle is the first format that names no class. Neither is ever written again.
"""

import copy
import io
import json
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.linear_model import LinearRegression

import srjax

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")

FIXTURES = Path(__file__).parent / "fixtures"
ARCHIVE = zipfile.ZipFile(FIXTURES / "pickles-0.2.0.zip")
EXPECTED = json.loads(ARCHIVE.read("expected.json"))


def released(name):
    return pickle.loads(ARCHIVE.read(f"{name}.pickle"))


def value_of(model):
    if not hasattr(model, "forecast"):
        return model.predict(np.array([[0.5, -1], [1.5, 0.25]]))
    past = np.full((model.window_, len(model.output_names_)), [0.6, 0.8][: len(model.output_names_)])
    period = {"t": 0.1} if isinstance(model, srjax.ODE) else {}
    return model.forecast(past, np.sin(np.arange(model.window_ + 20)), **period)[-1]


def assert_whole(model, expected):
    assert_allclose(value_of(model), expected["value"], rtol=1e-6)
    for run, value in zip(getattr(model, "runs_", []), expected["runs"], strict=True):
        assert_allclose(value_of(run), value, rtol=1e-6)
    if "front" in expected:
        assert [[each.size, each.rmse[0]] for each in model.front_] == expected["front"]
        assert [each.cause for each in model.diagnoses_] == expected["causes"]
    assert getattr(model, "horizon_", None) == expected.get("horizon")


def names_in(content):
    class Watching(pickle.Unpickler):
        def find_class(self, module, name):
            found.add(f"{module}.{name}")
            return super().find_class(module, name)

    found = set()
    Watching(io.BytesIO(content)).load()
    return {each for each in found if each.startswith("srjax")}


@pytest.mark.parametrize("name", [name for name in EXPECTED if EXPECTED[name]])
def test_a_pickle_of_the_release_opens_whole_and_is_written_with_no_class(name):
    model = released(name)
    assert_whole(model, EXPECTED[name])
    assert names_in(content := pickle.dumps(model)) == {"srjax.unpickle"}
    assert_whole(again := pickle.loads(content), EXPECTED[name])
    assert str(again) == str(model) and repr(clone(again)) == repr(clone(model))


def test_settings_and_reports_of_the_release_open():
    settings = released("unfitted").get_params()
    assert (settings["ny"], settings["regressor__n_runs"], settings["regressor__device"]) == (2, 3, "auto")
    assert released("own-operator").settings == srjax.MGGPSettings(tournament_size=4)
    report, fitted = released("report"), released("regressor")
    parts = report, fitted.front_, fitted.diagnoses_, fitted.model_.input_names
    assert names_in(content := pickle.dumps(parts)) == {"srjax.unpickle"}
    assert repr(pickle.loads(content)) == repr(parts) and pickle.loads(content)[3].labels == (7, 3)


def test_version_1_opens_whole():
    for name, model in pickle.loads((FIXTURES / "pickle-version-1.pickle").read_bytes()).items():
        assert_whole(model, EXPECTED[name])


def test_a_pickle_holds_the_text_of_the_file(tmp_path):
    (model := released("hidden")).save(tmp_path / "model.json")
    assert (tmp_path / "model.json").read_bytes() in pickle.dumps(model)
    assert len(pickle.loads(pickle.dumps(model)).plot_front().axes) == 1


def test_a_pickled_ode_holds_no_samples():
    x = np.exp(-np.arange(400) / 100)
    content = pickle.dumps(srjax.ODE(LinearRegression()).fit(x, t=0.01))
    assert len(content) < 1500 and not any(each.tobytes() in content for each in x[1:])


class Labelled(srjax.StateSpace):
    pass


def test_a_subclass_and_its_attributes_survive():
    model = Labelled(LinearRegression()).fit(0.5 ** np.arange(9))
    model.rig = "two"
    for twin in (pickle.loads(pickle.dumps(model)), copy.deepcopy(model)):
        assert type(twin) is Labelled and twin.rig == "two" and twin.predict([4.0]) == pytest.approx(2)


def test_a_later_format_is_refused():
    with pytest.raises(ValueError, match="later format.*Upgrade"):
        srjax.unpickle("Model", 99, {})
