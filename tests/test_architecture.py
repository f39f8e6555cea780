"""Imports run one way, and the product holds no code that only tests reach."""

import ast
from collections import Counter
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LAYERS = [
    "files",
    "counts",
    "cache_folder",
    "pickles",
    "timing",
    "data",
    "expressions",
    "model",
    "fitting",
    "search",
    "regressor",
    "dynamics",
    "control",
    "loading",
    "old_pickles",
    "cli",
]
MAY_USE = {layer: set(LAYERS[: k + 1]) for k, layer in enumerate(LAYERS)}
MAY_USE |= {beside: {*LAYERS, beside} for beside in ("systems", "baselines")}
MAY_USE["cli"].add("")  # the package itself, for its version
MAY_USE["examples"] = {*MAY_USE, "examples", ""}
MAY_USE["experiments"] = {*MAY_USE, "experiments", ""}
MAY_USE[""] = MAY_USE["__main__"] = set(LAYERS)


def sources(root):
    """The syntax tree of every module, at any depth, by its name."""
    paths = [
        path
        for top in ("srjax", "systems", "baselines", "examples", "experiments")
        for path in root.glob(f"{top}/**/*.py")
    ]
    parts = [path.relative_to(root).with_suffix("").parts for path in paths]
    names = [
        ".".join(["srjax", *(part for part in each if part not in ("srjax", "__init__"))]) for each in parts
    ]
    return {
        name: ast.parse(path.read_text(encoding="utf-8")) for name, path in zip(names, paths, strict=True)
    }


def imports(modules):
    """The modules that each one imports, also inside functions and for type checking alone."""

    def imported(tree):
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom):
                assert node.level == 0, "imports are absolute"
                names = (f"{node.module}.{alias.name}" for alias in node.names)
                yield from (name if name in modules else node.module for name in names)
            elif isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)

    return {name: set(imported(tree)) & set(modules) for name, tree in modules.items()}


def upward_imports(modules):
    def part(name):
        return f"{name}.".split(".")[1]

    pairs = [(name, other) for name, used in imports(modules).items() for other in used]
    return [(name, other) for name, other in pairs if part(other) not in MAY_USE[part(name)]]


def circle(modules):
    try:
        TopologicalSorter(imports(modules)).prepare()
    except CycleError as error:
        return set(error.args[1])
    return set()


def unused(modules):
    """The functions, classes and constants that no other line of the product names."""

    def uses(tree):
        return Counter(
            node.id
            for node in ast.walk(tree)
            if isinstance(getattr(node, "ctx", None), ast.Load) and isinstance(node, ast.Name)
        )

    def reached_from(tree):
        homes = {
            alias.asname or alias.name: f"{node.module}.{alias.name}"
            for node in ast.walk(tree)
            if isinstance(node, ast.ImportFrom)
            for alias in node.names
        }
        dotted = [node for node in ast.walk(tree) if isinstance(node, ast.Attribute)]
        return {
            *homes.values(),
            *(f"{homes.get(getattr(node.value, 'id', None))}.{node.attr}" for node in dotted),
        }

    reached = set().union(*map(reached_from, modules.values()))
    found = set()
    for module, tree in modules.items():
        elsewhere = uses(tree)
        for node in tree.body:
            targets = [each.id for each in getattr(node, "targets", []) if isinstance(each, ast.Name)]
            for name in [node.name] if isinstance(node, ast.FunctionDef | ast.ClassDef) else targets:
                named = elsewhere[name] > uses(node)[name] or f"{module}.{name}" in reached
                is_rule = any(
                    getattr(each, "attr", "") == "def_vmap" for each in getattr(node, "decorator_list", [])
                )
                if not named and not is_rule and not name.startswith("__"):
                    found.add(f"{module}.{name}")
    return found


@pytest.fixture(scope="module")
def product():
    return sources(ROOT)


def test_a_part_uses_only_those_below_it(product):
    assert "srjax.search.exchange.search" in product
    assert upward_imports(product) == []


def test_no_files_import_each_other_in_a_circle(product):
    assert circle(product) == set()


def test_the_product_uses_all_that_it_defines(product):
    # What algorithms, languages, instruments, commands and old pickles need is looked up by name.
    plugs = {
        "plan",
        "AUTO_OPERATORS",
        "RESHAPES",
        "source",
        "EXTENSIONS",
        "NAMED_AFTER_FILE",
        "READS",
        "recognises",
        "read",
        "run",
        "state_of",
    }
    assert {name for name in unused(product) if name.rpartition(".")[2] not in plugs} == set()


def test_these_checks_see_faults_in_a_sub_folder(tmp_path):
    files = {
        "srjax/cli/show.py": "from srjax.model.deep.first import late\nlate()",
        "srjax/model/deep/first.py": "def late():\n    from srjax.model.deep import second",
        "srjax/model/deep/second.py": "import srjax.cli.show\ndef spare():\n    spare()",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    modules = sources(tmp_path)
    assert upward_imports(modules) == [("srjax.model.deep.second", "srjax.cli.show")]
    assert circle(modules) == set(modules)
    assert unused(modules) == {"srjax.model.deep.second.spare"}
