"""The modules that pickles of release 0.1.0's dynamic models name, and that have moved or gone."""

import sys
from types import ModuleType, SimpleNamespace

from srjax.dynamics.recordings.lags import Lags


def keep_pickles_readable() -> None:
    """Of its record of a fit, only the attributes are read again, for `plot_front`."""
    records = {"selection": ["Outcome"], "trials": ["Candidate"], "flows": ["DiscreteFlow", "ContinuousFlow"]}
    homes = {home: dict.fromkeys(names, SimpleNamespace) for home, names in records.items()}
    for home, classes in {**homes, "lags": {"Lags": Lags}}.items():
        module = sys.modules[f"srjax.dynamics.{home}"] = ModuleType(f"srjax.dynamics.{home}")
        module.__dict__.update(classes)  # type: ignore[call-overload]
