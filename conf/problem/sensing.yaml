# @package _global_
# A sparse solution of Ax = b, by reweighted L1
defaults:
  - /algo: pam
  - /dataset: generated
  - _self_

problem:
  name: sensing
  sparsity: 25  # the number of nonzeros in a generated signal
  epsilon: null  # the offset in the weights 1/(|x| + epsilon); null: 0.1, or for a file a tenth of
    # a typical nonzero
  trials: null  # the number of generated signals; null: one
  init: l1  # the initialisation: l1 (the solution of minimum L1 norm), or an .npz file that holds x

stop:
  max_iter: 50  # the maximum number of iterations

generated:  # the parameters of dataset=generated
  rows: 100  # the number of equations
  columns: 256  # the number of unknowns
