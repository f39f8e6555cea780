"""The methods that the paper compares with, as scikit-learn regressors.

`DNNA` and `DNNB` need Flax and Optax in order to fit: `pip install ".[baselines]"` in a clone.
"""

from srjax.baselines.dnn import DNNA, DNNB
from srjax.baselines.llr import LLR
from srjax.baselines.lm_network import LMNetwork

__all__ = ["DNNA", "DNNB", "LLR", "LMNetwork"]
