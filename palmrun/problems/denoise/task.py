"""`problem=denoise`: a picture, a stack or a folder of them, each denoised by itself."""

import copy
import dataclasses
import functools
import hashlib
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from palmrun.core.arrays import Array
from palmrun.core.interrupts import until_interrupted
from palmrun.core.stop import Status
from palmrun.data.datasets import catalog
from palmrun.data.images.stacks import picture_files
from palmrun.data.reading import Dataset
from palmrun.paths import user_path
from palmrun.problems.denoise.frames import DenoisedFrame, compare, read_checked, run_frame
from palmrun.problems.denoise.settings import Denoise
from palmrun.progress import Progress
from palmrun.tasks.seeds import seed_streams
from palmrun.tasks.task import Account, Figures, Solution, Task


class Denoising(Task[Denoise]):
    """Each picture takes a solve. The dictionary, the trace and the figures are the first one's."""

    settings = Denoise
    reading_keys = "axes", "missing"

    @classmethod
    def settled(cls, keys: Denoise, dataset: Dataset) -> Denoise:
        return keys.settled(simulated=bool(dataset.degrade))

    def read(self, dataset: Dataset) -> list[Path]:
        path = user_path(dataset.path) if dataset.path else catalog.image_path(dataset.name)
        self.dataset, self.is_folder = dataset, path.is_dir()
        return picture_files(path) if self.is_folder else [path]

    def accept(self, data: list[Path]) -> None:
        """Every file is checked before any work is done, but only one at a time is held."""
        self.read_file = functools.lru_cache(1)(
            lambda file: read_checked(file, self.dataset, self.keys.patch)
        )
        self.files, self.count, hashes = data, 0, ""
        for stack in map(self.read_file, data):
            self.count, hashes = self.count + len(stack.frames), hashes + stack.sha256
        self.about = f"{len(data)} files" if self.is_folder else str(stack)
        self.sha256 = hashlib.sha256(hashes.encode()).hexdigest() if self.is_folder else hashes

    def _frames(self) -> Iterator[tuple[Path, DenoisedFrame]]:
        """Yield each file's frames. A file's result does not depend on the others."""
        numbers = itertools.count()
        for file in self.files:
            self.data_rng, self.start_rng, _ = seed_streams(self.method.seed, self.data_seed)
            for index in range(len((stack := self.read_file(file)).frames)):
                own = copy.copy(self)
                own.progress = _within(self.progress, "pictures", next(numbers), self.count)
                yield file, (frame := run_frame(own, stack, index, self.dataset.degrade))
                if frame.result.run.status == Status.INTERRUPTED:
                    return

    def solve(self) -> Solution:
        self.written, rows, seconds, whole = dict[str, bytes](), list[dict[str, Any]](), 0.0, 0
        for file, own in itertools.groupby(until_interrupted(self._frames()), lambda each: each[0]):
            frames = [frame for _, frame in own]
            self.first: DenoisedFrame = self.first if seconds else frames[0]
            done = [each for each in frames if each.result.image is not None]
            arrays = self._keep(file, frames, done)
            place = {"file": file.name} if self.is_folder else {}
            rows += [
                place | {"frame": i, "noise": f.result.noise} | f.scores for i, f in enumerate(done)
            ]
            seconds += sum(each.result.seconds for each in frames)
            whole += sum(each.result.run.status != Status.INTERRUPTED for each in frames)
        if self.count > 1 or self.is_folder:
            import pandas as pd

            table = pd.DataFrame(rows).to_csv(index=False)
            self.written["pictures.csv"] = table.encode(errors="backslashreplace")
        result = self.first.result
        self.used = result.settings if self.count == 1 else {}
        status = result.run.status if whole == self.count else Status.INTERRUPTED
        run = dataclasses.replace(result.run, status=status, warnings=())
        rows = rows or [{"noise": result.noise} | self.first.scores]
        arrays = {"D": result.dictionary} | ({} if self.is_folder else arrays)
        return Solution(run, arrays, _metrics(rows), self._headline(rows), seconds)

    def _keep(
        self, file: Path, frames: list[DenoisedFrame], done: list[DenoisedFrame]
    ) -> dict[str, Array]:
        """Encode a file's answer and keep its notes. Return its arrays."""
        stack = self.read_file(file)
        count, notes = (
            len(stack.frames),
            [*stack.notes, *(n for f in frames for n in f.result.run.warnings)],
        )
        if 0 < len(done) < count:
            notes.append(
                f"the frames from {len(done)} on, counting from 0, are saved as they were read"
            )
        self.notes += [f"{file.name}: " * self.is_folder + note for note in dict.fromkeys(notes)]
        if not done:
            return {}
        stacks = {"image": _stacked([each.result.image for each in done], count)}
        encoded = stack.encode(stacks["image"])
        if self.is_folder:
            is_unique = (
                sum(each.stem.casefold() == file.stem.casefold() for each in self.files) == 1
            )
            end = next(each for each in (".npy", ".tif", ".png") if each in encoded)  # its own kind
            self.written[f"denoised-{file.stem if is_unique else file.name}{end}"] = encoded[end]
            return {}
        self.written = {f"denoised{end}": content for end, content in encoded.items()}
        if self.dataset.degrade:
            stacks |= {
                "noisy": _stacked([each.noisy for each in done], count),
                "clean": stack.frames,
            }
        return {name: each[0] if count == 1 else each for name, each in stacks.items()}

    def _headline(self, rows: list[dict[str, Any]]) -> str:
        keys, metrics, sigmas = self.keys, _metrics(rows), [row["sigma"] for row in rows]
        is_known = keys.noise == "white" and (self.dataset.degrade or keys.sigma is not None)
        noise = f"sigma {metrics['sigma']:.4g}" if is_known else f"found {rows[0]['noise']}"
        if self.count > 1:
            noise = f"sigma {min(sigmas):.3g} to {max(sigmas):.3g}"
            noise += f" in {len(rows)} of {self.count} pictures (see pictures.csv)"
        if "psnr" not in metrics:
            return noise if is_known else noise[0].upper() + noise[1:]
        joint = " at" if is_known or self.count > 1 else ";"
        return f"PSNR {metrics['psnr_input']:.2f} -> {metrics['psnr']:.2f} dB{joint} {noise}"

    def answers(self, solution: Solution) -> dict[str, bytes]:
        return self.written

    def account(self, solution: Solution) -> Account:
        count, answers = solution.run.iterations, [k for k in self.written if k != "pictures.csv"]
        if not solution.metrics.get("sigma") and self.count == 1:
            return Account("Left the picture as it is", answers, "before_after")
        work = f"Learned a dictionary in {count} iterations" if count else "Kept the dictionary"
        work += " and denoised with it" + ", then with groups of patches" * bool(self.keys.grouping)
        check = "what was removed should look like noise, with no scene in it"
        return Account(work, answers, "before_after", check * ("psnr" not in solution.metrics))

    def figures(self, solution: Solution) -> Figures:
        from palmrun.plots import figures

        D, algo = solution.arrays["D"], self.method.label
        return {
            "atoms": lambda: figures.atom_mosaic(D, self.keys.patch, f"{D.shape[1]} atoms, {algo}"),
            "before_after": lambda: compare(self.first, algo),
        }


def _within(progress: Progress, name: str, index: int, count: int) -> Progress:
    """Name each stage after the picture that it belongs to, if there are several."""
    if count == 1:
        return progress
    progress(name, index, count)
    return lambda stage, done, total: progress(f"{index + 1} of {count}, {stage}", done, total)


def _stacked(images: list[Any], count: int) -> Array:
    """Return `count` frames, with NaN where there is no data or no result."""
    images = [np.ma.filled(each, np.nan) for each in images]
    if count == 1:
        return np.asarray(images[0])[np.newaxis]
    return np.array(images + [np.full_like(images[0], np.nan)] * (count - len(images)))


def _metrics(rows: list[dict[str, Any]]) -> dict[str, float | None]:
    """Return the mean of each score over the pictures, and the sum of the times."""
    metrics: dict[str, float | None] = {}
    for name in ("sigma", "learn_seconds", "psnr", "psnr_input", "ssim"):
        if name in rows[0]:
            values = [row[name] for row in rows if row[name] is not None]
            count = 1 if name == "learn_seconds" else len(values)
            metrics[name] = sum(values) / count if values else None
    return metrics
