# @package _global_
# Bolte et al.: sparse NMF
defaults:
  - /mode: experiment
  - _self_

experiment:
  name: palm_sparse_nmf
  analysis: proximal:sparse_nmf  # in palmrun/report/experiments
  add_to: 1
  grids:
    - problem=sparse_nmf dataset=cbcl problem.density_x=0.1,0.25 algo=palm,ipalm
      algo.lipschitz=frobenius,spectral stop.max_iter=5000
    # For the verdicts: the paper's method on fewer faces, where it can converge
    - problem=sparse_nmf dataset=lfw problem.rank=10 problem.density_x=0.1,0.25 algo=palm
      algo.lipschitz=frobenius seed=range(3) stop.max_iter=100000 stop.tol=1e-5 figures=false
  quick_grids:
    - problem=sparse_nmf dataset=lfw problem.density_x=0.25 algo=palm,ipalm
      algo.lipschitz=frobenius,spectral stop.max_iter=300 figures=false
