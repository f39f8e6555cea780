"""Saving a fit's model so that neither it nor an earlier file is lost."""

import os
import sys
import tempfile
import warnings
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any

from srjax.cli.results import Job
from srjax.files import cause_of


def save_or_rescue(model: Any, destination: str, job: Job, *, interrupted: bool) -> str | None:
    """Where the model was saved. If no disk takes it, its file's text goes to standard error."""
    from srjax.model.storage import document_text

    text, path = document_text(*model._document()), destination
    job = job.unfinished if interrupted else job
    # An unfinished model never replaces a finished one. And another fit may have ended during this search.
    if not (job.has_written(path) if interrupted else job.may_replace(path)):
        word, stem = "interrupted" if interrupted else "new", Path(destination)
        spares = (str(stem.with_stem(f"{stem.stem}.{word}{k or ''}")) for k in count())
        path = next(filter(job.has_written, spares))
    try:
        job.write(path, text.encode())
        return path
    except OSError as error:
        failure = f"Cannot write {path}: {cause_of(error)}."
    with suppress(OSError):
        spare = os.path.join(tempfile.mkdtemp(prefix="srjax-"), Path(destination).name)
        model.save(spare)
        warnings.warn(f"{failure} The model was saved as {spare} instead.", stacklevel=2)
        return spare
    warnings.warn(f"{failure} To keep the model, copy this text into a file:", stacklevel=2)
    print(text, end="", file=sys.stderr)
    return None
