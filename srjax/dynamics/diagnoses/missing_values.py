"""What to tell of the values that the recordings lack."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from srjax.dynamics.recordings.gaps import runs_of
from srjax.dynamics.recordings.recording import Recording
from srjax.fitting.warning import report, warn
from srjax.model.diagnosis import Diagnosis, listed
from srjax.timing.timeline import LOST


class Lacks:
    """It gathers them over all recordings, for one warning."""

    def __init__(self) -> None:
        self.gaps: list[str] = []
        self.missing, self.lost, self.bridged = Counter[int](), 0, list[int]()

    def add(self, whole: Recording, pieces: Sequence[Recording], where: str) -> None:
        """`pieces` are what remains of a recording that holds NaN."""
        assert whole.origin is not None and whole.rows is not None
        outputs = whole.y if whole.y_dot is None else whole.y + whole.y_dot
        is_there = whole.rows != LOST  # Rows that the table lacks have a warning of their own.
        lacks, rows = np.isnan(np.hstack([outputs, whole.u]))[is_there], whole.origin[is_there, 1]
        if lacks.any():
            kept = np.isin(whole.rows[is_there], np.hstack([[], *(np.asarray(each.rows) for each in pieces)]))
            self.gaps += [f"row {rows[start]}{where}" for start, _ in runs_of(lacks.any(1))]
            self.missing.update(np.nonzero(lacks)[1].tolist())
            self.lost += len(runs_of(~kept))
            self.bridged += rows[kept & lacks.any(1)].tolist()

    def tell(self, names: Sequence[str], *, is_fit: bool) -> None:
        if not self.gaps:
            return
        gaps = f"The data has {len(self.gaps)} gap(s) of NaN rows, the first at {self.gaps[0]}"
        if is_fit and self.bridged:
            counts = listed([f"{count:,} of {names[k]!r}" for k, count in sorted(self.missing.items())])
            split = f"was split only at {self.lost} of them" if self.lost else "was not split"
            advice = (
                f"It {split}, and the fit uses every value that is there, so just check that the samples "
                "still show the fastest motion."
            )
            evidence = f"{gaps}, with these missing values: {counts}."
            report([Diagnosis("missing-values", evidence, advice, tuple(self.bridged))])
        elif self.lost:
            warn(f"{gaps}, and was split {f'at {self.lost} of them' if self.bridged else 'there'}.")
