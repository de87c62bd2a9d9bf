"""The passes over an image once its dictionary is learned."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from palmrun.core.arrays import Array
from palmrun.imaging.noise.blocks import are_correlated
from palmrun.imaging.noise.whitening import Whitening
from palmrun.imaging.nonlocal_filter import schedules
from palmrun.problems.denoise.dictionary_stage import DictionaryStage
from palmrun.progress import Progress

EDGE_DISTANCE = 3  # differences over this many pixels show edges more than the remaining noise
EDGE_SAMPLE_ROWS = 256  # the approximate number of rows in which the planes' edges are compared

PassProgress: TypeAlias = Callable[[int, int], None]
"""Receives (done, total) within one pass."""


@dataclass
class Passes:
    """The dictionary pass and the grouping passes over a whitened image."""

    noisy: Array
    level: Array | None
    whitening: Whitening
    progress: Progress

    def estimate_noise(
        self, dictionary_stage: DictionaryStage, dictionary: Array, grouping: bool
    ) -> Iterator[Array | None]:
        """Yield None, and then the noise estimate after each pass.

        The None gives `Stages.each` a first result, so that every pass can be interrupted.
        """

        def code_patches(plane_set: slice, progress: PassProgress) -> Array:
            planes = self.noisy[plane_set]
            return dictionary_stage.estimate_noise(planes, dictionary, self.level, progress)

        yield None
        plane_sets = self.whitening.plane_sets
        noise = self._run_pass("reconstructing", plane_sets, code_patches)
        yield noise
        if not grouping:
            return

        is_blurred = self.whitening.model.is_blurred
        if len(self.noisy) == 3 and not is_blurred and not _have_common_edges(self.noisy - noise):
            plane_sets = [slice(i, i + 1) for i in range(3)]
        stages = schedules.build_stages(len(self.noisy[plane_sets[0]]), is_blurred)
        for number, stage in enumerate(stages, 1):
            work = functools.partial(self._refit_groups, stage, noise)
            noise = self._run_pass(f"grouping {number}/{len(stages)}", plane_sets, work)
            yield noise

    def _refit_groups(
        self, stage: schedules.FilterStage, noise: Array, plane_set: slice, progress: PassProgress
    ) -> Array:
        """Return the next noise estimate for one set of planes."""
        noisy = self.noisy[plane_set]
        autocovariance = self.whitening.autocovariance(plane_set)
        estimate = stage(noisy, noisy - noise[plane_set], autocovariance, self.level, progress)
        return np.subtract(noisy, estimate, out=estimate)

    def _run_pass(
        self, name: str, plane_sets: list[slice], work: Callable[[slice, PassProgress], Array]
    ) -> Array:
        """Run `work` on each set of planes, and concatenate the results."""

        def report(index: int, done: int, total: int) -> None:
            self.progress(name, index * total + done, len(plane_sets) * total)

        results = [
            work(plane_set, functools.partial(report, index))
            for index, plane_set in enumerate(plane_sets)
        ]
        return results[0] if len(results) == 1 else np.concatenate(results)


def _have_common_edges(planes: Array) -> bool:
    """Return whether three planes show the same scene, as a photo's do.

    Three stains of a sample may not. Patches that are similar in one plane then differ in another.
    """
    rows = planes[:, :: max(1, planes.shape[1] // EDGE_SAMPLE_ROWS)].astype(np.float64)
    differences = (rows[..., EDGE_DISTANCE:] - rows[..., :-EDGE_DISTANCE]).reshape(3, -1)
    return are_correlated(differences @ differences.T)
