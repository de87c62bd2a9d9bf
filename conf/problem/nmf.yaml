# @package _global_
# Nonnegative matrix factorisation, A = XY
defaults:
  - /algo: hals
  - /dataset: lfw
  - _self_

problem:
  name: nmf
