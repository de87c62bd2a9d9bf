# @package _global_
# The start is K-SVD's, so there is no warm-up
algo:
  warmup: 0  # the first iterations, which take a unit step on C; 0 is as printed
