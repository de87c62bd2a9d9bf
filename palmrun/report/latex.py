"""Escapes arbitrary text as LaTeX that pdflatex compiles without any package."""

import re
import unicodedata

TEXT_ESCAPES = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    # Unbraced, these would be read as arguments of the \\ that ends the previous row.
    **{character: f"{{{character}}}" for character in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\`{}",  # after ! or ? it would make a ligature
    "–": "--",
    "—": "---",
    "‘": "{`}",
    "’": "'",
    "“": "``",
    "”": "''",
    "…": r"\ldots{}",
    "ß": r"\ss{}",
    "ø": r"\o{}",
    "Ø": r"\O{}",
    "æ": r"\ae{}",
    "Æ": r"\AE{}",
    "œ": r"\oe{}",
    "Œ": r"\OE{}",
    "ł": r"\l{}",
    "Ł": r"\L{}",
    "ı": r"\i{}",
}
MATHS_SYMBOLS = {
    "×": r"\times",
    "·": r"\cdot",
    "±": r"\pm",
    "−": "-",
    "≤": r"\leq",
    "≥": r"\geq",
    "≠": r"\neq",
    "≈": r"\approx",
    "∞": r"\infty",
    "→": r"\rightarrow",
    "←": r"\leftarrow",
    "∇": r"\nabla",
    "∂": r"\partial",
    "√": r"\surd",
    "‖": r"\|",
    "∈": r"\in",
    "ℓ": r"\ell",
    "°": r"^\circ",
    "½": r"\frac{1}{2}",
    "µ": r"\mu",
    "ς": r"\varsigma",
    "ϵ": r"\epsilon",
}
GREEK_LOWER_CASE = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi o pi rho sigma "
    "tau upsilon phi chi psi omega"
)
GREEK_UPPER_CASE = (
    "A B Gamma Delta E Z H Theta I K Lambda M N Xi O Pi P Sigma T Upsilon Phi X Psi Omega"
)
MATHS_SYMBOLS |= {
    letter: name if len(name) == 1 else f"\\{name}"
    for letters, names in (
        ("αβγδεζηθικλμνξοπρστυφχψω", GREEK_LOWER_CASE),
        ("ΑΒΓΔΕΖΗΘΙΚΛΜΝΞΟΠΡΣΤΥΦΧΨΩ", GREEK_UPPER_CASE),
    )
    for letter, name in zip(letters, names.split(), strict=True)
}
ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327",
        "`'^~=u.\"rHvc",
        strict=True,
    )
)


def escape_text(text: str) -> str:
    """Return LaTeX for `text`. A character that the standard fonts lack becomes its code point."""
    return "".join(map(_escape_character, unicodedata.normalize("NFC", text)))


def _escape_character(character: str) -> str:
    if character in TEXT_ESCAPES:
        return TEXT_ESCAPES[character]
    if character in MATHS_SYMBOLS:
        return f"${MATHS_SYMBOLS[character]}$"
    if character.isascii() and character.isprintable():
        return character
    base, *accents = list(unicodedata.normalize("NFD", character))
    if re.fullmatch("[A-Za-z]", base) and len(accents) == 1 and accents[0] in ACCENTS:
        return f"\\{ACCENTS[accents[0]]}{{{base}}}"
    tag, _, code = unicodedata.decomposition(character).partition(" ")
    is_digit_or_letter = re.fullmatch("00(3[0-9]|6[1-9A-F]|7[0-9A])", code)
    if tag in ("<sub>", "<super>") and is_digit_or_letter:
        operator = "_" if tag == "<sub>" else "^"
        return f"${operator}{chr(int(code, 16))}$"
    return f"{{[}}U+{ord(character):04X}{{]}}"
