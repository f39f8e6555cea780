import os
import re
import shlex
import subprocess
import sys

import pytest

import srjax
from srjax.cache_folder import prune
from srjax.cli.cache import use_compile_cache
from srjax.cli.parser import _EXAMPLES, build_parser


def run_srjax(line, *flags, **environment):
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("JAX_COMPILATION")}
    command = [sys.executable, *flags, "-m", "srjax", *line.split()]
    return subprocess.run(command, capture_output=True, text=True, env=inherited | environment)


@pytest.mark.parametrize("line", ["--help", "fit --help"])
def test_help_imports_nothing_slow(line):
    result = run_srjax(line, "-X", "importtime")
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert result.returncode == 0 and "examples:" in result.stdout
    assert "srjax.cli.parser" in imported and not imported & {"jax", "numpy", "pandas", "sklearn"}


def test_operators_are_a_list_or_auto():
    parse = build_parser().parse_args
    chosen = [parse(["fit", "log.csv", "--operators", each]).operators for each in ("auto", "+,pow")]
    assert chosen == ["auto", ["+", "pow"]]


def test_the_examples_in_the_help_are_valid_commands():
    for example in "\n".join(_EXAMPLES.values()).splitlines():
        words = shlex.split(example.strip().partition("  ")[0])
        assert build_parser().parse_args(words[1:]).command == words[1]


def test_version(cli):
    assert cli("--version")[:2] == (0, f"srjax {srjax.__version__}\n")


@pytest.mark.parametrize(
    "line",
    ["", "fit", "fit a --holdout 1", "fit a --runs 0", "fit a --rows 5", "fit a --states x --target y"],
)
def test_wrong_usage_exits_with_2(cli, line):
    code, out, err = cli(line)
    assert (code, out) == (2, "") and "error:" in err


@pytest.mark.slow
def test_a_second_process_compiles_nothing_and_a_damaged_cache_heals(log, tmp_path):
    log.rename(columns={"speed": "θ"}).to_csv("log.csv", index=False)
    settings = {
        "XDG_CACHE_HOME": str(tmp_path / "cache"),
        "PYTHONIOENCODING": "ascii",
        "JAX_LOG_COMPILES": "1",
        "JAX_DISABLE_MOST_OPTIMIZATIONS": "1",
    }
    line = "fit log.csv --target 2 --generations 10 --operators +,*,sin"
    first, second = (run_srjax(line, **settings) for _ in range(2))
    assert (first.returncode, second.returncode) == (0, 0), second.stderr[-2000:]
    assert first.stdout.startswith(r"\u03b8 = ") and second.stdout == first.stdout
    assert "cache hit" not in first.stderr
    compiled = re.findall(
        r"Finished (?:XLA compilation of jit\(|jaxpr to MLIR module conversion jit\()(\w+)", second.stderr
    )
    assert set(compiled) <= {"cholesky"}  # which is lowered only to load LAPACK
    programs = list((tmp_path / "cache" / "srjax").glob("program-*"))
    assert len(programs) == 3  # a member, an epoch's end and the final fit

    entry = min(programs, key=lambda path: path.stat().st_size)
    entry.write_bytes(entry.read_bytes()[:100])
    third = run_srjax(line, **settings)
    assert third.stdout == first.stdout and entry.stat().st_size > 100
    assert third.stderr.count("warning") == first.stderr.count("warning")


def test_a_call_from_python_leaves_the_process_alone(cli, log):
    import jax  # noqa: F401  (it sets a variable of its own when it is first imported)

    before = dict(os.environ)
    assert cli("fit log.csv --target absent").code == 1
    assert dict(os.environ) == before


def test_the_users_own_cache_or_an_unusable_folder_is_left_as_it_is(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setattr(os, "environ", {"XDG_CACHE_HOME": str(tmp_path / "file")})
    use_compile_cache()
    assert "JAX_COMPILATION_CACHE_DIR" not in os.environ
    monkeypatch.setattr(os, "environ", {"XDG_CACHE_HOME": str(tmp_path), "JAX_COMPILATION_CACHE_DIR": "mine"})
    use_compile_cache()
    assert os.environ["JAX_COMPILATION_CACHE_DIR"] == "mine" and not (tmp_path / "srjax").exists()


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX owners and modes")
@pytest.mark.parametrize("fault", ["open folder", "open parent", "open entry", "link", "owner", None])
def test_a_cache_that_others_can_fill_is_not_used(fault, tmp_path, monkeypatch, capsys):
    folder = tmp_path / "home" / "srjax"
    folder.mkdir(parents=True)
    (entry := folder / "trace-cache").touch()
    for path in (folder.parent, folder, entry):
        path.chmod(0o755)
    if fault == "link":
        folder.symlink_to(folder.rename(tmp_path / "elsewhere"))
    if opened := {
        "open folder": folder,
        "open parent": folder.parent,
        "open entry": entry,
        "link": folder,
    }.get(fault):
        opened.chmod(0o777)
    if fault == "owner":
        monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    monkeypatch.setattr(os, "environ", {"XDG_CACHE_HOME": str(folder.parent)})
    use_compile_cache()
    message = capsys.readouterr().err
    if fault is None:
        assert os.environ["JAX_COMPILATION_CACHE_DIR"] == str(folder) and not message
    else:
        assert os.environ == {"XDG_CACHE_HOME": str(folder.parent), "SRJAX_CACHE": "off"}
        assert ("another user" if fault == "owner" else "other users can write") in message


def test_the_oldest_entries_leave_a_full_cache(tmp_path):
    for age, name in enumerate(["new-cache", "middle-cache", "old-cache", "notes"]):
        (tmp_path / name).write_bytes(bytes(10))
        os.utime(tmp_path / name, (1000 - age, 1000 - age))
    prune(tmp_path, limit=25)
    assert {path.name for path in tmp_path.iterdir()} == {"new-cache", "middle-cache", "notes"}
