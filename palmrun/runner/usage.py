"""The text of `palmrun --help`."""

import importlib.resources
import textwrap

from palmrun import defaults
from palmrun.problems.registry import PROBLEMS, algorithms_of, dotted

INTRODUCTION = """\
palmrun runs block-coordinate methods for nonconvex optimisation and saves each run in a folder.

Usage: palmrun [-m] [key=value ...]
       palmrun report DIR       rebuild a folder's summary and report
       palmrun data             download the papers' data sets
       palmrun paper [--quick]  run every experiment, and write one index page

Examples:
  palmrun problem=denoise algo=alg2                  a built-in image, with simulated noise
  palmrun problem=denoise dataset.path=photo.png     your own noisy photo, stack or folder
  palmrun problem=denoise dataset.path=photo.png problem.strength=0.7      the same, more gently
  palmrun problem=denoise dataset.path=clean.png dataset.degrade=true problem.sigma=25
  palmrun problem=nmf dataset.path=counts.csv problem.rank=10
  palmrun problem=sparse_nmf algo=palm problem.density_x=0.25
  palmrun problem=rstls dataset.path=blurred.png problem.psf=kernel.csv
  palmrun -m algo=palm,alg2,ksvd problem.sigma=10,25 seed=0,1,2      a sweep
  palmrun experiment=bao_table2                      one reproduction
  palmrun --config-dir mine experiment=bao_table2 'experiment.add=[mine]'    with your own method
"""

FLAGS = """
Flags:
  -m, --multirun    run every combination of the comma-separated values
  --cfg job         print every key with its value, and run nothing
  --config-dir DIR  also look for configs in DIR
  --version         print the version
  --hydra-help      list Hydra's other flags

Results go to a new folder under outputs/, or to hydra.run.dir (hydra.sweep.dir with -m).
A sweep that is run again into the same folder does only its unfinished jobs."""


def options(group: str) -> dict[str, str]:
    """Return the options of a config group, each with the comment that opens its file."""
    found = {}
    for file in (importlib.resources.files("palmrun.conf") / group).iterdir():
        if file.name.endswith(".yaml"):
            lines = file.read_text(encoding="utf-8").splitlines()
            comment = next((line for line in lines if "@package" not in line), "")
            found[file.name.removesuffix(".yaml")] = comment.removeprefix("# ")
    return dict(sorted(found.items()))


def _wrapped(title: str, names: list[str]) -> str:
    indents = {"initial_indent": f"{'':17}{title:10}", "subsequent_indent": " " * 27}
    return textwrap.fill(", ".join(names), width=100, **indents)  # type: ignore[arg-type]


def usage() -> str:
    """List the problems with their algorithms and keys, then the algorithms and the data sets."""
    lines = [INTRODUCTION, "Problems (problem=), each with its default algorithm first:"]
    for name in PROBLEMS:
        lines += [
            f"  {name:14} {options('problem')[name]}",
            _wrapped("algo=", algorithms_of(name)),
            _wrapped("problem.", [*defaults.read(f"problem/{name}")["problem"]][1:]),
        ]
    for title, group in (
        ("Algorithms", "algo"),
        ("Datasets", "dataset"),
        ("Experiments", "experiment"),
    ):
        lines += ["", f"{title} ({group}=):"]
        lines += [f"  {name:17} {about}" for name, about in options(group).items()]
    every = [key for key in dotted(defaults.of("", "")) if not key.endswith(".name")]
    lines += [
        "",
        "Keys for every problem:",
        textwrap.indent(textwrap.fill(", ".join(every), 98), "  "),
    ]
    return "\n".join([*lines, FLAGS])
