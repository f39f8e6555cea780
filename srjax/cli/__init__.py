"""The ``srjax`` command."""

from srjax.cli.program import main

__all__ = ["main"]
