# @package _global_
# Rounding breaks the cycle near sweep 17, and a box would then end the run at a corner
problem:
  bound: null  # no box, so that the cycle can be seen
stop:
  max_iter: 12  # the maximum number of iterations; the default stops before rounding breaks the
    # cycle
