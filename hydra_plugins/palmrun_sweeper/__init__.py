"""palmrun's sweeper. Hydra takes plugins only from this package, and imports all of it in every
application, so the work is done elsewhere."""

from dataclasses import dataclass
from typing import Any

from hydra.plugins.sweeper import Sweeper
from hydra.types import HydraContext, TaskFunction
from omegaconf import DictConfig


@dataclass
class ResumingSweeper(Sweeper):
    """Runs every combination, as the basic sweeper does, but skips the jobs that have finished and
    outlives those that die. It reads its two keys from the config."""

    max_batch_size: int | None
    params: dict[str, str] | None

    def setup(
        self, *, hydra_context: HydraContext, task_function: TaskFunction, config: DictConfig
    ) -> None:
        self.arguments = config, hydra_context, task_function

    def sweep(self, arguments: list[str]) -> Any:
        from palmrun.runner import sweep

        sweep.run(*self.arguments)
