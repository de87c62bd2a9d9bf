# @package _global_
# Deblur an image, or solve a system whose matrix has structured errors
defaults:
  - /algo: nam_ag
  - /dataset: camera
  - _self_

problem:
  name: rstls
  psf: gaussian  # the blur kernel (PSF): gaussian, estimate, or a file that holds the kernel, which
    # is rescaled to sum to one; in a simulation it is the true kernel
  psf_size: null  # the kernel's side length; null: 5 for a Gaussian, or three standard deviations
    # on each side if psf_width is given; for an estimate, an upper bound on the size that it finds,
    # by default 101, or a third of the photo's shorter side if that is less
  psf_plane: null  # the plane, counting from 0, to use from a file that holds a 3-D PSF
  psf_width: null  # a Gaussian's standard deviation; null: 2
  lam: null  # the prior's weight, or auto for cross-validation; under patches it applies to the
    # initial estimate; null: 0.02 for a named image, auto for a file
  sigma: null  # the noise level in the data's units; divided by full scale, it is the paper's
    # sigma_w; null: estimated, or 1e-4 of full scale if simulated
  sigma_e: 0.001  # the relative error of the kernel's values
  refine: null  # whether the kernel's errors u are estimated, or under tv and patches the whole
    # kernel; null: true for a named image or a linear system, false for a photo
  hold_sum: null  # rescale the observed kernel to sum to one, and keep u from changing that; null:
    # true for a file or with lam=auto, else false
  prior: null  # identity (the squared norm of z), gradient (the squared differences of neighbours),
    # tv (their total variation) or patches (groups of similar ones); null: identity for a named
    # image; patches for a file, but gradient if it is degraded or given a form or a number for lam
  strength: 1.0  # under tv and patches, a multiplier on the noise level
  boundary: null  # periodic, or open, which assumes nothing beyond the frame and in a simulation
    # mirrors the scene; null: periodic for a named image, open for a file
  bins: 16  # the maximum number of structure matrices built from a kernel's or a matrix's values
  form: auto  # auto, operator, fourier or reduced; they give the same iterates, except for the
    # looser Lipschitz bound of a large operator form
  trials: null  # the number of Monte Carlo trials, which ignore stop.tol and check stop.max_seconds
    # only between trials; null: a single run
  horizon: null  # the number of iterations used to compute a trial's point of convergence, z_con;
    # null: twice stop.max_iter
  init: observed  # the initialisation: observed (u = 0, and z = b or for a linear system the ridge
    # solution), or an .npz file that holds z and u; without refinement, u stays 0

stop:
  max_iter: 25000  # the maximum number of iterations, where each inner step counts as one
  tol: 1.0e-10  # the stationarity residual at which to stop; the paper's runs never reach it, so
    # they run to max_iter
