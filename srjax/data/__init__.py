"""Reading users' files."""

from srjax.data.reading import read

__all__ = ["read"]
