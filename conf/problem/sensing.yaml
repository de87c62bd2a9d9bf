# @package _global_
# A sparse solution of Ax = b, by reweighted L1
defaults:
  - /algo: pam
  - /dataset: generated
  - _self_

problem:
  name: sensing
