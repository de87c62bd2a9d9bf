# @package _global_
# Attouch et al.: proximal steps that vary
defaults:
  - /mode: experiment
  - _self_

experiment:
  name: pam_weights
  analysis: proximal:weights  # in palmrun/report/experiments
  grids:
    - problem=feasibility algo=pam algo.weight=1 seed=range(5) figures=false
      algo.schedule=[1],[[0.01,0.1,1,10],[10,0.01,1]],[[10,10,10,10,10,0.01,0.01,0.01,0.01,0.01],[0.1]]
