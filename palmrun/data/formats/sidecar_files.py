"""Finding sidecar files: the label files of a matrix, and the header of an ENVI cube.

This imports no NumPy, since a sweep hashes these files before any job starts.
"""

import re
from pathlib import Path

TEXT_SUFFIX = r"\.(?:tsv|csv|txt)(?:\.gz)?"
MATRIX_NAME = re.compile(
    rf"(.*?)(?:matrix|data|counts)(?:\.mtx(?:\.gz)?|{TEXT_SUFFIX})", re.IGNORECASE
)
ROW_LABEL_STEMS = "features|genes|rows|terms"
COLUMN_LABEL_STEMS = "barcodes|cells|samples|columns|cols"
CUBE_SUFFIXES = ("", ".img", ".dat", ".raw", ".bsq", ".bil", ".bip", ".bin", ".sli")


def _find_files(folder: Path, pattern: str) -> list[Path]:
    try:
        matches = (path for path in folder.iterdir() if re.fullmatch(pattern, path.name, re.I))
        return sorted(path for path in matches if path.is_file())
    except OSError:
        return []


def find_label_files(path: Path) -> list[list[Path]]:
    """Return the files of row names, and of column names, beside a file such as matrix.mtx.gz."""
    match = MATRIX_NAME.fullmatch(path.name)
    if not match:
        return [[], []]
    prefix = re.escape(match[1])
    return [
        _find_files(path.parent, rf"{prefix}(?:{stems}){TEXT_SUFFIX}")
        for stems in (ROW_LABEL_STEMS, COLUMN_LABEL_STEMS)
    ]


def find_matrix_file(folder: Path) -> Path | None:
    """Return a folder's only matrix with label files, as Cell Ranger writes, or ENVI header."""
    matrices = _find_files(folder, MATRIX_NAME.pattern)
    candidates = [path for path in matrices if any(find_label_files(path))]
    if not candidates:
        candidates = [path for path in _find_files(folder, r".*\.hdr") if find_envi_pair(path)]
    return candidates[0] if len(candidates) == 1 else None


def find_envi_pair(path: Path) -> tuple[Path, Path | None] | None:
    """Return the ENVI header and cube, if `path` is either. A header's cube may be missing."""
    if _is_envi_header(path):
        cubes = _find_cubes(path)
        return path, cubes[0] if cubes else None
    stems = "|".join(map(re.escape, (path.name, path.stem)))
    for header in _find_files(path.parent, rf"(?:{stems})\.hdr"):
        cubes = _find_cubes(header)
        if header == path:  # a .hdr file without the signature
            return header, cubes[0] if cubes else None
        if path in cubes and _is_envi_header(header):
            return header, path
    return None


def _find_cubes(header: Path) -> list[Path]:
    suffixes = "|".join(map(re.escape, CUBE_SUFFIXES))
    return _find_files(header.parent, rf"{re.escape(header.stem)}(?:{suffixes})")


def _is_envi_header(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return bool(re.match(rb"(\xef\xbb\xbf)?\s*ENVI[ \t]*[\r\n]", file.read(32)))
    except OSError:
        return False


def find_sidecar_files(path: Path) -> list[Path]:
    """Return the other files that are read together with this one."""
    related = list(find_envi_pair(path) or ())
    for files in find_label_files(path):
        related += files
    return [other for other in related if other and other != path]
