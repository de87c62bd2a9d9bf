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
    method. The next three are optional parts of `Partial` and `Problem`. The others name objects
    that are specific to one family of problems.
    """

    GRADIENT = "a gradient for each block"
    PROXIMAL = "a proximal step on each block"
    EXACT = "an exact step on each block"
    BATCHES = "mini-batch gradients"
    QUADRATIC = "the Gram matrix and cross term of each block"
    BREGMAN = "a Bregman kernel for each block"
    CODES = "sparse codes over a dictionary"
    PATCHES = "the patches of an image"
    NONNEGATIVE = "factors under nonnegativity alone"
    STRUCTURE = "a matrix with structured errors"
    WEIGHTS = "a weighted L1 norm"
    MATRIX = "a matrix with nonnegative factors"
    MULTIPLICATIVE = "a multiplicative update of each block"


GRADIENT, PROXIMAL, EXACT, BATCHES, QUADRATIC, BREGMAN, *_FAMILY_NEEDS = Need
CODES, PATCHES, NONNEGATIVE, STRUCTURE, WEIGHTS, MATRIX, MULTIPLICATIVE = _FAMILY_NEEDS
ENGINE = GRADIENT, PROXIMAL, EXACT
OPTIONAL_NEEDS = BATCHES, QUADRATIC, BREGMAN
LEAST_SQUARES = BATCHES, QUADRATIC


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
    "ipalm_plain": Algorithm("core.accelerated:ipalm", "IpalmOptions", GRADIENT, "Plain iPALM"),
    "ibpg": Algorithm("core.baselines.ibpg:ibpg", "IbpgOptions", GRADIENT, "IBPG"),
    "titan": Algorithm("core.baselines.titan:titan", "TitanOptions", GRADIENT, "TITAN"),
    "bmme": Algorithm("core.baselines.bmme:bmme", "BmmeOptions", GRADIENT, "BMME"),
    "ao_admm": Algorithm("core.baselines.ao_admm:ao_admm", "AoAdmmOptions", QUADRATIC, "AO-ADMM"),
    "spring": Algorithm("core.baselines.spring:spring", "SpringOptions", BATCHES, "SPRING"),
    "spring_saga": Algorithm(
        "core.baselines.spring:spring", "SpringOptions", BATCHES, "SPRING-SAGA"
    ),
    "mue": Algorithm("problems.factorisation.mue:mue", "MueOptions", MULTIPLICATIVE, "MUe"),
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

_DICTIONARY = GRADIENT, PROXIMAL, *LEAST_SQUARES, CODES
_FACTORISATION = *ENGINE, *LEAST_SQUARES, NONNEGATIVE, MULTIPLICATIVE
PROBLEMS = {
    "denoise": ProblemEntry("denoise.task:DenoisingTask", (*_DICTIONARY, PATCHES)),
    "rstls": ProblemEntry("restoration:RestorationTask", (*ENGINE, STRUCTURE)),
    "nmf": ProblemEntry("factorisation.task:NmfTask", (*_FACTORISATION, MATRIX)),
    "sparse_nmf": ProblemEntry(
        "factorisation.task:SparseNmfTask", (GRADIENT, PROXIMAL, *LEAST_SQUARES)
    ),
    "ntf": ProblemEntry("factorisation.task:NtfTask", _FACTORISATION),
    "onmf": ProblemEntry("onmf.task:OrthogonalNmfTask", (GRADIENT, BREGMAN)),
    "rpca": ProblemEntry("rpca.task:RobustPcaTask", (*ENGINE, *LEAST_SQUARES)),
    "dictionary": ProblemEntry("dictionary.task:DictionaryTask", _DICTIONARY),
    "classify": ProblemEntry("classify.task:ClassificationTask", _DICTIONARY),
    "completion": ProblemEntry("completion.task:CompletionTask", (*ENGINE, BATCHES)),
    "recovery": ProblemEntry("recovery.task:RecoveryTask", (*ENGINE, *LEAST_SQUARES)),
    "bss": ProblemEntry("bss.task:SeparationTask", (*ENGINE, BATCHES)),
    "feasibility": ProblemEntry("feasibility.task:FeasibilityTask", (*ENGINE, QUADRATIC)),
    "correlation": ProblemEntry("correlation.task:CorrelationTask", ENGINE),
    "sensing": ProblemEntry("sensing.task:SensingTask", (*ENGINE, WEIGHTS)),
    "powell": ProblemEntry("powell.task:PowellTask", ENGINE),
}

CUSTOM_PROBLEM = ProblemEntry("custom.task:CustomTask", (*ENGINE, *OPTIONAL_NEEDS))
"""The entry for a user-defined problem, which names a function in `problem.build`. What it lacks is
found when a method asks for it."""

OVERRIDABLE_CONFIGS = frozenset(
    {
        *("algo/sklearn", "algo/ipalm_plain", "algo/ibpg", "algo/titan", "algo/bmme", "algo/mue"),
        *("algo/ao_admm", "algo/spring", "algo/spring_saga"),
        *("problem/onmf", "problem/rpca", "dataset/orl", "experiment/suite"),
    }
)
"""Config files that were added after the first releases. A user's file, method or problem with the
same name may predate them, so it takes precedence."""


def is_reserved(algo: str) -> bool:
    """Whether this name always means the built-in algorithm."""
    return algo in ALGORITHMS and f"algo/{algo}" not in OVERRIDABLE_CONFIGS


def problem_key(section: Mapping[str, Any]) -> str:
    """Return the name under which to look up a config's `problem` section, here and in `conf/`.

    A user's problem that shares the name of a later built-in gets one that matches no built-in.
    """
    name = str(section.get("name"))
    is_shadowing = "build" in section and f"problem/{name}" in OVERRIDABLE_CONFIGS
    return f"{name} (your own)" if is_shadowing else name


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
