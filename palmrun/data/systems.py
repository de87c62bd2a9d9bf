"""Reading the inputs of RSTLS: a PSF, or a linear system with its structure matrices."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from palmrun.core.arrays import Array
from palmrun.data.detection import IMAGE_FORMATS, match_signature
from palmrun.data.files import read_bytes
from palmrun.data.images.decoded_image import to_greyscale
from palmrun.data.images.image_files import read_image
from palmrun.data.matrices import holds_variables, read_matrix, read_variables
from palmrun.data.reading import KEEP_ALL_ENTRIES
from palmrun.errors import InputError
from palmrun.paths import user_path


@dataclass(frozen=True)
class System:
    """Az ≈ b, and the structure matrices if the file has any."""

    A: Any
    b: Any
    structure: list[Any] | None
    sha256: str


def is_system(path: Path) -> bool:
    """Whether the file holds named arrays rather than an image."""
    return holds_variables(read_bytes(path))


def read_system(path: Path) -> System:
    """Read A and b from an .npz or .mat file, with A1, A2, … or one stack named `structure`."""
    variables, sha256 = read_variables(path)
    if not {"A", "b"} <= variables.keys():
        raise InputError(
            f"'{path}' is read as a linear system and needs arrays named A and b, but it holds: "
            f"{', '.join(variables) or 'none'}. Save an image as .npy or TIFF."
        )
    A = variables["A"]
    numbered_names = [name for name in variables if re.fullmatch(r"A\d+", name)]
    numbered_names.sort(key=lambda name: int(name[1:]))
    stack = variables.get("structure")
    if stack is None:
        structure = [variables[name] for name in numbered_names]
        return System(A, variables["b"], structure if structure else None, sha256)
    if numbered_names:
        raise InputError(
            f"'{path}' holds both `structure` and {numbered_names[0]}. Keep one of them."
        )
    if np.ndim(stack) != 3:
        return System(A, variables["b"], [stack], sha256)
    if stack.shape[1:] != A.shape and stack.shape[:2] == A.shape:
        stack = np.moveaxis(stack, 2, 0)  # MATLAB stacks along the last axis
    return System(A, variables["b"], list(stack), sha256)


def read_psf_file(name: str) -> Array:
    """Read a PSF from a matrix file or an image."""
    path = user_path(name)
    if not path.exists():
        raise InputError(f"problem.psf={name} is neither 'gaussian', 'estimate' nor a file.")
    if match_signature(read_bytes(path)) in IMAGE_FORMATS:
        return _read_psf_image(path)
    values = read_matrix(path, KEEP_ALL_ENTRIES).values
    return values.toarray() if sparse.issparse(values) else values


def _read_psf_image(path: Path) -> Array:
    """Return the image's grey level, multiplied by its alpha channel if it has one."""
    image = read_image(path)
    image.require_no_missing_pixels(path)
    pixels = np.atleast_3d(image.pixels)
    has_alpha = pixels.shape[2] % 2 == 0
    if not has_alpha:
        return to_greyscale(pixels)
    alpha = pixels[..., -1]
    psf = to_greyscale(pixels) * alpha
    return psf if psf.any() else alpha  # it is drawn in black on a transparent background
