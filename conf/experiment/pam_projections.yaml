# @package _global_
# Attouch et al.: alternating projections
defaults:
  - /mode: experiment
  - _self_

experiment:
  name: pam_projections
  analysis: proximal:projections  # in palmrun/report/experiments
  grids:
    - problem=feasibility dataset=generated,tangent algo=pam,bcd,palm figures=false
