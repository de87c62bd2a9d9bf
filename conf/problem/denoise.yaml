# @package _global_
# Denoise an image over a dictionary learned from its own patches
defaults:
  - /algo: alg2
  - /dataset: camera
  - _self_

problem:
  name: denoise
  # The noise
  noise: null  # auto, white, coloured or poisson; null: white if simulated or given, else auto
  sigma: null  # its level, in the image's units; null: estimated, or 25/255 of the range if simulated
  strength: 1.0  # it is taken to be this many times as large
  grouping: null  # refit groups of similar patches afterwards; null: unless the noise is simulated
  alpha: null  # whether the last band is alpha; null: as the file says
  # The dictionary. n is the number of values in a patch.
  patch: 8  # the side of a patch
  atoms: null  # null: 4n
  samples: null  # the training patches; null: 40000, or fewer if groups follow
  lam: null  # the cost of a nonzero coefficient; null: 15 sigma^2
  bound: null  # on a coefficient's size; null: none
  gain: null  # OMP stops at a residual of gain sigma sqrt(n); null: about 1.1, or 1.15 for ksvd
  sparsity: null  # the most atoms that OMP gives a patch; null: n
  init: dct  # or patches (the paper's RND), random (those less their means), or an .npz file that holds D
  dtype: float32  # or float64

stop:
  max_iter: 30
