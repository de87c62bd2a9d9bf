"""The help: one screen, and a page for each name. Keys and their meanings come from `conf/`."""

import difflib
import importlib.resources
import shutil
import textwrap
from collections.abc import Iterator, Mapping, Sequence

from palmrun import defaults
from palmrun.errors import InputError
from palmrun.tasks.registry import PROBLEMS, algorithms_of

OVERVIEW = """\
palmrun runs block-coordinate methods for nonconvex optimisation. It reproduces
five papers, and works on your own image or matrix. Runs are saved in outputs/.

  palmrun problem=denoise algo=alg2                  denoise a built-in image
  palmrun problem=denoise dataset.path=photo.png     denoise your photo
  palmrun problem=rstls dataset.path=blurred.png problem.psf=estimate  deblur it
  palmrun problem=nmf dataset.path=counts.csv problem.rank=10  factorise a table
  palmrun -m problem=nmf algo=palm,apg seed=0,1,2    compare methods in a report
  palmrun experiment=suite                           rank them on 10 problems
  palmrun data                                       download the papers' data
  palmrun experiment=bao_table2                      reproduce a table or figure
  palmrun paper [--quick]                            reproduce all of them
  palmrun report DIR... [--output DIR]               rebuild or merge reports
  palmrun archive DIR                                pack results to reproduce

{problems}

More help:
  palmrun help NAME        a problem, algorithm, data set, experiment or key
  palmrun help problems    list them; also algorithms, datasets, experiments
  palmrun help keys        the keys that apply to every run
  palmrun help flags       -m, --cfg, --config-dir and other flags"""

FLAGS = {
    "-m, --multirun": "run every combination of the comma-separated values",
    "--cfg job": "print every key with its value, without running",
    "--config-dir DIR": "also look for configs in DIR, such as your own method's",
    "--version": "print the version",
    "--hydra-help": "list Hydra's other flags",
}
FOLDERS = {
    "hydra.run.dir": "where a run is saved; by default a new folder under outputs/",
    "hydra.sweep.dir": "where a sweep is saved; repeating a sweep runs only its unfinished jobs",
}
LISTS = {
    "problems": "problem",
    "algorithms": "algo",
    "datasets": "dataset",
    "experiments": "experiment",
}
EXAMPLES = {  # shown after the problem's default run
    "denoise": ["dataset.path=photo.png problem.strength=0.7", "algo=ksvd problem.sigma=15"],
    "rstls": [
        "dataset.path=blurred.png problem.psf=estimate",
        "dataset.path=blurred.png problem.psf=kernel.csv",
    ],
    "nmf": ["dataset.path=counts.csv problem.loss=kl problem.rank=auto"],
    "sparse_nmf": ["dataset.path=counts.csv problem.rank=3 problem.density_x=0.5"],
    "ntf": ["dataset.path=cube.npy problem.rank=8"],
    "completion": ["dataset.path=counts.csv problem.rank=2 problem.holdout=0.1"],
    "onmf": ["dataset.path=counts.csv problem.rank=3"],
    "rpca": ["dataset.path=counts.csv problem.rank=2 problem.penalty=mcp"],
    "dictionary": ["dataset.path=counts.csv problem.atoms=6 problem.sparsity=2"],
}
MIN_LINE_WIDTH = 60
MAX_LINE_WIDTH = 120
MAX_NAME_WIDTH = 30  # a longer name does not widen the first column of a table


def list_options(group: str) -> dict[str, str]:
    """Return the options of a config group, each with the comment that opens its file."""
    files = (importlib.resources.files("palmrun.conf") / group).iterdir()
    names = sorted(file.name.removesuffix(".yaml") for file in files if file.name.endswith(".yaml"))
    return {name: defaults.read_summary(f"{group}/{name}") for name in names}


def list_paper_experiments() -> dict[str, str]:
    """Return the experiments that reproduce a source, each with its description."""
    return {name: title for name, title in list_options("experiment").items() if name != "suite"}


def format_help(arguments: Sequence[str]) -> str:
    """Return the help on each topic, given as `nmf` or `problem=nmf`, or else the overview.

    For a problem and an algorithm together, it shows the defaults of that pair.
    """
    words = [argument.partition("=") for argument in arguments if not argument.startswith("-")]
    chosen = [value.split(",")[0] for key, _, value in words if key in LISTS.values()]
    topics = [word for word, equals, _ in words if not equals and "/" not in word] + chosen
    if not topics:
        return OVERVIEW.format(problems=textwrap.fill(f"Problems: {', '.join(PROBLEMS)}", 80))
    problem = next((topic for topic in topics if topic in PROBLEMS), None)
    return "\n\n".join(part for topic in topics for part in _format_page(topic, problem))


def _format_page(topic: str, problem: str | None) -> Iterator[str]:
    if topic in PROBLEMS:
        yield from _format_problem(topic)
    elif topic in list_options("algo"):
        yield from _format_algorithm(topic, problem)
    elif topic in list_options("experiment"):
        yield from _format_experiment(topic)
    elif topic in list_options("dataset"):
        yield _wrap(f"dataset={topic}: {list_options('dataset')[topic]}")
        yield from _format_keys(defaults.describe_keys(f"dataset/{topic}"))
    elif topic in LISTS:
        yield _format_table(list_options(LISTS[topic]))
        yield f"Choose one with {LISTS[topic]}=NAME. For details, run `palmrun help NAME`."
    elif topic == "keys":
        yield from _format_keys(defaults.describe_keys("config"), FOLDERS)
    elif topic == "flags":
        yield _format_table(FLAGS)
    else:
        yield _format_key(topic, problem)


def _format_problem(name: str) -> Iterator[str]:
    first, *others = algorithms_of(name)
    dataset = defaults.read(f"problem/{name}")["defaults"][1]["/dataset"]
    yield _wrap(f"problem={name}: {list_options('problem')[name]}")
    yield _wrap(f"Algorithms: {first} (the default), {', '.join(others)}. Data set: {dataset}.")
    common = defaults.describe_keys("config")
    keys = {}
    for key, entry in defaults.describe_keys(f"problem/{name}").items():
        key = key.replace("generated.", "dataset.")
        keys[key] = entry._replace(meaning=entry.meaning or common[key].meaning)
    yield from _format_keys(keys)
    examples = ["", *EXAMPLES.get(name, [])]
    yield _format_examples(*(f"problem={name} {example}" for example in examples))
    yield f"See also `palmrun help {name} {first}` and `palmrun help keys`."


def _format_algorithm(name: str, problem: str | None) -> Iterator[str]:
    problems = [candidate for candidate in PROBLEMS if name in algorithms_of(candidate)]
    if problem and problem not in problems:
        raise InputError(f"algo={name} runs on {', '.join(problems)}, and not on {problem}.")
    yield _wrap(f"algo={name}: {list_options('algo')[name]}")
    yield _wrap(f"It runs on {', '.join(problems)}.")
    tuned = defaults.describe_keys(f"tuned/{problem}_{name}")
    yield from _format_keys(defaults.describe_keys(f"algo/{name}") | tuned)
    if not problem:
        if others := [other for other in problems if defaults.read(f"tuned/{other}_{name}")]:
            yield _wrap(
                f"It has different defaults on {', '.join(others)}: `palmrun help PROBLEM {name}`."
            )
        problem = "nmf" if "nmf" in problems else problems[0]
    yield _format_examples(f"problem={problem} algo={name}")


def _format_experiment(name: str) -> Iterator[str]:
    yield _wrap(f"experiment={name}: {list_options('experiment')[name]}")
    experiment = defaults.read(f"experiment/{name}")["experiment"]
    grids = experiment["grids"]
    yield "\n".join(["It runs these sweeps:", *(_wrap(grid, "  - ", "    ") for grid in grids)])
    if "common" in experiment:
        yield _wrap(f"Each of them also has {experiment['common']}.")
    keys = defaults.describe_keys("mode/experiment")
    shown = ("experiment.quick", "experiment.first_seed", "experiment.add")
    yield from _format_keys({key: keys[key] for key in shown})
    yield _format_examples(f"experiment={name}", f"experiment={name} experiment.quick=true")
    yield f"The report is outputs/{name}/report.html."


def _format_key(key: str, problem: str | None) -> str:
    """Return a key's default and meaning in each file that has it."""
    files = ["config", "mode/experiment", *(f"algo/{name}" for name in list_options("algo"))]
    files += [f"problem/{name}" for name in ([problem] if problem else PROBLEMS)]
    keys_by_file = {file.rpartition("/")[2]: defaults.describe_keys(file) for file in files}
    rows = {}
    for name, keys in keys_by_file.items():
        if key in keys:
            prefix = "" if name == "config" else f"{name}: "
            rows[f"{prefix}{key}={keys[key].default}"] = keys[key].meaning
    if not rows and key not in FOLDERS:
        names = [name for group in LISTS.values() for name in list_options(group)]
        all_keys = [name for keys in keys_by_file.values() for name in keys]
        topics = [*names, *LISTS, "keys", "flags", *all_keys]
        nearest = difflib.get_close_matches(key, topics, n=1)
        hint = f"Did you mean '{nearest[0]}'?" if nearest else "`palmrun --help` lists the topics."
        raise InputError(f"There is no help on '{key}'. {hint}")
    return _format_table(rows or {key: FOLDERS[key]})


def _format_keys(
    keys: Mapping[str, defaults.Key], extra_rows: Mapping[str, str] = {}
) -> Iterator[str]:
    if keys:
        rows = {f"{key}={entry.default}": entry.meaning for key, entry in keys.items()}
        yield "Keys, with their defaults:\n" + _format_table(rows | dict(extra_rows))


def _format_examples(*lines: str) -> str:
    return "\n".join(["Examples:", *(f"  palmrun {line.strip()}" for line in lines)])


def _format_table(rows: Mapping[str, str]) -> str:
    width = max((len(name) for name in rows if len(name) <= MAX_NAME_WIDTH), default=0) + 4
    return "\n".join(
        _wrap(text, f"  {name}  ".ljust(width), " " * width) or f"  {name}"
        for name, text in rows.items()
    )


def _wrap(text: str, first_indent: str = "", later_indent: str = "") -> str:
    width = min(max(shutil.get_terminal_size().columns, MIN_LINE_WIDTH), MAX_LINE_WIDTH)
    return textwrap.fill(
        text,
        width,
        initial_indent=first_indent,
        subsequent_indent=later_indent,
        break_long_words=False,
        break_on_hyphens=False,
    )
