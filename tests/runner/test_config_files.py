"""A fault in a user's YAML file gets one line, with the file and the position."""

from pathlib import Path

import pytest

PROBLEM = "# @package _global_\ndefaults: [/algo: palm, /dataset: generated, _self_]\nproblem:\n"


def write(name, text):
    file = Path("mine", f"{name}.yaml")
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_bytes(text if isinstance(text, bytes) else text.encode())


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("algo/bad", "name: palm\n\tgamma: 2\n", "line 2, column 1: replace this tab"),
        ("algo/bad", "name: palm\ngamma:\u00a02\n", "line 2, column 7: replace this no-break"),
        ("algo/bad", "name:\u00a0palm\n", "line 1, column 6: replace this no-break"),
        ("algo/bad", "name: palm\ngamma: 2\u00a0\n", "line 2, column 9: replace this no-break"),
        ("algo/bad", "name: palm\ngamma: 2\u202f# why\n", "line 2, column 9: replace this narrow"),
        ("algo/bad", "defaults:\n  -\u00a0palm\n", "line 2, column 4: replace this no-break"),
        ("problem/bad", PROBLEM + "\u00a0\u00a0name: powell\n", "line 4, column 1: replace this"),
        ("algo/bad", "name: palm\ngamma: [2\n", "line 3, column 1: this is not valid YAML"),
        ("algo/bad", "name: palm\nname: apg\n", "line 2, column 1: this is not valid YAML"),
        ("algo/bad", "name: palm\n\x07", "line 2, column 1: the character U+0007"),
        ("algo/bad", "name: palm\n".encode("utf-16"), "is not UTF-8"),
    ],
)
@pytest.mark.parametrize("is_sweep", [False, True])
def test_a_fault_is_located(palmrun_cli, name, text, message, is_sweep):
    write(name, text)
    choice = name.replace("/", "=")
    keys = ["-m", choice.replace("=", "=palm," if "algo" in name else "=nmf,")] if is_sweep else []
    call = palmrun_cli("--config-dir", "mine", *(keys or [choice]))
    assert (call.code, len(call.err.splitlines())) == (2, 1), call.err
    assert f"{Path('mine', name)}.yaml" in call.err
    assert message in call.err


def test_such_spaces_are_text_in_comments_quotes_and_names_and_unused_files(palmrun_cli):
    write("algo/unused", "\tbroken")
    write("algo/good", "#\u00a0why:\u00a0\nbase: palm\nname: my\u00a0method # a:\u00a0b\n")
    write("algo/quoted", "base: palm\nname: '\u00a0mine'\n")
    for file, name in ("good", "my\u00a0method"), ("quoted", "\u00a0mine"):
        call = palmrun_cli("--config-dir", "mine", "problem=powell", f"algo={file}")
        assert call.record["algo"] == name
