"""Reads users' YAML files, locates errors in them, and lets them override newer built-ins."""

import contextlib
import fnmatch
import pickle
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
from palmrun.tasks.registry import OVERRIDABLE_CONFIGS

# Spaces that YAML treats as text. They often come from snippets copied from a web page or a PDF.
UNICODE_SPACE = "[\u00a0\u1680\u2000-\u200b\u202f\u205f\u2060\u3000]"
MISPLACED_SPACE = re.compile(
    rf"^{UNICODE_SPACE}|{UNICODE_SPACE}$|(?:(?<=:)|(?<=^-)){UNICODE_SPACE}|{UNICODE_SPACE}#"
)


_user_sources: list["FileConfigSource"] = []  # of the most recently built search path
_parsed_configs: dict[tuple[str, str, bytes], bytes] = {}


class FileConfigSource(file_config_source.FileConfigSource):
    """Hydra's file source, with a check of each file. Hydra's registry requires this class name."""

    def __init__(self, provider: str, path: str) -> None:
        super().__init__(provider, path)
        _user_sources.append(self)

    def load_config(self, config_path: str) -> Any:
        with _locating_errors(Path(self.path, self._normalize_file_name(config_path))):
            return super().load_config(config_path)


class ImportlibResourcesConfigSource(packaged.ImportlibResourcesConfigSource):
    """Hydra's source of palmrun's configs, without any `OVERRIDABLE_CONFIGS` that the user has.

    Hydra looks here first, so a new built-in would otherwise hide a user's config of that name.
    """

    def __init__(self, provider: str, path: str) -> None:
        global _user_sources
        super().__init__(provider, path)
        self.user_sources: list[FileConfigSource] = []
        if path == "pkg://palmrun.conf":  # the user's folders follow it on the search path
            self.user_sources = _user_sources = []

    def is_config(self, config_path: str) -> bool:
        name = config_path.removesuffix(".yaml")
        for later_name in OVERRIDABLE_CONFIGS:
            group, _, option = later_name.partition("/")
            pattern = f"tuned/*_{option}" if group == "algo" else f"tuned/{option}_*"
            is_match = name == later_name or fnmatch.fnmatchcase(name, pattern)
            if is_match and any(source.is_config(later_name) for source in self.user_sources):
                return False
        return super().is_config(config_path)

    def _read_config(self, res: Any) -> Any:
        """Parse each file once, since a sweep composes many configs from the same files."""
        key = self.provider, self.path, res.read_bytes()
        if key not in _parsed_configs:
            _parsed_configs[key] = pickle.dumps(super()._read_config(res))
        return pickle.loads(_parsed_configs[key])  # a copy, which Hydra may modify


def install() -> None:
    """Make Hydra read every config through these sources."""
    Plugins.instance()  # Hydra registers its own sources on the first call
    for source in (FileConfigSource, ImportlibResourcesConfigSource):
        SourcesRegistry.instance().types[source.scheme()] = source


def read_yaml(file: Path) -> Any:
    """Return the content of a user's YAML file that Hydra does not compose."""
    with _locating_errors(file):
        try:
            return OmegaConf.to_container(OmegaConf.load(file))
        except (OSError, OmegaConfBaseException) as error:
            raise InputError(f"Cannot read {terminal.short_path(file)}: {error}") from None


@contextlib.contextmanager
def _locating_errors(file: Path) -> Iterator[None]:
    try:
        if file.is_file():
            _check_spaces(file)
        yield
    except yaml.MarkedYAMLError as error:
        raise _explain_yaml_error(file, error) from None
    except yaml.reader.ReaderError as error:
        problem = f"the character U+{error.character:04X} is not allowed in YAML"
        raise _error_at_offset(file, error.position, problem) from None
    except UnicodeDecodeError:
        raise InputError(
            f"{terminal.short_path(file)} is not UTF-8 text. Save it as UTF-8."
        ) from None


def _check_spaces(file: Path) -> None:
    """Refuse a Unicode space that is used as a separator. Inside a name or in quotes it is text."""
    text = file.read_text("utf-8")
    if not re.search(UNICODE_SPACE, text):
        return
    try:
        tokens = [token for token in yaml.scan(text) if isinstance(token, yaml.ScalarToken)]
        spans = [(token.start_mark.index, token.end_mark.index) for token in tokens if token.plain]
    except yaml.YAMLError:  # such a space may be the cause, so check the start of every line
        spans = [match.span(1) for match in re.finditer(r"^ *([^#'\"\n]*)", text, re.MULTILINE)]
    for start, end in spans:
        lines = re.finditer(r"[^ \n][^\n]*", text[start:end])  # a scalar may span lines
        for line in lines:
            if match := MISPLACED_SPACE.search(line[0]):
                name = unicodedata.name(match[0][0]).lower()
                offset = start + line.start() + match.start()
                raise _error_at_offset(file, offset, f"replace this {name} with a plain space")


def _error_at_offset(file: Path, offset: int, problem: str) -> InputError:
    before = file.read_text("utf-8")[:offset]
    return _error_at(file, before.count("\n"), len(before.rpartition("\n")[2]), problem)


def _explain_yaml_error(file: Path, error: yaml.MarkedYAMLError) -> InputError:
    mark = error.problem_mark or error.context_mark
    line, column = (mark.line, mark.column) if mark else (0, 0)
    lines = file.read_text("utf-8").split("\n")
    if line < len(lines) and lines[line][column : column + 1] == "\t":
        return _error_at(file, line, column, "replace this tab with spaces")
    return _error_at(file, line, column, f"this is not valid YAML: {error.problem}")


def _error_at(file: Path, line: int, column: int, problem: str) -> InputError:
    return InputError(
        f"{terminal.short_path(file)}, line {line + 1}, column {column + 1}: {problem}."
    )
