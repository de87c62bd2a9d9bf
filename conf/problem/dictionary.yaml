# @package _global_
# Learn a dictionary for the columns of any matrix
defaults:
  - /algo: alg2
  - /dataset: generated
  - _self_

problem:
  name: dictionary
  atoms: null  # the number of atoms; null: twice a signal's length and at most half the number of
    # signals, or 50 if generated
  sparsity: null  # the maximum number of nonzeros per signal; null: with no penalty, a 16th of its
    # length and at least 3
  penalty: null  # the penalty on the codes: l0 or l1; null: l0 if lam is given, else none
  lam: null  # the penalty's weight; null: the weight that thresholds coefficients at a fifth (l0)
    # or a tenth (l1) of a typical signal's norm
  constraint: null  # sphere or ball for each atom's norm, or frobenius for a norm of at most 1 on
    # all of D; null: ball under l1, else sphere
  mu: 0.0  # the weight of the incoherence penalty, which needs alg3 or a method with a linear step
    # on D
  init: ksvd  # the initialisation: random (some of the signals), ksvd (30 iterations of K-SVD from
    # those), or an .npz file that holds D
  learn: true  # whether to learn D; false keeps the initial D and only codes the signals, by OMP
    # and exact steps

stop:
  max_iter: 200  # the maximum number of iterations

generated:  # the parameters of dataset=generated
  rows: 20  # a signal's length
  columns: 1500  # the number of signals
  noise: 0.0  # the noise level, relative to the data's root mean square
