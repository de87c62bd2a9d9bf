"""The exceptions that report invalid input to the user."""


class InputError(ValueError):
    """Raised for invalid data or an invalid setting.

    It is a `ValueError`. The message names the cause and, where there is one, the remedy.

    Examples
    --------
    >>> import palmrun
    >>> try:
    ...     palmrun.Stop(max_iter=-1)
    ... except palmrun.InputError as error:
    ...     print(error)
    stop.max_iter must be finite and at least 0, not -1
    """


class MismatchError(InputError):
    """The algorithm does not apply to the problem. A sweep skips such a job."""


class DataChangedError(InputError):
    """A file has changed while a run was still reading it."""
