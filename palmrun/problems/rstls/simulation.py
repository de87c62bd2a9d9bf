"""Simulated blur, and the scores of a result against its ground truth (section 5.3)."""

import math
from dataclasses import dataclass

import numpy as np

from palmrun.core.arrays import Array, relative_norm, squared_norm
from palmrun.problems.rstls import blur
from palmrun.problems.rstls.photo import planes_to_image
from palmrun.problems.rstls.pipeline import Restored
from palmrun.problems.rstls.settings import RstlsKeys


@dataclass(frozen=True)
class BlurSimulation:
    """The true planes on the 0..1 scale, the true PSF, and the noise with which they are seen."""

    planes: Array
    psf: Array
    sigma_w: float
    keys: RstlsKeys

    def draw(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return b (eq. 30), and the PSF with each value times 1 + U[0, σ_e] (eq. 31)."""
        b = blur.blur_planes(self.planes, self.psf, self.keys.boundary == "periodic")
        b += self.sigma_w * rng.standard_normal(b.shape)
        groups = blur.group_values(self.psf, self.keys.bins)
        factors = 1 + rng.uniform(0, self.keys.sigma_e, groups.max() + 1)
        return b, self.psf * factors[groups]

    def score(self, b: Array, observed_psf: Array, result: Restored) -> dict[str, float]:
        """Return the PSNR of each image, unclipped, and the relative error of each PSF."""
        scores = {"psnr": self._psnr(result.z), "psnr_input": self._psnr(planes_to_image(b))}
        if result.fixed:
            scores["psnr_fixed_kernel"] = self._psnr(result.fixed.z)
        assert result.psf is not None
        scores["psf_error"] = relative_norm(result.psf - self.psf, self.psf)
        scores["psf_error_observed"] = relative_norm(observed_psf - self.psf, self.psf)
        return scores

    def _psnr(self, image: Array) -> float:
        error = squared_norm(image - planes_to_image(self.planes)) / image.size
        return -10 * math.log10(error) if error else math.inf
