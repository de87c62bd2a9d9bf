"""Checks that a problem has the optional parts that a method needs. They are not timed."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from palmrun.core.arrays import Array
from palmrun.core.meter import off_clock
from palmrun.core.problem import Problem
from palmrun.errors import MismatchError


def has_batches(problem: object) -> bool:
    """Whether the problem follows the `FiniteSum` protocol."""
    return hasattr(problem, "n_samples") and hasattr(problem, "batch_partial")


def require_batches(name: str, problem: Any, blocks: Sequence[Array]) -> None:
    """Refuse a problem that lacks mini-batch gradients with Lipschitz constants."""
    if not has_batches(problem):
        raise MismatchError(
            f"{name} needs mini-batch gradients (n_samples and batch_partial), which this problem "
            "does not have with these settings."
        )
    with off_clock():
        for index in range(len(blocks)):
            if problem.batch_partial(index, blocks, np.arange(1)).curvature is None:
                raise _block_error(name, "a Lipschitz constant of a mini-batch gradient", index)


def require_quadratic(name: str, problem: Problem, blocks: Sequence[Array]) -> None:
    """Refuse a problem in which some block lacks `Partial.quadratic`."""
    _require_attribute(name, problem, blocks, "quadratic", "a Gram matrix and a cross term")


def require_bregman(name: str, problem: Problem, blocks: Sequence[Array]) -> None:
    """Refuse a problem in which some block lacks `Partial.bregman`."""
    _require_attribute(name, problem, blocks, "bregman", "a Bregman kernel")


def _require_attribute(
    name: str, problem: Problem, blocks: Sequence[Array], attribute: str, meaning: str
) -> None:
    with off_clock():
        for index in range(len(blocks)):
            if getattr(problem.partial(index, blocks), attribute, None) is None:
                raise _block_error(name, f"{meaning} (Partial.{attribute})", index)


def _block_error(name: str, what: str, index: int) -> MismatchError:
    return MismatchError(
        f"{name} needs {what}, which block {index} of this problem does not have with these "
        "settings."
    )
