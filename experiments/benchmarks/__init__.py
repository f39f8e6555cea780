"""Benchmarks, one module each: `python -m srjax.experiments.benchmarks.NAME --help`."""
