# @package _global_
# Find a point in the intersection of two sets, by alternating projections
defaults:
  - /algo: pam
  - /dataset: generated
  - _self_

problem:
  name: feasibility
  first: affine  # the set of x: affine, box, ball, sphere, sparse, rank or psd
  second: sphere  # the set of y, from the same choices
  radius: 1.0  # the radius of a ball or a sphere
  lower: 0.0  # a box's lower bound
  upper: 1.0  # a box's upper bound
  sparsity: 3  # the maximum number of nonzeros in the set sparse
  rank: 2  # the maximum rank in the set rank
  init: given  # the initialisation: given (the projections of x0), or an .npz file that holds x and
    # y

stop:
  tol: 1.0e-10  # the stationarity residual at which to stop
