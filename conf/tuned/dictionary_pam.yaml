# @package _global_
# PAM with the weights of Bao et al.'s algorithms
algo:
  weight: 0.001  # the proximal weight on a column of C; on an atom it is multiplied by 2 lam
