# @package _global_
# Xu and Yin: five NMF methods on synthetic data
defaults:
  - /mode: experiment
  - _self_

experiment:
  name: bcd_synthetic
  analysis: xu_yin:race  # in palmrun/report/experiments
  timed: true
  grids:
    - problem=nmf dataset=synthetic algo=apg,adm,bpp,als,mu,hals seed=0,1,2 stop.max_seconds=5
      stop.max_iter=1000000 figures=false
  quick_grids:
    - problem=nmf dataset=synthetic dataset.rows=100 dataset.columns=200
      algo=apg,adm,bpp,als,mu,hals stop.max_iter=100 figures=false
