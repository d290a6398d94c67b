"""The two ways a run fails, and the one way it warns."""

import warnings

__all__ = ["FitError", "InputError", "JmrWarning"]


class InputError(ValueError):
    """An input or a setting cannot be used. The message names the cause and the remedy."""


class FitError(RuntimeError):
    """A fit broke down, and has no result that could be trusted."""


class JmrWarning(UserWarning):
    """Something a reader of the result should know. Commands copy these into their reports."""


def warn(message: str) -> None:
    warnings.warn(message, JmrWarning, stacklevel=3)
