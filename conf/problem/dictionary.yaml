# @package _global_
# Learn a dictionary for the columns of any matrix
defaults:
  - /algo: alg2
  - /dataset: generated
  - _self_

problem:
  name: dictionary
