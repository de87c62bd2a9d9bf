# @package _global_
# Learn a dictionary for the columns of any matrix
defaults:
  - /algo: alg2
  - /dataset: generated
  - _self_

problem:
  name: dictionary
  atoms: null  # null: twice a signal's length, and at most half their number; 50 if generated
  sparsity: null  # the most nonzeros for a signal; null: with no penalty, a 16th of its length
  penalty: null  # l0 or l1; null: l0 if lam is given
  lam: null  # the penalty's weight; null: from a typical signal's norm
  constraint: null  # sphere, ball or frobenius; null: the ball under l1, else the sphere
  mu: 0.0  # the weight on the atoms' overlaps
  init: ksvd  # or random, or an .npz file that holds D
  learn: true  # false keeps the start's D and only codes the signals

stop:
  max_iter: 200

generated:  # what dataset=generated makes
  rows: 20  # a signal's length
  columns: 1500  # the number of signals
  noise: 0.0
