"""Makes users' text safe to draw: it is not parsed as mathtext, and has no missing glyphs."""

import functools

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text


def escape_mathtext(text: object) -> str:
    """Escape dollar signs, so that Matplotlib does not parse the text as mathtext."""
    return str(text).replace("$", r"\$")


def fix_missing_glyphs(figure: Figure, replacements: dict[str, str]) -> None:
    """Give each text a font that has its characters, or else replace the text by a number.

    `replacements` maps each replaced text to its number, and is shared by a report's figures.
    """
    for text in figure.findobj(Text):
        content = text.get_text()
        if content.isascii():
            continue
        available = _font_characters(font_manager.findfont(text.get_fontproperties()))
        needed = frozenset(ord(character) for character in content if not character.isspace())
        missing = needed - available
        if not missing:
            continue
        if family := _find_family(missing):
            text.set_fontfamily([*text.get_fontfamily(), family])
        else:
            name = " ".join(content.replace(r"\$", "$").split())
            text.set_text(replacements.setdefault(name, f"[{len(replacements) + 1}]"))


@functools.cache
def _font_characters(file: str) -> frozenset[int]:
    try:
        return frozenset(font_manager.get_font(file).get_charmap())
    except (OSError, RuntimeError):  # a font that FreeType cannot scale, such as one of emoji
        return frozenset()


@functools.cache
def _find_family(characters: frozenset[int]) -> str | None:
    """Return an installed font family that has all of these characters."""
    families = {font.name for font in font_manager.fontManager.ttflist}
    for family in sorted(families, key=lambda name: (name != "DejaVu Sans", name)):
        if family.startswith("Last Resort"):  # its glyphs are only placeholder boxes
            continue
        file = font_manager.findfont(font_manager.FontProperties(family=[family]))
        if characters <= _font_characters(file):
            return family
    return None
