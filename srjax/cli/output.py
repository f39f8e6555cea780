"""What commands print and write."""

import json
import math
from typing import Any

from srjax.cli.results import Job
from srjax.cli.roles import Roles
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
        "time_unit": getattr(model, "time_unit_", None),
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


def time_notes(model: Any) -> list[str]:
    unit, period = getattr(model, "time_unit_", None), getattr(model, "period_", None)
    if period is not None:
        return [f"Fitted to a sample every {period:.6g} {unit or ''}".rstrip() + "."]
    return [f"Its time is in {unit}."] if unit else []


def deliver(text: str, path: str | None, job: Job) -> None:
    """Write text to a file, or without one to standard output."""
    text = text.rstrip("\n") + "\n"
    if path is None:
        print(text, end="")
    else:
        job.write(path, text.encode())
