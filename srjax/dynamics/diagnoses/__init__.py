"""Checks of recordings and their fit, one module for each diagnosis."""
