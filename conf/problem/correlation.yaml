# @package _global_
# The nearest correlation matrix of low rank
defaults:
  - /algo: pam
  - /dataset: generated
  - _self_

problem:
  name: correlation
  rank: null  # null: a named data set's own, or 3
  rho: null  # the weight that ties X to Y; null: from the start's misfit
  init: pca  # or random, or an .npz file that holds X

generated:  # what dataset=generated makes
  rows: 50
