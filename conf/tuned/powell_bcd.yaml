# @package _global_
# Rounding breaks the cycle near sweep 17, and a box would then end the run at a corner
problem:
  bound: null
stop:
  max_iter: 12
