# @package _global_
# The slides' choice of updates
algo:
  updates: [linear, exact]  # on C and on D
  gamma: 1.001  # the paper's rho: a linearised step has length 1/(gamma L)
  weight: 0.001  # the proximal weight on a column of C; on an atom it is multiplied by 2 lam
