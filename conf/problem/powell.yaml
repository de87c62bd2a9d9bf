# @package _global_
# Powell's function, on which exact block descent cycles
defaults:
  - /algo: pam
  - /dataset: generated
  - _self_

problem:
  name: powell
