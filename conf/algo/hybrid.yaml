# Your choice of update for each block, in algo.updates
name: hybrid
updates: [linear]  # linear, proximal, exact or nested: one for each block, or one for all
extrapolation: false  # whether the linear steps are extrapolated, as in apg
gamma: 1.1  # the step size is 1/(gamma L); gamma must exceed 1 under a nonconvex penalty
lipschitz: spectral  # how the Lipschitz constant L is computed: spectral, frobenius (as in the
  # paper) or backtracking
weight: 0.01  # the proximal weight, relative to a block's typical curvature; in your own problem it
  # is absolute
s: 10  # a block's k-th update takes s + 2^(k // r) - 1 inner steps
r: 10  # the number of block updates between doublings
inner: 50  # the maximum number of inner steps per block update; null: no limit
