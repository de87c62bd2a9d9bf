"""Reading a linear system with its structure matrices, for RSTLS."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from palmrun.data.files import read_bytes
from palmrun.data.matrices import holds_variables, read_variables
from palmrun.errors import InputError


@dataclass(frozen=True)
class System:
    """Az ≈ b, and the structure matrices if the file has any."""

    A: Any
    b: Any
    structure: list[Any] | None
    sha256: str


def is_system(path: Path) -> bool:
    """Whether the file holds named arrays rather than an image."""
    return not path.is_dir() and holds_variables(read_bytes(path))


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
