"""Parsing whole numbers, of which tables of counts are made, eight digits at a time."""

import numpy as np

from palmrun.core.arrays import Array

MOST_DIGITS = 8  # they fill one 64-bit word
MASKS = np.array([0x0F0F0F0F0F0F0F0F >> 8 * k << 8 * k for k in range(8, -1, -1)], np.uint64)
"""By a cell's length: the bits of its digits, in the word that ends where it does."""


def parse_counts(cells: bytes, separator: bytes) -> Array | None:
    """Return the numbers between the separators, or None unless each is one to eight digits."""
    text = np.frombuffer(b"0" * MOST_DIGITS + cells + separator, np.uint8)
    ends = np.flatnonzero(text - np.uint8(ord("0")) > 9)
    lengths = np.diff(ends, prepend=MOST_DIGITS - 1) - 1
    if (
        not 0 < lengths.min() <= lengths.max() <= MOST_DIGITS
        or (text[ends] != ord(separator)).any()
    ):
        return None
    ends -= MOST_DIGITS
    words = np.ndarray(len(text) - MOST_DIGITS + 1, "<u8", text, strides=(1,))[ends]
    words &= MASKS[lengths]
    # Each step joins neighbours: digits into pairs, those into fours, and those into the number.
    for digits, kept in (1, 0x00FF00FF00FF00FF), (2, 0x0000FFFF0000FFFF), (4, 0xFFFFFFFF):
        words *= np.uint64((10**digits << 8 * digits) + 1)
        words >>= np.uint64(8 * digits)
        words &= np.uint64(kept)
    return words
