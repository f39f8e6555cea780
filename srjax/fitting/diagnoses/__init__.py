"""Checks of independent rows and their fit, one module for each diagnosis."""
