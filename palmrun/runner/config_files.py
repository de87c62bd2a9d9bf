"""Reading users' YAML files, with errors that give the file and the position."""

import re
import unicodedata
from pathlib import Path
from typing import Any

import yaml
from hydra._internal.core_plugins import file_config_source
from hydra._internal.sources_registry import SourcesRegistry
from hydra.core.plugins import Plugins

from palmrun.errors import InputError
from palmrun.runner import terminal

# Spaces that YAML takes for text. They come with snippets that are copied from a page or a PDF.
FALSE_SPACE = "[\u00a0\u1680\u2000-\u200b\u202f\u205f\u2060\u3000]"
MISPLACED = re.compile(
    rf"^{FALSE_SPACE}|{FALSE_SPACE}$|(?:(?<=:)|(?<=^-)){FALSE_SPACE}|{FALSE_SPACE}#"
)


class FileConfigSource(file_config_source.FileConfigSource):
    """Hydra's source of files, which checks each one. Its registry requires the same name."""

    def load_config(self, config_path: str) -> Any:
        file = Path(self.path, self._normalize_file_name(config_path))
        try:
            if file.is_file():
                _check_spaces(file)
            return super().load_config(config_path)
        except yaml.MarkedYAMLError as error:
            raise _explained(file, error) from None
        except yaml.reader.ReaderError as error:
            problem = f"the character U+{error.character:04X} is not allowed in YAML"
            raise _at_offset(file, error.position, problem) from None
        except UnicodeDecodeError:
            raise InputError(
                f"{terminal.short(file)} is not UTF-8 text. Save it as UTF-8."
            ) from None


def install() -> None:
    """Make Hydra read every config file through the checks."""
    Plugins.instance()  # it registers its own source first
    SourcesRegistry.instance().types[FileConfigSource.scheme()] = FileConfigSource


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
