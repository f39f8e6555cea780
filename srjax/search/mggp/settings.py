"""The settings that only MGGP has."""

from dataclasses import dataclass

from srjax.pickles import Pickled
from srjax.search.genetic.settings import check_fields


@dataclass(frozen=True, kw_only=True)
class MGGPSettings(Pickled):
    """For ``SymbolicRegressor(algorithm="mggp", settings=...)``.

    The defaults are those of GPTIPS 2, but selection is gentler: with its tournaments of 10 and its elite of
    15%, a small population ends in the first valley that it finds.

    Args:
        tournament_size: Individuals that compete to be a parent. Ties go to the smaller.
        elite_fraction: The share of the best that is copied unchanged. The very best always is.
        crossover_probability: That a child comes from crossover.
        mutation_probability: That it comes from mutation. The remaining children are copies.
        high_level_probability: That a crossover exchanges whole genes, and not subtrees.
        gene_swap_probability: That such a crossover exchanges any one gene.
        input_mutation_probability: That a mutation changes one input to another.
        constant_mutation_probability: That it changes one constant. Other mutations grow a new subtree.
        constant_step: The standard deviation of that change.
        constant_probability: That a new leaf is a constant.
        constant_limit: New constants are uniform between minus and plus this.
        max_gene_nodes: The most nodes in one gene. GPTIPS has no such limit.

    >>> MGGPSettings(tournament_size=4).elite_fraction
    0.05
    """

    tournament_size: int = 3
    elite_fraction: float = 0.05
    crossover_probability: float = 0.84
    mutation_probability: float = 0.14
    high_level_probability: float = 0.2
    gene_swap_probability: float = 0.5
    input_mutation_probability: float = 0.05
    constant_mutation_probability: float = 0.05
    constant_step: float = 0.1
    constant_probability: float = 0.1
    constant_limit: float = 10.0
    max_gene_nodes: int = 64

    def __post_init__(self) -> None:
        alone = ("elite_fraction", "high_level_probability", "gene_swap_probability", "constant_probability")
        shared = [
            ("crossover_probability", "mutation_probability"),
            ("input_mutation_probability", "constant_mutation_probability"),
        ]
        check_fields(
            self, {"tournament_size": 1, "max_gene_nodes": 1}, [*shared, *((name,) for name in alone)]
        )
