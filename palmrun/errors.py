"""The one error that users are meant to see."""


class InputError(ValueError):
    """Bad data or a bad setting. The message names the cause and, where there is one, the fix."""
