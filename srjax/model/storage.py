"""Writing a model file: versioned JSON, replaced atomically. docs/file-formats.md describes them."""

import json
from typing import Any

from srjax.files import File, write_atomically
from srjax.model import limits
from srjax.model.definition import Definition
from srjax.model.encoding import custom_operators, decode_model, encode_model

FORMAT = "srjax-model"
VERSION = 6
POLICY_FORMAT = "srjax-policy"  # here, so that `load` can tell a policy without importing the planners


def write_document(path: File, kind: str, model: Definition, details: dict[str, Any]) -> None:
    write_atomically(path, document_text(kind, model, details).encode())


def document_text(kind: str, model: Definition, details: dict[str, Any]) -> str:
    """The file for `model`, with the `details` that its `kind` needs. One that would not load is refused."""
    document = {"format": FORMAT, "version": VERSION, "kind": kind, "details": details, **encode_model(model)}
    try:
        decode_model(document, custom_operators(model))
        check_nesting(document)
        content = json.dumps(document, indent=2, allow_nan=False) + "\n"
        if len(content) > limits.FILE_BYTES:
            raise ValueError(f"its file would be larger than the limit of {limits.FILE_BYTES // 2**20} MiB")
    except ValueError as error:
        raise ValueError(f"The model cannot be saved: {error}.") from error
    return content


def check_nesting(value: Any) -> None:
    level = [value]
    for _ in range(limits.JSON_NESTING):
        children = (child for each in level for child in (each.values() if isinstance(each, dict) else each))
        level = [child for child in children if isinstance(child, dict | list)]
    if level:
        raise ValueError(f"it is nested deeper than the limit of {limits.JSON_NESTING} levels")
