# @package _global_
# An exact step under a sparsity constraint is NP-hard
algo:
  inner: 10  # the number of prox-gradient steps that approximate an exact step
