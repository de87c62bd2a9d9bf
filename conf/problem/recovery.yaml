# @package _global_
# Recover a low-rank matrix from any linear measurements
defaults:
  - /algo: apg
  - /dataset: generated
  - _self_

problem:
  name: recovery
  rank: 2  # of the factors, and of a generated matrix
  lam: null  # the ridge on both factors; null: a faint one, for measurements without noise
  init: svd  # or random, or an .npz file that holds X and Y

generated:  # what dataset=generated makes
  rows: 30
  columns: 40
  noise: 0.0
  observed: 0.4  # Gaussian measurements, as a share of the entries
