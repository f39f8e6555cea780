"""Dead times as a free run shows them. On a slow plant, one step ahead they are lost in the noise."""

from collections.abc import Sequence

from srjax.dynamics.linear.floor import output_error_models
from srjax.dynamics.recordings.lags import Lags
from srjax.dynamics.recordings.orders import LONGEST_LINEAR
from srjax.dynamics.recordings.recording import Recording

Onsets = tuple[tuple[int, ...], ...]  # for each input, the first lag of each path by which it acts

_REACH, _LONGEST = 60, 0.1  # lags that are tried, and the longest as a share of the samples
_ORDER, _MARGIN = 2, 2  # lags of an output, and those before an onset
_TRUSTED = 0.35  # the model's relative error
_CLEARLY_BETTER = 0.5  # a ratio of errors


def revised_onsets(recordings: Sequence[Recording], onsets: Onsets) -> Onsets:
    """A path may begin earlier than it seemed, and one that the lags cannot reach is added."""
    reach = min(_REACH, int(_LONGEST * sum(map(len, recordings))), max(map(len, recordings)) // 3)
    firsts = [max(own[0] - LONGEST_LINEAR, min(own[0], 1)) for own in onsets]
    inputs = tuple(
        tuple(range(first, max(first + reach, own[0] + _MARGIN + 1)))
        for first, own in zip(firsts, onsets, strict=True)
    )
    if any(len(own) > 1 for own in onsets):
        return onsets
    outputs = (tuple(range(1, 1 + _ORDER)),) * recordings[0].y.shape[1]
    lags = Lags(outputs, inputs)
    model = next(iter(output_error_models(recordings, lags, 0.0)), [])
    trusted = {k: each for k, each in enumerate(model) if each.error < _TRUSTED}
    revised = []
    for k, own in enumerate(onsets):
        signal = len(outputs) + k
        read = ((lag, output) for output, each in trusted.items() for s, lag in each.terms if s == signal)
        first, output = min(read, default=(own[0], 0))
        if first < own[0]:
            own = (first - _MARGIN if first - _MARGIN > _ORDER + 1 else 1,)
        elif first > (last := own[0] + LONGEST_LINEAR - 2 * _MARGIN):
            # Any late path can follow a drift a little better.
            near = Lags(outputs, (*inputs[:k], tuple(range(firsts[k], last + 1)), *inputs[k + 1 :]))
            same = [each[lags.depth - near.depth :] for each in recordings]
            rivals = output_error_models(same, near, 0.0)
            if not rivals or model[output].error < _CLEARLY_BETTER * rivals[0][output].error:
                own = (own[0], first - _MARGIN)
        revised.append(own)
    return tuple(revised)
