"""Imports run one way."""

import ast
from pathlib import Path

import pytest

import srjax

ROOT = Path(__file__).parents[1]
LAYERS = ["expressions", "model", "fitting", "search", "regressor", "dynamics", "control", "data", "cli"]
MAY_USE = {layer: {*LAYERS[: k + 1], "__version__"} for k, layer in enumerate(LAYERS)}
MAY_USE |= {beside: {*MAY_USE["cli"], beside} for beside in ("systems", "baselines")}
MAY_USE["cli"] |= {"", *srjax.__all__}  # the package itself


def parts_used(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path.name} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from ((name + ".").split(".")[1] for name in names if name.split(".")[0] == "srjax")


@pytest.mark.parametrize("part", MAY_USE)
def test_a_part_uses_only_those_below_it(part):
    files = [*ROOT.glob(f"{part}/*.py"), *ROOT.glob(f"srjax/{part}/*.py"), *ROOT.glob(f"srjax/{part}.py")]
    assert files
    assert {path.name: used for path in files if (used := set(parts_used(path)) - MAY_USE[part])} == {}
