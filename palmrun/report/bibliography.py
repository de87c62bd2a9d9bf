"""The entries of references.bib, and the credit for each named data set."""

import functools
import importlib.resources
import re
from collections.abc import Mapping
from dataclasses import dataclass

from palmrun.data.datasets import catalog

TEX_TO_TEXT = {
    "$O(1/k^2)$": "O(1/k²)",
    r"$\beta$": "β",
    r"$\ell_1$": "ℓ₁",
    "--": "–",
    "{": "",
    "}": "",
}
"""All the TeX that the file uses."""

VENUE_FIELDS = "journal", "booktitle", "series", "institution", "howpublished"

UNLISTED_CREDITS = {
    "astronaut": "NASA's portrait of Eileen Collins, through scikit-image. Terms: public domain.",
    "brick": "CC0Textures, through scikit-image. Terms: CC0.",
    "camera": "Lav Varshney, through scikit-image. Terms: CC0.",
    "coins": "The Brooklyn Museum, through scikit-image. Terms: no known copyright restrictions.",
    "lfw": "A subset of Labeled Faces in the Wild, through scikit-image. Terms: not stated.",
    "ar": "Martinez and Benavente; features by Jiang, Lin and Davis.",
    "caltech101": "Fei-Fei, Fergus and Perona; features by Jiang, Lin and Davis.",
    "scene15": "Lazebnik, Schmid and Ponce; features by Jiang, Lin and Davis.",
    "stick_figures": "Drawn by palmrun, in the manner of Donoho and Stodden's swimmer.",
    "synthetic": "Drawn by palmrun, as in the slides after Xu and Yin.",
}
"""For the data sets that sources.csv does not list, since none of them is downloaded."""


@dataclass(frozen=True)
class Work:
    """One entry, with its fields as plain text."""

    fields: Mapping[str, str]
    bibtex: str

    def __str__(self) -> str:
        """Return the citation: the authors, the title, and where and when it appeared."""
        parts = [self._format_authors(), self.fields.get("title"), self._format_publication()]
        return " ".join(part if part.endswith("?") else f"{part}." for part in parts if part)

    def _format_authors(self) -> str:
        *others, last = self.fields.get("author", "").split(" and ")
        return f"{', '.join(others)} and {last}" if others else last

    def _format_publication(self) -> str:
        fields = self.fields
        venue = next((fields[name] for name in VENUE_FIELDS if name in fields), "")
        if "volume" in fields:
            venue += f" {fields['volume']}"
            if "number" in fields:
                venue += f"({fields['number']})"
        elif "number" in fields:
            venue += f", report {fields['number']}"
        parts = [venue, fields.get("pages"), fields.get("publisher"), fields.get("year")]
        return ", ".join(part for part in parts if part)


@functools.cache
def load_works() -> dict[str, Work]:
    """Return every entry by its key, in the file's order."""
    text = (importlib.resources.files("palmrun.report") / "references.bib").read_text("utf-8")
    entries = {}
    for entry, key in re.findall(r"^(@\w+\{(\w+),$.*?^\})$", text, re.MULTILINE | re.DOTALL):
        fields = re.findall(r"^ +(\w+) = \{(.*)\},$", entry, re.MULTILINE)
        bibtex = re.sub(r" +(keywords|annote) = .*\n", "", entry)
        entries[key] = Work({name: _tex_to_text(value) for name, value in fields}, bibtex)
    return entries


def load_credits() -> dict[str, str]:
    """Return the credit for each named data set, with its terms of use where they are known."""
    listed = {
        source.name: f"{source.credit[0].upper()}{source.credit[1:]}. Terms: {source.terms}."
        for source in catalog.sources().values()
        if source.name
    }
    return dict(sorted((listed | UNLISTED_CREDITS).items()))


def _tex_to_text(value: str) -> str:
    for tex, text in TEX_TO_TEXT.items():
        value = value.replace(tex, text)
    return value
