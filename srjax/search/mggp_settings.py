"""Pickles from release 0.1.0 look for the class under this module's name."""

from srjax.search.mggp.settings import MGGPSettings

__all__ = ["MGGPSettings"]
