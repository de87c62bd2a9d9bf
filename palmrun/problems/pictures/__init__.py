"""What denoising and deblurring share: reading an image, a stack or a folder, and saving it."""
