"""Laws of engineering and science in their own units, and whether a search finds them."""

from srjax.experiments.benchmarks.laws.collection import Law, load
from srjax.experiments.benchmarks.laws.verdict import Verdict, judge

__all__ = ["Law", "Verdict", "judge", "load"]
