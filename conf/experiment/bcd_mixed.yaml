# @package _global_
# Xu and Yin: exact steps on the dictionary beside extrapolated ones on the codes
defaults:
  - /mode: experiment
  - _self_

experiment:
  name: bcd_mixed
  analysis: xu_yin:mixed  # in palmrun/report/experiments
  grids:
    - problem=dictionary problem.penalty=l1 problem.init=random problem.constraint=frobenius
      algo=hybrid algo.updates=[linear,exact],[linear,linear] algo.extrapolation=true,false
      stop.tol=0 figures=false stop.max_iter=500
  quick_grids:
    - problem=dictionary problem.penalty=l1 problem.init=random problem.constraint=frobenius
      algo=hybrid algo.updates=[linear,exact],[linear,linear] algo.extrapolation=true,false
      stop.tol=0 figures=false stop.max_iter=40
