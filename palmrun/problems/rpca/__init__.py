"""Robust PCA: a matrix as the sum of a low-rank part and sparse outliers."""
