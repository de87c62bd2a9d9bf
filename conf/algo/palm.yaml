# Proximal alternating linearised minimisation (Bolte et al.)
name: palm
gamma: 1.1  # the step size is 1/(gamma L); gamma must exceed 1 under a nonconvex penalty
lipschitz: spectral  # how the Lipschitz constant L is computed: spectral, frobenius (as in the
  # paper) or backtracking
