"""Counts and times from the trials, and their tables."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from srjax.experiments.benchmarks.laws.verdict import is_true

FLOAT32_TOLERANCE = 1e-5  # Operon computes in float32, which can hardly meet the clean tolerance


class Trial(NamedTuple):
    tool: str
    law: str
    noise: float
    seed: int
    found: bool
    short: bool
    error: float
    size: int
    seconds: float
    equation: str


def summarise(trials: Sequence[Trial]) -> list[dict[str, Any]]:
    """One row for each noise level and tool. The looser counts are taken for every tool alike."""
    rows = []
    for noise, tool in dict.fromkeys((trial.noise, trial.tool) for trial in trials):
        group = [trial for trial in trials if (trial.noise, trial.tool) == (noise, tool)]
        nearly_true = [trial for trial in group if is_true(trial.error, noise, FLOAT32_TOLERANCE)]
        ours = [trial.seconds for trial in trials if (trial.noise, trial.tool) == (noise, "srjax")]
        seconds = float(np.median([trial.seconds for trial in group]))
        rows.append(
            {
                "tool": tool,
                "noise": noise,
                "fits": len(group),
                "found": sum(trial.found for trial in group),
                "found_in_float32": sum(trial.short for trial in nearly_true),
                "found_in_float32_at_any_size": len(nearly_true),
                "median_seconds": seconds,
                "srjax_time_ratio": float(np.median(ours)) / seconds if ours else None,
            }
        )
    return sorted(rows, key=lambda row: row["noise"])


def found_by_law(trials: Sequence[Trial]) -> dict[str, dict[str, int]]:
    counts: dict[str, dict[str, int]] = {}
    for trial in trials:
        by_tool = counts.setdefault(trial.law, {})
        by_tool[trial.tool] = by_tool.get(trial.tool, 0) + trial.found
    return counts


def summary_table(rows: Sequence[dict[str, Any]]) -> Iterator[str]:
    yield (
        f"| Tool | Noise | Fits | Found | Clean to {FLOAT32_TOLERANCE:g} | And at any size | Median, s "
        "| srjax's time over it |"
    )
    yield "|---" * 8 + "|"
    for row in rows:
        ratio = "" if row["srjax_time_ratio"] is None else f"{row['srjax_time_ratio']:.3g}"
        yield (
            f"| {row['tool']} | {row['noise']:g} | {row['fits']} "
            f"| {row['found']} ({row['found'] / row['fits']:.0%}) | {row['found_in_float32']} "
            f"| {row['found_in_float32_at_any_size']} | {row['median_seconds']:.2f} | {ratio} |"
        )


def case_table(counts: dict[str, dict[str, int]], tools: Sequence[str], seeds: int) -> Iterator[str]:
    yield f"| Case | {' | '.join(tools)} |"
    yield "|---" * (1 + len(tools)) + "|"
    for law, by_tool in counts.items():
        yield f"| {law} | {' | '.join(f'{by_tool[tool]} of {seeds}' for tool in tools)} |"
