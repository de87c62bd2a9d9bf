# @package _global_
# PAM on single coordinates
algo:
  weight: 1.0  # the proximal weight
