"""What a board prints to its serial port, as the Arduino IDE and other terminals save it.

    10:11:12.100 -> 500,10      The terminal's stamp: also ``10:11:12.100 > `` and ``[10:11:12.100] ``.
    angle:0.11,speed:3.0        The Serial Plotter's labels: on every value, or once as ``angle: speed:``.

Greetings and cut lines lie among the samples, so this module takes the lines and not their cells.
"""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import pandas as pd

from srjax.data.cells import COMMENT, Cells, Line, Row, split
from srjax.data.columns import UNIT
from srjax.data.layout import HEADER_LINES, SAMPLE_ROWS, filled_width, is_word, typical_rows
from srjax.data.numbers import is_number
from srjax.data.options import Options
from srjax.data.separators import find_separator, one_number_or_two
from srjax.data.table import Sheet

_MOMENT = r"(?:[\d./-]{6,10}[ T])?\d\d?:\d\d:\d\d(?:[.,:]\d+)?"
_STAMP = re.compile(rf"\s*(?:({_MOMENT})\s*-?>|\[({_MOMENT})\])")
_LABELS_ALONE = re.compile(r"(?:[^\W\d][^:,\t]{0,60}:[\s,]*)+")
_LABEL = r">?([^\W\d][^:=,;|\t]{0,60}?)\s*[:=]\s*"
_VALUE = r"(?i:[+-]?(?:(?:\d+(?:{0}\d*)?|\.\d+)(?:e[+-]?\d+)?|(?:nan|inf)\b))"
# Before a blank, a word may as well begin the next label.
_UNIT = rf"[^\s\d:=,;|+.-][^\s:=,;|]*(?=\s*(?:[,;|\t]|$))|(?:{UNIT.pattern})(?=\s+[^\s:=])"
_READING = {
    marks: re.compile(rf"(?:{_LABEL})?({_VALUE.format(marks)})(?: ?({_UNIT}))?(?:\s*[,;|]\s*|\s+|$)")
    for marks in ("[.]", "[.,]")
}
_NO_NUMBERS = "Its lines hold no numbers after their stamps. Print the values between commas."


class _Message(NamedTuple):
    line: int
    stamp: str
    text: str


def recognises(sample: list[Line], options: Options) -> bool:
    late = list(map(_message, sample[-max(2, min(25, len(sample) // 2)) :]))
    if 2 * sum(bool(each.stamp) for each in late) > len(late):
        return True
    if _are_labelled(late, options):
        return not _is_keyed_table(sample)
    return len(sample) > 1 and _labels_values(sample[0][1], sample[1][1])


def read(lines: Iterable[Line], sample: list[Line], sheet: Sheet) -> pd.DataFrame:
    messages = [each for line in lines if not COMMENT.match(line[1]) and (each := _message(line)).text]
    late = [each for each in map(_message, sample[len(sample) // 2 - 1 :]) if each.text]
    if not late:
        raise ValueError(_NO_NUMBERS)
    stamped = any(each.stamp for each in late)
    if _are_labelled(late, sheet.options):
        names, units, rows = _by_label(messages, late, sheet)
    else:
        # A board prints decimal points, so after its IDE's stamp a comma parts two values.
        is_board = ">" in sample[-1][1] and sheet.options.decimal != "," and ";" not in sample[-1][1]
        options = replace(sheet.options, separator=sheet.options.separator or ("," if is_board else None))
        (names, rows), units = _by_position(messages, late, options), []
    if skipped := [row.line for row in rows if len(row.cells) == 1]:
        sheet.notes.append(
            f"Left out {len(skipped)} line(s) that hold no sample, the first being line {skipped[0]}."
        )
    # A line with a digit may be a sample that was garbled, and so leaves a gap.
    kept = [row for row in rows if len(row.cells) > 1 or re.search(r"\d", row.cells[0])]
    cells = Cells.of([Row(line, each[not stamped :] if each[1:] else [""]) for line, each, _ in kept])
    return sheet.table_of(
        cells, ["clock" if "time" in names else "time"] * stamped + names, [""] * stamped + units
    )


def _message(line: Line) -> _Message:
    text = re.sub(r"\bovf\b", "nan", line[1].replace('"', ""))  # A spreadsheet may have added quotes.
    if not (stamp := _STAMP.match(text)):
        return _Message(line[0], "", text.strip())
    return _Message(
        line[0], re.sub(r"(\d:\d\d:\d\d)[:,]", r"\1.", stamp[1] or stamp[2]), text[stamp.end() :].strip()
    )


def _labels_values(labels: str, values: str) -> bool:
    cells = re.findall(r"[^\s,;|]+", values)
    return (
        bool(_LABELS_ALONE.fullmatch(labels.strip()))
        and labels.count(":") == len(cells)
        and all(map(is_number, cells))
    )


def _by_position(
    messages: list[_Message], late: list[_Message], options: Options
) -> tuple[list[str], list[Row]]:
    """The names, and for each line its stamp and its values, or else its text alone."""
    between = options.separator or next((each for each in "\t;|" if each in late[-1].text), " ")
    stamp = late[-1].stamp or "00:00:00"  # so that a comma is as doubtful as after any stamp
    lines = [(each.line, stamp + between + each.text) for each in messages]
    separator = find_separator([each for each in lines if late[0].line <= each[0] <= late[-1].line], options)
    rows = [Row(line, cells[: filled_width(cells)]) for line, cells, _ in split(lines, separator).rows()]
    if not (typical := typical_rows(rows[:SAMPLE_ROWS])):
        raise ValueError(_NO_NUMBERS)
    usual, names, found = list(map(is_word, typical[0].cells)), list[str](), list[Row]()
    may_name = options.header is not False
    for message, row in zip(messages, rows, strict=True):
        is_labels = _LABELS_ALONE.fullmatch(message.text)
        words = re.findall(r"([^:,\s][^:]*):", message.text) if is_labels else row.cells[1:]
        if list(map(is_word, row.cells)) == usual:
            found.append(Row(row.line, [message.stamp, *row.cells[1:]]))
            may_name = False
        elif words == names or (may_name and len(words) + 1 == len(usual) and all(map(is_word, words))):
            names = words
        else:
            found.append(Row(row.line, [message.text]))
    return names or [f"x{place}" for place in range(len(usual) - 1)], found


def _readings(text: str, options: Options) -> dict[str, tuple[str, str]]:
    """The value and the unit by label, or nothing if the line holds anything else. ``acc:1,2`` has two."""
    has_marks = options.separator != "," and (options.separator or options.decimal == "," or ";" in text)
    groups: dict[str, list[tuple[str, str]]] = {}
    at, label = 0, None
    while at < len(text):
        match = _READING["[.,]" if has_marks else "[.]"].match(text, at)
        if not match or match[1] in groups or not (label := match[1] or label):
            return {}
        groups.setdefault(label, []).append((match[2], match[3] or ""))
        at = match.end()
    return {
        f"{name}_{k}" if own[1:] else name: each for name, own in groups.items() for k, each in enumerate(own)
    }


def _are_labelled(late: list[_Message], options: Options) -> bool:
    lines = [_readings(each.text, options) for each in late]
    labels = Counter(label for line in lines for label in line)
    # A table may begin its rows with a key such as P1:7, and its labels need not repeat.
    keyed = not any(each.stamp for each in late) and any(re.search(r"\d_0$", label) for label in labels)
    return 2 * sum(map(bool, lines)) > len(late) and 2 * len(labels) <= labels.total() and not keyed


def _is_keyed_table(sample: list[Line]) -> bool:
    """Under a header and beside plain numbers, a cell such as id:7 is text."""
    *above, last = (re.split(r"[,;|\t]", text.strip()) for _, text in (*sample[:HEADER_LINES], sample[-1]))
    is_headed = any(
        len(each) == len(last) and not re.search(r"[:=]\s*[\d-]", "".join(each)) for each in above
    )
    return is_headed and any(is_number(cell.strip()) for cell in last)


def _by_label(
    messages: list[_Message], late: list[_Message], sheet: Sheet
) -> tuple[list[str], list[str], list[Row]]:
    """As `_by_position`, with units. A sample goes on over its lines until a label comes again."""
    runs = [(each.line, run) for each in late for run in re.findall(r"[\d.]+(?:,[\d.]+)*", each.text)]
    if not (sheet.options.separator or sheet.options.decimal or ";" in late[-1].text) and all(
        re.fullmatch(r"\d+(,\d+)?", run) for _, run in runs
    ):
        for number, run in (each for each in runs if "," in each[1]):
            raise one_number_or_two(number, run)
    lines = [_readings(each.text, sheet.options) for each in messages]
    # The fullest lines give the order.
    counts = Counter(label for line in sorted(lines, key=len, reverse=True) for label in line)
    names = [label for label in counts if counts[label] > 1]  # else a setting, or the end of a cut line
    samples: list[tuple[_Message, dict[str, tuple[str, str]]]] = []
    for message, line in zip(messages, lines, strict=True):
        line = line if all(counts[label] > 1 for label in line) else {}
        if line and samples and samples[-1][1] and samples[-1][1].keys().isdisjoint(line):
            samples[-1][1].update(line)
        else:
            samples.append((message, dict(line)))
    if len(samples) < len(messages):
        sheet.notes.append(
            "A sample takes several lines. Each was read up to the line where a label comes again."
        )
    units = {label: unit for line in lines for label, (_, unit) in line.items() if unit}
    rows = [
        Row(first.line, [first.stamp, *(own.get(name, [""])[0] for name in names)] if own else [first.text])
        for first, own in samples
    ]
    return names, [units.get(name, "") for name in names], rows
