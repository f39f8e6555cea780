"""The category of warnings about a fitted model."""


class FitWarning(UserWarning):
    """A fitted model, or a number in it, should not be trusted. The message says why, and what to try."""
