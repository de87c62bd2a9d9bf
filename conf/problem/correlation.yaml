# @package _global_
# The nearest correlation matrix of low rank
defaults:
  - /algo: pam
  - /dataset: generated
  - _self_

problem:
  name: correlation
  rank: null  # the rank of the solution; null: a named data set's default, or 3
  rho: null  # the weight that couples X and Y; a very large value makes the steps so short that the
    # run stops early; null: a tenth of the spectral norm of the initial residual
  init: pca  # the initialisation: pca, random, or an .npz file that holds X

generated:  # the parameters of dataset=generated
  rows: 50  # the number of rows and columns
