"""Closed loops: what planners reach on true and on learned models, and how fast they are."""
