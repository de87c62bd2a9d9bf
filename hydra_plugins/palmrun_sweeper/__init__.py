"""palmrun's Hydra sweeper.

Hydra loads plugins only from `hydra_plugins`, and imports all of them in every application. The
implementation is therefore in `palmrun.runner.sweep`, which is imported on use.
"""

from dataclasses import dataclass
from typing import Any

from hydra.plugins.sweeper import Sweeper
from hydra.types import HydraContext, TaskFunction
from omegaconf import DictConfig


@dataclass
class ResumingSweeper(Sweeper):
    """Runs every combination of the overrides, as Hydra's basic sweeper does.

    It skips jobs that have finished, and continues after a job dies. Its two fields are read from
    the config.
    """

    max_batch_size: int | None
    params: dict[str, str] | None

    def setup(
        self, *, hydra_context: HydraContext, task_function: TaskFunction, config: DictConfig
    ) -> None:
        self.arguments = config, hydra_context, task_function

    def sweep(self, arguments: list[str]) -> Any:
        from palmrun.runner import sweep

        sweep.run_sweep(*self.arguments)
