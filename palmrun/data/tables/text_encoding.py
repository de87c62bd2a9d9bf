"""Decoding a text file whose encoding may be unknown."""

import codecs
import re

BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark it starts with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
CODE_PAGES = ["cp1251", "cp932", "cp949", "cp950", "gb18030"]
# One letter, or two inside a word as in "größe". 0x81 to 0x83 start Japanese kana instead.
ACCENTS = re.compile(
    rb"(?:(?<![\x80-\xff])[\x80\x84-\xff]|(?<=[a-z])[\xc0-\xff]{2})(?![\x80-\xff])"
)
CYRILLIC_WORD = re.compile(rb"[\xc0-\xff][\xe0-\xff]{3,}")  # lower case after the first letter
HEAD_BYTES = 2000
SAMPLE_BYTES = 1_000_000


def decode_text(content: bytes, encoding: str | None) -> tuple[str, list[str]]:
    """Return the text, and a note if its encoding had to be guessed."""
    head = content[:HEAD_BYTES]
    if not encoding:
        encoding = _detect_utf16_or_utf32(head)
    if encoding:
        return content.decode(encoding), []
    control_characters = re.findall(rb"[\0-\x08\x0e-\x19]", head)
    if 20 * len(control_characters) > len(head) + 20:
        raise ValueError("it is not text, nor in any of the formats that docs/data.md lists.")
    try:
        return content.decode(), []
    except UnicodeDecodeError:
        # A wrong guess affects only the labels, since every code page has ASCII digits.
        encoding = _guess_code_page(content[:SAMPLE_BYTES])
        note = f"guessed the text encoding {encoding} (dataset.encoding)"
        return content.decode(encoding, "replace"), [note]


def _detect_utf16_or_utf32(head: bytes) -> str | None:
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    if 3 * head.count(0) > len(head) and b"\0\0\0" not in head:  # UTF-16 with no mark
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return None


def _guess_code_page(sample: bytes) -> str:
    """Guess the encoding of text that is not valid UTF-8.

    Accented letters occur singly among ASCII letters. Other scripts come in runs of non-ASCII
    bytes, which charset_normalizer identifies.
    """
    non_ascii = re.sub(r"[\0-\x7f]+", "", sample.decode(errors="replace"))
    if 3 * non_ascii.count("\ufffd") < len(non_ascii):
        return "utf-8"  # with a few invalid bytes
    runs = re.findall(rb"[\x80-\xff]+", sample)
    if 2 * len(ACCENTS.findall(sample)) > len(runs):
        return "cp1252"
    if 2 * sum(bool(CYRILLIC_WORD.fullmatch(run)) for run in runs) > len(runs):
        return "cp1251"
    from charset_normalizer import from_bytes

    words = b" ".join(re.findall(rb"[@-~]*[\x80-\xff][@-\xff]*", sample))
    best = from_bytes(words * 8, cp_isolation=CODE_PAGES).best()
    return best.encoding if best else "cp1252"
