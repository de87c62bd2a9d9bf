"""Composes a sweep's configs with reuse, because Hydra takes about 0.1 s for each."""

import dataclasses
import re
from typing import Any

from hydra.core.config_loader import ConfigLoader
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import DictConfig, OmegaConf, open_dict

from palmrun.runner.spec import JobSpec, build_spec, override_key, to_container

DEFAULT_SUBDIR = "${hydra.job.num}"
NUMERIC_OVERRIDE = re.compile(
    r"\+*(seed|data_seed|(?:problem|algo|stop|dataset)\.\w+)=(0|[1-9]\d*)(\.\d+)?"
)


class Composer:
    """Composes once for all the jobs that differ only in plain numbers, such as their seeds.

    The next call may modify a config that was returned earlier.
    """

    def __init__(self, master: DictConfig, loader: ConfigLoader) -> None:
        self.master = master
        self.loader = loader
        self.configs: dict[tuple[str, ...], DictConfig] = {}
        self.templates: dict[tuple[str, ...], JobSpec] = {}
        self.has_job_settings = False
        """Whether Hydra must set the working folder or the environment for some job."""

    def compose_job(self, line: tuple[str, ...], number: int) -> tuple[str, JobSpec]:
        """Return the subfolder and the job for these overrides, as job `number` of a sweep."""
        pattern, numbers = _split_numbers(line)
        if template := self.templates.get(pattern):
            return str(number), _with_numbers(template, line, numbers)
        config = self(line)
        with open_dict(config):
            config.hydra.job.id = config.hydra.job.num = number
        # ${hydra:…} is resolved from this. `set_config` would copy it, for every job.
        HydraConfig.instance().cfg = config  # type: ignore[assignment]
        spec = build_spec(config, config.hydra)
        self.has_job_settings |= bool(config.hydra.job.chdir or config.hydra.job.env_set)
        if pattern in self.configs and _is_literal(config):
            self.templates[pattern] = spec
        return str(config.hydra.sweep.subdir), spec

    def __call__(self, line: tuple[str, ...]) -> DictConfig:
        """Return the config of the job with these overrides."""
        pattern, numbers = _split_numbers(line)
        config = self.configs.get(pattern)
        if config is None:
            config = self.loader.load_sweep_config(self.master, list(line))
            if _only_sets_values(config, line):
                self.configs[pattern] = config
            return config
        OmegaConf.set_readonly(config.hydra, False)
        for key, value in numbers.items():
            OmegaConf.update(config, key, value)
        config.hydra.overrides.task = list(line)
        return config


def _split_numbers(line: tuple[str, ...]) -> tuple[tuple[str, ...], dict[str, float]]:
    """Return the line with each numeric override reduced to its key, and the numbers by key."""
    pattern = []
    numbers = {}
    for override in line:
        if match := NUMERIC_OVERRIDE.fullmatch(override):
            key, integer, fraction = match.groups()
            numbers[key] = float(integer + fraction) if fraction else int(integer)
            pattern.append(override_key(override))
        else:
            pattern.append(override)
    return tuple(pattern), numbers


def _is_literal(config: DictConfig) -> bool:
    """Whether neither a job's keys nor its folder's name interpolate anything."""
    values = to_container(config)
    subdir = values.pop("hydra")["sweep"]["subdir"]
    return subdir == DEFAULT_SUBDIR and "${" not in str(values)


def _with_numbers(template: JobSpec, line: tuple[str, ...], numbers: dict[str, float]) -> JobSpec:
    config = {
        key: dict(value) if isinstance(value, dict) else value
        for key, value in template.config.items()
    }
    for key, value in numbers.items():
        group, _, name = key.rpartition(".")
        section = config[group] if group else config
        section[name] = value
    overrides = [override.lstrip("+") for override in line]
    return dataclasses.replace(template, config=config, overrides=overrides)


class LauncherLoader:
    """Replaces Hydra's loader in a launcher, which would otherwise compose each job again."""

    def __init__(self, composer: Composer, token: str) -> None:
        self.composer = composer
        self.token = token

    def __getattr__(self, name: str) -> Any:
        return getattr(self.composer.loader, name)

    def __reduce__(self) -> tuple[Any, ...]:
        """A launcher pickles this with every job, so the cached configs are left out."""
        return _get_process_loader, (self.composer.master, self.composer.loader, self.token)

    def load_sweep_config(self, master_config: DictConfig, sweep_overrides: list[str]) -> Any:
        """Return a job's config. Its last two overrides name its folder."""
        config = self.composer(tuple(sweep_overrides[:-2]))
        OmegaConf.set_readonly(config.hydra, False)
        for override in OverridesParser.create().parse_overrides(sweep_overrides[-2:]):
            OmegaConf.update(config, override.key_or_group, override.value())
        return config


_loaders: dict[str, LauncherLoader] = {}


def _get_process_loader(master: DictConfig, loader: ConfigLoader, token: str) -> LauncherLoader:
    """Return this process's loader for a sweep, and discard the previous sweep's."""
    if token not in _loaders:
        _loaders.clear()
        _loaders[token] = LauncherLoader(Composer(master, loader), token)
    return _loaders[token]


def _only_sets_values(config: DictConfig, line: tuple[str, ...]) -> bool:
    """Whether the numbers affect only their own keys, whatever the order of the overrides."""
    is_listed = to_container(config.hydra.overrides.task) == list(line)
    names_a_folder = "override_dirname}" in str(to_container(config))
    return is_listed and not names_a_folder and not re.search(r"[{~]", "".join(line))
