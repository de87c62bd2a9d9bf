# @package _global_
# Separate sparse sources from their mixtures
defaults:
  - /algo: apg
  - /dataset: generated
  - _self_

problem:
  name: bss
  rank: null  # the number of sources; null: one per mixture
  lam: null  # the weight of the L1 penalty; null: the noise level of the lowest-energy samples, or
    # a weight that causes little shrinkage
  basis: identity  # the basis in which the sources are sparse: identity, dct, or a file with an
    # atom in each row, which allows only linear steps
  centre: false  # subtract each mixture's median first
  init: clusters  # the initialisation: clusters (the directions along which the samples cluster),
    # random, or an .npz file that holds A and Y

generated:  # the parameters of dataset=generated
  rows: 4  # the number of mixtures
  columns: 2000  # the length of a mixture
  noise: 0.0  # the noise level, relative to the data's root mean square
