"""The tables of algorithms and problems: what each algorithm needs, and each problem offers.

The valid pairs follow from these tables. NumPy is not imported, which keeps `--help` fast.
"""

import functools
from collections.abc import Iterator, Mapping
from enum import StrEnum
from typing import Any, NamedTuple

from palmrun import defaults


class Need(StrEnum):
    """What an algorithm requires of a problem.

    The first three are met by `Partial`, or by a kernel that the problem substitutes for the
    method. The others name objects that are specific to one family of problems.
    """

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
    """An entry of `ALGORITHMS`."""

    build: str
    """The function that returns its `Iteration`, as module:function below `palmrun`."""

    options: str
    """The name of its class in `palmrun.tasks.options`."""

    need: Need

    title: str | None = None
    """Its name in the paper that describes it."""

    is_compiled: bool = False
    """Whether it is a compiled kernel, with no version that works through `Problem.partial`."""


class ProblemEntry(NamedTuple):
    """An entry of `PROBLEMS`."""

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

CUSTOM_PROBLEM = ProblemEntry("custom.task:CustomTask", ENGINE)
"""The entry for a user-defined problem, which names a function in `problem.build`. A block without
an exact step raises an error when one is requested."""

OVERRIDABLE_CONFIGS = frozenset({"algo/sklearn"})
"""Config files that were added after the first releases. A user's file or method with the same name
may predate them, so it takes precedence."""


def is_reserved(algo: str) -> bool:
    """Whether this name always means the built-in algorithm."""
    return algo in ALGORITHMS and f"algo/{algo}" not in OVERRIDABLE_CONFIGS


FILE_KEYS = ("dataset.path", "problem.init", "problem.psf", "problem.basis")
"""The keys whose values may name a file."""


def algorithms_of(problem: str, *, fused: bool = True) -> list[str]:
    """Return the algorithms that apply to a problem, with its default first.

    If not `fused`, leave out those that exist on this problem only as a compiled kernel.
    """
    offers = PROBLEMS.get(problem, CUSTOM_PROBLEM).offers
    names = [name for name, algorithm in ALGORITHMS.items() if algorithm.need in offers]
    if problem in PROBLEMS:
        default = defaults.default_algorithm(problem)
        names = [default, *(name for name in names if name != default)]
    if fused:
        return names
    # A problem with no exact step offers the proximal one only through a kernel.
    return [
        name
        for name in names
        if not ALGORITHMS[name].is_compiled
        and (ALGORITHMS[name].need != PROXIMAL or EXACT in offers)
    ]


def dotted_keys(config: Mapping[str, Any]) -> Iterator[str]:
    """Yield a config's keys as they are written on the command line."""
    for key, value in config.items():
        if isinstance(value, dict):
            yield from (f"{key}.{inner}" for inner in value)
        else:
            yield key


@functools.cache
def known_keys(problem: str | None = None, algo: str | None = None) -> list[str]:
    """Return the config keys of a problem and algorithm. None stands for all of them."""
    keys: list[str] = []
    for problem_name in [problem] if problem else PROBLEMS:
        for algo_name in [algo] if algo else algorithms_of(problem_name):
            keys.extend(dotted_keys(defaults.compose_config(problem_name, algo_name)))
    return list(dict.fromkeys(keys))
