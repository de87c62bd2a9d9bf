"""Image denoising over a learned dictionary of patches (Bao et al., section 4.1)."""
