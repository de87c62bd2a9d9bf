"""`palmrun archive`: one file from which a result can be read and, given its data, reproduced."""

import importlib.resources
import io
import json
import os
import shlex
import sys
import tempfile
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import hydra_plugins.palmrun_sweeper
from palmrun.data.formats.sidecar_files import find_sidecar_files
from palmrun.errors import InputError
from palmrun.paths import user_path
from palmrun.report.results import MANIFEST, MERGED, RECORD, TUNED
from palmrun.report.sweep import Job, Sweep
from palmrun.runner import environment, hashing, reporting, reproduce, requirements, terminal
from palmrun.runner.arguments import FOLDER_KEYS
from palmrun.runner.spec import override_key
from palmrun.runner.store import describe_write_error
from palmrun.tasks.registry import FILE_KEYS

DATA_ARRAYS = ("clean", "noisy", "b", "filled", "x_true", "image")  # copies in solution.npz
CODE_SUFFIXES = (".py", ".yaml")
SETTINGS_SUFFIXES = (".json", ".yaml", ".yml", ".toml", ".ini", ".cfg", ".txt")
MAX_SETTINGS_BYTES = 2**14  # a larger file that a user's code has read is treated as data
EXTRAS = {"submitit": "slurm", "optuna": "optuna", ".parquet": "parquet", "sklearn": "sklearn"}
CONFIG_FLAGS = ("--config-dir", "-cd")
README = """\
# An archive of palmrun's results

`archived/results` holds the records, traces and solutions, and `report.html`. This command produced
them, with palmrun's source as it is in `archived/source`:

    {command}

To rerun it into `repeated/`, and compare the operation counts and objectives, use Python {python}
in a new virtual environment:

    pip install -r requirements.txt
    python reproduce.py

The archive holds no data. `archived/about.json` gives the SHA-256 of each file that is needed, and
`reproduce.py` names any that is missing. Named data sets are read from `PALMRUN_DATA`.
{notes}"""


def write_archive(arguments: Sequence[str]) -> int:
    """Run `palmrun archive DIR [--output FILE]`, and return the exit code."""
    names, output, keys = reporting.parse_arguments(arguments)
    if len(names) != 1 or keys:
        raise InputError("Give one folder: palmrun archive DIR [--output FILE].")
    folder = names[0].resolve()
    if (folder / MERGED).exists():
        raise InputError(f"'{names[0]}' merges other folders. Archive each of them separately.")
    sweep = Sweep.read(folder)
    if not ((folder / MANIFEST).exists() or (folder / RECORD).exists()):
        raise InputError(f"'{names[0]}' is neither a sweep nor a run. Archive each of its runs.")
    target = output or _find_unused_path(folder.with_name(f"{folder.name}.zip"))
    if target.exists():
        raise InputError(f"'{target}' exists. Choose another --output.")
    contents = _ArchiveContents(sweep)
    draft = target.with_name(f".{target.name}.{os.getpid()}.part")
    try:
        with zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED) as file:
            for name, content in contents.files():
                file.writestr(name, content)
        draft.replace(target)
    except OSError as error:
        raise InputError(describe_write_error(target, error).partition(" Choose")[0]) from None
    finally:
        draft.unlink(missing_ok=True)
    for note in contents.notes:
        print(f"Note: {note}")
    print(f"Archive: {terminal.short_path(target)}")
    return 0


def _find_unused_path(path: Path) -> Path:
    if not path.exists():
        return path
    candidates = (path.with_stem(f"{path.stem}-{number}") for number in range(2, 10**6))
    return next(candidate for candidate in candidates if not candidate.exists())


class _ArchiveContents:
    """Collects an archive's files. The user's files keep their paths from the working folder."""

    def __init__(self, sweep: Sweep) -> None:
        self.sweep = sweep
        self.jobs = [job for job in sweep.jobs if job.record]
        self.cwd = sweep.cwd if sweep.cwd and sweep.cwd.is_dir() else Path.cwd()
        self.code: dict[str, bytes] = {}
        self.data: dict[str, str | None] = {}
        self.notes: list[str] = []
        self.config_folders: dict[str, str] = {}  # each one's path in the archive
        self._collect_config_folders()
        for job in self.jobs:
            self._collect_dependencies(job)
            self._collect_data(job)
        self._check_code_version()

    def _resolve(self, name: str) -> Path:
        return (self.cwd / user_path(name)).resolve()

    def _collect_config_folders(self) -> None:
        groups = ("algo", "problem")
        targets = {job.setting(f"{group}.build") for job in self.jobs for group in groups}
        targets.add((self.sweep.experiment or {}).get("analysis"))
        module_names = [str(target).partition(":")[0] for target in targets if target]
        modules = [f"{name.replace('.', '/')}.py" for name in module_names]
        for number, name in enumerate(self.sweep.module_folders):
            folder = self._resolve(name)
            if not folder.is_dir():
                raise InputError(
                    f"The config folder '{name}' was not found. Run `palmrun archive` from the "
                    "folder in which the results were made."
                )
            is_inside = folder.is_relative_to(self.cwd)
            archived = folder.relative_to(self.cwd) if is_inside else Path(f"configs-{number}")
            self.config_folders[str(folder)] = archived.as_posix()
            files = [folder / module for module in modules] + _source_files(folder, self.cwd)
            for file in filter(Path.is_file, files):
                self.code[(archived / file.relative_to(folder)).as_posix()] = file.read_bytes()

    def _collect_dependencies(self, job: Job) -> None:
        for name, entry in (job["dependencies"] or {}).items():
            if entry["sha256"] is None or name in self.data:
                continue
            file = self._resolve(name)
            module = entry.get("module")
            is_small = file.is_file() and file.stat().st_size <= MAX_SETTINGS_BYTES
            is_settings = is_small and file.suffix in (*SETTINGS_SUFFIXES, *CODE_SUFFIXES)
            archived = self._path_in_archive(file, module)
            if not (archived and (module or is_settings)):
                self.data[name] = entry["sha256"]
            elif hashing.content_hash(file) == entry["sha256"]:
                self.code[archived] = file.read_bytes()
            else:
                raise InputError(
                    f"'{name}' has changed since job {job.name} ran, so the archive would not "
                    "reproduce it. Restore the file, or run the sweep again."
                )

    def _path_in_archive(self, file: Path, module: str | None) -> str | None:
        depth = len((module or "").split("."))
        if file.stem == "__init__":
            depth += 1
        root = file.parents[min(depth, len(file.parents)) - 1]
        if module and str(root) not in self.config_folders:  # on PYTHONPATH, or installed
            return f"archived/modules/{file.relative_to(root).as_posix()}"
        for folder, archived in self.config_folders.items():
            if file.is_relative_to(folder):
                return Path(archived, file.relative_to(folder)).as_posix()
        return None

    def _collect_data(self, job: Job) -> None:
        """Record the hash of each file that the job's config names. These are never archived."""
        settings = [job.setting(key) for key in FILE_KEYS]
        names = [name for name in settings if isinstance(name, str) and name]
        for group in ("problem", "algo"):
            declared = job.config[group].get("depends_on") or []
            names += map(str, declared if isinstance(declared, list) else [declared])
        for name in names:
            if name in self.data:
                continue
            for file_name, file in self._list_data_files(name).items():
                if file_name not in self.data:
                    self.data[file_name] = hashing.content_hash(file)
                self.code.pop(Path(file_name).as_posix(), None)
        self._check_dataset(job)

    def _list_data_files(self, name: str) -> dict[str, Path]:
        """Return the files in a folder, or a file with its sidecar files, by name."""
        path = self._resolve(name)
        if path.is_dir():
            files = filter(Path.is_file, sorted(path.rglob("*")))
            return {str(Path(name, file.relative_to(path))): file for file in files}
        if not path.is_file():
            return {}
        sidecars = {str(Path(name).with_name(file.name)): file for file in find_sidecar_files(path)}
        return sidecars | {name: path}

    def _check_dataset(self, job: Job) -> None:
        """Refuse a data file that has changed. For a missing one, use the hash in the record."""
        path = job.setting("dataset.path")
        if not path:
            return
        recorded = (job["provenance"] or {}).get("input_sha256")
        if recorded and not self._resolve(path).exists():
            self.data[path] = recorded
        planned = set(filter(None, job.input_hashes))
        if planned and self._resolve(path).is_file() and self.data[path] not in planned:
            raise InputError(f"'{path}' has changed since job {job.name} ran. Run the sweep again.")

    def _check_code_version(self) -> None:
        used = {(job["provenance"] or {}).get("code_sha256") for job in self.jobs if job.is_done}
        if used - {hashing.loaded_code_hash()}:
            self.notes.append(
                "the results were made with different code or library versions from the current "
                "ones, which are archived; each result.json lists the versions that it used"
            )

    def _command_arguments(self) -> list[str]:
        """Return the command's arguments, adapted to the archive's folders, without tuning."""
        original = iter(shlex.split(self.sweep.command)[1:])
        arguments = []
        for argument in original:
            if argument in CONFIG_FLAGS:
                next(original, None)
            elif override_key(argument) not in (*FOLDER_KEYS, *CONFIG_FLAGS, "tune.chosen"):
                arguments.append(argument)
        if (self.sweep.folder / TUNED).exists():  # timed trials could choose other values
            arguments += ["tune.trials=0", f"tune.chosen=archived/results/{TUNED}"]
        folders = [
            self.config_folders[str(self._resolve(name))] for name in self.sweep.module_folders[:-1]
        ]
        flags = ["--config-dir", folders[-1]] if folders else []
        return [*flags, *arguments, "hydra.sweep.dir=repeated"]

    def files(self) -> Iterator[tuple[str, bytes]]:
        arguments = self._command_arguments()
        named_data = {
            job.setting("dataset"): (job["provenance"] or {}).get("input_sha256")
            for job in self.jobs
            if not job.setting("dataset.path")
        }
        about: dict[str, Any] = {
            "command": self.sweep.command,
            "arguments": arguments,
            "data": self.data,
            "named_data": {name: sha256 for name, sha256 in named_data.items() if sha256},
        }
        extras = ",".join(extra for word, extra in EXTRAS.items() if word in str(arguments))
        sources = (source for name, source in self.code.items() if name.endswith(".py"))
        pins = requirements.pin_versions(
            [f"palmrun[{extras}]", *requirements.find_imported_distributions(sources)]
        )
        notes = "".join(f"\nNote: {note}.\n" for note in self.notes)
        python = ".".join(map(str, sys.version_info[:2]))
        yield (
            "README.md",
            README.format(command=self.sweep.command, python=python, notes=notes).encode(),
        )
        yield "reproduce.py", Path(reproduce.__file__).read_bytes()
        yield "requirements.txt", "".join(f"{line}\n" for line in pins).encode()
        yield "archived/about.json", json.dumps(about, indent=1).encode()
        yield from self.code.items()
        yield from _palmrun_source_files()
        yield from self._result_files()

    def _result_files(self) -> Iterator[tuple[str, bytes]]:
        """Yield the results without copies of the data, and a report built from them."""
        with tempfile.TemporaryDirectory() as scratch:
            copy = Path(scratch, "results")
            folder = self.sweep.folder
            kept = [folder / MANIFEST, folder / TUNED]
            for job in self.jobs:
                kept += [job.folder / name for name in (RECORD, "trace.csv", "solution.npz")]
            for file in filter(Path.is_file, kept):
                target = copy / file.relative_to(folder)
                target.parent.mkdir(parents=True, exist_ok=True)
                content = _strip_data_arrays(file) if file.suffix == ".npz" else file.read_bytes()
                target.write_bytes(content)
            with environment.matplotlib_fallback_folder(Path(scratch)):
                reporting.write_report(Sweep.read(copy), copy)
            for file in sorted(filter(Path.is_file, copy.rglob("*"))):
                yield f"archived/results/{file.relative_to(copy).as_posix()}", file.read_bytes()


def _source_files(folder: Path, cwd: Path) -> list[Path]:
    """Return a config folder's code and configs, or only the configs of the working folder."""
    if folder == cwd:
        groups = ("algo", "problem", "dataset", "experiment", "search", "tuned")
        return [file for group in groups for file in (folder / group).glob("*.yaml")]
    return [
        file
        for file in sorted(folder.rglob("*"))
        if file.suffix in CODE_SUFFIXES
        and not any(part.startswith(".") for part in file.relative_to(folder).parts)
    ]


def _strip_data_arrays(file: Path) -> bytes:
    with np.load(file, allow_pickle=False) as arrays:
        kept = {name: arrays[name] for name in arrays if name not in DATA_ARRAYS}
    content = io.BytesIO()
    np.savez(content, **kept)
    return content.getvalue()


def _palmrun_source_files() -> Iterator[tuple[str, bytes]]:
    """Yield palmrun's source, which the archive includes because no package index has it."""
    folders = {
        "palmrun": hashing.PACKAGE,
        "palmrun/conf": Path(str(importlib.resources.files("palmrun.conf"))),
        "hydra_plugins/palmrun_sweeper": Path(hydra_plugins.palmrun_sweeper.__file__).parent,
    }
    files = {
        f"archived/source/{name}/{file.relative_to(folder).as_posix()}": file
        for name, folder in folders.items()
        for file in sorted(folder.rglob("*"))
        if file.is_file() and "__pycache__" not in file.parts
    }
    for name, file in files.items():
        yield name, file.read_bytes()
