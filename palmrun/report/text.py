"""Users' text in figures: never read as maths, and never drawn as empty boxes."""

import functools

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text


def plain(text: object) -> str:
    """Keep Matplotlib from reading a user's text as maths."""
    return str(text).replace("$", r"\$")


def make_legible(figure: Figure, replaced: dict[str, str]) -> None:
    """Give each text a font that has its characters, or else replace the text by a number.

    `replaced` collects the numbers by the text that they stand for, over a report's figures.
    """
    for text in figure.findobj(Text):
        content = text.get_text()
        if content.isascii():
            continue
        own = _characters(font_manager.findfont(text.get_fontproperties()))
        missing = frozenset(ord(each) for each in content if not each.isspace()) - own
        if not missing:
            continue
        if family := _family_with(missing):
            text.set_fontfamily([*text.get_fontfamily(), family])
        else:
            name = " ".join(content.replace(r"\$", "$").split())
            text.set_text(replaced.setdefault(name, f"[{len(replaced) + 1}]"))


@functools.cache
def _characters(file: str) -> frozenset[int]:
    try:
        return frozenset(font_manager.get_font(file).get_charmap())
    except (OSError, RuntimeError):  # a font that FreeType cannot scale, such as one of emoji
        return frozenset()


@functools.cache
def _family_with(characters: frozenset[int]) -> str | None:
    """Return an installed font family that has all of these characters."""
    families = {font.name for font in font_manager.fontManager.ttflist}
    for family in sorted(families, key=lambda name: (name != "DejaVu Sans", name)):
        if family.startswith("Last Resort"):  # its glyphs are the boxes
            continue
        file = font_manager.findfont(font_manager.FontProperties(family=[family]))
        if characters <= _characters(file):
            return family
    return None
