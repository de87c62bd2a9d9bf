# @package _global_
# Deblur an image, or solve a system whose matrix has structured errors
defaults:
  - /algo: nam_ag
  - /dataset: camera
  - _self_

problem:
  name: rstls
  # Where a null has two meanings, the first is for a named image and the second for your photo.
  psf: gaussian  # or a file that holds the kernel, or estimate
  psf_size: null  # a Gaussian's side, or an estimate's; null: 5, three widths each way, or from 31
  psf_width: null  # its standard deviation; null: 2
  lam: null  # the weight on z, or auto for cross-validation; null: 0.02, auto
  sigma: null  # the noise level, in the data's units; null: estimated, or 1e-4 of the range if simulated
  sigma_e: 0.001  # the relative error of the kernel's values
  refine: null  # whether those errors, u, are estimated; null: true, false
  hold_sum: null  # keep the kernel's sum at one; null: false, true
  prior: null  # identity, gradient, tv or patches; null: identity, patches
  strength: 1.0  # under tv and patches, the noise is taken to be this many times as large
  boundary: null  # periodic or open; null: periodic, open
  bins: 16  # the most structure matrices that are made from the kernel's values
  form: auto  # or operator, fourier or reduced
  trials: null  # the number of Monte Carlo trials; null: one plain run
  horizon: null  # the iterations that give a trial's z_con; null: twice stop.max_iter
  init: observed  # z = b and u = 0, or an .npz file that holds them

stop:
  max_iter: 25000  # inner steps count
  tol: 1.0e-10  # the paper's runs stay above this, so they take all their iterations
