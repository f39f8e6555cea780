"""What the networks share: held-out rows, seeds as a batch axis, and early stopping."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.preprocessing import StandardScaler
from sklearn.utils import check_random_state

from srjax.baselines.base import Baseline, FittedModel

Seed = int | np.random.RandomState | None


class Rows(NamedTuple):
    """Standardised rows to train on, and those that decide when to stop."""

    X: Any
    Y: Any
    X_held: Any
    Y_held: Any


class Progress(NamedTuple):
    """The best parameters so far by held-out error, and the epochs run in all and since those."""

    parameters: Any
    error: jax.Array
    epochs: jax.Array
    stalled: jax.Array

    @classmethod
    def start(cls, parameters: Any, error: jax.Array) -> Progress:
        return cls(parameters, error, jnp.zeros((), jnp.int32), jnp.zeros((), jnp.int32))

    def is_running(self, max_epochs: Any, patience: Any) -> Any:
        return (self.epochs < max_epochs) & (self.stalled < patience)

    def after_epoch(self, parameters: Any, error: jax.Array) -> Progress:
        better = error < self.error
        best, least = jax.tree.map(
            lambda new, old: jnp.where(better, new, old), (parameters, error), (self.parameters, self.error)
        )
        return Progress(best, least, self.epochs + 1, jnp.where(better, 0, self.stalled + 1))


@dataclasses.dataclass(frozen=True)
class Design:
    """What a deep network's compiled training depends on."""

    widths: tuple[int, ...]
    activation: str
    dropout: float
    optimizer: str
    batch_size: int


class Network(Baseline):
    """Trains `n_runs` seeds at once. Run i starts the same whatever `n_runs` is."""

    max_epochs: int
    patience: int
    validation_fraction: float
    n_runs: int
    random_state: Seed

    def _train(self, rows: Rows, keys: jax.Array) -> Progress:
        """The progress at the end, with a leading axis over `keys`."""
        raise NotImplementedError

    def _model(self, parameters: Any, inputs: StandardScaler, targets: StandardScaler) -> FittedModel:
        raise NotImplementedError

    def _fit(
        self, X: np.ndarray, Y: np.ndarray, inputs: StandardScaler, targets: StandardScaler
    ) -> FittedModel:
        self._check_counts("max_epochs", "patience", "n_runs")
        if not 0 <= self.validation_fraction < 1:
            raise ValueError(
                f"validation_fraction must be at least 0 and below 1, not {self.validation_fraction!r}"
            )
        random = check_random_state(self.random_state)
        held, train = np.split(random.permutation(len(X)), [int(self.validation_fraction * len(X))])
        if len(held) == 0:
            held = train
        key = jax.random.key(random.randint(2**31 - 1))
        keys = jax.vmap(jax.random.fold_in, (None, 0))(key, np.arange(self.n_runs, dtype=np.uint32))
        progress = self._train(Rows(X[train], Y[train], X[held], Y[held]), keys)

        def extract(run: int) -> FittedModel:
            parameters = jax.tree.map(lambda array: np.asarray(array)[run].copy(), progress.parameters)
            return self._model(parameters, inputs, targets)

        self.runs_ = [extract(run) for run in range(self.n_runs)]
        self.epochs_ = np.array(progress.epochs)
        self.validation_errors_ = np.array(progress.error, float).reshape(self.n_runs, -1).mean(axis=1)
        return self.runs_[int(np.argmin(self.validation_errors_))]
