"""Writing a PNG with its colour profile, pixel size and colour space."""

import struct
import zlib
from collections.abc import Mapping, Sequence

import imagecodecs

from palmrun.core.arrays import Array

SIGNATURE_END = 8
HEADER_END = 33
DISPLAY_CHUNKS = (b"pHYs", b"gAMA", b"cHRM", b"sRGB", b"cICP", b"mDCV", b"cLLI")
METRES_PER_INCH = 0.0254


def encode_png(pixels: Array, profile: bytes | None, chunks: Mapping[bytes, bytes]) -> bytes:
    """Return a PNG. Without its profile, a wide-gamut photo would change colour."""
    png = bytes(imagecodecs.png_encode(pixels))
    if profile:  # PNG allows a profile or the sRGB chunk, but not both
        chunks = {name: data for name, data in chunks.items() if name != b"sRGB"}
        chunks[b"iCCP"] = b"ICC profile\0\0" + zlib.compress(profile)
    encoded_chunks = (
        struct.pack(">I", len(data)) + name + data + struct.pack(">I", zlib.crc32(name + data))
        for name, data in chunks.items()
    )
    return b"".join([png[:HEADER_END], *encoded_chunks, memoryview(png)[HEADER_END:]])


def read_display_chunks(png: bytes) -> dict[bytes, bytes]:
    """Return a file's chunks of pixel size and colour space, which all come before its pixels."""
    chunks = {}
    offset = SIGNATURE_END
    while (name := png[offset + 4 : offset + 8]) not in (b"IDAT", b""):
        end = offset + 8 + int.from_bytes(png[offset : offset + 4])
        if name in DISPLAY_CHUNKS:
            chunks[name] = png[offset + 8 : end]
        offset = end + 4
    return chunks


def make_pixel_size_chunk(dpi: Sequence[float]) -> dict[bytes, bytes]:
    """Return the chunk for a horizontal and vertical resolution, if PNG can represent it."""
    per_metre = [float(value) / METRES_PER_INCH for value in dpi]
    if not all(1 <= value < 2**31 for value in per_metre):
        return {}
    return {b"pHYs": struct.pack(">IIB", *map(round, per_metre), 1)}


def transpose_pixel_size(chunks: dict[bytes, bytes]) -> dict[bytes, bytes]:
    """Return the chunks for the image whose rows and columns have been swapped."""
    size = chunks.get(b"pHYs")
    if not size:
        return chunks
    return chunks | {b"pHYs": size[4:8] + size[:4] + size[8:]}
