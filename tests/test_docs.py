"""The examples in the manual and in docstrings run, and the manual's links lead somewhere."""

import doctest
import importlib
import re
import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
SOURCES = [
    path
    for part in ("srjax", "systems", "baselines", "experiments")
    for path in sorted((ROOT / part).rglob("*.py"))
]


def examples(page):
    return re.findall(
        r"^```python\n(.*?)^```", PAGES[page].read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
    )


def module_name(path):
    parts = [
        part for part in path.relative_to(ROOT).with_suffix("").parts if part not in ("srjax", "__init__")
    ]
    return ".".join(["srjax", *parts])


@pytest.fixture
def run_examples(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)

    def run(page):
        namespace = {"__name__": "example"}
        for example in examples(page):
            exec(compile(example, page, "exec"), namespace)

    return run


def test_the_readme_shows_what_its_example_prints(run_examples, capsys):
    run_examples("README.md")
    readme = PAGES["README.md"].read_text(encoding="utf-8")
    (shown,) = re.findall(r"^```text\n(.*?)^```", readme, re.DOTALL | re.MULTILINE)
    # Friction comes out as a sign or as a steep tanh, by rounding, and the other terms do not depend on that.
    term = r"([\d.]+)\*(voltage|velocity|sin\(angle\))(?!\))"
    printed, promised = (
        {name: float(number) for number, name in re.findall(term, text)}
        for text in (capsys.readouterr().out, shown)
    )
    assert len(promised) == 3 and printed == pytest.approx(promised, rel=0.02)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page) and page != "README.md"])
def test_a_pages_examples_run(page, run_examples):
    run_examples(page)


@pytest.mark.parametrize(
    "module", [module_name(path) for path in SOURCES if ">>> " in path.read_text(encoding="utf-8")]
)
def test_docstring_examples_give_what_they_show(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = doctest.testmod(importlib.import_module(module), optionflags=doctest.ELLIPSIS)
    assert (result.failed, result.attempted > 0) == (0, True)


def prose(path):
    return re.sub(r"```.*?```", "", path.read_text(encoding="utf-8"), flags=re.DOTALL)


def anchors(path):
    headings = re.findall(r"^#+ (.*)", prose(path), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings}


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_to_files_and_headings(page):
    broken = []
    text = re.sub(r"`.*?`", "", prose(PAGES[page]), flags=re.DOTALL)
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        target = PAGES[page].parent / file if file else PAGES[page]
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append((file, anchor))
    assert broken == []


def test_the_readme_lists_every_page():
    readme = PAGES["README.md"].read_text(encoding="utf-8")
    assert [page for page in PAGES if f"(docs/{page})" not in readme] == ["README.md"]
