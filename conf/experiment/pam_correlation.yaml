# @package _global_
# Attouch et al., Example 1: correlation matrices of low rank
defaults:
  - /mode: experiment
  - _self_

experiment:
  name: pam_correlation
  analysis: proximal:correlation  # in palmrun/report/experiments
  grids:
    - problem=correlation dataset=usgs13 problem.rank=5,10,20 algo=pam,palm stop.max_iter=10000
    - problem=correlation dataset=generated problem.rank=2,3,5 algo=pam,palm
  quick_grids:
    - problem=correlation dataset=generated problem.rank=2,5 algo=pam,palm figures=false
