"""Pickles from release 0.1.0 look for the class under this module's name."""

from srjax.search.sngp.settings import SNGPSettings

__all__ = ["SNGPSettings"]
