"""What parts the cells of a text table, and whether its commas are separators or belong to numbers."""

import re

from srjax.data.cells import COMMAS_AND_MORE, Line, split_line
from srjax.data.layout import HEADER_LINES, commonest, filled_width, is_value, last_of
from srjax.data.numbers import is_number, parse_number
from srjax.data.options import WHITESPACE, Options, spell

# A comma comes last, because it may be a decimal mark in a table split by any of the others.
_SEPARATORS = ("\t", ";", "|", WHITESPACE, ",")
# No program prints a whole number as -0 or 05, and 1,5e-3 is one number.
_SURELY_ONE_NUMBER = re.compile(r"-0,\d+|[+-]?\d+,(?:0\d+|\d+[eE][+-]?\d+)")


def find_separator(sample: list[Line], options: Options) -> str:
    """The separator of a table's first lines. Raises if a comma may be one as well as part of a number."""
    separator = options.separator or _likeliest(sample, options.decimal)
    if separator == ",":
        return COMMAS_AND_MORE if _has_other_separators(sample) else ","
    if options.separator is None and _commas_separate(sample, separator, options.decimal):
        return COMMAS_AND_MORE
    return separator


def names_apart(sample: list[Line], separator: str) -> dict[int, str]:
    """The lines above the table that have a separator of their own, as ``a, b`` above ``1 2`` has."""
    rows, above = [split_line(line, separator) for line in _late(sample)], []
    for line in sample[:HEADER_LINES]:
        if any(map(is_value, split_line(line, separator))):
            break
        above.append(line)
    if not rows or (width := _usual_width(rows)) < 2:
        return {}
    if any(_holds_names(line, separator, width) for line in above):
        return {}
    others = (",", ";", "\t", "|")
    return {line[0]: other for line in above for other in others if _holds_names(line, other, width)}


def one_number_or_two(line: Line, cell: str) -> ValueError:
    mark = "," if parse_number(cell, ",") is not None else "."
    return ValueError(
        f"Line {line[0]} is ambiguous: {cell!r} may be one number, as with a decimal comma, or several. Give "
        f"{spell('decimal', mark)} for one, or {spell('separator', ',')} for several."
    )


def _late(sample: list[Line]) -> list[Line]:
    return last_of([line for line in sample if re.search(r"\d", line[1])])


def _usual_width(rows: list[list[str]]) -> int:
    return commonest(map(filled_width, rows))


def _holds_names(line: Line, separator: str, width: int) -> bool:
    cells = split_line(line, separator)
    stray = separator == WHITESPACE and '"' not in line[1] and any(cell[-1:] in ",;" for cell in cells[:-1])
    return filled_width(cells) == width and not stray and not any(map(is_value, cells))


def _is_headed(sample: list[Line], width: int, *separators: str) -> bool:
    return any(_holds_names(line, each, width) for line in sample[:HEADER_LINES] for each in separators)


def _likeliest(sample: list[Line], decimal: str | None) -> str:
    """The first separator that sets numbers apart in most lines, preferring one that a header shares."""
    late, fitting = _late(sample), []
    for separator in _SEPARATORS:
        rows = [split_line(line, separator) for line in late]
        split = [cells for cells in rows if _sets_numbers_apart(cells, separator)]
        if 2 * len(split) >= max(1, len(rows)):
            fitting.append((separator, max(map(len, split))))
    if len(fitting) > 1:
        for separator, width in fitting:
            for line in sample[:HEADER_LINES]:
                if len(cells := split_line(line, separator)) == width and not any(map(is_value, cells)):
                    # Names between commas do not speak for the comma if they fit the other reading too.
                    return fitting[0][0] if separator == "," and fitting[0][1] == width else separator
    if not fitting:
        return "\t"  # one column
    if fitting[0] == (",", 2) and all(re.fullmatch(r"\s*-?\d+(,\d+)?\s*", line) for _, line in late):
        if decimal == ",":
            return "\t"
        headed = any("," in line and not re.match(r"\s*-?\d+,", line) for _, line in sample)
        if decimal is None and not headed and not sample[0][1].lstrip(" -")[:1].isdigit():
            raise one_number_or_two(late[0], late[0][1].strip())
    return fitting[0][0]


def _sets_numbers_apart(cells: list[str], separator: str) -> bool:
    if len(cells) < 2 or not any(map(is_number, cells)):
        return False
    # Blanks also occur beside commas and inside text, and then leave cells such as "1.5," or "2,ok".
    return separator != WHITESPACE or not any("," in cell and not is_value(cell) for cell in cells)


def _has_other_separators(sample: list[Line]) -> bool:
    """Whether commas alone leave two values in one cell, as in ``10:11:12 0.5,3``."""
    late = _late(sample)
    narrow, wide = ([split_line(line, each) for line in late] for each in (",", COMMAS_AND_MORE))
    gains = [
        len(more) > len(cells) and all(map(is_value, {*more} - {*cells})) and not all(map(is_value, cells))
        for cells, more in zip(narrow, wide, strict=True)
    ]
    if 2 * sum(gains) <= len(late):
        return False
    return _is_headed(sample, _usual_width(wide), ",", COMMAS_AND_MORE) or not _is_headed(
        sample, _usual_width(narrow), ","
    )


def _commas_separate(sample: list[Line], separator: str, decimal: str | None) -> bool:
    """Whether the commas inside a column part numbers, in a table that `separator` seems to split."""
    late = [line for line in _late(sample) if '"' not in line[1]]
    if not late or (width := _usual_width(rows := [split_line(line, separator) for line in late])) < 2:
        return False
    line, typical = next(pair for pair in zip(late, rows, strict=True) if filled_width(pair[1]) == width)
    places = [k for k, cell in enumerate(typical) if "," in cell and all(map(is_number, cell.split(",")))]
    if len(places) != 1:  # as separators, the commas of 1,5 2,5 would take turns with another one
        return False
    table = (split_line(each, separator) for each in sample[:-1] or sample if '"' not in each[1])
    column = [row[places[0]] for row in table if filled_width(row) == width]
    column = [cell for cell in column if all(map(is_number, cell.split(",")))] or [typical[places[0]]]
    if len({cell.count(",") for cell in column}) > 1:
        return False
    if _is_headed([line for line in sample[:HEADER_LINES] if "," not in line[1]], width, separator):
        return False
    if _is_headed(sample, width + column[0].count(","), ",", COMMAS_AND_MORE):
        return not _is_headed(sample, width, separator) or separator == WHITESPACE and decimal != ","
    if _is_headed(sample, width, separator, ","):
        return False
    if not any(all(parse_number(cell, mark) is not None for cell in column) for mark in decimal or ".,"):
        return True
    # Semicolons between numbers are what a decimal comma calls for. After a timestamp they prove nothing.
    is_european = separator == ";" and sum(map(is_number, typical)) > 1
    if decimal is None and not is_european and not any(map(_SURELY_ONE_NUMBER.fullmatch, column)):
        raise one_number_or_two(line, typical[places[0]])
    return False
