"""A trained model: it labels a sample y by the largest entry of W·c, where c is y's OMP code."""

from dataclasses import dataclass

import numpy as np

from palmrun.core.arrays import Array
from palmrun.errors import InputError
from palmrun.limits import require_numbers
from palmrun.problems.dictionary.omp import Omp
from palmrun.tasks.checks import shaped

FIELDS = ("D", "W", "classes", "sparsity", "normalise", "projection", "offset", "scale")


@dataclass(frozen=True)
class Features:
    """What is done to a sample before it is coded."""

    projection: Array | None
    normalise: bool
    offset: Array | float = 0.0
    scale: Array | float = 1.0

    def __call__(self, samples: Array) -> Array:
        """Map rows to rows."""
        samples = (samples - self.offset) / self.scale
        samples = samples if self.projection is None else samples @ self.projection.T
        lengths = np.linalg.norm(samples, axis=1, keepdims=True)
        return samples / np.where((lengths > 0) & self.normalise, lengths, 1)


def random_projection(count: int, length: int, rng: np.random.Generator) -> Array:
    """Return a Gaussian matrix with unit rows."""
    require_numbers(3 * count * length, "The projection", "problem.projection")
    rows = rng.standard_normal((count, length))
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


@dataclass(frozen=True)
class Classifier:
    features: Features

    atoms: Array
    """Dᵀ, with unit rows."""

    W: Array
    classes: Array
    sparsity: int

    def predict(self, samples: Array) -> Array:
        """Return each row's class, as an index into `classes`."""
        return np.argmax(self.scores(samples), axis=1)

    def scores(self, samples: Array) -> Array:
        """Return W·c for each row."""
        projection = self.features.projection
        needed = (self.atoms if projection is None else projection).shape[1]
        if samples.shape[1] != needed:
            raise InputError(
                f"The model takes samples of {needed} values, but these have {samples.shape[1]}."
            )
        codes = Omp(0.0, self.sparsity)(self.features(samples), self.atoms)
        return codes @ self.W.T

    def as_arrays(self) -> dict[str, Array]:
        """Return the content of solution.npz. With no projection, that array is empty."""
        projection = self.features.projection
        values = (
            *(self.atoms.T, self.W, self.classes, self.sparsity, self.features.normalise),
            np.zeros((0, 0)) if projection is None else projection,
            *(self.features.offset, self.features.scale),
        )
        return dict(zip(FIELDS, map(np.asarray, values), strict=True))

    @classmethod
    def from_arrays(cls, arrays: list[Array]) -> "Classifier":
        """Check and load what `as_arrays` gave."""
        D, W, classes, sparsity, normalise, projection, *moments = arrays
        D = shaped("The model's D", D, (None, None))
        W = shaped("The model's W", W, (classes.size, D.shape[1]))
        rows = (
            shaped("The model's projection", projection, (len(D), None))
            if projection.size
            else None
        )
        count = max(int(shaped("The model's sparsity", sparsity, (1,))[0]), 1)
        length = len(D) if rows is None else rows.shape[1]
        offset, scale = (
            shaped("The model's scaling", v, (length if v.ndim else 1,)) for v in moments
        )
        features = Features(rows, bool(normalise.all()), offset.squeeze(), scale.squeeze())
        return cls(features, np.ascontiguousarray(D.T), W, classes.ravel().astype(str), count)
