"""What a fit minimises. Tuning, the scoring of moves and the criterion know the data only through this."""

from typing import NamedTuple, Protocol, runtime_checkable

from jaxtyping import Array, Float


@runtime_checkable
class Objective(Protocol):
    """The sum of squares of ``weighted_target - response(output)``, where `output` is the equation's."""

    @property
    def count(self) -> Float[Array, ""]:
        """The number of measurements."""

    @property
    def weighted_target(self) -> Float[Array, " rows"]: ...

    @property
    def root_weights(self) -> Float[Array, " rows"]:
        """About how much a change on each row matters."""

    def response(self, changes: Float[Array, "*vectors points"]) -> Float[Array, "*vectors rows"]:
        """The linear map from a change of the equation's value to that of the weighted prediction."""


class RowError(NamedTuple):
    """The weighted error of independent rows."""

    weighted_target: Float[Array, " rows"]
    root_weights: Float[Array, " rows"]
    count: Float[Array, ""]  # type: ignore[assignment]

    def response(self, changes: Float[Array, "*vectors points"]) -> Float[Array, "*vectors rows"]:
        return changes[..., : len(self.root_weights)] * self.root_weights
