# @package _global_
# Xu and Yin: NTF methods on the swimmer, and its parts beside NMF's
defaults:
  - /mode: experiment
  - _self_

experiment:
  name: bcd_swimmer
  analysis: swimmer:swimmer  # in palmrun/report/experiments
  timed: true
  add_to: 1
  grids:
    - problem=ntf dataset=swimmer algo=apg,bpp,pam,hals seed=range(10)
      stop.max_seconds=50 stop.max_iter=1000000 figures=false
    # Its iterates equal Blockpivot's, so it is run only for timing
    - problem=ntf dataset=swimmer algo=active_set seed=range(3) stop.max_seconds=50
      stop.max_iter=1000000 figures=false
    - problem=nmf dataset=swimmer problem.rank=17 algo=hals seed=range(10) figures=false
  quick_grids:
    - problem=ntf dataset=stick_figures algo=apg,active_set,bpp,pam,hals stop.max_iter=30
      figures=false
    - problem=nmf dataset=stick_figures problem.rank=17 algo=hals figures=false
