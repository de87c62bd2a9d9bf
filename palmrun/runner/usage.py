"""The help: one screen, and a page for each name. Keys and their meanings come from `conf/`."""

import difflib
import importlib.resources
import shutil
import textwrap
from collections.abc import Iterator, Mapping, Sequence

from palmrun import defaults
from palmrun.errors import InputError
from palmrun.tasks.registry import PROBLEMS, algorithms_of

SCREEN = """\
palmrun runs block-coordinate methods for nonconvex optimisation. It reruns five
papers, and works on your own photo or matrix. Each run is saved under outputs/.

  palmrun problem=denoise algo=alg2                  a built-in image, scored
  palmrun problem=denoise dataset.path=photo.png     clean your photo
  palmrun problem=rstls dataset.path=blurred.png problem.psf=estimate  deblur it
  palmrun problem=nmf dataset.path=counts.csv problem.rank=10     factor a table
  palmrun -m problem=nmf algo=palm,apg seed=0,1,2    compare methods in a report
  palmrun data                                       download the papers' data
  palmrun experiment=bao_table2                      rerun one table or figure
  palmrun paper [--quick]                            rerun them all
  palmrun report DIR... [--output DIR]               rebuild or merge reports
  palmrun archive DIR                                pack results to be repeated

{problems}

More help:
  palmrun help NAME        a problem, algorithm, data set, experiment or key
  palmrun help problems    or algorithms, datasets, experiments: what there is
  palmrun help keys        the keys that every run has
  palmrun help flags       -m, --cfg, --config-dir and the others"""

FLAGS = {
    "-m, --multirun": "run every combination of the comma-separated values",
    "--cfg job": "print every key with its value, and run nothing",
    "--config-dir DIR": "also look for configs in DIR, such as your own method's",
    "--version": "print the version",
    "--hydra-help": "list Hydra's other flags",
}
FOLDERS = {
    "hydra.run.dir": "where a run is saved; by default a new folder under outputs/",
    "hydra.sweep.dir": "the same for a sweep, which does only its unfinished jobs when run again",
}
LISTS = {
    "problems": "problem",
    "algorithms": "algo",
    "datasets": "dataset",
    "experiments": "experiment",
}
EXAMPLES = {  # beside the problem's own test case
    "denoise": ["dataset.path=photo.png problem.strength=0.7", "algo=ksvd problem.sigma=15"],
    "rstls": [
        "dataset.path=blurred.png problem.psf=estimate",
        "dataset.path=blurred.png problem.psf=kernel.csv",
    ],
    "nmf": ["dataset.path=counts.csv problem.loss=kl problem.rank=auto"],
    "sparse_nmf": ["dataset.path=counts.csv problem.rank=3 problem.density_x=0.5"],
    "ntf": ["dataset.path=cube.npy problem.rank=8"],
    "completion": ["dataset.path=counts.csv problem.rank=2 problem.holdout=0.1"],
    "dictionary": ["dataset.path=counts.csv problem.atoms=6 problem.sparsity=2"],
}
WIDEST, NAME_WIDTH = 120, 30


def options(group: str) -> dict[str, str]:
    """Return the options of a config group, each with the comment that opens its file."""
    files = (importlib.resources.files("palmrun.conf") / group).iterdir()
    names = sorted(file.name.removesuffix(".yaml") for file in files if file.name.endswith(".yaml"))
    return {name: defaults.summary(f"{group}/{name}") for name in names}


def usage(arguments: Sequence[str]) -> str:
    """Return the help on what the arguments name, as `nmf` or as `problem=nmf`, or else the first
    screen. A problem and an algorithm together give the values that this pair runs with."""
    words = [each.partition("=") for each in arguments if not each.startswith("-")]
    chosen = [value.split(",")[0] for key, _, value in words if key in LISTS.values()]
    topics = [word for word, equals, _ in words if not equals and "/" not in word] + chosen
    if not topics:
        return SCREEN.format(problems=textwrap.fill(f"Problems: {', '.join(PROBLEMS)}", 80))
    problem = next((each for each in topics if each in PROBLEMS), None)
    return "\n\n".join(part for topic in topics for part in _page(topic, problem))


def _page(topic: str, problem: str | None) -> Iterator[str]:
    if topic in PROBLEMS:
        yield from _problem(topic)
    elif topic in options("algo"):
        yield from _algorithm(topic, problem)
    elif topic in options("experiment"):
        yield from _experiment(topic)
    elif topic in options("dataset"):
        yield _line(f"dataset={topic}: {options('dataset')[topic]}")
        yield from _keys(defaults.described(f"dataset/{topic}"))
    elif topic in LISTS:
        yield _table(options(LISTS[topic]))
        yield f"Choose one with {LISTS[topic]}=NAME. `palmrun help NAME` says more."
    elif topic == "keys":
        yield from _keys(defaults.described("config"), FOLDERS)
    elif topic == "flags":
        yield _table(FLAGS)
    else:
        yield _key(topic, problem)


def _problem(name: str) -> Iterator[str]:
    first, *others = algorithms_of(name)
    dataset = defaults.read(f"problem/{name}")["defaults"][1]["/dataset"]
    yield _line(f"problem={name}: {options('problem')[name]}")
    yield _line(f"Algorithms: {first} (the default), {', '.join(others)}. Data set: {dataset}.")
    common = defaults.described("config")
    keys = {
        key.replace("generated.", "dataset."): own
        for key, own in defaults.described(f"problem/{name}").items()
    }
    yield from _keys(
        {k: v._replace(meaning=v.meaning or common[k].meaning) for k, v in keys.items()}
    )
    yield _examples(*(f"problem={name} {each}" for each in ["", *EXAMPLES.get(name, [])]))
    yield f"See also `palmrun help {name} {first}` and `palmrun help keys`."


def _algorithm(name: str, problem: str | None) -> Iterator[str]:
    problems = [each for each in PROBLEMS if name in algorithms_of(each)]
    if problem and problem not in problems:
        raise InputError(f"algo={name} runs on {', '.join(problems)}, and not on {problem}.")
    yield _line(f"algo={name}: {options('algo')[name]}")
    yield _line(f"It runs on {', '.join(problems)}.")
    tuned = defaults.described(f"tuned/{problem}_{name}")
    yield from _keys(defaults.described(f"algo/{name}") | tuned)
    if not problem and (others := [p for p in problems if defaults.read(f"tuned/{p}_{name}")]):
        yield _line(f"It has other defaults on {', '.join(others)}: `palmrun help PROBLEM {name}`.")
    yield _examples(
        f"problem={problem or ('nmf' if 'nmf' in problems else problems[0])} algo={name}"
    )


def _experiment(name: str) -> Iterator[str]:
    yield _line(f"experiment={name}: {options('experiment')[name]}")
    grids = defaults.read(f"experiment/{name}")["experiment"]["grids"]
    yield "\n".join(["It runs these sweeps:", *(_line(grid, "  - ", "    ") for grid in grids)])
    keys = defaults.described("mode/experiment")
    yield from _keys(
        {k: keys[k] for k in map("experiment.{}".format, ("quick", "first_seed", "add"))}
    )
    yield _examples(f"experiment={name}", f"experiment={name} experiment.quick=true")
    yield f"The report is outputs/{name}/report.html."


def _key(key: str, problem: str | None) -> str:
    """Give a key's default and meaning in each file that has it."""
    files = ["config", "mode/experiment", *(f"algo/{name}" for name in options("algo"))]
    files += [f"problem/{name}" for name in ([problem] if problem else PROBLEMS)]
    found = {file.rpartition("/")[2]: defaults.described(file) for file in files}
    rows = {
        f"{'' if name == 'config' else f'{name}: '}{key}={keys[key].default}": keys[key].meaning
        for name, keys in found.items()
        if key in keys
    }
    if not rows and key not in FOLDERS:
        names = [name for group in LISTS.values() for name in options(group)]
        topics = [*names, *LISTS, "keys", "flags", *(k for keys in found.values() for k in keys)]
        nearest = difflib.get_close_matches(key, topics, n=1)
        hint = f"Did you mean '{nearest[0]}'?" if nearest else "`palmrun --help` lists the topics."
        raise InputError(f"There is no help on '{key}'. {hint}")
    return _table(rows or {key: FOLDERS[key]})


def _keys(keys: Mapping[str, defaults.Key], more: Mapping[str, str] = {}) -> Iterator[str]:
    if keys:
        rows = {f"{key}={own.default}": own.meaning for key, own in keys.items()}
        yield "Keys, with their defaults:\n" + _table(rows | dict(more))


def _examples(*lines: str) -> str:
    return "\n".join(["Examples:", *(f"  palmrun {line.strip()}" for line in lines)])


def _table(rows: Mapping[str, str]) -> str:
    width = max((len(name) for name in rows if len(name) <= NAME_WIDTH), default=0) + 4
    return "\n".join(
        _line(text, f"  {name}  ".ljust(width), " " * width) or f"  {name}"
        for name, text in rows.items()
    )


def _line(text: str, first: str = "", later: str = "") -> str:
    width = min(max(shutil.get_terminal_size().columns, 60), WIDEST)
    return textwrap.fill(
        text,
        width,
        initial_indent=first,
        subsequent_indent=later,
        break_long_words=False,
        break_on_hyphens=False,
    )
