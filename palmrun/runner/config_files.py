"""Reading users' YAML files, which win over later built-ins, and whose faults are located."""

import contextlib
import fnmatch
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml
from hydra._internal.core_plugins import file_config_source
from hydra._internal.core_plugins import importlib_resources_config_source as packaged
from hydra._internal.sources_registry import SourcesRegistry
from hydra.core.plugins import Plugins
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from palmrun.errors import InputError
from palmrun.runner import terminal
from palmrun.tasks.registry import LATER_NAMES

# Spaces that YAML takes for text. They come with snippets that are copied from a page or a PDF.
FALSE_SPACE = "[\u00a0\u1680\u2000-\u200b\u202f\u205f\u2060\u3000]"
MISPLACED = re.compile(
    rf"^{FALSE_SPACE}|{FALSE_SPACE}$|(?:(?<=:)|(?<=^-)){FALSE_SPACE}|{FALSE_SPACE}#"
)


_users_sources: list["FileConfigSource"] = []  # those of the search path that was built last


class FileConfigSource(file_config_source.FileConfigSource):
    """Hydra's source of files, which checks each one. Its registry requires the same name."""

    def __init__(self, provider: str, path: str) -> None:
        super().__init__(provider, path)
        _users_sources.append(self)

    def load_config(self, config_path: str) -> Any:
        with _checking(Path(self.path, self._normalize_file_name(config_path))):
            return super().load_config(config_path)


class ImportlibResourcesConfigSource(packaged.ImportlibResourcesConfigSource):
    """Hydra's source of palmrun's own configs, which gives way to a user's file of a later name.

    Hydra looks here first, so a new built-in would otherwise replace what a user had called so.
    """

    def __init__(self, provider: str, path: str) -> None:
        global _users_sources
        super().__init__(provider, path)
        self.users: list[FileConfigSource] = []
        if path == "pkg://palmrun.conf":  # the user's folders follow it on the search path
            self.users = _users_sources = []

    def is_config(self, config_path: str) -> bool:
        name = config_path.removesuffix(".yaml")
        for later in LATER_NAMES:
            group, _, own = later.partition("/")
            pattern = f"tuned/*_{own}" if group == "algo" else f"tuned/{own}_*"
            is_its_file = name == later or fnmatch.fnmatchcase(name, pattern)
            if is_its_file and any(source.is_config(later) for source in self.users):
                return False
        return super().is_config(config_path)


def install() -> None:
    """Make Hydra read every config through these sources."""
    Plugins.instance()  # it registers its own first
    for source in (FileConfigSource, ImportlibResourcesConfigSource):
        SourcesRegistry.instance().types[source.scheme()] = source


def read(file: Path) -> Any:
    """Return the content of a user's YAML file that Hydra does not compose."""
    with _checking(file):
        try:
            return OmegaConf.to_container(OmegaConf.load(file))
        except (OSError, OmegaConfBaseException) as error:
            raise InputError(f"Cannot read {terminal.short(file)}: {error}") from None


@contextlib.contextmanager
def _checking(file: Path) -> Iterator[None]:
    try:
        if file.is_file():
            _check_spaces(file)
        yield
    except yaml.MarkedYAMLError as error:
        raise _explained(file, error) from None
    except yaml.reader.ReaderError as error:
        problem = f"the character U+{error.character:04X} is not allowed in YAML"
        raise _at_offset(file, error.position, problem) from None
    except UnicodeDecodeError:
        raise InputError(f"{terminal.short(file)} is not UTF-8 text. Save it as UTF-8.") from None


def _check_spaces(file: Path) -> None:
    """Refuse a false space that is meant as a real one. Inside a name or in quotes it is text."""
    text = file.read_text("utf-8")
    if not re.search(FALSE_SPACE, text):
        return
    try:
        tokens = [each for each in yaml.scan(text) if isinstance(each, yaml.ScalarToken)]
        spans = [(each.start_mark.index, each.end_mark.index) for each in tokens if each.plain]
    except yaml.YAMLError:  # a false space may be the cause, so look at the start of every line
        spans = [each.span(1) for each in re.finditer(r"^ *([^#'\"\n]*)", text, re.MULTILINE)]
    for start, end in spans:
        lines = re.finditer(r"[^ \n][^\n]*", text[start:end])  # a scalar may go on over lines
        for line in lines:
            if found := MISPLACED.search(line[0]):
                name = unicodedata.name(found[0][0]).lower()
                offset = start + line.start() + found.start()
                raise _at_offset(file, offset, f"replace this {name} with a plain space")


def _at_offset(file: Path, offset: int, problem: str) -> InputError:
    before = file.read_text("utf-8")[:offset]
    return _at(file, before.count("\n"), len(before.rpartition("\n")[2]), problem)


def _explained(file: Path, error: yaml.MarkedYAMLError) -> InputError:
    mark = error.problem_mark or error.context_mark
    line, column = (mark.line, mark.column) if mark else (0, 0)
    lines = file.read_text("utf-8").split("\n")
    if line < len(lines) and lines[line][column : column + 1] == "\t":
        return _at(file, line, column, "replace this tab with spaces")
    return _at(file, line, column, f"this is not valid YAML: {error.problem}")


def _at(file: Path, line: int, column: int, problem: str) -> InputError:
    return InputError(f"{terminal.short(file)}, line {line + 1}, column {column + 1}: {problem}.")
