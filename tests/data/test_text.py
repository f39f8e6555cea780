import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import srjax
from srjax.data import options

pytestmark = pytest.mark.filterwarnings("error")

CLEAN = "time,angle,flow\n0.0,0.125,-1.5\n0.5,1.25,2.25\n1.0,-0.003,1234.5\n1.5,0.5,1e-05\n"
NAMES = ["time", "angle", "flow"]
VALUES = [[0.0, 0.125, -1.5], [0.5, 1.25, 2.25], [1.0, -0.003, 1234.5], [1.5, 0.5, 1e-05]]
HEADER, BODY = CLEAN.split("\n", 1)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")

SAVED_AS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "doubled Windows line ends": CLEAN.replace("\n", "\r\r\n"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "blanks": CLEAN.replace(",", "   "),
    "bars": CLEAN.replace(",", " | "),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": GERMAN,
    "decimal commas between tabs": GERMAN.replace(";", "\t"),
    "decimal commas between blanks": GERMAN.replace(";", " "),
    "quoted decimal commas": '"' + GERMAN.replace(";", '","').replace("\n", '"\n"')[:-1],
    "thousands points": GERMAN.replace("1234", "1.234"),
    "thousands spaces": GERMAN.replace("1234", "1\u00a0234"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "Fortran exponent": CLEAN.replace("1e-05", "1.0D-05"),
    "typographic minus": CLEAN.replace(",-", ",−"),
    "padding": CLEAN.replace(",", " , "),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "trailing separator in rows only": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "blank rows": "\n" + CLEAN.replace("\n", "\n  \n"),
    "rows of separators": CLEAN.replace("\n", "\n,,\n"),
    "comments": "# rig 2, run 5\n% 10 Hz\n" + CLEAN.replace("2.25\n", '2.25\n# a 5" valve\n'),
    "title": "Pendulum run 5, Monday\n\n" + CLEAN,
    "padded title": "Pendulum,,\n" + CLEAN,
    "settings above": "Rate,100,\nGain,2.5,\nOperator,Ada,\n" + CLEAN,
    "group names": "Values,,\n" + CLEAN,
    "units": f"{HEADER}\ns,rad,m^3/s\n{BODY}",
    "units in brackets": f"{HEADER}\n[s],[ticks],[furlongs]\n{BODY}",
    "units of dashes": f"{HEADER}\n-,-,-\n{BODY}",
    "unit of one": f"{HEADER}\ns,1,V\n{BODY}",
    "header in a comment": "# made by savetxt\n# " + CLEAN.replace(",", " "),
    "header and units in comments": f"# {HEADER}\n# s,rad,V\n{BODY}",
    "declared separator": "sep=;\n" + GERMAN,
    "NUL padding": CLEAN + "\0" * 5000,
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_a_file_as_people_save_it_equals_the_clean_one(read_text, form):
    frame = read_text(SAVED_AS[form])
    assert list(frame) == NAMES
    assert_array_equal(frame.to_numpy(), VALUES, strict=True)


@pytest.mark.parametrize("separator", [",", "\t", " ", ";"])
def test_without_a_header_no_row_is_lost(read_text, separator):
    frame = read_text(BODY.replace(",", separator))
    assert list(frame) == ["x0", "x1", "x2"]
    assert_array_equal(frame, VALUES)


def test_units_are_kept(read_text):
    assert read_text(f"{HEADER}\n[s],(rad),\n{BODY}").attrs["units"] == {"time": "s", "angle": "rad"}


def test_names_with_units_and_timestamps_between_blanks(read_text):
    frame = read_text('stamp angle [rad] "flow rate"\n2024-03-01 10:00:00 1 2\n2024-03-01 10:00:01 3 4\n')
    assert list(frame) == ["stamp", "angle [rad]", "flow rate"]
    assert frame["stamp"][1] == pd.Timestamp(2024, 3, 1, 10, 0, 1)
    assert_array_equal(frame["flow rate"], [2, 4])


def test_text_columns_stay_beside_the_numbers(read_text):
    frame = read_text('id,x,on,note\n1_2,1.5,TRUE,"a, b\nc"\n1_3,2.5,false,run 3; 4\n1_4,3.5,True\n')
    assert frame.to_dict("list") == {
        "id": ["1_2", "1_3", "1_4"],
        "x": [1.5, 2.5, 3.5],
        "on": [1, 0, 1],
        "note": ["a, b\nc", "run 3; 4", ""],
    }


def test_code_pages(read_text):
    assert list(read_text("T °C,µ\n1,2\n".encode("cp1252"))) == ["T °C", "µ"]
    czech = "čas,úhel\n1,2\n".encode("cp1250")
    with pytest.warns(UserWarning, match="not UTF-8.*encoding="):
        assert_array_equal(read_text(czech), [[1, 2]])
    assert list(read_text(czech, encoding="cp1250")) == ["čas", "úhel"]


@pytest.mark.parametrize("mark", ["", "NaN", "n/a", "#N/A", "#DIV/0!"])
@pytest.mark.parametrize("row", [0, 1, 2])
def test_a_missing_value_keeps_its_row(read_text, mark, row):
    cells = ["1", "2", "3"]
    cells[row] = mark
    frame = read_text("a,b\n" + "".join(f"{cell},7\n" for cell in cells))
    assert_array_equal(frame["a"], np.where(np.arange(3) == row, np.nan, [1, 2, 3]))


@pytest.mark.parametrize("hole", [",", "# 9,9"])
def test_without_times_a_removed_sample_is_a_gap(read_text, hole):
    assert_array_equal(read_text(f"a,b\n1,2\n{hole}\n3,4\n,\n"), [[1, 2], [np.nan, np.nan], [3, 4]])


def test_joined_logs_are_parted_by_a_gap(read_text):
    with pytest.warns(UserWarning, match="Line 3 interrupts"):
        assert_array_equal(read_text("a,b\n1,2\na,b\n3,4\n"), [[1, 2], [np.nan, np.nan], [3, 4]])


@pytest.mark.parametrize("ending", ["2.0,0.7", "End of log", "Total,1.872,1235.25"])
def test_a_footer_or_cut_line_is_reported_and_left_out(read_text, ending):
    with pytest.warns(UserWarning, match="ends before line 6"):
        assert_array_equal(read_text(CLEAN + ending), VALUES)


@pytest.mark.parametrize(("cell", "line"), [("0.125", 2), ("1.25", 3), ("0.5,1e", 5)])
def test_a_word_among_numbers_is_reported_with_its_line(read_text, cell, line):
    with pytest.warns(UserWarning, match=f"'angle' is left as text: line {line} holds 'about "):
        assert len(read_text(CLEAN.replace(cell, "about " + cell))) == 4


def test_two_decimal_marks_in_a_column_are_reported(read_text):
    with pytest.warns(UserWarning, match="line 3 holds '2.5'.*decimal mark ','"):
        read_text("a;b\n1,5;1\n2.5;2\n")


def test_repeated_names_are_told_apart(read_text):
    with pytest.warns(UserWarning, match="Several columns are named 'a'"):
        assert list(read_text("a,a,a_2,\n1,2,3,4\n")) == ["a", "a_3", "a_2", "x3"]


def test_column_numbers_as_a_header(read_text):
    frame = pd.DataFrame([[1.5, 2.5], [3.5, 4.5]])
    assert_array_equal(read_text(frame.to_csv())[["0", "1"]], frame)
    with pytest.warns(UserWarning, match="header=True"):
        read_text(frame.to_csv(index=False))
    assert_array_equal(read_text(frame.to_csv(index=False), header=True), frame)


def test_two_rows_of_names_are_reported(read_text):
    text = "left,right\nspeed,load\n1,2\n"
    with pytest.warns(UserWarning, match="taken from line 2"):
        assert list(read_text(text)) == ["speed", "load"]
    assert list(read_text(text, header=True)) == ["left", "right"]


@pytest.mark.parametrize(
    ("text", "option", "expected"),
    [
        ("a;b\n1,234;2\n5,678;3\n", {"decimal": ","}, [[1.234, 2], [5.678, 3]]),
        ("a;b\n1,234;2\n5,678;3\n", {"decimal": "."}, [[1234, 2], [5678, 3]]),
        ("a;b\n1.234;2,5\n999;3,5\n", {"decimal": ","}, [[1234, 2.5], [999, 3.5]]),
        ("a;b\n1.234;2\n5.678;3\n", {"decimal": "."}, [[1.234, 2], [5.678, 3]]),
        ("level\n1,5\n2,25\n", {"decimal": ","}, [[1.5], [2.25]]),
        ("run,1,2\n5,6,7\n8,9,10\n", {"header": True}, [[5, 6, 7], [8, 9, 10]]),
        ("flow rate level\n1 2\n3 4\n", {"skip_rows": 1}, [[1, 2], [3, 4]]),
        ("a,b\n1,5,2,5\n3,5,4,5\n", {"skip_rows": 1}, [[1, 5, 2, 5], [3, 5, 4, 5]]),
        ("a:b\n1:2\n3:4\n", {"separator": ":"}, [[1, 2], [3, 4]]),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(read_text, text, option, expected):
    with pytest.raises(ValueError, match=f"{next(iter(option))}="):
        read_text(text)
    assert_array_equal(read_text(text, **option), expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("a,b\n", "no rows of numbers"),
        ("a b c\n1 2 3\n4 6\n7 8 9\n", "Line 3 has 2 values"),
        ("a,b\n1,2\n1,234.5,6\n7,8\n9,1\n", "Line 3 has 3 values"),
        ("a,b,\n1,2,\n1,234.5,6,\n7,8,\n9,1,\n", "Line 3 has 3 values"),
        ('a,b,note\n1,2,"\n3,4,"\n5,6,\n', "Line 2 opens a quote"),
        ("# Created by Octave\n# name: x\n# type: matrix\n1\n2\n", "save -v7"),
        (bytes(range(256)), "neither a text table"),
        (CLEAN.encode("utf-16")[:-1], "cut short"),
        ("2\n3\n1\t2\t3\n4\t5\t6\n", "announce 3 rows"),
        ("3\n2\n1\t2\t3\n4\t5\t6\n", "of 3 inputs"),
        ("1," * options.MAX_COLUMNS + "1\n", "limit is 10,000"),
        ("1" * (options.MAX_LINE_LENGTH + 1), "limit is 1,000,000"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_faulty_file_is_refused_with_the_cause(read_text, content, message):
    with pytest.raises(ValueError, match=f"log.csv.*{message}"):
        read_text(content)


@pytest.mark.parametrize(
    "option", [{"separator": "ab"}, {"decimal": ";"}, {"header": 0}, {"skip_rows": -1}, {"encoding": "hex"}]
)
def test_a_wrong_option_is_refused(read_text, option):
    with pytest.raises(ValueError, match=next(iter(option))):
        read_text(CLEAN, **option)


def test_size_limits(tmp_path, read_text, monkeypatch):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(options.MAX_BYTES + 1)
    with pytest.raises(ValueError, match="bytes, and the limit"):
        srjax.read(tmp_path / "huge.csv")
    monkeypatch.setattr(options, "MAX_VALUES", 11)
    with pytest.raises(ValueError, match="values, and the limit is 11"):
        read_text(CLEAN)


def test_the_format_of_derner_et_al(read_text):
    frame = read_text("2\n3\n1\t2\t3\n4\t5\t6\n7\t8\t9.5\n")
    assert frame.to_dict("list") == {"x0": [1, 4, 7], "x1": [2, 5, 8], "y": [3, 6, 9.5]}
    assert frame.attrs["target"] == "y"
    assert_array_equal(read_text("1\n2\n3\n4\n"), [[1], [2], [3], [4]])


def test_evidence_far_down_a_long_file_counts(read_text):
    frame = read_text("a;b\n" + "1;2\n" * 120_000 + "1,5;2,125\n")
    assert_array_equal(frame.iloc[[0, -1]], [[1, 2], [1.5, 2.125]])
    assert len(frame) == 120_001


@pytest.mark.parametrize("separator", [",", "\t", " "])
@pytest.mark.parametrize("ending", ["", "# a comment, which only the full reading can pass over\n"])
def test_a_long_table_keeps_every_digit(read_text, separator, ending):
    values = np.random.default_rng(0).normal(size=(1500, 2)) * 1e3
    rows = [["a", "b"], ["[m]", "[s]"], *(map(repr, row) for row in values.tolist())]
    frame = read_text("".join(separator.join(row) + "\n" for row in rows) + ending)
    assert_array_equal(frame[["a", "b"]], values)
    assert frame.attrs == {"units": {"a": "m", "b": "s"}}
