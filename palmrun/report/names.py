"""The sources' own names for methods and data sets, for figures and pages. Files keep the keys."""

import pandas as pd

from palmrun.tasks.registry import ALGORITHMS

TITLES = {name: each.title for name, each in ALGORITHMS.items() if each.title}
TITLES |= {name: name.title() for name in ("boat", "fingerprint", "hill", "lena", "man", "peppers")}
TITLES |= {"yaleb_random": "YaleB", "ar": "AR", "caltech101": "Caltech-101", "scene15": "Scene-15"}
TITLES |= {"swimmer": "Swimmer", "jasper": "Jasper Ridge", "cbcl": "CBCL", "usgs13": "USGS"}
TITLES |= {"lfw": "LFW"}
WORDS = {"algo": "method", "psnr": "PSNR", "sigma": "σ", "psf": "PSF", "init": "start"}
WORDS |= {"alpha": "α", "beta": "β", "mu": "μ", "tau": "τ"}


def title_of(name: object) -> str:
    """Return a method's or a data set's name as it is printed. Any other text stays as it is."""
    return TITLES.get(str(name), str(name))


def named(table: pd.DataFrame) -> pd.DataFrame:
    """Return a table with those names in its cells, and words for its headings."""
    titled = {k: table[k].map(title_of) for k in {*table} & {"algo", "image", "data"}}
    return table.assign(**titled).rename(
        columns=lambda key: " ".join(
            WORDS.get(word, word) for word in key.replace("_", " ").split()
        )
    )
