# @package _global_
# Xu and Yin: Powell's example
defaults:
  - /mode: experiment
  - _self_

experiment:
  name: bcd_powell
  analysis: xu_yin:powell  # in palmrun/report/experiments
  add_to: 1
  grids:
    - problem=powell algo=bcd,pam,palm figures=false
    - problem=powell algo=bcd problem.bound=2 figures=false
