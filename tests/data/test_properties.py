import csv
import io
import re
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.io
from hypothesis import example, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_array_equal

import srjax
from srjax.data.formulas import guarded, unguarded
from srjax.data.numbers import parse_number

FLOATS = st.floats(allow_nan=False, allow_infinity=False)
ROUND = st.integers(-(10**6), 10**6).map(lambda thousandths: thousandths / 1000)
TABLES = arrays(float, st.tuples(st.integers(2, 8), st.integers(2, 5)), elements=FLOATS | ROUND)
NAMES = ["angle", "flow rate", "θ [rad]", "x_1%", "a,b;c"]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("properties") / "log"


def read_quietly(path, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return srjax.read(path, **options)


@settings(max_examples=250)
@given(
    values=TABLES,
    style=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,", "|."]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le"]),
    ending=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    title=st.sampled_from(["", "# made on day 3\n\n", "Rig\n\n"]),
    named=st.booleans(),
    trailing=st.booleans(),
)
def test_a_table_is_read_exactly_or_its_decimal_mark_is_asked_for(
    path, values, style, encoding, ending, title, named, trailing
):
    separator, decimal = style
    rows = [[repr(float(value)).replace(".", decimal) for value in row] for row in values]
    names = NAMES[: values.shape[1]]
    text = io.StringIO(newline="")
    csv.writer(text, delimiter=separator, lineterminator="\n").writerows([names] * named + rows)
    path.write_bytes((title + text.getvalue().replace("\n", separator * trailing + ending)).encode(encoding))
    try:
        frame = read_quietly(path)
    except ValueError as error:
        assert "with a decimal comma" in str(error)
        frame = read_quietly(path, decimal=decimal)
    assert_array_equal(frame.to_numpy(), values, strict=True)
    assert not named or list(frame) == names


@given(st.integers(-(10**12), 10**12), st.sampled_from([",.", ".,", "'.", "\u202f,"]))
def test_grouped_numbers(hundredths, marks):
    text = f"{hundredths / 100:,.2f}".translate(str.maketrans(",.", marks))
    assert parse_number(text, marks[1]) == hundredths / 100


PIECES = [
    *',;\t |\n\n\n\r"#%-.e[]',
    "1",
    "23",
    "4.5",
    "a",
    "nan",
    "t",
    "s",
    "10:00:00",
    "2024-03-01",
    "1/2/24",
    "é",
]


@settings(max_examples=600)
@example(b",0", None)
@given(
    st.binary(max_size=200)
    | st.lists(st.sampled_from(PIECES), max_size=40).map(lambda text: "".join(text).encode()),
    st.sampled_from([None, True, False]),
)
def test_any_content_gives_a_table_or_a_clear_refusal(path, content, header):
    path.write_bytes(content)
    try:
        frame = read_quietly(path, header=header)
    except ValueError as error:
        assert str(error).startswith("Cannot read") and str(error).endswith(".")
    else:
        assert len(frame) and frame.columns.is_unique and all(frame.columns)


@given(TABLES, st.sampled_from(["mat", "npz", "parquet"]))
def test_binary_formats_keep_every_digit(path, values, kind):
    columns = dict(zip("abcde", values.T, strict=False))
    with path.open("wb") as file:
        if kind == "mat":
            scipy.io.savemat(file, columns)
        elif kind == "npz":
            np.savez(file, **columns)
        else:
            pd.DataFrame(columns).to_parquet(file)
    assert_array_equal(srjax.read(path).to_numpy(), values, strict=True)


@given(st.text("=+-@';\t\n\" a", max_size=8))
def test_guarded_text_starts_no_formula_and_comes_back(text):
    assert not any(cell.lstrip(' "').startswith(tuple("=+-@")) for cell in re.split("[;\t\n]", guarded(text)))
    assert unguarded(guarded(text)) == text


def test_long_cells_in_one_column_are_not_mixed_up(path):
    """Some ways to index NumPy's strings are faulty beyond 15 bytes, as in Colab's version."""
    values = np.random.default_rng(0).normal(size=12).tolist()
    lines = ["level", *map(repr, values[:6]), "# the valve was opened here", *map(repr, values[6:])]
    path.write_text("\n".join(lines))
    assert read_quietly(path).level.tolist() == values
