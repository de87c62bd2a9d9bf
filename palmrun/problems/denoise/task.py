"""`problem=denoise`: an image, a stack or a folder, in which each frame is denoised by itself."""

import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from palmrun.core.arrays import Array
from palmrun.data.reading import Dataset
from palmrun.problems.denoise.frames import DenoisedFrame, denoise_frame, read_and_validate
from palmrun.problems.denoise.settings import INIT_RULES, Denoise
from palmrun.problems.pictures.collection import TABLE, Collection, RestoredFrame, stack_frames
from palmrun.problems.pictures.files import ImageFiles, load_image_files
from palmrun.tasks.results import Figures, Loaded, Presentation, Solution, Solved
from palmrun.tasks.stages import Stages
from palmrun.tasks.task import Task

FRAME_BY_FRAME = "Each frame was denoised by itself; denoising across frames is not offered"

DenoisedFrames: TypeAlias = Collection[DenoisedFrame]


class NoisyFiles(NamedTuple):
    """The files to denoise."""

    files: ImageFiles

    degrade: bool
    """Whether the images are clean, and get simulated noise."""


class DenoisingTask(Task[Denoise, NoisyFiles, DenoisedFrames]):
    """A denoising job. Its dictionary, trace and figures are those of the first frame."""

    settings = Denoise
    reading_keys = ("axes", "missing")
    writes_images = True

    def load(self, dataset: Dataset) -> Loaded[NoisyFiles]:
        loaded = load_image_files(dataset, lambda path: read_and_validate(path, dataset, self.keys))
        data = NoisyFiles(loaded.data, bool(dataset.degrade))
        return Loaded(data, loaded.description, loaded.sha256)

    def solve(self, data: NoisyFiles, stages: Stages) -> Solved[DenoisedFrames]:
        collection: DenoisedFrames = Collection(data.files, self.output_dtype)
        collection.gather(self._denoise_frames(data, stages), stages)
        first = collection.first.details.result
        is_stack = data.files.frame_count > len(data.files.paths)
        solution = Solution(
            dataclasses.replace(first.run, warnings=tuple(collection.warnings)),
            {"D": first.dictionary} | _collect_images(collection, data),
            _average_scores(collection),
            self._headline(data, collection),
            collection.seconds,
            first.settings if data.files.frame_count == 1 else {},
            (FRAME_BY_FRAME,) if is_stack else (),
        )
        return Solved(solution, collection)

    def _denoise_frames(
        self, data: NoisyFiles, stages: Stages
    ) -> Iterator[tuple[Path, RestoredFrame[DenoisedFrame]]]:
        given = self.read_init(INIT_RULES, ["D"])
        init: str | Array = given if isinstance(given, str) else given[0]
        for path, index, part in data.files.each_frame(stages):
            if index == 0:  # fresh streams make each file's result independent of the other files
                task = dataclasses.replace(self, rng=self.fresh_rng())
            stack = data.files.read(path)
            frame = denoise_frame(task, stack, index, init, part, degrade=data.degrade)
            yield path, frame.to_restored()

    def _headline(self, data: NoisyFiles, collection: DenoisedFrames) -> str:
        metrics = _average_scores(collection)
        rows = _list_scores(collection)
        is_known = self.keys.noise == "white" and (data.degrade or self.keys.sigma is not None)
        if data.files.frame_count > 1:
            sigmas = [row["sigma"] for row in rows]
            noise = (
                f"sigma {min(sigmas):.3g} to {max(sigmas):.3g} in {len(rows)} of "
                f"{data.files.frame_count} pictures (see {TABLE})"
            )
        elif is_known:
            noise = f"sigma {metrics['sigma']:.4g}"
        else:
            noise = f"found {rows[0]['noise']}"
        if "psnr" not in metrics:
            return noise if is_known else noise[0].upper() + noise[1:]
        separator = " at" if is_known or data.files.frame_count > 1 else ";"
        return f"PSNR {metrics['psnr_input']:.2f} -> {metrics['psnr']:.2f} dB{separator} {noise}"

    def present(self, instance: DenoisedFrames, solution: Solution) -> Presentation:
        def figures() -> Figures:
            from palmrun.plots.figures import atom_mosaic
            from palmrun.problems.denoise.figures import plot_comparison

            D = solution.arrays["D"]
            algo = self.method.label
            return {
                "atoms": lambda: atom_mosaic(D, self.keys.patch, f"{D.shape[1]} atoms, {algo}"),
                "before_after": lambda: plot_comparison(instance.first.details, algo),
            }

        summary = "Left the picture as it is"
        check = ""
        if solution.metrics.get("sigma") or len(_list_scores(instance)) > 1:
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


def _collect_images(collection: DenoisedFrames, data: NoisyFiles) -> dict[str, Array]:
    """Return the images for solution.npz. A folder has none."""
    if collection.image is None:
        return {}
    arrays = {"image": collection.image}
    count = len(collection.image)
    if data.degrade:
        noisy = [frame.details.noisy for frame in collection.frames if frame.images]
        arrays["noisy"] = stack_frames(noisy, count)
        arrays["clean"] = data.files.read(data.files.paths[0]).frames
    return {name: array[0] for name, array in arrays.items()} if count == 1 else arrays


def _list_scores(collection: DenoisedFrames) -> list[dict[str, Any]]:
    """Return the scores of each denoised frame, or of the first if none was denoised."""
    return collection.rows or [dict(collection.first.row)]


def _average_scores(collection: DenoisedFrames) -> dict[str, Any]:
    """Return the mean of each score over the frames, and the sum of their learning times."""
    rows = _list_scores(collection)
    metrics: dict[str, float | None] = {}
    for name in ("sigma", "learn_seconds", "psnr", "psnr_input", "ssim"):
        if name in rows[0]:
            values = [row[name] for row in rows if row.get(name) is not None]
            count = 1 if name == "learn_seconds" else len(values)
            metrics[name] = sum(values) / count if values else None
    return metrics
