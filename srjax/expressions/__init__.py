"""Operators, expression trees, the prefix encoding and batched evaluation."""
