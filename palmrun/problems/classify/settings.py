"""The keys of `problem=classify` and of its algorithms."""

from typing import Literal

from pydantic import Field

from palmrun.core.stop import Stop
from palmrun.problems.dictionary import settings as dictionary
from palmrun.settings import Settings

STOP = Stop(max_iter=20)
INIT_RULES = ("classes",)
ATOMS_PER_CLASS, SPARSITY = 15, 30


class Classify(Settings):
    """The weights are for samples of unit norm."""

    case: Literal["b", "c", "d"] | None = None
    """None: d for Alg. 3, and otherwise b."""

    atoms: int | None = Field(default=None, ge=1)
    sparsity: int | None = Field(default=None, ge=1)

    alpha: float = Field(default=0.1, gt=0, le=1e12)
    """The weight on the labels."""

    beta: float = Field(default=1e-4, gt=0, le=1e12)
    """Case c's weight on label consistency."""

    mu: float = Field(default=1e-5, ge=0, le=1e12)
    """Case d's weight on incoherence, as `tau` is on ‖W‖²."""

    tau: float = Field(default=1e-3, gt=0, le=1e12)

    lam: float = Field(default=0.0, ge=0, le=1e12)
    """The cost of a nonzero, beside the budget."""

    projection: int | None = Field(default=None, ge=1)
    """The number of random features. None: keep the data's own."""

    standardise: bool = False
    normalise: bool = True

    train: int | None = Field(default=None, ge=1)
    """Training samples per class. None: a named data set's own count, or else by `holdout`."""

    holdout: float | None = Field(default=None, ge=0, lt=1)
    """The share of each class that is tested. None: a half."""

    validation: float = Field(default=0.0, ge=0, lt=1)
    """If above 0, the test samples are dropped, and this share of the others is scored."""

    trials: int | None = Field(default=None, ge=1)
    init: str = INIT_RULES[0]

    learn: bool = True
    """False only labels the samples, with the model in `init`."""


ALGORITHMS = {name: dictionary.ALGORITHMS[name] for name in ("alg2", "alg3", "palm", "ksvd")}
