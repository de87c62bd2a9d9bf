"""Formats are detected from the content, and from the name only where there is no signature."""

import io
import zipfile

import pytest

from palmrun.data.detection import (
    Format,
    detect_file_format,
    detect_format,
    is_image_file,
    match_signature,
)

HDF5 = b"\x89HDF\r\n\x1a\n"


def make_zip(member):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(member, "")
    return file.getvalue()


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (HDF5, Format.HDF5),
        (b"II*\0", Format.TIFF),
        (b"MM\0+", Format.TIFF),
        (b"RIFF\n\0\0\0WEBP", Format.PILLOW_IMAGE),
        (b"P5 4 3 255\n", Format.PILLOW_IMAGE),
        (b"\x93NUMPY", Format.NPY),
        (b"MATLAB 5.0", Format.MAT),
        (b"MATLAB 7.3\n".ljust(512) + HDF5, Format.MAT_HDF5),
        (b"%%MatrixMarket", Format.MATRIX_MARKET),
        (b"#1.2\n7\t5\n", Format.GCT),
        (b"\xd0\xcf\x11\xe0", Format.XLS),
        (b"PAR1", Format.PARQUET),
        (b"BZh91AY", Format.BZIP2),
        (b"BMI,age\n21,30\n", Format.TEXT),
        (b"P1,P2\n1,2\n", Format.TEXT),
        (b"#1.2 is the version\n1,2\n", Format.TEXT),
    ],
    ids=lambda value: value.name if isinstance(value, Format) else "",
)
def test_signatures(content, expected):
    assert match_signature(content) is expected
    assert detect_format(content) is expected


def test_a_zip_archive_is_a_workbook_only_if_it_has_a_workbooks_members():
    assert detect_format(make_zip("[Content_Types].xml")) is Format.ZIP_WORKBOOK
    assert detect_format(make_zip("content.xml")) is Format.ZIP_WORKBOOK
    assert detect_format(make_zip("a.npy")) is Format.ZIP
    assert detect_format(make_zip("content.xml")[:-30]) is Format.ZIP


@pytest.mark.parametrize(
    ("name", "content", "expected"),
    [
        ("a.tns", b"1 1 2.5\n", Format.TNS),
        ("a.TNS.gz", b"1 1 2.5\n", Format.TNS),
        ("a.txt", b"1 1 2.5\n", Format.TEXT),
        ("a.tns", b"\x93NUMPY", Format.NPY),
    ],
)
def test_the_tns_suffix_does_not_override_an_array_format(tmp_path, name, content, expected):
    path = tmp_path / name
    path.write_bytes(content)
    assert detect_file_format(path, path.read_bytes) is expected


def test_hdf5_and_envi_files_are_detected_without_being_loaded(tmp_path):
    (tmp_path / "a.h5").write_bytes(HDF5)
    (tmp_path / "scene.hdr").write_text("ENVI\n")
    (tmp_path / "scene.img").write_bytes(HDF5)
    assert detect_file_format(tmp_path / "a.h5", pytest.fail) is Format.HDF5
    assert detect_file_format(tmp_path / "scene.img", pytest.fail) is Format.ENVI


@pytest.mark.parametrize(
    ("name", "content", "expected"),
    [("damaged.PNG", b"", True), ("frame", b"\x89PNG", True), ("notes.txt", b"May", False)],
)
def test_an_image_in_a_folder_is_known_by_its_suffix_or_content(tmp_path, name, content, expected):
    (tmp_path / name).write_bytes(content)
    assert is_image_file(tmp_path / name) is expected
