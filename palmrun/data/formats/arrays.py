"""NumPy, MATLAB, HDF5, Zarr and Matrix Market files. Sizes are checked; nothing is unpickled."""

import contextlib
import io
import math
import re
import struct
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cache, partial
from typing import IO, Any

import numpy as np
import scipy
from scipy import sparse

from palmrun import limits
from palmrun.core.arrays import Array
from palmrun.data.chunked.file_arrays import is_zarr_node

MAT_HEADER_BYTES = 128
MATLAB_NUMERIC_CLASS = re.compile(r"double|single|logical|u?int\d+")


class LazyVariables(Mapping[str, Any]):
    """Arrays by name. Each is read on first use, so a damaged one does not affect the others."""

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


def read_npy_header(file: IO[bytes], size: int) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """Return the shape, `fortran_order` and the type of a .npy stream of `size` bytes."""
    if np.lib.format.read_magic(file) == (1, 0):
        shape, is_fortran, dtype = np.lib.format.read_array_header_1_0(file)
    else:
        shape, is_fortran, dtype = np.lib.format.read_array_header_2_0(file)
    if dtype.hasobject:
        raise ValueError("it holds Python objects, which are never unpickled. Save plain numbers.")
    nbytes = math.prod(shape) * dtype.itemsize
    if nbytes > size:
        raise ValueError(f"it is truncated: an array of shape {shape} needs {nbytes} bytes.")
    return shape, is_fortran, dtype


def read_npy(file: IO[bytes], size: int) -> Array:
    """Read a .npy stream of `size` bytes."""
    shape, _, dtype = read_npy_header(file, size)
    limits.require_memory(2 * math.prod(shape) * dtype.itemsize, f"An array of shape {shape}")
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


def read_matrix_market(content: bytes) -> Any:
    """Read a dense or sparse Matrix Market file."""
    rows, columns, entries, layout, *_ = scipy.io.mminfo(io.BytesIO(content))
    count = rows * columns if layout == "array" else 4 * entries + rows + columns
    limits.require_memory_for_floats(2 * count, f"A {rows}x{columns} matrix")
    return scipy.io.mmread(io.BytesIO(content), spmatrix=False)


def read_npz_variables(content: bytes) -> Mapping[str, Any]:
    """Return the arrays of an .npz file. One from `scipy.sparse.save_npz` gives one matrix."""
    archive = zipfile.ZipFile(io.BytesIO(content))
    members = archive.infolist()

    def load(member: zipfile.ZipInfo) -> Array:
        return read_npy(archive.open(member), member.file_size)

    loaders = {
        member.filename.removesuffix(".npy"): partial(load, member)
        for member in members
        if member.filename.endswith(".npy")
    }
    arrays = LazyVariables(loaders)
    if not {"format", "shape", "data"} <= set(arrays):
        return arrays
    limits.require_memory_for_floats(
        sum(map(int, arrays["shape"])), "A sparse matrix of that shape"
    )
    limits.require_memory(2 * sum(member.file_size for member in members), "The matrix")
    return {"matrix": validate_sparse(sparse.load_npz(io.BytesIO(content)))}


def read_mat4_variables(content: bytes) -> Mapping[str, Any]:
    """Return the variables of a v4 .mat file."""

    def load(name: str, shape: tuple[int, ...], matlab_class: str) -> Any:
        count = sum(shape) if matlab_class == "sparse" else math.prod(shape)
        limits.require_memory_for_floats(2 * count, f"The variable {name} of shape {shape}")
        return scipy.io.loadmat(io.BytesIO(content), variable_names=[name], spmatrix=False)[name]

    listed = scipy.io.whosmat(io.BytesIO(content))
    return LazyVariables({variable[0]: partial(load, *variable) for variable in listed})


def read_mat_variables(content: bytes) -> Mapping[str, Any]:
    """Return the variables of a .mat file from v5 to v7."""

    def as_single_variable_file(element: slice) -> io.BytesIO:
        return io.BytesIO(content[:MAT_HEADER_BYTES] + content[element])

    def load(element: slice, name: str, shape: tuple[int, ...], matlab_class: str) -> Any:
        count = sum(shape) if matlab_class in ("sparse", "logical") else math.prod(shape)
        limits.require_memory_for_floats(2 * count, f"The variable {name} of shape {shape}")
        variables = scipy.io.loadmat(as_single_variable_file(element), spmatrix=False)
        return validate_sparse(variables[name])

    loaders: dict[str, Any] = {}
    for element in _find_mat_elements(content):
        with contextlib.suppress(TypeError):  # SciPy cannot list a string, a table or an object
            for name, shape, matlab_class in scipy.io.whosmat(as_single_variable_file(element)):
                if not name.startswith("__"):
                    loaders[name] = partial(load, element, name, shape, matlab_class)
    return LazyVariables(loaders)


def _find_mat_elements(content: bytes) -> Iterator[slice]:
    """Yield the byte range of each variable, which starts with a tag of its type and length."""
    is_little_endian = content[126:MAT_HEADER_BYTES] == b"IM"
    tag_format = "<4xI" if is_little_endian else ">4xI"
    start = MAT_HEADER_BYTES
    while start + 8 <= len(content):
        end = start + 8 + struct.unpack_from(tag_format, content, start)[0]
        yield slice(start, end)
        start = end


def list_local_members(group: Any) -> list[str]:
    """Return the members of an HDF5 group, without links, which may point to other files."""
    import h5py

    return [name for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink)]


def check_stored_node(node: Any, *, is_loaded: bool = True) -> None:
    """Refuse an array or a group of HDF5 or Zarr that is pickled, or stored in another file.

    If it `is_loaded`, also refuse one that is too large.
    """
    name = f"The variable {node.name[1:]}"
    if hasattr(node, "keys"):
        # A sparse matrix declares its shape, and needs memory in proportion to its sides.
        sides = node.attrs.get("shape", node.attrs.get("h5sparse_shape", ()))
        limits.require_memory_for_floats(4 * sum(map(int, sides)), name)
        for member in node:
            check_stored_node(node[member], is_loaded=is_loaded)
        return
    if is_zarr_node(node):
        codecs = (*node.filters, *node.compressors, node.serializer)
        if any("pickle" in repr(codec).lower() for codec in codecs):
            raise ValueError("it holds Python objects, which are never unpickled.")
    elif node.external or node.is_virtual:
        raise ValueError("its data is stored in another file. Save a self-contained copy.")
    if is_loaded:
        limits.require_memory_for_floats(2 * (node.size or 0), name)


def read_stored_array(node: Any) -> Array:
    """Read an array of HDF5 or Zarr."""
    check_stored_node(node)
    return np.asarray(node[()])


def read_hdf5_strings(node: Any) -> list[str]:
    """Read an HDF5 data set of text."""
    return decode_strings(read_stored_array(node))


def decode_strings(cells: Iterable[Any]) -> list[str]:
    """Return each cell as text."""
    return [c.decode(errors="replace") if isinstance(c, bytes) else str(c) for c in cells]


def list_stored_arrays(root: Any) -> dict[str, Any]:
    """Return the arrays of an open HDF5 file or Zarr store, by their paths."""
    if not hasattr(root, "keys"):
        return {"array": root}
    if is_zarr_node(root):
        nodes = dict(sorted(root.members(max_depth=None), key=lambda member: member[0]))
    else:
        paths: list[str] = []
        root.visit(paths.append)
        nodes = {path: root[path] for path in paths}
    return {path: node for path, node in nodes.items() if hasattr(node, "shape")}


def read_mat_hdf5_variables(content: bytes) -> Mapping[str, Any]:
    """Return the variables of a v7.3 .mat file: HDF5 with reversed axes and text as integers."""
    import h5py

    file = h5py.File(io.BytesIO(content))

    def load(name: str) -> Any:
        node = file[name]
        if "MATLAB_sparse" in node.attrs:
            return _read_matlab_sparse(node)
        matlab_class = node.attrs.get("MATLAB_class", "double")
        if isinstance(matlab_class, bytes):
            matlab_class = matlab_class.decode()
        is_numeric = MATLAB_NUMERIC_CLASS.fullmatch(matlab_class)
        if isinstance(node, h5py.Group) or not is_numeric or node.attrs.get("MATLAB_empty"):
            return np.zeros(0, object)
        return read_stored_array(node).T

    names = [name for name in list_local_members(file) if not name.startswith("#")]
    return LazyVariables({name: partial(load, name) for name in names})


def _read_matlab_sparse(group: Any) -> Any:
    members = list_local_members(group)
    data, indices, indptr = (
        read_stored_array(group[name]) if name in members else np.zeros(0)
        for name in ("data", "ir", "jc")
    )
    shape = (int(group.attrs["MATLAB_sparse"]), len(indptr) - 1)
    matrix = sparse.csc_array((data, indices.astype(np.int64), indptr.astype(np.int64)), shape)
    return validate_sparse(matrix)


def validate_sparse(values: Any) -> Any:
    """Check a sparse matrix's indices, which compiled code uses without bounds checks."""
    if hasattr(values, "check_format"):
        values.check_format(full_check=True)
    return values
