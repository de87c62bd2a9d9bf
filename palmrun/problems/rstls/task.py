"""The tasks of Gur et al.'s model: a linear system, and the Monte Carlo study."""

import dataclasses

from palmrun.data import systems
from palmrun.data.labels import Labels
from palmrun.data.reading import Dataset
from palmrun.data.tables.csv_writer import format_tables
from palmrun.errors import InputError
from palmrun.paths import user_path
from palmrun.problems.rstls.image_task import BlurredImage, ImageResult, ImageTask
from palmrun.problems.rstls.pipeline import Restored, solve_instance, to_photo_units
from palmrun.problems.rstls.settings import RstlsKeys
from palmrun.problems.rstls.solution import read_start, to_solution
from palmrun.problems.rstls.study import run_study
from palmrun.problems.rstls.system import build_system_instance
from palmrun.tasks.results import Figures, Loaded, Presentation, Solution, Solved
from palmrun.tasks.stages import Stages
from palmrun.tasks.task import Task


class SystemTask(Task[RstlsKeys, systems.System, Restored]):
    """Solves Az ≈ b, where A has errors of a known structure."""

    settings = RstlsKeys
    uses_threaded_blas = True

    def load(self, dataset: Dataset) -> Loaded[systems.System]:
        if dataset.degrade:
            raise InputError("dataset.degrade applies to images, not to a linear system.")
        system = systems.read_system(user_path(str(dataset.path)))
        rows, columns = system.A.shape
        return Loaded(system, f"{rows}x{columns} system", system.sha256)

    def solve(self, data: systems.System, stages: Stages) -> Solved[Restored]:
        start = read_start(self)
        result = solve_instance(
            lambda: build_system_instance(data.A, data.b, data.structure, self.keys, start),
            self.method,
            self.stop,
            stages,
        )
        solution = to_solution(result, self.keys.for_system())
        settings = {name: solution.settings[name] for name in ("lam", "sigma", "form", "refine")}
        details = (f"{len(result.u)} structure matrices",)
        return Solved(dataclasses.replace(solution, settings=settings, details=details), result)

    def present(self, instance: Restored, solution: Solution) -> Presentation:
        def figures() -> Figures:
            from palmrun.problems.rstls.figures import plot_vectors

            return {"solution": lambda: plot_vectors(solution.arrays)}

        tables = {name: (array, Labels()) for name, array in solution.arrays.items() if array.size}
        return Presentation(format_tables(**tables), figures)


class StudyTask(ImageTask):
    """Simulates a new blurred image in each of `problem.trials` trials, and averages the runs."""

    def load(self, dataset: Dataset) -> Loaded[BlurredImage]:
        if read_start(self):
            raise InputError("Each trial starts from its own blurred image. Remove problem.init.")
        if self.stop.target is not None or self.stop.max_gradients is not None:
            raise InputError(
                "problem.trials averages runs of equal length, so it takes no stop.target or "
                "stop.max_gradients."
            )
        if not self.keys.is_quadratic:
            raise InputError("problem.trials needs problem.prior=identity or gradient.")
        return super().load(dataset)

    def solve(self, data: BlurredImage, stages: Stages) -> Solved[ImageResult]:
        simulation = data.to_simulation()
        horizon = simulation.keys.horizon or 2 * self.stop.max_iter
        keys = simulation.keys.model_copy(update={"horizon": horizon})
        study = run_study(simulation, self.method, self.stop, self.rng.data, stages)
        study = study._replace(result=to_photo_units(study.result, data.photo))
        return ImageResult(data, keys, study).to_solved()
