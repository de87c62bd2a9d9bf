# @package _global_
# Xu and Yin: APG with and without extrapolation
defaults:
  - /mode: experiment
  - _self_

experiment:
  name: bcd_extrapolation
  analysis: xu_yin:extrapolation  # in palmrun/report/experiments
  grids:
    - problem=nmf dataset=synthetic algo=apg algo.extrapolation=true,false seed=range(5)
      stop.max_iter=2000 figures=false
  quick_grids:
    - problem=nmf dataset=synthetic dataset.rows=100 dataset.columns=200 algo=apg
      algo.extrapolation=true,false stop.max_iter=300 figures=false
