"""Files as Excel, XlsxWriter, MATLAB, microscopes and bzip2 write them."""

import bz2
import io
import re
import struct
import warnings
import zipfile

import h5py
import numpy as np
import openpyxl
import pytest
import scipy.io
import tifffile
from scipy import sparse

from palmrun import InputError
from palmrun.data.images.image_files import read_image
from palmrun.data.matrices import read_matrix

VALUES = np.array([[3.0, 0.0, 1.5], [0.25, 4.0, 2.0]])


@pytest.fixture
def read(tmp_path):
    def read_from_file(content):
        (tmp_path / "data").write_bytes(content)
        return read_matrix(tmp_path / "data").values

    return read_from_file


def make_workbook(cell, *, is_calculated):
    """Return VALUES with this XML for B1. A program that calculates clears the workbook's flag."""
    book = openpyxl.Workbook()
    for row in VALUES.tolist():
        book.active.append(row)
    book.calculation.fullCalcOnLoad = None if is_calculated else True
    book.save(plain := io.BytesIO())
    with zipfile.ZipFile(plain) as source, zipfile.ZipFile(file := io.BytesIO(), "w") as changed:
        for name in source.namelist():
            changed.writestr(name, re.sub(rb'<c r="B1".*?</c>', cell, source.read(name)))
    return file.getvalue()


@pytest.mark.parametrize("value", [b"<v></v>", b"<v/>"])
def test_a_formula_that_excel_calculated_as_empty_is_missing(read, value):
    cell = b'<c r="B1" t="str"><f>IF(A1=3,"",1)</f>' + value + b"</c>"
    expected = np.where(VALUES == 0, np.nan, VALUES)
    np.testing.assert_array_equal(read(make_workbook(cell, is_calculated=True)), expected)


def test_a_zero_that_xlsxwriter_left_for_a_formula_is_not_taken_for_its_value(read):
    cell = b'<c r="B1"><f>A1-3</f><v>0</v></c>'
    np.testing.assert_array_equal(read(make_workbook(cell, is_calculated=True)), VALUES)
    with pytest.raises(InputError, match="formula in B1 has never been calculated"):
        read(make_workbook(cell, is_calculated=False))


def make_matlab_string():
    """Return a variable of the opaque class, which has a name and a type but no dimensions."""

    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    scipy.io.savemat(file := io.BytesIO(), {"ids": np.ones((6, 1), np.uint32)})
    names = b"".join(element(1, name) for name in (b"title", b"MCOS", b"string"))
    return element(14, element(6, struct.pack("<II", 17, 0)) + names + file.getvalue()[128:])


def test_a_matlab_string_does_not_hide_the_rest_of_the_workspace(read):
    scipy.io.savemat(file := io.BytesIO(), {"a": VALUES})
    header, matrix = file.getvalue()[:128], file.getvalue()[128:]
    np.testing.assert_array_equal(read(header + make_matlab_string() + matrix), VALUES)


@pytest.mark.parametrize("version", [b"7.3", b"7.0"])
@pytest.mark.parametrize("kind", ["string", "table"])
def test_matlabs_hdf5_files_give_their_numbers_and_not_an_objects_ids(read, version, kind):
    with h5py.File(file := io.BytesIO(), "w", userblock_size=512) as root:
        root.create_dataset("a", data=VALUES.T).attrs["MATLAB_class"] = np.bytes_("double")
        ids = root.create_dataset("b", data=np.ones((2, 6), np.uint32))
        ids.attrs["MATLAB_class"] = np.bytes_(kind)
    header = (b"MATLAB " + version + b" MAT-file").ljust(512)
    np.testing.assert_array_equal(read(header + file.getvalue()[512:]), VALUES)


def test_one_plane_of_an_ome_set_is_an_image(tmp_path):
    planes = "".join(
        f'<TiffData FirstZ="{z}" IFD="0" PlaneCount="1">'
        f'<UUID FileName="z{z}.ome.tif">urn:uuid:{z}</UUID></TiffData>'
        for z in range(3)
    )
    description = (
        '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" '
        'UUID="urn:uuid:0"><Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" '
        'Type="uint16" SizeX="14" SizeY="9" SizeZ="3" SizeC="1" SizeT="1">'
        f'<Channel ID="Channel:0:0" SamplesPerPixel="1"/>{planes}</Pixels></Image></OME>'
    )
    pixels = np.arange(126, dtype=np.uint16).reshape(9, 14)
    tifffile.imwrite(
        path := tmp_path / "z0.ome.tif", pixels, description=description, metadata=None
    )
    np.testing.assert_array_equal(read_image(path).pixels, pixels)


@pytest.mark.parametrize("level", [1, 5, 9])
def test_bzip2_of_any_level(read, level):
    np.testing.assert_array_equal(read(bz2.compress(b"3,0,1.5\n0.25,4,2\n", level)), VALUES)


@pytest.mark.parametrize(
    ("reader", "write"),
    [("mmread", scipy.io.mmwrite), ("loadmat", lambda file, a: scipy.io.savemat(file, {"a": a}))],
)
def test_scipys_readers_are_asked_for_sparse_arrays(read, monkeypatch, reader, write):
    """From 1.18, SciPy warns if it is left to choose."""
    original = getattr(scipy.io, reader)

    def warning_reader(*arguments, **keys):
        if "spmatrix" not in keys:
            warnings.warn("The default of spmatrix is changing", DeprecationWarning, stacklevel=2)
        return original(*arguments, **keys)

    monkeypatch.setattr(scipy.io, reader, warning_reader)
    write(file := io.BytesIO(), sparse.csc_array(VALUES))
    with warnings.catch_warnings(action="error"):
        np.testing.assert_array_equal(read(file.getvalue()).toarray(), VALUES)
