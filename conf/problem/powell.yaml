# @package _global_
# Powell's function, on which exact block descent cycles
defaults:
  - /algo: pam
  - /dataset: generated
  - _self_

problem:
  name: powell
  epsilon: 0.5  # the offset of the slides' initial point from the cycle
  bound: 2.0  # the box constraint |x| <= bound; null: none, and the function is then unbounded
    # below
  init: slides  # the initialisation: slides, or an .npz file that holds x
