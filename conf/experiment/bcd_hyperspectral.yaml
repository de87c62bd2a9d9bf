# @package _global_
# Xu and Yin: five NMF methods on a hyperspectral cube
defaults:
  - /mode: experiment
  - _self_

experiment:
  name: bcd_hyperspectral
  analysis: xu_yin:race  # in palmrun/report/experiments
  timed: true
  grids:
    - problem=nmf dataset=jasper algo=apg,adm,bpp,als,mu,hals seed=0,1,2 stop.max_seconds=5
      stop.max_iter=1000000
  quick_grids:
    - problem=nmf dataset=lfw problem.rank=10 algo=apg,adm,bpp,als,mu,hals stop.max_iter=100
      figures=false
