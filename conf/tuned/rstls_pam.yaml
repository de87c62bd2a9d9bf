# @package _global_
# PAM on z and u
algo:
  weight: 0.001  # the proximal weight on both blocks
