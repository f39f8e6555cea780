"""Multi-Gene Genetic Programming, as in Derner et al., 2020, who build on GPTIPS 2 (Searson, 2015).

An individual is up to `max_features` trees, its genes, combined by least squares. Individuals share their
genes through a pool, whose values are cached. So a child costs at most one tree's evaluation, and one row of
its parent's Gram matrix for each gene that is new to it.
"""

from srjax.search.mggp.search import plan

__all__ = ["plan"]
