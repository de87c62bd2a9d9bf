# @package _global_
# Separate sparse sources from their mixtures
defaults:
  - /algo: apg
  - /dataset: generated
  - _self_

problem:
  name: bss
  rank: null  # the number of sources; null: one for each mixture
  lam: null  # the weight of the L1 penalty; null: from the quietest samples
  basis: identity  # in which the sources are sparse: also dct, or a file with an atom in each row
  centre: false  # first take each mixture's median away
  init: clusters  # or random, or an .npz file that holds A and Y

generated:  # what dataset=generated makes
  rows: 4  # the number of mixtures
  columns: 2000  # their length
  noise: 0.0
