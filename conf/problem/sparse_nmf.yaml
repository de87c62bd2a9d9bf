# @package _global_
# NMF with budgets or penalties on the nonzeros
defaults:
  - /algo: ipalm
  - /dataset: lfw
  - _self_

problem:
  name: sparse_nmf
  rank: null  # null: the start's, a named data set's own, or 10
  init: random  # or nndsvd for a matrix, or an .npz file that holds the factors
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
