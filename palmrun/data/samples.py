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
from palmrun.data import catalog
from palmrun.data.files import decoding, read_bytes
from palmrun.data.images import is_image, read_image
from palmrun.data.matrices import holds_variables, read_matrix, read_variables
from palmrun.data.tables import parse_samples
from palmrun.errors import InputError
from palmrun.settings import unknown

FEATURE_NAMES = ("features", "fea", "featureMat", "X", "data")
LABEL_NAMES = ("labels", "gnd", "labelMat", "y", "target", "classid")
NAMED = ("lfw", "yaleb", "yaleb_random")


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

    def __str__(self) -> str:
        classes = "no classes" if self.labels is None else f"{len(set(self.labels))} classes"
        return f"{self.values.shape[0]} samples of {self.values.shape[1]} values, {classes}"


def load(name: str) -> Samples:
    """Return a named data set."""
    if name not in NAMED:
        raise unknown("labelled data set", name, ["generated", *NAMED])
    if name == "lfw":
        read = read_matrix(catalog.bundled_path("lfw_subset.npy"))
        return Samples(read.values.reshape(200, -1), np.repeat(["face", "other"], 100), read.sha256)
    return dataclasses.replace(read_samples(catalog.paper_path(name)), train=32)


def read_samples(path: Path, key: str | int | None = None, header: bool | None = None) -> Samples:
    """Read samples. `key` names the column or the array that holds their classes."""
    if path.is_dir():
        return _from_folders(path)
    content = read_bytes(path)
    sha256 = hashlib.sha256(content).hexdigest()
    if holds_variables(content):
        variables, _ = read_variables(path)
        with decoding(path, "labelled samples"):
            return Samples(*_from_variables(variables, key), sha256)
    if is_image(content):
        return Samples(_sample(path).reshape(1, -1), None, sha256, [path.name])
    if content.startswith(b"\x93NUMPY"):
        return Samples(_by_rows(np.atleast_2d(read_matrix(path).values)), None, sha256)
    with decoding(path, "labelled samples"):
        values, labels = parse_samples(content, header, key)
    return Samples(values, None if labels.rows is None else np.array(labels.rows), sha256)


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


def _sample(file: Path) -> Array:
    pixels = read_image(file).pixels
    if pixels.ndim < 3:
        return pixels
    return pixels[..., : 3 if pixels.shape[2] > 2 else 1].mean(axis=2)


def _from_folders(folder: Path) -> Samples:
    """Pictures and .npy files in subfolders named after their classes, or unlabelled without."""
    found = sorted(path.relative_to(folder) for path in folder.rglob("*") if path.is_file())
    visible = [
        path for path in found if not any(part.startswith((".", "__")) for part in path.parts)
    ]
    files = [p for p in visible if p.suffix.lower() == ".npy" or _looks_like_image(folder / p)]
    if not files:
        raise InputError(f"'{folder}' holds no pictures or .npy files.")
    nested = [path for path in files if len(path.parts) > 1]
    files, digest, rows = nested or files, hashlib.sha256(), list[Array]()
    for file in files:
        digest.update(file.as_posix().encode(errors="replace") + read_bytes(folder / file))
        rows.append(_sample(folder / file))
        if rows[-1].shape != rows[0].shape:
            raise InputError(
                f"'{file}' has shape {rows[-1].shape}, but '{files[0]}' has {rows[0].shape}. "
                "Every sample must have the same size."
            )
    labels = np.array([file.parts[0] for file in files]) if nested else None
    names = [file.as_posix() for file in files]
    return Samples(_by_rows(np.array(rows)), labels, digest.hexdigest(), names)


def _looks_like_image(path: Path) -> bool:
    with decoding(path, "an image"), path.open("rb") as file:
        return is_image(file.read(64))
