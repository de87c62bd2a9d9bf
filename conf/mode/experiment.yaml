# @package _global_
# What every experiment shares. Each of its grids is the command line of a sweep.
experiment:
  quick: false  # run quick_grids instead: small, offline, and not the reproduction
  first_seed: 0  # a number that is added to each of its seeds
  add: []  # more algorithms, to show beside the paper's
  add_to: null  # how many of the first grids those algorithms join; null: all
  if_present: []  # overrides with which every grid runs again, if their data set is there
  analysis: null  # module:function, which is called with what palmrun.load returns
  timed: false  # run one job at a time, whatever the launcher

hydra:
  mode: MULTIRUN
  sweep:
    dir: outputs/${quick_prefix:${experiment.quick}}${experiment.name}  # fixed, so that it resumes
