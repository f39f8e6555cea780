"""The lags that a NARX template reads."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from srjax.dynamics.one_step import Columns
from srjax.dynamics.recordings.lags import Lags, PerSignal
from srjax.dynamics.recordings.orders import choose_lags
from srjax.dynamics.recordings.recording import Dataset
from srjax.expressions.tree import variables_of
from srjax.search.spec import Spec
from srjax.search.task import template_of

_LAG = re.compile(r"\[\s*k\s*(?:-\s*([0-9]{1,6})\s*)?\]")


def written_lags(template: Any) -> list[int]:
    """Of any signal."""
    texts = template.values() if isinstance(template, Mapping) else [template]
    return sorted({int(lag or 0) for text in texts if isinstance(text, str) for lag in _LAG.findall(text)})


def lags_of_template(
    spec: Spec,
    data: Dataset,
    outputs: PerSignal | None,
    inputs: PerSignal | None,
    spans: Sequence[range],
    columns: Callable[[Lags], Columns],
) -> Lags:
    """Those that are given stand. The others are the template's, and for its holes also chosen ones."""
    written = tuple(sorted({1, *written_lags(spec.template)}))
    offered = Lags(
        (tuple(filter(None, written)),) * len(data.output_names) if outputs is None else outputs,
        (written,) * len(data.input_names) if inputs is None else inputs,
    )
    own = columns(offered)
    template = template_of(spec, own.names, own.outputs, own.aliases)
    if template is None:  # It is nothing but holes.
        return choose_lags(data.recordings, outputs, inputs, spans)
    read = {k for expression in template.expressions for k in variables_of(expression)}
    used = [each for k, each in enumerate(offered.columns) if k in read]
    read_lags = [
        tuple(lag for each, lag in used if each == k) for k in range(len(offered.outputs + offered.inputs))
    ]
    count = len(offered.outputs)
    lags = Lags(
        tuple(read_lags[:count]) if outputs is None else outputs,
        tuple(read_lags[count:]) if inputs is None else inputs,
    )
    if template.owners and (outputs is None or inputs is None):
        return lags.joined(choose_lags(data.recordings, outputs, inputs, spans))
    return lags
