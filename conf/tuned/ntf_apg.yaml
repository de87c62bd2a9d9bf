# @package _global_
# Each block is convex, so gamma need not exceed 1
algo:
  gamma: 1.0  # the step size is 1/(gamma L)
