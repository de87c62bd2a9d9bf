"""Collects denoised frames into output files, arrays, scores and warnings."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from palmrun.core.arrays import Array
from palmrun.data.images.stacks import Stack
from palmrun.problems.denoise.frames import DenoisedFrame
from palmrun.tasks.checkpoints import Snapshot
from palmrun.warning_codes import Code, CodedWarning, with_prefix

TABLE = "pictures.csv"


class Collection:
    """The results of a denoising job so far. It holds the frames of only one file at a time.

    Attributes
    ----------
    first : DenoisedFrame
        Set by the first call of `add`.
    files : dict
        The content of each output file, by name.
    arrays : dict
        The images for solution.npz. A folder has none.
    warnings : list of str
    seconds : float
    """

    first: DenoisedFrame

    def __init__(self, paths: Sequence[Path], *, is_folder: bool) -> None:
        self.files: dict[str, bytes] = {}
        self.arrays: dict[str, Array] = {}
        self.warnings: list[str] = []
        self.seconds = 0.0
        self._paths = paths
        self._is_folder = is_folder
        self._rows: list[dict[str, Any]] = []
        self._open_file: tuple[Path, Stack] | None = None
        self._frames: list[DenoisedFrame] = []

    def add(self, path: Path, stack: Stack, frame: DenoisedFrame) -> dict[str, bytes]:
        """Add a file's next frame. If that completes a folder's file, return its output file."""
        if not hasattr(self, "first"):
            self.first = frame
        self._open_file = path, stack
        self._frames.append(frame)
        self.seconds += frame.result.seconds
        if frame.result.image is not None:
            source = {"file": path.name} if self._is_folder else {}
            row = {"frame": len(self._frames) - 1, "noise": frame.result.noise}
            self._rows.append(source | row | frame.scores)
        if self._is_folder and len(self._frames) == len(stack.frames):
            return self.finish_file()
        return {}

    def snapshot(self) -> Snapshot:
        """Return the current arrays for a checkpoint, with NaN for the frames that remain."""
        dictionary = self.first.result.dictionary
        images = [frame.result.image for frame in self._frames if frame.result.image is not None]
        if self._is_folder or self._open_file is None or not images:
            return lambda: {"D": dictionary}
        count = len(self._open_file[1].frames)
        return lambda: {"D": dictionary, "image": _stack_frames(images, count)}

    def finish_file(self) -> dict[str, bytes]:
        """Encode the current file with the frames that it has so far, and return its outputs."""
        if self._open_file is None:
            return {}
        path, stack = self._open_file
        frames = self._frames
        self._open_file = None
        self._frames = []
        done = [frame for frame in frames if frame.result.image is not None]
        self._add_warnings(path, stack, frames, len(done))
        if not done:
            return {}
        count = len(stack.frames)
        arrays = {"image": _stack_frames([frame.result.image for frame in done], count)}
        encoded = stack.encode(arrays["image"])
        if self._is_folder:
            suffix = next(suffix for suffix in (".npy", ".tif", ".png") if suffix in encoded)
            outputs = {f"denoised-{self._unique_name(path)}{suffix}": encoded[suffix]}
        else:
            outputs = {f"denoised{suffix}": content for suffix, content in encoded.items()}
            if self.first.clean is not None:
                arrays["noisy"] = _stack_frames([frame.noisy for frame in done], count)
                arrays["clean"] = stack.frames
            if count == 1:
                arrays = {name: array[0] for name, array in arrays.items()}
            self.arrays = arrays
        self.files |= outputs
        return outputs

    def _add_warnings(
        self, path: Path, stack: Stack, frames: list[DenoisedFrame], done: int
    ) -> None:
        warnings: list[str] = [CodedWarning(Code.FILE_ASSUMPTION, note) for note in stack.notes]
        for frame in frames:
            warnings += frame.result.run.warnings
        if 0 < done < len(stack.frames):
            message = f"the frames from {done} on, counting from 0, are saved as they were read"
            warnings.append(CodedWarning(Code.UNFINISHED, message))
        prefix = f"{path.name}: " if self._is_folder else ""
        self.warnings += [with_prefix(prefix, warning) for warning in dict.fromkeys(warnings)]

    def _unique_name(self, path: Path) -> str:
        """Return the file's stem, or its whole name if another file has the same stem."""
        count = sum(other.stem.casefold() == path.stem.casefold() for other in self._paths)
        return path.stem if count == 1 else path.name

    def write_table(self) -> None:
        """Add the table with a row for each denoised frame to `files`."""
        import pandas as pd

        text = pd.DataFrame(self._rows).to_csv(index=False)
        self.files[TABLE] = text.encode(errors="backslashreplace")

    def scores(self) -> list[dict[str, Any]]:
        """Return the scores of each denoised frame, or of the first if none was denoised."""
        return self._rows or [{"noise": self.first.result.noise} | self.first.scores]

    def metrics(self) -> dict[str, float | None]:
        """Return the mean of each score over the frames, and the sum of their learning times."""
        rows = self.scores()
        metrics: dict[str, float | None] = {}
        for name in ("sigma", "learn_seconds", "psnr", "psnr_input", "ssim"):
            if name in rows[0]:
                values = [row[name] for row in rows if row.get(name) is not None]
                count = 1 if name == "learn_seconds" else len(values)
                metrics[name] = sum(values) / count if values else None
        return metrics


def _stack_frames(images: list[Any], count: int) -> Array:
    """Return `count` frames, with NaN where there is no data or no result."""
    images = [np.ma.filled(image, np.nan) for image in images]
    if count == 1:
        return np.asarray(images[0])[np.newaxis]
    return np.array(images + [np.full_like(images[0], np.nan)] * (count - len(images)))
