"""Opening any file that `save` wrote."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from srjax.dynamics.loading import load_model
from srjax.expressions.operators import Operator
from srjax.model.storage import POLICY_FORMAT


def load(path: str | os.PathLike[str], operators: Iterable[str | Operator] = ()) -> Any:
    """The `Model`, `StateSpace`, `NARX` or `ODE` that ``save`` wrote. Loading never runs code from the file.

    A policy opens too: see `srjax.control.Policy.load`.

    Args:
        operators: The custom operators that the equations use, if any.
    """
    file = Path(path).expanduser()
    if file.is_file():  # A pipe can be read only once.
        with open(file, "rb") as stream:
            opening = stream.read(100).translate(None, b" \t\r\n")
        if opening.startswith(f'{{"format":"{POLICY_FORMAT}"'.encode()):
            from srjax.control.policy import Policy  # which a model need not wait for

            return Policy.load(path, operators=operators)
    return load_model(path, operators)
