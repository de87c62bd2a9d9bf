# @package _global_
# PALM with Bao et al.'s step size, and optionally their unit steps
algo:
  gamma: 1.001  # the paper's rho: the linearised step size is 1/(gamma L)
  warmup: 0  # the maximum number of initial iterations with a unit step on C; 0 is the algorithm as
    # printed in the paper
  slack: 0.05  # unit steps end once the objective exceeds its minimum so far by this fraction;
    # null: once it exceeds its initial value
