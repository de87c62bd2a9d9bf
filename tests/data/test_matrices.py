import gzip
import io
import pickle
import zipfile

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
from PIL import Image
from scipy import sparse

from palmrun import InputError
from palmrun.data.datasets.generators import stick_figures
from palmrun.data.labels import Labels
from palmrun.data.matrices import read_matrix
from palmrun.data.reading import Reading
from palmrun.data.tables.csv_writer import format_table

VALUES = np.array([[3.0, 0.0, 1.5], [0.25, 4.0, 2.0]])


def save_to_bytes(save, *arguments, **named):
    save(file := io.BytesIO(), *arguments, **named)
    return file.getvalue()


def make_zip(content):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("table.csv", content)
    return file.getvalue()


def make_mat73(values, *, is_sparse):
    """MATLAB's layout: a 512-byte preamble, reversed axes, and sparse matrices by columns."""
    with h5py.File(file := io.BytesIO(), "w", userblock_size=512) as root:
        root.create_dataset("title", data=np.ones((4, 2), "u2")).attrs["MATLAB_class"] = b"char"
        if is_sparse:
            group = root.create_group("a")
            matrix = sparse.csc_array(values)
            group.attrs["MATLAB_sparse"] = len(values)
            group.update(
                data=matrix.data, ir=matrix.indices.astype("u8"), jc=matrix.indptr.astype("u8")
            )
        else:
            root["a"] = values.T
    return b"MATLAB 7.3 MAT-file".ljust(512) + file.getvalue()[512:]


def test_a_written_table_reads_back_in_pandas_with_its_formulas_escaped():
    content = format_table(VALUES / 3, Labels(["=1+1", "é, b"], ["-5", "y", "z"]))
    table = pd.read_csv(io.BytesIO(content), index_col=0)
    np.testing.assert_allclose(table, VALUES / 3, rtol=1e-15)
    assert (list(table.index), list(table)) == (["'=1+1", "é, b"], ["-5", "y", "z"])


@pytest.mark.parametrize(
    ("save", "is_sparse"),
    [
        (np.save, False),
        (lambda file, a: np.savez(file, a=a, note=[1]), False),
        (lambda file, a: scipy.io.savemat(file, {"a": a, "n": 3, "v": [1, 2]}), False),
        (lambda file, a: scipy.io.savemat(file, {"a": sparse.csc_array(a)}), True),
        (lambda file, a: sparse.save_npz(file, sparse.csr_array(a)), True),
        (lambda file, a: scipy.io.mmwrite(file, sparse.coo_array(a)), True),
        (lambda file, a: file.write(gzip.compress(save_to_bytes(scipy.io.mmwrite, a))), False),
        (lambda file, a: file.write(gzip.compress(b"3,0,1.5\n0.25,4,2")), False),
        (lambda file, a: file.write(make_zip(b"3,0,1.5\n0.25,4,2")), False),
        (lambda file, a: file.write(make_mat73(a, is_sparse=False)), False),
        (lambda file, a: file.write(make_mat73(a, is_sparse=True)), True),
    ],
)
def test_array_files(tmp_path, save, is_sparse):
    with (tmp_path / "data").open("wb") as file:
        save(file, VALUES)
    values = read_matrix(tmp_path / "data").values
    assert sparse.issparse(values) == is_sparse
    np.testing.assert_array_equal(values.toarray() if is_sparse else values, VALUES)


def test_several_variables_need_a_key(tmp_path):
    scipy.io.savemat(tmp_path / "two.mat", {"a": VALUES, "b": VALUES.T})
    with pytest.raises(InputError, match=r"dataset\.key=NAME, from: a, b"):
        read_matrix(tmp_path / "two.mat")
    assert read_matrix(tmp_path / "two.mat", Reading(key="b")).values.shape == (3, 2)


def test_stick_figures_are_distinct_and_their_parts_do_not_overlap():
    images = stick_figures().reshape(-1, 256)
    assert np.unique(images, axis=1).shape == (1024, 256)
    assert {*images.ravel()} == {0, 1}
    assert np.count_nonzero(images.any(axis=1)) == 14 + 16 * 5


def test_a_folder_of_images_is_a_stack_in_natural_order(tmp_path):
    for number in (10, 2, 1):
        Image.new("RGB", (4, 3), (number,) * 3).save(tmp_path / f"face {number}.PNG")
    (tmp_path / "notes.txt").write_text("taken in May")
    matrix = read_matrix(tmp_path)
    assert (matrix.values[0, 0].tolist(), matrix.face_shape) == ([1, 2, 10], (3, 4))
    (tmp_path / "face 3.png").write_bytes(b"\0" * 9)
    with pytest.raises(InputError, match=r"face 3\.png"):
        read_matrix(tmp_path)


class Trap:
    def __reduce__(self):
        return pytest.fail, ("something was unpickled",)


OVERSIZED_NPY = save_to_bytes(np.save, VALUES).replace(
    b"(2, 3), }" + b" " * 10, b"(999999, 999999), }"
)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (save_to_bytes(np.save, np.array([Trap()])), "never unpickled"),
        (save_to_bytes(np.savez, a=np.array([[Trap()] * 2] * 2)), "never unpickled"),
        (pickle.dumps([Trap()]), "Cannot read"),
        (OVERSIZED_NPY, "truncated"),
        (save_to_bytes(np.save, VALUES)[:-8], "Cannot read"),
        (save_to_bytes(np.savez, a=VALUES)[:-30], "truncated"),
        (gzip.compress(b"1,2\n" * 999)[:-12], "truncated"),
        (save_to_bytes(scipy.io.savemat, {"a": VALUES})[:-8], "Cannot read"),
        (b"%%MatrixMarket matrix array real general\n999999 999999\n1\n", "limits.memory"),
        (
            save_to_bytes(
                np.savez, format="csr", shape=[1, 2], data=[1], indices=[7], indptr=[0, 1]
            ),
            "must be",
        ),
        (b"%PDF-1.4\n" + bytes(range(256)), "not text"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_damaged_or_mislabelled_file_is_refused(tmp_path, content, message):
    (tmp_path / "data.csv").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_matrix(tmp_path / "data.csv")
