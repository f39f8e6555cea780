"""Simulating a prefix array exactly, one step after another. It suits a CPU, which judges the finalists."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from srjax.expressions.interpreter import Sequential
from srjax.expressions.pointwise import Tape, evaluator
from srjax.expressions.population import put, repeat
from srjax.expressions.prefix import pick
from srjax.expressions.tree import evaluate_jax, variables_of
from srjax.fitting.runge_kutta import runge_kutta_step
from srjax.fitting.trajectory.data import Path
from srjax.fitting.trajectory.linearisation import Predictor


def simulate(predictor: Predictor) -> Path:
    flow, data, gains, structure = predictor.flow, predictor.data, predictor.gains, predictor.structure
    prefix, interpreter = predictor.prefix, predictor.interpreter
    (steps, width), states = data.signals.shape, len(data.adds)
    assert structure.equation is not None and isinstance(interpreter, Sequential)
    # XLA makes one kernel of a loop only while it touches few bytes and few arrays, so the tape holds all.
    parts = [data.signals, jnp.zeros_like(gains), gains, jnp.broadcast_to(data.adds, gains.shape)]
    if flow.continuous:
        parts += [data.signals, data.changes, data.periods[:, None]]  # type: ignore[list-item,index]
    starts = np.cumsum([0, *(each.shape[1] for each in parts)]).tolist()
    count = flow.equations(states)
    registers, stride = len(prefix.code) + count + 1, starts[-1]
    lag, signal = jnp.divmod(data.sources.address, width)
    sources = data.sources._replace(address=lag * stride + signal)
    equations = evaluator(
        interpreter, prefix, structure.shape, structure.schedule, structure.equation, count, sources
    )

    def write(tape: Tape, at: Int[Array, ""], values: Float[Array, " _"]) -> Tape:
        return lax.dynamic_update_slice_in_dim(tape, values, at, 0, allow_negative_indices=False)

    def evaluate(tape: Tape, now: Int[Array, ""]) -> tuple[Tape, Float[Array, " states"]]:
        def cell(tape: Tape, variable: int) -> Float[Array, ""]:
            return pick(tape, jnp.maximum(now + sources.address[1 + variable], 0))

        for place, term in enumerate(flow.terms):
            cells = {v: cell(tape, v) for v in variables_of(term)}
            tape = put(tape, now + width - 1 - place, evaluate_jax(term, cells))  # type: ignore[arg-type]
        tape, values = equations(tape, now)
        if flow.template:
            leaves = jnp.concatenate([pick(tape, jnp.maximum(now + sources.address, 0)), values])
            values = flow.template.values(data.template, leaves)  # type: ignore[arg-type]
        return tape, values

    def step(k: Int[Array, ""], tape: Tape) -> Tape:
        now = registers + k * stride

        def read(tape: Tape, part: int, size: int = states, back: int = 0) -> Float[Array, " _"]:
            at = jnp.maximum(now + starts[part] - back * stride, 0)
            return lax.dynamic_slice_in_dim(tape, at, size, allow_negative_indices=False)

        def rate(tape: Tape, x: Array, share: Array) -> tuple[Tape, Array]:
            inputs = read(tape, 4, width)[states:] + share * read(tape, 5, width)[states:]
            return evaluate(write(tape, now, jnp.concatenate([x, inputs])), now)

        if flow.continuous:
            tape, predicted = runge_kutta_step(
                rate, tape, read(tape, 0, back=1), read(tape, 6, 1), unroll=False
            )
        else:
            tape, change = evaluate(tape, now)
            predicted = change + jnp.where(read(tape, 3) > 0, read(tape, 0, back=1), 0)
        tape = write(tape, now + starts[1], predicted)
        predicted, gain, measured = (read(tape, part) for part in (1, 2, 4 if flow.continuous else 0))
        return write(tape, now, jnp.where(gain < 1, predicted + gain * (measured - predicted), measured))

    tape = repeat(data.length, step, jnp.pad(jnp.concatenate(parts, 1).ravel(), (registers, 0)))
    return tape[registers:].reshape(steps, stride)[:, width : width + states]
