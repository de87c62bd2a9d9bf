"""Block-coordinate methods for nonconvex optimisation, and a runner for the papers' experiments."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from palmrun.core.accelerated import apg, ipalm
    from palmrun.core.composite import Composite, check_gradients
    from palmrun.core.driver import Result, solve
    from palmrun.core.iteration import Iteration, State
    from palmrun.core.methods import bcd, hybrid, palm, pam
    from palmrun.core.nested import Nested, Schedule, nam
    from palmrun.core.penalties import L0, L1, Box, Penalty, Ridge, UnitColumns, Zero
    from palmrun.core.problem import Partial, Problem
    from palmrun.core.stop import Status, Stop
    from palmrun.core.updates import Exact, Proximal, ProxLinear
    from palmrun.errors import InputError
    from palmrun.problems.denoise.pipeline import Denoised, denoise
    from palmrun.problems.factorisation.pipeline import Factorised, factorise
    from palmrun.problems.rstls.pipeline import Restored, deblur, rstls

__all__ = [
    "L0",
    "L1",
    "Box",
    "Composite",
    "Denoised",
    "Exact",
    "Factorised",
    "InputError",
    "Iteration",
    "Nested",
    "Partial",
    "Penalty",
    "Problem",
    "ProxLinear",
    "Proximal",
    "Restored",
    "Result",
    "Ridge",
    "Schedule",
    "State",
    "Status",
    "Stop",
    "UnitColumns",
    "Zero",
    "apg",
    "bcd",
    "check_gradients",
    "deblur",
    "denoise",
    "factorise",
    "hybrid",
    "ipalm",
    "nam",
    "palm",
    "pam",
    "rstls",
    "solve",
]

# Names are imported on first use, lightest module first, so that `palmrun --help` loads no NumPy
# and the engine loads no Numba.
_HOMES = (
    "errors",
    "core.stop",
    "core.penalties",
    "core.methods",
    "core.accelerated",
    "core.nested",
    "core.composite",
    "core.driver",
    "problems.factorisation.pipeline",
    "problems.denoise.pipeline",
    "problems.rstls.pipeline",
)


def __getattr__(name: str) -> Any:
    if name in __all__:
        for home in _HOMES:
            module = importlib.import_module(f"palmrun.{home}")
            if hasattr(module, name):
                return getattr(module, name)
    raise AttributeError(f"module 'palmrun' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
