"""Single Node Genetic Programming, as in Derner et al., 2020: a local search on one graph of nodes.

A generation mutates a few nodes, and keeps the change if the training error is lower or equal. Only nodes
that feed a feature and depend on the change are evaluated. Each has two rows in the cache, and a change
writes to the spare one, so that a rejection costs nothing.
"""

from srjax.search.sngp.search import plan

__all__ = ["plan"]
