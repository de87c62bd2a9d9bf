# @package _global_
# What every experiment shares. Each of its grids is the command line of a sweep.
experiment:
  quick: false  # run quick_grids instead: small, offline, and not the reproduction
  add: []  # more algorithms, to show beside the paper's
  timed: false  # run one job at a time, whatever the launcher

hydra:
  mode: MULTIRUN
  sweep:
    dir: outputs/${quick_prefix:${experiment.quick}}${experiment.name}  # fixed, so that it resumes
