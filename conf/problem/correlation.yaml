# @package _global_
# The nearest correlation matrix of low rank
defaults:
  - /algo: pam
  - /dataset: generated
  - _self_

problem:
  name: correlation
