import io

import numpy as np
import pandas as pd
import pytest
import scipy.io
from scipy import sparse

from palmrun import InputError
from palmrun.data.generators import stick_figures
from palmrun.data.matrices import read_matrix
from palmrun.data.tables import Labels, format_table, parse_table

VALUES = np.array([[3.0, 0.0, 1.5], [0.25, 4.0, 2.0]])
NAMED = Labels(["a", "b"], ["x", "y", "z"])


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        ("3,0,1.5\n0.25,4,2\n", Labels()),
        (" 3   0 15e-1\r\n\r\n.25 4 2.", Labels()),
        ("3;0;1.5;\n0.25;4;2;\n;;;\n", Labels()),
        ("x\ty\tz\n3\t0\t1.5\n0.25\t4\t2\n", Labels(None, NAMED.columns)),
        ("a,3,0,1.5\nb,0.25,4,2\n", Labels(NAMED.rows)),
        ("name, x, y, z\na, 3, 0, 1.5\nb, 0.25, 4, 2\n", NAMED),
        ('"x" "y" "z"\n"a" 3 0 1.5\n"b" 0.25 4 2\n', NAMED),
        (",0,1,2\n0,3,0,1.5\n1,0.25,4,2\n", Labels(["0", "1"], ["0", "1", "2"])),
        (",x,y,z\n0.5,3,0,1.5\n0.6,0.25,4,2\n", Labels(["0.5", "0.6"], NAMED.columns)),
        (",0,1,2\n0.5,3,0,1.5\n0.6,0.25,4,2\n", Labels(["0.5", "0.6"], ["0", "1", "2"])),
        (",0.5,0.6,0.7\na,3,0,1.5\nb,0.25,4,2\n", Labels(NAMED.rows, ["0.5", "0.6", "0.7"])),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_tables(text, labels, encoding):
    values, found = parse_table(text.encode(encoding), None, None)
    np.testing.assert_array_equal(values, VALUES)
    assert found == labels


def test_missing_cells_are_nan_even_in_the_corner():
    values, labels = parse_table(b",0.5,1.5\nNA,2,\n1,nan,3\n", None, None)
    assert np.isnan(values).tolist() == [[1, 0, 0], [1, 0, 1], [0, 1, 0]]
    assert labels == Labels()


def test_a_guess_can_be_overridden():
    values, labels = parse_table(b"land,2019,2020\nfr,1,2\nde,3,4\n", True, None)
    assert (values.tolist(), labels.columns) == ([[1, 2], [3, 4]], ["2019", "2020"])
    assert parse_table(b",1,2\n3,4,5\n", False, False)[0].shape == (2, 3)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"1,2,3\n4,oops,6\n", "'oops' at line 2, column 2"),
        (b"1,oops,3\n4,5,6\n", "'oops' at line 1, column 2"),
        (b"1,2,3\n4,5\n", "line 2 has 2 cells"),
        (b"1,5;2,5\n3,5;4,5\n", "'1,5' at line 1, column 1"),
        (b"land,2019,2020\nfr,1,2\nde,3,4\n", "dataset.header"),
        (b"x,y\n", "no numbers"),
        (b"caf\xe9,y\n1,2\n", "UTF-8"),
        (b"\x89PNG\0\0", "not text"),
    ],
)
def test_what_is_unclear_is_refused_with_its_place(tmp_path, content, message):
    (tmp_path / "table").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_matrix(tmp_path / "table")


def test_a_written_table_reads_back_in_pandas_with_its_text_defused():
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
    assert read_matrix(tmp_path / "two.mat", "b").values.shape == (3, 2)


def test_stick_figures_are_distinct_and_their_parts_do_not_overlap():
    pictures = stick_figures().reshape(-1, 256)
    assert np.unique(pictures, axis=1).shape == (1024, 256)
    assert {*pictures.ravel()} == {0, 1}
    assert np.count_nonzero(pictures.any(axis=1)) == 14 + 16 * 5
