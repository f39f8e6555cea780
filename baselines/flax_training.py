"""Minibatch training of the deep networks: the only module that needs Flax and Optax."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax

from srjax.baselines.network import Design, Progress, Rows

# Python, and so Ctrl-C, gets a turn after about this many rows.
_ROWS_PER_CALL = 20_000


class _Perceptron(nn.Module):
    design: Design
    n_outputs: int

    @nn.compact
    def __call__(self, x: jax.Array, training: bool = False) -> jax.Array:
        for depth, width in enumerate(self.design.widths):
            x = getattr(jax.nn, self.design.activation)(nn.Dense(width, name=f"layer{depth}")(x))
            x = nn.Dropout(self.design.dropout, deterministic=not training)(x)
        return nn.Dense(self.n_outputs, name=f"layer{len(self.design.widths)}")(x)


class _Run(NamedTuple):
    parameters: Any
    optimizer_state: Any
    key: jax.Array
    progress: Progress


def train(
    design: Design, rows: Rows, keys: jax.Array, learning_rate: float, max_epochs: int, patience: int
) -> Progress:
    """Train one network for each key, all in one batch."""
    rows = Rows(*(jnp.asarray(array, jnp.float32) for array in rows))
    runs = _start(design, rows, keys, learning_rate)
    limit = 0
    while runs.progress.is_running(max_epochs, patience).any():
        limit = min(limit + max(_ROWS_PER_CALL // (len(rows.X) * len(keys)), 1), max_epochs)
        runs = _advance(design, rows, runs, learning_rate, limit, patience)
    return runs.progress


def _held_out_error(network: _Perceptron, parameters: Any, rows: Rows) -> jax.Array:
    return jnp.square(network.apply({"params": parameters}, rows.X_held) - rows.Y_held).mean()


@functools.partial(jax.jit, static_argnums=0)
def _start(design: Design, rows: Rows, keys: jax.Array, learning_rate: float) -> _Run:
    network = _Perceptron(design, rows.Y.shape[1])

    def start(key: jax.Array) -> _Run:
        weights_key, training_key = jax.random.split(key)
        parameters = network.init(weights_key, rows.X[:1])["params"]
        state = getattr(optax, design.optimizer)(learning_rate).init(parameters)
        return _Run(
            parameters,
            state,
            training_key,
            Progress.start(parameters, _held_out_error(network, parameters, rows)),
        )

    return jax.vmap(start)(keys)


@functools.partial(jax.jit, static_argnums=0)
def _advance(design: Design, rows: Rows, runs: _Run, learning_rate: float, limit: int, patience: int) -> _Run:
    network = _Perceptron(design, rows.Y.shape[1])
    optimizer = getattr(optax, design.optimizer)(learning_rate)
    batch_size = min(design.batch_size, len(rows.X))
    n_batches = len(rows.X) // batch_size  # the rows left over differ in every epoch

    def loss(parameters: Any, batch: jax.Array, key: jax.Array) -> jax.Array:
        predicted = network.apply({"params": parameters}, rows.X[batch], True, rngs={"dropout": key})
        return jnp.square(predicted - rows.Y[batch]).sum(axis=1).mean()

    def descend(state: tuple[Any, Any], batch: tuple[jax.Array, jax.Array]) -> tuple[tuple[Any, Any], None]:
        parameters, optimizer_state = state
        updates, optimizer_state = optimizer.update(jax.grad(loss)(parameters, *batch), optimizer_state)
        return (optax.apply_updates(parameters, updates), optimizer_state), None

    def epoch(run: _Run) -> _Run:
        key, order_key, dropout_key = jax.random.split(run.key, 3)
        order = jax.random.permutation(order_key, len(rows.X))[: n_batches * batch_size]
        batches = order.reshape(n_batches, batch_size), jax.random.split(dropout_key, n_batches)
        (parameters, state), _ = jax.lax.scan(descend, (run.parameters, run.optimizer_state), batches)
        progress = run.progress.after_epoch(parameters, _held_out_error(network, parameters, rows))
        return _Run(parameters, state, key, progress)

    def advance(run: _Run) -> _Run:
        return jax.lax.while_loop(lambda run: run.progress.is_running(limit, patience), epoch, run)

    return jax.vmap(advance)(runs)
