"""The exchange search: a population of models, each improved by the best of many cheaply predicted moves.

In a generation, each member breeds candidates from subtrees whose values are at hand, predicts the criterion
after every move that they offer, makes the most promising one, tunes the constants, and keeps the result if
it really is better. After an epoch of generations, members that have fallen behind give up their place.
"""

from srjax.expressions.operators import OPERATORS
from srjax.search.exchange.effort import has_start
from srjax.search.exchange.search import plan

AUTO_OPERATORS = tuple(OPERATORS)
RESHAPES = True

__all__ = ["AUTO_OPERATORS", "RESHAPES", "has_start", "plan"]
