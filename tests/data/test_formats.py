import datetime
import sys
import warnings
import zipfile
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
from numpy.testing import assert_array_equal

import srjax

pytestmark = pytest.mark.filterwarnings("error")

TABLE = pd.DataFrame({"angle": [1.234, -2.5, 0.1, 1e-7], "time": [0.0, 1, 2, 3], "voltage": [1.125, 2, 3, 4]})


def save_matlab_73(path, variables):
    """MATLAB's HDF5 layout: a 512-byte preamble, and every array transposed."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            text = isinstance(value, str)
            file[name] = (
                np.array([[ord(letter) for letter in value]], "u2").T if text else np.atleast_2d(value).T
            )
            file[name].attrs["MATLAB_class"] = np.bytes_("char" if text else "double")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


ARRAYS = {name: column.to_numpy() for name, column in TABLE.items()}
WRITERS = {
    "xlsx": lambda path: TABLE.to_excel(path, index=False),
    "offset.xlsx": lambda path: TABLE.to_excel(path, index=False, startrow=3, startcol=2),
    "parquet": TABLE.to_parquet,
    "mat": lambda path: scipy.io.savemat(path, ARRAYS, do_compression=True),
    "columns.mat": lambda path: scipy.io.savemat(path, ARRAYS, oned_as="column"),
    "v4.mat": lambda path: scipy.io.savemat(path, ARRAYS, format="4"),
    "v73.mat": lambda path: save_matlab_73(path, ARRAYS),
    "npz": lambda path: np.savez(path, **ARRAYS),
    "npy": lambda path: np.save(path, TABLE.to_records(index=False)),
}


@pytest.mark.parametrize("suffix", WRITERS)
@pytest.mark.parametrize("name", ["LOG.{}", "log.mat"])
def test_every_format_gives_the_same_table_whatever_its_extension(tmp_path, suffix, name):
    WRITERS[suffix](tmp_path / f"saved.{suffix}")
    path = (tmp_path / f"saved.{suffix}").rename(tmp_path / name.format(suffix.upper()))
    pd.testing.assert_frame_equal(srjax.read(path), TABLE, check_exact=True)


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_file_that_is_cut_short_is_refused(tmp_path, suffix):
    WRITERS[suffix](path := tmp_path / f"log.{suffix}")
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(ValueError, match="damaged or cut short"):
        srjax.read(path)


@pytest.mark.parametrize(
    ("suffix", "package"), [("xlsx", "openpyxl"), ("parquet", "pyarrow"), ("v73.mat", "h5py")]
)
def test_a_missing_reader_says_what_to_install(tmp_path, monkeypatch, suffix, package):
    WRITERS[suffix](path := tmp_path / f"log.{suffix}")
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ImportError, match=f"pip install {package}"):
        srjax.read(path)


def test_an_excel_97_workbook():
    warnings.filterwarnings("ignore", "The xlrd engine")
    pd.testing.assert_frame_equal(srjax.read(Path(__file__).parent / "table.xls"), TABLE, check_exact=True)


def test_a_workbook_with_a_title_units_timestamps_and_notes(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet("run 1")
    start = datetime.datetime(2024, 3, 1, 10)
    for row in [["Rig 2"], [], [" when ", "level ", "note"], [None, "[m]"]]:
        sheet.append(row)
    for second, level in enumerate([1.234, 2, "2.5", "#N/A"]):
        sheet.append([start + datetime.timedelta(seconds=second), level, "ok"])
    book.save(path := tmp_path / "log.xlsx")
    frame = srjax.read(path)
    assert list(frame) == ["when", "level", "note"]
    assert_array_equal(frame["level"], [1.234, 2, 2.5, np.nan])
    assert frame["when"][0] == start

    book.create_sheet("run 2").append([5.5, 6])
    book.save(path)
    with pytest.raises(ValueError, match="'run 1', 'run 2' all hold numbers.*sheet="):
        srjax.read(path)
    assert_array_equal(srjax.read(path, sheet="run 2"), [[5.5, 6]])
    assert_array_equal(srjax.read(path, sheet=2, decimal=","), [[5.5, 6]])
    with pytest.raises(ValueError, match="no sheet 'run 3'"):
        srjax.read(path, sheet="run 3")


@pytest.mark.parametrize("version", ["5", "7.3"])
def test_matlab_structures_matrices_constants_and_text(tmp_path, version):
    path, matrix = tmp_path / "log.mat", np.arange(8.0).reshape(4, 2)
    if version == "5":
        scipy.io.savemat(path, {"log": {"x": matrix}, "Ts": 0.5, "who": "a long description"})
        frame = srjax.read(path)
    else:
        save_matlab_73(path, {"log/x": matrix, "Ts": 0.5, "who": "a long description"})
        frame = srjax.read(path)
    assert frame.to_dict("list") == {"log.x_0": [0, 2, 4, 6], "log.x_1": [1, 3, 5, 7]}
    assert frame.attrs["constants"] == {"Ts": 0.5}


def test_variables_of_different_lengths(tmp_path):
    np.savez(path := tmp_path / "log.npz", train=np.arange(5), test=np.arange(3))
    with pytest.warns(UserWarning, match=r"fewer than 5 samples: test \(3\).*variables="):
        assert list(srjax.read(path)) == ["train"]
    assert srjax.read(path, variables=["test"]).to_dict("list") == {"test": [0, 1, 2]}
    with pytest.raises(ValueError, match="differ in length"):
        srjax.read(path, variables=["test", "train"])
    with pytest.raises(ValueError, match="Did you mean 'test'"):
        srjax.read(path, variables=["tset"])


def test_complex_values_are_not_cut_to_their_real_part(tmp_path):
    np.savez(path := tmp_path / "log.npz", u=np.arange(3), z=np.arange(3) * 1j)
    with pytest.warns(UserWarning, match="not being real.*: z"):
        assert list(srjax.read(path)) == ["u"]


def test_a_wide_array_is_turned_with_a_warning(tmp_path):
    np.save(path := tmp_path / "log.npy", np.arange(6).reshape(2, 3))
    with pytest.warns(UserWarning, match="rows was read as a signal"):
        assert srjax.read(path).to_dict("list") == {"x0": [0, 1, 2], "x1": [3, 4, 5]}


@pytest.mark.parametrize("save", [np.save, np.savez])
def test_pickled_arrays_are_not_loaded(tmp_path, save):
    with (path := tmp_path / "log.npy").open("wb") as file:
        save(file, np.array([{"a": 1}]))
    with pytest.raises(ValueError, match="could run code"):
        srjax.read(path)


def test_a_small_file_that_declares_a_huge_array_is_refused(tmp_path):
    save_matlab_73(path := tmp_path / "log.mat", {})
    with h5py.File(path, "a") as file:
        file.create_dataset("x", (10**6, 10**4), "f8", chunks=True)
    with pytest.raises(ValueError, match="the limit is"):
        srjax.read(path)


def test_a_parquet_index_of_times_is_a_column(tmp_path):
    TABLE.set_index("time").to_parquet(path := tmp_path / "log.parquet")
    assert list(srjax.read(path)) == ["time", "angle", "voltage"]


def test_what_is_not_a_table(tmp_path):
    with zipfile.ZipFile(tmp_path / "logs.zip", "w") as archive:
        archive.writestr("log.csv", "a\n1\n")
    with pytest.raises(ValueError, match="Unpack it"):
        srjax.read(tmp_path / "logs.zip")
    with pytest.raises(ValueError, match="is a folder"):
        srjax.read(tmp_path)
    with pytest.raises(FileNotFoundError):
        srjax.read(tmp_path / "absent.csv")


def test_several_files_are_several_recordings(tmp_path):
    TABLE.to_csv(tmp_path / "a.csv", index=False)
    TABLE[:2][["voltage", "angle"]].to_parquet(tmp_path / "b.parquet")
    first, second = srjax.read([tmp_path / "a.csv", tmp_path / "b.parquet"], columns=["angle", "voltage"])
    assert_array_equal(first, TABLE[["angle", "voltage"]])
    assert_array_equal(second, first[:2])


def test_choosing_columns(read_text):
    text = "T,Angle [rad],velocity,7\n1,2,3,4\n"
    chosen = read_text(text, header=True, columns=[2, "0", "angle", "7"])
    assert list(chosen) == ["velocity", "T", "Angle [rad]", "7"]
    for wrong, message in [
        ("velocty", "Did you mean 'velocity'"),
        (4, "from 0 to 3"),
        ("t", "Did you mean 'T'"),
    ]:
        with pytest.raises(ValueError, match=message):
            read_text(text, header=True, columns=[wrong])
    with pytest.raises(ValueError, match=r"Did you mean 'Angle \[rad\]'"):
        read_text(text, header=True, columns=["Angle [deg]"])


def test_the_published_benchmarks_open_as_they_are(shared_data):
    files = sorted((shared_data / "benchmarks").glob("*/*"))
    assert files
    for path in files:
        if path.suffix == ".csv":
            table = pd.read_csv(path, comment="#", skipinitialspace=True)
            expected = dict(table.dropna(axis=1, how="all").items())
        else:
            variables = scipy.io.loadmat(path, appendmat=False)
            expected = {name: value.ravel() for name, value in variables.items() if np.size(value) > 1}
        frame = srjax.read(path)
        assert list(frame) == list(expected), path
        assert_array_equal(frame, np.column_stack(list(expected.values())))


def test_the_files_of_derner_et_al_open_as_they_are(shared_data):
    folders = sorted((shared_data / "derner").rglob("data"))
    assert folders
    for folder in folders:
        path = min(folder.glob("*.txt"))
        assert_array_equal(srjax.read(path), np.loadtxt(path, skiprows=2))
