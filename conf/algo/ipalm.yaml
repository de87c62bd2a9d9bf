# PALM with inertia
name: ipalm
gamma: 1.1  # the step size is 1/(gamma L); gamma must exceed 1 under a nonconvex penalty
lipschitz: spectral  # how the Lipschitz constant L is computed: spectral, frobenius (as in the
  # paper) or backtracking
inertia: null  # the extrapolation weight, a constant in [0, 1); null: k/(k + 3)
restart: true  # whether to repeat an iteration without inertia if it does not decrease the
  # objective; the published method does not
