"""Measurements on their way into a fit: signals, times, gaps, lags and derivatives."""
