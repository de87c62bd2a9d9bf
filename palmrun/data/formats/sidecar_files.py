"""Finding sidecar files: a matrix's label files, an ENVI cube's header, and GDAL's own files.

This imports no NumPy, since a sweep hashes these files before any job starts.
"""

import os
import re
from pathlib import Path

TEXT_SUFFIX = r"\.(?:tsv|csv|txt)(?:\.gz)?"
MATRIX_NAME = re.compile(
    rf"(.*?)(?:matrix|data|counts)(?:\.mtx(?:\.gz)?|{TEXT_SUFFIX})", re.IGNORECASE
)
ROW_LABEL_STEMS = "features|genes|rows|terms"
COLUMN_LABEL_STEMS = "barcodes|cells|samples|columns|cols"
CUBE_SUFFIXES = ("", ".img", ".dat", ".raw", ".bsq", ".bil", ".bip", ".bin", ".sli")
OTHER_SUFFIX = re.compile(  # of the files that lie beside a cube under the same name
    r"\.(hdr|txt|csv|tsv|xml|json|log|png|jpe?g|tiff?|bmp|np[yz]|mat|h5|xlsx?|pdf|zip"
    r"|aux|sta|stx|ovr|msk|prj|roi|enp)",
    re.IGNORECASE,
)
GDAL_SUFFIXES = ".msk", ".aux.xml"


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
    candidates = _find_labelled_matrices(folder)
    if not candidates:
        candidates = [path for path in _find_files(folder, r".*\.hdr") if find_envi_pair(path)]
    return candidates[0] if len(candidates) == 1 else None


def find_nested_matrices(folder: Path) -> dict[str, Path]:
    """Return the labelled matrix of each subfolder. Cell Ranger 2 writes one for each genome."""
    found = {child.name: _find_labelled_matrices(child) for child in sorted(folder.glob("*/"))}
    return {name: paths[0] for name, paths in found.items() if len(paths) == 1}


def _find_labelled_matrices(folder: Path) -> list[Path]:
    matrices = _find_files(folder, MATRIX_NAME.pattern)
    return [path for path in matrices if any(find_label_files(path))]


def find_envi_pair(path: Path) -> tuple[Path, Path | None] | None:
    """Return the ENVI header and cube, if `path` is either. A header's cube may be missing."""
    if _is_envi_header(path):
        cubes = _find_cubes(path)
        is_ambiguous = len(cubes) > 1 and cubes[0].suffix.lower() not in CUBE_SUFFIXES
        return path, cubes[0] if cubes and not is_ambiguous else None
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
    stem = re.escape(header.stem)
    if cubes := _find_files(header.parent, rf"{stem}(?:{suffixes})"):
        return cubes
    # A cube may have any suffix, such as .rfl or .hyspex.
    namesakes = _find_files(header.parent, rf"{stem}\.\w+")
    return [path for path in namesakes if not OTHER_SUFFIX.fullmatch(path.suffix)]


def find_gdal_file(path: Path, suffix: str) -> Path | None:
    """Return the file that GDAL keeps beside an image, with a suffix from `GDAL_SUFFIXES`."""
    candidates = (path.with_name(path.name + each) for each in (suffix, suffix.upper()))
    return next(filter(os.path.isfile, candidates), None)


def _is_envi_header(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return bool(re.match(rb"(\xef\xbb\xbf)?\s*ENVI[ \t]*[\r\n]", file.read(32)))
    except OSError:
        return False


def find_sidecar_files(path: Path) -> list[Path]:
    """Return the other files that are read together with this one."""
    related = list(find_envi_pair(path) or ())
    if path.name:
        related += [find_gdal_file(path, suffix) for suffix in GDAL_SUFFIXES]
    for files in find_label_files(path):
        related += files
    return [other for other in related if other and other != path]
