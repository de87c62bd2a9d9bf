"""Any text as LaTeX that pdflatex compiles with no package."""

import re
import unicodedata

SPECIAL = {
    **{mark: f"\\{mark}" for mark in "&%$#_{}"},
    **{mark: f"{{{mark}}}" for mark in "[]*"},  # after a line's \\ they would be its arguments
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
    **dict(
        zip(
            "ßøØæÆœŒłŁı",
            (rf"\{n}{{}}" for n in ["ss", "o", "O", "ae", "AE", "oe", "OE", "l", "L", "i"]),
            strict=True,
        )
    ),
}
SYMBOLS = {
    **{"×": r"\times", "·": r"\cdot", "±": r"\pm", "−": "-", "≤": r"\leq", "≥": r"\geq"},
    **{"≠": r"\neq", "≈": r"\approx", "∞": r"\infty", "→": r"\rightarrow", "←": r"\leftarrow"},
    **{"∇": r"\nabla", "∂": r"\partial", "√": r"\surd", "‖": r"\|", "∈": r"\in", "ℓ": r"\ell"},
    **{"°": r"^\circ", "½": r"\frac{1}{2}", "µ": r"\mu", "ς": r"\varsigma", "ϵ": r"\epsilon"},
}
GREEK_SMALL = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi o pi rho sigma "
    "tau upsilon phi chi psi omega"
)
GREEK_CAPITAL = (
    "A B Gamma Delta E Z H Theta I K Lambda M N Xi O Pi P Sigma T Upsilon Phi X Psi Omega"
)
SYMBOLS |= {
    letter: name if len(name) == 1 else f"\\{name}"
    for letters, names in (
        ("αβγδεζηθικλμνξοπρστυφχψω", GREEK_SMALL),
        ("ΑΒΓΔΕΖΗΘΙΚΛΜΝΞΟΠΡΣΤΥΦΧΨΩ", GREEK_CAPITAL),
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


def escaped(text: str) -> str:
    """Return LaTeX for `text`. A character that its standard fonts lack is given by its code."""
    return "".join(map(_character, unicodedata.normalize("NFC", text)))


def _character(mark: str) -> str:
    if mark in SPECIAL:
        return SPECIAL[mark]
    if mark in SYMBOLS:
        return f"${SYMBOLS[mark]}$"
    if mark.isascii() and mark.isprintable():
        return mark
    base, *accents = list(unicodedata.normalize("NFD", mark))
    if re.fullmatch("[A-Za-z]", base) and len(accents) == 1 and accents[0] in ACCENTS:
        return f"\\{ACCENTS[accents[0]]}{{{base}}}"
    kind, _, code = unicodedata.decomposition(mark).partition(" ")
    if kind in ("<sub>", "<super>") and re.fullmatch("00(3[0-9]|6[1-9A-F]|7[0-9A])", code):
        return f"${'_' if kind == '<sub>' else '^'}{chr(int(code, 16))}$"  # a digit or a letter
    return f"{{[}}U+{ord(mark):04X}{{]}}"
