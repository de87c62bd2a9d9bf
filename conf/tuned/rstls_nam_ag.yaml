# @package _global_
# Gur et al.'s NAM-AG: inner steps on z, then an exact step on u
algo:
  s: 200  # the k-th outer iteration takes s + 2^(k // r) - 1 inner steps
  inner: null  # the maximum number of inner steps; a limit disables the compiled kernel; null: no
    # limit
  gamma: 1.0  # the step size is 1/(gamma L)
  solver: ag  # the inner method: ag, vag (which uses the strong convexity) or gradient
