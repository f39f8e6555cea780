"""How an exported function is called."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Argument:
    """One parameter of the function: a vector whose `elements` are named, or a scalar.

    An element supplies the model's input of the same name. If the model has no such input, it goes unused.
    """

    name: str
    elements: Sequence[str]
    scalar: bool = False


@dataclass(frozen=True)
class Signature:
    """``result = function(*arguments)``. An argument without elements is left out.

    `scalar_result` drops the last axis of a one-output result in Python, as `Model.predict` does.

    The first `intermediates` equations are not results but locals, computed in order. Each supplies the
    model's input of the same name to the equations after it.
    """

    function: str
    arguments: Sequence[Argument]
    result: str = "y"
    description: str = ""
    scalar_result: bool = False
    intermediates: int = 0
