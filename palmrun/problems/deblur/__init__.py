"""Deblurring of real photos: edge-preserving priors, blind PSF estimation, and checks on both.

In the formulas, k is the point spread function (PSF), z the sharp image and b the blurred one.

docs/benchmarks.md says on which images the constants were chosen, under "Real shaken shots" and
"Long shakes".
"""
