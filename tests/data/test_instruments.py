"""The files in logs/ have made-up numbers. The texts here are the same formats as other models write them."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
from numpy.testing import assert_allclose

import srjax
from srjax.data.time_column import find_time_column
from srjax.timing.clock import Clock

pytestmark = pytest.mark.filterwarnings("error")

LOGS = Path(__file__).parent / "logs"
STEPS = np.arange(12)
FIRST, SECOND = [0.11, 0.754, 1.095], [3.0, 2.921, 2.697]


def seconds(frame):
    return Clock("s").read(frame[find_time_column(frame)])


def signals(frame):
    return frame.drop(columns=find_time_column(frame) or []).to_dict("list")


@pytest.mark.parametrize(
    ("name", "times", "columns", "units"),
    [
        ("arduino_ide_stamps_int.txt", STEPS / 100, {"x0": [500, 507, 514], "x1": [10, 13, 16]}, {}),
        ("arduino_ide_stamps.txt", STEPS / 100, {"x0": FIRST, "x1": SECOND}, {}),
        ("arduino_plotter.txt", None, {"angle": FIRST, "speed": SECOND}, {}),
        ("labview_one_x.lvm", STEPS / 100, {"force": FIRST, "position": SECOND}, {"force": "Volts"}),
        ("labview_segments.lvm", np.arange(24) / 100, {"force": FIRST, "position": SECOND}, {}),
        ("keysight.csv", STEPS / 100, {"1": FIRST, "2": SECOND}, {"1": "Volt", "x-axis": "second"}),
        ("siglent.csv", STEPS / 100, {"CH1": FIRST}, {"CH1": "Volt"}),
        ("rigol_ds1000z.csv", STEPS / 100 - 0.05, {"CH1": FIRST[:2], "CH2": [3, 2.92]}, {"CH2": "Volt"}),
        ("dspace.mat", STEPS / 100, {"angle": FIRST, "voltage": SECOND}, {"angle": "rad", "voltage": "V"}),
        ("dymola_result.mat", STEPS / 10, {"x": np.sin(STEPS / 10), "v": np.cos(STEPS / 10)}, {}),
        ("names_commas_values_blanks.txt", STEPS / 100, {"angle": FIRST, "speed": SECOND}, {}),
        (
            "toa5.dat",
            STEPS * 60,
            {"RECORD": STEPS, "Temp_Avg": [20.11, 20.75], "PAR_Avg": SECOND, "PAR_Tot": [2.7, 2.629]},
            {"Temp_Avg": "Deg C", "PAR_Tot": "mmol/m^2"},
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_log_gives_its_times_signals_and_units(name, times, columns, units, tmp_path):
    (renamed := tmp_path / "recording").write_bytes((LOGS / name).read_bytes())
    frame = srjax.read(renamed)
    assert list(signals(frame)) == list(columns)
    for column, start in columns.items():
        assert_allclose(frame[column][: len(start)], start)
    assert units.items() <= frame.attrs.get("units", {}).items()
    if times is None:
        assert find_time_column(frame) is None and len(frame) == 12
    else:
        assert_allclose(seconds(frame), times, atol=1e-9)


def test_a_time_column_of_a_data_set_shows_its_pause():
    with pytest.warns(UserWarning, match="uneven.*first before row 7"):
        frame = srjax.read(LOGS / "vernier.csv", columns=["Position", "velocity"])
    assert list(frame) == ["Data Set 1:Position(m)", "Data Set 1:Velocity(m/s)"]


def lines(template, count=6):
    return "".join(template.format(k=k, a=500 + 7 * k, b=10 + 3 * k, c=100 + k) + "\n" for k in range(count))


A, B, C = ([start + step * k for k in range(6)] for start, step in ((500, 7), (10, 3), (100, 1)))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (lines("10:11:1{k}.100 -> {a},{c},{c}"), {"x0": A, "x1": C, "x2": C}),
        (lines("10:11:1{k}.100 -> {a} {b}"), {"x0": A, "x1": B}),
        (lines("10:11:1{k}.100 -> {a}\t{b}\t"), {"x0": A, "x1": B}),
        (lines("10:11:1{k}.100 -> {a}, {b}"), {"x0": A, "x1": B}),
        (lines("10:11:1{k}:100 -> {a}"), {"x0": A}),
        (lines("10:11:1{k}.100 > {a},{b}"), {"x0": A, "x1": B}),
        (lines("[2024-03-05 10:11:1{k}.100] {a}.0,{b}"), {"x0": A, "x1": B}),
        (lines("10:11:1{k}.100 -> {a},0;{b},0"), {"x0": A, "x1": B}),
        ("10:11:09.000 -> level,pump\n" + lines("10:11:1{k}.100 -> {a},{b}"), {"level": A, "pump": B}),
        (lines("10:11:1{k}.100 -> level:{a},pump:{b}"), {"level": A, "pump": B}),
        (lines("level:{a} pump:{b}"), {"level": A, "pump": B}),
        (lines("level:{a}\tpump:{b}\t"), {"level": A, "pump": B}),
        (lines(">level:{a},pump:{b}"), {"level": A, "pump": B}),
        (lines("Water level: {a} mm, pump = {b} %"), {"Water level": A, "pump": B}),
        (lines("acc:{a},{b},{c}"), {"acc_0": A, "acc_1": B, "acc_2": C}),
        ("level: pump:\n" + lines("{a} {b}"), {"level": A, "pump": B}),
    ],
    ids=lambda value: value.splitlines()[0] if isinstance(value, str) else "",
)
def test_what_a_board_prints(read_text, text, expected):
    frame = read_text(text)
    assert signals(frame) == expected
    if "10:11" in text:
        assert_allclose(seconds(frame), range(6))


@pytest.mark.parametrize("template", ["10:11:1{k}.100 -> {a},{b}", "level:{a},pump:{b}"])
def test_a_greeting_and_cut_lines_are_no_samples(read_text, template):
    with pytest.warns(UserWarning, match="Left out 2 line.*line 1"):
        frame = read_text("Setup done\nel:4\n" + lines(template))
    assert list(signals(frame).values()) == [A, B] and "Setup" not in frame


def test_a_garbled_sample_leaves_a_gap(read_text):
    with pytest.warns(UserWarning, match="line 4"):
        frame = read_text(
            lines("level:{a},pump:{b}", 3) + "level:5level:3\n" + lines("level:{a},pump:ovf", 3)
        )
    assert_allclose(frame["level"], [*A[:3], np.nan, *A[:3]])
    assert_allclose(frame["pump"], B[:3] + [np.nan] * 4)


def test_a_sample_may_take_a_line_for_each_label(read_text):
    with pytest.warns(UserWarning, match="takes several lines"):
        assert signals(read_text(lines("level: {a}\npump: {b}"))) == {"level": A, "pump": B}


@pytest.mark.parametrize(
    "template",
    [
        "2024-03-05 10:11:1{k} {a},{b}",
        "10:11:1{k}.100 {a},{b}",
        "10:11:1{k}\t{a},{b}",
        "10:11:1{k};{a},{b}",
        "[10:11:1{k}] {a},{b}",
        "{k} {a},{b}",
        "level:{a},{b}",
    ],
)
def test_a_comma_that_may_part_two_numbers_is_not_guessed(read_text, template):
    with pytest.raises(ValueError, match=r"ambiguous.*decimal=','.*separator=','"):
        read_text(lines(template))
    assert read_text(lines(template), separator=",").iloc[1, -2:].tolist() == [507, 13]
    assert read_text(lines(template), decimal=",").iloc[1, -1] == 507.13


def test_the_ambiguous_log_names_its_option():
    with pytest.raises(ValueError, match="ambiguous.*--separator"):
        srjax.read(LOGS / "date_time_blank_then_commas.txt")
    frame = srjax.read(LOGS / "date_time_blank_then_commas.txt", separator=",")
    assert frame.iloc[0].tolist() == [pd.Timestamp("2024-03-05 10:11:10"), 500, 10]


def test_three_integers_are_not_one_of_nine_digits(read_text):
    with pytest.raises(ValueError, match="ambiguous"):
        read_text(lines("2024-03-05 10:11:1{k} {a},{c},{c}"))


@pytest.mark.parametrize(
    ("text", "last"),
    [
        (lines("2024-03-05 10:11:1{k} {a}.5,{b}.5"), [507.5, 13.5]),
        (lines("2024-03-05 10:11:1{k} {a},{b},{k}"), [507, 13, 1]),
        ("time,level,pump\n" + lines("10:11:1{k} {a},{b}"), [507, 13]),
        ("time\tlevel\n" + lines("10:11:1{k}\t{a},{b}"), [507.13]),
        (lines("{k};{a},{b}"), [1, 507.13]),
        (lines("{k},5 {a},{b}"), [1.5, 507.13]),
        (lines("10:11:1{k} {a},0{b}1"), [507.0131]),
    ],
)
def test_the_rest_of_a_file_may_settle_a_comma(read_text, text, last):
    assert read_text(text).select_dtypes("float").iloc[1].tolist() == last


SCOPES = {
    "Rigol DS2000": "CH1,CH2,Start,Increment,\nVolt,Volt,0e0,1e0\n" + lines("{a},{b},"),
    "Rigol DHO": "CH1,CH2,t0 =0.0e+00, tInc = 1.0e+00,\n" + lines("{a},{b},,"),
    "Rigol DS1000E": "X,CH1,CH2,\nSecond,Volt,Volt,\n" + lines("{k},{a},{b},"),
    "Rigol MSO5000": "Time(s),CH1,CH2\n" + lines("{k},{a},{b}"),
    "Keysight with labels": "x-axis,CH1,CH2\nsecond,Volt,Ampere\n" + lines("+{k}.0E+00,{a},{b}"),
    "Keysight without units": "x-axis,CH1,CH2\n" + lines("{k},{a},{b}"),
    "Infiniium pairs": ",CH1,CH2\nPoints:,6,6\nXInc:,1,1\nXUnits:,second,second\nYUnits:,Volt,Volt\nData:\n"
    + lines("{k},{a},{b}"),
    "Infiniium values": "Points:,6,6\nXInc:,1,1\nXOrg:,0,0\nData:\n" + lines("{a},{b}"),
    "Siglent SDS2000X": "Vertical Units,CH1:V CH2:A\nSource,CH1,CH2\nSecond,Value,Value\n"
    + lines("{k},{a},{b}"),
    "Siglent SDS1000CML": "Record Length,6,,Source,CH1,CH2\nSample Interval,1,,Second,Volt,Volt\n"
    + lines(",,,{k},{a},{b}"),
    "Tektronix MSO": "Model,MSO44\nSample Interval,1,1\nVertical Units,V,A\n\nTIME,CH1,CH2\n"
    + lines("{k},{a},{b}"),
    "Tektronix TDS": "Record Length,6,,0,500,,Record Length,6,,0,10,\nSource,CH1,,1,507,,Source,CH2,,1,13,\n"
    + lines(",,,{k},{a},,,,,{k},{b},").split("\n", 2)[2],
}


@pytest.mark.parametrize("separator", ",;")
@pytest.mark.parametrize("model", SCOPES)
def test_other_oscilloscopes(read_text, model, separator):
    frame = read_text(SCOPES[model].replace(",", separator))
    assert signals(frame) == {"CH1": A, "CH2": B}
    assert_allclose(seconds(frame), range(6))


def test_the_axis_of_a_spectrum_is_no_time(read_text):
    assert find_time_column(read_text("x-axis,FFT\nHertz,Decibel\n" + lines("{k},{a}"))) is None


def test_an_instruments_file_may_have_been_saved_from_a_spreadsheet(tmp_path):
    cells = [f"{line},,,".split(",")[:5] for line in (LOGS / "rigol_ds1000z.csv").read_text().splitlines()]
    pd.DataFrame(cells).to_excel(tmp_path / "scope.xlsx", header=False, index=False)
    assert srjax.read(tmp_path / "scope.xlsx").equals(srjax.read(LOGS / "rigol_ds1000z.csv"))


def test_a_loggers_file_with_a_second_collection_and_missing_values(read_text):
    header = '"TOA5","Stn","CR6"\n"TIMESTAMP","RECORD","T(1)"\n"TS","RN",""\n"","","Smp"\n'
    frame = read_text(
        f'{header}"2024-03-05 23:59:59.5",0,1.5\n"2024-03-05 24:00:00",1,"NAN"\n'
        f'{header}"2024-03-06 00:00:00.5",2,2.5\n'
    )
    assert_allclose(frame["T(1)"], [1.5, np.nan, 2.5])
    assert_allclose(seconds(frame), [0, 0.5, 1])
    with pytest.raises(ValueError, match="Line 6 begins a table with other fields.*skip_rows=5"):
        read_text(header + '"2024-03-05 10:00:00",0,1\n' + header.replace("T(1)", "RH"))


def test_the_text_export_of_logger_pro(read_text):
    header = "Vernier Format 2\nrun.cmbl 3/5/2024\nRun 1\nTime\tForce\tPosition\nt\tF\tx\nms\tN\tm\n\n"
    frame = read_text(header + lines("{k}\t{a}\t{b}"))
    assert signals(frame) == {"Force": A, "Position": B} and frame.attrs["units"]["Force"] == "N"
    assert_allclose(seconds(frame), np.arange(6) / 1000)


def lvm(*segments, decimal="."):
    opening = (
        f"LabVIEW Measurement\t\nWriter_Version\t2\nDecimal_Separator\t{decimal}\n***End_of_Header***\t\n"
    )
    return opening + "".join(
        f"\t\nChannels\t2\n{tags}***End_of_Header***\t\n{rows}" for tags, rows in segments
    )


NO_X = "X_Value\tf\tp\tComment\n" + lines("\t{a}\t{b}")


@pytest.mark.parametrize(
    "text",
    [
        lvm(("X0\t2\t2\nDelta_X\t0.5\t0.5\n", NO_X)),
        lvm(("X0\t2\t2\nDelta_X\t0.5\t0.5\n", NO_X)).replace("\t", ","),
        lvm(("X0\t2,0E+0\t2,0E+0\nDelta_X\t0,5\t0,5\n", NO_X.replace("\t500", "\t500,000")), decimal=","),
        lvm(
            (
                "Delta_X\t0.5\t\t0.5\n***Start_Special***\nPacket_Notes\n1\t2\n***End_Special***\n",
                "X_Value\tf\tX_Value\tp\tComment\n"
                + "".join(f"{2 + k / 2}\t{A[k]}\t{2 + k / 2}\t{B[k]}\n" for k in range(6)),
            )
        ),
    ],
    ids=["no X column", "commas", "decimal commas", "an X column for each channel"],
)
def test_other_labview_files(read_text, text):
    frame = read_text(text)
    assert signals(frame) == {"f": A, "p": B}
    assert_allclose(frame["X_Value"], 2 + np.arange(6) / 2)


def test_labview_segments_that_start_from_zero_are_placed_by_their_stamps(read_text):
    tags = "Date\t2024/03/05\t2024/03/05\nTime\t10:00:{0}.0\t10:00:{0}.0\nX0\t0\t0\nDelta_X\t1\t1\n"
    with pytest.warns(UserWarning, match="uneven.*before row 6"):
        frame = read_text(lvm((tags.format(10), NO_X), (tags.format(30), NO_X)))
    assert_allclose(frame["X_Value"], [*range(6), *range(20, 26)])


def test_labview_channels_at_another_rate_are_read_apart(read_text):
    text = lvm(("Delta_X\t1\t2\n", NO_X))
    with pytest.warns(UserWarning, match=r"other times than f: p.*variables=\['p'\]"):
        assert signals(read_text(text)) == {"f": A}
    assert_allclose(read_text(text, variables=["p"]), np.c_[0:12:2, B])


@pytest.mark.parametrize("layout", ["binTrans", "binNormal"])
def test_a_modelica_result_with_aliases_and_parameters(tmp_path, layout):
    def text(*rows):
        padded = [row.ljust(max(map(len, rows))) for row in rows]
        return ["".join(column) for column in zip(*padded, strict=True)] if layout == "binTrans" else padded

    def numbers(rows):
        return np.transpose(rows) if layout == "binTrans" else np.array(rows)

    content = {
        "Aclass": ["Atrajectory", "1.1", " ", layout],
        "name": text("time", "mass.s", "der(mass.s)", "spring.s_rel", "k"),
        "description": text("Time [s]", "Position [m|mm]", "", "", "Stiffness"),
        "dataInfo": numbers([[0, 1, 0, -1], [2, 2, 0, -1], [2, 3, 0, -1], [2, -2, 0, -1], [1, 2, 0, 0]]),
        "data_1": numbers([[0.0, 40.0], [5.0, 40.0]]),
        "data_2": numbers(np.c_[0:6, A, B].astype(float)),
    }
    scipy.io.savemat(tmp_path / "res.mat", content, format="4")
    frame = srjax.read(tmp_path / "res.mat")
    assert signals(frame) == {"mass.s": A, "der(mass.s)": B, "spring.s_rel": [-each for each in A]}
    assert frame.attrs["constants"] == {"k": 40} and frame.attrs["units"]["mass.s"] == "m"


def test_a_dspace_recording_with_two_rasters_and_repeated_names(tmp_path):
    def records(*rows):
        return np.array([tuple(row.values()) for row in rows], [(field, object) for field in rows[0]])

    axes = records({"Name": "fast", "Data": np.arange(6.0)}, {"Name": "slow", "Data": np.array([0.0, 3.0])})
    channels = records(
        {"Name": "Out1", "Path": "Model Root/Level", "XIndex": 1, "Data": A},
        {"Name": "Out1", "Path": "Model Root/Pump", "XIndex": 1, "Data": B},
        {"Name": "heat", "Path": "Model Root", "XIndex": 2, "Data": [1.0, 2.0]},
    )
    scipy.io.savemat(path := tmp_path / "rec.mat", {"rec": {"X": axes, "Y": channels}})
    with pytest.warns(UserWarning, match="other times.*heat"):
        assert signals(srjax.read(path)) == {"Level/Out1": A, "Pump/Out1": B}
    assert srjax.read(path, variables=["heat"]).to_dict("list") == {"time": [0, 3], "heat": [1, 2]}


@pytest.mark.parametrize(
    ("header", "period"),
    [("%time", 1), ("Run 1: Time (ms)", 1e-3), ("uptime_us", 1e-6), ("Dauer [min]", 60), ("x\n[ms]", 1e-3)],
)
def test_a_name_or_a_unit_tells_the_time_column(read_text, header, period):
    names, _, unit = header.partition("\n")
    frame = read_text(f"{names},level\n" + (f"{unit},[m]\n" if unit else "") + lines("{k},{a}"))
    assert_allclose(seconds(frame), period * np.arange(6))


@pytest.mark.parametrize("name", ["speed (m/s)", "speed_m_s", "T_min", "conductance [mS]"])
def test_a_rising_signal_is_no_time(read_text, name):
    assert find_time_column(read_text(f"{name},level\n" + lines("{k},{a}"))) is None


@pytest.mark.parametrize("path", sorted(LOGS.iterdir()), ids=lambda path: path.name)
def test_a_log_that_is_cut_anywhere_gives_a_table_or_a_clear_refusal(read_text, path):
    warnings.simplefilter("ignore", UserWarning)
    content = path.read_bytes()[:1400]
    for end in range(1, len(content), 1 + len(content) // 60):
        try:
            assert len(read_text(content[:end])) > 0
        except ValueError as error:
            assert str(error).startswith("Cannot read") and str(error).endswith(".")


def test_ordinary_tables_that_resemble_a_log_stay_as_they_are(read_text):
    assert read_text("rig,level\n" + lines("id:7,{a}")).iloc[0].tolist() == ["id:7", 500]
    assert read_text("step  T (K)\n" + lines("{k}  {a},{b}")).iloc[1].to_dict() == {
        "step": 1,
        "T (K)": 507.13,
    }
    assert list(read_text("name,Start,Increment\n" + lines("run{k},{a},{b}"))) == [
        "name",
        "Start",
        "Increment",
    ]
