"""Experiments of the paper, and benchmarks."""
