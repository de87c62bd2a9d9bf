"""Fast parsing of non-negative integers, eight digits at a time, for tables of counts."""

import numpy as np

from palmrun.core.arrays import Array

MAX_DIGITS = 8  # they fill one 64-bit word
DIGIT_MASKS = np.array([0x0F0F0F0F0F0F0F0F >> 8 * k << 8 * k for k in range(8, -1, -1)], np.uint64)
"""Indexed by a cell's length: the bits of its digits in the word that ends at its last digit."""


def parse_counts(cells: bytes, separator: bytes) -> Array | None:
    """Return the numbers between the separators, or None unless each is one to eight digits."""
    text = np.frombuffer(b"0" * MAX_DIGITS + cells + separator, np.uint8)
    ends = np.flatnonzero(text - np.uint8(ord("0")) > 9)
    lengths = np.diff(ends, prepend=MAX_DIGITS - 1) - 1
    if not 0 < lengths.min() <= lengths.max() <= MAX_DIGITS:
        return None
    if (text[ends] != ord(separator)).any():
        return None
    ends -= MAX_DIGITS
    words = np.ndarray(len(text) - MAX_DIGITS + 1, "<u8", text, strides=(1,))[ends]
    words &= DIGIT_MASKS[lengths]
    # Each step combines neighbours: digits into pairs, those into fours, and those into the number.
    for digits, mask in (1, 0x00FF00FF00FF00FF), (2, 0x0000FFFF0000FFFF), (4, 0xFFFFFFFF):
        words *= np.uint64((10**digits << 8 * digits) + 1)
        words >>= np.uint64(8 * digits)
        words &= np.uint64(mask)
    return words
