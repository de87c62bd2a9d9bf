"""The files of RSTLS: a blur's kernel, and a linear system with its structure."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from palmrun.core.arrays import Array
from palmrun.data.files import read_bytes
from palmrun.data.images.folders import grey
from palmrun.data.images.image_files import is_image, read_image
from palmrun.data.matrices import holds_variables, read_matrix, read_variables
from palmrun.data.reading import AS_IT_IS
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
    """Whether the file holds named arrays rather than a picture."""
    return holds_variables(read_bytes(path))


def read_system(path: Path) -> System:
    """Read A and b from an .npz or .mat file, with A1, A2, … or one stack named `structure`."""
    variables, sha256 = read_variables(path)
    if not {"A", "b"} <= variables.keys():
        raise InputError(
            f"'{path}' is read as a linear system and needs arrays named A and b, but it holds: "
            f"{', '.join(variables) or 'none'}. Save an image as .npy or TIFF."
        )
    numbered = sorted((k for k in variables if re.fullmatch(r"A\d+", k)), key=lambda k: int(k[1:]))
    A, structure = variables["A"], [variables[name] for name in numbered] or None
    if (stack := variables.get("structure")) is not None:
        if structure:
            raise InputError(
                f"'{path}' holds both `structure` and {numbered[0]}. Keep one of them."
            )
        if np.ndim(stack) == 3 and stack.shape[1:] != A.shape and stack.shape[:2] == A.shape:
            stack = np.moveaxis(stack, 2, 0)  # MATLAB stacks along the last axis
        structure = list(stack) if np.ndim(stack) == 3 else [stack]
    return System(A, variables["b"], structure, sha256)


def read_kernel(name: str) -> Array:
    """Read a kernel from a matrix file, or from a picture, as its grey times its alpha."""
    path = user_path(name)
    if not path.exists():
        raise InputError(f"problem.psf={name} is neither 'gaussian', 'estimate' nor a file.")
    if is_image(read_bytes(path)):
        picture = read_image(path)
        picture.require_whole(path)
        pixels = np.atleast_3d(picture.pixels)
        if pixels.shape[2] % 2:
            return grey(pixels)
        drawn = grey(pixels) * pixels[..., -1]
        return drawn if drawn.any() else pixels[..., -1]  # black on transparent
    values = read_matrix(path, AS_IT_IS).values
    return values.toarray() if sparse.issparse(values) else values
