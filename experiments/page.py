"""Put a folder of results into the manual: `python -m srjax.experiments.page RESULTS docs`."""

import argparse
import re
import shutil
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from srjax.experiments.summary import sections

PAGE, RESULTS = "reproducing-the-paper.md", "paper-results.csv"
_PICTURES = ("cells", "walker-means", "walker-comparison")
_GENERATED = re.compile(r"(<!-- generated: (.+?) -->\n).*?(<!-- end -->)", re.DOTALL)


def filled(page: str, results_file: Path) -> str:
    """The page with each marked part replaced by the section of the summary that it names."""
    texts = sections(pd.read_csv(results_file, dtype={"n_features": "Int64"}))
    return _GENERATED.sub(lambda part: part[1] + (texts[part[2]] or "Not run.\n") + "\n" + part[3], page)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m srjax.experiments.page", description=__doc__)
    parser.add_argument("results", type=Path, help="the --out folder of python -m srjax.experiments")
    parser.add_argument("docs", type=Path, help=f"the folder that holds {PAGE}")
    options = parser.parse_args(arguments)
    source, page = options.results / "results.csv", options.docs / PAGE
    for path in (source, page):
        if not path.is_file():
            parser.error(f"{path} is missing")
    shutil.copyfile(source, options.docs / RESULTS)
    page.write_text(filled(page.read_text(encoding="utf-8"), options.docs / RESULTS), encoding="utf-8")
    for name in _PICTURES:
        if (picture := options.results / "figures" / f"{name}.png").is_file():
            shutil.copyfile(picture, options.docs / "images" / f"paper-{name}.png")


if __name__ == "__main__":
    main()
