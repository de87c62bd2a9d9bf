# @package _global_
# Each block is convex, so a step needs no margin
algo:
  gamma: 1.0  # a step has length 1/(gamma L)
