"""Names in code for parameters and intermediate results: the user's own where they can be, else near them."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from itertools import chain, count

_VALID = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,62}")  # in every language
_GENERATED = re.compile(r"[rv][0-9]+_")  # the exporters' own locals
_LONGEST_STEM = 56  # leaves room for a number


def local_names(names: Sequence[str], is_taken: Callable[[str], bool]) -> list[str]:
    """A distinct identifier for each name."""
    chosen: dict[str, int] = {}

    def is_free(name: str) -> bool:
        return bool(_VALID.fullmatch(name)) and not (
            name in chosen or _GENERATED.fullmatch(name) or is_taken(name)
        )

    for index, name in enumerate(names):  # First, so that no changed name displaces one that could stay.
        if is_free(name):
            chosen[name] = index
    for index in sorted(set(range(len(names))) - set(chosen.values())):
        stem = _stem(names[index])
        # The prefix leaves a whole family of reserved names, such as C's FP_*.
        numbered = (f"{prefix}{stem}_{number}" for number in count(2) for prefix in ("", "p"))
        chosen[next(filter(is_free, chain([stem, f"{stem}_"], numbered)))] = index
    return sorted(chosen, key=chosen.__getitem__)


def _stem(name: str) -> str:
    letters = "".join(map(_in_ascii, unicodedata.normalize("NFKD", name)))
    stem = "_".join(re.findall(r"[A-Za-z0-9]+", letters))
    return (stem if stem[:1].isalpha() else f"p{stem}")[:_LONGEST_STEM]


def _in_ascii(character: str) -> str:
    if greek := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(character, "")):
        word = greek[2].replace("LAMDA", "LAMBDA")
        return word.lower() if greek[1] == "SMALL" else word.title()
    return "" if unicodedata.combining(character) else character
