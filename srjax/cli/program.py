"""Running a command, and turning warnings and a user's mistakes into plain messages."""

import atexit
import gc
import os
import sys
import warnings
from argparse import ArgumentTypeError
from collections.abc import Sequence
from contextlib import nullcontext
from importlib import import_module

from srjax.cli.cache import cache_turned_off, discard_damaged, use_compile_cache
from srjax.cli.parser import build_parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run ``srjax`` and return its exit code. Only without ``arguments`` does it set up the process."""
    args = build_parser().parse_args(arguments)
    if arguments is None:
        _set_up_process(cache=getattr(args, "cache", False))
    with warnings.catch_warnings(), nullcontext() if getattr(args, "cache", True) else cache_turned_off():
        warnings.simplefilter("default", UserWarning)
        warnings.simplefilter("ignore", DeprecationWarning)  # between libraries; some are UserWarnings too
        warnings.showwarning = _show_warning
        try:
            import_module(f"srjax.cli.{args.command}").run(args)
            sys.stdout.flush()
        except BrokenPipeError:  # as in `srjax simulate ... | head`
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141
        except KeyboardInterrupt:
            print("Interrupted.", file=sys.stderr)
            return 130
        except (ValueError, ArgumentTypeError, OSError, ImportError, MemoryError) as error:
            if os.environ.get("SRJAX_TRACEBACK"):
                raise
            print(f"error: {_explain(error)}", file=sys.stderr)
            return 1
    return 0


def _set_up_process(*, cache: bool) -> None:
    if cache:
        use_compile_cache()
    gc.set_threshold(100_000)  # by default, collecting during the imports takes half a second
    atexit.register(gc.freeze)  # collecting every imported object on the way out takes most of a second
    os.environ["MPLBACKEND"] = "Agg"
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a name such as θ must not fail in an ASCII terminal
            stream.reconfigure(errors="backslashreplace")


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    if not discard_damaged(str(message)):
        print(f"warning: {message}", file=sys.stderr)


def _explain(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename is not None:
        return f"{error.filename}: {error.strerror}."
    if isinstance(error, MemoryError):
        return "There is not enough memory. Use fewer rows or runs."
    return str(error)
