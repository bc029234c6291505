"""Warn of input that was read, but perhaps not as it was meant."""

import warnings


class InputWarning(UserWarning):
    """Something in the user's input had to be guessed, or looks like a slip. The message says what to set."""


def warn(message: str) -> None:
    """Issue an `InputWarning`. Its message names the file, which says more than a line of code would."""
    warnings.warn(message, InputWarning, stacklevel=2)
