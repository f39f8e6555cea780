"""What a fit found wrong with its data or its model. It stays with the model, in its file too."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from typing import Any

from srjax.model.text import printable
from srjax.pickles import Pickled

_ROWS_NAMED, _ROWS_KEPT = 12, 10_000


@dataclass(frozen=True)
class Diagnosis(Pickled):
    """A reason for doubt. It prints as the text of its warning.

    Attributes:
        cause: Its name, such as "wild-rows". docs/warnings.md lists them.
        evidence: What was seen, in a sentence.
        advice: What was done about it and what to try, in a sentence.
        rows: The rows that it concerns, counted from 0 within each recording.
    """

    cause: str
    evidence: str
    advice: str
    rows: tuple[int, ...] = ()

    def __str__(self) -> str:
        return f"{self.evidence} {self.advice}"


def named_rows(rows: Sequence[int]) -> str:
    """As in "rows 3, 17 to 20 and 41"."""
    runs: list[list[int]] = []
    for row in rows:
        if runs and row == runs[-1][-1] + 1:
            runs[-1].append(row)
        else:
            runs.append([row])
    shown = runs[:_ROWS_NAMED]
    parts = [
        text for run in shown for text in ([f"{run[0]} to {run[-1]}"] if len(run) > 2 else map(str, run))
    ]
    if rest := sum(map(len, runs[_ROWS_NAMED:])):
        parts.append(f"{rest:,} more")
    return f"row {parts[0]}" if len(rows) == 1 else f"rows {listed(parts)}"


def listed(parts: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))


def as_lines(diagnoses: Iterable[Diagnosis]) -> list[str]:
    """For a terminal. The text may come from a file, and so hold anything."""
    return [f"Warning ({printable(each.cause)}): {printable(str(each))}" for each in diagnoses]


def encode_diagnoses(diagnoses: Iterable[Diagnosis]) -> list[dict[str, Any]]:
    return [asdict(each) | {"rows": list(each.rows[:_ROWS_KEPT])} for each in diagnoses]


def decode_diagnoses(entries: Any) -> tuple[Diagnosis, ...]:
    def is_valid(entry: Any) -> bool:
        return (
            isinstance(entry, dict)
            and all(isinstance(entry.get(key), str) for key in ("cause", "evidence", "advice"))
            and isinstance(entry.get("rows"), list)
            and all(type(row) is int for row in entry["rows"])
        )

    if not (isinstance(entries, list) and all(map(is_valid, entries))):
        raise ValueError("its diagnoses are not a list of objects with a cause, evidence, advice and rows")
    return tuple(
        Diagnosis(each["cause"], each["evidence"], each["advice"], tuple(each["rows"])) for each in entries
    )
