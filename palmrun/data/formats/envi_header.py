"""Parsing an ENVI header, and refusing the fields that would change the values unnoticed."""

import re
from pathlib import Path

FIELD = re.compile(r"^[ \t]*([^;=\n]+?)[ \t]*=\s*?(?:\{(.*?)\}|([^\n]*))", re.M | re.S)
COMMENT = re.compile(r"^[ \t]*;.*\n?", re.M)
REQUIRED_FIELDS = "lines", "samples", "bands", "data type"
UNDERSTOOD_FIELDS = {
    *REQUIRED_FIELDS,
    *("interleave", "byte order", "header offset", "major frame offsets", "file compression"),
    *("data gain values", "data offset values", "reflectance scale factor"),
    *("data reflectance gain values", "data reflectance offset values"),
    *("data ignore value", "bbl", "file type"),
    *("wavelength", "wavelength units", "band names", "spectra names"),
}
# Cameras add many fields of their own, such as "gain" and "fps", that only describe the recording.
# These are the fields of the format, and their likely spellings, that affect the values.
VALUE_CHANGING_FIELD = re.compile(
    r"minor frame offsets|read procedures|complex function|.*compression"
    r"|(data|radiance|reflectance) .*(gain|offset|scale|ignore).*|no ?data( value)?"
)
INDIRECT_FILE_TYPE = re.compile(r"meta file|virtual mosaic|fft result|tiff|hdf|jpeg")


class EnviHeader(dict[str, str]):
    """The fields by lower-case name, without their braces."""

    def split(self, name: str) -> list[str]:
        """Return the items of a list, or none if the field is absent."""
        return [item.strip() for item in self.get(name, "").split(",") if item.strip()]

    def numbers(self, name: str, count: int, default: float) -> list[float]:
        """Return a list of `count` numbers. If the field is absent, they are all `default`."""
        items = self.split(name)
        if items and len(items) != count:
            raise ValueError(f"its field '{name}' has {len(items)} values, but needs {count}.")
        return list(map(float, items)) or [default] * count


def read_envi_header(path: Path) -> EnviHeader:
    """Read a header. Raises ValueError if it lacks a field, or has one that is not supported."""
    text = COMMENT.sub("", path.read_text("utf-8-sig", "replace")).replace("= {", "={")
    header = EnviHeader()
    for match in FIELD.finditer(text):
        name, in_braces, plain = match.groups()
        header[" ".join(name.lower().replace("_", " ").split())] = (
            in_braces or plain or ""
        ).strip()
    for name in REQUIRED_FIELDS:
        if name not in header:
            raise ValueError(f"its header lacks the required field '{name}'.")
    for name in header.keys() - UNDERSTOOD_FIELDS:
        if VALUE_CHANGING_FIELD.fullmatch(name) and not _has_no_effect(name, header.split(name)):
            raise ValueError(
                f"its header has the field '{name}', which changes the values and is not "
                "supported. Convert the cube to a GeoTIFF, or remove the field if it is unused."
            )
    if INDIRECT_FILE_TYPE.search(header.get("file type", "").lower()):
        raise ValueError(
            f"its file type is '{header['file type']}', which is not a plain cube. Give the path "
            "of the data file, from a folder without this header, or save it as ENVI Standard."
        )
    return header


def _has_no_effect(name: str, items: list[str]) -> bool:
    if "ignore" in name or name.startswith("no"):
        return not items
    neutral = r"1(\.0*)?" if "gain" in name or "scale" in name else r"0(\.0*)?|none|raw"
    return all(re.fullmatch(neutral, item.lower()) for item in items)
