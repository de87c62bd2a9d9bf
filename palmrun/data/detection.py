"""Detection of a file's format, for every reader.

The format is detected from the content, so a file with the wrong suffix is still read. The name
matters only for .tns files, for the cube beside an ENVI header, and for damaged images in a folder.
"""

import enum
import io
import re
import zipfile
from collections.abc import Callable
from pathlib import Path

from palmrun.data.formats.sidecar_files import find_envi_pair


class Format(enum.Enum):
    """The formats that can be read."""

    ENVI = enum.auto()
    HDF5 = enum.auto()
    TIFF = enum.auto()
    PILLOW_IMAGE = enum.auto()  # PNG, JPEG, GIF, WebP, BMP or Netpbm
    NPY = enum.auto()
    ZIP = enum.auto()  # an .npz file, or a compressed file of another format
    MAT = enum.auto()
    MAT4 = enum.auto()
    MAT_HDF5 = enum.auto()  # MATLAB's v7.3
    MATRIX_MARKET = enum.auto()
    GCT = enum.auto()
    TNS = enum.auto()
    XLS = enum.auto()
    ZIP_WORKBOOK = enum.auto()  # .xlsx or .ods
    PARQUET = enum.auto()
    GZIP = enum.auto()
    BZIP2 = enum.auto()
    XZ = enum.auto()
    TEXT = enum.auto()  # anything that has no signature


IMAGE_FORMATS = frozenset({Format.TIFF, Format.PILLOW_IMAGE})
VARIABLE_FORMATS = frozenset({Format.ZIP, Format.MAT, Format.MAT4, Format.MAT_HDF5})
WORKBOOK_FORMATS = frozenset({Format.XLS, Format.ZIP_WORKBOOK})

_HDF5_MARK = b"\x89HDF\r\n\x1a\n"
_SIGNATURES = {  # the first match wins
    Format.HDF5: _HDF5_MARK,
    Format.TIFF: rb"II[*+]\0|MM\0[*+]",
    Format.PILLOW_IMAGE: (
        rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|RIFF....WEBP|BM....\0\0\0\0"
        rb"|P[1-6f]\s*\n(#|\d+ +\d+\s)|P[56] \d+ \d+ (255|65535)\s"
    ),
    Format.NPY: rb"\x93NUMPY",
    Format.ZIP: rb"PK\x03\x04",
    Format.MAT_HDF5: rb"MATLAB.{506}" + _HDF5_MARK,  # HDF5 starts at byte 512
    Format.MAT: rb"MATLAB",
    Format.MATRIX_MARKET: rb"(?i:%%matrixmarket)",
    Format.GCT: rb"(\xef\xbb\xbf)?#1\.[23]\s*[\r\n]\d+\s+\d+",
    Format.XLS: rb"\xd0\xcf\x11\xe0",
    Format.PARQUET: rb"PAR1",
    Format.GZIP: rb"\x1f\x8b",
    Format.BZIP2: rb"BZh[1-9]1AY",  # the digit is the compression level
    Format.XZ: rb"\xfd7zXZ",
    # Version 4 has no signature. It opens with five integers in either byte order, and a name.
    Format.MAT4: (
        rb"([\0-\x34]\0{3}.{8}[\0\1]\0{3}[\2-\x40]\0{3}"
        rb"|\0\0(\x03[\xe8-\xff]|\x04[\0-\x1c]).{8}\0{3}[\0\1]\0{3}[\2-\x40])[A-Za-z]"
    ),
}
_PATTERNS = {name: re.compile(signature, re.DOTALL) for name, signature in _SIGNATURES.items()}

# A .tns file has no signature. Its suffix counts unless the content is in one of these formats.
_ARRAY_FORMATS = (
    IMAGE_FORMATS | VARIABLE_FORMATS | {Format.HDF5, Format.NPY, Format.MATRIX_MARKET, Format.GCT}
)
_IMAGE_SUFFIX = re.compile(r"\.(png|jpe?g|tiff?|bmp|p[gp]m|webp|gif|npy)", re.IGNORECASE)
_HEAD_BYTES = 64
_MAX_USER_BLOCK = 2**16  # an HDF5 file with a longer one is found only once it is in memory


def match_signature(content: bytes) -> Format:
    """Return the format that the first bytes indicate. Every zip archive is `Format.ZIP`."""
    for name, pattern in _PATTERNS.items():
        if pattern.match(content):
            return name
    return Format.TEXT


def detect_format(content: bytes) -> Format:
    """Like `match_signature`, but open a zip archive to see whether it is a workbook."""
    signature = match_signature(content)
    if signature is Format.ZIP and _is_zip_workbook(content):
        return Format.ZIP_WORKBOOK
    return signature


def detect_file_format(path: Path, read_content: Callable[[], bytes]) -> Format:
    """Return the format of a file, whose decompressed content `read_content` returns.

    It is not called for an ENVI cube, or an uncompressed HDF5 or .npy file. These are read from the
    disk, so that they need not fit in memory.
    """
    if find_envi_pair(path):
        return Format.ENVI
    if _is_plain_hdf5(path):
        return Format.HDF5
    if match_file_signature(path) is Format.NPY:
        return Format.NPY
    detected = detect_format(read_content())
    if detected is Format.TEXT and _has_hdf5_user_block(read_content()):
        return Format.HDF5
    if detected not in _ARRAY_FORMATS and ".tns" in map(str.lower, path.suffixes[-2:]):
        return Format.TNS
    return detected


def is_zarr_folder(path: Path) -> bool:
    """Whether a folder is a Zarr array or group, of version 2 or 3."""
    return any((path / name).is_file() for name in ("zarr.json", ".zarray", ".zgroup"))


def is_image_file(path: Path) -> bool:
    """Whether a file in a folder is an image or a .npy array.

    The suffix is enough, so that a damaged image is reported rather than skipped.
    """
    if match_file_signature(path) in IMAGE_FORMATS | {Format.NPY}:
        return True
    return bool(_IMAGE_SUFFIX.fullmatch(path.suffix))


def starts_like_zip(content: bytes) -> bool:
    """Whether the content may be a zip archive. Unlike `Format.ZIP`, this includes an empty one."""
    return content.startswith(b"PK")


def match_file_signature(path: Path) -> Format:
    """Like `match_signature`, without reading the whole file."""
    with path.open("rb") as file:
        return match_signature(file.read(_HEAD_BYTES))


def _is_plain_hdf5(path: Path) -> bool:
    with path.open("rb") as file:
        head = file.read(_MAX_USER_BLOCK + len(_HDF5_MARK))
    signature = match_signature(head)
    return signature is Format.HDF5 or (signature is Format.TEXT and _has_hdf5_user_block(head))


def _has_hdf5_user_block(content: bytes) -> bool:
    """HDF5 may start at byte 512, 1024, 2048 and so on, as it does in MuData's files."""
    return any(content.startswith(_HDF5_MARK, 2**k) for k in range(9, len(content).bit_length()))


def _is_zip_workbook(content: bytes) -> bool:
    try:
        names = zipfile.ZipFile(io.BytesIO(content)).namelist()
    except zipfile.BadZipFile:
        return False
    return "[Content_Types].xml" in names or "content.xml" in names
