# @package _global_
# Recover a low-rank matrix from some of its entries
defaults:
  - /algo: apg
  - /dataset: generated
  - _self_

problem:
  name: completion
  rank: null  # the rank of the fit; null: a named data set's default, or 5
  lam: auto  # the ridge weight on both factors; auto selects it on a held-out tenth of the entries
    # and starts from that nearly converged fit, so give a number to compare algorithms
  holdout: 0.0  # the fraction of the entries held out for scoring
  standardise: false  # standardise the columns before fitting, and save their means and standard
    # deviations as offset and scale; use it for ratings, or a table in mixed units
  init: svd  # the initialisation: svd, random, or an .npz file that holds X and Y

generated:  # the parameters of dataset=generated
  rows: 200  # the number of rows
  columns: 200  # the number of columns
  noise: 0.0  # the noise level, relative to the data's root mean square
  observed: 0.3  # the fraction of the entries that is observed
  condition: 1.0  # the ratio of the largest component's weight to the smallest
