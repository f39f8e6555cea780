"""From a file's bytes to its lines of text."""

import codecs
import re
from collections.abc import Iterator

from srjax.data.options import MAX_LINE_LENGTH, spell

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it begins with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_STRAY_BYTES = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
# Degree, plus-minus, micro and no-break space have the same byte in the code pages from 1250 to 1258.
_PAGE_DEPENDENT = re.compile("(?![\udcb0\udcb1\udcb5\udca0])[\udc80-\udcff]")
_CONTROL = re.compile("[\x00-\x08\x0e-\x19]")
_LINE = re.compile(r"([^\r\n]*)(?:\r*\n|\r|\Z)")


def decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    encoding = encoding or _marked_encoding(data)
    if encoding is None:
        text = _utf8_or_western(data, notes)
    else:
        try:
            text = data.decode(encoding)
        except UnicodeError as error:
            raise ValueError(
                f"It is cut short, or is not {encoding} text ({error}). Name its encoding, as in "
                f"{spell('encoding', 'cp1250')}."
            ) from None
    start = text[:4096].rstrip("\0")
    if len(_CONTROL.findall(start)) > 4 + len(start) // 20:
        raise ValueError(
            "It is neither a text table nor an Excel, MATLAB, NumPy or Parquet file. If it is compressed, "
            "unpack it; otherwise export it as CSV."
        )
    # Loggers pad with NUL, DOS ends a file with Ctrl-Z, and joined files keep their byte-order marks.
    return text.replace("\0", "").replace("\ufeff", "").removesuffix("\x1a")


def numbered_lines(text: str, skip: int = 0) -> Iterator[tuple[int, str]]:
    """The lines after the first ``skip``, numbered as an editor shows them."""
    for number, match in enumerate(_LINE.finditer(text), 1):
        if len(line := match[1]) > MAX_LINE_LENGTH:
            raise ValueError(
                f"Line {number} has {len(line):,} characters, and the limit is {MAX_LINE_LENGTH:,}. "
                "Save one sample in each line."
            )
        if number > skip:
            yield number, line


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero that accompanies every digit.
    even, odd = data[0:4096:2], data[1:4096:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > 0.7 * len(high) and low.count(0) < 0.1 * len(low):
            return encoding
    return None


def _utf8_or_western(data: bytes, notes: list[str]) -> str:
    try:
        return data.decode()
    except UnicodeDecodeError:
        text = data.decode(errors="surrogateescape")
    if doubtful := _PAGE_DEPENDENT.search(text):
        line = text.count("\n", 0, doubtful.start()) + 1
        notes.append(
            f"Line {line} is not UTF-8, and was read as Western European (cp1252). Numbers are not affected. "
            f"If names look wrong, give the code page, as in {spell('encoding', 'cp1250')}."
        )
    return text.translate(_STRAY_BYTES)
