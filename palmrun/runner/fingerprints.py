"""Hashes the inputs of a job that are known before it runs, so that a sweep can resume."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import palmrun
from palmrun.data.datasets import catalog
from palmrun.data.formats.sidecar_files import find_sidecar_files
from palmrun.errors import InputError
from palmrun.paths import user_path
from palmrun.runner import hashing
from palmrun.runner.config import validate_config
from palmrun.runner.spec import JobSpec
from palmrun.tasks.registry import FILE_KEYS

Hasher = Callable[[Path], str | None]

UNHASHED_KEYS = ("dask", "limits", "merit", "theory")  # they do not affect the result


def add_fingerprint(spec: JobSpec, hash_of: Hasher, code: str | None = None) -> JobSpec:
    """Hash the config with its defaults, the content of every input, and the numerical `code`."""
    config = spec.config
    with contextlib.suppress(InputError):  # the job itself will report it
        config = validate_config(config, in_sweep=True).as_config()
    config = {key: value for key, value in config.items() if key not in UNHASHED_KEYS}
    if config.get("data_seed") is None:
        config["data_seed"] = config.get("seed")
    settings = hashing.digest(config)
    inputs = [hash_of(path) for path in input_paths(spec)]
    code = code or hashing.loaded_code_hash()
    fingerprint = hashing.digest([settings, inputs, code, palmrun.__version__])
    return dataclasses.replace(
        spec, fingerprint=fingerprint, settings_hash=settings, input_hashes=inputs, code_hash=code
    )


def _get_setting(config: dict[str, Any], key: str) -> Any:
    group, name = key.split(".")
    return config[group].get(name) if isinstance(config.get(group), dict) else None


def _dataset_name(spec: JobSpec) -> str:
    """Return the named data set that a job reads. A path takes precedence over the name."""
    has_path = _get_setting(spec.config, "dataset.path")
    return "file" if has_path else str(_get_setting(spec.config, "dataset.name"))


def input_paths(spec: JobSpec) -> Iterator[Path]:
    """Yield the files that a job's config names, and its modules in the user's folders."""
    for key in FILE_KEYS:
        name = _get_setting(spec.config, key)
        if isinstance(name, str) and name:
            path = user_path(name)
            yield path
            if _exists(path):
                yield from find_sidecar_files(path)
    if file := catalog.PAPER_FILES.get(_dataset_name(spec)):
        yield catalog.data_folder() / file
    yield from declared_paths(spec)
    for module in spec.user_modules:
        for folder in spec.module_folders:
            yield user_path(folder) / f"{module.replace('.', '/')}.py"


def declared_paths(spec: JobSpec) -> Iterator[Path]:
    """Yield what `depends_on` names, from the working folder or else from a config folder."""
    for group in ("problem", "algo"):
        names = _get_setting(spec.config, f"{group}.depends_on") or []
        for name in map(str, names if isinstance(names, list) else [names]):
            candidates = [
                user_path(name),
                *(user_path(folder) / name for folder in spec.module_folders),
            ]
            yield next(filter(_exists, candidates), candidates[0])


def _exists(path: Path) -> bool:
    try:
        return path.exists()
    except (OSError, ValueError):  # an invalid file name
        return False


def check_data(specs: list[JobSpec], hash_of: Hasher) -> list[str]:
    """Refuse missing data, and return a note for each file that differs from the catalogue's."""
    used = dict.fromkeys(_dataset_name(spec) for spec in specs)
    names = [name for name in used if name in catalog.PAPER_FILES]
    catalog.require(names)
    return [
        f"{catalog.PAPER_FILES[name]} is not the file that palmrun lists for dataset={name}."
        for name in names
        if name in catalog.LISTED_FILES
        and hash_of(catalog.paper_path(name)) != catalog.sources()[catalog.PAPER_FILES[name]].sha256
    ]
