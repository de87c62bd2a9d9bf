"""The help fits a screen, leads to every name and key, and its examples run."""

import re
import shlex

import pytest

from palmrun import defaults
from palmrun.runner import cli
from palmrun.runner.usage import EXAMPLES, LISTS, format_help, list_options
from palmrun.tasks.registry import PROBLEMS, algorithms_of, known_keys


def test_the_first_screen_fits_a_terminal_and_names_every_problem():
    lines = format_help([]).splitlines()
    assert len(lines) < 24
    assert max(map(len, lines)) <= 80
    assert {*PROBLEMS} <= {*re.findall(r"\w+", format_help([]))}


@pytest.mark.parametrize(("topic", "group"), LISTS.items())
def test_every_name_is_listed_and_has_a_page(topic, group):
    for name in list_options(group):
        assert f"  {name} " in format_help([topic])
        assert format_help([name]).startswith(f"{group}={name}: ")
        assert format_help([f"{group}={name}", "--help"]) == format_help([name])


@pytest.mark.parametrize("problem", PROBLEMS)
def test_the_pages_of_a_pair_give_each_of_its_keys_with_its_default(problem):
    for algo in algorithms_of(problem):
        text, config = format_help([problem, algo, "keys"]), defaults.compose_config(problem, algo)
        keys = [k for k in known_keys(problem, algo) if not k.endswith(".name")]
        assert [k for k in keys if f"  {k.replace('generated.', 'dataset.')}=" not in text] == []
        if "gamma" in config["algo"]:
            assert f"algo.gamma={config['algo']['gamma']} " in text


@pytest.mark.parametrize(
    ("command", "code", "text"),
    [
        ("help", 0, "More help"),
        ("help flags", 0, "--config-dir"),
        ("help nmf problem.rank", 0, "nmf: problem.rank=null"),
        ("problem=bss problem.rank=2 --config-dir some/folder -h", 0, "problem=bss: "),
        ("paper --help", 0, "palmrun paper"),
        ("help nmff", 2, "Did you mean 'nmf'?"),
        ("help nmf ksvd", 2, "and not on nmf"),
    ],
)
def test_each_form_of_the_help_command(capsys, command, code, text):
    assert cli.run(command.split()) == code
    assert text in "".join(capsys.readouterr())


@pytest.mark.slow
@pytest.mark.parametrize("topic", ["", *EXAMPLES])
def test_the_examples_on_files_run(users_files, topic, capsys):
    commands = re.findall(
        r"palmrun (problem=\S+ dataset\.path(?: ?\S)+)", format_help(topic.split())
    )
    assert commands
    for command in commands:
        assert cli.run([*shlex.split(command), "figures=false"]) == 0, capsys.readouterr().err
