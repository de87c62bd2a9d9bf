# @package _global_
# Nonnegative matrix factorisation, A = XY
defaults:
  - /algo: hals
  - /dataset: lfw
  - _self_

problem:
  name: nmf
  rank: null  # null: the start's, a named data set's own, or 10
  init: random  # or nndsvd for a matrix, or an .npz file that holds the factors
  holdout: 0.0  # the share of the known entries that is hidden from the fit and scored
