# @package _global_
# Gur et al., Figures 1 to 5: SPA against NAM-AG
defaults:
  - /mode: experiment
  - _self_

experiment:
  name: nam_figures
  analysis: gur:figures  # in palmrun/report/experiments
  grids:
    # The paper's 100 trials, in five groups for the confidence intervals
    - problem=rstls dataset=cameraman problem.trials=20 seed=range(5) figures=false algo=spa
    - problem=rstls dataset=cameraman problem.trials=20 seed=range(5) figures=false algo=nam_ag
      algo.s=1,10,50,100,200
  quick_grids:
    - problem=rstls dataset=coins problem.trials=2 stop.max_iter=3000 figures=false algo=spa
    - problem=rstls dataset=coins problem.trials=2 stop.max_iter=3000 figures=false algo=nam_ag
      algo.s=1,10,50,100,200
