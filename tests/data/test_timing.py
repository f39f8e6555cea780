import pandas as pd
import pytest
from numpy.testing import assert_allclose

from srjax.data.time_column import find_time_column
from srjax.timing.clock import times_of

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize(
    "stamps",
    [
        ["2024-03-31 23:59:59.5", "2024-04-01 00:00:00", "2024-04-01 00:00:00.5"],
        ["2024-03-31T01:59:59.5+01:00", "2024-03-31T03:00:00+02:00", "2024-03-31T03:00:00.5+02:00"],
        ["2024/03/01 10:00:00.0", "2024/03/01 10:00:00.5", "2024/03/01 10:00:01.0"],
        ["31/03/2024 23:59:59.5", "01/04/2024 00:00:00.0", "01/04/2024 00:00:00.5"],
        ["3/31/2024 11:59:59.5 PM", "4/1/2024 12:00:00.0 AM", "4/1/2024 12:00:00.5 AM"],
        ["01.03.2024 10:00:00,0", "01.03.2024 10:00:00,5", "01.03.2024 10:00:01,0"],
        ["1 Mar 2024 10:00:00.0", "1 Mar 2024 10:00:00.5", "1 Mar 2024 10:00:01.0"],
        ["23:59:59.5", "00:00:00", "00:00:00.5"],
    ],
    ids=lambda stamps: stamps[0],
)
def test_timestamps_become_seconds(read_text, stamps):
    frame = read_text("when;x\n" + "".join(f"{stamp};1\n" for stamp in stamps))
    assert find_time_column(frame) == "when"
    assert_allclose(times_of(frame["when"]).values, [0, 0.5, 1])


def test_day_or_month_first_is_not_guessed(read_text):
    text = "day,x\n01/02/2024,1\n01/03/2024,2\n"
    with pytest.warns(UserWarning, match="day or the month first.*date_format"):
        assert list(read_text(text)["day"]) == ["01/02/2024", "01/03/2024"]
    assert read_text(text, date_format="%d/%m/%Y")["day"][1] == pd.Timestamp(2024, 3, 1)


@pytest.mark.parametrize("name", ["t", "Time", "time [s]", "t_ms", "TIMESTAMP", "Year", "log.time"])
def test_a_time_column_is_known_by_name(name):
    assert find_time_column(pd.DataFrame({"x": [1.0, 2.0], name: [0.0, 1.0]})) == name


@pytest.mark.parametrize("name", ["T", "theta", "rise time", "temp"])
def test_other_columns_are_not_taken_for_time(name):
    assert find_time_column(pd.DataFrame({name: [0.0, 1.0]})) is None


def test_uneven_sampling_is_reported(read_text):
    with pytest.warns(UserWarning, match=r"uneven: 1 of 4 .* usual 0.1, the first before row 3"):
        read_text("t,x\n0,1\n0.1,1\n0.2,1\n0.5,1\n0.6,1\n")
    with pytest.warns(UserWarning, match="backwards at row 2"):
        read_text("t,x\n0,1\n0.2,1\n0.1,1\n")
