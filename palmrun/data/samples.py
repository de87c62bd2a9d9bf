"""Samples with their classes: a table, named arrays, or a folder for each class."""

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
from palmrun.data.files import decoding, read_bytes, unpacked
from palmrun.data.formats.arrays import NPY_MARK
from palmrun.data.images.folders import read_folder
from palmrun.data.images.image_files import is_image
from palmrun.data.matrices import holds_variables, read_matrix, read_table, read_variables
from palmrun.data.reading import Reading
from palmrun.settings import unknown

FEATURE_NAMES = ("features", "fea", "featureMat", "X", "data")
LABEL_NAMES = ("labels", "gnd", "labelMat", "y", "target", "classid")
TRAINING = {"yaleb": 32, "yaleb_random": 32, "ar": 20, "caltech101": 30, "scene15": 100}
"""Bao et al.'s number of training samples for each class."""

NAMED = ("lfw", *TRAINING)


@dataclass(frozen=True)
class Samples:
    values: Any
    """One sample in each row."""

    labels: Array | None
    """Each one's class, as text."""

    sha256: str | None = None
    names: list[str] | None = None

    train: int | None = None
    """A named data set's usual number of training samples per class."""

    notes: tuple[str, ...] = ()

    def __str__(self) -> str:
        classes = "no classes" if self.labels is None else f"{len(set(self.labels))} classes"
        count, length = self.values.shape
        return "; ".join([f"{count} samples of {length} values, {classes}", *self.notes])


def load(name: str) -> Samples:
    """Return a named data set."""
    if name not in NAMED:
        raise unknown("labelled data set", name, ["generated", *NAMED])
    if name == "lfw":
        read = read_matrix(catalog.bundled_path("lfw_subset.npy"))
        return Samples(read.values.reshape(200, -1), np.repeat(["face", "other"], 100), read.sha256)
    return dataclasses.replace(read_samples(catalog.paper_path(name)), train=TRAINING[name])


def read_samples(path: Path, reading: Reading = Reading()) -> Samples:
    """Read samples. `reading.key` names the column or the array that holds their classes."""
    if path.is_dir():
        stack, names, sha256 = read_folder(path, prefer_nested=True)
        classes = np.array([name.partition("/")[0] for name in names]) if "/" in names[0] else None
        return Samples(_by_rows(stack), classes, sha256, names)
    content = read_bytes(path)
    sha256 = hashlib.sha256(content).hexdigest()
    if is_image(content):
        return Samples(read_matrix(path).values.reshape(1, -1), None, sha256, [path.name])
    if content.startswith(NPY_MARK):
        return Samples(_by_rows(np.atleast_2d(read_matrix(path).values)), None, sha256)
    with decoding(path, "labelled samples"):
        if holds_variables(content := unpacked(content)):
            return Samples(*_from_variables(read_variables(path)[0], reading.key), sha256)
        table = read_table(content, reading, of_samples=True)
    classes = None if (rows := table.names(0)) is None else np.array(rows)
    return Samples(table.values, classes, sha256, notes=table.notes)


def _by_rows(values: Any) -> Any:
    return values if sparse.issparse(values) else values.reshape(len(values), -1)


def _from_variables(variables: Mapping[str, Any], key: str | int | None) -> tuple[Any, Any]:
    listed = ", ".join(variables)
    if key is not None and str(key) not in variables:
        raise ValueError(f"it has no array {key}, only: {listed}.")
    label_name = str(key) if key else next((k for k in LABEL_NAMES if k in variables), None)
    others = [name for name in variables if name != label_name]
    usual = [name for name in FEATURE_NAMES if name in others] or others * (len(others) == 1)
    if not usual:
        raise ValueError(f"it needs arrays named features and labels, but holds: {listed}.")
    values = variables[usual[0]]
    if label_name is None:
        return _by_rows(values), None
    labels = np.squeeze(variables[label_name])
    if labels.ndim == 2 and np.isin(labels, (0, 1)).all():  # one-hot, either way round
        labels = 1 + labels.argmax(axis=0 if (labels.sum(axis=0) == 1).all() else 1)
    if labels.ndim != 1:
        raise ValueError(f"{label_name} must hold one class for each sample.")
    if values.shape[0] != len(labels):
        if values.shape[-1] != len(labels):
            raise ValueError(
                f"{usual[0]} has shape {values.shape}, but there are {len(labels)} labels."
            )
        values = values.T if values.ndim == 2 else np.moveaxis(values, -1, 0)
    return _by_rows(values), np.array([_class_name(label) for label in labels])


def _class_name(label: Any) -> str:
    value = np.asarray(label).item()  # MATLAB wraps each text of a cell array in an array
    if isinstance(value, float):
        return "" if np.isnan(value) else f"{value:.15g}"
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value).strip()
