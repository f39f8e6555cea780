"""The exchange search: improve one model by the best of many cheaply forecast moves.

A generation breeds candidates from cached subtrees, forecasts the criterion after every move that they offer,
makes the most promising one, tunes the constants, and keeps the result if it really is better.
"""

from srjax.search.exchange.search import plan

__all__ = ["plan"]
