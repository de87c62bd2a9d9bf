"""Composing the many configs of a sweep. Hydra takes a tenth of a second over each."""

import dataclasses
import re
from typing import Any

from hydra.core.config_loader import ConfigLoader
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import DictConfig, OmegaConf, open_dict

from palmrun.runner.spec import JobSpec, key_of, plain, spec_of

USUAL_SUBDIR = "${hydra.job.num}"
NUMBER = re.compile(r"\+*(seed|data_seed|(?:problem|algo|stop|dataset)\.\w+)=(0|[1-9]\d*)(\.\d+)?")


class Composer:
    """Composes once for all the jobs that differ only in plain numbers, such as their seeds.

    A config that it returns is changed by the next call.
    """

    def __init__(self, master: DictConfig, loader: ConfigLoader) -> None:
        self.master, self.loader = master, loader
        self.known: dict[tuple[str, ...], DictConfig] = {}
        self.templates: dict[tuple[str, ...], JobSpec] = {}
        self.has_job_settings = False
        """Whether Hydra must set the working folder or the environment for some job."""

    def job(self, line: tuple[str, ...], number: int) -> tuple[str, JobSpec]:
        """Return the subfolder and the job that these overrides give, at this place in a sweep."""
        kind, numbers = _split(line)
        if template := self.templates.get(kind):
            return str(number), _with_numbers(template, line, numbers)
        config = self(line)
        with open_dict(config):
            config.hydra.job.id = config.hydra.job.num = number
        # ${hydra:…} is resolved from this. `set_config` would copy it, for every job.
        HydraConfig.instance().cfg = config  # type: ignore[assignment]
        spec = spec_of(config, config.hydra)
        self.has_job_settings |= bool(config.hydra.job.chdir or config.hydra.job.env_set)
        if kind in self.known and _is_literal(config):
            self.templates[kind] = spec
        return str(config.hydra.sweep.subdir), spec

    def __call__(self, line: tuple[str, ...]) -> DictConfig:
        """Return the config of the job with these overrides."""
        kind, numbers = _split(line)
        if (config := self.known.get(kind)) is None:
            config = self.loader.load_sweep_config(self.master, list(line))
            if _only_sets_values(config, line):
                self.known[kind] = config
            return config
        OmegaConf.set_readonly(config.hydra, False)
        for key, value in numbers.items():
            OmegaConf.update(config, key, value)
        config.hydra.overrides.task = list(line)
        return config


def _split(line: tuple[str, ...]) -> tuple[tuple[str, ...], dict[str, float]]:
    """Return a line without the values of its plain numbers, and those by their keys."""
    kind, numbers = [], {}
    for override in line:
        if found := NUMBER.fullmatch(override):
            key, whole, fraction = found.groups()
            numbers[key] = float(whole + fraction) if fraction else int(whole)
        kind.append(key_of(override) if found else override)
    return tuple(kind), numbers


def _is_literal(config: DictConfig) -> bool:
    """Whether neither a job's keys nor its folder's name interpolate anything."""
    values = plain(config)
    return values.pop("hydra")["sweep"]["subdir"] == USUAL_SUBDIR and "${" not in str(values)


def _with_numbers(template: JobSpec, line: tuple[str, ...], numbers: dict[str, float]) -> JobSpec:
    config = {k: dict(v) if isinstance(v, dict) else v for k, v in template.config.items()}
    for key, value in numbers.items():
        group, _, name = key.rpartition(".")
        (config[group] if group else config)[name] = value
    overrides = [each.lstrip("+") for each in line]
    return dataclasses.replace(template, config=config, overrides=overrides)


class LauncherLoader:
    """Takes the place of Hydra's loader in a launcher, which would compose each job once more."""

    def __init__(self, composer: Composer, token: str) -> None:
        self.composer, self.token = composer, token

    def __getattr__(self, name: str) -> Any:
        return getattr(self.composer.loader, name)

    def __reduce__(self) -> tuple[Any, ...]:
        """A launcher pickles this with every job, so the known configs stay behind."""
        return _loader_here, (self.composer.master, self.composer.loader, self.token)

    def load_sweep_config(self, master_config: DictConfig, sweep_overrides: list[str]) -> Any:
        """Return a job's config. Its last two overrides name its folder."""
        config = self.composer(tuple(sweep_overrides[:-2]))
        OmegaConf.set_readonly(config.hydra, False)
        for override in OverridesParser.create().parse_overrides(sweep_overrides[-2:]):
            OmegaConf.update(config, override.key_or_group, override.value())
        return config


_loaders: dict[str, LauncherLoader] = {}


def _loader_here(master: DictConfig, loader: ConfigLoader, token: str) -> LauncherLoader:
    """Return this process's loader for a sweep, and forget that of the sweep before."""
    if token not in _loaders:
        _loaders.clear()
        _loaders[token] = LauncherLoader(Composer(master, loader), token)
    return _loaders[token]


def _only_sets_values(config: DictConfig, line: tuple[str, ...]) -> bool:
    """Whether the numbers reach nothing but their keys, whatever the order of the overrides."""
    is_listed = plain(config.hydra.overrides.task) == list(line)
    names_a_folder = "override_dirname}" in str(plain(config))
    return is_listed and not names_a_folder and not re.search(r"[{~]", "".join(line))
