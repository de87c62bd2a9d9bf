# @package _global_
# Denoise an image over a dictionary learned from its own patches
defaults:
  - /algo: alg2
  - /dataset: camera
  - _self_

problem:
  name: denoise
