"""The models, each with its kernels beside it."""
