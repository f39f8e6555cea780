"""What a board prints to its serial port, as the Arduino IDE and other terminals save it.

    10:11:12.100 -> 500,10      The terminal's stamp: also ``10:11:12.100 > `` and ``[10:11:12.100] ``.
    angle:0.11,speed:3.0        The Serial Plotter's labels: on every value, or once as ``angle: speed:``.

Commas, blanks and tabs all part values. Such lines are not rows of cells, so this module takes the lines.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from itertools import takewhile
from typing import NamedTuple

import pandas as pd

from srjax.data.cells import Line
from srjax.data.dates import NUMERIC_DATE
from srjax.data.layout import HEADER_LINES, Row, filled_width
from srjax.data.numbers import is_missing, is_number
from srjax.data.options import Options
from srjax.data.separators import one_number_or_two
from srjax.data.table import build_frame
from srjax.data.units import UNIT

_MOMENT = rf"(?:{NUMERIC_DATE}[ T])?\d\d?:\d\d:\d\d(?:[.,:]\d+)?"
_STAMP = re.compile(rf"\s*(?:({_MOMENT})\s*-?>|\[({_MOMENT})\])")
_LABELS_ALONE = re.compile(r"(?:[^\W\d][^:,\t]{0,60}:[\s,]*)+")
_LABEL = re.compile(r">?([^\W\d][^:=,;|\t]{0,60}?)\s*[:=]\s*")
_VALUE = r"(?i:[+-]?(?:(?:\d+(?:{0}\d*)?|\.\d+)(?:e[+-]?\d+)?|(?:nan|inf|ovf)\b))"
_VALUES = {False: re.compile(_VALUE.format(r"\.")), True: re.compile(_VALUE.format("[.,]"))}  # by _has_marks
_WORD = re.compile(r" ?([^\s\d:=,;|+.-][^\s:=,;|]*)(?=(\s*(?:[,;|\t]|$))|\s+[^\s:=])")
_GAP = re.compile(r"\s*[,;|]\s*|\s+|$")


class _Message(NamedTuple):
    line: int
    stamp: str
    text: str


class _Reading(NamedTuple):
    label: str
    value: str
    unit: str


_Samples = Iterator[tuple[_Message, list[str]]]  # no cells stand for a sample that was garbled


def recognises(sample: list[Line], options: Options) -> bool:
    late = [_message(line) for line in sample[-max(2, min(25, len(sample) // 2)) :]]
    if 2 * sum(bool(each.stamp) for each in late) > len(late):
        return True
    if _are_labelled(late, options):
        return not _is_keyed_table(sample, options)
    if len(sample) < 2 or not _LABELS_ALONE.fullmatch(top := sample[0][1].strip()):
        return False
    values = _cells(sample[1][1].strip(), options)
    return top.count(":") == len(values) and all(map(is_number, values))


def read(
    lines: Callable[[], Iterable[Line]], sample: list[Line], options: Options, notes: list[str]
) -> pd.DataFrame:
    def messages() -> Iterator[_Message]:
        return (each for each in map(_message, lines()) if each.text)

    late = [each for each in map(_message, sample[len(sample) // 2 - 1 :]) if each.text]
    labelled, skipped = _are_labelled(late, options), list[int]()
    _refuse_doubtful_commas(late, options, from_board=not labelled and ">" in sample[-1][1])
    if labelled:
        names, units, samples = _by_label(messages, options, skipped, notes)
    else:
        names, units, samples = _by_position(messages, late, options, skipped)
    stamped = any(each.stamp for each in late)
    clock = ["clock" if "time" in names else "time"] * stamped
    rows = (Row(first.line, [first.stamp] * stamped + cells if cells else [""]) for first, cells in samples)
    frame = build_frame(rows, options, ",", notes, None, (clock + names, [""] * stamped + units))
    if skipped:
        notes.append(
            f"Left out {len(skipped)} line(s) that hold no sample, the first being line {skipped[0]}."
        )
    return frame


def _message(line: Line) -> _Message:
    number, text = line[0], line[1].replace('"', "")  # as a spreadsheet may have saved it
    if not (stamp := _STAMP.match(text)):
        return _Message(number, "", text.strip())
    moment = re.sub(r"(\d:\d\d:\d\d)[:,]", r"\1.", stamp[1] or stamp[2])
    return _Message(number, moment, text[stamp.end() :].strip())


def _has_marks(text: str, options: Options) -> bool:
    """Whether the commas between digits belong to numbers."""
    return options.separator != "," and (
        options.separator is not None or options.decimal == "," or ";" in text
    )


def _refuse_doubtful_commas(late: list[_Message], options: Options, from_board: bool) -> None:
    """A board prints decimal points, so ``500,10`` is two values. Other programs may mean 500.1."""
    if options.separator or options.decimal or any(";" in each.text for each in late):
        return
    runs = [re.findall(r"[\d.]+(?:,[\d.]+)*", each.text) for each in late]
    doubtful = [(each, run) for each, found in zip(late, runs, strict=True) for run in found if "," in run]
    could_be_one = all(re.fullmatch(r"\d+(,\d+)?", run) for found in runs for run in found)
    if doubtful and could_be_one and not (from_board and max(map(len, runs)) == 1):
        message, run = doubtful[0]
        raise one_number_or_two((message.line, message.text), run)


def _cells(text: str, options: Options) -> list[str]:
    comma = r",(?!\d)" if _has_marks(text, options) else ","
    cells = re.split(rf" *(?:{comma}\s*|[;|]\s*|\t) *| +", re.sub(r"\bovf\b", "nan", text))
    return cells[: filled_width(cells)]


def _by_position(
    messages: Callable[[], Iterator[_Message]], late: list[_Message], options: Options, skipped: list[int]
) -> tuple[list[str], list[str], _Samples]:
    def pattern(cells: list[str]) -> tuple[bool, ...]:
        return tuple(is_number(cell) or is_missing(cell) for cell in cells)

    patterns = Counter(pattern(_cells(each.text, options)) for each in late)
    usual = max(filter(any, patterns), key=lambda each: (patterns[each], len(each)), default=None)
    if usual is None:
        raise ValueError("Its lines hold no numbers after their stamps. Print the values between commas.")
    spaced = not any(re.search(r"[,;|\t]", each.text) for each in late)
    names: list[str] = []
    for message in takewhile(lambda each: pattern(_cells(each.text, options)) != usual, messages()):
        if options.header is not False and len(given := _names(message.text, spaced)) == len(usual):
            names = given

    def samples() -> _Samples:
        for message in messages():
            if pattern(cells := _cells(message.text, options)) == usual:
                yield message, cells
            elif not names or _names(message.text, spaced) != names:
                yield from _skip(message, skipped)

    return names or [f"x{place}" for place in range(len(usual))], [], samples()


def _names(text: str, spaced: bool) -> list[str]:
    """Blanks part names only where they part the values: a greeting is no header."""
    between = ":" if _LABELS_ALONE.fullmatch(text) else r"\s*[,;|\t]\s*" + r"| +(?![\[(])" * spaced
    names = [name.strip(", \t") for name in re.split(between, text)]
    return [] if any(map(is_number, names)) else names[: filled_width(names)]


def _skip(message: _Message, skipped: list[int]) -> _Samples:
    skipped.append(message.line)
    if re.search(r"\d", message.text):
        yield message, []


def _readings(text: str, options: Options) -> list[_Reading]:
    """The labelled values of a line, or none if it holds anything else. ``acc:1,2`` gives acc_0 and acc_1."""
    values, at = _VALUES[_has_marks(text, options)], 0
    groups: list[tuple[str, list[tuple[str, str]]]] = []
    while at < len(text):
        if label := _LABEL.match(text, at):
            groups.append((label[1], []))
        if not groups or not (value := values.match(text, label.end() if label else at)):
            return []
        word = _WORD.match(text, at := value.end())
        # Before a blank, a word may as well begin the next label.
        unit = word[1] if word and (word[2] is not None or UNIT.fullmatch(word[1])) else ""
        if not (gap := _GAP.match(text, word.end() if word and unit else at)):
            return []
        groups[-1][1].append((value[0].replace("ovf", "nan"), unit))
        at = gap.end()
    return [
        _Reading(f"{name}_{place}" if len(group) > 1 else name, *each)
        for name, group in groups
        for place, each in enumerate(group)
    ]


def _are_labelled(late: list[_Message], options: Options) -> bool:
    lines = [_readings(each.text, options) for each in late]
    lines = [line if len({each.label for each in line}) == len(line) else [] for line in lines]
    labels = Counter(reading.label for line in lines for reading in line)
    # A table may begin its rows with a key such as P1:7, and its labels need not repeat.
    keyed = not any(each.stamp for each in late) and any(re.search(r"\d_0$", label) for label in labels)
    return 2 * sum(map(bool, lines)) > len(late) and 2 * len(labels) <= labels.total() and not keyed


def _is_keyed_table(sample: list[Line], options: Options) -> bool:
    """Under a header and beside plain numbers, a cell such as id:7 is text."""
    last = sample[-1][1].strip()
    cells, spaced = _cells(last, options), not re.search(r"[,;|\t]", last)
    above = (text.strip() for _, text in sample[:HEADER_LINES] if not _readings(text.strip(), options))
    is_mixed = any(map(is_number, cells)) and any(re.search(r"[:=]\S", cell) for cell in cells)
    return is_mixed and any(len(_names(text, spaced)) == len(cells) for text in above)


def _by_label(
    messages: Callable[[], Iterator[_Message]], options: Options, skipped: list[int], notes: list[str]
) -> tuple[list[str], list[str], _Samples]:
    """A sample goes on, over any number of lines, until a label comes again."""
    lines = Counter(tuple((each.label, each.unit) for each in _readings(m.text, options)) for m in messages())
    counts, units = Counter[str](), dict[str, str]()
    for line in sorted(lines, key=len, reverse=True):  # the fullest lines give the order
        for label, unit in line:
            counts[label] += lines[line]
            units[label] = units.get(label) or unit
    names = [label for label in counts if counts[label] > 1]  # else a setting, or the end of a cut line

    def samples() -> _Samples:
        first, sample, spread = None, dict[str, str](), False
        for message in messages():
            readings = _readings(message.text, options)
            values = {label: value for label, value, _ in readings}
            is_sound = 0 < len(values) == len(readings) and all(counts[label] > 1 for label in values)
            if first and (not is_sound or sample.keys() & values):
                yield first, [sample.get(name, "") for name in names]
                first, sample = None, {}
            if is_sound:
                spread |= first is not None
                first, sample = first or message, sample | values
            else:
                yield from _skip(message, skipped)
        if first:
            yield first, [sample.get(name, "") for name in names]
        if spread:
            notes.append(
                "A sample takes several lines. Each was read up to the line where a label comes again."
            )

    return names, [units[name] for name in names], samples()
