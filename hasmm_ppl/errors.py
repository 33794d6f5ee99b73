"""The exception and the warning that the library raises on purpose."""

__all__ = ["AccuracyWarning", "InputError"]


class InputError(ValueError):
    """Data, a model or an option is unusable. The message names the cause."""


class AccuracyWarning(UserWarning):
    """The requested tolerance was not reached. The message gives the estimated error."""
