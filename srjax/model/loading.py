"""Reading a model file, and saying what is wrong with one. docs/file-formats.md describes them."""

import json
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from srjax.expressions.operators import Operator
from srjax.model import limits
from srjax.model.encoding import MissingOperatorError
from srjax.model.model import Model
from srjax.model.storage import FORMAT, VERSION, check_nesting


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
        check_nesting(document)
        return kind, Model._of_document(document, operators), details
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
        text = getattr(error, "doc", "")
        if content.strip() and not (text.lstrip().startswith("{")):
            raise ValueError(
                f"{path} is not a srjax model file: it is not JSON. Use one made by save()."
            ) from None
        if text.count("{") > text.count("}") or not text.rstrip().endswith("}"):
            raise ValueError(
                f"{path} is cut short after {len(content):,} bytes. Copy or save it again."
            ) from None
        raise ValueError(f"{path} is damaged: its JSON is not valid ({error}).") from None
