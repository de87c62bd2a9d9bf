"""Writing a PNG with the chunks that say how it is shown."""

import struct
import zlib
from collections.abc import Mapping, Sequence

import imagecodecs

from palmrun.core.arrays import Array

MARK_END, HEADER_END = 8, 33
DISPLAY_CHUNKS = (b"pHYs", b"gAMA", b"cHRM", b"sRGB", b"cICP", b"mDCV", b"cLLI")
INCH = 0.0254


def encode(pixels: Array, profile: bytes | None, chunks: Mapping[bytes, bytes]) -> bytes:
    """Return a PNG. Without its profile, a wide-gamut photo would change colour."""
    png = bytes(imagecodecs.png_encode(pixels))
    if profile:  # PNG allows a profile or the sRGB chunk, but not both
        chunks = {name: data for name, data in chunks.items() if name != b"sRGB"}
        chunks[b"iCCP"] = b"ICC profile\0\0" + zlib.compress(profile)
    framed = (
        struct.pack(">I", len(data)) + name + data + struct.pack(">I", zlib.crc32(name + data))
        for name, data in chunks.items()
    )
    return b"".join([png[:HEADER_END], *framed, memoryview(png)[HEADER_END:]])


def display_chunks(png: bytes) -> dict[bytes, bytes]:
    """Return a file's chunks of pixel size and colour space, which all come before its pixels."""
    chunks, place = {}, MARK_END
    while (name := png[place + 4 : place + 8]) not in (b"IDAT", b""):
        end = place + 8 + int.from_bytes(png[place : place + 4])
        if name in DISPLAY_CHUNKS:
            chunks[name] = png[place + 8 : end]
        place = end + 4
    return chunks


def pixel_size(dpi: Sequence[float]) -> dict[bytes, bytes]:
    """Return the chunk for so many pixels per inch across and down, if PNG can hold them."""
    per_metre = [float(each) / INCH for each in dpi]
    if not all(1 <= each < 2**31 for each in per_metre):
        return {}
    return {b"pHYs": struct.pack(">IIB", *map(round, per_metre), 1)}


def turned(chunks: dict[bytes, bytes]) -> dict[bytes, bytes]:
    """Return the chunks of the picture whose rows and columns have been swapped."""
    size = chunks.get(b"pHYs")
    return chunks | {b"pHYs": size[4:8] + size[:4] + size[8:]} if size else chunks
