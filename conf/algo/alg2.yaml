# Bao et al.'s Algorithm 2: accelerated plain dictionary learning
name: alg2
gamma: 1.001  # the paper's rho: the linearised step size is 1/(gamma L)
lipschitz: spectral  # how the Lipschitz constant L is computed for the step on C: spectral,
  # frobenius or backtracking
warmup: 15  # the maximum number of initial iterations with a unit step on C; 0 is the algorithm as
  # printed in the paper
slack: 0.05  # unit steps end once the objective exceeds its minimum so far by this fraction; null:
  # once it exceeds its initial value
weight: 0.001  # the proximal weight on a column of C; on an atom it is multiplied by 2 lam
