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


def revised_onsets(recordings: Sequence[Recording], onsets: Onsets) -> Onsets:
    """A path may begin earlier than it seemed, and one that the lags cannot reach is added."""
    reach = min(_REACH, int(_LONGEST * sum(map(len, recordings))), max(map(len, recordings)) // 3)
    firsts = [max(own[0] - LONGEST_LINEAR, min(own[0], 1)) for own in onsets]
    inputs = tuple(
        tuple(range(first, max(first + reach, own[0] + _MARGIN + 1)))
        for first, own in zip(firsts, onsets, strict=True)
    )
    outputs = (tuple(range(1, 1 + _ORDER)),) * recordings[0].y.shape[1]
    models = (
        output_error_models(recordings, Lags(outputs, inputs), 0.0)
        if all(len(own) == 1 for own in onsets)
        else []
    )
    trusted = [each for model in models[:1] for each in model if each.error < _TRUSTED]
    revised = []
    for k, own in enumerate(onsets, len(outputs)):
        first = min((lag for each in trusted for signal, lag in each.terms if signal == k), default=own[0])
        if first < own[0]:
            own = (first - _MARGIN if first - _MARGIN > _ORDER + 1 else 1,)
        elif first > own[0] + LONGEST_LINEAR - 2 * _MARGIN:
            own = (own[0], first - _MARGIN)
        revised.append(own)
    return tuple(revised)
