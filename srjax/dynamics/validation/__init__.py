"""Comparing a fitted model with recordings: the report and its plots."""
