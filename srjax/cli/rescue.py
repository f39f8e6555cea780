"""Keeping a model whose file cannot be written after all, as when the disk fills up during the search."""

import os
import sys
import tempfile
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

from srjax.files import cause_of


def save_or_rescue(model: Any, destination: str) -> str | None:
    """Where the model was saved. If no disk takes it, its file's text goes to standard error."""
    from srjax.model.storage import document_text

    try:
        model.save(destination)
        return destination
    except OSError as error:
        failure = f"Cannot write {destination}: {cause_of(error)}."
    with suppress(OSError):
        spare = os.path.join(tempfile.mkdtemp(prefix="srjax-"), Path(destination).name)
        model.save(spare)
        warnings.warn(f"{failure} The model was saved as {spare} instead.", stacklevel=2)
        return spare
    warnings.warn(f"{failure} To keep the model, copy this text into a file:", stacklevel=2)
    print(document_text(*model._document()), end="", file=sys.stderr)
    return None
