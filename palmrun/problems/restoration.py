"""`problem=rstls`, which selects one of four tasks according to its data and keys."""

from typing import Any, TypeAlias

from palmrun.data import systems
from palmrun.data.datasets import catalog
from palmrun.data.reading import Dataset
from palmrun.errors import InputError
from palmrun.paths import user_path
from palmrun.problems.deblur.task import PhotoTask, SimulatedBlurTask
from palmrun.problems.rstls.settings import ESTIMATE, RstlsKeys
from palmrun.problems.rstls.task import StudyTask, SystemTask
from palmrun.tasks.results import Loaded, Presentation, Solution, Solved
from palmrun.tasks.stages import Stages
from palmrun.tasks.task import Task

Delegated: TypeAlias = tuple[Task[RstlsKeys, Any, Any], Any]
"""The task that does the work, and that task's data or instance."""


class RestorationTask(Task[RstlsKeys, Delegated, Delegated]):
    """Delegates to the task for a linear system, a photo, a simulated blur or a study."""

    settings = RstlsKeys
    reading_keys = ("axes",)
    writes_images = True
    uses_threaded_blas = True  # for a system's products; the tasks on images limit BLAS themselves

    def load(self, dataset: Dataset) -> Loaded[Delegated]:
        self._check_keys(is_simulated=bool(dataset.degrade))
        task = self._choose_task_class(dataset)(**vars(self))
        if dataset.axes is not None and not isinstance(task, PhotoTask):
            raise InputError("dataset.axes applies only to images that are already blurred.")
        if self.output_dtype and isinstance(task, SystemTask):
            raise InputError("output.dtype applies to images, not to a linear system.")
        loaded = task.load(dataset)
        return Loaded((task, loaded.data), loaded.description, loaded.sha256, loaded.warnings)

    def _choose_task_class(self, dataset: Dataset) -> type[Task[RstlsKeys, Any, Any]]:
        path = user_path(dataset.path) if dataset.path else catalog.image_path(dataset.name)
        if systems.is_system(path):
            return SystemTask
        if self.keys.trials:
            return StudyTask
        return SimulatedBlurTask if dataset.degrade else PhotoTask

    def _check_keys(self, *, is_simulated: bool) -> None:
        keys = self.keys
        if keys.horizon is not None and (keys.trials is None or keys.horizon < self.stop.max_iter):
            raise InputError(
                "problem.horizon needs problem.trials, and must be at least stop.max_iter."
            )
        if keys.psf == ESTIMATE and is_simulated:
            raise InputError(
                "problem.psf=estimate needs a photo that is already blurred. Give dataset.path, "
                "without dataset.degrade."
            )
        if keys.trials and not is_simulated:
            raise InputError(
                "problem.trials simulates each trial's blur. Add dataset.degrade=true."
            )

    def solve(self, data: Delegated, stages: Stages) -> Solved[Delegated]:
        task, task_data = data
        solved = task.run(Loaded(task_data, ""), stages)
        return Solved(solved.solution, (task, solved.instance))

    def present(self, instance: Delegated, solution: Solution) -> Presentation:
        task, task_instance = instance
        return task.present(task_instance, solution)
