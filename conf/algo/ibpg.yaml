# The inertial block proximal gradient method (Hien, Gillis and Patrinos)
name: ibpg
gamma: 1.0  # the step size is 1/(gamma L)
damping: 0.99  # the extrapolation weight is at most this times the square root of the ratio of the
  # block's previous Lipschitz constant to its current one
boost: 1.01  # the extrapolation weight of the step's origin, relative to that of the gradient
