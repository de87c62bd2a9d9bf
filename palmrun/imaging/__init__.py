"""Image processing that denoising and deblurring share."""
