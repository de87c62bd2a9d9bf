"""NumPy's, MATLAB's and Matrix Market's files. Sizes are checked, and nothing is unpickled."""

import io
import math
import zipfile
from collections.abc import Callable, Iterator, Mapping
from functools import cache, partial
from typing import IO, Any

import numpy as np
import scipy.io
from scipy import sparse

from palmrun import limits
from palmrun.core.arrays import Array

NPY_MARK = b"\x93NUMPY"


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
    return scipy.io.mmread(io.BytesIO(content))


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
    return {"matrix": _checked(sparse.load_npz(io.BytesIO(content)))}


def mat_variables(content: bytes) -> Mapping[str, Any]:
    if content.startswith(b"MATLAB 7.3"):
        return _hdf5_variables(content)

    def load(name: str, shape: tuple[int, ...], kind: str) -> Any:
        count = sum(shape) if kind in ("sparse", "logical") else math.prod(shape)
        limits.require_numbers(2 * count, f"The variable {name} of shape {shape}")
        return _checked(scipy.io.loadmat(io.BytesIO(content), variable_names=[name])[name])

    listed = (
        each for each in scipy.io.whosmat(io.BytesIO(content)) if not each[0].startswith("__")
    )
    return Variables({each[0]: partial(load, *each) for each in listed})


def _hdf5_variables(content: bytes) -> Mapping[str, Any]:
    """MATLAB's v7.3 is HDF5, with each array's axes reversed."""
    import h5py

    file = h5py.File(io.BytesIO(content))

    def own(group: Any, name: str) -> bool:
        return isinstance(group.get(name, getlink=True), h5py.HardLink)  # not in another file

    def read(node: Any) -> Array:
        if node.external or node.is_virtual:
            raise ValueError("its data lies in another file.")
        limits.require_numbers(2 * node.size, f"The variable {node.name[1:]}")
        return node[()]

    def load(name: str) -> Any:
        node = file[name]
        if "MATLAB_sparse" in node.attrs:
            parts = [read(node[k]) if own(node, k) else np.zeros(0) for k in ("data", "ir", "jc")]
            shape = int(node.attrs["MATLAB_sparse"]), len(parts[2]) - 1
            return _checked(
                sparse.csc_array((parts[0], *(k.astype(np.int64) for k in parts[1:])), shape)
            )
        is_text = node.attrs.get("MATLAB_class") in (b"char", "char")
        if isinstance(node, h5py.Group) or is_text or node.attrs.get("MATLAB_empty"):
            return np.zeros(0, object)
        return read(node).T

    return Variables({k: partial(load, k) for k in file if not k.startswith("#") and own(file, k)})


def _checked(values: Any) -> Any:
    """Kernels trust a sparse matrix's indices, so a damaged file must stop here."""
    if hasattr(values, "check_format"):
        values.check_format(full_check=True)
    return values
