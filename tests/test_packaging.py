"""Lists that are kept by hand must agree with what they list."""

import re
import tomllib
from pathlib import Path

import pytest

import palmrun
from palmrun.data import catalog
from palmrun.data.named_matrices import LOADERS
from palmrun.problems import generic
from palmrun.problems.algorithms import GENERIC
from palmrun.runner.config import defaults, dotted
from palmrun.runner.registry import PROBLEMS
from palmrun.runner.usage import options

ROOT = Path(__file__).parents[1]


def test_every_package_goes_into_the_wheel():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    found = {".".join(path.parent.relative_to(ROOT).parts) for path in ROOT.glob("palmrun/**/*.py")}
    assert {*listed} == found | {"palmrun.conf"}


def test_config_files_match_the_registries():
    assert options("problem").keys() == PROBLEMS.keys()
    assert {*options("algo")} == {name for each in PROBLEMS.values() for name in each.algorithms}
    assert {*options("dataset")} == {
        *("file", "generated", "synthetic", "tangent"),
        *catalog.PAPER_MATRICES,
        *catalog.BUNDLED_IMAGES,
        *catalog.PAPER_IMAGES,
        *LOADERS,
    }


@pytest.mark.parametrize("group", ["problem", "algo", "dataset", "experiment"])
def test_a_config_file_opens_with_a_comment_and_names_itself(group):
    for file in (ROOT / "conf" / group).glob("*.yaml"):
        text = file.read_text("utf-8")
        assert f"# {options(group)[file.stem]}\n" in text, file
        assert re.search(rf"^ *name: {file.stem}$", text, re.MULTILINE), file


def test_every_generic_algorithm_has_a_method():
    assert GENERIC.keys() == {*generic.GRADIENT_METHODS, *generic.ON_EVERY_BLOCK, "hybrid"}


def test_every_key_and_public_name_is_documented():
    pages = (
        (ROOT / "docs" / f"{page}.md").read_text("utf-8") for page in ("api", "config", "models")
    )
    names, keys = next(pages), "".join(pages).replace("=", "`")
    for entry in PROBLEMS.values():
        for algo in entry.algorithms:
            missing = [key for key in dotted(defaults(entry, algo)) if f"`{key}`" not in keys]
            assert not missing, "add these to docs/config.md or docs/models.md"
    assert [name for name in palmrun.__all__ if f"`{name}" not in names] == []
    assert all(getattr(palmrun, name).__name__ == name for name in palmrun.__all__)


def test_the_python_examples_run():
    examples = re.findall(
        r"```python\n(.*?)```", (ROOT / "docs/api.md").read_text("utf-8"), re.DOTALL
    )
    assert examples
    namespace = {}
    for example in examples:
        exec(example, namespace)
