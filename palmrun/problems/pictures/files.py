"""The input files of a job that restores pictures."""

import functools
import hashlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from palmrun.data.datasets import catalog
from palmrun.data.images.stacks import Stack, list_image_files
from palmrun.data.reading import Dataset
from palmrun.paths import user_path
from palmrun.tasks.results import Loaded
from palmrun.tasks.stages import Stages


@dataclass(frozen=True)
class ImageFiles:
    """An image, a stack or a folder. Only one file is held in memory at a time."""

    paths: list[Path]
    read: Callable[[Path], Stack]
    frame_count: int
    is_folder: bool

    def each_frame(self, stages: Stages) -> Iterator[tuple[Path, int, Stages]]:
        """Yield each frame's file, its index in the file, and the stage runner for its work."""
        number = 0
        for path in self.paths:
            for index in range(len(self.read(path).frames)):
                number += 1
                label = f"{number} of {self.frame_count}" if self.frame_count > 1 else ""
                yield path, index, stages.part(label, saves=number == 1)


def load_image_files(
    dataset: Dataset,
    read: Callable[[Path], Stack],
    check: Callable[[Path, Stack], None] | None = None,
) -> Loaded[ImageFiles]:
    """Read every file and pass it to `check`, so that a bad one is found before any work."""
    path = user_path(dataset.path) if dataset.path else catalog.image_path(dataset.name)
    is_folder = path.is_dir()
    paths = list_image_files(path) if is_folder else [path]
    read = functools.lru_cache(1)(read)
    frame_count = 0
    hashes = ""
    for file in paths:
        stack = read(file)
        if check:
            check(file, stack)
        frame_count += len(stack.frames)
        hashes += stack.sha256
    files = ImageFiles(paths, read, frame_count, is_folder)
    if is_folder:
        return Loaded(files, f"{len(paths)} files", hashlib.sha256(hashes.encode()).hexdigest())
    return Loaded(files, str(stack), stack.sha256)
