"""A system and its recordings, as compiled programs take them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from srjax.expressions.machine import Code, Machine
from srjax.expressions.pointwise import Sources
from srjax.expressions.tree import Expression

Path = Float[Array, "steps states"]  # each step's prediction, before it is drawn towards the measurement


@dataclass(frozen=True)
class Flow:
    """What the compiled code knows of a system."""

    depth: int  # room for the lags of the states
    continuous: bool
    terms: tuple[Expression, ...]  # columns that are functions of the variables; they take the last signals
    hidden: int = (
        0  # room for the last states, which no sensor shows. Spare ones have no equation, and stay 0
    )
    pieces: int = 0  # room for the runs whose initial states are solved for
    # A template says what each state follows. Its leaves are the columns, and then the array's equations: one
    # for each hole, and a lone intercept for each parameter.
    template: Machine | None = None
    holes: int = 0  # room for them
    parameters: int = 0  # likewise

    @property
    def free_steps(self) -> int:
        """The first steps of a run whose values are solved for. Three pin down a system of third order."""
        return min(self.depth, 3)

    def equations(self, states: int) -> int:
        return self.holes + self.parameters if self.template else states


class Trajectory(NamedTuple):
    """Recordings end to end, in the user's units.

    A *step* leads to one sample, or for an ODE to an instant between two. The points are the steps, and then
    the probes.
    """

    signals: Float[Array, "steps signals"]  # the states, measured or guessed, and then the inputs
    changes: Float[Array, "steps signals"] | None  # of an ODE's inputs, which start at `signals`
    periods: Float[Array, " steps"] | None
    root_weights: Float[Array, "steps states"]  # the root of an error's weight; 0 where none is measured
    age: Int[Array, " steps"]  # samples predicted since its piece began; negative where it is given
    length: Int[Array, ""]  # the steps that are used
    lead: Int[Array, ""]  # the longest lag of a state
    sources: Sources
    entry: Int[Array, " columns"]  # a column's place among the past states and then the terms, or -1
    adds: Bool[Array, " states"]  # whether an equation gives the change since the last sample
    spread: Float[Array, " states"]  # by which each state's error is divided
    most_drift: Float[Array, ""]  # the largest share of an error that may be put down to the one before
    rounding: Float[Array, " states"]  # the relative mean square that the sensor's steps leave to any model
    independent: Float[Array, " 2"]  # the fewest and the most errors that count as such
    template: Code | None = None

    @property
    def states(self) -> Path:
        """As measured, or guessed."""
        return self.signals[:, : len(self.adds)]

    @property
    def live(self) -> Bool[Array | np.ndarray, " steps"]:
        """Whether a step is predicted."""
        return self.age >= 0

    @property
    def present(self) -> Bool[Array | np.ndarray, "steps states"]:
        return self.root_weights > 0

    @property
    def values(self) -> float:
        """How many are predicted. For the host."""
        return float((self.present & self.live[:, None]).sum())
