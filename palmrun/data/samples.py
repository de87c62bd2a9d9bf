"""Reading labelled samples from a table, named arrays, or a folder for each class."""

import dataclasses
import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from palmrun.core.arrays import Array
from palmrun.data.datasets import catalog
from palmrun.data.detection import IMAGE_FORMATS, Format, match_signature
from palmrun.data.files import decompress, read_bytes, wrap_read_errors
from palmrun.data.images.folders import read_folder
from palmrun.data.matrices import (
    holds_variables,
    read_matrix,
    read_parquet_parts,
    read_table,
    read_variables,
)
from palmrun.data.matrix import Matrix
from palmrun.data.reading import KEEP_ALL_ENTRIES, Reading
from palmrun.settings import unknown_name_error

FEATURE_NAMES = ("features", "fea", "featureMat", "X", "data")
LABEL_NAMES = ("labels", "gnd", "labelMat", "y", "target", "classid")
TRAIN_PER_CLASS = {
    "orl": 5,
    "yaleb": 32,
    "yaleb_random": 32,
    "ar": 20,
    "caltech101": 30,
    "scene15": 100,
}
"""Bao et al.'s number of training samples for each class."""

DATASET_NAMES = ("lfw", *TRAIN_PER_CLASS)


@dataclass(frozen=True)
class Samples:
    """A data set for classification."""

    values: Any
    """One sample in each row."""

    labels: Array | None
    """The class of each sample, as text."""

    sha256: str | None = None
    names: list[str] | None = None

    train: int | None = None
    """A named data set's default number of training samples per class."""

    notes: tuple[str, ...] = ()

    def __str__(self) -> str:
        classes = "no classes" if self.labels is None else f"{len(set(self.labels))} classes"
        count, length = self.values.shape
        return "; ".join([f"{count} samples of {length} values, {classes}", *self.notes])


def load(name: str) -> Samples:
    """Return a named data set."""
    if name not in DATASET_NAMES:
        raise unknown_name_error("labelled data set", name, ["generated", *DATASET_NAMES])
    if name == "lfw":
        lfw = read_matrix(catalog.bundled_path("lfw_subset.npy"))
        return Samples(lfw.values.reshape(200, -1), np.repeat(["face", "other"], 100), lfw.sha256)
    samples = read_samples(catalog.paper_path(name))
    return dataclasses.replace(samples, train=TRAIN_PER_CLASS[name])


def read_samples(path: Path, reading: Reading = Reading()) -> Samples:
    """Read samples. `reading.key` names the column or the array that holds their classes."""
    if path.is_dir():
        if parts := read_parquet_parts(path, reading, of_samples=True):
            return _table_to_samples(parts, parts.sha256)
        stack, names, sha256 = read_folder(path, prefer_nested=True)
        classes = np.array([name.partition("/")[0] for name in names]) if "/" in names[0] else None
        return Samples(_flatten_samples(stack), classes, sha256, names)
    content = read_bytes(path)
    sha256 = hashlib.sha256(content).hexdigest()
    signature = match_signature(content)
    if signature in IMAGE_FORMATS:
        return Samples(
            read_matrix(path, KEEP_ALL_ENTRIES).values.reshape(1, -1), None, sha256, [path.name]
        )
    if signature is Format.NPY:
        return Samples(_flatten_samples(np.atleast_2d(read_matrix(path).values)), None, sha256)
    with wrap_read_errors(path, "labelled samples"):
        content = decompress(content)
        if holds_variables(content):
            variables, _ = read_variables(path)
            values, labels = _select_features_and_labels(variables, reading.key)
            return Samples(values, labels, sha256)
        table = read_table(content, reading, of_samples=True)
    return _table_to_samples(table, sha256)


def _table_to_samples(table: Matrix, sha256: str | None) -> Samples:
    row_labels = table.names(0)
    classes = None if row_labels is None else np.array(row_labels)
    return Samples(table.values, classes, sha256, notes=table.notes)


def _flatten_samples(values: Any) -> Any:
    return values if sparse.issparse(values) else values.reshape(len(values), -1)


def _select_features_and_labels(
    variables: Mapping[str, Any], key: str | int | None
) -> tuple[Any, Any]:
    """Return the samples as rows, and their classes or None."""
    feature_name, label_name = _select_array_names(variables, key)
    values = variables[feature_name]
    if label_name is None:
        return _flatten_samples(values), None
    labels = np.squeeze(variables[label_name])
    if labels.ndim == 2 and np.isin(labels, (0, 1)).all():  # one-hot, along either axis
        class_axis = 0 if (labels.sum(axis=0) == 1).all() else 1
        labels = 1 + labels.argmax(axis=class_axis)
    if labels.ndim != 1:
        raise ValueError(f"{label_name} must hold one class for each sample.")
    if values.shape[0] != len(labels):
        if values.shape[-1] != len(labels):
            raise ValueError(
                f"{feature_name} has shape {values.shape}, but there are {len(labels)} labels."
            )
        values = values.T if values.ndim == 2 else np.moveaxis(values, -1, 0)
    return _flatten_samples(values), np.array([_format_class_name(label) for label in labels])


def _select_array_names(
    variables: Mapping[str, Any], key: str | int | None
) -> tuple[str, str | None]:
    """Return the name of the array of features, and that of the labels if there is one."""
    available = ", ".join(variables)
    if key is not None and str(key) not in variables:
        raise ValueError(f"it has no array {key}, only: {available}.")
    label_name: str | None = str(key)
    if not key:
        label_name = next((name for name in LABEL_NAMES if name in variables), None)
    others = [name for name in variables if name != label_name]
    for name in FEATURE_NAMES:
        if name in others:
            return name, label_name
    if len(others) != 1:
        raise ValueError(f"it needs arrays named features and labels, but holds: {available}.")
    return others[0], label_name


def _format_class_name(label: Any) -> str:
    value = np.asarray(label).item()  # MATLAB wraps each string of a cell array in an array
    if isinstance(value, float):
        return "" if np.isnan(value) else f"{value:.15g}"
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value).strip()
