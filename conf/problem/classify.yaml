# @package _global_
# Recognition by sparse codes: D-KSVD, LC-KSVD and the incoherent model
defaults:
  - /algo: alg2
  - /dataset: generated
  - _self_

problem:
  name: classify
  case: null  # the model: b (D-KSVD), c (LC-KSVD) or d (incoherent); null: d for alg3, else b
  atoms: null  # the number of atoms; null: 15 for each class
  sparsity: null  # the maximum number of nonzeros per sample; null: a 16th of the features, from 5
    # to 30
  # The next four weights are for samples of unit norm.
  alpha: 0.1  # the weight on the labels, or a list to choose from
  beta: 1.0e-4  # the weight on label consistency in case c, or a list to choose from
  mu: 1.0e-5  # the weight of the incoherence penalty in case d, or a list to choose from
  tau: 0.001  # the weight of the classifier's ridge penalty, or a list to choose from; tau/alpha is
    # also the ridge weight of the initialisation
  lam: 0.0  # the penalty per nonzero; unless sparsity is given, it replaces the sparsity constraint
    # in training, as in Bao et al.'s eq. 21
  projection: null  # the number of random features; null: no projection
  standardise: false  # scale each feature to mean 0 and variance 1 over the training samples; use
    # it if the features have different units
  normalise: true  # scale each sample to unit norm
  train: null  # the number of training samples per class; null: the paper's count for a named data
    # set, else set by holdout
  holdout: null  # the fraction of each class used for testing; 0 trains on all samples; null: 0.5
  validation: 0.0  # if above 0, drop the test samples and score on this fraction of the training
    # samples
  trials: null  # the number of splits; metrics are averaged over them, and files come from the
    # first; null: one
  init: classes  # the initialisation: classes (K-SVD on each class), or a saved solution.npz
  learn: true  # whether to train; false only predicts labels, with the model in init

stop:
  max_iter: 20  # the maximum number of iterations

generated:  # the parameters of dataset=generated
  rows: 60  # a sample's length
  columns: 600  # the number of samples, in ten classes
  noise: 0.8  # the noise level, relative to the data's root mean square
