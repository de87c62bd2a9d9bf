"""The passes over an image once its dictionary is learned."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from palmrun.core.arrays import Array
from palmrun.imaging.noise.blocks import are_correlated
from palmrun.imaging.noise.whitening import Whitening
from palmrun.imaging.nonlocal_filter import schedules
from palmrun.problems.denoise.dictionary_stage import DictionaryStage
from palmrun.progress import Progress

EDGE = 3  # steps over this many pixels show edges more than the noise that is left


@dataclass
class Passes:
    """The passes over a whitened image."""

    noisy: Array
    level: Array | None
    whitening: Whitening
    progress: Progress

    def noises(
        self, recipe: DictionaryStage, dictionary: Array, grouping: bool | None
    ) -> Iterator[Array | None]:
        """Yield what has been removed: nothing, then after the dictionary's pass, and then after
        each stage of grouping."""
        yield None
        noise = self._by_part(
            "reconstructing",
            parts := self.whitening.parts,
            lambda part, told: recipe.noise(self.noisy[part], dictionary, self.level, told),
        )
        yield noise
        is_blurred = self.whitening.model.is_blurred
        if (
            grouping
            and len(self.noisy) == 3
            and not is_blurred
            and not _share_edges(self.noisy - noise)
        ):
            parts = [slice(i, i + 1) for i in range(3)]
        stages = schedules.stages(len(self.noisy[parts[0]]), is_blurred) if grouping else []
        for number, stage in enumerate(stages, 1):
            work = functools.partial(self._refitted, stage, noise)
            noise = self._by_part(f"grouping {number}/{len(stages)}", parts, work)
            yield noise

    def _refitted(
        self, stage: schedules.Stage, noise: Array, part: slice, told: Callable[[int, int], None]
    ) -> Array:
        noisy, autocovariance = self.noisy[part], self.whitening.autocovariance(part)
        estimate = stage(noisy, noisy - noise[part], autocovariance, self.level, told)
        return np.subtract(noisy, estimate, out=estimate)

    def _by_part(
        self,
        name: str,
        parts: list[slice],
        work: Callable[[slice, Callable[[int, int], None]], Array],
    ) -> Array:
        def tell(index: int, done: int, total: int) -> None:
            self.progress(name, index * total + done, len(parts) * total)

        results = [work(part, functools.partial(tell, i)) for i, part in enumerate(parts)]
        return results[0] if len(results) == 1 else np.concatenate(results)


def _share_edges(planes: Array) -> bool:
    """Whether three planes show one scene, as a photo's do. Three stains of a sample may not, and
    patches that are alike in one are then not alike in another."""
    rows = planes[:, :: max(1, planes.shape[1] // 256)].astype(np.float64)
    steps = (rows[..., EDGE:] - rows[..., :-EDGE]).reshape(3, -1)
    return are_correlated(steps @ steps.T)
