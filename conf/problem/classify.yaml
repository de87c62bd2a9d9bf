# @package _global_
# Recognition by sparse codes: D-KSVD, LC-KSVD and the incoherent model
defaults:
  - /algo: alg2
  - /dataset: generated
  - _self_

problem:
  name: classify
  case: null  # b (D-KSVD), c (LC-KSVD) or d (incoherent); null: d for alg3, else b
  atoms: null  # null: 15 for each class
  sparsity: null  # the most nonzeros for a sample; null: a 16th of the features, from 5 to 30
  # The weights are for samples of unit norm. From a list, one is chosen on the training samples.
  alpha: 0.1  # on the labels
  beta: 1.0e-4  # on label consistency, in case c
  mu: 1.0e-5  # on the atoms' overlaps, in case d
  tau: 0.001  # on the classifier's size
  lam: 0.0  # the cost of a nonzero
  projection: null  # the number of random features; null: the data's own
  standardise: false  # give each feature mean 0 and variance 1
  normalise: true  # give each sample unit norm
  train: null  # the training samples of each class; null: a named data set's own, or by holdout
  holdout: null  # the share of each class that is tested; null: a half
  validation: 0.0  # if above 0, drop the test samples and score this share of the others
  trials: null  # the number of splits; null: one
  init: classes  # K-SVD on each class, or a saved solution.npz
  learn: true  # false only labels the samples, with the model in init

stop:
  max_iter: 20

generated:  # what dataset=generated makes
  rows: 60  # a sample's length
  columns: 600  # the number of samples, in ten classes
  noise: 0.8
