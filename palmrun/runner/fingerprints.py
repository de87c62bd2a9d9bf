"""What a job's result is known to depend on before it runs, hashed so that a sweep can resume."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import palmrun
from palmrun.data.datasets import catalog
from palmrun.data.formats.sidecar_files import companions
from palmrun.errors import InputError
from palmrun.paths import user_path
from palmrun.runner import hashing
from palmrun.runner.config import check
from palmrun.runner.spec import JobSpec
from palmrun.tasks.registry import FILE_KEYS

Hasher = Callable[[Path], str | None]

WITHOUT_EFFECT = ("limits", "merit", "theory")


def fingerprinted(spec: JobSpec, hashed: Hasher, code: str | None = None) -> JobSpec:
    """Hash the config with its defaults, the content of every input, and the numerical `code`."""
    config = spec.config
    with contextlib.suppress(InputError):  # the job will say so itself
        config = check(config, in_sweep=True).as_config()
    config = {key: value for key, value in config.items() if key not in WITHOUT_EFFECT}
    if config.get("data_seed") is None:
        config["data_seed"] = config.get("seed")
    settings = hashing.digest(config)
    inputs = [hashed(path) for path in input_paths(spec)]
    code = code or hashing.loaded_code_hash()
    fingerprint = hashing.digest([settings, inputs, code, palmrun.__version__])
    return dataclasses.replace(
        spec, fingerprint=fingerprint, settings_hash=settings, input_hashes=inputs, code_hash=code
    )


def _setting(config: dict[str, Any], key: str) -> Any:
    group, name = key.split(".")
    return config[group].get(name) if isinstance(config.get(group), dict) else None


def input_paths(spec: JobSpec) -> Iterator[Path]:
    """Yield the files that a job's config names, and its own modules in the user's folders."""
    for key in FILE_KEYS:
        if isinstance(name := _setting(spec.config, key), str) and name:
            yield (path := user_path(name))
            yield from companions(path) if _exists(path) else ()
    if file := catalog.PAPER_FILES.get(str(_setting(spec.config, "dataset.name"))):
        yield catalog.data_folder() / file
    yield from declared_paths(spec)
    for module in spec.own_modules:
        for folder in spec.module_folders:
            yield user_path(folder) / f"{module.replace('.', '/')}.py"


def declared_paths(spec: JobSpec) -> Iterator[Path]:
    """Yield what `depends_on` names, from the working folder or else from a config folder."""
    for group in ("problem", "algo"):
        names = _setting(spec.config, f"{group}.depends_on") or []
        for name in map(str, names if isinstance(names, list) else [names]):
            places = [user_path(name), *(user_path(each) / name for each in spec.module_folders)]
            yield next(filter(_exists, places), places[0])


def _exists(path: Path) -> bool:
    try:
        return path.exists()
    except (OSError, ValueError):  # not a possible name
        return False


def check_data(specs: list[JobSpec], hashed: Hasher) -> list[str]:
    """Refuse an experiment whose data is missing, and note any file that is not the usual one."""
    used = dict.fromkeys(str(_setting(spec.config, "dataset.name")) for spec in specs)
    names = [name for name in used if name in catalog.PAPER_FILES]
    catalog.require(names)
    return [
        f"{catalog.PAPER_FILES[name]} is not the file that palmrun lists for dataset={name}."
        for name in names
        if name in catalog.LISTED_FILES
        and hashed(catalog.paper_path(name)) != catalog.sources()[catalog.PAPER_FILES[name]].sha256
    ]
