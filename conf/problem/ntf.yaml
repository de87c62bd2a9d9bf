# @package _global_
# Nonnegative factorisation of a tensor of any order
defaults:
  - /algo: hals
  - /dataset: stick_figures
  - _self_

problem:
  name: ntf
