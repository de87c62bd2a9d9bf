"""Collects restored frames into output files, arrays, scores and warnings."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np

from palmrun.core.arrays import Array
from palmrun.core.driver import Result
from palmrun.data.images.stacks import Stack
from palmrun.imaging.metrics import full_scale
from palmrun.problems.pictures import precision
from palmrun.problems.pictures.consistency import Treatment, point_out_exceptions
from palmrun.problems.pictures.files import ImageFiles
from palmrun.tasks.checkpoints import Snapshot
from palmrun.tasks.stages import Stages
from palmrun.warning_codes import Code, CodedWarning, with_prefix

TABLE = "pictures.csv"

Details = TypeVar("Details")


@dataclass(frozen=True, kw_only=True)
class RestoredFrame(Generic[Details]):
    """The result for one frame."""

    images: Mapping[str, Array]
    """In the input's units, by the stem of their output file. The first is the answer. There are
    none if the frame is unfinished."""

    arrays: Mapping[str, Array]
    """The other arrays of solution.npz, which holds those of the first frame."""

    run: Result
    seconds: float

    row: Mapping[str, Any]
    """The frame's columns in pictures.csv. They include its noise level, `sigma`."""

    treatment: str
    """What was done to the frame, such as "treated as white noise"."""

    details: Details
    """Whatever else the problem needs."""

    tables: Mapping[str, bytes] = field(default_factory=dict)
    """CSV files that belong to this frame, by their stem."""


class Collection(Generic[Details]):
    """The results of a job so far. It holds the frames of only one file at a time.

    Parameters
    ----------
    source : ImageFiles
    dtype : str or None
        The key `output.dtype`.

    Attributes
    ----------
    first : RestoredFrame
        Set by `gather`.
    frames : list of RestoredFrame
        The frames of the last file.
    files : dict
        The content of each output file, by name.
    image : array or None
        The answer for a single file, with its frames on the first axis. A folder has none.
    rows : list of dict
        The rows of pictures.csv, one for each finished frame.
    errors : dict
        Why a frame failed, by its label.
    warnings : list of str
    seconds : float
    """

    first: RestoredFrame[Details]

    def __init__(self, source: ImageFiles, dtype: str | None) -> None:
        self.frames: list[RestoredFrame[Details]] = []
        self.files: dict[str, bytes] = {}
        self.image: Array | None = None
        self.rows: list[dict[str, Any]] = []
        self.errors: dict[str, str] = {}
        self.warnings: list[str] = []
        self.seconds = 0.0
        self._source = source
        self._dtype = dtype
        self._treatments: list[Treatment] = []
        self._open_file: tuple[Path, Stack] | None = None

    @property
    def is_single_picture(self) -> bool:
        return self._source.frame_count == 1 and not self._source.is_folder

    def gather(self, frames: Iterable[tuple[Path, RestoredFrame[Details]]], stages: Stages) -> None:
        """Add frames until they end or the job is interrupted, and encode the output files."""
        for path, frame in stages.each(frames):
            finished_files = self._add(path, frame)
            if self._source.frame_count > 1:
                stages.keep(self._snapshot(), finished_files)
        self._finish_file()
        if not self.is_single_picture:
            self.warnings += point_out_exceptions(self._treatments)
            self._write_table()

    def _add(self, path: Path, frame: RestoredFrame[Details]) -> dict[str, bytes]:
        """Add a file's next frame. If that completes a folder's file, return its output files."""
        if not hasattr(self, "first"):
            self.first = frame
        if self._open_file is None:
            self._open_file = path, self._source.read(path)
            self.frames = []
        _, stack = self._open_file
        index = len(self.frames)
        self.frames.append(frame)
        self.seconds += frame.seconds

        location = [path.name] if self._source.is_folder else []
        if len(stack.frames) > 1:
            location.append(f"frame {index}")
        label = ", ".join(location)
        if frame.run.error:
            self.errors[label] = frame.run.error
        if frame.images:
            source = {"file": path.name} if self._source.is_folder else {}
            self.rows.append({**source, "frame": index, **frame.row})
            scale = full_scale(stack.frames[index]) if stack.frames.dtype.kind != "f" else 1
            self._treatments.append(Treatment(label, frame.treatment, frame.row["sigma"] / scale))
        if self._source.is_folder and len(self.frames) == len(stack.frames):
            return self._finish_file()
        return {}

    def _snapshot(self) -> Snapshot:
        """Return the current arrays for a checkpoint, with NaN for the frames that remain."""
        arrays = dict(self.first.arrays)
        images = [next(iter(frame.images.values())) for frame in self.frames if frame.images]
        if self._source.is_folder or self._open_file is None or not images:
            return lambda: arrays
        count = len(self._open_file[1].frames)
        return lambda: arrays | {"image": stack_frames(images, count)}

    def _finish_file(self) -> dict[str, bytes]:
        """Encode the current file with the frames that it has so far, and return its outputs."""
        if self._open_file is None:
            return {}
        path, stack = self._open_file
        self._open_file = None
        done = [frame for frame in self.frames if frame.images]
        count = len(stack.frames)
        warnings: list[str] = [CodedWarning(Code.FILE_ASSUMPTION, note) for note in stack.notes]
        for frame in self.frames:
            warnings += frame.run.warnings
        if 0 < len(done) < count:
            message = (
                f"the frames from {len(done)} on, counting from 0, are saved as they were read"
            )
            warnings.append(CodedWarning(Code.UNFINISHED, message))

        tag = f"-{self._unique_name(path)}" if self._source.is_folder else ""
        outputs: dict[str, bytes] = {}
        for index, frame in enumerate(self.frames):
            frame_tag = f"{tag}-{index}" if count > 1 else tag
            outputs |= {f"{stem}{frame_tag}.csv": table for stem, table in frame.tables.items()}
        for number, stem in enumerate(done[0].images if done else ()):
            images = [frame.images[stem] for frame in done if stem in frame.images]
            values = stack_frames(images, count)
            outputs |= self._encode(stack, values, stem + tag)
            if number == 0 and not self._source.is_folder:
                self.image = values
            if number == 0 and self._dtype is None:
                sigma = max(frame.row["sigma"] for frame in done)
                warnings += precision.describe_losses(values, stack.frames, sigma)
        prefix = f"{path.name}: " if self._source.is_folder else ""
        self.warnings += [with_prefix(prefix, warning) for warning in dict.fromkeys(warnings)]
        self.files |= outputs
        return outputs

    def _encode(self, stack: Stack, values: Array, stem: str) -> dict[str, bytes]:
        """Return the files for one image. A folder gets only the one in the input's own format."""
        encoded = stack.encode(values, self._dtype)
        if self._source.is_folder:
            suffix = next(suffix for suffix in (".npy", ".tif", ".png") if suffix in encoded)
            encoded = {suffix: encoded[suffix]}
        return {stem + suffix: content for suffix, content in encoded.items()}

    def _unique_name(self, path: Path) -> str:
        """Return the file's stem, or its whole name if another file has the same stem."""
        count = sum(other.stem.casefold() == path.stem.casefold() for other in self._source.paths)
        return path.stem if count == 1 else path.name

    def _write_table(self) -> None:
        import pandas as pd

        text = pd.DataFrame(self.rows).to_csv(index=False)
        self.files[TABLE] = text.encode(errors="backslashreplace")


def stack_frames(images: list[Any], count: int) -> Array:
    """Return `count` frames, with NaN where there is no data or no result."""
    images = [np.ma.filled(image, np.nan) for image in images]
    if count == 1:
        return np.asarray(images[0])[np.newaxis]
    return np.array(images + [np.full_like(images[0], np.nan)] * (count - len(images)))
