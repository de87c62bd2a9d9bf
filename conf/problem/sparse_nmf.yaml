# @package _global_
# NMF with budgets or penalties on the nonzeros
defaults:
  - /algo: ipalm
  - /dataset: lfw
  - _self_

problem:
  name: sparse_nmf
  rank: null  # null: the start's, a named data set's own, or 10; auto: by held-out entries
  loss: frobenius  # least squares; kl for counts, is for power spectra
  normalise: null  # rows or columns: fit the data with those scaled to one mean
  init: random  # or nndsvd for a matrix, or an .npz file that holds the factors
  starts: 1  # the best of so many is kept
  basis: null  # a file of known parts, which X is held at
  holdout: 0.0  # the share of the known entries that is hidden from the fit and scored
  # Budgets and weights can be combined. With none of them, density_x is 0.25.
  density_x: null  # the most nonzeros in X, as a share of its entries
  density_y: null  # the same for Y
  alpha: null  # the budget of X as a count
  beta: null  # the same for Y
  sparsity_x: null  # the most nonzeros in each column of X
  sparsity: null  # the same for Y
  penalty: l0  # or l1
  lam: 0.0  # that penalty's weight on both factors
  lam_x: null  # on X alone
  lam_y: null  # on Y alone
