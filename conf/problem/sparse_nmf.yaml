# @package _global_
# NMF with sparsity constraints or penalties
defaults:
  - /algo: ipalm
  - /dataset: lfw
  - _self_

problem:
  name: sparse_nmf
  rank: null  # the number of components, or auto to choose it on held-out entries; null: the rank
    # of init, a named data set's default, or 10 if the data is large enough
  loss: frobenius  # frobenius (least squares), kl for counts, or is for power spectra; the last two
    # work with hals, mu and the gradient methods
  normalise: null  # rows or columns: scale them to equal means before fitting; the factors are
    # scaled back, but the objective and the errors are not
  init: random  # the initialisation: random, nndsvd for a matrix, or an .npz file with nonnegative
    # factors named as in solution.npz; factors that it lacks are solved for; a table is one factor
  starts: 1  # the number of initialisations, of which the best fit is kept; all but the first are
    # random
  basis: null  # a file of known components, or a run's folder, used as a fixed X; rows that it
    # lacks are excluded, with a note
  holdout: 0.0  # the fraction of the observed entries held out for scoring
  # Sparsity constraints and penalties
  density_x: null  # the maximum number of nonzeros in all of X, as a fraction of its entries,
    # rounded down; constraints and penalties can be combined; if none is given, this is 0.25
  density_y: null  # the maximum number of nonzeros in all of Y, as a fraction of its entries,
    # rounded down
  alpha: null  # the maximum number of nonzeros in all of X, as a count
  beta: null  # the maximum number of nonzeros in all of Y, as a count
  sparsity_x: null  # the maximum number of nonzeros in each column of X
  sparsity: null  # the maximum number of nonzeros in each column of Y
  penalty: l0  # the penalty that lam multiplies: l0 or l1
  lam: 0.0  # the penalty's weight on both factors, in the data's units
  lam_x: null  # the penalty's weight on X alone
  lam_y: null  # the penalty's weight on Y alone
