# @package _global_
# Robust PCA: a low-rank matrix plus sparse outliers
defaults:
  - /algo: apg
  - /dataset: generated
  - _self_

problem:
  name: rpca
  rank: null  # an upper bound on the rank of the low-rank part; null: the rank of init, or 5 if the
    # data is large enough
  penalty: l1  # the penalty on the outliers: l1, or the nonconvex mcp, lhalf or l0
  lam: null  # the penalty's weight; null: the weight that treats a residual above three times the
    # estimated noise level as an outlier
  ridge: null  # the ridge weight on both factors, which shrinks each singular value by this much;
    # null: the spectral norm of the estimated noise, or less under a nonconvex penalty
  init: robust  # the initialisation: robust (a quick fit to clipped residuals), random, or an .npz
    # file that holds X and Y

generated:  # the parameters of dataset=generated, in which 5 % of the entries are outliers
  rows: 100  # the number of rows
  columns: 150  # the number of columns
  noise: 0.05  # the noise level, relative to the low-rank part's root mean square
  observed: 1.0  # the fraction of the entries that is observed
  condition: 1.0  # the ratio of the largest component's weight to the smallest
