"""Lists that are kept by hand must agree with what they list."""

import re
import tomllib
from pathlib import Path

import hydra
import pytest
from omegaconf import OmegaConf
from packaging.requirements import Requirement

import palmrun
from palmrun import defaults, estimators
from palmrun.data.datasets import catalog
from palmrun.data.datasets.named_matrices import NAMES
from palmrun.runner.usage import list_options
from palmrun.tasks.building import task_class
from palmrun.tasks.registry import ALGORITHMS, PROBLEMS, algorithms_of, known_keys

ROOT = Path(__file__).parents[1]


def test_every_package_goes_into_the_wheel():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    found = {".".join(path.parent.relative_to(ROOT).parts) for path in ROOT.glob("palmrun/**/*.py")}
    assert {*listed} == found | {"palmrun.conf", "hydra_plugins.palmrun_sweeper"}


def test_config_files_match_the_registries():
    assert list_options("problem").keys() == PROBLEMS.keys()
    assert (
        {*list_options("algo")} == {*ALGORITHMS} == {a for p in PROBLEMS for a in algorithms_of(p)}
    )
    assert {*list_options("dataset")} == {
        *("file", "generated", "synthetic", "tangent"),
        *catalog.BUNDLED_IMAGES,
        *catalog.PAPER_FILES,
        *NAMES,
    }


@pytest.mark.parametrize("group", ["problem", "algo", "dataset", "experiment"])
def test_a_config_file_opens_with_a_comment_and_names_itself(group):
    for file in (ROOT / "conf" / group).glob("*.yaml"):
        text = file.read_text("utf-8")
        assert f"# {list_options(group)[file.stem]}\n" in text, file
        assert re.search(rf"^ *name: {file.stem}$", text, re.MULTILINE), file


@pytest.mark.parametrize("problem", PROBLEMS)
def test_hydra_composes_the_defaults_that_the_library_reads(problem):
    with hydra.initialize_config_module("palmrun.conf", version_base="1.3"):
        for algo in algorithms_of(problem):
            composed = OmegaConf.to_container(
                hydra.compose("config", [f"problem={problem}", f"algo={algo}"])
            )
            del composed["dataset"]["name"]
            assert {"generated": {}} | composed == defaults.compose_config(problem, algo)
    assert {"name", *task_class(problem).settings.model_fields} == {*composed["problem"]}


def test_every_key_has_a_comment_that_the_key_reference_shows():
    page = (ROOT / "docs/keys.md").read_text("utf-8")
    for file in (ROOT / "conf").glob("**/*.yaml"):
        if file.parent.name not in ("experiment", "search", "sweeper"):
            keys = defaults.describe_keys(
                file.relative_to(ROOT / "conf").with_suffix("").as_posix()
            )
            assert [key for key in keys if not keys[key].meaning] == [], file
    names = [key.replace("generated.", "dataset.") for key in known_keys()]
    assert [key for key in names if f"| `{key}` |" not in page and ".name" not in key] == []


def test_every_public_name_is_documented():
    guide, reference = (
        (ROOT / "docs" / page).read_text("utf-8") for page in ("api.md", "api-reference.rst")
    )
    assert [name for name in palmrun.__all__ if f"`{name}" not in guide] == []
    public = {*palmrun.__all__, *(f"estimators.{name}" for name in estimators.__all__)}
    assert {*re.findall(r":: palmrun\.(\S+)", reference)} == public
    assert all(getattr(palmrun, name).__name__ == name for name in palmrun.__all__)


def test_every_data_file_goes_into_the_wheel():
    patterns = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]
    shipped = {
        file
        for pattern in patterns["package-data"]["palmrun"]
        for file in ROOT.glob(f"palmrun/{pattern}")
    }
    data = {file for file in ROOT.glob("palmrun/**/*.*") if "__pycache__" not in file.parts}
    assert {file for file in data if file.suffix != ".py" and file.name[0] != "."} == shipped


def test_the_python_examples_run():
    examples = re.findall(
        r"```python\n(.*?)```", (ROOT / "docs/api.md").read_text("utf-8"), re.DOTALL
    )
    assert examples
    namespace = {}
    for example in examples:
        exec(example, namespace)


@pytest.mark.parametrize(
    ("system", "machine"), [("darwin", "x86_64"), ("darwin", "arm64"), ("linux", "x86_64")]
)
@pytest.mark.parametrize(
    ("name", "last", "later"), [("llvmlite", "0.45.1", "0.46.0"), ("numba", "0.62.1", "0.63.0")]
)
def test_only_intel_macs_are_held_to_their_last_wheels(system, machine, name, last, later):
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    platform = {"sys_platform": system, "platform_machine": machine}
    ranges = [
        requirement.specifier
        for requirement in map(Requirement, listed)
        if requirement.name == name
        and (not requirement.marker or requirement.marker.evaluate(platform))
    ]
    is_intel_mac = (system, machine) == ("darwin", "x86_64")
    assert all(last in versions for versions in ranges)
    assert all(later in versions for versions in ranges) == (not is_intel_mac)
