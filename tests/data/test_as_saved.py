"""Files as spreadsheets, cyclers and potentiostats leave them."""

import struct

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
from numpy.testing import assert_array_equal

import srjax

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_a_total_below_labelled_rows_is_left_out(tmp_path, suffix):
    table = pd.DataFrame({"rig": ["a", "b", "c", "Total"], "flow": [1.5, 2, 3, 6.5], "level": [1, 1, 2, 4]})
    (table.to_csv if suffix == "csv" else table.to_excel)(path := tmp_path / f"log.{suffix}", index=False)
    with pytest.warns(UserWarning, match="ends before line 5"):
        assert list(srjax.read(path)["flow"]) == [1.5, 2, 3]


def test_a_label_that_samples_have_is_no_total(read_text):
    assert len(read_text("mode,flow\nmin,1\nmax,2\nmin,3\nmax,4\n")) == 4


@pytest.mark.parametrize("separator", [";", "\t", ",", " "])
@pytest.mark.parametrize("cell", ["#WERT!", "#NV", "#####", "#ZAHL!", "#NOM?", "#N/D"])
def test_a_spreadsheets_error_in_the_first_cell_is_a_missing_value(read_text, cell, separator):
    frame = read_text(f"a|b\n1|2\n{cell}|4\n5|6\n".replace("|", separator))
    assert_array_equal(frame, [[1, 2], [np.nan, 4], [5, 6]])


@pytest.mark.parametrize("comment", ["#####", "### Run 2 ###", "#####,,"])
def test_a_line_of_hashes_is_still_a_comment(read_text, comment):
    assert_array_equal(read_text(f"{comment}\na,b\n1,2\n{comment}\n5,6\n"), [[1, 2], [5, 6]])


def test_thousands_points_between_tabs_are_not_guessed(read_text):
    text = "n\trpm\n1\t990\n2\t1.000\n3\t1.010\n"
    with pytest.raises(ValueError, match="decimal=','"):
        read_text(text)
    with pytest.raises(ValueError, match="decimal=','"):
        read_text(text.replace("1\t990\n", "1\t990\n" * 1500))
    assert list(read_text(text, decimal=",")["rpm"]) == [990, 1000, 1010]
    assert list(read_text("n\tv\n1\t0\n2\t1.125\n3\t2\n")["v"]) == [0, 1.125, 2]


def test_years_of_two_digits_are_read_in_sequence_or_not_at_all(read_text):
    days = pd.date_range("2024-03-13", periods=30)
    assert list(read_text("day,x\n" + "".join(f"{each:%y-%m-%d},1\n" for each in days))["day"]) == list(days)
    with pytest.warns(UserWarning, match="left as text.*date_format='%y-%m-%d'"):
        assert list(read_text("day,x\n24-03-13,1\n24-03-14,2\n")["day"]) == ["24-03-13", "24-03-14"]


@pytest.mark.parametrize("options", [{}, {"date_format": "%m/%d/%Y %H:%M:%S"}])
def test_midnight_may_be_the_bare_date(read_text, options):
    stamps = pd.date_range("2023-03-17 23:59:30", periods=6, freq="10s")
    rows = [f"{each:%m/%d/%Y %H:%M:%S}".removesuffix(" 00:00:00") + "\t3.7\n" for each in stamps]
    assert list(read_text("Stamp\tVolts\n" + "".join(rows), **options)["Stamp"]) == list(stamps)


def test_what_is_open_about_a_clock_is_said(read_text):
    with pytest.warns(UserWarning, match="read as hours and minutes.*%M:%S"):
        assert read_text("t,x\n10:00,1\n10:01,2\n")["t"].diff()[1] == pd.Timedelta(minutes=1)
    assert read_text("t,x\n10:00,1\n10:01,2\n", date_format="%M:%S")["t"].diff()[1] == pd.Timedelta(seconds=1)
    with pytest.warns(UserWarning, match="day or the month first.*changes no interval"):
        read_text("t,x\n03/05/2024 10:00,1\n03/05/2024 10:01,2\n")


@pytest.mark.parametrize("separator", [",", " "])
def test_a_date_and_a_clock_make_one_time(read_text, separator):
    frame = read_text("Date|Time|x\n2024-03-01|10:00:00|1\n2024-03-02|10:00:00|2\n".replace("|", separator))
    assert frame.iloc[1, -2] == pd.Timestamp("2024-03-02 10:00")


@pytest.mark.parametrize(
    ("end", "is_cut"), [("10", True), ("101337.", True), ("101337.5", False), ("NaN", False)]
)
def test_a_last_line_that_is_cut_inside_a_number_is_left_out(read_text, recwarn, end, is_cut):
    text = "k,p\n" + "".join(f"{k},{101325.25 + k}\n" for k in range(12)) + f"12,{end}"
    assert len(read_text(text)) == 13 - is_cut and len(recwarn) == is_cut


@pytest.mark.parametrize(
    ("header", "first"), [("%RH,T", "%RH"), ("%open,T", "%open"), ("% RH,T", "RH"), ("%note\n%RH,T", "RH")]
)
def test_a_percent_sign_may_begin_a_name(read_text, header, first):
    assert list(read_text(f"{header}\n40,21\n41,22\n")) == [first, "T"]


def test_letters_beyond_ascii_are_utf_8_wherever_that_is_valid(read_text):
    rows = "".join(f"2024-03-05 23:{k:02}:00,on,−1.{k:02}\n" for k in range(30))
    assert read_text("stamp,mode,level\n" + rows)["level"][1] == -1.01


def test_a_table_below_more_settings_than_it_has_rows(read_text):
    settings = [
        f"V{k}\tPOTEN\t{k / 7:.5E}\tF\tLevel {k} (V)\nS{k}\tIQUANT\t{k}\tMode {k}\n" for k in range(40)
    ]
    rows = [f"\t{k}\t{30 * k}\t5.0E-001\n" for k in range(6)]
    frame = read_text("".join([*settings, "CURVE\tTABLE\t6\n\tPt\tT\tVf\n\t#\ts\tV\n", *rows]))
    assert frame.shape == (6, 3) and frame.attrs["units"] == {"Pt": "#", "T": "s", "Vf": "V"}


def test_lines_that_were_each_saved_as_one_cell(read_text):
    frame = read_text('[Data]\n"Time (h),Potential (V)"\n"0.0,3.41"\n"0.5,3.42"\n')
    assert frame.to_dict("list") == {"Time (h)": [0, 0.5], "Potential (V)": [3.41, 3.42]}


def test_a_plain_hdf5_file(tmp_path):
    with h5py.File(path := tmp_path / "log.h5", "w") as file:
        file["u"], file["rig/x"], file["Ts"], file["who"] = [1, 2, 3], np.arange(6).reshape(3, 2), 0.5, "me"
    frame = srjax.read(path)
    assert frame.to_dict("list") == {"rig.x_0": [0, 2, 4], "rig.x_1": [1, 3, 5], "u": [1, 2, 3]}
    assert frame.attrs["constants"] == {"Ts": 0.5}


def element(kind, data):
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


def test_an_object_in_a_matlab_workspace_is_left_out(tmp_path):
    handle = element(6, struct.pack("<II", 13, 0)) + element(5, struct.pack("<ii", 6, 1)) + element(1, b"")
    handle += element(6, struct.pack("<6I", 0xDD000000, 2, 1, 1, 1, 1))
    opaque = element(6, struct.pack("<II", 17, 0)) + b"".join(
        element(1, each) for each in (b"plant", b"MCOS", b"tf")
    )
    scipy.io.savemat(path := tmp_path / "workspace.mat", {"u": [1.0, 2, 3]})
    path.write_bytes(path.read_bytes() + element(14, opaque + element(14, handle)))
    with pytest.warns(UserWarning, match="Left out"):
        assert srjax.read(path).to_dict("list") == {"u": [1, 2, 3]}


def test_a_compressed_matlab_file_is_judged_by_what_it_unpacks_to(tmp_path, monkeypatch):
    scipy.io.savemat(path := tmp_path / "zeros.mat", {"u": np.zeros(10**5)}, do_compression=True)
    monkeypatch.setattr("srjax.data.options.MAX_BYTES", 10**5)
    with pytest.raises(ValueError, match="unpacks to 800,"):
        srjax.read(path)
