"""Least squares, tuning of inner constants and the selection criterion."""
