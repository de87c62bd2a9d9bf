# @package _global_
# Separate sparse sources from their mixtures
defaults:
  - /algo: apg
  - /dataset: generated
  - _self_

problem:
  name: bss
