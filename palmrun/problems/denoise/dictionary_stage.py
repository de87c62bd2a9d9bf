"""The settings of one run with every open value settled, and the two stages that they drive."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from palmrun.core.arrays import Array
from palmrun.core.iteration import Iteration
from palmrun.imaging.dct import dct_atoms
from palmrun.imaging.patches import patch_grid, sample_patches
from palmrun.limits import require_numbers
from palmrun.problems.denoise import starts
from palmrun.problems.denoise.reconstruction import estimated_noise
from palmrun.problems.denoise.settings import INIT_RULES, Denoise
from palmrun.problems.dictionary.model import DictionaryModel
from palmrun.problems.dictionary.omp import Omp
from palmrun.problems.dictionary.solvers import started
from palmrun.problems.dictionary.sparsity import Sparsity
from palmrun.settings import unknown
from palmrun.tasks.checks import require_enough_atoms
from palmrun.tasks.method import Method
from palmrun.warning_codes import Code, CodedWarning

# The groups mend most of what a quicker dictionary pass loses.
PILOT_SAMPLES_PER_ATOM = 20
PILOT_STEP = 2


@dataclass(frozen=True)
class DictionaryStage:
    """Everything but the pixels and the random draws."""

    method: Method
    sigma: float
    dtype: str
    patch: int
    samples: int
    penalty: Sparsity
    target: float
    sparsity: int
    atoms: Array

    start: str
    """The rule that `problem.init` names, if any."""

    step: int
    """The distance between the patches that are coded in the end."""

    centred: bool
    """Whether training patches lose their means."""

    blend: float
    """The noisy image's weight in the result."""

    warnings: tuple[str, ...]

    @classmethod
    def settle(
        cls,
        planes: Array,
        sigma: float,
        problem: Denoise,
        method: Method,
        init: str | Array,
        limits: tuple[float, float],
    ) -> Self:
        """Fill in what the settings leave open, and refuse those that do not fit the image."""
        n = len(planes) * problem.patch**2
        m = problem.atoms or 4 * n
        samples = problem.samples or PILOT_SAMPLES_PER_ATOM * max(m // len(planes), 256)
        p = min(samples, math.prod(patch_grid(planes, problem.patch)))
        what, keys = "Denoising", "problem.patch, problem.atoms or problem.samples"
        require_numbers(2 * p * n + m * (m + 6 * n) + 2 * planes.size, what, keys)
        atoms = _first_atoms(problem, len(planes), init)
        require_enough_atoms(problem.sparsity, len(atoms))
        low, high = float(planes.min()), float(planes.max())
        peak = max(-low, high, sigma)

        dtype = problem.dtype
        warnings = []
        if sigma == 0:
            method = Method.on("denoise", {"name": "dct"})
        elif not method.options.uses("fixed") and p < 4 * len(atoms) and not problem.grouping:
            warnings.append(
                CodedWarning(
                    Code.TOO_FEW_PATCHES,
                    f"with {p} patches for {len(atoms)} atoms the dictionary can learn the noise; "
                    "algo=dct may do better",
                )
            )
        if dtype == "float32" and peak and not (1e-10 < peak < 1e10 and not 0 < sigma < peak / 1e3):
            dtype = "float64"
            warnings.append(
                CodedWarning(
                    Code.PRECISION_RAISED,
                    f"used float64: float32 cannot resolve {sigma:.3g} in values of {peak:.3g}",
                )
            )

        # Elad and Aharon's K-SVD has its own margin, and a blend of 25.5/σ on 8-bit images.
        is_ksvd = method.options.block_updates(2) == ["greedy", "exact"]
        # The noise's norm is σ√n give or take σ/√2, so the margin set for n = 64 scales as 1/√n.
        gain = problem.gain or 1 + (0.15 if is_ksvd else 0.1) * math.sqrt(64 / n)
        span = min(high, limits[1]) - max(low, limits[0])
        return cls(
            method=method,
            sigma=sigma,
            dtype=dtype,
            patch=problem.patch,
            samples=samples,
            penalty=Sparsity(problem.lam or 15 * sigma**2, problem.bound or math.inf),
            target=gain * sigma * math.sqrt(n),
            sparsity=problem.sparsity or n,
            atoms=atoms,
            start=init if isinstance(init, str) else "",
            step=min(PILOT_STEP, problem.patch) if problem.grouping else 1,
            centred=is_ksvd,
            # Capped, or one hot pixel in a dark 16-bit frame would switch the denoising off.
            blend=min(0.1 * span / sigma, problem.patch**2 / 8) if is_ksvd and sigma else 0.0,
            warnings=tuple(warnings),
        )

    def settings(self, n: int) -> dict[str, Any]:
        """Return the keys that were settled here, for patches of n values."""
        gain = self.target / self.sigma / math.sqrt(n) if self.sigma else None
        counts = {
            "atoms": len(self.atoms),
            "samples": self.samples,
            "sparsity": min(self.sparsity, len(self.atoms)),
        }
        return counts | {
            "lam": self.penalty.l0 or None,
            "gain": gain and round(gain, 12),
            "dtype": self.dtype,
        }

    def learn(self, planes: Array, rng: np.random.Generator) -> Iteration:
        """Draw the training patches and the start, and set the method going on them."""
        patches = sample_patches(planes, self.patch, self.samples, rng, centred=self.centred)
        atoms = self.atoms
        if self.start == "random":
            atoms = starts.patch_atoms(patches, self.patch, len(atoms), rng)
        elif self.start == "patches":
            atoms = starts.raw_patch_atoms(patches, atoms, rng)
        coder = Omp(self.target, self.sparsity)
        model = DictionaryModel(patches, self.penalty)
        return started(self.method, model, np.ascontiguousarray(atoms, self.dtype), coder)

    def noise(
        self,
        planes: Array,
        dictionary: Array,
        level: Array | None,
        progress: Callable[[int, int], None],
    ) -> Array:
        """Code every patch over the learned dictionary, and return what the codes leave out."""
        atoms = np.ascontiguousarray(dictionary.T)
        return estimated_noise(
            planes,
            self.patch,
            atoms,
            self.target,
            self.sparsity,
            self.blend,
            progress,
            self.step,
            level,
        )


def _first_atoms(problem: Denoise, channels: int, init: str | Array) -> Array:
    n = channels * problem.patch**2
    if not isinstance(init, str):
        return starts.given_atoms(init, n, problem.atoms)
    if init not in INIT_RULES:
        raise unknown("start", init, INIT_RULES)
    return dct_atoms(problem.patch, channels, problem.atoms or 4 * n)
