# @package _global_
# Attouch et al.: alternating projections
defaults:
  - /mode: experiment
  - _self_

experiment:
  name: pam_projections
  analysis: proximal:projections  # in palmrun/report/experiments
  add_to: 1
  grids:
    - problem=feasibility dataset=generated,tangent algo=pam,bcd,palm figures=false
    - problem=feasibility dataset=generated algo=pam,bcd seed=1,2,3,4 figures=false
