"""The problems that the command line offers."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pydantic

from palmrun.core.stop import Stop
from palmrun.problems.algorithms import GENERIC, generic
from palmrun.problems.applications import settings as applications
from palmrun.problems.classify import settings as classify
from palmrun.problems.denoise import settings as denoise
from palmrun.problems.dictionary import settings as dictionary
from palmrun.problems.factorisation import settings as factorisation
from palmrun.problems.rstls import settings as rstls
from palmrun.settings import Settings


@dataclass(frozen=True)
class Entry:
    """What the runner knows of a problem before it imports the scientific stack."""

    settings: type[Settings]

    algorithms: Mapping[str, type[Settings]]
    """The default comes first."""

    stop: Stop

    module: str
    """Its module in `runner/problems/`."""

    tuned: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    """For some algorithms, the `problem.*` and `stop.*` keys whose default is another."""


class UsersOwn(Settings):
    """Any other key is passed on to the user's function."""

    model_config = pydantic.ConfigDict(extra="allow")

    build: str = ""
    """Written as module:function."""

    init: str = "given"
    check: bool = False


_PROXIMAL = {"pam": applications.UnitPam}
_FACTORS = generic("apg", "palm", "ipalm", "pam", "bcd", "hybrid")

PROBLEMS = {
    "denoise": Entry(denoise.Denoise, denoise.ALGORITHMS, denoise.STOP, "denoise"),
    "rstls": Entry(rstls.Rstls, rstls.ALGORITHMS, rstls.STOP, "rstls"),
    **{
        name: Entry(keys, algorithms, factorisation.STOP, "factorisation")
        for name, (keys, algorithms) in factorisation.MODELS.items()
    },
    "dictionary": Entry(
        dictionary.Dictionary, dictionary.ALGORITHMS, dictionary.STOP, "dictionary"
    ),
    "classify": Entry(classify.Classify, classify.ALGORITHMS, classify.STOP, "classify"),
    "completion": Entry(applications.Completion, _FACTORS, Stop(), "completion"),
    "bss": Entry(applications.Bss, _FACTORS, Stop(), "bss"),
    "feasibility": Entry(
        applications.Feasibility, generic("pam", "bcd", "palm"), Stop(tol=1e-10), "feasibility"
    ),
    "correlation": Entry(applications.Correlation, generic("pam", "palm"), Stop(), "correlation"),
    "sensing": Entry(
        applications.Sensing,
        generic("pam") | {"reweighted": Settings, "l1": Settings},
        Stop(max_iter=50),
        "sensing",
    ),
    "powell": Entry(
        applications.Powell,
        _PROXIMAL | generic("bcd", "palm"),
        Stop(),
        "powell",
        # Rounding breaks the cycle near sweep 17, and a box would then end the run at a corner.
        tuned={"bcd": {"problem.bound": None, "stop.max_iter": 12}},
    ),
}

USERS_OWN = Entry(UsersOwn, GENERIC, Stop(), "users_own")
"""Stands for any problem whose config names a function in `problem.build`."""
