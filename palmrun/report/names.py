"""Display names of methods and data sets, as the sources print them. Data files keep the keys."""

import pandas as pd

from palmrun.tasks.registry import ALGORITHMS

DISPLAY_NAMES = {
    **{name: algorithm.title for name, algorithm in ALGORITHMS.items() if algorithm.title},
    **{name: name.title() for name in ("boat", "fingerprint", "hill", "lena", "man", "peppers")},
    "yaleb_random": "YaleB",
    "ar": "AR",
    "caltech101": "Caltech-101",
    "scene15": "Scene-15",
    "swimmer": "Swimmer",
    "jasper": "Jasper Ridge",
    "cbcl": "CBCL",
    "usgs13": "USGS",
    "orl": "ORL",
    "lfw": "LFW",
}
HEADING_WORDS = {
    "algo": "method",
    "psnr": "PSNR",
    "psf": "PSF",
    "init": "start",
    "alpha": "α",
    "beta": "β",
    "mu": "μ",
    "sigma": "σ",
    "tau": "τ",
}
NAME_COLUMNS = ("algo", "image", "data")


def display_name(name: object) -> str:
    """Return the display name of a method or a data set. Any other text is returned unchanged."""
    return DISPLAY_NAMES.get(str(name), str(name))


def with_display_names(table: pd.DataFrame) -> pd.DataFrame:
    """Return a copy of the table with display names in its cells and headings."""
    columns = {key: table[key].map(display_name) for key in NAME_COLUMNS if key in table}
    return table.assign(**columns).rename(columns=_format_heading)


def _format_heading(key: str) -> str:
    return " ".join(HEADING_WORDS.get(word, word) for word in key.replace("_", " ").split())
