# @package _global_
# Bolte et al.: sparse NMF
defaults:
  - /mode: experiment
  - _self_

experiment:
  name: palm_sparse_nmf
  analysis: proximal:sparse_nmf  # in palmrun/report/experiments
  grids:
    - problem=sparse_nmf dataset=cbcl problem.density_x=0.1,0.25 algo=palm,ipalm
      algo.lipschitz=frobenius,spectral stop.max_iter=5000
  quick_grids:
    - problem=sparse_nmf dataset=lfw problem.density_x=0.25 algo=palm,ipalm
      algo.lipschitz=frobenius,spectral stop.max_iter=300 figures=false
