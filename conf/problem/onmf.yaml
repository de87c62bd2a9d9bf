# @package _global_
# Penalised orthogonal NMF, which clusters the columns
defaults:
  - /algo: apg
  - /dataset: generated
  - _self_

problem:
  name: onmf
  rank: null  # the number of clusters; null: the rank of init, a named data set's default, or 5
  lam: null  # the weight of the penalty on the rows of Y not being orthonormal; null: 0.1 times the
    # data's squared norm, divided by the rank
  init: clusters  # the initialisation: clusters (k-means on the columns' directions), random, or an
    # .npz file that holds X and Y

generated:  # the parameters of dataset=generated
  rows: 100  # the number of rows
  columns: 300  # the number of columns
  noise: 0.3  # the noise level, relative to the data's root mean square
  condition: 1.0  # the ratio of the largest component's weight to the smallest
