# @package _global_
# The slides' choice of updates
algo:
  updates: [linear, exact]  # the steps on C and on D: linear, proximal or exact, of which the last
    # two update C column by column; with extrapolation the step on C must be linear, and so must
    # the step on D unless the constraint is frobenius
  gamma: 1.001  # the paper's rho: the linearised step size is 1/(gamma L)
  weight: 0.001  # the proximal weight on a column of C; on an atom it is multiplied by 2 lam
