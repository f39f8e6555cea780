"""Several processes under `jax.distributed`: each searches its share of the lanes, then all get every result."""

from collections.abc import Sequence

import jax
import numpy as np

from srjax.search.driver import Lane


def own_share(lanes: Sequence[Lane]) -> Sequence[Lane]:
    return lanes[jax.process_index() :: jax.process_count()]


def agree(digest: bytes, seed: int) -> int:
    """The first process's seed, after checking that all were asked for the same fit."""
    if jax.process_count() == 1:
        return seed
    from jax.experimental.multihost_utils import process_allgather

    gathered = process_allgather(np.append(np.frombuffer(digest, np.uint32), np.uint32(seed)))
    if (gathered[:, :-1] != gathered[0, :-1]).any():
        raise ValueError(
            "The processes of jax.distributed share the runs of one fit, but their data or settings differ. "
            "Call fit with the same arguments in every process."
        )
    return int(gathered[0, -1])


def gather(lanes: Sequence[Lane]) -> None:
    """Give every lane the state that its own process reached."""
    if jax.process_count() == 1:
        return
    from jax.experimental.multihost_utils import process_allgather

    with jax.enable_x64(True):
        states = process_allgather(
            jax.tree.map(lambda *each: np.stack(each), *(lane.state for lane in lanes))
        )
    for k, lane in enumerate(lanes):
        lane.state = jax.tree.map(lambda array, k=k: array[k % jax.process_count(), k], states)
