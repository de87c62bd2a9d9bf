# PALM with Xu and Yin's extrapolation and restart
name: apg
gamma: 1.1  # the step size is 1/(gamma L); gamma must exceed 1 under a nonconvex penalty
lipschitz: spectral  # how the Lipschitz constant L is computed: spectral, frobenius (as in the
  # paper) or backtracking
extrapolation: true  # whether each step starts from an extrapolated point; false gives PALM
