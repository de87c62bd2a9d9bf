"""NumPy, MATLAB, HDF5 and Matrix Market files. Sizes are checked, and nothing is unpickled."""

import contextlib
import io
import math
import re
import struct
import zipfile
from collections.abc import Callable, Iterator, Mapping
from functools import cache, partial
from typing import IO, Any

import numpy as np
import scipy
from scipy import sparse

from palmrun import limits
from palmrun.core.arrays import Array

NPY_MARK, HDF5_MARK = b"\x93NUMPY", b"\x89HDF\r\n\x1a\n"
MAT_HEADER, MAT_HDF5_START = 128, 512  # bytes
MATLAB_NUMBERS = re.compile(r"double|single|logical|u?int\d+")


class Variables(Mapping[str, Any]):
    """Arrays by name. Each is read when it is first asked for, so a broken one harms no other."""

    def __init__(self, loaders: Mapping[str, Callable[[], Any]]) -> None:
        self.loaders = {name: cache(load) for name, load in loaders.items()}

    def __getitem__(self, name: str) -> Any:
        return self.loaders[name]()

    def __iter__(self) -> Iterator[str]:
        return iter(self.loaders)

    def __len__(self) -> int:
        return len(self.loaders)

    def __contains__(self, name: object) -> bool:
        return name in self.loaders


def load_npy(file: IO[bytes], size: int) -> Array:
    """Read a .npy stream of `size` bytes."""
    is_first_version = np.lib.format.read_magic(file) == (1, 0)
    read = (
        np.lib.format.read_array_header_1_0
        if is_first_version
        else np.lib.format.read_array_header_2_0
    )
    shape, _, dtype = read(file)
    if dtype.hasobject:
        raise ValueError("it holds Python objects, which are never unpickled. Save plain numbers.")
    if (claimed := math.prod(shape) * dtype.itemsize) > size:
        raise ValueError(f"it is cut short: an array of shape {shape} needs {claimed} bytes.")
    limits.require_memory(2 * claimed, f"An array of shape {shape}")
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


def load_matrix_market(content: bytes) -> Any:
    rows, columns, entries, layout, *_ = scipy.io.mminfo(io.BytesIO(content))
    count = rows * columns if layout == "array" else 4 * entries + rows + columns
    limits.require_numbers(2 * count, f"A {rows}x{columns} matrix")
    return scipy.io.mmread(io.BytesIO(content), spmatrix=False)


def npz_variables(content: bytes) -> Mapping[str, Any]:
    archive = zipfile.ZipFile(io.BytesIO(content))

    def load(member: zipfile.ZipInfo) -> Array:
        return load_npy(archive.open(member), member.file_size)

    members = (each for each in archive.infolist() if each.filename.endswith(".npy"))
    arrays = Variables({each.filename[:-4]: partial(load, each) for each in members})
    if not {"format", "shape", "data"} <= {*arrays}:
        return arrays
    limits.require_numbers(sum(map(int, arrays["shape"])), "A sparse matrix of that shape")
    limits.require_memory(2 * sum(each.file_size for each in archive.infolist()), "The matrix")
    return {"matrix": checked(sparse.load_npz(io.BytesIO(content)))}


def mat_variables(content: bytes) -> Mapping[str, Any]:
    if content.startswith(HDF5_MARK, MAT_HDF5_START):
        return _mat_hdf5_variables(content)

    def load(element: slice, name: str, shape: tuple[int, ...], kind: str) -> Any:
        count = sum(shape) if kind in ("sparse", "logical") else math.prod(shape)
        limits.require_numbers(2 * count, f"The variable {name} of shape {shape}")
        return checked(scipy.io.loadmat(alone(element), spmatrix=False)[name])

    def alone(element: slice) -> io.BytesIO:
        return io.BytesIO(content[:MAT_HEADER] + content[element])

    loaders: dict[str, Any] = {}
    for element in _mat_elements(content):
        with contextlib.suppress(TypeError):  # SciPy cannot list a string, a table or an object
            listed = scipy.io.whosmat(alone(element))
            loaders |= {each[0]: partial(load, element, *each) for each in listed}
    return Variables({k: v for k, v in loaders.items() if not k.startswith("__")})


def _mat_elements(content: bytes) -> Iterator[slice]:
    """Yield each variable's bytes, which open with their type and their length."""
    layout, start = "<4xI" if content[126:MAT_HEADER] == b"IM" else ">4xI", MAT_HEADER
    while start + 8 <= len(content):
        end = start + 8 + struct.unpack_from(layout, content, start)[0]
        yield slice(start, end)
        start = end


def owned(group: Any) -> list[str]:
    """Return the members of an HDF5 group that do not lie in another file."""
    import h5py

    return [name for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink)]


def hdf5_array(node: Any) -> Array:
    """Read an HDF5 data set."""
    if node.external or node.is_virtual:
        raise ValueError("its data lies in another file.")
    limits.require_numbers(2 * node.size, f"The variable {node.name[1:]}")
    return np.asarray(node[()])


def hdf5_variables(file: Any) -> Mapping[str, Any]:
    """Return the data sets of an open HDF5 file, by their paths."""
    paths: list[str] = []
    file.visit(paths.append)
    return Variables({k: partial(hdf5_array, file[k]) for k in paths if hasattr(file[k], "shape")})


def _mat_hdf5_variables(content: bytes) -> Mapping[str, Any]:
    """MATLAB's v7.3 is HDF5, with each array's axes reversed, and with text as integers."""
    import h5py

    file = h5py.File(io.BytesIO(content))

    def load(name: str) -> Any:
        node = file[name]
        if "MATLAB_sparse" in node.attrs:
            present = owned(node)
            parts = [
                hdf5_array(node[k]) if k in present else np.zeros(0) for k in ("data", "ir", "jc")
            ]
            shape = int(node.attrs["MATLAB_sparse"]), len(parts[2]) - 1
            return checked(
                sparse.csc_array((parts[0], *(k.astype(np.int64) for k in parts[1:])), shape)
            )
        kind = node.attrs.get("MATLAB_class", "double")
        is_numeric = MATLAB_NUMBERS.fullmatch(kind.decode() if isinstance(kind, bytes) else kind)
        if isinstance(node, h5py.Group) or not is_numeric or node.attrs.get("MATLAB_empty"):
            return np.zeros(0, object)
        return hdf5_array(node).T

    return Variables({k: partial(load, k) for k in owned(file) if not k.startswith("#")})


def checked(values: Any) -> Any:
    """Kernels trust a sparse matrix's indices, so a damaged file must stop here."""
    if hasattr(values, "check_format"):
        values.check_format(full_check=True)
    return values
