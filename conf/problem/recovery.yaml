# @package _global_
# Recover a low-rank matrix from any linear measurements
defaults:
  - /algo: apg
  - /dataset: generated
  - _self_

problem:
  name: recovery
  rank: 2  # the rank of the factors, and of a generated matrix
  lam: null  # the ridge weight on both factors; increase it if b is noisy; null: 1e-6 of the
    # spectral norm of A*(b), where A* is the adjoint
  init: svd  # the initialisation: svd (the truncated SVD of A*(b)), random, or an .npz file that
    # holds X and Y

generated:  # the parameters of dataset=generated
  rows: 30  # the number of rows
  columns: 40  # the number of columns
  noise: 0.0  # the noise level, relative to the data's root mean square
  observed: 0.4  # the number of Gaussian measurements, as a fraction of the number of entries
  condition: 1.0  # the ratio of the largest component's weight to the smallest
