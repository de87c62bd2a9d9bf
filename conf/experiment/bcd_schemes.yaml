# @package _global_
# Xu and Yin: the work of the three update schemes
defaults:
  - /mode: experiment
  - _self_

experiment:
  name: bcd_schemes
  analysis: xu_yin:schemes  # in palmrun/report/experiments
  timed: true
  grids:
    - problem=nmf dataset=synthetic,jasper algo=apg seed=range(3) figures=false
    - problem=nmf dataset=synthetic,jasper algo=bpp,pam seed=range(3) stop.max_iter=150
      figures=false
    - problem=ntf dataset=swimmer algo=apg seed=range(3) figures=false
    - problem=ntf dataset=swimmer algo=bpp,pam seed=range(3) stop.max_iter=150 figures=false
  quick_grids:
    - problem=nmf dataset=lfw problem.rank=10 algo=apg,bpp,pam stop.max_iter=100 figures=false
