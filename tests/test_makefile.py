"""How the Makefile chooses a Python and keeps its environment, tried on a copy of it."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

MAKE = shutil.which("make")
CONFIG = Path(".venv/pyvenv.cfg")
pytestmark = pytest.mark.skipif(not MAKE or sys.platform == "win32", reason="needs make and sh")


@pytest.fixture(autouse=True)
def clone(tmp_path, monkeypatch):
    """A folder with the Makefile, and a PATH that holds no Python."""
    monkeypatch.chdir(tmp_path)
    shutil.copy(Path(__file__).parents[1] / "Makefile", tmp_path)
    Path("pyproject.toml").touch()
    Path("path").mkdir()
    for tool in ("ls", "touch"):
        Path("path", tool).symlink_to(shutil.which(tool))


def install_python(name, version=sys.version_info[:2]):
    """Put this Python on the PATH. With another version, it claims to be that one."""
    claim = "pass"
    if version != sys.version_info[:2]:
        claim = f"sys.version_info = {(*version, 0)}; sys.version = '{version}'"
    file = Path("path", name)
    file.write_text(
        f'#!/bin/sh\nexec "{sys.executable}" -c "import sys; {claim}; exec(sys.argv[1])" "$2"\n'
    )
    file.chmod(0o755)


def make(*arguments):
    path = str(Path("path").resolve())
    return subprocess.run([MAKE, *arguments], env={"PATH": path}, capture_output=True, text=True)


@pytest.mark.parametrize("version", [(3, 10), (3, 14)])
def test_a_python_out_of_range_is_refused_before_anything_is_built(version):
    install_python("python3", version)
    process = make("run")
    assert process.returncode != 0
    assert "needs Python 3.11 to 3.13" in process.stderr
    assert not Path(".venv").exists()


@pytest.mark.slow
def test_another_python_is_found_and_its_environment_is_kept():
    install_python("python3", (3, 10))
    install_python("python3.12")
    assert "with python3.12" in make(CONFIG).stdout
    Path(".venv/.installed").touch()
    for arguments in [(), ("PYTHON=python3.12",)]:
        process = make(".venv/.installed", *arguments)
        assert process.returncode == 0
        assert "pip" not in process.stdout
        assert "Building" not in process.stdout
    assert "Tried: python3." in make(CONFIG, "PYTHON=python3").stderr
    assert Path(".venv/.installed").exists()


@pytest.mark.slow
def test_naming_another_python_replaces_the_environment():
    install_python("python3")
    install_python("other", (3, 12) if sys.version_info[:2] != (3, 12) else (3, 13))
    make(CONFIG)
    Path(".venv/.installed").touch()
    assert "with other" in make(CONFIG, "PYTHON=other").stdout
    assert not Path(".venv/.installed").exists()


@pytest.mark.slow
@pytest.mark.parametrize("lost", ["python", "pip"])
def test_a_broken_environment_is_replaced(lost):
    install_python("python3")
    make(CONFIG)
    Path(".venv/bin", lost).unlink()
    Path(".venv/.installed").touch()
    assert make(CONFIG).returncode == 0
    assert Path(".venv/bin", lost).exists()
    assert not Path(".venv/.installed").exists()


def test_a_folder_that_is_not_an_environment_is_never_cleared():
    install_python("python3")
    Path("photos").mkdir()
    Path("photos/only-copy.png").touch()
    assert "left alone" in make("run", "VENV=photos").stderr
    assert Path("photos/only-copy.png").exists()


def test_windows_uses_scripts_instead_of_bin():
    commands = make("--dry-run", "run", "OS=Windows_NT").stdout
    assert ".venv/Scripts/palmrun" in commands
    assert ".venv/bin" not in commands
