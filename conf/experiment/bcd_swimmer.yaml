# @package _global_
# Xu and Yin: three NTF methods on the swimmer
defaults:
  - /mode: experiment
  - _self_

experiment:
  name: bcd_swimmer
  analysis: xu_yin:swimmer  # in palmrun/report/experiments
  timed: true
  grids:
    - problem=ntf dataset=swimmer algo=apg,active_set,bpp,hals seed=range(10) stop.max_seconds=50
      stop.max_iter=1000000
  quick_grids:
    - problem=ntf dataset=stick_figures algo=apg,active_set,bpp,hals stop.max_iter=30
      figures=false
