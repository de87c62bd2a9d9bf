"""Write the manual's pages that are made from the package: keys.md and references.md."""

import itertools
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from palmrun import defaults
from palmrun.report import bibliography
from palmrun.runner.usage import list_options
from palmrun.tasks.registry import ALGORITHMS, PROBLEMS, Need

DOCS = Path(__file__).parents[1]


def escape_markdown(text: str) -> str:
    """Escape the characters that Markdown would interpret."""
    return re.sub(r"[\\|*$<\[`]", r"\\\g<0>", text)


def format_names(names: Iterable[str]) -> str:
    return ", ".join(f"`{name}`" for name in names)


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def key_rows(keys: Mapping[str, defaults.Key]) -> Iterator[list[str]]:
    for name, key in keys.items():
        yield [f"`{name}`", f"`{key.default}`", escape_markdown(key.meaning)]


def key_table(keys: Mapping[str, defaults.Key]) -> str:
    return table(["Key", "Default", "Meaning"], key_rows(keys)) if keys else "It has no keys."


def problem_section(name: str) -> Iterator[str]:
    algo, dataset = defaults.read(f"problem/{name}")["defaults"][:2]
    yield f"### `problem={name}`"
    yield (
        f"{escape_markdown(defaults.read_summary(f'problem/{name}'))}. "
        f"By default it runs `{algo['/algo']}` on the data set `{dataset['/dataset']}`."
    )
    keys = defaults.describe_keys(f"problem/{name}")
    yield key_table({key.replace("generated.", "dataset."): keys[key] for key in keys})
    if "generated" in defaults.read(f"problem/{name}"):
        yield "Those values of `dataset.` keys are for generated data."
    tuned = [
        [f"`{algo}`", *row]
        for algo in ALGORITHMS
        for row in key_rows(defaults.describe_keys(f"tuned/{name}_{algo}"))
    ]
    if tuned:
        yield "On this problem, some algorithms have other defaults or further keys:"
        yield table(["Algorithm", "Key", "Default", "Meaning"], tuned)


def compatibility_rows() -> Iterator[list[str]]:
    for need in Need:
        algos = [name for name, algorithm in ALGORITHMS.items() if algorithm.need == need]
        problems = [name for name, problem in PROBLEMS.items() if need in problem.offers]
        applies_to = "All" if len(problems) == len(PROBLEMS) else format_names(problems)
        yield [format_names(algos) or "Your own", need, applies_to]


def keys_page() -> Iterator[str]:
    yield "<!-- `make docs` writes this page from the comments in conf/. Edit those. -->"
    yield "# Keys"
    yield (
        "This page lists every key with its default. [Config](config.md) says how to give one. "
        "A default of `null` is worked out for each run, as its meaning says."
    )
    yield "## Every run"
    yield key_table(defaults.describe_keys("config"))
    yield "## Which algorithm runs on which problem"
    yield table(["Algorithms", "They need", "Problems"], compatibility_rows())
    yield "## Problems"
    for name in PROBLEMS:
        yield from problem_section(name)
    yield "## Algorithms"
    for name, summary in list_options("algo").items():
        yield f"### `algo={name}`"
        yield f"{escape_markdown(summary)}."
        yield key_table(defaults.describe_keys(f"algo/{name}"))
    for title, group in ("Data sets", "dataset"), ("Experiments", "experiment"):
        yield f"## {title}"
        rows = (
            [f"`{name}`", escape_markdown(summary)] for name, summary in list_options(group).items()
        )
        yield table([f"`{group}=`", "What it is"], rows)
    yield "Every experiment has these keys:"
    yield key_table(defaults.describe_keys("mode/experiment"))


def citation(key: str, work: bibliography.Work) -> str:
    doi = work.fields.get("doi")
    link = f" [doi:{doi}](https://doi.org/{doi})" if doi else ""
    note = escape_markdown(work.fields["annote"])
    return f"- {escape_markdown(str(work))}{link}\\\n  `{key}`: {note}."


def references_page() -> Iterator[str]:
    yield "<!-- `make docs` writes this page from palmrun/report/references.bib. Edit that. -->"
    yield "# References"
    yield (
        "If you publish a result, cite the works behind it. Every `report.html` ends with those "
        "that its jobs used, and `palmrun report DIR` writes one for a single run too. Under each "
        "work below are its key in [`references.bib`](../palmrun/report/references.bib) and what "
        "palmrun takes from it."
    )
    works = bibliography.load_works().items()
    for section, members in itertools.groupby(works, lambda pair: pair[1].fields["keywords"]):
        yield f"## {section}"
        yield "\n".join(itertools.starmap(citation, members))
    yield "## Credit for the data"
    credits = bibliography.load_credits().items()
    yield table(
        ["`dataset=`", "Credit"], ([f"`{name}`", escape_markdown(text)] for name, text in credits)
    )
    yield (
        "palmrun draws `generated` and `tangent` itself. The tutorial on deblurring uses Rachel "
        "Michetti's photo of a coffee cup (CC0), through scikit-image. "
        "[Benchmarks](benchmarks.md) credits the further sets that it reads."
    )


def pages() -> dict[Path, str]:
    """Return each generated page's text."""
    parts = {"keys.md": keys_page(), "references.md": references_page()}
    return {DOCS / name: "\n\n".join(paragraphs) + "\n" for name, paragraphs in parts.items()}


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, "utf-8")
