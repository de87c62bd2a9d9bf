# @package _global_
# Recover a low-rank matrix from some of its entries
defaults:
  - /algo: apg
  - /dataset: generated
  - _self_

problem:
  name: completion
