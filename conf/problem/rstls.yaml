# @package _global_
# Deblur an image, or solve a system whose matrix has structured errors
defaults:
  - /algo: nam_ag
  - /dataset: camera
  - _self_

problem:
  name: rstls
