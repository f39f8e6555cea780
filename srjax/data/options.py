"""The options that settle an ambiguous file, and the limits on what is read."""

import codecs
from collections.abc import Sequence
from dataclasses import dataclass

MAX_BYTES = 2 * 1024**3
MAX_COLUMNS = 10_000
MAX_VALUES = 250_000_000
MAX_LINE_LENGTH = 1_000_000

WHITESPACE = " "
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": WHITESPACE}


@dataclass
class Options:
    """The keyword arguments of :func:`srjax.read`. None means: detect it."""

    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    skip_rows: int = 0
    date_format: str | None = None
    sheet: str | int | None = None
    variables: Sequence[str] | None = None

    def __post_init__(self) -> None:
        if self.separator is not None:
            self.separator = _SEPARATOR_NAMES.get(self.separator, self.separator)
            if not isinstance(self.separator, str) or len(self.separator) != 1 or self.separator in '"\r\n':
                raise ValueError(
                    f"separator must be one character, 'tab' or 'space', not {self.separator!r}."
                )
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {self.decimal!r}.")
        if self.header is not None and not isinstance(self.header, bool):
            raise ValueError(
                f"header must be True or False, not {self.header!r}. To pass over lines, use skip_rows."
            )
        if not isinstance(self.skip_rows, int) or self.skip_rows < 0:
            raise ValueError(f"skip_rows must be a whole number, 0 or more, not {self.skip_rows!r}.")
        if isinstance(self.variables, str):
            self.variables = [self.variables]
        if self.encoding is not None:
            try:
                "".encode(codecs.lookup(self.encoding).name)
            except LookupError:
                raise ValueError(
                    f"Unknown encoding {self.encoding!r}. Use a name such as 'cp1250'."
                ) from None


def spell(name: str, value: object) -> str:
    """Write an option for a message, as Python and as the command line take it."""
    flag = name.replace("_", "-")
    if isinstance(value, bool):
        return f"{name}={value} (--{'' if value else 'no-'}{flag})"
    return f"{name}={value!r} (--{flag} {','.join(value) if isinstance(value, list) else repr(value)})"


def check_size(rows: int, columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise ValueError(
            f"It has {columns:,} columns, and the limit is {MAX_COLUMNS:,}. Save one sample in each row, "
            "and only the signals that you need."
        )
    if rows * columns > MAX_VALUES:
        raise ValueError(
            f"It holds at least {rows * columns:,} values, and the limit is {MAX_VALUES:,}. Save a part."
        )


def check_bytes(size: int, subject: str = "It has") -> None:
    if size > MAX_BYTES:
        raise ValueError(f"{subject} {size:,} bytes, and the limit is {MAX_BYTES:,}. Save a part of it.")
