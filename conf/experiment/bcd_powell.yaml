# @package _global_
# Xu and Yin: Powell's example
defaults:
  - /mode: experiment
  - _self_

experiment:
  name: bcd_powell
  analysis: xu_yin:powell  # in palmrun/report/experiments
  grids:
    - problem=powell algo=bcd,pam,palm figures=false
