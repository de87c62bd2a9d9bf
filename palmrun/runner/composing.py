"""Composing the many configs of a sweep. Hydra takes a tenth of a second over each."""

import re

from hydra.core.config_loader import ConfigLoader
from omegaconf import DictConfig, OmegaConf

from palmrun.runner.spec import key_of, plain

NUMBER = re.compile(r"\+*(seed|(?:problem|algo|stop|dataset)\.\w+)=(0|[1-9]\d*)(\.\d+)?")


class Composer:
    """Composes once for all the jobs that differ only in plain numbers, such as their seeds.

    A config that it returns is changed by the next call.
    """

    def __init__(self, master: DictConfig, loader: ConfigLoader) -> None:
        self.master, self.loader = master, loader
        self.known: dict[tuple[str, ...], DictConfig] = {}

    def __call__(self, line: tuple[str, ...]) -> DictConfig:
        """Return the config of the job with these overrides."""
        numbers = {each: found for each in line if (found := NUMBER.fullmatch(each))}
        kind = tuple(key_of(each) if each in numbers else each for each in line)
        if (config := self.known.get(kind)) is None:
            config = self.loader.load_sweep_config(self.master, list(line))
            if _only_sets_values(config, line):
                self.known[kind] = config
            return config
        OmegaConf.set_readonly(config.hydra, False)
        for key, whole, fraction in (found.groups() for found in numbers.values()):
            OmegaConf.update(config, key, float(whole + fraction) if fraction else int(whole))
        config.hydra.overrides.task = list(line)
        return config


def _only_sets_values(config: DictConfig, line: tuple[str, ...]) -> bool:
    """Whether the numbers reach nothing but their keys, whatever the order of the overrides."""
    is_listed = plain(config.hydra.overrides.task) == list(line)
    names_a_folder = "override_dirname}" in str(plain(config))
    return is_listed and not names_a_folder and not re.search(r"[{~]", "".join(line))
