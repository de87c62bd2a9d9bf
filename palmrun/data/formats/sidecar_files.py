"""The files that belong together: a matrix and its lists of names, or a cube and its header.

This imports no NumPy, since a sweep hashes these files before any job starts.
"""

import re
from pathlib import Path

TEXT = r"\.(?:tsv|csv|txt)(?:\.gz)?"
MATRIX = re.compile(rf"(.*?)(?:matrix|data|counts)(?:\.mtx(?:\.gz)?|{TEXT})", re.IGNORECASE)
NAMES = "features|genes|rows|terms", "barcodes|cells|samples|columns|cols"
CUBE_SUFFIXES = ("", ".img", ".dat", ".raw", ".bsq", ".bil", ".bip", ".bin", ".sli")


def _beside(path: Path, pattern: str) -> list[Path]:
    try:
        found = (each for each in path.parent.iterdir() if re.fullmatch(pattern, each.name, re.I))
        return sorted(each for each in found if each.is_file())
    except OSError:
        return []


def name_files(path: Path) -> list[list[Path]]:
    """Return the lists of row names and of column names beside a file such as matrix.mtx.gz."""
    if not (named := MATRIX.fullmatch(path.name)):
        return [[], []]
    return [_beside(path, rf"{re.escape(named[1])}(?:{words}){TEXT}") for words in NAMES]


def matrix_in(folder: Path) -> Path | None:
    """Return a folder's only matrix that has names beside it, as Cell Ranger leaves it."""
    found = [each for each in _beside(folder / "_", MATRIX.pattern) if any(name_files(each))]
    found = found or [each for each in _beside(folder / "_", r".*\.hdr") if envi_pair(each)]
    return found[0] if len(found) == 1 else None


def envi_pair(path: Path) -> tuple[Path, Path | None] | None:
    """Return the header and the cube, if this is either. A header may lack its cube."""
    stems = "|".join(map(re.escape, (path.name, path.stem)))
    for header in [path] if _is_envi(path) else _beside(path, rf"(?:{stems})\.hdr"):
        endings = "|".join(map(re.escape, CUBE_SUFFIXES))
        cubes = _beside(header, rf"{re.escape(header.stem)}(?:{endings})")
        if header == path:
            return header, next(iter(cubes), None)
        if path in cubes and _is_envi(header):
            return header, path
    return None


def _is_envi(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return bool(re.match(rb"(\xef\xbb\xbf)?\s*ENVI[ \t]*[\r\n]", file.read(32)))
    except OSError:
        return False


def companions(path: Path) -> list[Path]:
    """Return the other files that are read with this one."""
    others = [*(envi_pair(path) or ()), *(each for files in name_files(path) for each in files)]
    return [each for each in others if each and each != path]
