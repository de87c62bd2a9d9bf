# @package _global_
# Denoise an image over a dictionary learned from its own patches
defaults:
  - /algo: alg2
  - /dataset: camera
  - _self_

problem:
  name: denoise
  # The noise
  noise: null  # the noise model: white (constant level), coloured (camera noise), poisson (photon
    # counts), or auto to select one; null: white if it is simulated or sigma is given, else auto
  sigma: null  # the noise's root mean square, in the image's units; at 0 the image is returned
    # unchanged; poisson does not accept it; null: estimated, or 25/255 of full scale if simulated
  strength: 1.0  # a multiplier on the estimated or given noise level
  grouping: null  # refit groups of similar patches after the dictionary stage; null: true unless
    # the noise is simulated
  alpha: null  # whether the last channel is alpha, which is left unchanged; null: read from the
    # file, or for an array, true with 2 or 4 channels
  mosaic: null  # whether a single channel is a sensor's 2x2 colour mosaic, whose four planes are
    # denoised as channels; null: detected, unless the noise is simulated
  # The dictionary
  patch: 8  # the side length of a patch, at least 2; a patch holds n values, which is patch^2 in
    # greyscale and three times that in colour
  atoms: null  # the number of atoms; null: 4n
  samples: null  # the number of training patches; null: 40000, or with grouping, 20 per atom of one
    # channel and at least 5120
  lam: null  # the penalty per nonzero coefficient; null: 15 sigma^2
  bound: null  # the maximum magnitude of a coefficient during learning; ksvd and dct ignore it;
    # null: none
  gain: null  # OMP stops at a residual norm of gain sigma sqrt(n); null: 1 + 0.1 sqrt(64/n), with
    # 0.15 in place of 0.1 for ksvd
  sparsity: null  # the maximum number of atoms per patch in OMP; null: n
  init: dct  # the initial dictionary: dct, patches (random patches, the paper's RND), random (the
    # same with their means subtracted), or an .npz file with an array D of n rows, whose columns
    # are rescaled to unit norm
  dtype: float32  # the precision: float32 or float64; values above 1e10 or below 1e-10, or a sigma
    # under a thousandth of the values, switch it to float64 with a note

stop:
  max_iter: 30  # the maximum number of iterations
