"""The dictionary stage of denoising: its resolved parameters, the learning and the coding pass."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from palmrun.core.arrays import Array
from palmrun.core.iteration import Iteration
from palmrun.imaging.dct import dct_atoms
from palmrun.imaging.patches import patch_grid, sample_patches
from palmrun.limits import require_memory_for_floats
from palmrun.problems.denoise import starts
from palmrun.problems.denoise.reconstruction import average_residuals
from palmrun.problems.denoise.settings import INIT_RULES, Denoise
from palmrun.problems.dictionary.model import DictionaryModel
from palmrun.problems.dictionary.omp import Omp
from palmrun.problems.dictionary.solvers import build_iteration_from_coder
from palmrun.problems.dictionary.sparsity import Sparsity
from palmrun.settings import unknown_name_error
from palmrun.tasks.checks import require_enough_atoms
from palmrun.tasks.method import Method
from palmrun.warning_codes import Code, CodedWarning

REDUNDANCY = 4  # the default number of atoms for each value in a patch
LAM_PER_VARIANCE = 15  # the default λ, in units of σ²
MIN_PATCHES_PER_ATOM = 4  # with fewer, the dictionary can learn the noise

# Grouping recovers most of what a cheaper dictionary pass loses.
PILOT_SAMPLES_PER_ATOM = 20  # the default number of training patches for each atom of one channel
MIN_PILOT_SAMPLES = 5120  # the minimum of that default
PILOT_STEP = 2  # the distance between the patches that are coded, in pixels

# OMP stops at a residual norm of (1 + margin)·σ√n. The noise's norm is σ√n ± σ/√2, so a margin
# that was set for one n scales as 1/√n.
OMP_MARGIN = 0.1
KSVD_OMP_MARGIN = 0.15  # Elad and Aharon's
MARGIN_REFERENCE_SIZE = 64  # the n for which both were set

# Elad and Aharon's K-SVD blends in the noisy image, with a weight of 25.5/σ on 8-bit images.
KSVD_BLEND = 0.1  # that weight, in units of the image's range divided by σ
MAX_BLEND_FRACTION = 1 / 8  # its maximum, relative to the number of patches that cover a pixel

# float64 replaces float32 outside these limits.
MIN_FLOAT32_PEAK = 1e-10  # on the largest magnitude of the image and σ
MAX_FLOAT32_PEAK = 1e10
MAX_FLOAT32_PEAK_TO_SIGMA = 1e3


@dataclass(frozen=True)
class DictionaryStage:
    """Resolved parameters of the dictionary stage."""

    method: Method
    sigma: float
    dtype: str
    patch: int
    samples: int
    penalty: Sparsity

    target: float
    """The residual norm at which OMP stops."""

    sparsity: int

    atoms: Array
    """The given or DCT atoms, as rows. A rule that draws patches replaces them."""

    init_rule: str
    """The rule that `problem.init` names, or "" if a dictionary was given."""

    step: int
    """The distance between the patches of the coding pass."""

    centred: bool
    """Whether the means of the training patches are subtracted."""

    blend: float
    """The noisy image's weight in the result."""

    warnings: tuple[str, ...]

    @classmethod
    def resolve(
        cls,
        planes: Array,
        sigma: float,
        keys: Denoise,
        method: Method,
        init: str | Array,
        limits: tuple[float, float],
    ) -> Self:
        """Compute the defaults that depend on the image, and validate the keys against it."""
        n = len(planes) * keys.patch**2
        m = keys.atoms or REDUNDANCY * n
        default_samples = max(PILOT_SAMPLES_PER_ATOM * (m // len(planes)), MIN_PILOT_SAMPLES)
        samples = keys.samples or default_samples
        patch_count = min(samples, math.prod(patch_grid(planes, keys.patch)))
        require_memory_for_floats(
            2 * patch_count * n + m * (m + 6 * n) + 2 * planes.size,
            "Denoising",
            "problem.patch, problem.atoms or problem.samples",
        )
        atoms = _initial_atoms(keys, len(planes), init)
        require_enough_atoms(keys.sparsity, len(atoms))

        warnings: list[str] = []
        has_few_patches = patch_count < MIN_PATCHES_PER_ATOM * len(atoms)
        if sigma == 0:
            method = Method.for_problem("denoise", {"name": "dct"})
        elif has_few_patches and not method.options.uses("fixed") and not keys.grouping:
            message = (
                f"with {patch_count} patches for {len(atoms)} atoms the dictionary can learn the "
                "noise; algo=dct may do better"
            )
            warnings.append(CodedWarning(Code.TOO_FEW_PATCHES, message))

        low = float(planes.min())
        high = float(planes.max())
        peak = max(-low, high, sigma)
        dtype = keys.dtype
        if dtype == "float32" and not _float32_suffices(peak, sigma):
            dtype = "float64"
            message = f"used float64: float32 cannot resolve {sigma:.3g} in values of {peak:.3g}"
            warnings.append(CodedWarning(Code.PRECISION_RAISED, message))

        is_ksvd = method.options.block_updates(2) == ["greedy", "exact"]
        margin = KSVD_OMP_MARGIN if is_ksvd else OMP_MARGIN
        gain = keys.gain or 1 + margin * math.sqrt(MARGIN_REFERENCE_SIZE / n)
        blend = 0.0
        if is_ksvd and sigma:
            span = min(high, limits[1]) - max(low, limits[0])
            # Without a maximum, one hot pixel in a dark 16-bit frame would disable denoising.
            blend = min(KSVD_BLEND * span / sigma, MAX_BLEND_FRACTION * keys.patch**2)
        return cls(
            method=method,
            sigma=sigma,
            dtype=dtype,
            patch=keys.patch,
            samples=samples,
            penalty=Sparsity(keys.lam or LAM_PER_VARIANCE * sigma**2, keys.bound or math.inf),
            target=gain * sigma * math.sqrt(n),
            sparsity=keys.sparsity or n,
            atoms=atoms,
            init_rule=init if isinstance(init, str) else "",
            step=min(PILOT_STEP, keys.patch) if keys.grouping else 1,
            centred=is_ksvd,
            blend=blend,
            warnings=tuple(warnings),
        )

    def settings(self, n: int) -> dict[str, Any]:
        """Return the resolved `problem.*` keys, for patches of n values."""
        gain = None
        if self.sigma:
            gain = round(self.target / self.sigma / math.sqrt(n), 12)
        return {
            "atoms": len(self.atoms),
            "samples": self.samples,
            "sparsity": min(self.sparsity, len(self.atoms)),
            "lam": self.penalty.l0 or None,
            "gain": gain,
            "dtype": self.dtype,
        }

    def build_iteration(self, planes: Array, rng: np.random.Generator) -> Iteration:
        """Sample the training patches and the initial atoms, and build the method's iteration."""
        patches = sample_patches(planes, self.patch, self.samples, rng, centred=self.centred)
        atoms = self.atoms
        if self.init_rule == "random":
            atoms = starts.sample_centred_atoms(patches, self.patch, len(atoms), rng)
        elif self.init_rule == "patches":
            atoms = starts.sample_raw_atoms(patches, atoms, rng)
        coder = Omp(self.target, self.sparsity)
        model = DictionaryModel(patches, self.penalty)
        return build_iteration_from_coder(
            self.method, model, np.ascontiguousarray(atoms, self.dtype), coder
        )

    def estimate_noise(
        self,
        planes: Array,
        dictionary: Array,
        level: Array | None,
        progress: Callable[[int, int], None],
    ) -> Array:
        """Code the image's patches over the learned dictionary, and return the mean residual."""
        atoms = np.ascontiguousarray(dictionary.T)
        return average_residuals(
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


def _float32_suffices(peak: float, sigma: float) -> bool:
    """Return whether float32 can represent the image and resolve its noise."""
    if peak == 0:
        return True
    is_noise_too_weak = 0 < sigma < peak / MAX_FLOAT32_PEAK_TO_SIGMA
    return MIN_FLOAT32_PEAK < peak < MAX_FLOAT32_PEAK and not is_noise_too_weak


def _initial_atoms(keys: Denoise, channels: int, init: str | Array) -> Array:
    """Return the given atoms, or DCT atoms if `init` names a rule."""
    n = channels * keys.patch**2
    if not isinstance(init, str):
        return starts.validate_dictionary(init, n, keys.atoms)
    if init not in INIT_RULES:
        raise unknown_name_error("start", init, INIT_RULES)
    return dct_atoms(keys.patch, channels, keys.atoms or REDUNDANCY * n)
