"""Several processes under `jax.distributed`: each searches its share of the lanes, and gets every result."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from srjax.search.algorithm import Lane, stacked


def own_share(lanes: Sequence[Lane]) -> Sequence[Lane]:
    return lanes[jax.process_index() :: jax.process_count()]


def require_same(digest: bytes, work: str) -> None:
    digests = from_each(np.frombuffer(digest, np.uint32))
    if (digests != digests[0]).any():
        raise ValueError(
            f"The processes of jax.distributed share one {work}, but their data or settings differ. "
            f"Start the {work} with the same arguments in every process."
        )


def from_first(values: Any) -> np.ndarray:
    return from_each(values)[0]


def gather(lanes: Sequence[Lane]) -> None:
    """Give every lane the state that its own process reached."""
    count = jax.process_count()
    if count == 1:
        return
    share = [lane.state for lane in own_share(lanes)]
    share += [lanes[0].state] * (-(-len(lanes) // count) - len(share))  # all must send the same shape
    states = from_each(stacked(share))
    for k, lane in enumerate(lanes):
        lane.state = jax.tree.map(lambda array, k=k: array[k % count, k // count], states)


def from_each(arrays: PyTree) -> Any:
    """Every process's arrays, along a new first axis."""
    if jax.process_count() == 1:
        return jax.tree.map(lambda array: np.asarray(array)[None], arrays)
    from jax.experimental.multihost_utils import process_allgather

    with jax.enable_x64(True):
        return process_allgather(arrays)
