# @package _global_
# Find a point that two sets share, by alternating projections
defaults:
  - /algo: pam
  - /dataset: generated
  - _self_

problem:
  name: feasibility
