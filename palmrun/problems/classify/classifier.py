"""A trained model: it labels a sample y by the largest entry of W·c, where c is y's OMP code."""

from dataclasses import dataclass

import numpy as np

from palmrun.core.arrays import Array
from palmrun.errors import InputError
from palmrun.limits import require_memory_for_floats
from palmrun.problems.dictionary.omp import Omp
from palmrun.tasks.checks import check_shape

MODEL_ARRAY_NAMES = ("D", "W", "classes", "sparsity", "normalise", "projection", "offset", "scale")


@dataclass(frozen=True)
class Features:
    """The preprocessing of a sample: standardisation, random projection and normalisation."""

    projection: Array | None
    normalise: bool
    offset: Array | float = 0.0
    scale: Array | float = 1.0

    def __call__(self, samples: Array) -> Array:
        """Preprocess samples, which are given as rows."""
        samples = (samples - self.offset) / self.scale
        if self.projection is not None:
            samples = samples @ self.projection.T
        norms = np.linalg.norm(samples, axis=1, keepdims=True)
        return samples / np.where((norms > 0) & self.normalise, norms, 1)


def random_projection(count: int, length: int, rng: np.random.Generator) -> Array:
    """Return a Gaussian matrix with unit rows."""
    require_memory_for_floats(3 * count * length, "The projection", "problem.projection")
    rows = rng.standard_normal((count, length))
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


@dataclass(frozen=True)
class Classifier:
    """The preprocessing, the dictionary D, and the linear classifier W on the codes."""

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
        sample_length = (self.atoms if projection is None else projection).shape[1]
        if samples.shape[1] != sample_length:
            raise InputError(
                f"The model takes samples of {sample_length} values, "
                f"but these have {samples.shape[1]}."
            )
        codes = Omp(0.0, self.sparsity)(self.features(samples), self.atoms)
        return codes @ self.W.T

    def as_arrays(self) -> dict[str, Array]:
        """Return the content of solution.npz. With no projection, that array is empty."""
        projection = self.features.projection
        arrays = {
            "D": self.atoms.T,
            "W": self.W,
            "classes": self.classes,
            "sparsity": self.sparsity,
            "normalise": self.features.normalise,
            "projection": np.zeros((0, 0)) if projection is None else projection,
            "offset": self.features.offset,
            "scale": self.features.scale,
        }
        return {name: np.asarray(values) for name, values in arrays.items()}

    @classmethod
    def from_arrays(cls, arrays: list[Array]) -> "Classifier":
        """Validate and load the arrays of `as_arrays`, given as a list in the same order."""
        D, W, classes, sparsity, normalise, saved_projection, offset, scale = arrays
        D = check_shape("The model's D", D, (None, None))
        W = check_shape("The model's W", W, (classes.size, D.shape[1]))
        projection = None
        sample_length = len(D)
        if saved_projection.size:
            projection = check_shape("The model's projection", saved_projection, (len(D), None))
            sample_length = projection.shape[1]
        max_nonzeros = max(int(check_shape("The model's sparsity", sparsity, (1,))[0]), 1)

        def validate_scaling(values: Array) -> Array:
            length = sample_length if values.ndim else 1
            return check_shape("The model's scaling", values, (length,)).squeeze()

        features = Features(
            projection, bool(normalise.all()), validate_scaling(offset), validate_scaling(scale)
        )
        atoms = np.ascontiguousarray(D.T)
        return cls(features, atoms, W, classes.ravel().astype(str), max_nonzeros)
