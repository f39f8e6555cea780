"""Models with their errors: measuring those, and taking a model apart or putting one together."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from srjax.model.accuracy import SHARE, Accuracy, ranges_of
from srjax.model.model import Model


def measured(
    model: Model,
    X: Float[np.ndarray, "rows inputs"],
    Y: Float[np.ndarray, "rows outputs"],
    weights: Float[np.ndarray, "rows outputs"],
) -> Model:
    """The model with its errors, which are those of `predict` itself on the rows of positive weight."""

    def rmse(errors: Float[np.ndarray, " rows"], weights: Float[np.ndarray, " rows"]) -> float:
        if not weights.all():
            errors, weights = errors[weights > 0], weights[weights > 0]
        peak = np.abs(errors).max()
        return (
            peak * np.sqrt(np.average((errors / peak) ** 2, weights=weights)) if 0 < peak < np.inf else peak
        )

    errors = [*map(rmse, (model.predict(X).reshape(Y.shape) - Y).T, weights.T)]
    counts = weights.any(1)
    with np.errstate(all="ignore"):
        spreads = Y.std(0, where=weights > 0)
    tolerances = SHARE * np.where(spreads > 0, spreads, np.inf)
    accuracy = Accuracy.of(ranges_of(X if counts.all() else X[counts]), tolerances)
    return Model(model.equations, model.input_names, model.output_names, rmse=errors, accuracy=accuracy)


def alone(model: Model, output: int) -> Model:
    own = slice(output, output + 1)
    errors = model.rmse and model.rmse[own]
    accuracy = model._accuracy and model._accuracy._replace(tolerances=model._accuracy.tolerances[own])
    return Model(
        model.equations[own], model.input_names, model.output_names[own], rmse=errors, accuracy=accuracy
    )


def rmse_of(model: Model) -> float:
    """Of a model of one output."""
    assert model.rmse is not None
    return model.rmse[0]


def joined(models: Sequence[Model]) -> Model:
    """One model from those of its outputs."""
    equations = [each for model in models for each in model.equations]
    names = [each for model in models for each in model.output_names]
    errors = [each for model in models for each in model.rmse or ()]
    known = [model._accuracy for model in models if model._accuracy]
    tolerances = tuple(each for accuracy in known for each in accuracy.tolerances)
    accuracy = known[0]._replace(tolerances=tolerances) if len(known) == len(models) else None
    return Model(equations, models[0].input_names, names, rmse=errors, accuracy=accuracy)
