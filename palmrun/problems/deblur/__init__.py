"""Deblurring of real photos: edge-preserving priors, blind PSF estimation, and checks on both.

In the formulas, k is the point spread function (PSF), z the sharp image and b the blurred one.

The constants of the priors and of PSF refinement were tuned on the first of two scenes from Levin
et al.'s camera-shake images, and on simulated blurs. Those of the blind estimate were tuned on both
scenes and on three real photos. See "Real shaken shots" in docs/benchmarks.md.
"""
