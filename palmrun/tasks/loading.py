"""Helpers for `Task.load`."""

from typing import Any

from palmrun.data.chunked.opening import NEVER, Streaming
from palmrun.data.datasets import named_matrices
from palmrun.data.matrix import Matrix
from palmrun.data.reading import KEEP_ALL_ENTRIES, MEASUREMENT_KEYS, Dataset
from palmrun.errors import InputError
from palmrun.limits import require_memory_for_floats
from palmrun.tasks.task import Task


def require_dataset(dataset: Dataset, *names: str) -> None:
    """Raise `InputError` unless the data set has one of these names."""
    if dataset.name not in names:
        choices = ", ".join(names)
        raise InputError(f"dataset={dataset.name} does not apply here. Choose from: {choices}.")


def require_memory_to_generate(task: Task[Any, Any, Any], dataset: Dataset) -> None:
    """Raise `InputError` if generating data of the requested size would exceed the memory limit."""
    if not dataset.rows:
        return
    sizes = [dataset.rows, dataset.columns or dataset.rows]
    for key in ("rank", "atoms"):
        size = getattr(task.keys, key, None)
        sizes.append(size if isinstance(size, int) else 1)
    # No generator makes an array that is larger than the product of two of these sizes.
    second, largest = sorted(sizes)[-2:]
    require_memory_for_floats(6 * largest * second, "The generated data", "its size")


def load_matrix(
    task: Task[Any, Any, Any],
    dataset: Dataset,
    *,
    unfold: bool = False,
    streaming: Streaming = NEVER,
) -> Matrix:
    """Return the matrix or tensor in a file or a named data set.

    With `unfold`, a cube or a stack of images becomes a matrix.
    """
    ignored = [key for key in MEASUREMENT_KEYS if key not in task.reading_keys]
    dataset = dataset.model_copy(update={key: getattr(KEEP_ALL_ENTRIES, key) for key in ignored})
    return named_matrices.read(
        dataset, task.fresh_rng().data.spawn(1)[0], unfold=unfold, streaming=streaming
    )
