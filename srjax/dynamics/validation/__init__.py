"""Comparing a fitted model with recordings: the report and its plots."""

from srjax.dynamics.validation.comparison import Correlation, Errors
from srjax.dynamics.validation.report import Validation

__all__ = ["Correlation", "Errors", "Validation"]  # pickles from release 0.1.0 look for them here
