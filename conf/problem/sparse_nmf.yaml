# @package _global_
# NMF with budgets or penalties on the nonzeros
defaults:
  - /algo: ipalm
  - /dataset: lfw
  - _self_

problem:
  name: sparse_nmf
