"""`palmrun archive`: one file from which a result can be read and repeated, given its data."""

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
from palmrun.data.formats.sidecar_files import companions
from palmrun.errors import InputError
from palmrun.paths import user_path
from palmrun.report.results import MANIFEST, MERGED, RECORD, TUNED
from palmrun.report.sweep import Job, Sweep
from palmrun.runner import environment, hashing, packages, publish, reproduce, terminal
from palmrun.runner.arguments import FOLDER_KEYS
from palmrun.runner.spec import key_of
from palmrun.runner.store import cannot_write
from palmrun.tasks.registry import FILE_KEYS

COPIES_OF_DATA = ("clean", "noisy", "b", "filled", "x_true", "image")  # arrays of solution.npz
CODE = (".py", ".yaml")
SETTINGS = (".json", ".yaml", ".yml", ".toml", ".ini", ".cfg", ".txt")
LARGEST_SETTINGS = 2**14  # bytes; a larger file that a user's code has read is taken for data
EXTRAS = {"submitit": "slurm", "optuna": "optuna", ".parquet": "parquet", "sklearn": "sklearn"}
CONFIG_FLAGS = ("--config-dir", "-cd")
README = """\
# An archive of palmrun's results

`archived/results` holds the records, traces and solutions, and `report.html`. This command made
them, with palmrun's source as it is in `archived/source`:

    {command}

To repeat it into `repeated/`, and compare the counts and the objectives, use Python {python} in a
new virtual environment:

    pip install -r requirements.txt
    python reproduce.py

The archive holds no data. `archived/about.json` gives the SHA-256 of each file that is needed, and
`reproduce.py` names any that is missing. Named data sets are read from `PALMRUN_DATA`.
{notes}"""


def archive(arguments: Sequence[str]) -> int:
    """`palmrun archive DIR [--output FILE]`."""
    names, output, keys = publish.folders_and_output(arguments)
    if len(names) != 1 or keys:
        raise InputError("Give one folder: palmrun archive DIR [--output FILE].")
    folder = names[0].resolve()
    if (folder / MERGED).exists():
        raise InputError(f"'{names[0]}' merges other folders. Archive each of those.")
    sweep = Sweep.read(folder)
    if not ((folder / MANIFEST).exists() or (folder / RECORD).exists()):
        raise InputError(f"'{names[0]}' is neither a sweep nor a run. Archive each of its runs.")
    target = output or _unused(folder.with_name(f"{folder.name}.zip"))
    if target.exists():
        raise InputError(f"'{target}' exists. Choose another --output.")
    contents = _Contents(sweep)
    draft = target.with_name(f".{target.name}.{os.getpid()}.part")
    try:
        with zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED) as file:
            for name, content in contents.files():
                file.writestr(name, content)
        draft.replace(target)
    except OSError as error:
        raise InputError(cannot_write(target, error).partition(" Choose")[0]) from None
    finally:
        draft.unlink(missing_ok=True)
    for note in contents.notes:
        print(f"Note: {note}")
    print(f"Archive: {terminal.short(target)}")
    return 0


def _unused(path: Path) -> Path:
    names = (path.with_stem(f"{path.stem}-{number}") for number in range(2, 10**6))
    return next(each for each in names if not each.exists()) if path.exists() else path


class _Contents:
    """Collects an archive's files. The user's keep their places, seen from the command's folder."""

    def __init__(self, sweep: Sweep) -> None:
        self.sweep = sweep
        self.records = [job for job in sweep.jobs if job.record]
        self.cwd = sweep.cwd if sweep.cwd and sweep.cwd.is_dir() else Path.cwd()
        self.code: dict[str, bytes] = {}
        self.data: dict[str, str | None] = {}
        self.notes: list[str] = []
        self.homes: dict[str, str] = {}  # the archive's folder for each config folder
        self._collect_config_folders()
        for job in self.records:
            self._collect_dependencies(job)
            self._collect_data(job)
        self._check_palmrun()

    def _place(self, name: str) -> Path:
        return (self.cwd / user_path(name)).resolve()

    def _collect_config_folders(self) -> None:
        builds = {job.setting(f"{k}.build") for job in self.records for k in ("algo", "problem")}
        builds.add((self.sweep.experiment or {}).get("analysis"))
        modules = [f"{str(each).partition(':')[0].replace('.', '/')}.py" for each in builds if each]
        for number, name in enumerate(self.sweep.module_folders):
            if not (folder := self._place(name)).is_dir():
                raise InputError(f"The config folder '{name}' is gone. Archive from where it is.")
            is_inside = folder.is_relative_to(self.cwd)
            home = folder.relative_to(self.cwd) if is_inside else Path(f"configs-{number}")
            self.homes[str(folder)] = home.as_posix()
            files = [folder / module for module in modules] + _source_files(folder, self.cwd)
            for file in filter(Path.is_file, files):
                self.code[(home / file.relative_to(folder)).as_posix()] = file.read_bytes()

    def _collect_dependencies(self, job: Job) -> None:
        for name, noted in (job["dependencies"] or {}).items():
            if noted["sha256"] is None or name in self.data:
                continue
            file, module = self._place(name), noted.get("module")
            is_small = file.is_file() and file.stat().st_size <= LARGEST_SETTINGS
            place = self._place_in_archive(file, module)
            if not (place and (module or (is_small and file.suffix in (*SETTINGS, *CODE)))):
                self.data[name] = noted["sha256"]
            elif hashing.content_hash(file) == noted["sha256"]:
                self.code[place] = file.read_bytes()
            else:
                raise InputError(
                    f"'{name}' has changed since job {job.name} ran, so the archive would not "
                    "reproduce it. Restore the file, or run the sweep again."
                )

    def _place_in_archive(self, file: Path, module: str | None) -> str | None:
        depth = len((module or "").split(".")) + (file.stem == "__init__")
        root = file.parents[min(depth, len(file.parents)) - 1]
        if module and str(root) not in self.homes:  # it was found through PYTHONPATH, or installed
            return f"archived/modules/{file.relative_to(root).as_posix()}"
        for folder, home in self.homes.items():
            if file.is_relative_to(folder):
                return Path(home, file.relative_to(folder)).as_posix()
        return None

    def _collect_data(self, job: Job) -> None:
        """Note the hash of each file that the job's config names. They are never archived."""
        names = [name for key in FILE_KEYS if isinstance(name := job.setting(key), str) and name]
        for group in ("problem", "algo"):
            declared = job.config[group].get("depends_on") or []
            names += map(str, declared if isinstance(declared, list) else [declared])
        for name in (name for name in names if name not in self.data):
            path = self._place(name)
            if path.is_dir():
                files = [each for each in sorted(path.rglob("*")) if each.is_file()]
                hashes = {str(Path(name, f.relative_to(path))): f for f in files}
            else:
                others = companions(path) if path.is_file() else []
                hashes = {str(Path(name).with_name(each.name)): each for each in others}
                hashes |= {name: path} if path.is_file() else {}
            self.data |= {
                k: hashing.content_hash(v) for k, v in hashes.items() if k not in self.data
            }
            for each in hashes:
                self.code.pop(Path(each).as_posix(), None)
        path, read = job.setting("dataset.path"), (job["provenance"] or {}).get("input_sha256")
        if path and read and not self._place(path).exists():
            self.data[path] = read
        planned = {each for each in job.input_hashes if each}
        if path and planned and self._place(path).is_file() and self.data[path] not in planned:
            raise InputError(f"'{path}' has changed since job {job.name} ran. Run the sweep again.")

    def _check_palmrun(self) -> None:
        used = {(job["provenance"] or {}).get("code_sha256") for job in self.records if job.is_done}
        if used - {hashing.loaded_code_hash()}:
            self.notes.append(
                "the results were made by other code or library versions than the archived ones, "
                "which are today's; each result.json names its own"
            )

    def _arguments(self) -> list[str]:
        """Return the command's arguments, for the archive's folders and with no trials."""
        given = iter(shlex.split(self.sweep.command)[1:])
        arguments = []
        for each in given:
            if each in CONFIG_FLAGS:
                next(given, None)
            elif key_of(each) not in (*FOLDER_KEYS, *CONFIG_FLAGS, "tune.chosen"):
                arguments.append(each)
        if (self.sweep.folder / TUNED).exists():  # trials that are timed could choose otherwise
            arguments += ["tune.trials=0", f"tune.chosen=archived/results/{TUNED}"]
        folders = [self.homes[str(self._place(name))] for name in self.sweep.module_folders[:-1]]
        flags = ["--config-dir", folders[-1]] if folders else []
        return [*flags, *arguments, "hydra.sweep.dir=repeated"]

    def files(self) -> Iterator[tuple[str, bytes]]:
        arguments = self._arguments()
        named = {
            job.setting("dataset"): (job["provenance"] or {}).get("input_sha256")
            for job in self.records
            if not job.setting("dataset.path")
        }
        about: dict[str, Any] = {
            "command": self.sweep.command,
            "arguments": arguments,
            "data": self.data,
            "named_data": {name: content for name, content in named.items() if content},
        }
        extras = ",".join(extra for word, extra in EXTRAS.items() if word in str(arguments))
        sources = (content for name, content in self.code.items() if name.endswith(".py"))
        needed = packages.pinned([f"palmrun[{extras}]", *packages.imported_by(sources)])
        notes = "".join(f"\nNote: {note}.\n" for note in self.notes)
        python = ".".join(map(str, sys.version_info[:2]))
        yield (
            "README.md",
            README.format(command=self.sweep.command, python=python, notes=notes).encode(),
        )
        yield "reproduce.py", Path(reproduce.__file__).read_bytes()
        yield "requirements.txt", "".join(f"{line}\n" for line in needed).encode()
        yield "archived/about.json", json.dumps(about, indent=1).encode()
        yield from self.code.items()
        yield from _palmrun_source()
        yield from self._results()

    def _results(self) -> Iterator[tuple[str, bytes]]:
        """Yield the results without copies of the data, and a report that is made from those."""
        with tempfile.TemporaryDirectory() as scratch:
            copy, folder = Path(scratch, "results"), self.sweep.folder
            kept = [folder / MANIFEST, folder / TUNED]
            for job in self.records:
                kept += [job.folder / name for name in (RECORD, "trace.csv", "solution.npz")]
            for file in filter(Path.is_file, kept):
                (place := copy / file.relative_to(folder)).parent.mkdir(parents=True, exist_ok=True)
                place.write_bytes(
                    _without_data(file) if file.suffix == ".npz" else file.read_bytes()
                )
            with environment.lend_to_matplotlib(Path(scratch)):
                publish.write_report(Sweep.read(copy), copy)
            for file in sorted(filter(Path.is_file, copy.rglob("*"))):
                yield f"archived/results/{file.relative_to(copy).as_posix()}", file.read_bytes()


def _source_files(folder: Path, cwd: Path) -> list[Path]:
    """Return a config folder's code and configs. The working folder may hold anything else too."""
    if folder == cwd:
        groups = ("algo", "problem", "dataset", "experiment", "search", "tuned")
        return [file for group in groups for file in (folder / group).glob("*.yaml")]
    files = (each for each in sorted(folder.rglob("*")) if each.suffix in CODE)
    return [
        each for each in files if not any(p.startswith(".") for p in each.relative_to(folder).parts)
    ]


def _without_data(file: Path) -> bytes:
    with np.load(file, allow_pickle=False) as arrays:
        kept = {name: arrays[name] for name in arrays if name not in COPIES_OF_DATA}
    np.savez(content := io.BytesIO(), **kept)
    return content.getvalue()


def _palmrun_source() -> Iterator[tuple[str, bytes]]:
    """palmrun is in no package index, so the archive brings it along."""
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
