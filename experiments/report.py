"""The files that sum up a folder of the paper's experiments."""

from srjax.experiments import paper
from srjax.experiments.cells import Cell
from srjax.experiments.records import Record, summarise


def render(records: list[Record]) -> dict[str, bytes]:
    results, published = summarise(records), paper.published()
    results = results.merge(published, how="left", on=list(Cell._fields))
    return {"results.csv": results[list(dict.fromkeys([*published, *results]))].to_csv(index=False).encode()}
