# Nested accelerated steps on each block (Gur et al.)
name: nam_ag
gamma: 1.1  # the step size is 1/(gamma L); gamma must exceed 1 under a nonconvex penalty
lipschitz: spectral  # how the Lipschitz constant L is computed: spectral, frobenius (as in the
  # paper) or backtracking
s: 10  # a block's k-th update takes s + 2^(k // r) - 1 inner steps
r: 10  # the number of block updates between doublings
inner: 50  # the maximum number of inner steps per block update; null: no limit
