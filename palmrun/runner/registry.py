"""The problems that the command line offers."""

from collections.abc import Mapping
from dataclasses import dataclass

from palmrun.core.stop import Stop
from palmrun.problems.denoise import settings as denoise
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
    """Holds `run(job, progress) -> Outcome`."""


PROBLEMS = {
    "denoise": Entry(denoise.Denoise, denoise.ALGORITHMS, denoise.STOP, "palmrun.runner.denoise"),
    **{
        name: Entry(keys, algorithms, factorisation.STOP, "palmrun.runner.factorisation")
        for name, (keys, algorithms) in factorisation.MODELS.items()
    },
    "rstls": Entry(rstls.Rstls, rstls.ALGORITHMS, rstls.STOP, "palmrun.runner.rstls"),
}
