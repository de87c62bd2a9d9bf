"""`problem=denoise`: an image, a stack or a folder, in which each frame is denoised by itself."""

import dataclasses
import functools
import hashlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from palmrun.core.arrays import Array
from palmrun.data.datasets import catalog
from palmrun.data.images.stacks import Stack, list_image_files
from palmrun.data.reading import Dataset
from palmrun.paths import user_path
from palmrun.problems.denoise.collection import TABLE, Collection
from palmrun.problems.denoise.frames import DenoisedFrame, denoise_frame, read_and_validate
from palmrun.problems.denoise.settings import INIT_RULES, Denoise
from palmrun.tasks.results import Figures, Loaded, Presentation, Solution, Solved
from palmrun.tasks.stages import Stages
from palmrun.tasks.task import Task


@dataclass(frozen=True)
class ImageFiles:
    """The files to denoise. Only one of them is held in memory at a time."""

    paths: list[Path]
    read: Callable[[Path], Stack]
    frame_count: int
    is_folder: bool

    degrade: bool
    """Whether the images are clean, and get simulated noise."""


class DenoisingTask(Task[Denoise, ImageFiles, Collection]):
    """A denoising job. Its dictionary, trace and figures are those of the first frame."""

    settings = Denoise
    reading_keys = ("axes", "missing")

    def load(self, dataset: Dataset) -> Loaded[ImageFiles]:
        path = user_path(dataset.path) if dataset.path else catalog.image_path(dataset.name)
        is_folder = path.is_dir()
        paths = list_image_files(path) if is_folder else [path]
        read = functools.lru_cache(1)(
            lambda file: read_and_validate(file, dataset, self.keys.patch)
        )
        frame_count = 0
        hashes = ""
        for stack in map(read, paths):  # every file is checked before any work is done
            frame_count += len(stack.frames)
            hashes += stack.sha256
        files = ImageFiles(paths, read, frame_count, is_folder, bool(dataset.degrade))
        if is_folder:
            return Loaded(files, f"{len(paths)} files", hashlib.sha256(hashes.encode()).hexdigest())
        return Loaded(files, str(stack), stack.sha256)

    def solve(self, data: ImageFiles, stages: Stages) -> Solved[Collection]:
        collection = Collection(data.paths, is_folder=data.is_folder)
        for path, frame in stages.each(self._denoise_frames(data, stages)):
            finished_files = collection.add(path, data.read(path), frame)
            if data.frame_count > 1:
                stages.keep(collection.snapshot(), finished_files)
        collection.finish_file()
        if data.frame_count > 1 or data.is_folder:
            collection.write_table()
        first = collection.first.result
        solution = Solution(
            dataclasses.replace(first.run, warnings=tuple(collection.warnings)),
            {"D": first.dictionary} | collection.arrays,
            collection.metrics(),
            self._headline(data, collection),
            collection.seconds,
            first.settings if data.frame_count == 1 else {},
        )
        return Solved(solution, collection)

    def _denoise_frames(
        self, data: ImageFiles, stages: Stages
    ) -> Iterator[tuple[Path, DenoisedFrame]]:
        given = self.read_init(INIT_RULES, ["D"])
        init: str | Array = given if isinstance(given, str) else given[0]
        number = 0
        for path in data.paths:
            # Fresh streams make each file's result independent of the other files.
            task = dataclasses.replace(self, rng=self.fresh_rng())
            stack = data.read(path)
            for index in range(len(stack.frames)):
                number += 1
                label = f"{number} of {data.frame_count}" if data.frame_count > 1 else ""
                part = stages.part(label, saves=number == 1)
                yield path, denoise_frame(task, stack, index, init, part, degrade=data.degrade)

    def _headline(self, data: ImageFiles, collection: Collection) -> str:
        metrics = collection.metrics()
        rows = collection.scores()
        is_known = self.keys.noise == "white" and (data.degrade or self.keys.sigma is not None)
        if data.frame_count > 1:
            sigmas = [row["sigma"] for row in rows]
            noise = (
                f"sigma {min(sigmas):.3g} to {max(sigmas):.3g} in {len(rows)} of "
                f"{data.frame_count} pictures (see {TABLE})"
            )
        elif is_known:
            noise = f"sigma {metrics['sigma']:.4g}"
        else:
            noise = f"found {rows[0]['noise']}"
        if "psnr" not in metrics:
            return noise if is_known else noise[0].upper() + noise[1:]
        separator = " at" if is_known or data.frame_count > 1 else ";"
        return f"PSNR {metrics['psnr_input']:.2f} -> {metrics['psnr']:.2f} dB{separator} {noise}"

    def present(self, instance: Collection, solution: Solution) -> Presentation:
        def figures() -> Figures:
            from palmrun.plots.figures import atom_mosaic
            from palmrun.problems.denoise.figures import plot_comparison

            D = solution.arrays["D"]
            algo = self.method.label
            return {
                "atoms": lambda: atom_mosaic(D, self.keys.patch, f"{D.shape[1]} atoms, {algo}"),
                "before_after": lambda: plot_comparison(instance.first, algo),
            }

        summary = "Left the picture as it is"
        check = ""
        if solution.metrics.get("sigma") or len(instance.scores()) > 1:
            iterations = solution.run.iterations
            summary = "Kept the dictionary"
            if iterations:
                summary = f"Learned a dictionary in {iterations} iterations"
            summary += " and denoised with it"
            if self.keys.grouping:
                summary += ", then with groups of patches"
            if "psnr" not in solution.metrics:
                check = "what was removed should look like noise, with no scene in it"
        images = [name for name in instance.files if name != TABLE]
        return Presentation(instance.files, figures, summary, images, "before_after", check)
