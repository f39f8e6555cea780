"""What commands print and write."""

import json
import math
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from srjax.cli.roles import Roles
from srjax.files import require_writable, write_atomically
from srjax.model.diagnosis import Diagnosis, encode_diagnoses


def describe(model: Any, roles: Roles) -> dict[str, Any]:
    """A model's part of the JSON output."""
    equations: list[str] = []
    for line in str(model).splitlines():
        if line.startswith(" "):
            equations[-1] += " " + line.strip()
        else:
            equations.append(line)
    document = {
        "kind": roles.kind,
        "outputs": roles.outputs,
        "inputs": roles.inputs,
        "equations": equations[: len(roles.states)],
        "size": getattr(model, "model_", model).size,
        "period": getattr(model, "period_", None),
        "diagnoses": encode_diagnoses(diagnoses_of(model)),
    }
    if roles.hidden:
        document |= {"hidden": list(roles.hidden), "window": model.window_}
    if len(parameters := getattr(model, "model_", model).parameters):
        document["parameters"] = parameters.to_dict("index")
    return document


def diagnoses_of(model: Any) -> tuple[Diagnosis, ...]:
    return tuple(model.diagnoses_ if hasattr(model, "model_") else model.diagnoses)


def hidden_note(model: Any, roles: Roles) -> str:
    return f"Hidden: {', '.join(roles.hidden)}. A run estimates its start from {model.window_} measured rows."


def as_json(document: dict[str, Any]) -> str:
    def finite(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: finite(each) for key, each in value.items()}
        if isinstance(value, list):
            return [finite(each) for each in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(finite(document), indent=2)


def check_destination(path: str, sources: Iterable[str | None]) -> None:
    """Refuse, before the work is done, a file that cannot be written or that the command reads."""
    target = Path(path).expanduser()
    if target.is_dir():
        raise ValueError(f"Cannot write {path}: it is a folder. Give the name of a file.")
    if not target.parent.is_dir():
        raise ValueError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    for source in filter(None, sources):
        other = Path(source).expanduser()
        if other.resolve() == target.resolve() or (
            other.exists() and target.exists() and target.samefile(other)
        ):
            raise ValueError(
                f"Writing {path} would overwrite a file that this command reads. Choose another name."
            )
    require_writable(path, "Choose another place with --output.")


def warn_of_rate(model: Any, source: str, period: float | None) -> None:
    from srjax.dynamics.recordings.times import rate_mismatch

    if message := rate_mismatch(getattr(model, "period_", None), period):
        warnings.warn(f"{source}: {message}", stacklevel=2)


def deliver(text: str, path: str | None) -> None:
    """Write text to a file, or without one to standard output."""
    text = text.rstrip("\n") + "\n"
    if path is None:
        print(text, end="")
    else:
        write_atomically(path, text.encode())
