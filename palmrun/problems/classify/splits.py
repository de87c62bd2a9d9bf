"""Stratified splits of the samples into training, validation and test sets."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from palmrun.core.arrays import Array
from palmrun.problems.classify.settings import ClassifyKeys

DEFAULT_HOLDOUT = 0.5


@dataclass(frozen=True)
class SampleSplit:
    """The samples to train on, and those to score."""

    is_training: Array
    test_rows: Array

    settings: dict[str, Any]
    """The values of `problem.train` and `problem.holdout` that were used."""


def split_samples(
    labels: Array,
    keys: ClassifyKeys,
    default_train: int | None,
    validation: float,
    rng: np.random.Generator,
) -> SampleSplit:
    """Split each class at random.

    `default_train` is a named data set's number of training samples per class. A nonzero
    `problem.validation`, and then a nonzero `validation`, each replace the test samples by that
    fraction of the remaining training samples.
    """
    train = keys.train or (default_train if keys.holdout is None else None)
    holdout = DEFAULT_HOLDOUT if keys.holdout is None else keys.holdout

    def training_count(class_size: int) -> int:
        return train or max(round((1 - holdout) * class_size), 1)

    is_training = _sample_each_class(labels, training_count, rng)
    is_test = ~is_training
    for fraction in (keys.validation, validation):
        if fraction:
            is_test = _select_validation(labels, is_training, fraction, rng)
            is_training = is_training & ~is_test
    settings = {"train": train, "holdout": None if train else holdout}
    return SampleSplit(is_training, np.flatnonzero(is_test), settings)


def _sample_each_class(
    labels: Array, count: Callable[[int], int], rng: np.random.Generator
) -> Array:
    """Return a mask of `count(class_size)` random samples of each class."""
    mask = np.zeros(len(labels), bool)
    for label in np.unique(labels):
        members = np.flatnonzero(labels == label)
        mask[rng.permutation(members)[: count(len(members))]] = True
    return mask


def _select_validation(
    labels: Array, is_training: Array, fraction: float, rng: np.random.Generator
) -> Array:
    """Return a mask of a fraction of each class's training samples, leaving at least one."""

    def validation_count(class_size: int) -> int:
        return min(round(fraction * class_size), class_size - 1)

    mask = np.zeros_like(is_training)
    mask[is_training] = _sample_each_class(labels[is_training], validation_count, rng)
    return mask
