# @package _global_
# The initialisation comes from K-SVD, so there is no warm-up
algo:
  warmup: 0  # the maximum number of initial iterations with a unit step on C; 0 is the algorithm as
    # printed in the paper
