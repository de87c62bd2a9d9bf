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

    need: Need

    title: str | None = None
    """Its name in its source."""

    colour: str | None = None
    """In figures. Algorithms that can meet on a problem differ, also to colour-blind readers."""

    is_compiled: bool = False
    """Whether it is a kernel, with no form that works through `Problem.partial`."""


class Model(NamedTuple):
    task: str
    """Its `Task`, as module:class below `palmrun.problems`."""

    offers: tuple[Need, ...]


ALGORITHMS = {
    "alg2": Algorithm(
        "problems.dictionary.proximal:alg2", CODES, "Alg. 2", "#0072B2", is_compiled=True
    ),
    "alg3": Algorithm(
        "problems.dictionary.proximal:alg3", CODES, "Alg. 3", "#CC79A7", is_compiled=True
    ),
    "palm": Algorithm("core.methods:palm", GRADIENT, "PALM", "#009E73"),
    "ipalm": Algorithm("core.accelerated:ipalm", GRADIENT, "iPALM", "#AA4499"),
    "apg": Algorithm("core.accelerated:apg", GRADIENT, "APG", "#332288"),
    "nam_ag": Algorithm("core.nested:nam_ag", GRADIENT, "NAM-AG", "#56B4E9"),
    "hybrid": Algorithm("problems.generic:hybrid", GRADIENT, "Alg. 1", "#DDCC77"),
    "pam": Algorithm("problems.generic:pam", PROXIMAL, "PAM", "#E69F00"),
    "bcd": Algorithm("core.methods:bcd", EXACT, "BCD", "#661100"),
    "ksvd": Algorithm("problems.dictionary.ksvd:ksvd", CODES, "K-SVD", "#D55E00", is_compiled=True),
    "dct": Algorithm("problems.dictionary.ksvd:fixed", PATCHES, "DCT", "#000000", is_compiled=True),
    "hals": Algorithm(
        "problems.factorisation.hals:hals", NONNEGATIVE, "HALS", "#000000", is_compiled=True
    ),
    "bpp": Algorithm(
        "problems.factorisation.alternating:bpp", NONNEGATIVE, "Blockpivot", "#D55E00"
    ),
    "active_set": Algorithm(
        "problems.factorisation.alternating:exact", NONNEGATIVE, "AS", "#CC79A7"
    ),
    "adm": Algorithm("problems.factorisation.alternating:adm", NONNEGATIVE, "ADM", "#0072B2"),
    "als": Algorithm("problems.factorisation.alternating:als", NONNEGATIVE, "Als", "#999933"),
    "mu": Algorithm("problems.factorisation.alternating:mu", NONNEGATIVE, "Mult", "#882255"),
    "spa": Algorithm("problems.rstls.methods:spa", STRUCTURE, "SPA", "#D55E00"),
    "reweighted": Algorithm("core.methods:bcd", WEIGHTS, "Reweighted L1", "#0072B2"),
    "l1": Algorithm("problems.sensing.model:l1", WEIGHTS, "L1", "#D55E00"),
    "sklearn": Algorithm("problems.factorisation.outside:sklearn_nmf", MATRIX, None, "#44AA99"),
}

PROBLEMS = {
    "denoise": Model("denoise.task:Denoising", (GRADIENT, PROXIMAL, CODES, PATCHES)),
    "rstls": Model("rstls.task:Restoration", (*ENGINE, STRUCTURE)),
    "nmf": Model("factorisation.task:Nmf", (*ENGINE, NONNEGATIVE, MATRIX)),
    "sparse_nmf": Model("factorisation.task:SparseNmf", (GRADIENT, PROXIMAL)),
    "ntf": Model("factorisation.task:Ntf", (*ENGINE, NONNEGATIVE)),
    "dictionary": Model("dictionary.task:Learning", (GRADIENT, PROXIMAL, CODES)),
    "classify": Model("classify.task:Recognition", (GRADIENT, PROXIMAL, CODES)),
    "completion": Model("completion.task:Completing", ENGINE),
    "recovery": Model("recovery:Recovery", ENGINE),
    "bss": Model("bss.task:Separating", ENGINE),
    "feasibility": Model("feasibility.task:Feasibility", ENGINE),
    "correlation": Model("correlation.task:Correlation", ENGINE),
    "sensing": Model("sensing.task:Sensing", (*ENGINE, WEIGHTS)),
    "powell": Model("powell:Powell", ENGINE),
}

USERS_OWN = Model("users_own:UsersOwn", ENGINE)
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
