"""The errors that users are meant to see."""


class InputError(ValueError):
    """Bad data or a bad setting. The message names the cause and, where there is one, the fix."""


class MismatchError(InputError):
    """The algorithm does not apply to the problem. A sweep skips such a job."""
