"""The settings that only SNGP has."""

from dataclasses import dataclass

from srjax.pickles import Pickled
from srjax.search.genetic.settings import check_fields


@dataclass(frozen=True, kw_only=True)
class SNGPSettings(Pickled):
    """For ``SymbolicRegressor(algorithm="sngp", settings=...)``. The defaults follow Derner et al., 2020.

    Args:
        transformed_variables: Nodes that are affine in all inputs. The paper's walker has 20.
        epoch_length: Generations in one trial.
        trials: Independent trials in an epoch. All start from the best population so far.
        tuning_steps: Steps of local tuning at the end of each trial. The paper's walker has 50.
        max_mutations: A generation changes from 1 to this many nodes.
        tournament_size: Nodes that compete for each change.
        head_probability: That the node comes from the head, whose nodes are constants.
        transformed_probability: That it is a transformed variable, if there are any.
        leaf_probability: That a new operand is a constant or a variable, and not another tail node.

    >>> SNGPSettings(transformed_variables=20, tuning_steps=50).trials
    2
    """

    transformed_variables: int = 0
    epoch_length: int = 1000
    trials: int = 2
    tuning_steps: int = 100
    max_mutations: int = 10
    tournament_size: int = 3
    head_probability: float = 0.1
    transformed_probability: float = 0.2
    leaf_probability: float = 0.25

    def __post_init__(self) -> None:
        least = dict.fromkeys(("epoch_length", "trials", "max_mutations", "tournament_size"), 1)
        least |= {"transformed_variables": 0, "tuning_steps": 0}
        check_fields(self, least, [("head_probability", "transformed_probability"), ("leaf_probability",)])
