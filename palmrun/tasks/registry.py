"""The algorithms with what each needs, and the problems with what each offers.

The valid pairs follow from these two tables. They import no NumPy, which keeps `--help` quick.
"""

import functools
from collections.abc import Iterator, Mapping
from enum import StrEnum
from typing import Any, NamedTuple

from palmrun import defaults


class Need(StrEnum):
    """What an algorithm asks of a problem. The first three are met by `Partial`, or by a kernel
    that the problem puts in the method's place. The others name one family's own objects."""

    GRADIENT = "a gradient for each block"
    PROXIMAL = "a proximal step on each block"
    EXACT = "an exact step on each block"
    CODES = "sparse codes over a dictionary"
    PATCHES = "the patches of an image"
    NONNEGATIVE = "factors under nonnegativity alone"
    STRUCTURE = "a matrix with structured errors"
    WEIGHTS = "a weighted L1 norm"
    MATRIX = "a matrix with nonnegative factors"


GRADIENT, PROXIMAL, EXACT, CODES, PATCHES, NONNEGATIVE, STRUCTURE, WEIGHTS, MATRIX = Need
ENGINE = GRADIENT, PROXIMAL, EXACT


class Algorithm(NamedTuple):
    build: str
    """The function that returns its `Iteration`, as module:function below `palmrun`."""

    options: str
    """The name of its class in `palmrun.tasks.options`."""

    need: Need

    title: str | None = None
    """Its name in its source."""

    is_compiled: bool = False
    """Whether it is a kernel, with no form that works through `Problem.partial`."""


class ProblemEntry(NamedTuple):
    task: str
    """Its `Task`, as module:class below `palmrun.problems`."""

    offers: tuple[Need, ...]


ALGORITHMS = {
    "alg2": Algorithm(
        "problems.dictionary.proximal:alg2", "Alg2Options", CODES, "Alg. 2", is_compiled=True
    ),
    "alg3": Algorithm(
        "problems.dictionary.proximal:alg3", "Alg3Options", CODES, "Alg. 3", is_compiled=True
    ),
    "palm": Algorithm("core.methods:palm", "PalmOptions", GRADIENT, "PALM"),
    "ipalm": Algorithm("core.accelerated:ipalm", "IpalmOptions", GRADIENT, "iPALM"),
    "apg": Algorithm("core.accelerated:apg", "ApgOptions", GRADIENT, "APG"),
    "nam_ag": Algorithm("core.nested:nam_ag", "NamOptions", GRADIENT, "NAM-AG"),
    "hybrid": Algorithm("tasks.generic:hybrid", "HybridOptions", GRADIENT, "Alg. 1"),
    "pam": Algorithm("tasks.generic:pam", "PamOptions", PROXIMAL, "PAM"),
    "bcd": Algorithm("core.methods:bcd", "ExactOptions", EXACT, "BCD"),
    "ksvd": Algorithm(
        "problems.dictionary.ksvd:ksvd", "KsvdOptions", CODES, "K-SVD", is_compiled=True
    ),
    "dct": Algorithm(
        "problems.dictionary.ksvd:fixed", "DctOptions", PATCHES, "DCT", is_compiled=True
    ),
    "hals": Algorithm(
        "problems.factorisation.hals:hals", "HalsOptions", NONNEGATIVE, "HALS", is_compiled=True
    ),
    "bpp": Algorithm(
        "problems.factorisation.alternating:bpp", "ExactOptions", NONNEGATIVE, "Blockpivot"
    ),
    "active_set": Algorithm(
        "problems.factorisation.alternating:exact", "ExactOptions", NONNEGATIVE, "AS"
    ),
    "adm": Algorithm("problems.factorisation.alternating:adm", "AdmOptions", NONNEGATIVE, "ADM"),
    "als": Algorithm("problems.factorisation.alternating:als", "Options", NONNEGATIVE, "Als"),
    "mu": Algorithm("problems.factorisation.alternating:mu", "Options", NONNEGATIVE, "Mult"),
    "spa": Algorithm("problems.rstls.solvers:spa", "Options", STRUCTURE, "SPA"),
    "reweighted": Algorithm("core.methods:bcd", "ExactOptions", WEIGHTS, "Reweighted L1"),
    "l1": Algorithm("problems.sensing.model:l1", "FixedOptions", WEIGHTS, "L1"),
    "sklearn": Algorithm(
        "problems.factorisation.sklearn_solver:sklearn_nmf", "SklearnOptions", MATRIX
    ),
}

PROBLEMS = {
    "denoise": ProblemEntry("denoise.task:DenoisingTask", (GRADIENT, PROXIMAL, CODES, PATCHES)),
    "rstls": ProblemEntry("restoration:RestorationTask", (*ENGINE, STRUCTURE)),
    "nmf": ProblemEntry("factorisation.task:NmfTask", (*ENGINE, NONNEGATIVE, MATRIX)),
    "sparse_nmf": ProblemEntry("factorisation.task:SparseNmfTask", (GRADIENT, PROXIMAL)),
    "ntf": ProblemEntry("factorisation.task:NtfTask", (*ENGINE, NONNEGATIVE)),
    "dictionary": ProblemEntry("dictionary.task:DictionaryTask", (GRADIENT, PROXIMAL, CODES)),
    "classify": ProblemEntry("classify.task:ClassificationTask", (GRADIENT, PROXIMAL, CODES)),
    "completion": ProblemEntry("completion.task:CompletionTask", ENGINE),
    "recovery": ProblemEntry("recovery.task:RecoveryTask", ENGINE),
    "bss": ProblemEntry("bss.task:SeparationTask", ENGINE),
    "feasibility": ProblemEntry("feasibility.task:FeasibilityTask", ENGINE),
    "correlation": ProblemEntry("correlation.task:CorrelationTask", ENGINE),
    "sensing": ProblemEntry("sensing.task:SensingTask", (*ENGINE, WEIGHTS)),
    "powell": ProblemEntry("powell.task:PowellTask", ENGINE),
}

USERS_OWN = ProblemEntry("custom.task:CustomTask", ENGINE)
"""Stands for a problem that names a function in `problem.build`. A block that lacks an exact step
says so when one is asked of it."""

LATER_NAMES = frozenset({"algo/sklearn"})
"""The config files that were added after the first releases. A user may have had a file or a method
of such a name before, and theirs wins."""


def is_reserved(algo: str) -> bool:
    """Whether this name always means the built-in algorithm."""
    return algo in ALGORITHMS and f"algo/{algo}" not in LATER_NAMES


FILE_KEYS = ("dataset.path", "problem.init", "problem.psf", "problem.basis")
"""The keys whose values may name a file."""


def algorithms_of(problem: str, *, fused: bool = True) -> list[str]:
    """Return the algorithms whose need a problem offers, with its default first.

    Without `fused`, leave out the pairs that exist only as a compiled kernel.
    """
    offers = PROBLEMS.get(problem, USERS_OWN).offers
    first = [defaults.algorithm_of(problem)] if problem in PROBLEMS else []
    names = [*dict.fromkeys(first + [k for k, each in ALGORITHMS.items() if each.need in offers])]
    if fused:
        return names
    # A problem with no exact step offers the proximal one through a kernel alone.
    return [
        name
        for name in names
        if not ALGORITHMS[name].is_compiled
        and (ALGORITHMS[name].need != PROXIMAL or EXACT in offers)
    ]


def dotted(config: Mapping[str, Any]) -> Iterator[str]:
    """Yield a config's keys as they are written on the command line."""
    for key, value in config.items():
        yield from (f"{key}.{inner}" for inner in value) if isinstance(value, dict) else [key]


@functools.cache
def known_keys(problem: str | None = None, algo: str | None = None) -> list[str]:
    """Return the keys of a pair, of a problem with any of its algorithms, or of any run."""
    problems = [problem] if problem else PROBLEMS
    pairs = [(p, a) for p in problems for a in ([algo] if algo else algorithms_of(p))]
    return [*dict.fromkeys(key for pair in pairs for key in dotted(defaults.of(*pair)))]
