# @package _global_
# Recover a low-rank matrix from some of its entries
defaults:
  - /algo: apg
  - /dataset: generated
  - _self_

problem:
  name: completion
  rank: null  # null: a named data set's own, or 5
  lam: auto  # the ridge on both factors, or auto for the one that best predicts a hidden tenth
  holdout: 0.0  # the share of the entries that is hidden from the fit and scored
  standardise: false  # fit the columns less their means and over their deviations
  init: svd  # or random, or an .npz file that holds X and Y

generated:  # what dataset=generated makes
  rows: 200
  columns: 200
  noise: 0.0
  observed: 0.3
