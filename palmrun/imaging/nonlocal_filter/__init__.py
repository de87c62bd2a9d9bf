"""Non-local filtering: jointly denoising groups of similar patches."""
