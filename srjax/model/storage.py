"""Model files: versioned JSON, written atomically. docs/file-formats.md describes them."""

import contextlib
import json
import os
import re
import shutil
import uuid
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from srjax.expressions.operators import Operator
from srjax.model import limits
from srjax.model.encoding import MissingOperatorError, custom_operators, decode_model, encode_model
from srjax.model.model import Model

FORMAT = "srjax-model"
VERSION = 1
_OPENING = f'{{"format":"{FORMAT}"'.encode()


def write_document(path: str | os.PathLike[str], kind: str, model: Model, details: dict[str, Any]) -> None:
    """Save `model`, with the `details` that its `kind` needs. A file that would not load is never written."""
    document = {"format": FORMAT, "version": VERSION, "kind": kind, "details": details, **encode_model(model)}
    try:
        decode_model(document, custom_operators(model))
        _check_nesting(document)
        content = (json.dumps(document, indent=2, allow_nan=False) + "\n").encode()
        if len(content) > limits.FILE_BYTES:
            raise ValueError(f"its file would be larger than the limit of {limits.FILE_BYTES // 2**20} MiB")
    except ValueError as error:
        raise ValueError(f"The model cannot be saved: {error}.") from error
    write_atomically(path, content)


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    """Whenever this is stopped, the file holds either all of its old content or all of the new."""
    target = Path(os.path.realpath(Path(path).expanduser()))
    if target.exists() and not target.is_file():  # Renaming would replace a pipe or device itself.
        raise ValueError(f"Cannot write {path}: it is a folder or a device. Give the name of a file.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    temporary = target.with_name(f".srjax-{uuid.uuid4().hex}.tmp")
    try:
        with open(temporary, "xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        with contextlib.suppress(OSError):
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def read_document(
    path: str | os.PathLike[str], operators: Iterable[str | Operator] = ()
) -> tuple[str, Model, dict[str, Any]]:
    """The kind, the model and the details in a model file. `operators` supplies any custom ones."""
    document = _read_json(path)
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError(f'{path} is not a srjax model file: it is JSON without "format": "{FORMAT}".')
    version, kind, details = (document.get(key) for key in ("version", "kind", "details"))
    if type(version) is int and version > VERSION:
        raise ValueError(
            f"{path} is in a later format (version {version}) than this srjax reads (version {VERSION}). "
            "Upgrade srjax."
        )
    try:
        if (
            type(version) is not int
            or version < 1
            or not isinstance(kind, str)
            or not isinstance(details, dict)
        ):
            raise ValueError("its version, kind or details are missing or of the wrong type")
        _check_nesting(details, 2)
        return kind, decode_model(document, operators), details
    except MissingOperatorError:
        raise
    except ValueError as error:
        raise ValueError(f"{path} is damaged or too large: {error}.") from error


def _read_json(path: str | os.PathLike[str]) -> Any:
    with open(Path(path).expanduser(), "rb") as file:
        content = file.read(limits.FILE_BYTES + 1)
    if len(content) > limits.FILE_BYTES:
        raise ValueError(
            f"{path} is larger than the limit of {limits.FILE_BYTES // 2**20} MiB for a model file."
        )
    try:
        return json.loads(content)  # It detects byte-order marks and UTF-16.
    except RecursionError:
        raise ValueError(f"{path} is nested deeper than the limit of {limits.JSON_NESTING} levels.") from None
    except ValueError as error:
        start = re.sub(rb"[\s\0\x80-\xff]", b"", content[:400])
        if content.strip() and not (start and _OPENING.startswith(start[: len(_OPENING)])):
            raise ValueError(
                f"{path} is not a srjax model file: it is not JSON. Use one made by save()."
            ) from None
        if content.count(b"{") > content.count(b"}") or not content.rstrip(b" \r\n\t\0").endswith(b"}"):
            raise ValueError(
                f"{path} is cut short after {len(content):,} bytes. Copy or save it again."
            ) from None
        raise ValueError(f"{path} is damaged: its JSON is not valid ({error}).") from None


def _check_nesting(value: Any, first_level: int = 1) -> None:
    level = [value]
    for _ in range(first_level, limits.JSON_NESTING + 1):
        children = (child for each in level for child in (each.values() if isinstance(each, dict) else each))
        level = [child for child in children if isinstance(child, dict | list)]
    if level:
        raise ValueError(f"it is nested deeper than the limit of {limits.JSON_NESTING} levels")
