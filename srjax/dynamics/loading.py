"""Reading any saved model back."""

import os
from collections.abc import Iterable
from typing import Any

from srjax.dynamics.narx import NARX
from srjax.dynamics.ode import ODE
from srjax.dynamics.state_space import StateSpace
from srjax.expressions.operators import Operator
from srjax.model.loading import read_document


def load_model(path: str | os.PathLike[str], operators: Iterable[str | Operator] = ()) -> Any:
    """A `Model`, `StateSpace`, `NARX` or `ODE`. `operators` supplies any custom ones."""
    kind, model, details = read_document(path, operators)
    if kind == "model":
        return model
    classes: dict[str, Any] = {each._kind: each for each in (StateSpace, NARX, ODE)}
    if kind not in classes:
        raise ValueError(
            f"{path} holds a model of the unknown kind {kind[:40]!r}. A later srjax may read it."
        )
    try:
        opened = classes[kind]()._open(model, details)
    except ValueError as error:
        raise ValueError(f"{path} is damaged: {error!s:.300}") from error
    return opened.set_params(**opened._evident_settings())
