# @package _global_
# Recognition by sparse codes: D-KSVD, LC-KSVD and the incoherent model
defaults:
  - /algo: alg2
  - /dataset: generated
  - _self_

problem:
  name: classify
