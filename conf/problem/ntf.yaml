# @package _global_
# Nonnegative factorisation of a tensor of any order
defaults:
  - /algo: hals
  - /dataset: stick_figures
  - _self_

problem:
  name: ntf
  rank: null  # null: the start's, a named data set's own, or 10; auto: by held-out entries
  loss: frobenius  # least squares; kl for counts, is for power spectra
  normalise: null  # rows or columns: fit the data with those scaled to one mean
  init: random  # or nndsvd for a matrix, or an .npz file that holds the factors
  starts: 1  # the best of so many is kept
  holdout: 0.0  # the share of the known entries that is hidden from the fit and scored
