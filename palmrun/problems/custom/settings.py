"""The keys of a problem that is defined in a user's module."""

from pydantic import ConfigDict

from palmrun.tasks.keys import ProblemKeys


class CustomKeys(ProblemKeys):
    """Any other key is passed to the user's function. These defaults are not in `conf/`."""

    model_config = ConfigDict(extra="allow")

    build: str = ""
    init: str = "given"
    check: bool = False
