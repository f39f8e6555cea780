"""The report of value iteration."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class Convergence:
    """How value iteration ended."""

    converged: bool
    iterations: int
    residual: float  #: The largest change of a value in the last iteration.
    error_bound: float  #: No value is further than this from the iteration's fixed point.
    outside_grid: float  #: The share of transitions that end beyond the grid.
    not_finite: float  #: The share of transitions whose next state or reward is NaN or infinite.

    def __str__(self) -> str:
        return (
            f"{'converged' if self.converged else 'did not converge'} in {self.iterations} iterations; "
            f"values within {self.error_bound:.1e} of the fixed point; "
            f"{self.outside_grid:.1%} of transitions leave the grid"
        )
