"""The entries of references.bib, and the credit for each named data set."""

import functools
import importlib.resources
import re
from collections.abc import Mapping
from dataclasses import dataclass

from palmrun.data.datasets import catalog

PLAIN = {"$O(1/k^2)$": "O(1/k²)", r"$\ell_1$": "ℓ₁", "--": "–", "{": "", "}": ""}
"""All the TeX that the file uses."""

VENUES = "journal", "booktitle", "series", "institution", "howpublished"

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
        get = self.fields.get
        *others, last = get("author", "").split(" and ")
        venue = next((self.fields[name] for name in VENUES if name in self.fields), "")
        venue += " {volume}" * ("volume" in self.fields)
        if "number" in self.fields:
            venue += "({number})" if "volume" in self.fields else ", report {number}"
        place = venue.format_map(self.fields), get("pages"), get("publisher"), get("year")
        parts = (
            f"{', '.join(others)} and {last}" if others else last,
            get("title"),
            ", ".join(filter(None, place)),
        )
        return " ".join(each if each.endswith("?") else f"{each}." for each in parts if each)


@functools.cache
def works() -> dict[str, Work]:
    """Return every entry by its key, in the file's order."""
    text = (importlib.resources.files("palmrun.report") / "references.bib").read_text("utf-8")
    found = {}
    for entry, key in re.findall(r"^(@\w+\{(\w+),$.*?^\})$", text, re.MULTILINE | re.DOTALL):
        fields = re.findall(r"^ +(\w+) = \{(.*)\},$", entry, re.MULTILINE)
        bibtex = re.sub(r" +(keywords|annote) = .*\n", "", entry)
        found[key] = Work({name: _plain(value) for name, value in fields}, bibtex)
    return found


def credits() -> dict[str, str]:
    """Return whose work each named data set is, and its terms where they are known."""
    listed = {
        each.name: f"{each.credit[0].upper()}{each.credit[1:]}. Terms: {each.terms}."
        for each in catalog.sources().values()
        if each.name
    }
    return dict(sorted((listed | UNLISTED_CREDITS).items()))


def _plain(value: str) -> str:
    for tex, text in PLAIN.items():
        value = value.replace(tex, text)
    return value
