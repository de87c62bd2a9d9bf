"""MATLAB v4, HDF5's attributes and user blocks, and the headers of .tns files."""

import h5py
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal
from scipy import sparse

from palmrun import InputError

from reading import dense, read

pytestmark = pytest.mark.usefixtures("workspace")
VALUES = np.arange(12).reshape(3, 4)


@pytest.mark.parametrize(
    "values", [VALUES / 2, VALUES.astype(np.uint8), sparse.csc_array(VALUES / 2)]
)
def test_matlab_version_4(values):
    scipy.io.savemat("a.mat", {"title": "text", "A": values, "k": 2}, format="4")
    assert_array_equal(dense(read("a.mat")), sparse.csc_array(values).toarray())


@pytest.mark.parametrize("size", [512, 4096, 2**17])
def test_hdf5_after_a_user_block(size):
    with h5py.File("a.h5", "w", userblock_size=size) as file:
        file["A"] = VALUES
    assert_array_equal(read("a.h5").values, VALUES)


@pytest.mark.parametrize(
    ("attributes", "expected"),
    [
        ({}, [-1, 0, 4, 100]),
        ({"scale_factor": 0.5, "add_offset": 1.0}, [0.5, 1, 3, 51]),
        ({"_FillValue": np.int8(-1), "scale_factor": 2.0}, [np.nan, 0, 8, 200]),
        ({"missing_value": [0, 4]}, [-1, np.nan, np.nan, 100]),
        ({"valid_range": [0, 50]}, [np.nan, 0, 4, np.nan]),
        ({"valid_range": [0.0, 50.0], "scale_factor": "0.5"}, [np.nan, 0, 2, 50]),
        ({"valid_range": [0, -1]}, [-1, 0, 4, 100]),
        ({"_Unsigned": "true"}, [255, 0, 4, 100]),
        ({"_Unsigned": "true", "_FillValue": np.int8(-1)}, [np.nan, 0, 4, 100]),
    ],
)
def test_netcdfs_packing_is_undone(attributes, expected):
    with h5py.File("a.nc", "w") as file:
        file["A"] = np.array([[-1, 0], [4, 100]], np.int8)
        file["A"].attrs.update(attributes)
    assert_array_equal(read("a.nc").values.ravel(), expected)


@pytest.mark.parametrize("header", ["# extended FROSTT\n3 2\n2 4 5\n", "sptensor\n3\n2 4 5\n2\n"])
def test_a_tns_header_gives_the_shape_and_the_count(workspace, header):
    (workspace / "a.tns").write_text(header + "1 1 1 1.5\n2 3 4 2.5\n")
    tensor = dense(read("a.tns"))
    assert (tensor.shape, tensor[0, 0, 0], tensor[1, 2, 3]) == ((2, 4, 5), 1.5, 2.5)
    (workspace / "a.tns").write_text(header + "1 1 1 1.5\n")
    with pytest.raises(InputError, match="declares 2 entries"):
        read("a.tns")


def test_a_dense_toolbox_tensor_is_refused_by_name(workspace):
    (workspace / "a.tns").write_text("tensor\n2\n1 2\n1.0\n2.0\n")
    with pytest.raises(InputError, match="dense Tensor Toolbox tensor"):
        read("a.tns")
